"""Hosting capacities and exports, checked in OpenDSS."""

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import dopf
from dopf.runs.compare import compared
from dopf.sim.hosting import scaled

pytestmark = pytest.mark.filterwarnings("ignore:.*replace the file.s PVSystem.old")

CIRCUIT = """
New Circuit.test basekv=12.47 pu=1.0 mvasc3=200 mvasc1=200
New Transformer.reg buses=[sourcebus top] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=1 ptratio=60
New Line.one bus1=top bus2=mid r1=0.4 x1=0.6 r0=0.9 x0=1.8 length=4 normamps=300
New Line.two bus1=mid bus2=far r1=0.4 x1=0.6 r0=0.9 x0=1.8 length=4
New PVSystem.old bus1=mid conn=delta kv=12.47 pmpp=100 kva=100
New Load.a bus1=far.1 phases=1 kv=7.2 kw=300 kvar=90
New Load.b bus1=mid.2.3 phases=1 kv=12.47 kw=300 kvar=90 conn=delta model=5
New Load.c bus1=mid kv=12.47 kw=600 kvar=200 model=2
Set VoltageBases=[12.47]
CalcVoltageBases
"""
SOLAR = [
    {"bus": "far", "name": "farm", "p_max": 2.0, "s_max": 2.0},
    {"bus": "mid", "name": "roofs", "p_max": 1.0, "connection": "delta"},
    {"bus": "far.2", "name": "barn", "p_max": 0.3, "q_max": 0.05},
]
METHODS = "none,ieee1547-tuned"
HOURS = np.arange(24)
SUN, LOAD = np.clip(np.sin((HOURS - 6) * np.pi / 12), 0, 1), 0.6 + 0.3 * np.cos(HOURS / 3)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("engineering")
    (folder / "feeder.dss").write_text(CIRCUIT)
    for name, days, first in (
        ("train", [0.9, 1.05, 0.95], "2024-06-01"),
        ("test", [1], "2024-06-09"),
    ):
        table = {"load": np.outer(days, LOAD).ravel(), "pv": np.tile(SUN, len(days))}
        times = pd.date_range(first, periods=24 * len(days), freq="h", name="time")
        pd.DataFrame(table, times).to_csv(folder / f"{name}.csv")
    settings = {
        "devices": [unit | {"availability": "pv"} for unit in SOLAR],
        "storage": [{"bus": "far.3", "p_max": 0.1, "q_max": 0.04, "capacity": 0.3}],
        "data.train": folder / "train.csv",
        "data.test": folder / "test.csv",
        "hosting.methods": ["none", "ieee1547-tuned"],
    }
    with pytest.warns(dopf.InputWarning, match="replace"):
        return compared(folder / "feeder.dss", METHODS, settings, folder / "run", False)


def simulated(*commands, each=lambda hour: ()):
    """OpenDSS's voltages in p.u., by node and hour."""
    engine = opendssdirect.NewContext()
    engine.Text.Commands("\n".join([CIRCUIT, "Set tolerance=1e-9 maxiterations=200", *commands]))
    found = []
    for hour in HOURS:
        engine.Text.Commands("\n".join([*each(hour), "Solve"]))
        assert engine.Solution.Converged()
        found.append(engine.Circuit.AllBusMagPu())
    return pd.DataFrame(found, columns=engine.Circuit.AllNodeNames())


@pytest.mark.parametrize(("script", "tolerance"), [("dispatch", 1e-7), ("invcontrol", 2e-5)])
def test_opendss_replays_an_export_with_the_voltages_of_dopf(run, script, tolerance):
    files = {path.stem: path for path in run.export("ieee1547-tuned", run.folder.parent / script)}
    case = dopf.load_case(run.folder / "config.toml")
    own = dopf.evaluate(*run.load("ieee1547-tuned"), case.test)
    assert own.curtailed.max() > 0.01 and own.dispatch.q.min() < -0.3, "both curves act"
    theirs = simulated(
        files["conditions"].read_text(),
        files[script].read_text(),
        "Set mode=yearly stepsize=3600s number=1 hour=0 sec=0 maxcontroliter=2000",
    )
    ours = case.task.flow(own.dispatch, case.test[:]).vm
    np.testing.assert_allclose(theirs[list(case.task.network.node_names)], ours, atol=tolerance)


def test_the_table_of_curves_has_the_tuned_voltages_and_each_units_limits(run):
    policy, files = run.load("ieee1547-tuned")[1], run.export("ieee1547-tuned")
    table = pd.read_csv(files[-1]).set_index(["device", "curve"]).sort_index(kind="stable")
    farm = table.loc["farm", "volt-var"]
    np.testing.assert_allclose(farm["voltage_pu"], policy.volt_var)
    np.testing.assert_allclose(farm["kvar_or_kw"], [880, 0, 0, -880])
    np.testing.assert_allclose(table.loc["barn", "volt-var"]["kvar_or_kw"], [50, 0, 0, -50])
    np.testing.assert_allclose(table.loc["farm", "volt-watt"]["share_of_rating"], [1, 0])
    assert [path.name for path in run.export("none")] == ["dispatch.dss", "conditions.dss"]
    with pytest.raises(dopf.InputError, match="never overwritten"):
        run.export("none")


def test_the_hosting_capacity_without_control_is_that_of_a_sweep_in_opendss(run):
    found = run.results["policies"]["none"]["hosting_capacity"]
    units = ["Disable PVSystem.old"] + [
        f"New Generator.{x['name']} bus1={x['bus']} conn={x.get('connection', 'wye')} pf=1 kw=1 "
        f"{'phases=1 kv=7.2' if '.' in x['bus'] else 'kv=12.47'} vmaxpu=1.5"
        for x in SOLAR
    ]

    def highest(scale):
        def each(hour):
            sun = [
                f"Generator.{x['name']}.kw={1e3 * x['p_max'] * scale * SUN[hour]}" for x in SOLAR
            ]
            return [*sun, f"Set loadmult={LOAD[hour]}"]

        voltages = simulated("Solve", "Set controlmode=off", *units, each=each)
        return voltages.filter(regex="mid|far").max()

    assert highest(found["scale"]).max() <= 1.05 + 1e-6 < highest(1.01 * found["scale"]).max()
    assert (found["binds"], found["element"]) == ("voltage", highest(found["scale"]).idxmax())
    assert found["mw"] == pytest.approx(3.3 * found["scale"])
    assert "Hosting capacity" in (run.folder / "report.html").read_text()


def test_curves_host_more_until_they_curtail_too_much(run):
    found = {name: row["hosting_capacity"] for name, row in run.results["policies"].items()}
    assert found["ieee1547-tuned"]["scale"] > 1.5 * found["none"]["scale"]
    task, policy = run.load("ieee1547-tuned")
    data = dopf.load_case(run.folder / "config.toml").test
    strict = dopf.hosting_capacity(task, policy, data, curtailed=0.001)
    assert strict.binds == "curtailment" and strict.scale < found["ieee1547-tuned"]["scale"]
    grown = task.replace(devices=scaled(task.devices, np.r_[np.full(3, strict.scale), 1]))
    own = dopf.evaluate(grown, policy, data)
    assert 0 < own.curtailed.sum() / own.available.sum() <= 0.001 + 1e-6
