"""The linear devices and feeders against the shared devices and the AC flow."""

import numpy as np
import pytest

import dopf
from dopf.devices import operate
from dopf.opf.robust.grid import LinearGrid
from tests import windy


def simulated(task, dispatch, conditions, state):
    """The devices' and the lossless source's cost of some steps, (..., steps, devices)."""
    total = 0.0
    for step in range(conditions.shape[0]):
        now, p, q = conditions[step], dispatch.p[..., step, :], dispatch.q[..., step, :]
        now = now.replace(signals=now.signals | {"wind": p[..., 2:3]})
        np.testing.assert_allclose(task.devices.limits(now, state).project(p, q), (p, q), atol=2e-3)
        source = now.load_p.sum() - p.sum(-1)
        total += task.devices.cost(dopf.Dispatch(p, q), now, state).sum(-1)
        total += 10 * source**2 + now.tariff[0] * source
        state = task.devices.transition(dopf.Dispatch(p, q), now, state)
    return total


def test_a_plan_stays_within_the_devices_own_limits_and_costs_what_they_charge():
    task, conditions = windy.task(), windy.days()[: windy.STEPS]
    errors = windy.errors(20, windy.STEPS, 1, size=0.01)
    plan = dopf.RobustOPF(task.network, task.devices).solve(
        conditions, dopf.WassersteinBall(errors)
    )
    # With one sample in the tail, the limits hold for every sample.
    dispatch = plan.dispatch(errors)
    assert np.abs(dispatch.p[:, :, [0, 1, 3]]).max(axis=(0, 1)).min() > 0.01
    cost = simulated(task, dispatch, conditions, task.devices.initial_state())
    np.testing.assert_allclose(plan.cost(errors), cost, rtol=1e-9)


def test_a_schedule_values_stored_energy_at_what_it_saves():
    task, conditions = windy.task(), windy.days()[: windy.STEPS]
    opf = dopf.RobustOPF(task.network, task.devices)
    day = opf.schedule(conditions)
    first = dopf.Dispatch.of(day.setpoints[0]), conditions[0], task.devices.initial_state()
    output, store, *others = task.devices.transition(*first)

    def rest(more):
        state = output, store.replace(energy=store.energy + more), *others
        later = opf.schedule(conditions[1:], state).setpoints
        return simulated(task, dopf.Dispatch.of(later), conditions[1:], state)

    saved = (rest(-1e-3) - rest(1e-3)) / 2e-3
    assert saved > 1 and day.future.energy[0, 1] == pytest.approx(float(saved), rel=1e-3)


def test_margins_that_leave_no_room_between_the_limits_still_give_a_schedule():
    task, conditions = windy.task(), windy.days()[: windy.STEPS]
    opf = dopf.RobustOPF(task.network, task.devices)
    day = opf.schedule(conditions, margin=np.ones((2, len(opf.grid.lower))))
    np.testing.assert_allclose(day.setpoints[:, 0, 2:3], conditions.signals["forecast"])
    assert day.future.energy.any()


@pytest.mark.parametrize("model", ["lindistflow", "linear", "ac"])
def test_a_feeders_limits_are_those_of_its_flow_models(model):
    task, conditions = windy.task(), windy.days()[:1]
    rating = np.where(np.arange(10) == 0, 1.0, np.inf)
    network = task.network.replace(branches=task.network.branches.replace(rating=rating))
    setpoints = np.array([[0.2, -0.05, 0.3, 0.02], [0.1, 0.0, 0.0, 0.01]])
    grid = LinearGrid.of(network, task.devices, model, ())
    if model == "linear":
        grid = grid.around(conditions[0], task.devices, setpoints)
    values = grid.tangent(conditions, setpoints[None])[0](dopf.Dispatch.of(setpoints))[0]
    given = task.devices, dopf.Dispatch(*setpoints), conditions[0]
    flow = task.flow(*given[1:])
    exact = operate(grid.model, *given).vm ** 2 / 2 if model == "lindistflow" else flow.vm
    np.testing.assert_allclose(values[:5], exact[1:], atol=1e-7)
    np.testing.assert_allclose((values - grid.upper)[:5], flow.vm[1:] - 1.05, atol=2e-3)
    loading = float(dopf.branch_flows(network, flow).loading[0])
    # The polygon is up to 2% within the circle, and LinDistFlow leaves out the losses.
    least = 0.97 if model == "lindistflow" else 1.0
    assert least <= np.abs(values / (grid.upper + grid.room))[5:].max() / loading <= 1.02


def test_costs_that_are_not_quadratic_are_refused():
    task = windy.task()
    units = task.devices.groups[0]
    cubic = units.replace(cost_p=units.cost_p.replace(polynomial=np.array([[0, 1, 1, 1.0]])))
    with pytest.raises(dopf.InputError, match="der4: this method needs linear or convex quadratic"):
        devices = dopf.Fleet.of(cubic, *task.devices.groups[1:])
        dopf.RobustOPF(task.network, devices).problem(windy.days()[0])
