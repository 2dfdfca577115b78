import jax
import numpy as np
import pytest

import dopf
from dopf.layers.consensus import AgentGraph
from dopf.opf.linearisation import Quantities
from dopf.policies.coordinated import CentralSchedule, DistributedSchedule, ac_flow, coupled_problem
from dopf.policies.uncontrolled import Uncontrolled
from dopf.sim.weighted import WeightedTask
from tests import agents


def heavy_charging():
    """Ten times the vehicles on a light load. The linear model makes too little of their sag."""
    task, day = agents.case().task, agents.day()
    generators, chargers = task.devices.groups
    chargers = chargers.replace(rating=jax.tree.map(lambda side: 10 * side, chargers.rating))
    energies = {key: 10 * day.signals[key] for key in ("ev_energy", "ev_target", "ev_capacity")}
    load = {key: np.tile(0.7 * getattr(task.network, key), (6, 1)) for key in ("load_p", "load_q")}
    task = task.replace(devices=dopf.Fleet.of(generators, chargers))
    return task, day.replace(**load, signals=day.signals | energies)


def test_a_schedule_that_breaks_a_limit_on_the_ac_flow_is_repaired_with_the_energy_delivered():
    task, day = heavy_charging()
    stays = agents.stays(coupled_problem(task, day))
    graph = AgentGraph.alternating(agents.problem().agents, loss=0.3)
    raw, details = DistributedSchedule(graph, repairs=0).schedule(task, day)
    assert not details.holds and ac_flow(task, raw, day).vm.min() < 0.95 - 1e-4
    for policy in CentralSchedule(), DistributedSchedule(graph):
        dispatch, details = policy.schedule(task, day)
        assert details.holds and details.converged and 0 < details.repairs < 10
        assert 0.95 <= ac_flow(task, dispatch, day).vm.min() < 0.9515
        drawn = agents.over_stays(stays, -dispatch.p.T[2:])
        np.testing.assert_allclose(drawn, stays.need, atol=1e-9)


@pytest.mark.filterwarnings("ignore:acn. Needs")
@pytest.mark.slow
def test_on_the_default_feeder_the_agents_hold_a_binding_limit_on_all_three_phases():
    pytest.importorskip("opendssdirect")
    settings = {"data.train.step": "4h", "data.test.step": "4h", "vehicles.count": 3}
    case = dopf.load_case("consensus", settings)
    task, day = case.task.quick(), case.train[case.train.episodes[0]]
    graph = AgentGraph.alternating(coupled_problem(task, day).agents, loss=0.3)
    dispatch, details = DistributedSchedule(graph).schedule(task, day)
    vm = ac_flow(task, dispatch, day).vm[:, Quantities.of(task.network).nodes]
    assert details.converged and details.holds and details.repairs > 0
    assert vm.min() >= 0.95 and 1.049 < vm.max() <= 1.05


def test_a_rating_is_held_on_the_ac_flow_too():
    usual, day = agents.case().task, agents.day()
    branches = usual.network.branches
    rated = branches.replace(rating=np.where(branches.terminal_branch == 0, 1.0, np.inf))
    task = dopf.Task.of(usual.network.replace(branches=rated), usual.devices).quick()
    task = WeightedTask.around(task, voltage=50.0)
    dispatch, details = CentralSchedule().schedule(task, day)
    loading = dopf.branch_flows(task.network, ac_flow(task, dispatch, day)).loading
    assert details.holds and 0.998 < loading.max() <= 1


def test_uncoordinated_vehicles_charge_at_once_and_dear_generators_stay_off():
    stays = agents.stays(agents.problem())
    found = dopf.evaluate(agents.case().task, Uncontrolled(), agents.case().test)
    since = np.arange(6) - np.array([np.searchsorted(row, row) for row in stays.arrival])
    expected = np.clip(stays.need - stays.most * since, 0, stays.most)
    np.testing.assert_allclose(-found.dispatch.p[:6, 2:], expected.T, atol=1e-12)
    assert not found.dispatch.p[:, :2].any() and found.max_violation.max() > 0.01
