"""``converged`` means the operable solution: not a low-voltage one, and none that drops a load."""

import jax
import numpy as np
import pytest

import dopf
from dopf import InputWarning, power_flow, read_network
from tests import networks
from tests.flow.reference import continued_from_no_load, own_dispatch, voltage_of


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_heavy_export_gives_the_solution_that_is_connected_to_no_load(method):
    network, random, count = read_network("case33bw"), np.random.default_rng(0), 64
    p, q = np.zeros((2, count, network.size))
    for laterals in ((6, 18), (26, 33)):
        at = np.arange(count), random.integers(*laterals, count)
        p[at], q[at] = random.uniform(3, 16, count), random.uniform(-5, 3, count)
    p[0], q[0] = np.outer([12.9, -5.0], np.arange(network.size) == 13)
    flow = power_flow(network, p, q, method=method)
    expected, exists = continued_from_no_load(network, p + 1j * q)
    assert 20 < exists.sum() < count
    np.testing.assert_array_equal(flow.converged, exists)
    np.testing.assert_allclose(voltage_of(flow)[exists], expected[exists], rtol=0, atol=1e-7)
    first = flow.vm[0].min(), flow.vm[0].max(), flow.losses[0]
    np.testing.assert_allclose(first, [0.919, 1.080, 7.575], atol=1e-3)


def test_a_loose_tolerance_bounds_the_error_and_finds_nothing_beyond_collapse():
    network = read_network("case33bw")
    loads = np.array([[3.0], [3.5], [3.6], [3.623], [3.63]]) * [[network.load_p], [network.load_q]]
    flow = power_flow(network, load_p=loads[0], load_q=loads[1], tolerance=3e-3, fallback=False)
    added = network.load_p - loads[0] + 1j * (network.load_q - loads[1])
    expected, exists = continued_from_no_load(network, added)
    assert exists.tolist() == flow.converged.tolist() == [True, True, True, False, False]
    assert abs(voltage_of(flow) - expected)[exists].max() < 3e-3


def test_a_meshed_feeder_stays_on_the_upper_branch_when_its_pv_generator_is_a_device():
    network = networks.meshed(pv=1)
    network = network.replace(source=network.source.replace(vm=np.ones(1)))
    task, (p, q) = (
        dopf.Task.of(network),
        np.meshgrid(np.linspace(0, 200, 9), np.linspace(-60, 20, 9)),
    )
    dispatch = dopf.Dispatch(p.reshape(-1, 1), q.reshape(-1, 1))
    flow = task.flow(dispatch, dopf.Conditions.nominal(task.network, task.devices))
    added = (dispatch.p + 1j * dispatch.q) * (np.arange(network.size) == task.devices.node)
    expected, exists = continued_from_no_load(task.network, added)
    assert 20 < exists.sum() < len(exists)
    np.testing.assert_array_equal(flow.converged, exists)
    np.testing.assert_allclose(voltage_of(flow)[exists], expected[exists], rtol=0, atol=1e-7)


@pytest.fixture(scope="module")
def case118():
    network = read_network("case118")
    flow = power_flow(network)
    return dopf.Task.of(network), own_dispatch(network, voltage_of(flow)), flow


def test_generators_that_become_devices_keep_the_files_operating_point(case118):
    task, dispatch, expected = case118
    conditions = dopf.Conditions.nominal(task.network, task.devices)
    flow = task.flow(dispatch, conditions)
    assert (flow.vm.min(), flow.vm.max()) == pytest.approx((0.943, 1.05), abs=1e-6)
    np.testing.assert_allclose(voltage_of(flow), voltage_of(expected), rtol=0, atol=1e-8)
    asked = dopf.Task.of(task.network, task.devices, "zbus").flow(dispatch, conditions)
    np.testing.assert_array_equal(asked.vm, flow.vm)


def test_a_dispatch_without_an_operating_point_fails(case118):
    """The equations still have solutions, at two to three p.u."""
    task, dispatch, _ = case118
    conditions, random = (
        dopf.Conditions.nominal(task.network, task.devices),
        np.random.default_rng(0),
    )
    flows = [
        task.flow(
            dispatch.replace(q=dispatch.q + random.normal(-5, 10, task.devices.size)), conditions
        )
        for _ in range(30)
    ]
    assert not all(flow.converged for flow in flows)
    assert max(flow.vm.max() for flow in flows) < 1.4


def test_ipopt_finds_the_optimum_of_a_transmission_task(case118):
    task = case118[0]
    conditions = dopf.Conditions.nominal(task.network, task.devices)
    solution = dopf.IpoptSolver(task.network, task.devices).solve(conditions)
    assert solution.status == dopf.Status.OPTIMAL
    # MATPOWER's optimum, 129,660.7, also chooses the slack's voltage.
    assert solution.objective == pytest.approx(129_693, abs=1)


def without_branch(network, row, how):
    old = network.branches
    if how == "removed":
        kept = np.arange(len(old.names)) != row
        new = jax.tree.map(lambda leaf: leaf[np.resize(kept, len(leaf))], old).replace(
            names=tuple(np.array(old.names)[kept]),
            from_node=old.from_node[kept],
            to_node=old.to_node[kept],
        )
    elif how == "zeroed":
        kept = old.terminal_branch[old.entry_terminal] != row
        new = old.replace(g=old.g * kept, b=old.b * kept)
    else:
        new = old.replace(x=np.where(np.arange(len(old.x)) == row, how, old.x))
    return network.replace(branches=new)


@pytest.mark.parametrize(
    ("kind", "how", "method"),
    [
        ("radial", "removed", "auto"),
        ("radial", "removed", "dc"),
        ("radial", "removed", "lindistflow"),
        ("radial", 1e9, "auto"),
        ("radial", np.inf, "auto"),
        ("three-phase", "zeroed", "auto"),
    ],
)
def test_a_load_on_an_island_fails_the_flow(kind, how, method):
    whole = networks.radial(transformers=True) if kind == "radial" else networks.three_phase()
    network = without_branch(whole, 2, how)
    with pytest.warns(InputWarning, match="is in an island, cut off from the source"):
        model = dopf.FlowModel.of(network, method, fallback=False)
    flow = model(*networks.injections(network))
    assert not flow.converged.any() and not flow.source_p.any()
