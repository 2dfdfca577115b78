"""The linear devices and feeders against the shared devices and the AC flow."""

import jax
import numpy as np
import pytest

import dopf
from dopf.devices import operate
from dopf.opf.robust.grid import LinearGrid
from tests import days, windy


def test_the_linear_systems_move_and_charge_as_the_devices_do():
    task, conditions = windy.task(), windy.days()[: windy.STEPS]
    problem = dopf.RobustOPF(task.network, task.devices).problem(conditions)
    inputs = np.random.default_rng(0).uniform(0.01, 0.05, len(problem.slope))
    names = np.array([name for name, _ in problem.labels])
    # The battery charges in every other period and discharges in the rest. The source is idle.
    for flow, first in (("charging", 0), ("discharging", 1)):
        inputs[problem.quantities.inputs[names == f"the {flow} of storage6"].indices[first::2]] = 0
    inputs[-windy.STEPS :] = 0
    policy = np.outer(inputs, np.arange(1 + windy.STEPS) == 0)
    plan = problem.reserves(policy, np.zeros((1, windy.STEPS, 1)))
    dispatch = plan.dispatch(np.zeros((windy.STEPS, 1)))

    state, cost, energy = task.devices.initial_state(), 0.0, []
    for step in range(windy.STEPS):
        now = dopf.Dispatch(dispatch.p[step], dispatch.q[step]), conditions[step], state
        cost, state = cost + task.devices.cost(*now).sum(), task.devices.transition(*now)
        energy.append(state[1].energy[0])
    assert float(plan.expected_cost) == pytest.approx(float(cost))
    values = problem.quantities.inputs @ inputs + problem.quantities.direct[:, 0]
    lower, upper = values[names == "the energy of storage6"].reshape(2, -1)
    np.testing.assert_allclose(lower, energy)
    assert (upper >= lower).all()
    ramps = np.diff(dispatch.p[:, 0], prepend=0)
    np.testing.assert_allclose(values[names == "the ramp of der4"], ramps)


def test_a_plan_stays_within_the_devices_own_limits():
    task, conditions = windy.task(), windy.days()[: windy.STEPS]
    errors = windy.errors(20, windy.STEPS, 1, size=0.01)
    plan = dopf.RobustOPF(task.network, task.devices).solve(
        conditions, dopf.WassersteinBall(errors)
    )
    # With one sample in the tail, the limits hold for every sample.
    dispatch, state = plan.dispatch(errors), task.devices.initial_state()
    assert np.abs(dispatch.p[:, :, [0, 1, 3]]).max(axis=(0, 1)).min() > 0.01
    for step in range(windy.STEPS):
        p, q = dispatch.p[:, step], dispatch.q[:, step]
        now = conditions[step].replace(signals={"wind": p[:, 2:3]})
        np.testing.assert_allclose(task.devices.limits(now, state).project(p, q), (p, q), atol=2e-3)
        state = task.devices.transition(dopf.Dispatch(p, q), now, state)


@pytest.mark.parametrize("model", ["lindistflow", "linear"])
def test_a_feeders_limits_are_those_of_its_flow_models(model):
    task, conditions = windy.task(), windy.days()[:1]
    rating = np.where(np.arange(10) == 0, 1.0, np.inf)
    network = task.network.replace(branches=task.network.branches.replace(rating=rating))
    setpoints = np.array([[0.2, -0.05, 0.3, 0.02], [0.1, 0.0, 0.0, 0.01]])
    grid = LinearGrid.of(network, task.devices, model, ())
    if model == "linear":
        grid = grid.around(conditions[0], task.devices.node, setpoints[0] + 1j * setpoints[1])
    values = grid.idle(conditions)[0] + np.tensordot(grid.slopes, setpoints)
    given = task.devices, dopf.Dispatch(*setpoints), conditions[0]
    flow = task.flow(*given[1:])
    exact = flow.vm if model == "linear" else operate(grid.model, *given).vm ** 2 / 2
    np.testing.assert_allclose(values[:5], exact[1:], atol=1e-7)
    np.testing.assert_allclose((values - grid.upper)[:5], flow.vm[1:] - 1.05, atol=2e-3)
    loading = float(dopf.branch_flows(network, flow).loading[0])
    # The polygon is up to 2% within the circle, and LinDistFlow leaves out the losses.
    least = 1.0 if model == "linear" else 0.97
    assert least <= np.abs(values[5:]).max() / loading <= 1.02


def test_devices_that_are_not_linear_are_refused():
    task, farm = windy.task(), windy.task().devices.groups[2]
    conditions = jax.tree.map(lambda x: x[..., :3] if x.shape[-1] == 4 else x, windy.days()[0])
    with pytest.raises(dopf.InputError, match="no linear dynamics for Chargers"):
        devices = dopf.Fleet.of(days.fleet().groups[2], farm)
        dopf.RobustOPF(task.network, devices).problem(conditions)
    units = task.devices.groups[0]
    cubic = units.replace(cost_p=units.cost_p.replace(polynomial=np.array([[0, 1, 1, 1.0]])))
    with pytest.raises(dopf.InputError, match="der4: this method needs linear or convex quadratic"):
        devices = dopf.Fleet.of(cubic, *task.devices.groups[1:])
        dopf.RobustOPF(task.network, devices).problem(windy.days()[0])
