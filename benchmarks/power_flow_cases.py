"""The networks and loads of the power-flow benchmarks, and dopf set up to use every core."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import dopf
from dopf.startup import cores

sys.path.append(str(Path(__file__).parents[1]))
from tests import networks

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", cores())

TOLERANCE = 1e-8
#: The open tie lines of case33bw: from bus, to bus, and ohms of both resistance and reactance.
TIES = np.array([[21, 8, 2], [9, 15, 2], [12, 22, 2], [18, 33, 0.5], [25, 29, 0.5]])


def radial(size: int) -> dopf.Network:
    """A random feeder with long laterals, whose voltage drops by about 5%."""
    return networks.radial(size=size)


def meshed_case33bw() -> dopf.Network:
    """case33bw with its five tie lines closed."""
    network = dopf.read_network("case33bw")
    lines, ends = network.branches, TIES[:, :2].astype(int).T - 1
    impedance = TIES[:, 2] * network.base_mva / network.base_kv[0] ** 2
    count = len(lines.names) + len(TIES)
    closed = jax.tree.map(lambda leaf: np.resize(leaf, count), lines).replace(
        names=lines.names + tuple(f"tie{k}" for k in range(len(TIES))),
        from_node=np.append(lines.from_node, ends[0]),
        to_node=np.append(lines.to_node, ends[1]),
        r=np.append(lines.r, impedance),
        x=np.append(lines.x, impedance),
        rating=np.full(2 * count, np.inf),
    )
    return dopf.read_network(network.replace(branches=closed))


def load_factors(batch: int, count: int) -> np.ndarray:
    """Each load of each sample at 50% to 150% of its own."""
    return np.random.default_rng(0).uniform(0.5, 1.5, (batch, count))


def flow(network: dopf.Network, load_p: Any, load_q: Any) -> dopf.Flow:
    return dopf.power_flow(network, load_p=load_p, load_q=load_q, tolerance=TOLERANCE)


def on_every_core(
    function: Callable[..., Any], network: dopf.Network, *loads: np.ndarray
) -> Callable[[], Any]:
    """``function(network, *loads)``, with the batch split among one JAX device per core."""
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    split = PartitionSpec("batch")
    specs = (PartitionSpec(), *[split] * len(loads))
    given = [
        jax.device_put(part, NamedSharding(mesh, spec))
        for part, spec in zip((network, *loads), specs, strict=True)
    ]
    sharded = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    compiled = jax.jit(sharded)
    return lambda: compiled(*given)


def gradient(network: dopf.Network, load_p: Any, load_q: Any) -> Any:
    """Each sample's squared voltage deviation, and its gradient with respect to the loads."""
    value, pull = jax.vjp(lambda *loads: deviation(network, *loads), load_p, load_q)
    return value, pull(jax.numpy.ones_like(value))


def deviation(network: dopf.Network, load_p: Any, load_q: Any) -> Any:
    return ((flow(network, load_p, load_q).vm - 1) ** 2).sum(-1)
