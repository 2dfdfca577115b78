"""Seeded families of projection problems, shared with ``benchmarks/projections.py``."""

from typing import NamedTuple

import jax
import numpy as np

import dopf
from dopf.devices import Conditions, Dispatch, Inverters
from dopf.flow import worst_excess
from dopf.grid import Cost, Limits, Network
from tests import networks


class Case(NamedTuple):
    network: Network
    devices: Inverters
    load: tuple[float, float]  #: the range of the factor on the network's load

    def draw(self, count, seed=0):
        """Targets and conditions. A tenth of the targets are far out, up to a thousand ratings."""
        random, network = np.random.default_rng([6, seed]), self.network
        level = random.uniform(*self.load, (count, 1))
        load_p, load_q = (
            load * level * random.uniform(0.7, 1.3, (count, network.size))
            for load in (network.load_p, network.load_q)
        )
        shape = (count, self.devices.size)
        # Some devices have nothing to give, which fixes their active power.
        availability = np.clip(random.uniform(-0.1, 1.5, shape), 0, 1)
        far = 10 ** np.where(random.random((count, 1)) < 0.1, random.uniform(0, 3, (count, 1)), 0)
        bias = random.uniform(-1, 1, (2, count, 1))
        p, q = far * self.devices.rating.p_max * (bias + random.normal(0, 0.5, (2, *shape)))
        return Dispatch(p + self.devices.rating.p_max / 2, q), Conditions(
            load_p, load_q, availability
        )


def excess(network, devices, dispatch, conditions):
    """The worst excess per sample, by a tight Newton flow, or that of a device's limit in MW."""
    p, q = np.asarray(dispatch.p), np.asarray(dispatch.q)
    at_node = np.eye(network.size)[devices.node]
    loads = {"load_p": conditions.load_p, "load_q": conditions.load_q}
    flow = dopf.power_flow(
        network, p @ at_node, q @ at_node, **loads, method="newton", tolerance=1e-10
    )
    limits = jax.device_get(devices.limits(conditions))
    beyond = [limits.p_min - p, p - limits.p_max, limits.q_min - q, q - limits.q_max]
    if limits.s_max is not None:
        beyond.append(np.hypot(p, q) - limits.s_max)
    if limits.cuts is not None:
        beyond += [a * p + b * q - c for a, b, c in limits.cuts.transpose(1, 2, 0)]
    worst = np.where(flow.converged, jax.jit(worst_excess)(network, flow), np.inf)
    return np.maximum(worst, np.max(beyond, axis=(0, -1), initial=0.0))


def inverters(node, rating, *, circle=False, cuts=False, storage=False):
    """Devices of ``rating`` MW. ``cuts`` narrows the reactive range as the active power rises."""
    node = np.asarray(node)
    most = np.broadcast_to(rating, node.shape).astype(float)
    sides = [np.stack(np.broadcast_arrays(0.4, sign, 0.7 * most), axis=-1) for sign in (1.0, -1.0)]
    limits = Limits(
        p_min=-most * storage,
        p_max=most,
        q_min=-0.6 * most,
        q_max=0.6 * most,
        s_max=1.02 * most if circle else None,
        cuts=np.stack(sides, axis=1) if cuts else None,
    )
    cost_p = Cost.quadratic(4 / most, np.linspace(5, 30, len(node)))
    names = tuple(f"unit{k}" for k in range(len(node)))
    return Inverters(names, node, limits, cost_p, Cost.quadratic(1 / most), np.zeros(len(node)))


def scattered(network, count, share, seed=0, **options):
    """Devices at random loaded nodes, some on the same one, with ``share`` of the load in all."""
    random = np.random.default_rng([7, seed])
    node = random.choice(np.flatnonzero((network.load_p > 0) & np.isfinite(network.v_max)), count)
    size = random.uniform(0.3, 1.0, count)
    return inverters(node, share * network.load_p.sum() * size / size.sum(), **options)


def banded(network, low=0.95, high=1.05):
    """With these voltage limits wherever it has any."""
    limited = np.isfinite(network.v_max)
    return network.replace(v_min=np.where(limited, low, 0.0), v_max=np.where(limited, high, np.inf))


def rated(network, kind, margin):
    """With a few standard ratings, so that branches in series share theirs.

    Each terminal gets the least that carries ``margin`` times its nominal flow.
    """
    carried = np.asarray(dopf.branch_flows(network, dopf.power_flow(network)).current)
    carried = margin * network.base_mva * carried
    sizes = carried.max() * np.array([0.3, 0.6, 1.0])
    rating = sizes[np.searchsorted(sizes, carried)]
    return network.replace(branches=network.branches.replace(rating=rating, rated=kind))


def under_voltage():
    network = banded(dopf.read_network("case33bw"))
    return Case(network, scattered(network, 10, 1.5, circle=True), (0.6, 1.3))


def reverse_flow():
    network = banded(dopf.read_network("case33bw"))
    return Case(network, scattered(network, 12, 5.0, seed=1, cuts=True), (0.0, 0.6))


def current_limits():
    network = rated(banded(networks.radial(1, 40), 0.93, 1.07), "current", 0.8)
    return Case(network, scattered(network, 12, 2.0, seed=2, storage=True), (0.3, 1.3))


def meshed():
    network = networks.meshed(2, 30, loops=5, pv=1, transformers=True)
    network = rated(banded(network, 0.97, 1.03), "power", 1.0)
    devices = scattered(network, 10, 2.5, seed=3, circle=True, storage=True)
    return Case(network, devices, (0.3, 1.5))


def three_phase():
    network = rated(banded(dopf.read_network("ieee13")), "current", 1.0)
    return Case(network, scattered(network, 12, 1.5, seed=4, circle=True, cuts=True), (0.4, 1.3))


FAMILIES = {
    "under-voltage": under_voltage,
    "reverse flow": reverse_flow,
    "current limits": current_limits,
    "meshed": meshed,
    "three-phase": three_phase,
}
