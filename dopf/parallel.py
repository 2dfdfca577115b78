"""Work shared among devices with `jax.sharding`, and among hosts with `jax.distributed`.

Every process runs the same program on the same data. Only batches are divided, and what is
computed from them is gathered on every process again.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from dopf.errors import InputError
from dopf.memory import check_fits, installed

_AXIS = "batch"
#: A gradient is not expected to take more than this many times the memory of its batch.
_GROWTH = 2000
_meshes: list[Mesh | None] = [None]


@contextlib.contextmanager
def sharded() -> Iterator[None]:
    """Divide the training and evaluation inside this block among all devices of all processes."""
    devices = jax.devices()
    with _on(Mesh(np.array(devices), (_AXIS,)) if len(devices) > 1 else None):
        yield


def undivided() -> contextlib.AbstractContextManager[None]:
    """For many small calls, which would spend their time in waiting for each other's parts."""
    return _on(None)


@contextlib.contextmanager
def _on(mesh: Mesh | None) -> Iterator[None]:
    _meshes.append(mesh)
    try:
        yield
    finally:
        _meshes.pop()


def shards() -> int:
    """Into how many parts batches are divided now."""
    return 1 if _meshes[-1] is None else _meshes[-1].size


def writes() -> bool:
    """Whether this process is the one that writes files."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def once(function: Callable[[], str | None]) -> str:
    """Call ``function`` in the writing process. All wait for it, and get its text or its error."""
    if not jax.distributed.is_initialized():
        return function() or ""
    try:
        text = "+" + ((function() or "") if writes() else "")
    except InputError as error:
        text = f"-{error}"
    data = np.frombuffer(text.encode()[:4096].ljust(4096, b"\0"), np.uint8).astype(np.int32)
    shared = np.asarray(multihost_utils.broadcast_one_to_all(data), np.uint8)
    text = shared.tobytes().rstrip(b"\0").decode(errors="replace")
    if text[0] == "-":
        raise InputError(text[1:])
    return text[1:]


def placed(tree: Any, *axes: str) -> Any:
    """The arrays on the devices in use: whole on each, or divided along their first axis."""
    if (mesh := _meshes[-1]) is None:
        return jax.device_put(tree)
    sharding = NamedSharding(mesh, PartitionSpec(*axes))

    def put(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.Array) and leaf.sharding.is_equivalent_to(sharding, leaf.ndim):
            return leaf
        keyed = jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
        whole = leaf if keyed else np.asarray(leaf, jax.typeof(leaf).dtype)
        return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

    return jax.tree.map(put, tree)


def local(tree: Any) -> Any:
    """This process's own copy of arrays that are whole on every device."""
    if shards() == 1:
        return tree
    return jax.device_put(jax.device_get(jax.tree.map(lambda x: x.addressable_data(0), tree)))


def deal(batch: Any) -> Any:
    """A batch (rows, ...) as (shards, rows per shard, ...), filled up with its last row."""

    def dealt(leaf: Any) -> Any:
        rows = np.arange(len(leaf) + -len(leaf) % shards()).reshape(shards(), -1)
        return np.take(np.asarray(leaf), rows, axis=0, mode="clip")

    return jax.tree.map(dealt, batch)


def collect(dealt: Any, rows: int) -> Any:
    """The inverse of `deal`."""
    return jax.tree.map(lambda x: np.concatenate(np.asarray(x))[:rows], dealt)


def on_each(function: Callable[..., Any], shared: Any, dealt: Any, mean: bool = False) -> Any:
    """``function(shared, part)`` on each device, for its part of ``dealt``.

    The results come back stacked, or as their ``mean``. ``function`` is compiled once, so it must
    be hashable, and not made anew for each call.
    """
    return _on_each(function, _meshes[-1], mean, placed(shared), placed(dealt, _AXIS))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _on_each(function: Callable[..., Any], mesh: Mesh, mean: bool, shared: Any, dealt: Any) -> Any:
    def body(shared: Any, dealt: Any) -> Any:
        result = jax.tree.map(jnp.asarray, function(shared, jax.tree.map(lambda x: x[0], dealt)))
        return (jax.lax.pmean if mean else jax.lax.all_gather)(result, _AXIS)

    specs = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.shard_map(body, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)(
        shared, dealt
    )


_alone = jax.jit(lambda function, shared, batch: function(shared, batch), static_argnums=0)


def over_rows(function: Callable[..., Any], shared: Any, batch: Any) -> Any:
    """``function(shared, batch)``, compiled, where each row of the result is one of the batch's."""
    if shards() == 1:
        return _alone(function, shared, batch)
    return collect(on_each(function, shared, deal(batch)), len(jax.tree.leaves(batch)[0]))


def over_batch(function: Callable[..., Any], shared: Any, batch: Any) -> Any:
    """``function(shared, batch)``, compiled, where the result is a mean over the batch's rows."""
    if shards() == 1:
        return _alone(function, shared, batch)
    check_batch(len(jax.tree.leaves(batch)[0]))
    return on_each(function, shared, deal(batch), mean=True)


def check_memory(function: Callable[..., Any], shared: Any, batch: Any, label: str) -> None:
    """Refuse a batch for which the compiled `over_batch` cannot fit in a CPU's memory.

    The operating system would end the process without a word, whereas a GPU raises an error.
    """
    leaves = jax.tree.leaves(batch)
    small = _GROWTH * sum(getattr(leaf, "nbytes", 0) for leaf in leaves) < installed()
    if small or shards() > 1 or jax.default_backend() != "cpu":
        return
    needs = _alone.lower(function, shared, batch).compile().memory_analysis()
    if needs is not None:
        size = needs.temp_size_in_bytes + needs.argument_size_in_bytes
        check_fits(f"{label}: a batch of {len(leaves[0]):,}", size)


def check_batch(rows: int) -> None:
    if rows % shards():
        raise InputError(f"a training batch of {rows} cannot be divided among {shards()} devices")
