"""Policies and tuners heed the devices' state and the branch ratings."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from flax import nnx

import dopf
from dopf.learn import tuning
from dopf.learn.archives import as_first_built
from tests import feeder


class Steady(dopf.Policy):
    feedback = False

    def __init__(self, p):
        self.p = nnx.Param(jnp.full(2, p, float))

    def __call__(self, task, observation):
        return dopf.Dispatch(self.p[...], 0.0)


class Tracking(dopf.Inverters):
    """Each step costs the squared distance from a target, which is 0 MW at first, then 0.3."""

    def initial_state(self):
        return jnp.zeros(self.size)

    def transition(self, dispatch, conditions, state):
        return jnp.full_like(state, 0.3)

    def cost(self, dispatch, conditions, state=None):
        return (dispatch.p - (0.0 if state is None else state)) ** 2 + dispatch.q**2


def changed(kind=dopf.Inverters, rating=np.inf, v_min=0.0, **fields):
    """The feeder with other devices, a rating on its first line, and another lowest voltage."""
    network, devices = feeder.task().network, feeder.task().devices
    own = {field.name: getattr(devices, field.name) for field in dataclasses.fields(devices)}
    lines = network.branches.replace(rating=np.tile([rating, *[np.inf] * 4], 2))
    network = network.replace(branches=lines, v_min=np.full(6, v_min))
    return dopf.Task.of(network, kind(**own, **fields)).quick()


@functools.cache
def rated():
    """Only the rating binds, and 0.3 MW from each device relieves it."""
    return changed(rating=1.0)


def test_the_optimum_ramps_from_the_last_output():
    """At 0.95 p.u. its devices are needed. From 0.6 MW they come down by a ramp a step."""
    task = changed(dopf.Ramping, v_min=0.95, ramp=np.full(2, 0.1), initial=np.full(2, 0.6))
    data = dopf.Dataset.of(task, feeder.frame().iloc[28:36])
    found = dopf.evaluate(task, dopf.Optimum(), data)
    free = dopf.IpoptSolver(task.network, feeder.task().devices).solve(data[7])
    np.testing.assert_allclose(found.dispatch.p[:2], [[0.5, 0.5], [0.4, 0.4]], atol=1e-6)
    np.testing.assert_allclose(found.dispatch.p[7], free.dispatch.p, atol=1e-6)
    assert found.max_violation.max() < 1e-6 and free.dispatch.p.min() < 0.3


def test_the_optimum_counts_the_losses_at_the_price_of_the_step():
    task = feeder.task()
    now = feeder.data()[np.array([90])]
    now = now.replace(load_p=0.5 * now.load_p, load_q=0.5 * now.load_q)
    now = now.replace(signals={"price": np.full((1, 1), 0.4)})
    seen = dopf.Observation(now, task.devices.limits(now), None, None, None)
    best = dopf.IpoptSolver(task.network, task.devices).solve(now).dispatch
    assert best.q.min() > 1e-4
    np.testing.assert_allclose(dopf.Optimum()(task, seen).stacked, best.stacked, atol=1e-7)


def test_local_feedback_descends_on_the_cost_of_the_present_state():
    task, policy, now = changed(Tracking), feeder.controller(), feeder.data()[0]
    zero = dopf.Dispatch(np.zeros(2), np.zeros(2))
    act = jax.jit(lambda state: policy(task, dopf.Observation(now, None, zero, np.ones(6), state)))
    step = act(np.full(2, 0.3)).p - act(np.zeros(2)).p
    np.testing.assert_allclose(step, policy.gains().rate * 2 * 0.3 / policy.curvature[0])


def test_tuning_scores_each_step_in_its_own_state():
    candidates = [Steady(0.0), Steady(0.3)]
    assert dopf.tune(changed(Tracking), candidates, feeder.data()) is candidates[1]


def test_tuning_prices_an_overload():
    candidates = [Steady(0.0), Steady(0.3)]
    assert dopf.tune(rated(), candidates, feeder.data()) is candidates[1]
    assert dopf.tune(rated(), candidates, feeder.data(), price=0.0) is candidates[0]


def test_successive_halving_finds_the_best_candidate_with_fewer_trials(monkeypatch):
    candidates, trials, loss = [Steady(p) for p in np.linspace(0, 0.6, 13)], [], tuning._loss
    best = dopf.tune(rated(), candidates, feeder.data())
    monkeypatch.setattr(tuning, "_loss", lambda *given: trials.append(given[3]) or loss(*given))
    assert dopf.tune(rated(), candidates, feeder.data(), halving=True) is best
    assert best not in (candidates[0], candidates[-1])
    assert [len(rows) for rows in trials] == [8] * (13 + 5 + 3 + 3)


def test_primal_dual_does_not_oscillate_where_many_limits_are_active():
    task = feeder.task()
    data = dopf.Dataset.of(task, feeder.frame().iloc[[10, 30]].reset_index(drop=True))
    policy = dopf.PrimalDual(task, feeder.data(), gain=20.0, iterations=2)
    found, best = dopf.evaluate(task, policy, data), dopf.IpoptSolver(task.network, task.devices)
    assert found.max_violation.max() < 1e-6 and found.cost.min() > 0
    np.testing.assert_allclose(found.cost, best.solve(data[:]).objective, rtol=5e-3)


def test_fine_tuning_relieves_an_overload(tmp_path):
    frame = feeder.frame(8).set_axis(pd.date_range("2024-01-01", periods=8, freq="6h"))
    days, options = dopf.Dataset.of(rated(), frame).in_days(), {"learning_rate": 0.03, "batch": 2}
    options |= {"steps": 10, "checkpoint": (path := tmp_path / "tuning.npz")}
    policy = dopf.fine_tune(rated(), Steady(0.05), days, **options).policy
    assert policy.p[...].min() > 0.1
    # Release 9b0875a stored the parameters directly, and its checkpoints are taken up too.
    with np.load(path) as stored:
        earlier = {name.replace("/policy/", "/"): x for name, x in stored.items()}
        assert earlier.keys() != set(stored)
    np.savez(path, **earlier)
    resumed = dopf.fine_tune(rated(), Steady(0.05), days, **options).policy
    np.testing.assert_array_equal(resumed.p[...], policy.p[...])


def test_a_policy_from_before_prices_counted_keeps_its_gains():
    data = feeder.data().with_signals(price=50.0)
    policy = dopf.LocalFeedback(feeder.task(), data, rngs=nnx.Rngs(0), hidden=(4,))
    earlier = as_first_built(policy).gains().gain
    assert not np.allclose(policy.gains().gain, earlier)
    policy.priced = None
    np.testing.assert_allclose(earlier, policy.gains().gain, rtol=1e-12)


def test_primal_dual_holds_a_rating_at_the_cost_that_ipopt_finds():
    task = rated()
    data = dopf.Dataset.of(task, feeder.frame().iloc[[10, 30]].reset_index(drop=True))
    policy = dopf.PrimalDual(task, feeder.data(), gain=0.4, iterations=2)
    found, best = dopf.evaluate(task, policy, data), dopf.IpoptSolver(task.network, task.devices)
    assert found.max_violation.max() < 1e-6 and found.cost.min() > 0.01
    np.testing.assert_allclose(found.cost, best.solve(data[:]).objective, rtol=5e-3)


def test_local_feedback_at_a_price_starts_from_the_own_rule():
    """The price is far beyond the slope of the devices' own costs, and its size must not matter."""
    task, data = feeder.task(), feeder.data().with_signals(price=50.0)
    policy = dopf.LocalFeedback(task, data, rngs=nnx.Rngs(0), hidden=(4,))
    full, vm = dopf.Dispatch(np.full(2, 0.6), np.zeros(2)), np.ones(6)
    vm[task.devices.node] = policy.usual_voltage**0.5
    act = jax.jit(lambda now: policy(task, dopf.Observation(now, None, full, vm, None)).p)
    for price in (20.0, 80.0):
        np.testing.assert_allclose(act(data.with_signals(price=price)[0]), 0.6)
