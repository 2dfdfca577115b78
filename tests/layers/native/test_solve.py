"""Optimal power flow on a meshed network with a PV node, ratings and piecewise-linear costs."""

import jax
import numpy as np
import pandas as pd
import pytest

import dopf
from dopf.devices import Conditions, take_over_generators
from dopf.layers.native import ACLayer
from dopf.opf.ipopt import IpoptSolver
from dopf.opf.solution import Status
from tests import networks
from tests.layers.native import cases


def bent(cost, slopes, kink):
    """With two lines of these slopes added, which meet at ``kink``."""
    slopes = np.tile(slopes, (len(cost.slopes), 1))
    return cost.replace(slopes=slopes, intercepts=-slopes * kink)


def charging(network, cost):
    return network.replace(generators=network.generators.replace(cost_p=cost))


NETWORK = networks.meshed(1, 10, loops=2, pv=1, transformers=True)
NETWORK = cases.rated(cases.banded(NETWORK, 0.96, 1.04), "power", 1.0)
NETWORK = charging(NETWORK, bent(NETWORK.generators.cost_p, [-3.0, 3.0], 2.0))
#: One device is at the source's node, and two share a node.
DEVICES = cases.inverters([0, 4, 7, 7, 9], 2.0, storage=True)
DEVICES = DEVICES.replace(cost_p=bent(DEVICES.cost_p, [0.0, 8.0], 0.5), curtailment=np.full(5, 0.3))
_, CONDITIONS = cases.Case(NETWORK, DEVICES, (0.5, 1.1)).draw(12)
LAYER = ACLayer.of(NETWORK, DEVICES)


@jax.jit
def compiled(costs, conditions, direction):
    """The solution and its change along ``direction``."""

    def solve(costs, conditions):
        model = LAYER.model.replace(network=charging(NETWORK, costs[0]))
        devices = DEVICES.replace(cost_p=costs[1], cost_q=costs[2], curtailment=costs[3])
        return LAYER.replace(model=model, devices=devices).solve(conditions)

    return jax.jvp(solve, (costs, conditions), direction)


COSTS = NETWORK.generators.cost_p, DEVICES.cost_p, DEVICES.cost_q, DEVICES.curtailment
LINEAR = jax.tree.map(np.array, COSTS)
for curve in LINEAR[:3]:
    curve.polynomial[:, 2] = curve.slopes[:] = curve.intercepts[:] = LINEAR[3][:] = 0
STILL = jax.tree.map(np.zeros_like, (COSTS, CONDITIONS))


@pytest.mark.parametrize("costs", [COSTS, LINEAR], ids=["curved", "linear"])
def test_agrees_with_ipopt(costs):
    found, _ = compiled(costs, CONDITIONS, STILL)
    devices = DEVICES.replace(cost_p=costs[1], cost_q=costs[2], curtailment=costs[3])
    peer = IpoptSolver(charging(NETWORK, costs[0]), devices).solve(CONDITIONS)
    assert (found.status == Status.OPTIMAL).all() and (peer.status == Status.OPTIMAL).all()
    assert cases.excess(NETWORK, DEVICES, found.dispatch, CONDITIONS).max() <= 1e-6
    np.testing.assert_allclose(found.objective, peer.objective, atol=1e-4)
    np.testing.assert_allclose(found.price_p, peer.price_p, atol=1e-2)


@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_the_scale_of_the_costs_does_not_matter(factor):
    plain, _ = compiled(COSTS, CONDITIONS, STILL)
    scaled, _ = compiled(jax.tree.map(lambda x: factor * x, COSTS), CONDITIONS, STILL)
    np.testing.assert_allclose(scaled.dispatch.p, plain.dispatch.p, atol=1e-7)
    np.testing.assert_allclose(scaled.price_p, factor * plain.price_p, rtol=1e-6)


def test_derivatives_in_costs_and_conditions_match_finite_differences():
    random, given = np.random.default_rng(0), (COSTS, CONDITIONS)
    direction = jax.tree.map(lambda x: x * random.normal(size=x.shape), given)
    _, change = compiled(*given, direction)
    up, down = (
        compiled(*jax.tree.map(lambda x, d, step=step: x + step * d, given, direction), STILL)[0]
        for step in (1e-5, -1e-5)
    )
    for read in (lambda s: s.dispatch.p, lambda s: s.objective, lambda s: s.price_p):
        np.testing.assert_allclose(read(change), (read(up) - read(down)) / 2e-5, 1e-4, 1e-4)


@pytest.mark.parametrize("costs", [COSTS, LINEAR], ids=["curved", "linear"])
def test_derivatives_match_finite_differences_where_ratings_cannot_be_met(costs):
    heavy = CONDITIONS.replace(load_p=4 * CONDITIONS.load_p, load_q=4 * CONDITIONS.load_q)
    random, given = np.random.default_rng(0), (costs, heavy)
    direction = jax.tree.map(lambda x: x * random.normal(size=x.shape), given)
    found, change = compiled(*given, direction)
    bad = np.asarray(found.status == Status.INFEASIBLE)
    assert bad.sum() > 8
    up, down = (
        compiled(*jax.tree.map(lambda x, d, step=step: x + step * d, given, direction), STILL)[0]
        for step in (1e-5, -1e-5)
    )
    for read in (lambda s: s.dispatch.p, lambda s: s.dispatch.q, lambda s: s.violation):
        difference = (read(up) - read(down)) / 2e-5
        np.testing.assert_allclose(read(change)[bad], difference[bad], 1e-3, 1e-3)


@pytest.mark.parametrize("name", ["ieee37", "solar33"])
@pytest.mark.slow
def test_matches_the_reference_optimum(reference_data, name):
    network, devices = take_over_generators(dopf.read_network(reference_data / name / "feeder.m"))
    series = pd.read_csv(reference_data / name / "test.csv")
    loads = np.tile([network.load_p, network.load_q], (len(series), 1, 1))
    for column in series.filter(regex="^[pq]_"):
        loads[:, "pq".index(column[0]), network.nodes_of(column[2:])[0]] = series[column]
    conditions = Conditions(loads[:, 0], loads[:, 1], np.ones(devices.size))
    found = ACLayer.of(network, devices).solve(conditions)
    assert (found.status == Status.OPTIMAL).all()
    optimum = pd.read_csv(reference_data / name / "optimum.csv").cost
    np.testing.assert_allclose(found.objective, optimum, rtol=1e-6, atol=1e-7)
