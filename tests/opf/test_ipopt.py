import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import dopf
from dopf.devices import Conditions, Devices, Dispatch, operate, source_cost, take_over_generators
from dopf.errors import InputError
from dopf.flow import FlowModel, branch_flows
from dopf.opf.ipopt import IpoptSolver
from dopf.opf.solution import Status
from tests import networks
from tests.opf import cases


@pytest.fixture(scope="module")
def solver():
    return IpoptSolver(*cases.sagging_feeder())


def by_slsqp(network, devices, conditions):
    """The optimum by another method on other equations: SLSQP over dopf's power flow."""
    model, limits = FlowModel.of(network), devices.limits(conditions)

    @jax.jit
    def outcome(x):
        dispatch = Dispatch(*x.reshape(2, -1))
        flow = operate(model, devices, dispatch, conditions)
        cost = devices.cost(dispatch, conditions).sum()
        cost += source_cost(network, flow.source_p, flow.source_q)
        room = [flow.vm - network.v_min, 1 - branch_flows(network, flow).loading]
        if limits.s_max is not None:
            room.append(limits.s_max**2 - dispatch.p**2 - dispatch.q**2)
            a, b, c = limits.cuts[:, 0].T
            room.append(c - a * dispatch.p - b * dispatch.q)
        return cost / 100, jax.numpy.concatenate(room).clip(max=1.0)

    bounds = optimize.Bounds(np.r_[limits.p_min, limits.q_min], np.r_[limits.p_max, limits.q_max])
    found = optimize.minimize(
        lambda x: float(outcome(x)[0]),
        bounds.ub / 2,
        method="SLSQP",
        jac="3-point",
        bounds=bounds,
        constraints={"type": "ineq", "fun": lambda x: np.asarray(outcome(x)[1])},
        options={"ftol": 1e-11, "maxiter": 200},
    )
    return 100 * found.fun, np.asarray(outcome(found.x)[1])


def meshed_case():
    network = cases.limited(networks.meshed(size=8, loops=2, pv=1, transformers=True), 0.95)
    devices = cases.inverters(network)
    rating = devices.rating.replace(
        s_max=np.array([0.5, 2.0, np.inf]), cuts=np.tile([1.0, 1.0, 1.0], (3, 1, 1))
    )
    devices = devices.replace(rating=rating, curtailment=np.full(3, 20.0))
    idle = branch_flows(network, dopf.power_flow(network))
    return cases.rated(network, 0, 0.6 * np.hypot(idle.p, idle.q)[0], "power"), devices


def three_phase_case():
    network = networks.three_phase(buses=3, stiff=False)
    lowest = float(dopf.power_flow(network).vm.min())
    network = cases.limited(network, lowest + 0.015)
    return network, cases.inverters(network, nodes=(-1, -2, -3, -4))


@pytest.mark.parametrize("case", [meshed_case, three_phase_case])
def test_the_optimum_is_that_of_another_method(case):
    network, devices = case()
    conditions = Conditions.nominal(network, devices)
    solution = IpoptSolver(network, devices).solve(conditions)
    optimum, room = by_slsqp(network, devices, conditions)
    assert abs(room.min()) < 1e-6, "a limit must bind"
    assert solution.status == Status.OPTIMAL
    assert solution.objective == pytest.approx(optimum, rel=1e-6)


def test_prices_are_the_slopes_of_the_optimum(solver):
    conditions = Conditions.nominal(solver.network, solver.devices)
    solution, step = solver.solve(conditions), 1e-4 * np.outer([1, -1], np.eye(8)[6])
    for name, price in ("load_p", solution.price_p), ("load_q", solution.price_q):
        moved = conditions.replace(**{name: getattr(conditions, name) + step})
        up, down = solver.solve(moved).objective
        assert price[6] == pytest.approx((up - down) / 2e-4, rel=1e-5)
    assert solution.price_p[6] > 21


def test_each_sample_gets_its_own_status(solver):
    conditions, target = cases.samples(solver.network, solver.devices, (2, 2))
    scale = np.array([[1.0, np.nan], [3.0, 100.0]])[..., None]
    conditions = conditions.replace(load_p=scale * conditions.load_p)
    solution = solver.project(target, conditions)
    expected = [[Status.OPTIMAL, Status.FAILED], [Status.INFEASIBLE, Status.FAILED]]
    assert solution.status.tolist() == expected
    # Against a sagging voltage nothing does better than every unit at its greatest output.
    limits = solver.devices.limits(conditions[1, 0])
    most = Dispatch(limits.p_max, limits.q_max)
    flow = operate(FlowModel.of(solver.network), solver.devices, most, conditions[1, 0])
    assert solution.violation[1, 0] == pytest.approx(0.975 - float(flow.vm.min()), abs=1e-5)


def test_a_feasible_target_stays(solver):
    conditions = Conditions.nominal(solver.network, solver.devices)
    target = Dispatch(np.full(3, 1.2), np.full(3, 0.3))
    solution = solver.project(target, conditions)
    np.testing.assert_allclose(solution.dispatch.p, target.p, atol=1e-6)
    np.testing.assert_allclose(solution.dispatch.q, target.q, atol=1e-6)


def test_bad_input_is_named(solver):
    conditions = Conditions.nominal(solver.network, solver.devices)
    with pytest.raises(InputError, match="availability has shape"):
        solver.solve(conditions.replace(availability=np.ones(2)))

    class Unknown(Devices):
        def limits(self, conditions, state=None):
            return solver.devices.rating

        def cost(self, dispatch, conditions, state=None):
            return dispatch.p**2

    unknown = Unknown(solver.devices.names, solver.devices.node)
    with pytest.raises(InputError, match="cost of Unknown devices"):
        IpoptSolver(solver.network, unknown).solve(conditions)


def test_the_shared_types_import_no_modelling_language():
    code = "import sys, dopf.opf.checks; sys.exit(bool({'cvxpy', 'casadi'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("name", ["ieee37", "solar33"])
def test_stored_optima(reference_data, name):
    network, devices = take_over_generators(dopf.read_network(reference_data / name / "feeder.m"))
    rows = pd.read_csv(reference_data / name / "test.csv")[::97]
    loads = [
        np.stack([rows.get(f"{k}_{bus}", np.full(len(rows), x)) for bus, x in own], axis=1)
        for k in "pq"
        for own in [zip(network.node_names, getattr(network, f"load_{k}"), strict=True)]
    ]
    solution = IpoptSolver(network, devices).solve(Conditions(*loads, np.ones(devices.size)))
    optimum = pd.read_csv(reference_data / name / "optimum.csv").cost[::97]
    np.testing.assert_allclose(solution.objective, optimum, rtol=1e-6, atol=1e-7)
