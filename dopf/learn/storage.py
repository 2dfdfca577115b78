"""A policy on disk, with the feeder that it was made for."""

import os
from pathlib import Path
from typing import Any

import jax
from flax import nnx

from dopf.errors import InputError, listing
from dopf.learn.archives import fill, named_leaves, read_archive, save_tree
from dopf.sim.policy import P, Policy
from dopf.sim.task import Task


def _arrays_of(state: nnx.State) -> Any:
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
    save_tree(Path(path), _arrays_of(nnx.state(policy)), {"feeder": _feeder(task)})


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
    stored = fill(_arrays_of(state), arrays, path)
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
        if own.keys() == named_leaves(params).keys():
            break
    return nnx.merge(graph, fill(params, own, path), *rest, copy=True)
