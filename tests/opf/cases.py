"""Devices, samples and limits for the dispatch problem on the seeded networks."""

import numpy as np

from dopf.devices import Conditions, Dispatch, Inverters
from dopf.grid import Cost, Limits
from tests import networks


def inverters(network, nodes=(-1, -3, -6), size=1.0):
    """Units whose marginal cost passes the source's within their range."""
    count, ones = len(nodes), np.ones(len(nodes))
    return Inverters(
        names=tuple(f"unit{k}" for k in range(count)),
        node=np.arange(network.size)[list(nodes)],
        rating=Limits(0 * ones, size * ones, -size * ones / 2, size * ones / 2),
        cost_p=Cost.quadratic((10 + 5 * np.arange(count)) / size, 15 * ones),
        cost_q=Cost.quadratic(8 * ones / size),
        curtailment=0 * ones,
    )


def limited(network, v_min=0.0, v_max=np.inf):
    """With these voltage limits beyond the source, which charges 20 per MW."""
    units, beyond = network.generators, ~np.isin(np.arange(network.size), network.source.node)
    price = Cost.quadratic(0 * units.p, 20.0 * units.slack)
    return network.replace(
        generators=units.replace(cost_p=price, cost_q=Cost.quadratic(0 * units.p)),
        v_min=np.where(beyond, v_min, 0.9),
        v_max=np.where(beyond, v_max, 1.1),
    )


def sagging_feeder():
    """A radial feeder and three units, which must hold up its lower voltage limit."""
    network = networks.radial(size=8)
    network = limited(network.replace(source=network.source.replace(vm=np.ones(1))), 0.975, 1.02)
    return network, inverters(network, size=2.0)


def samples(network, devices, shape=(4,), seed=0):
    """Conditions around the network's own load, and targets too low to hold the voltage."""
    random = np.random.default_rng(seed)
    level = random.uniform(0.9, 1.1, (*shape, network.size))
    p, q, sun = random.uniform(0.0, 0.1, (3, *shape, devices.size))
    return Conditions(level * network.load_p, level * network.load_q, 1 - sun), Dispatch(p, q)


def rated(network, branch, rating, kind):
    """With both ends of one branch rated."""
    branches = network.branches
    ratings = np.where(branches.terminal_branch == branch, rating, np.inf)
    return network.replace(branches=branches.replace(rating=ratings, rated=kind))
