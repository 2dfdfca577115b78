"""Units on several phases, in wye and in delta."""

import jax
import numpy as np
import pytest

import dopf
from dopf.grid.line_voltages import with_line_voltages
from dopf.opf.linearisation import Quantities, linearise
from tests.circuits import phasors, solved_by_opendss

CIRCUIT = """
New Circuit.test basekv=12.47 pu=1.02 mvasc3=200 mvasc1=200
New Line.one bus1=sourcebus bus2=mid r1=0.4 x1=0.6 r0=0.9 x0=1.8 length=4 normamps=250
New Line.two bus1=mid bus2=far r1=0.4 x1=0.6 r0=0.9 x0=1.8 length=4
New Load.a bus1=far.1 phases=1 kv=7.2 kw=500 kvar=150
New Load.b bus1=mid.2.3 phases=1 kv=12.47 kw=300 kvar=90 conn=delta model=5
{units}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
#: Per unit: the bus, whether it is in delta, and its kW and kvar.
UNITS = [("far", False, 900, -200), ("mid", True, 1200, 300), ("far.3.1", True, 250, 50)]


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    (path := tmp_path_factory.mktemp("wiring") / "bare.dss").write_text(CIRCUIT.format(units=""))
    network, one = dopf.read_network(path), np.ones(3)
    legs = [network.terminals_of(bus, delta) for bus, delta, *_ in UNITS]
    rating, free = dopf.Limits(0 * one, 2 * one, -one / 4, one / 4), dopf.Cost.quadratic(0 * one)
    nodes, costs = [own[0][0] for own in legs], (free, dopf.Cost.quadratic(one), one)
    return dopf.Task.of(
        network, dopf.Inverters(tuple("abc"), nodes, rating, *costs, terminals=legs)
    )


def test_the_flow_is_that_of_opendss_with_such_generators(task, tmp_path):
    units = [
        f"New Generator.g{k} bus1={bus} phases={1 if '.' in bus else 3} kv=12.47 kw={kw} "
        f"kvar={kvar} conn={'delta' if delta else 'wye'} vminpu=0.5 vmaxpu=1.5"
        for k, (bus, delta, kw, kvar) in enumerate(UNITS)
    ]
    (path := tmp_path / "full.dss").write_text(CIRCUIT.format(units="\n".join(units)))
    dispatch = dopf.Dispatch(*np.array([unit[2:] for unit in UNITS]).T / 1e3)
    flow = task.flow(dispatch, dopf.Conditions.nominal(task.network, task.devices))
    np.testing.assert_allclose(phasors(flow), solved_by_opendss(path, task.network), atol=1e-7)


def test_the_linearisation_agrees_with_finite_differences(task):
    now, rows = dopf.Conditions.nominal(task.network, task.devices), Quantities.of(task.network)
    at, step = np.full((2, 3), 0.2), 1e-3 * np.random.default_rng(0).normal(size=(2, 3))
    linear = linearise(task.model, rows, task.devices.wiring, dopf.Dispatch.of(at), now)
    above, below = (
        rows(task.network, task.flow(dopf.Dispatch.of(at + x), now)) for x in (step, -step)
    )
    np.testing.assert_allclose((linear.slopes * step).sum((1, 2)), (above - below) / 2, atol=1e-7)


def test_the_native_layer_finds_the_optimum_of_ipopt(task):
    now = dopf.Conditions.nominal(task.network, task.devices)
    ours = task.layer().solve(now)
    theirs = dopf.IpoptSolver(task.network, task.devices).solve(now)
    assert ours.status == theirs.status == dopf.Status.OPTIMAL
    assert theirs.objective > 0.1 and ours.steps < 25, "a limit binds, and Newton's steps are exact"
    np.testing.assert_allclose(ours.dispatch.stacked, theirs.dispatch.stacked, atol=1e-5)


def test_a_unit_reads_the_mean_of_its_phases(task):
    values, nodes = np.arange(task.network.size) ** 2.0, task.network.nodes_of
    expected = [values[nodes("far")], values[nodes("mid")], values[nodes("far")[[0, 2]]]]
    wiring = task.devices.wiring
    np.testing.assert_allclose(wiring.mean(values), [x.mean() for x in expected])
    np.testing.assert_allclose(jax.jit(wiring.total)(values), [x.sum() for x in expected])


def test_wrong_connections_are_refused(task):
    with pytest.raises(dopf.InputError, match="two or three phases"):
        task.network.terminals_of("far.1", delta=True)
    with pytest.raises(dopf.InputError, match="first leg at the device's node"):
        task.devices.replace(node=np.array([0, 1, 2]))
    with pytest.raises(dopf.InputError, match="device c is at node 99"):
        legs = *task.devices.terminals[:2], ((task.devices.node[2], 99),)
        dopf.Task.of(task.network, task.devices.replace(terminals=legs))
    with pytest.raises(dopf.InputError, match="no device can be in delta"):
        dopf.with_simulator(task, lambda *powers: powers[0])


def test_an_ungrounded_section_gets_limits_on_its_line_to_line_voltages(tmp_path):
    mill = """
    New Transformer.dd buses=[far mill] conns=[delta delta] kvs=[12.47 12.47] kvas=[900 900]
    New Load.motor bus1=mill.1.2 phases=1 kv=12.47 kw=200 kvar=100 conn=delta
    """
    (path := tmp_path / "mill.dss").write_text(CIRCUIT.format(units=mill))
    plain = dopf.read_network(path)
    network, theirs = with_line_voltages(plain), solved_by_opendss(path, plain)
    assert network.node_names[plain.size :] == ("mill.1-2", "mill.2-3", "mill.3-1")
    np.testing.assert_array_equal(network.nodes_of("mill"), plain.nodes_of("mill"))
    assert network.v_max[-1] == 1.05 and not plain.watched[plain.nodes_of("mill")].any()
    phases, vm = theirs[plain.nodes_of("mill")], dopf.power_flow(network).vm
    np.testing.assert_allclose(vm[-3:], abs(phases - np.roll(phases, -1)) / 3**0.5, atol=1e-7)
    np.testing.assert_allclose(vm[:9], abs(theirs[:9]), atol=1e-7)
