import jax
import numpy as np
import pytest
from flax import nnx

import dopf
from tests import feeder

rollout = jax.jit(dopf.rollout)


class Integrator(dopf.Policy):
    """Raises reactive power by the shortfall of the voltage, and active power by the step count."""

    def start(self, task, shape):
        return np.zeros((*shape, 1))

    def act(self, task, observation, memory):
        shortfall = 1 - observation.vm[..., task.devices.node]
        return dopf.Dispatch(0.25 * memory, observation.setpoint.q + shortfall), memory + 1


class OnHost(Integrator):
    traceable = False

    def act(self, task, observation, memory):
        return super().act(task, jax.tree.map(np.asarray, observation), memory)


def by_hand(task, data, rows):
    def voltages(p, q, row):
        added = np.zeros((2, 6))
        added[:, [3, 5]] = p, q
        loads = {"load_p": data[row].load_p, "load_q": data[row].load_q}
        return np.asarray(dopf.power_flow(task.network, *added, **loads).vm)

    p = q = np.zeros(2)
    for step, row in enumerate(rows):
        q = np.clip(q + 1 - voltages(p, q, row)[[3, 5]], -0.4, 0.4)
        p = np.full(2, min(0.25 * step, 0.6))
        yield q, p @ (p * [1, 2]) + q @ q, np.maximum(0.95 - voltages(p, q, row), 0).sum()


@pytest.mark.parametrize("policy", [Integrator(), OnHost()], ids=["compiled", "host"])
def test_a_policy_measures_the_old_setpoint_and_is_scored_on_the_new(policy):
    task, data, rows = feeder.task(), feeder.data(), np.arange(20, 26)
    outcome = (rollout if policy.traceable else dopf.rollout)(task, policy, data[rows])
    q, cost, violation = zip(*by_hand(task, data, rows), strict=True)
    assert violation[0] > 0
    np.testing.assert_allclose(outcome.dispatch.q, q, atol=1e-8)
    np.testing.assert_allclose(outcome.cost, cost, atol=1e-8)
    np.testing.assert_allclose(outcome.violation, violation, atol=1e-8)


def test_the_future_changes_no_earlier_decision():
    rows = np.array([[0, 1, 2, 3, 4, 5], [0, 1, 2, 90, 91, 92]])
    p = rollout(feeder.task(), feeder.controller(shake=0.1), feeder.data()[rows]).dispatch.stacked
    np.testing.assert_array_equal(p[0, :3], p[1, :3])
    assert np.abs(p[0, 3] - p[1, 3]).max() > 1e-3


@pytest.mark.parametrize("settled", [False, True])
def test_gradients_through_the_loop_match_finite_differences(settled):
    task, conditions = feeder.task(), feeder.data()[np.arange(20, 28).reshape(2, 4)]
    graph, params, rest = nnx.split(feeder.controller(shake=0.05), nnx.Param, ...)

    def loss(point):
        policy, loaded = nnx.merge(graph, point[0], rest), conditions.replace(load_p=point[1])
        outcome = dopf.rollout(task, policy, loaded, settled=settled)
        return outcome.cost.sum() + outcome.flow.vm.sum()

    exact, numeric = feeder.directional(loss, (params, conditions.load_p))
    assert exact == pytest.approx(numeric, rel=2e-4 if settled else 1e-5)


def test_a_failed_flow_counts_as_a_failure_and_a_violation():
    task, frame = feeder.task(), feeder.frame(6)
    frame.iloc[2] *= 100
    with pytest.warns(dopf.InputWarning, match="is an outlier"):
        data = dopf.Dataset.of(task, frame)
    evaluation = dopf.evaluate(task, dopf.Uncontrolled(), data)
    assert evaluation.converged.tolist() == [True, True, False, True, True, True]
    assert evaluation.metrics()["failed_flows"] == 1
    assert evaluation.violation[2] >= 1 > evaluation.violation[3]


def test_evaluation_restarts_each_episode_and_agrees_with_a_rollout():
    task, frame = feeder.task(), feeder.frame(300)
    frame.iloc[270:294] = np.nan
    data = dopf.Dataset.of(task, frame)
    evaluation = dopf.evaluate(task, Integrator(), data)
    for rows in (np.arange(6), np.arange(270, 276)):
        np.testing.assert_allclose(
            evaluation.cost[rows], rollout(task, Integrator(), data[rows]).cost
        )
    # The loop runs on across the stretches that it is compiled for.
    assert (evaluation.dispatch.p[3:270] == 0.6).all()


def test_the_gap_sums_absolute_differences():
    def record(cost):
        return dopf.Evaluation(None, np.array(cost), *np.ones((2, 2)), np.ones(2, bool), None, None)

    assert record([2.0, -4.0]).metrics(record([1.0, -3.0]))["gap"] == 0.5
    assert record([2.0, -4.0]).metrics(record([0.0, 0.0]))["gap"] is None


def test_an_action_that_is_not_a_number_counts_as_a_failure():
    class Broken(dopf.Policy):
        feedback = False

        def __call__(self, task, observation):
            return dopf.Dispatch(0.0, jax.numpy.log(observation.conditions.load_p[..., 3:4] - 0.3))

    metrics = dopf.evaluate(feeder.task(), Broken(), feeder.data()).metrics()
    assert metrics["failed_flows"] == (feeder.frame()["p_4"] < 0.3).sum() > 0
    assert metrics["cost"] == pytest.approx(2 * 0.4**2)
