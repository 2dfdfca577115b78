import jax
import numpy as np
import pandas as pd
import pytest

import dopf
from dopf.policies.economics import cheapest
from tests import feeder


def test_without_control_each_device_takes_its_cheapest_setpoint():
    task = feeder.task()
    devices = task.devices.replace(
        cost_p=dopf.Cost.quadratic([1.0, 0.0], [-0.5, -1.0]),
        cost_q=dopf.Cost.quadratic([0.0, 1.0], [0.0, 5.0]),
    )
    x = jax.jit(cheapest)(task.replace(devices=devices), feeder.data()[0])
    np.testing.assert_allclose(x, [[0.25, 0.6], [0.0, -0.4]], atol=1e-14)


def test_a_cost_that_is_not_quadratic_is_minimised_too():
    task = feeder.task()
    quartic = task.devices.cost_p.replace(polynomial=np.array(2 * [[0, -0.5, 0, 0, 1.0]]))
    task = task.replace(devices=task.devices.replace(cost_p=quartic))
    np.testing.assert_allclose(jax.jit(cheapest)(task, feeder.data()[0])[0], 0.5)


@pytest.mark.parametrize(
    ("vm", "q"), [(0.9, 0.4), (0.95, 0.2), (1.0, 0), (1.05, -0.2), (1.1, -0.4)]
)
def test_droop_follows_the_default_curve_of_the_standard(vm, q):
    task, now = feeder.task(), feeder.data()[0]
    zero = dopf.Dispatch(np.zeros(2), np.zeros(2))
    seen = dopf.Observation(now, task.devices.limits(now), zero, np.full(6, vm), None)
    np.testing.assert_allclose(act(dopf.Droop(rate=1.0), task, seen).q, q, atol=1e-12)


@jax.jit
def act(policy, task, observation):
    return policy(task, observation)


def test_primal_dual_converges_near_the_optimum_that_ipopt_finds():
    task = feeder.task()
    data = dopf.Dataset.of(task, feeder.frame().iloc[[10, 30]].reset_index(drop=True))
    settled = dopf.evaluate(task, dopf.PrimalDual(task, feeder.data(), gain=0.4), data)
    best = dopf.IpoptSolver(task.network, task.devices).solve(data[:])
    assert settled.violation.max() < 1e-7
    np.testing.assert_allclose(settled.cost, best.objective, rtol=2e-3)
    np.testing.assert_allclose(
        dopf.evaluate(task, dopf.Optimum(), data).cost, best.objective, rtol=1e-5
    )


def test_tuning_prefers_the_setting_that_holds_the_limits():
    candidates = [dopf.Droop(low=0.9), dopf.Droop(low=0.99, width=0.04), dopf.Droop(low=0.93)]
    assert dopf.tune(feeder.task(), candidates, feeder.data()) is candidates[1]
    assert dopf.tune(feeder.task(), candidates, feeder.data(), price=0.0) is candidates[0]


def test_the_optimum_agrees_with_the_reference_data(reference_data):
    folder = reference_data / "ieee37"
    task = dopf.Task.of(dopf.read_network(folder / "feeder.m"))
    data = dopf.Dataset.of(task, dopf.read_series(folder / "test.csv"))
    expected = pd.read_csv(folder / "optimum.csv")["cost"]
    np.testing.assert_allclose(
        dopf.evaluate(task, dopf.Optimum(), data).cost, expected, rtol=1e-4, atol=1e-6
    )
