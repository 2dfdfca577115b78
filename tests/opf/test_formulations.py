import numpy as np
import pytest

import dopf
from dopf.devices import at_nodes
from dopf.errors import InputError
from dopf.grid import Cost
from dopf.opf import problems
from dopf.opf.formulations.ac import AC
from dopf.opf.formulations.convex import CONVEX
from dopf.opf.instance import ConicInstance
from dopf.opf.model import Model, nominal_inputs
from dopf.opf.nonlinear import NonlinearProgram
from dopf.opf.solution import Status
from tests import networks
from tests.opf import cases


def solve(network, devices, name, periods=1):
    kind = NonlinearProgram if name == "ac" else ConicInstance
    program = kind(nominal_inputs(network, devices, periods))
    model = Model(network, devices, program, CONVEX.get(name, AC), problems.DISPATCH)
    answer = program.solve_nominal()
    assert answer.status == Status.OPTIMAL
    values = {name: value[-1] for name, value in answer.values.items()}
    return model.dispatch(values), model.grid.read(values), answer.sensitivity["load_p"][-1]


@pytest.mark.parametrize(
    ("name", "network"),
    [
        ("lindistflow", networks.three_phase(buses=3, stiff=False)),
        ("linear", networks.three_phase(buses=3, stiff=False)),
        ("dc", networks.meshed(size=8, loops=2, pv=1, transformers=True)),
    ],
)
def test_a_linear_formulation_is_the_flow_of_its_name(name, network):
    network, devices = cases.limited(network), cases.inverters(network)
    dispatch, state, _ = solve(network, devices, name)
    assert dispatch.p.min() > 0.05
    p, q = (at_nodes(network, devices, power) for power in (dispatch.p, dispatch.q))
    flow = dopf.power_flow(network, p, q, method=name)
    np.testing.assert_allclose(state.vm, flow.vm, atol=1e-7)
    np.testing.assert_allclose(state.va, flow.va, atol=1e-5)


@pytest.mark.parametrize("kind", ["current", "power"])
def test_the_relaxation_is_exact_on_a_loaded_feeder(kind):
    network = cases.limited(networks.radial(size=8, transformers=True), 0.9)
    devices = cases.inverters(network, nodes=(1, 2, -1), size=2.0)
    steps = Cost(np.zeros((3, 3)), np.tile([1.0, 6.0], (3, 1)), np.tile([0.0, -2.5], (3, 1)))
    devices = devices.replace(cost_p=steps.replace(polynomial=devices.cost_p.polynomial))
    idle = dopf.branch_flows(network, dopf.power_flow(network))
    network = cases.rated(network, 0, 0.4 * np.hypot(idle.p, idle.q)[0], kind)
    exact, truth, prices = solve(network, devices, "ac", periods=2)
    relaxed, state, duals = solve(network, devices, "socp", periods=2)
    p, q = (at_nodes(network, devices, power) for power in (exact.p, exact.q))
    loading = dopf.branch_flows(network, dopf.power_flow(network, p, q)).loading
    assert loading.max() == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose([relaxed.p, relaxed.q], [exact.p, exact.q], atol=2e-4)
    np.testing.assert_allclose(state.vm, truth.vm, atol=1e-5)
    np.testing.assert_allclose(duals, prices, rtol=1e-3)
    assert state.gap < 1e-6


@pytest.mark.parametrize("name", ["ac", "linear"])
def test_a_three_phase_switch_does_not_upset_the_solver(name):
    network = networks.three_phase(buses=3, stiff=False)
    branches = network.branches
    near, far = branches.terminal_node[branches.entry_terminal], branches.entry_node
    switch = 1e7 * (network.phase[near] == network.phase[far]) * np.where(near == far, 1, -1)
    first = branches.terminal_branch[branches.entry_terminal] == 0
    g, b = np.where(first, switch, branches.g), np.where(first, 0.0, branches.b)
    network = network.replace(branches=branches.replace(g=g, b=b))
    network, devices = cases.limited(network), cases.inverters(network)
    dispatch, state, _ = solve(network, devices, name)
    p, q = (at_nodes(network, devices, power) for power in (dispatch.p, dispatch.q))
    flow = dopf.power_flow(network, p, q, method="auto" if name == "ac" else name)
    np.testing.assert_allclose(state.vm, flow.vm, atol=1e-7)


@pytest.mark.parametrize("name", ["socp", "dc"])
def test_single_phase_formulations_refuse_a_multiphase_network(name):
    with pytest.raises(InputError, match="multiphase network"):
        CONVEX[name].check(networks.three_phase(buses=3))
