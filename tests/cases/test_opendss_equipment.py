"""The case that an OpenDSS script describes, against the engine's own time series."""

import os
import warnings
from pathlib import Path

import numpy as np
import pytest

import dopf
from dopf.methods.training import training_task
from dopf.report.summaries import file_summary

dss = pytest.importorskip("opendssdirect")
pytestmark = pytest.mark.usefixtures("no_flows_in_reading")

LINES = """\
new circuit.farm basekv=11 bus1=grid
new line.first bus1=grid bus2=mid r1=0.2 x1=0.4 r0=0.5 x0=1.1 length=3
new line.second bus1=mid bus2=end r1=0.2 x1=0.4 r0=0.5 x0=1.1 length=2
"""
BASES = "set voltagebases=[11]\ncalcvoltagebases\n"
HOURS = np.arange(24)
SUN = np.round(np.maximum(np.sin((HOURS - 5) / 14 * np.pi), 0), 3)


def listed(values):
    return f"[{' '.join(f'{x:g}' for x in values)}]"


SHAPED = f"""{LINES}\
new loadshape.home npts=24 interval=1 mult=(file=home.txt)
new loadshape.shop npts=24 interval=1 mult={listed(1 - HOURS / 40)} qmult={listed(HOURS / 20)}
new loadshape.meter npts=24 minterval=60 mult={listed(40 + 5 * HOURS)} useactual=yes
new loadshape.both npts=24 interval=1 mult={listed(90 - HOURS)} qmult={listed(HOURS)} useactual=yes
new loadshape.sun npts=24 interval=1 mult={listed(SUN)}
new loadshape.gusts npts=24 interval=1 mult={listed(0.2 + HOURS % 5 / 4)}
new tshape.warm npts=24 interval=1 temp={listed(20 + 45 * SUN)}
new xycurve.derating npts=2 xarray=[25 60] yarray=[1 0.85]
new xycurve.inverter npts=3 xarray=[0.2 0.5 0.9] yarray=[0.88 0.95 0.97]
new load.home bus1=end kv=11 kw=500 kvar=150 daily=home
new load.shop bus1=end kv=11 kw=200 kvar=90 yearly=shop daily=home
new load.meter bus1=mid.1 phases=1 kv=6.35 kw=1 pf=0.9 daily=meter model=2
new load.both bus1=mid.2.3 phases=1 conn=delta kv=11 daily=both
new load.pump bus1=mid.3 phases=1 kv=6.35 kw=60 kvar=20 daily=home model=6
new load.fixed bus1=end kv=11 kw=30 kvar=10 daily=home status=fixed
new load.plain bus1=end kv=11 kw=70 kvar=10
new pvsystem.roof bus1=end kv=11 kva=700 pmpp=900 irradiance=0.95 daily=sun tdaily=warm
~ p-tcurve=derating effcurve=inverter %cutin=35 %cutout=20
new pvsystem.field bus1=mid conn=delta kv=11 kva=450 pmpp=400 %pmpp=90 daily=sun
new generator.windmill bus1=mid kv=11 kw=300 pf=1 yearly=gusts
new storage.cells bus1=mid conn=delta kv=11 kwrated=200 kva=250 kwhrated=800 %stored=40
~ %reserve=10 %effcharge=92 %effdischarge=94 %idlingkw=0
set loadmult=1.1
{BASES}buscoords places.csv
"""


@pytest.fixture
def script(tmp_path):
    def write(text):
        np.savetxt(tmp_path / "home.txt", 0.4 + HOURS % 7 / 10)
        (tmp_path / "places.csv").write_text("! x, y\nGrid, 0, 1\nmid\t2.5\t-1\n")
        (tmp_path / "farm.dss").write_text(text)
        return tmp_path / "farm.dss"

    return write


def quietly(path, settings=None):
    with warnings.catch_warnings(action="ignore", category=dopf.InputWarning):
        return dopf.load_case(path, settings)


def errors_against_engine(path, case, step):
    """Of the voltages in p.u. and of the import in MW, with every plant at its available power."""
    task, day = case.task, case.test[:]
    plants = np.array([profile is not None for profile in task.devices.profiles])
    flow = task.flow(dopf.Dispatch(plants * task.devices.limits(day).p_max, 0.0), day)
    engine, before = dss.NewContext(), Path.cwd()
    engine.Text.Command(f'redirect "{path}"')
    os.chdir(before)
    engine.Text.Command(f"set mode=yearly stepsize={step} number=1 tolerance=1e-9 maxiter=100")
    assert engine.Circuit.AllNodeNames() == list(task.network.node_names)
    vm, imported = [], []
    for _ in range(len(case.test)):
        engine.Solution.Solve()
        vm.append(engine.Circuit.AllBusMagPu())
        imported.append(-engine.Circuit.TotalPower()[0] / 1e3)
    engine.Basic.ClearAll()
    assert np.ptp(vm, axis=0).max() > 1e-3
    return np.abs(flow.vm - np.array(vm)).max(), np.abs(
        flow.source_p.sum(1) - np.array(imported)
    ).max()


def test_a_day_of_every_kind_of_shape_is_the_engines(script):
    path = script(SHAPED)
    case = quietly(path)
    assert len(case.test) == 24
    assert max(errors_against_engine(path, case, "1h")) < 1e-6

    plants, cells = case.task.devices.groups
    assert dict(zip(plants.names, plants.rating.p_max, strict=True)) == pytest.approx(
        {"Generator.windmill": 0.36, "PVSystem.roof": 0.7, "PVSystem.field": 0.36}
    )
    assert [len(legs) for legs in case.task.devices.legs] == [3] * 4
    assert case.task.devices.wiring.across.sum() == 6
    stated = cells.capacity, cells.floor, cells.initial, cells.charging, cells.discharging
    assert np.ravel(stated) == pytest.approx([0.8, 0.08, 0.32, 0.92, 0.94])
    assert (cells.rating.p_min, cells.rating.s_max) == pytest.approx((-0.2, 0.25))
    points = case.task.network.coordinates[::3]
    np.testing.assert_array_equal(points, [[0, 1], [2.5, -1], [np.nan, np.nan]])

    summary = file_summary(str(path), {})
    counts = {kind: x["count"] for kind, x in summary["equipment"].items()}
    assert counts == {"wind": 1, "solar": 2, "storage": 1}
    assert summary["profiles"].items() >= {"loaded_nodes": 6, "solar": 2, "days": 1}.items()


def test_a_single_day_is_tested_on_and_varied_for_training(script):
    path = script(SHAPED)
    case, other = quietly(path), quietly(path, {"seed": 5})
    assert case.digests() == other.digests()
    assert any("single day, which is the test day" in note for note in case.notes)
    days = [x[x.episodes].load_p.sum(-1) for x in (case.train, case.validation, case.test)]
    days = np.concatenate(days)
    assert len(np.unique(days.sum(1).round(9))) == len(days) == 11
    assert np.abs(days.sum(1) / days[-1].sum() - 1).max() < 0.4
    assert not case.train[case.train.episodes].availability[:, :4, 1:3].any()
    both = ["network", "nl-prices"]
    priced = quietly(path, {"data.train": both, "data.test": both})
    assert np.ptp(priced.test.signals["price"]) > 0


def test_shapes_of_other_lengths_and_with_their_own_hours(script):
    shapes = f"""{LINES}\
new loadshape.week npts=168 interval=1 mult={listed(1 + np.arange(168) // 24)}
new loadshape.uneven npts=4 interval=0 hour=[2 6 18 24] mult=[0.5 1 2 0.2]
new load.week bus1=mid kv=11 kw=30 yearly=week
new load.uneven bus1=end kv=11 kw=300 daily=uneven
new generator.diesel bus1=end kv=11 kw=50
{BASES}"""
    case = quietly(script(shapes), {"data.train.step": "1min", "data.test.step": "1min"})
    weekly = [x[x.episodes[:, 0]].load_p[:, 3] for x in (case.train, case.validation, case.test)]
    assert np.concatenate(weekly) == pytest.approx(0.01 * np.arange(1, 8))
    expected = np.interp(np.arange(1, 1441) / 60, [0, 2, 6, 18, 24], [0, 0.5, 1, 2, 0.2])
    assert case.test[:].load_p[:, 6] == pytest.approx(0.1 * expected)
    assert case.task.devices.profiles == (None,)


def test_curves_by_their_points_and_shapes_mapped_to_memory(script):
    """The engine crashes on the first, and gives arbitrary values for the second."""
    expected = quietly(script(SHAPED)).digests()
    text = SHAPED.replace("xarray=[25 60] yarray=[1 0.85]", "\n~ Points=[25,1  60, .85]")
    text = text.replace("mult=(file", "MemoryMapping=Yes mult=(file")
    assert quietly(script(text)).digests() == expected
    for curve in "npts=2 points=[25 1 60]", "xarray=[25 60] yarray=[1 0.85]":
        with pytest.raises(dopf.InputError, match=r"pairs of numbers|needs its `npts`"):
            dopf.read_network(script(f"{LINES}new xycurve.odd {curve}"))


def test_generators_that_are_solar_and_shapes_that_mislead(script):
    text = f"""{LINES}\
new loadshape.sun npts=24 interval=1 mult={listed(SUN)}
new loadshape.swing npts=24 interval=1 mult={listed(SUN - 0.5)}
new loadshape.cloud npts=3 minterval=10 mult=[1 0.4 0.9]
new xycurve.blank
new generator.PV1 bus1=end kv=11 kw=400
new generator.roofs bus1=end kv=11 kw=100 daily=sun
new generator.sunderland bus1=mid kv=11 kw=50
new generator.cells bus1=mid kv=11 kw=50 daily=swing
new pvsystem.field bus1=mid kv=11 kva=90 pmpp=90 daily=sun effcurve=blank
new load.home bus1=end kv=11 kw=500 daily=cloud
{BASES}"""
    with pytest.warns(dopf.InputWarning) as caught:
        case = dopf.load_case(script(text))
    kinds = [unit.kind for unit in case.task.network.equipment.units]
    assert kinds == ["solar", "solar", "generator", "generator", "solar"]
    assert case.test[0].availability[:3].tolist() == [0, 0, 1]
    said = " ".join(str(x.message) for x in caught)
    assert "The shape cloud (0.5 h) does not last whole days" in said
    assert ": Generator.cells draws power" in said and "XYCurve blank has no points" in said


UNSHAPED = f"""{LINES}\
new load.home bus1=end kv=11 kw=500 kvar=150
new pvsystem.roof bus1=end kv=11 kva=700 pmpp=700 irradiance=0.2
new pvsystem.field bus1=mid conn=delta kv=11 kva=400 pmpp=400
new storage.cells bus1=mid kv=11 kwrated=200 kva=200 kwhrated=800
{BASES}"""
WEEK = {"data.train.start": "2016-07-08"}


def test_units_in_the_config_replace_the_files_or_stand_beside_them(script):
    path, again = script(UNSHAPED), {"bus": "end", "p_max": 0.9, "availability": "pv"}
    with pytest.warns(dopf.InputWarning) as caught:
        case = dopf.load_case(path, WEEK | {"devices": [again]})
    said = " ".join(str(x.message) for x in caught)
    assert "replace the file's PVSystem.roof" in said and "idling losses" in said
    assert case.task.devices.names == ("PVSystem.field", "derend", "Storage.cells")
    assert case.task.devices.profiles == ("pv", "pv", None)
    assert case.task.network.load_p.sum() == pytest.approx(0.5)
    assert case.task.network.generators.slack.all()

    more = again | {"additional": True, "connection": "per-phase", "ramp": 0.1}
    names = quietly(path, WEEK | {"devices": [more]}).task.devices.names
    assert names[:5] == ("PVSystem.roof", "PVSystem.field", "derend.1", "derend.2", "derend.3")

    with pytest.warns(dopf.InputWarning) as caught:
        case = dopf.load_case("safe-proxy", {"network": path, "devices": [again]})
    said = " ".join(str(x.message) for x in caught)
    assert "PVSystem.field: at the file's output" in said and "Storage.cells: idle" in said
    assert case.task.devices.size == 3 and case.task.network.generators.slack.all()
    with pytest.warns(dopf.InputWarning, match="Storage.cells are not"):
        dopf.Task.of(dopf.read_network(path))


@pytest.mark.filterwarnings("ignore::dopf.InputWarning")
def test_opendss_as_the_simulator_does_not_count_a_plant_twice(script):
    settings = WEEK | {"training.simulator": "opendss"}
    case = dopf.load_case(script(UNSHAPED.replace("conn=delta", "")), settings)
    dispatch, noon = dopf.Dispatch([0.3, 0.1, -0.1], [0.05, 0.0, 0.0]), case.test[48]
    answer = training_task(case).flow(dispatch, noon)
    assert np.abs(answer.vm - case.task.flow(dispatch, noon).vm).max() < 1e-6


def acceptance(name):
    path = Path(os.environ.get("DOPF_REFERENCE_DATA", "missing")) / name
    return path if path.exists() else pytest.skip("needs DOPF_REFERENCE_DATA")


def test_the_european_feeders_day_is_the_engines():
    path = acceptance("opendss/LVTestCase/Master.dss")
    idle = [{"bus": "34.1", "p_max": 0.001}]
    few = {"start": "2016-07-20", "step": "1min"}
    case = quietly(
        path, {"devices": idle, "data.test.step": "1min", "data.train": {"series": "network"} | few}
    )
    assert len(case.test) == 1440
    voltage, imported = errors_against_engine(path, case, "1m")
    assert voltage < 1e-6 and imported < 1e-7


def test_solar_and_storage_of_the_acceptance_script():
    case = quietly(acceptance("inputs/pv_and_storage.dss"))
    plants, cells = case.task.devices.groups
    assert plants.names == ("PVSystem.pv", "PVSystem.pvd")
    assert plants.rating.p_max == pytest.approx([1.5, 0.6])
    assert np.ravel([cells.capacity, cells.initial, cells.floor]) == pytest.approx(
        [0.6, 0.12, 0.12]
    )
    assert case.test[:].availability[[0, 12, 23], :2] == pytest.approx(
        np.outer([0, 0.99, 0], [1, 1])
    )


def test_a_delta_feeder_gets_devices_in_delta():
    devices = quietly(acceptance("opendss/37Bus/ieee37.dss"), WEEK).task.devices
    assert devices.size > 1 and devices.wiring.across.sum() == 3 * devices.size
