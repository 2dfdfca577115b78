"""A policy on disk, with the feeder that it was made for."""

import math
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf.errors import InputError, InputWarning, listing
from dopf.grid.branches import Branches
from dopf.learn.archives import (
    BY_SIGNALS,
    as_first_built,
    fill,
    named_leaves,
    read_archive,
    save_tree,
)
from dopf.learn.fingerprint import running
from dopf.pytree import Array
from dopf.sim.policy import P, Policy
from dopf.sim.task import Task


def _arrays_of(state: nnx.State) -> Any:
    """A module's state as nested dictionaries of plain arrays, random keys included."""
    return jax.tree.map(
        lambda x: jax.random.key_data(x) if _is_key(x) else x, nnx.to_pure_dict(state)
    )


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


_REDUCED = (
    ". One that was fitted on a Kron reduction needs that same reduction, and so no load at a bus "
    "that it removed; otherwise run again with kron_reduction = false"
)


@jax.jit
def _admittance(branches: Branches) -> Array:
    return jax.numpy.abs(branches.admittance())


def feeder_of(task: Task) -> dict[str, Any]:
    """What tells one feeder from another. ``lines`` sums up its topology and its impedances."""
    network, branches = task.network, task.network.branches
    terminal, node = branches.pattern
    # A switch's admittance depends on the precision, so it is cut off.
    strength = np.log1p(np.minimum(np.asarray(_admittance(branches), float), 1e4))
    return {
        "name": network.name,
        "nodes": list(network.node_names),
        "devices": [network.node_names[at] for at in task.devices.node],
        "lines": float(strength @ ((1.0 + branches.terminal_node[terminal]) * (1.0 + node))),
    }


def check_feeder(path: Path, then: dict[str, Any], now: dict[str, Any]) -> None:
    """Refuse other nodes or devices. Other lines may be the point of a test, and get a warning."""
    for part in ("nodes", "devices"):
        if then.get(part) != now[part]:
            raise InputError(
                f"{path}: the policy was made for {then.get('name')}, whose {part} "
                f"({listing(then.get(part, []))}) are not those of "
                f"{now['name']} ({listing(now[part])})"
                + _REDUCED
                * (part == "nodes" and then.get("name") == now["name"])
            )
    if not math.isclose(then["lines"], now["lines"], rel_tol=1e-6):
        message = (
            f"{path.parent}: made for {then['name']}, and used on a {now['name']} with the same "
            "nodes but other lines, impedances or taps"
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _code_of(policy: Policy) -> dict[str, str]:
    """The fingerprints of the user's classes among a policy and its parts, by their names."""
    kinds = {type(part) for _, part in nnx.iter_graph(policy) if isinstance(part, nnx.Module)}
    found = {
        kind.__qualname__: running(kind.__module__, kind.__qualname__.partition(".")[0], kind)
        for kind in sorted(kinds, key=repr)
        if not kind.__module__.startswith("flax.")
    }
    return {name: digest for name, digest in found.items() if digest is not None}


def save_policy(path: str | os.PathLike[str], policy: Policy, task: Task) -> None:
    """Store a policy's arrays, with the nodes and devices of the task it was made for.

    For a class of your own, a fingerprint of its code is stored too.
    """
    write_policy(Path(path), policy, task, _code_of(policy))


def write_policy(path: Path, policy: Policy, task: Task, code: dict[str, str]) -> None:
    """`save_policy`, with the fingerprints of the code that the arrays were fitted with."""
    about = {"feeder": feeder_of(task)} | ({"code": code} if code else {})
    save_tree(path, _arrays_of(nnx.state(policy)), about, compress=True)


def load_policy(path: str | os.PathLike[str], like: P, task: Task) -> P:
    """A copy of ``like``, a policy built with the same settings, with the stored arrays.

    From a training checkpoint it takes the parameters alone, so build ``like`` on the same data.
    A ``task`` with other nodes or devices is refused, and one with other lines gets a warning.
    So does a class of your own whose code has changed since `save_policy`.
    """
    policy, then = read_policy(Path(path), like, task)
    now = _code_of(like) if then else {}
    if edited := [name for name, digest in now.items() if then.get(name, digest) != digest]:
        message = f"the code of {listing(edited)} has changed since these weights were stored"
        warnings.warn(f"{path}: {message}", InputWarning, stacklevel=2)
    return policy


def read_policy(path: Path, like: P, task: Task) -> tuple[P, dict[str, str]]:
    """`load_policy`, which returns the stored fingerprints instead of checking them."""
    arrays, about = read_archive(path)
    # A checkpoint knows no feeder if its loss was given no task.
    if "feeder" in about:
        check_feeder(path, about["feeder"], feeder_of(task))
    if "history" in about:
        # Those of `train` name its constraint after the four settings of `minimise`.
        later = about.get("settings", [])[4:]
        earlier = later and isinstance(later[0], str) and BY_SIGNALS not in later
        return _from_checkpoint(as_first_built(like) if earlier else like, arrays, path), {}
    graph, state = nnx.split(nnx.clone(like))
    own = nnx.to_pure_dict(state)
    stored = fill(_arrays_of(state), arrays, path)
    stored = jax.tree.map(
        lambda a, b: jax.random.wrap_key_data(b) if _is_key(a) else b, own, stored
    )
    nnx.replace_by_pure_dict(state, stored)
    return nnx.merge(graph, state), about.get("code", {})


def _from_checkpoint(like: P, arrays: dict[str, Any], path: Path) -> P:
    graph, params, *rest = nnx.split(like, nnx.Param, ...)
    # A trainer holds the policy beside its constraint's variables.
    for prefix in ("variables/1/policy/", "variables/1/"):
        own = {
            name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)
        }
        if own.keys() == named_leaves(params).keys():
            break
    return nnx.merge(graph, fill(params, own, path), *rest, copy=True)
