import functools

import jax
import numpy as np
import pytest

import dopf
from tests import windy


@functools.cache
def opf():
    return dopf.RobustOPF(windy.task().network, windy.task().devices, around=windy.days()[0])


def controller(periods=3, radius=1e-3, seed=1):
    history = windy.days(20, seed)
    ball = dopf.WassersteinBall(dopf.forecast_errors(history, periods)[:20], radius, alpha=0.1)
    return dopf.RobustDispatch(opf(), ball, history)


def test_the_closed_loop_is_causal_and_reacts_to_the_present_error():
    task, policy, day = windy.task(), controller(), windy.days()[: windy.STEPS]
    late = np.array([0, 0, 1, 1.0])[:, None]
    changed = day.replace(
        load_p=day.load_p * (1 + 0.1 * late * [[0], [0], [0], [1]]),
        signals=day.signals | {"wind": day.signals["wind"] - 0.03 * late},
    )
    both = jax.tree.map(lambda *x: np.stack(x), day, changed)
    outcome = dopf.rollout(task, policy, both)
    p = np.asarray(outcome.dispatch.p)
    np.testing.assert_array_equal(p[0, :2], p[1, :2])
    assert np.abs(p[0, 2] - p[1, 2])[[0, 1, 3]].max() > 1e-4
    assert outcome.max_violation.max() < 5e-3


def test_looking_ahead_pays_and_a_stored_controller_is_the_same(tmp_path):
    task, data = windy.task(), windy.days(2)
    ahead, myopic = (dopf.evaluate(task, controller(periods), data) for periods in (4, 1))
    assert ahead.totals.sum() < myopic.totals.sum()
    assert ahead.records["solved"].all() and ahead.records["risk"].max() < 1e-6
    dopf.save_policy(tmp_path / "policy.npz", controller(4), task)
    loaded = dopf.load_policy(tmp_path / "policy.npz", controller(4, 0.0, seed=2), task)
    np.testing.assert_array_equal(dopf.evaluate(task, loaded, data).dispatch.p, ahead.dispatch.p)


def test_an_infeasible_step_is_recorded_and_gets_the_least_violating_plan():
    done = dopf.evaluate(windy.task(), controller(1, radius=0.5), windy.days(2))
    assert not done.records["solved"].any() and done.converged.all()


def test_a_feeders_risk_is_measured_on_the_ac_flow():
    task, usual = windy.task(), windy.days().mean()
    check, errors = dopf.RiskCheck(task, opf(), usual), windy.errors(20, farms=1, size=0.02)
    plan = check.decide(dopf.WassersteinBall(errors, alpha=0.1))
    dispatch = plan.dispatch(errors)
    vm = np.asarray(task.flow(dispatch, usual).vm[:, 0, 1:])
    worst = np.sort(np.hstack([0.95 - vm, vm - 1.05]), axis=0)[-2:].mean(axis=0).max()
    assert check.measure(plan, errors, 0.1) == pytest.approx(worst, abs=1e-9)
    assert 1e-6 < abs(worst - plan.risk[plan.on_grid].max()) < 5e-3


def test_the_chosen_radius_passes_and_a_smaller_one_does_not():
    opf, conditions = windy.on_ring(form="penalty", rho=0.05)
    check, errors = (
        dopf.RiskCheck(dopf.Task.of(*windy.ring(), "dc"), opf, conditions),
        windy.errors(),
    )
    radius = check.radius(dopf.WassersteinBall(errors, alpha=0.2), splits=2, seed=3)
    halves = np.split(errors[np.random.default_rng(3).permutation(20)], 2)

    def passes(radius, one, other):
        plan = opf.solve(conditions, dopf.WassersteinBall(one, radius, alpha=0.2))
        measured = dopf.cvar(plan.excess(other), 0.2, axis=0)
        return plan.risk[plan.on_grid].max() >= measured[plan.on_grid].max()

    assert passes(radius, *halves) and passes(radius, *halves[::-1])
    assert not (passes(0.95 * radius, *halves) and passes(0.95 * radius, *halves[::-1]))
