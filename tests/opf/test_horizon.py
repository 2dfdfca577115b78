import jax
import numpy as np
import pytest

import dopf
from dopf.grid import GROUND, LoadModels
from dopf.opf import problems
from dopf.opf.formulations.ac import AC
from dopf.opf.formulations.branch_flow import BranchFlow
from dopf.opf.horizon import HorizonSolver
from dopf.opf.instance import ConicInstance
from dopf.opf.model import Model, nominal_inputs
from dopf.opf.nonlinear import NonlinearProgram
from dopf.policies.hindsight import horizon_solver
from dopf.sim.batches import take
from tests.sequential import STEPS, data, day, hindsight, solver, states, task


def stacked(*trees):
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)


def test_the_optimum_is_what_the_simulator_charges_for_its_dispatch():
    best, devices = hindsight(0), task().devices
    dispatch = take(best.dispatch, 0)
    *before, last = states(0, dispatch)
    outcome = jax.jit(dopf.Task.score)(task(), dispatch, day(0), stacked(*before))
    np.testing.assert_allclose(outcome.cost, best.cost[0], atol=1e-5)
    assert outcome.max_violation.max() < 1e-7
    assert np.isclose(outcome.excess[3], 0, atol=1e-6).any()  # the network matters
    limits = jax.jit(dopf.Fleet.limits)(devices, day(0), stacked(*before))
    assert (limits.p_min - 1e-7 <= dispatch.p).all() and (dispatch.p <= limits.p_max + 1e-7).all()
    assert np.abs(np.diff(dispatch.p[:, 0])).max() == pytest.approx(0.1)
    np.testing.assert_allclose(last[1].energy, devices.groups[1].initial, atol=1e-7)


def test_prices_are_the_slopes_of_the_cost():
    change = np.zeros((STEPS, 6))
    change[3, 3] = 1e-4
    for name, price in ("load_p", hindsight(0).price_p), ("load_q", hindsight(0).price_q):
        above, below = (
            solver().solve(
                day(0).replace(**{name: getattr(day(0), name) + x})[None], tolerance=1e-10
            )
            for x in (change, -change)
        )
        assert (above.cost - below.cost).sum() / 2e-4 == pytest.approx(price[0, 3, 3], rel=1e-4)


@pytest.mark.parametrize("number", [0, 2])
def test_copies_of_one_period_make_the_program_of_many(number):
    inputs = nominal_inputs(task().network, task().devices, STEPS).replace(conditions=day(number))
    program = ConicInstance(inputs)
    model = Model(task().network, task().devices, program, BranchFlow, problems.DISPATCH)
    whole = model.dispatch(program.solve_nominal().values)
    np.testing.assert_allclose(whole.p, hindsight(number).dispatch.p[0], atol=5e-4)


def test_ipopt_takes_a_fleet():
    now = day(0)[0]
    exact = dopf.IpoptSolver(task().network, task().devices).solve(now)
    relaxed = solver().solve(day(0)[None], periods=1, tolerance=1e-10)
    assert exact.status == dopf.Status.OPTIMAL
    np.testing.assert_allclose(exact.dispatch.p, relaxed.dispatch.p[0, 0], atol=1e-5)


def test_the_rest_of_an_optimal_day_is_optimal():
    best = hindsight(0)
    state = states(0, take(best.dispatch, 0))[3]
    rest = solver().solve(day(0)[None, np.roll(np.arange(STEPS), -3)], state, 3, tolerance=1e-10)
    np.testing.assert_allclose(rest.cost, best.cost[:, 3:], atol=1e-3)


def test_scenarios_share_the_first_decision_and_no_other():
    price = day(0).signals["price"]
    other = day(0).replace(signals=day(0).signals | {"price": np.r_[price[:1], 0.3 * price[1:]]})
    both = solver().solve(stacked(day(0), other))
    alone = hindsight(0), solver().solve(other[None])
    np.testing.assert_array_equal(both.dispatch.p[0, 0], both.dispatch.p[1, 0])
    assert np.abs(np.diff(both.dispatch.p[:, 1:], axis=0)).max() > 0.01
    assert both.cost.sum() > sum(each.cost.sum() for each in alone) + 0.1
    twins = solver().solve(stacked(day(0), day(0)), tolerance=1e-10)
    np.testing.assert_allclose(twins.price_p[1], hindsight(0).price_p[0], rtol=1e-4)


def test_limits_that_cannot_be_held_are_widened():
    heavy = solver().solve(day(0).replace(load_p=1.6 * day(0).load_p)[None])
    assert heavy.solved and heavy.excess.max() > 0.01 and not hindsight(0).excess.any()


def test_unusable_conditions():
    assert not solver().solve(day(0).replace(load_p=np.nan * day(0).load_p)[None]).solved
    with pytest.raises(dopf.InputError, match="scenarios, periods"):
        solver().solve(day(0))


def replayed(own, number):
    """Hindsight on the AC equations, and what the simulator makes of its dispatch."""
    done = dopf.evaluate(own, dopf.Hindsight("ac"), data().take(data().episodes[number]))
    best = take(done.memory.details, 0)
    np.testing.assert_allclose(done.cost, best.cost, atol=1e-4)
    assert done.max_violation.max() < 1e-6 and not best.excess.any()
    return best


def test_where_the_relaxation_is_tight_the_ac_model_finds_its_optimum():
    found = horizon_solver(task(), "ac").solve(day(0)[None])
    assert found.status == dopf.Status.OPTIMAL
    assert found.cost.sum() == pytest.approx(hindsight(0).cost.sum(), rel=1e-6)
    np.testing.assert_allclose(found.price_p, hindsight(0).price_p, rtol=1e-3)


def test_at_negative_prices_the_ac_model_wastes_no_energy():
    best = replayed(task(), 2)
    assert best.bound.sum() == pytest.approx(hindsight(2).cost.sum(), rel=1e-5)
    assert best.cost.sum() > best.bound.sum() + 1


def test_the_ac_model_minimises_a_weighted_objective():
    weighted = dopf.WeightedTask.around(task(), energy=0.5, voltage=1e4, degradation=2.0)
    best, plain = replayed(weighted, 0), horizon_solver(task(), "ac").solve(day(0)[None])
    other = take(plain.dispatch, 0)
    scored = jax.jit(dopf.Task.score)(weighted, other, day(0), stacked(*states(0, other)[:-1]))
    assert best.cost.sum() < scored.cost.sum() - 1 and np.isnan(best.bound).all()


def test_the_ac_model_exceeds_limits_as_little_as_the_relaxation():
    heavy = day(0).replace(load_p=1.6 * day(0).load_p)[None]
    exact, relaxed = horizon_solver(task(), "ac").solve(heavy), solver().solve(heavy)
    assert exact.status == dopf.Status.INFEASIBLE
    assert exact.excess.sum() == pytest.approx(relaxed.excess.sum(), rel=0.1)


def test_on_a_meshed_network_with_voltage_dependent_loads_it_agrees_with_ipopt():
    grid, nodes = task().network, np.arange(1, 6)
    lines = jax.tree.map(lambda x: np.r_[x, x[1]], grid.branches.replace(rating=np.zeros(5)))
    lines = lines.replace(
        names=(*lines.names, "tie"),
        from_node=np.r_[lines.from_node, 3],
        to_node=np.r_[lines.to_node, 5],
        rating=np.tile([np.inf, np.inf, np.inf, 0.3, np.inf, np.inf], 2),
    )
    law = np.tile([0.4, 0.3, 0.3], (5, 1))
    loads = LoadModels(nodes, np.full(5, GROUND), *np.ones((3, 5)), law, law)
    grid, devices = grid.replace(branches=lines, load_models=loads), task().devices
    found = HorizonSolver(grid, devices).solve(day(0)[None], tolerance=1e-9)
    program = NonlinearProgram(nominal_inputs(grid, devices, STEPS).replace(conditions=day(0)))
    model = Model(grid, devices, program, AC, problems.DISPATCH)
    exact = program.solve_nominal()
    assert exact.status == found.status == dopf.Status.OPTIMAL
    np.testing.assert_allclose(found.dispatch.p[0], model.dispatch(exact.values).p, atol=2e-4)
    # Ipopt prices a MW of nominal load, which draws what the load's law makes of it.
    vm = dopf.Task.of(grid, devices).quick().flow(model.dispatch(exact.values), day(0)).vm
    drawn = np.polyval(law[0], np.asarray(vm))
    np.testing.assert_allclose(drawn * found.price_p[0], exact.sensitivity["load_p"], rtol=1e-3)


@pytest.mark.slow
def test_a_first_step_that_is_feasible_but_too_cautious_is_not_taken_for_the_optimum():
    """Without a price the first Hessian is zero, so only the flow shows the model's error."""
    grid, one = dopf.read_network("case33bw"), np.ones(3)
    free = dopf.Cost.quadratic([0.0])
    grid = grid.replace(
        v_max=np.minimum(grid.v_max, 1.05), generators=grid.generators.replace(cost_p=free)
    )
    costs = dopf.Cost.quadratic(0 * one), dopf.Cost.quadratic(one), 3 * one
    rating = dopf.Limits(0 * one, 5 * one, -2.2 * one, 2.2 * one)
    plants = dopf.Inverters(("a", "b", "c"), np.array([17, 24, 32]), rating, *costs, (None,) * 3)
    noon = dopf.Conditions(grid.load_p / 2, grid.load_q / 2, one)
    found = HorizonSolver(grid, plants, "ac").solve(noon[None, None], tolerance=1e-4)
    exact = dopf.IpoptSolver(grid, plants).solve(noon)
    assert found.cost.sum() == pytest.approx(exact.objective, rel=1e-3)
