"""Arrays on disk: NumPy archives with named entries, which hold no pickle."""

import contextlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from flax import nnx

from dopf import parallel
from dopf.errors import InputError, listing
from dopf.io.files import check_file
from dopf.sim.policy import Policy
from dopf.sim.task import Task

P = TypeVar("P", bound=Policy)
FORMAT = 1
_ABOUT = "__about__"


def write_atomically(path: Path, content: bytes | str | Callable[[Path], None]) -> None:
    """Replace a file in one step, so that it is never seen half written.

    ``content`` may be a function that writes to the path it is given. Of several processes,
    only the first writes.
    """
    if not parallel.writes():
        return
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if callable(content):
            content(partial)
        else:
            partial.write_bytes(content.encode() if isinstance(content, str) else content)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def save_tree(path: Path, tree: Any, about: dict[str, Any]) -> None:
    """Store the leaves of a pytree by their names, with a description."""
    arrays = {name: np.asarray(leaf) for name, leaf in _named(tree).items()}
    arrays[_ABOUT] = np.array(json.dumps({"format": FORMAT, **about}))
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    write_atomically(path, buffer.getvalue())


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and the description that `save_tree` stored."""
    check_file(path)
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
            arrays = dict(archive)
        about = json.loads(str(arrays.pop(_ABOUT)))
        version = int(about["format"])
    except (
        OSError,
        EOFError,
        KeyError,
        ValueError,
        NotImplementedError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path}: the file is damaged, or not from dopf ({error})") from None
    if version > FORMAT:
        raise InputError(f"{path}: has format {version}, which needs a newer dopf")
    return arrays, about


def fill(like: Any, arrays: dict[str, Any], path: Path) -> Any:
    """A pytree like ``like``, with the stored leaves."""
    named = _named(like)
    if odd := sorted(named.keys() ^ arrays.keys()):
        raise InputError(
            f"{path}: was stored from another kind of policy; they differ in '{odd[0]}'"
        )
    leaves = []
    for name, leaf in named.items():
        if arrays[name].shape != np.shape(leaf):
            shapes = f"{arrays[name].shape} there and {np.shape(leaf)} here"
            raise InputError(f"{path}: was stored with other settings; '{name}' is {shapes}")
        stored = arrays[name].astype(np.asarray(leaf).dtype)
        leaves.append(jax.numpy.asarray(stored) if isinstance(leaf, jax.Array) else stored)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _named(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(at, simple=True, separator="/"): leaf for at, leaf in leaves}


def arrays_of(state: nnx.State) -> Any:
    """A module's state as nested dictionaries of plain arrays, random keys included."""
    return jax.tree.map(
        lambda x: jax.random.key_data(x) if _is_key(x) else x, nnx.to_pure_dict(state)
    )


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _feeder(task: Task) -> dict[str, Any]:
    network = task.network
    return {
        "name": network.name,
        "nodes": list(network.node_names),
        "devices": [network.node_names[node] for node in task.devices.node],
    }


def save_policy(path: str | os.PathLike[str], policy: Policy, task: Task) -> None:
    """Store a policy's arrays, with the nodes and devices of the task it was made for."""
    save_tree(Path(path), arrays_of(nnx.state(policy)), {"feeder": _feeder(task)})


def load_policy(path: str | os.PathLike[str], like: P, task: Task) -> P:
    """A copy of ``like``, a policy built with the same settings, with the stored arrays.

    From a training checkpoint it takes the parameters alone, so build ``like`` on the same data.
    """
    path = Path(path)
    arrays, about = read_archive(path)
    if "history" in about:
        return _from_checkpoint(like, arrays, path)
    then, now = about.get("feeder", {}), _feeder(task)
    for part in ("nodes", "devices"):
        if then.get(part) != now[part]:
            raise InputError(
                f"{path}: the policy was made for {then.get('name')}, whose {part} "
                f"({listing(then.get(part, []))}) are not those of "
                f"{now['name']} ({listing(now[part])})"
            )
    graph, state = nnx.split(nnx.clone(like))
    own = nnx.to_pure_dict(state)
    stored = fill(arrays_of(state), arrays, path)
    stored = jax.tree.map(
        lambda a, b: jax.random.wrap_key_data(b) if _is_key(a) else b, own, stored
    )
    nnx.replace_by_pure_dict(state, stored)
    return nnx.merge(graph, state)


def _from_checkpoint(like: P, arrays: dict[str, Any], path: Path) -> P:
    graph, params, *rest = nnx.split(like, nnx.Param, ...)
    # `train` holds the policy beside its constraint's variables.
    for prefix in ("variables/1/policy/", "variables/1/"):
        own = {
            name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)
        }
        if own.keys() == _named(params).keys():
            break
    return nnx.merge(graph, fill(params, own, path), *rest, copy=True)
