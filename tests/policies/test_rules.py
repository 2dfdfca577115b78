"""No control, and the rules that utilities run."""

import jax
import numpy as np
import pytest

import dopf
from tests import feeder, sequential

CIRCUIT = """
new circuit.weak basekv=11 pu=1.04 bus1=a mvasc3=2000 mvasc1=2100
new line.ab bus1=a bus2=b r1=5 x1=2 r0=7 x0=5 c1=0 c0=0 length=1
new line.bc bus1=b bus2=c r1=4 x1=1 r0=6 x0=3 c1=0 c0=0 length=1
new load.b bus1=b kv=11 kw=300 kvar=50 vmaxpu=1.3
set voltagebases=[11]
calcvoltagebases
"""


def seen(task, conditions, state=None):
    return dopf.Observation(conditions, task.devices.limits(conditions, state), None, None, state)


@jax.jit
def decide(policy, task, conditions, state=None):
    return policy(task, seen(task, conditions, state))


def solar(task, nodes, rating, **more):
    one = np.ones(len(nodes))
    limits = dopf.Limits(0 * one, rating * one, -rating * one, rating * one, **more)
    free, names = dopf.Cost.quadratic(0 * one), tuple(map(str, range(len(nodes))))
    return dopf.Task.of(task, dopf.Inverters(names, np.array(nodes), limits, free, free, one))


def test_without_control_a_battery_idles_and_a_vehicle_charges_at_once():
    task = sequential.task()
    found = dopf.evaluate(task, dopf.Uncontrolled(), sequential.data())
    _, battery, vehicles, consumer = task.devices.split(found.dispatch.p)
    assert not battery.any() and not consumer.any()
    chargers, conditions = task.devices.groups[2], sequential.data()[:]
    present = chargers.present(conditions, found.devices[2])
    needed = (present.target - present.energy) / (chargers.charging * chargers.hours)
    np.testing.assert_allclose(-vehicles, np.clip(needed, 0, 0.01), atol=1e-12)
    assert (vehicles[present.stay > 1] < 0).any()


@pytest.mark.parametrize(
    ("vm", "p", "q"),
    [
        (0.9, np.sqrt(1 - 0.44**2), 0.44),
        (0.95, np.sqrt(1 - 0.22**2), 0.22),
        (1.0, 1, 0),
        (1.08, 0.5, -0.44),
        (1.11, 0, -0.44),
    ],
)
def test_ieee1547_has_the_curves_of_the_standard_with_reactive_priority(vm, p, q):
    task = solar(feeder.task().network, [3, 5], 2.0, s_max=np.full(2, 2.0))
    own, now = dopf.Dispatch(np.full(2, 2.0), np.zeros(2)), feeder.data()[0]
    found = jax.jit(dopf.IEEE1547.curve)(
        dopf.IEEE1547(), task, seen(task, now), own, np.full(2, vm)
    )
    np.testing.assert_allclose(found.stacked, 2 * np.array([[p, p], [q, q]]), atol=1e-12)


def test_ieee1547_settles_where_the_invcontrol_of_opendss_does(tmp_path):
    engine = pytest.importorskip("opendssdirect").NewContext()
    (tmp_path / "weak.dss").write_text(CIRCUIT)
    network, sites = dopf.read_network(tmp_path / "weak.dss"), ("b.1", "c.1", "c.2")
    nodes = np.hstack([network.nodes_of(site) for site in sites])
    task = solar(network, nodes, 0.5, s_max=np.full(3, 0.5))
    found = decide(dopf.IEEE1547(), task, dopf.Conditions.nominal(network, task.devices))

    units = [
        f"new pvsystem.u{k} phases=1 bus1={site} kv={11 / 3**0.5} kva=500 pmpp=500 irradiance=1 "
        "kvarmax=220 kvarmaxabs=220 vmaxpu=1.3 wattpriority=false"
        for k, site in enumerate(sites)
    ]
    control = """
    new xycurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]
    new xycurve.vw npts=4 xarray=[0.5 1.06 1.1 1.5] yarray=[1 1 0 0]
    new invcontrol.all combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax
    ~ voltwattyaxis=pmpppu deltaq_factor=0.1 deltap_factor=0.1 voltagechangetolerance=1e-7
    ~ varchangetolerance=1e-6 activepchangetolerance=1e-6
    set maxcontroliter=2000 tolerance=1e-9 maxiterations=100
    solve
    """
    engine.Text.Commands("\n".join([CIRCUIT, *units, control]))
    expected = [(unit.kW(), unit.kvar()) for unit in engine.PVsystems]
    assert found.p.min() < 0.4
    np.testing.assert_allclose(1e3 * found.stacked.T, expected, atol=0.05)


def test_a_steep_curve_settles_within_the_step_and_has_gradients():
    task, now = feeder.task(), feeder.data()[np.array([10, 30, 90])]
    steep = dopf.Droop(0.95, 1.0, 0.002, settled=True)

    def settled(load_q):
        conditions = now.replace(load_q=load_q)
        dispatch = decide(steep, task, conditions)
        return dispatch.q, task.quick().flow(dispatch, conditions).vm[:, task.devices.node]

    q, vm = jax.jit(settled)(now.load_q)
    assert ((q > 0.01) & (q < 0.39)).any()
    np.testing.assert_allclose(q, 0.4 * np.clip((0.95 - vm) / 0.002, 0, 1), atol=1e-6)
    exact, numeric = feeder.directional(lambda x: settled(x)[0].sum(), now.load_q, step=1e-4)
    assert exact == pytest.approx(numeric, rel=1e-3)


def test_an_export_limit_caps_the_net_export_of_a_node():
    task, now = solar(feeder.task().network, [3, 3, 5], 1.0), feeder.data()[0]
    now = now.replace(load_p=np.full(6, 0.2), availability=np.array([1.0, 0.5, 0.6]))
    # The first two share 0.2 MW of load and half of their 2 MW; the third is within its limit.
    np.testing.assert_allclose(decide(dopf.ExportLimit(0.5), task, now).p, [0.8, 0.4, 0.6])


def test_self_consumption_follows_the_surplus_at_its_own_bus():
    task, now = sequential.task(), sequential.day(1)[1]
    first = task.devices.initial_state()

    def battery(load, sun, left=5.0, added=0.0, task=task):
        state = first[1].replace(energy=first[1].energy + added, left=np.array([left]))
        conditions = now.replace(load_p=np.full(6, load), availability=np.full(6, sun))
        rule = decide(dopf.SelfConsumption(), task, conditions, (first[0], state, *first[2:]))
        return rule.p[2] + 0.0, rule.p[1]

    charging, sunny = battery(0.04, 0.1)
    assert charging == pytest.approx(0.04 - sunny) and charging < 0
    assert battery(0.04, 0.0)[0] == pytest.approx(0.04)
    # In the evening it gives only what it holds above its first state of charge.
    assert battery(0.04, 0.0, left=2.0)[0] == 0
    assert battery(0.04, 0.0, left=2.0, added=0.3)[0] == pytest.approx(0.04)
    groups = list(task.devices.groups)
    groups[1] = groups[1].replace(node=np.array([1]))
    assert battery(0.04, 0.1, task=task.replace(devices=dopf.Fleet.of(groups)))[0] == 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: dopf.IEEE1547((0.98, 0.92, 1.02, 1.08)),
        lambda: dopf.IEEE1547(volt_watt=(1.1, 1.1)),
        lambda: dopf.IEEE1547(reactive=44),
        lambda: dopf.ExportLimit(70),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(dopf.InputError):
        make()
