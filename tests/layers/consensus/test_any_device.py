"""The general model, with every kind of device at once, on the six-bus feeder."""

import functools

import jax
import numpy as np
import pytest

import dopf
from dopf.devices import Dynamics
from dopf.policies.hindsight import solve_hindsight
from tests import agents


class Tank(dopf.Devices):
    """A user's own: a heater whose store leaks, and is drawn on in every step."""

    def initial_state(self):
        return np.full(1, 0.2)

    def describe(self, conditions, state=None):
        return Dynamics(
            limits=dopf.Limits(*np.array([[-0.05], [0], [0], [0]])),
            energy=self.initial_state() if state is None else state,
            kept=0.9,
            inflow=-0.05,
            charging=4.0,
            discharging=4.0,
            energy_min=0.1,
            energy_max=0.4,
        )

    def transition(self, dispatch, conditions, state):
        return self.describe(conditions, state).after(dispatch.p)


@functools.cache
def case():
    usual, day, one = agents.case().task, agents.day(), np.ones(1)
    generators, chargers = usual.devices.groups
    segments = np.array([[0.0, 30.0], [0.0, 0.0]]), np.array([[0.0, -3.0], [0.0, 0.0]])
    fields = {name: getattr(generators, name) for name in ("names", "node", "curtailment")}
    # Reactive power is free up to 0.02 Mvar for the first unit, and never for the second.
    kinks = np.array([[0.0, 40.0], [-0.05, 0.05]]), np.array([[0.0, -0.8], [0.0, 0.0]])
    fields["cost_q"] = dopf.Cost(generators.cost_q.polynomial, *kinks)
    ramping = dopf.Ramping(
        **fields,
        rating=generators.rating.replace(s_max=np.array([0.25, np.inf])),
        cost_p=dopf.Cost(0.6 * generators.cost_p.polynomial, *segments),
        ramp=np.array([np.inf, 0.08]),
        initial=np.full(2, 0.05),
    )
    rating = dopf.Limits(*np.outer([-0.03, 0.03, -0.01, 0.01], np.ones(3)))
    two_way = chargers.replace(
        rating=rating, discharging=np.full(3, 0.9), shortfall=np.full(3, 400.0)
    )
    cells = dopf.Limits(-0.1 * one, 0.1 * one, 0 * one, 0 * one), 0.95 * one, 0.95 * one, 5 * one
    battery = dopf.Storage(("battery",), [3], *cells, 4.0, 0 * one, 0.6 * one, 0.2 * one, 6)
    shift = dopf.Consumers(("shift",), [4], 0.3 * one, 0.4 * one, 20 * one, 300 * one, 4.0, 6)
    fleet = dopf.Fleet.of(two_way, battery, ramping, shift, Tank(("tank",), [2]))
    # The source has a cost curve with a kink, and no price; one session is far too short.
    network, curve = usual.network, np.array([[0.0, 60.0, 40.0]])
    cost = dopf.Cost(curve, np.array([[0.0, 50.0]]), np.array([[0.0, -40.0]]))
    branches = network.branches
    rated = branches.replace(rating=np.where(branches.terminal_branch == 0, 1.05, np.inf))
    network = network.replace(generators=network.generators.replace(cost_p=cost), branches=rated)
    signals = {name: x for name, x in day.signals.items() if name != "price"}
    signals["ev_target"] = np.where(signals["ev_stay"] == 4, 0.6, signals["ev_target"])
    signals["ev_capacity"] = np.maximum(signals["ev_capacity"], signals["ev_target"])
    day = day.replace(availability=np.ones((6, fleet.size)), signals=signals)
    return dopf.Task.of(network, fleet).quick(), day


def test_the_agents_find_the_central_optimum():
    problem = dopf.coupled_problem(*case())
    graph = dopf.AgentGraph.alternating(problem.agents, loss=0.3)
    central = dopf.solve_central(problem)
    found = dopf.negotiate(problem, graph, dopf.LinkADMM(tolerance=1e-7))
    assert found.converged and not problem.paper
    assert np.isclose(central.dispatch.q[:, 4], 0.02, atol=1e-7).any()
    np.testing.assert_allclose(found.dispatch.stacked, central.dispatch.stacked, atol=1e-4)
    np.testing.assert_allclose(found.multipliers[0], central.multipliers, rtol=1e-3, atol=1e-1)


def test_the_repaired_schedules_hold_the_limits_and_cost_what_hindsight_does():
    task, day = case()
    graph = dopf.AgentGraph.alternating(("operator", *task.devices.names), loss=0.3)
    bound = solve_hindsight(task, day).cost.sum()
    for policy in dopf.CentralSchedule(), dopf.DistributedSchedule(graph):
        dispatch, details = policy.schedule(task, day)
        outcome = jax.device_get(played(task, dispatch, day))
        assert details.holds and details.binding.any() and not outcome.max_violation.any()
        assert outcome.cost.sum() == pytest.approx(bound, rel=1e-3)


@jax.jit
def played(task, dispatch, day):
    class Replay(dopf.Scheduled):
        def schedule(self, task, conditions):
            return dispatch, None

    return dopf.rollout(task, Replay(), day)


@pytest.mark.parametrize("distributed", [False, True])
def test_limits_that_are_out_of_reach_stop_nothing(distributed):
    task, day = case()
    graph = dopf.AgentGraph.alternating(("operator", *task.devices.names))
    policy = dopf.DistributedSchedule(graph) if distributed else dopf.CentralSchedule()
    heavy = day.replace(load_p=2 * day.load_p)
    dispatch, details = policy.schedule(task, heavy)
    assert not (details.holds or details.attainable) and details.iterations < 20_000
    idle = jax.tree.map(np.zeros_like, dispatch)
    worst = [played(task, x, heavy).max_violation.max() for x in (dispatch, idle)]
    assert 0 < worst[0] < 0.8 * worst[1]


def test_a_battery_that_is_paid_to_waste_energy_gets_a_plan_that_it_can_follow():
    task, day = case()
    day = day.replace(signals=day.signals | {"price": np.full((6, 1), -150.0)})
    relaxed = dopf.solve_central(dopf.coupled_problem(task, day)).dispatch
    assert np.abs(played(task, relaxed, day).dispatch.p - relaxed.p).max() > 0.002

    class Watched(dopf.CentralSchedule):
        def solve(self, *given):
            found = super().solve(*given)
            plans.append(found[0])
            return found

    plans = []
    dispatch, details = Watched().schedule(task, day)
    assert details.holds and details.repairs < 10
    assert abs(plans[-1].p - dispatch.p).max() < 2e-4
