import functools

import cvxpy as cp
import jax
import numpy as np
import pytest

import dopf
from dopf.cases.equipment import inverters_of
from dopf.cases.units import Device
from dopf.errors import InputError, NoSolutionError
from dopf.opf import problems
from dopf.opf.central import solve_central
from dopf.opf.clarabel import solve_matrices
from dopf.opf.coupled import CoupledProblem, Weights
from dopf.opf.fixed_point import fixed_point_model
from dopf.opf.formulations.linear import LinearMultiphase
from dopf.opf.instance import ConicInstance
from dopf.opf.linearisation import Quantities
from dopf.opf.model import Model
from dopf.opf.program import Inputs
from dopf.policies.coordinated import ac_flow, coupled_problem
from tests import agents


def test_on_three_phases_the_central_problem_is_that_of_the_linear_multiphase_formulation():
    pytest.importorskip("opendssdirect")
    network = dopf.read_network("ieee13")
    network = network.replace(v_min=np.where(network.v_min > 0, 0.985, 0.0))
    units = [
        Device(bus=bus, p_max=0.4, s_max=0.41, cost_p=[0, cost, 30], cost_q=[0, 0, 20])
        for bus, cost in [("675.1", 20), ("611.3", 50), ("646.2", 35), ("671.3", 45)]
    ]
    devices = inverters_of(units, network)
    nominal = dopf.Conditions.nominal(network, devices).replace(signals={"price": np.array([40.0])})
    inputs, linear = (
        Inputs.nominal(nominal, devices, 1),
        dopf.FlowModel.of(network, "linear", fallback=False),
    )
    around = np.asarray(linear.expansion.around)[:, 0]

    def deviation(model):
        model.add_cost(100 * cp.square(model.grid.aligned[:, np.flatnonzero(network.watched)] - 1))

    parts = problems.device_limits, problems.voltage_limits, problems.operating_cost, deviation
    model = Model(network, devices, ConicInstance(inputs), LinearMultiphase, parts, around)
    expected = model.dispatch(model.program.solve_nominal().values)

    idle = dopf.Dispatch(*np.zeros((2, 1, 4)))
    own = linear(np.zeros((1, network.size)))
    flow = own.replace(vm=np.abs(around)[None], va=np.angle(around, deg=True)[None])
    rows, weights = Quantities.of(network), Weights(voltage=100.0)
    coupling = fixed_point_model(network, rows, devices.wiring, idle, flow)
    given = inputs.conditions, weights, rows, coupling, idle
    problem = CoupledProblem.of(network, devices, *given, paper=True)
    offset = np.array(problem.coupling.offset)
    offset[:, : len(problem.rows.nodes)] = own.vm[:, problem.rows.nodes]
    problem = problem.replace(coupling=problem.coupling.replace(offset=offset))
    found = solve_central(problem)
    assert np.isclose(problem.coupling(found.dispatch), problem.rows.lower[None], atol=1e-7).any()
    np.testing.assert_allclose(found.dispatch.stacked, expected.stacked, atol=2e-4)

    moved = linear(
        *(np.bincount(devices.node, x[0], network.size)[None] for x in (expected.p, expected.q))
    )
    rows = problem.coupling(expected) - offset
    np.testing.assert_allclose(rows[:, -6:-3], moved.source_p - own.source_p, atol=1e-7)
    np.testing.assert_allclose(rows[:, -3:], moved.source_q - own.source_q, atol=1e-7)


def test_the_objective_is_the_tasks_score_where_the_model_is_exact():
    task, day, dispatch = agents.case().task, agents.day(), agents.central().dispatch
    problem = coupled_problem(task, day, dispatch)
    flow = ac_flow(task, dispatch, day)
    np.testing.assert_allclose(problem.coupling(dispatch)[:, :5], flow.vm[:, 1:], atol=1e-12)

    class Replay(dopf.Scheduled):
        traceable = False

        def schedule(self, task, conditions):
            return dopf.Dispatch.of(np.tile(dispatch.stacked, (2, 1, 1, 1))), None

    scored = dopf.evaluate(task, Replay(), agents.case().test).totals[0]
    assert float(problem.objective(dispatch)) == pytest.approx(scored, rel=1e-9)


def test_a_need_that_its_window_is_too_short_for_is_named():
    task, day = agents.case().task, agents.day()
    step, charger = np.argwhere(day.signals["ev_stay"] == 4)[0]
    target = day.signals["ev_target"].copy()
    target[step, charger] += 1
    message = rf"EV at ev{charger + 1} needs 1200 kWh between hours 8 and 24, .* 480 kWh at 30 kW"
    with pytest.raises(NoSolutionError, match=message):
        coupled_problem(task, day.replace(signals=day.signals | {"ev_target": target}))


def test_the_operators_data_holds_nothing_of_the_owners_costs_availability_or_stays():
    task, day, usual = agents.case().task, agents.day(), agents.problem()
    generators, chargers = task.devices.groups
    dearer = dopf.Fleet.of(generators.replace(cost_p=generators.cost_q), chargers)
    empty = day.signals | {"ev_stay": 0 * day.signals["ev_stay"]}
    other = day.replace(availability=day.availability / 2, signals=empty)
    changed = coupled_problem(task.replace(devices=dearer), other)
    assert not agents.stays(changed).most.any()
    for name in "reach", "rows", "price":
        jax.tree.map(np.testing.assert_array_equal, getattr(changed, name), getattr(usual, name))
    np.testing.assert_array_equal(changed.coupling.offset, usual.coupling.offset)


def test_a_limit_out_of_reach_is_named():
    problem = agents.problem()
    low = np.where(np.arange(len(problem.rows.lower)) == 0, 1.04, problem.rows.lower)
    with pytest.raises(
        NoSolutionError, match=r"the voltage at 2 is .* in step 3, .* limit of 1.04"
    ):
        solve_central(agents.with_limits(problem, lower=low))


def test_a_stopped_solver_is_not_called_infeasible(monkeypatch):
    problem, stopped = agents.problem(), functools.partial(solve_matrices, max_iter=1)
    monkeypatch.setattr("dopf.opf.sparse.solve_matrices", stopped)
    with pytest.raises(NoSolutionError, match="may exist, but Clarabel stopped"):
        solve_central(problem)


def test_a_concave_cost_is_refused_and_so_is_the_papers_model_for_other_devices():
    task, day = agents.case().task, agents.day()
    generators, chargers = task.devices.groups
    concave = generators.replace(cost_p=dopf.grid.Cost.quadratic([-1.0, 1.0]))
    two_way = chargers.replace(rating=chargers.rating.replace(p_max=np.array([0, 0.01, 0])))
    for groups, message in [
        ((chargers, generators), "the paper's model needs Inverters, then"),
        ((concave, chargers), "east: this method needs linear or convex quadratic"),
        ((generators, two_way), "one-way Chargers"),
    ]:
        with pytest.raises(InputError, match=message):
            coupled_problem(task.replace(devices=dopf.Fleet.of(*groups)), day, paper=True)
