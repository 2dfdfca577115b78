"""Large feeders: methods work on a Kron reduction, and are scored on the whole network."""

import numpy as np
import pandas as pd
import pytest

import dopf
from dopf.cases import equivalent
from dopf.grid.reduction import kron_reduced
from dopf.sim.evaluation import assess
from tests.circuits import solved_by_opendss

CIRCUIT = """
New Circuit.test basekv=0.416 pu=1.02 mvasc3=20 mvasc1=20
New LineCode.main r1=0.3 x1=0.08 r0=1.2 x0=0.3 units=km
New LineCode.thin r1=1.2 x1=0.09 r0=1.2 x0=0.09 units=km
New Line.feed bus1=sourcebus bus2=head linecode=main length=0.01 units=km
New Line.a bus1=head bus2=bend linecode=main length=0.05 units=km normamps=300
New Line.b bus1=fork.2.3.1 bus2=bend.2.3.1 linecode=main length=0.15 units=km normamps=90
New Line.c bus1=fork bus2=joint linecode=main length=0.1 units=km
New Line.d bus1=joint bus2=house linecode=thin length=0.1 units=km
New Line.e bus1=fork bus2=spare linecode=thin length=0.1 units=km
New Line.f bus1=spare.2 bus2=end.2 phases=1 r1=0.1 x1=0.01 r0=0.1 x0=0.01 c1=0 c0=0
New Line.g bus1=fork bus2=roof linecode=thin length=0.05 units=km
New Load.a bus1=house.1 phases=1 kv=0.24 kw=12 kvar=3 vminpu=0.5
New Load.b bus1=house.2.3 phases=1 kv=0.416 kw=9 kvar=2 conn=delta vminpu=0.5
Set VoltageBases=[0.416]
CalcVoltageBases
"""


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    (path := tmp_path_factory.mktemp("reduction") / "street.dss").write_text(CIRCUIT)
    return path


def test_only_buses_whose_limits_follow_from_their_neighbours_are_eliminated(script):
    network = dopf.read_network(script)

    def buses(network, needed=()):
        return set(kron_reduced(network, np.array(needed, int))[0].bus_names) - {"sourcebus"}

    assert buses(network) == {"head", "joint", "house"}
    assert buses(network, network.nodes_of("roof.2")) == {"head", "fork", "joint", "house", "roof"}
    tighter = np.where(np.array(network.bus_names) == "end", 1.01, network.v_max)
    assert "end" in buses(network.replace(v_max=tighter))


def test_the_reduced_network_has_the_voltages_of_opendss(script):
    network = dopf.read_network(script)
    reduced, kept = kron_reduced(network, network.nodes_of("roof"))
    expected = solved_by_opendss(script, network)[kept]
    np.testing.assert_allclose(
        dopf.power_flow(reduced, fallback=False).vm, abs(expected), atol=1e-6
    )


def test_a_comparison_on_the_reduction_has_the_whole_networks_results(
    script, tmp_path, monkeypatch, no_report
):
    monkeypatch.setattr(equivalent, "_FEWEST", 1)
    monkeypatch.setattr("dopf.runs.trials.decision_timer", lambda *_: lambda: {"decision_ms": 1.0})
    for name, day in {"train": 1, "test": 9}.items():
        times = pd.date_range(f"2024-06-0{day}", periods=8, freq="6h", name="time")
        sun = np.tile([0, 0.5, 1.0, 0.2], 2) * np.linspace(0.9, 1 - day / 100, 8)
        frame = pd.DataFrame({"load": 1 - sun, "pv": sun, "p_spare.1": 0.002}, times)
        frame.to_csv(tmp_path / f"{name}.csv")
    unit = {"bus": "roof", "p_max": 0.09, "availability": "pv"}
    settings = {"network": script, "devices": [unit], "methods": ["export-limit"]}
    settings |= {f"data.{x}": str(tmp_path / f"{x}.csv") for x in ("train", "test")}
    run = dopf.run("compare", settings, out=tmp_path / "run")
    case, (task, policy) = dopf.load_case("compare", settings), run.load("export-limit")
    assert task.network.size == case.task.network.size - 4
    small = dopf.evaluate(task, policy, equivalent.equivalent(case).test)
    rows = equivalent.equivalent(case).test[:]
    whole = assess(case.task, case.test, small.dispatch)
    found = run.results["policies"]["export-limit"]
    assert found["violation"] == pytest.approx(whole.violation.mean()) and found["violation"] > 0
    assert found["hosting_capacity"]["binds"] in ("voltage", "rating")
    assert "Line.b at fork.3" in task.residuals(task.score(small.dispatch, rows))["rating"].elements
    assert found["cost"] == pytest.approx(whole.totals.mean())
    # The line that is left has the lower of the two ratings, so the overload is the same.
    np.testing.assert_allclose(small.loading, whole.loading, rtol=1e-5)
    np.testing.assert_allclose(small.band, whole.band, atol=1e-7)
    assert "roof.1.2.3.0" in run.export("export-limit")[0].read_text()
    assert run.load("export-limit", {"kron_reduction": False})[0].network.size == 25
