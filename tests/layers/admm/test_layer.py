import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dopf
from dopf.layers.admm import ADMM
from dopf.layers.admm.feeder import Feeder
from dopf.layers.admm.interior import TreeIterate
from dopf.layers.repair import Repair
from dopf.sim.batches import take
from tests import sequential
from tests.sequential import STEPS, day, hindsight, states, task


@functools.cache
def admm(**options):
    return ADMM(task().network, task().devices, **{"tolerance": 1e-9} | options)


@functools.cache
def solve():
    compiled = jax.jit(admm().solve)
    return lambda *given, start=None: compiled(*given, start=start or admm().first((STEPS,)))


def stage(number, step):
    """A step of hindsight's day, with hindsight's own prices for the rest of it."""
    best, rows = hindsight(number), np.roll(np.arange(STEPS), -step)
    state = jax.device_get(states(number, take(best.dispatch, 0))[step])
    return day(number)[rows], best.price_p[0, rows], best.price_q[0, rows], state


def whole_day(number):
    return jax.tree.map(lambda *x: np.stack(x), *(stage(number, k) for k in range(STEPS)))


def test_it_matches_the_central_solve():
    found, best = solve()(*whole_day(0)), hindsight(0)
    assert (found.status == dopf.Status.OPTIMAL).all()
    np.testing.assert_allclose(found.dispatch.p, best.dispatch.p[0], atol=2e-5)
    np.testing.assert_allclose(found.dispatch.q, best.dispatch.q[0], atol=2e-5)
    np.testing.assert_allclose(found.price_p, best.price_p[0], rtol=1e-4)
    np.testing.assert_allclose(found.price_q, best.price_q[0], atol=1e-2)
    last = found.residuals[np.arange(STEPS), found.iterations - 1]
    assert last.max() <= 1e-9 and np.isnan(found.residuals[:, -1]).all()


def test_it_matches_where_the_battery_plans_to_waste_energy():
    """The later prices are negative."""
    conditions, *rest = whole_day(2)
    price = conditions.signals["price"].copy()
    price[0, 0] = 5.0
    conditions = conditions.replace(signals=conditions.signals | {"price": price})
    best = sequential.solver().solve(conditions[:1], tolerance=1e-10)
    found = solve()(conditions, best.price_p + 0 * rest[0], best.price_q + 0 * rest[1], rest[2])
    assert found.converged[0] and found.feasible.all()
    np.testing.assert_allclose(found.dispatch.p[0], best.dispatch.p[0, 0], atol=1e-4)
    np.testing.assert_allclose(found.price_p[0], best.price_p[0, 0], atol=0.05)


def test_at_a_negative_price_the_relaxation_burns_no_power():
    given = whole_day(2)
    found, tariff = solve()(*given), given[0].tariff[:, 0, 0]
    assert (tariff < 0).sum() == 4 and (found.status == dopf.Status.OPTIMAL).all()
    np.testing.assert_allclose(found.price_p[:, 0], tariff, rtol=1e-6)


def test_a_slack_answer_is_moved_to_the_nearest_on_the_ac_flow():
    given = whole_day(1)
    found, relaxed = solve()(*given), take(hindsight(1).dispatch, (0, 2))
    assert found.repaired[2] and found.feasible.all() and found.violation.max() <= 1e-6
    held = task().devices.limits(day(1)[2], take(given[3], 2))
    boxes = dopf.Inverters(
        task().devices.names,
        task().devices.node,
        held,
        *[dopf.Cost.quadratic(np.zeros(6))] * 2,
        np.zeros(6),
    )
    now = day(1)[2].replace(availability=np.ones(6))
    nearest = dopf.IpoptSolver(task().network, boxes).project(relaxed, now)
    assert np.abs(nearest.dispatch.p - relaxed.p).max() > 1e-3
    np.testing.assert_allclose(found.dispatch.p[2], nearest.dispatch.p, atol=1e-4)


def test_a_warm_start_saves_iterations_and_changes_nothing():
    cold = solve()(*whole_day(0))
    warm = solve()(*whole_day(0), start=cold.start)
    assert warm.iterations.sum() < 0.9 * cold.iterations.sum()
    np.testing.assert_allclose(warm.dispatch.p, cold.dispatch.p, atol=1e-7)


def test_a_bad_sample_has_a_status_and_harms_no_other():
    conditions, *rest = whole_day(0)
    scale = np.array([1, np.nan, 1, 1.8, 1, 1])[:, None, None]
    found = solve()(conditions.replace(load_p=scale * conditions.load_p), *rest)
    assert found.status.tolist() == [0, dopf.Status.FAILED, 0, dopf.Status.INFEASIBLE, 0, 0]
    assert np.isfinite(found.dispatch.stacked).all() and not found.converged[3]
    good = solve()(conditions, *rest).dispatch.p
    np.testing.assert_allclose(found.dispatch.p[::2], good[::2], atol=1e-12)


def probe(layer, given):
    """A number of the dispatch and the prices, as a function of changes to the inputs."""
    conditions, price_p, price_q, state = given

    def function(x):
        signals = conditions.signals | {"price": conditions.signals["price"] + 10 * x["tariff"]}
        moved = conditions.replace(load_p=conditions.load_p * (1 + x["load"]), signals=signals)
        stored = state[1].replace(energy=state[1].energy + 0.1 * x["energy"])
        prices = price_p + 30 * x["price_p"], price_q + 30 * x["price_q"]
        found = layer.solve(moved, *prices, (state[0], stored, *state[2:]))
        return summed(found.dispatch, found.price_p, found.price_q)

    shapes = {"tariff": (), "load": (6,), "energy": (), "price_p": (6, 6), "price_q": (6, 6)}
    return jax.jit(jax.value_and_grad(function)), {k: np.zeros(x) for k, x in shapes.items()}


def summed(dispatch, price_p, price_q):
    parts = jnp.stack([dispatch.p, dispatch.q, price_p / 1000, price_q / 1000], -2)
    return jnp.sum(np.random.default_rng(0).normal(size=(4, 6)) * parts)


def check_gradients(both, zero, step, tolerance):
    gradient = both(zero)[1]
    for name, start in zero.items():
        direction = np.random.default_rng(1).normal(size=start.shape)
        above, below = (both(zero | {name: np.array(h * direction)})[0] for h in (step, -step))
        exact = float(np.vdot(gradient[name], direction))
        assert exact == pytest.approx(float(above - below) / (2 * step), rel=tolerance), name
        assert abs(exact) > 1e-5, name


def test_gradients_match_finite_differences():
    """One stage is at its voltage limit, one is free of all limits, and one is repaired."""
    given = jax.tree.map(lambda *x: np.stack(x), stage(0, 3), stage(0, 1), stage(1, 2))
    check_gradients(*probe(admm(feasibility=1e-7), given), 1e-3, 2e-3)


@pytest.mark.slow
def test_layers_give_the_central_answer_and_its_gradients(monkeypatch):
    # This stage needs no repair, which is the same for both kinds and takes long to compile.
    monkeypatch.setattr(Repair, "__call__", Repair.check)
    both, zero = probe(admm(subproblems="layers", tolerance=3e-8, feasibility=1e-4), stage(0, 3))
    central = summed(*take(hindsight(0)[:3], (0, 3)))
    assert float(both(zero)[0]) == pytest.approx(float(central), abs=1e-4)
    check_gradients(both, zero, 2e-3, 1e-3)


def test_a_bus_answers_from_its_own_data_alone():
    conditions, *prices, state = stage(0, 2)
    prices, own, layer = np.stack(prices, 1), task().devices.node == 5, admm()

    @jax.jit
    def offers(elsewhere):
        loads = conditions.load_p * (1 + elsewhere)
        planned = prices * (1 + elsewhere * np.array([[0], [5]]))
        held = (state[0] * (1 - elsewhere[task().devices.groups[0].node]), *state[1:])
        numbers = layer._stage(layer.devices, conditions.replace(load_p=loads), planned, held)[0]
        return numbers.buses(jnp.zeros(6), jnp.full((2, 6), 9.0), jnp.full((2, 6), 0.1))[0]

    first, second = offers(np.zeros(6)), offers(0.9 * (np.arange(6) != 5))
    np.testing.assert_array_equal(first[:, own], second[:, own])
    assert np.abs(first - second)[:, ~own].max() > 1e-3


def test_float32():
    given = jax.tree.map(np.float32, stage(0, 3))
    with jax.enable_x64(False):
        layer = ADMM(task().network, task().devices)
        found = jax.jit(layer.solve)(*given)
        assert found.converged and found.feasible and found.dispatch.p.dtype == np.float32
    np.testing.assert_allclose(found.dispatch.p, hindsight(0).dispatch.p[0, 3], atol=3e-3)


@pytest.mark.parametrize("rated", ["power", "current"])
def test_the_operator_sees_the_loading_of_the_ac_flow(rated):
    network = sequential.network(rated)
    flow, grid = dopf.power_flow(network, fallback=False), Feeder.of(network, 0.7)
    loading = np.asarray(dopf.branch_flows(network, flow).loading)
    loose = grid.replace(constant=grid.constant - 10)
    offer = -np.stack([network.load_p, network.load_q], 1)[grid.nodes] / 0.7
    inverse_rho = np.r_[1e9, np.full(5, 1e-12)][:, None] * np.ones(2)
    step = jax.jit(lambda now: now.step(loose, offer, inverse_rho, 1e-9)[0])
    now = functools.reduce(lambda now, _: step(now), range(25), TreeIterate.flat(grid))
    np.testing.assert_allclose(now.nodes[:, 0], flow.vm[grid.nodes] ** 2, atol=1e-7)
    ratings = np.sqrt(now._limits(grid)[0][3:].max(axis=1) + 1)
    np.testing.assert_allclose(ratings, loading[[8, 3]], atol=1e-6)


def test_what_it_cannot_model_is_refused():
    network, devices = task().network, task().devices
    meshed = network.replace(branches=network.branches.replace(to_node=np.array([1, 2, 1, 1, 5])))
    units = devices.groups[0]
    cubic = units.replace(cost_p=units.cost_p.replace(polynomial=np.ones((2, 4))))
    for arguments, options, cause in [
        ((meshed, devices), {"subproblems": "layers"}, "needs the SOCP relaxation"),
        ((network, cubic), {}, "der4, der6: this method needs linear or convex"),
        ((network, devices), {"rho": 0}, "must be positive"),
        ((network, devices), {"subproblems": "other"}, "'native' or 'layers'"),
    ]:
        with pytest.raises(dopf.InputError, match=cause):
            ADMM(*arguments, **options)
    with pytest.raises(dopf.InputError, match="plan 6 steps ahead"):
        admm().solve(day(0)[:3], 0.0, 0.0)
    with pytest.raises(dopf.InputError, match=r"prices are \(2,\)"):
        admm().solve(day(0), np.ones(2), 0.0)
