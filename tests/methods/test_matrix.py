"""Every method on every kind of network, with solar, batteries and EVs, at two step lengths."""

import jax
import numpy as np
import pytest

import dopf
from tests import feeder

RULES = ["none", "droop", "ieee1547", "primal-dual"]
LEARNED = ["local-feedback", "projected", "recurrent", "dual-gnn"]
PLANNED = ["forecast-mpc", "stochastic-program", "lookahead-3", "accelerated", "wasserstein"]
#: These check each decision on the AC flow.
GUARDED = ["projected", "dual-gnn", *PLANNED[:4], "hindsight"]
#: Per network: the voltage limits, then the bus and the MW of solar, a battery and a charger.
EQUIPMENT = {
    "radial": ((0.9, 1.02), ("6", 2.5), ("4", 0.1), ("3", 0.05)),
    "meshed": ((0.9, 1.02), ("6", 4.0), ("4", 0.1), ("3", 0.05)),
    "ieee13": ((0.95, 1.06), ("675", 1.5), ("675.3", 0.15), ("634.1", 0.05)),
}


def network(name, folder):
    if name == "ieee13":
        pytest.importorskip("dss")
        return name
    text = feeder.CASE
    if name == "meshed":
        text = text.replace(
            "mpc.branch = [", "mpc.branch = [\n4 6 0.04 0.04 0 0 0 0 0 0 1 -360 360;"
        )
    (folder / "six.m").write_text(text)
    return folder / "six.m"


def settings(name, step):
    (low, high), (sunny, sun), (storing, store), (charging, charge) = EQUIPMENT[name]
    series = {"series": ["simbench", "nl-prices"], "step": step}
    return {
        "use_equipment": False,
        "connection": "per-phase",
        "voltage": {"min": low, "max": high},
        "devices": [{"bus": sunny, "p_max": sun, "availability": "pv", "additional": True}],
        "storage": [{"bus": storing, "p_max": store, "capacity": 3 * store, "s_max": store}],
        "chargers": [{"bus": charging, "p_min": -charge, "shortfall": 4e3}],
        "hosting.methods": [],
        "sessions.vehicles": 7,
        "data.train": series | {"start": "2016-07-04", "end": "2016-07-08"},
        "data.test": series | {"start": "2016-07-18", "end": "2016-07-18"},
        "training": {"steps": 2, "batch": 1},
        "baselines.scenarios": 2,
        "lookahead.horizon": 2,
        "errors.samples": 20,
    }


@pytest.fixture(autouse=True)
def forget_the_programs():
    """No two cases share one, and each case's take gigabytes."""
    yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("step", ["1h", "15min"])
@pytest.mark.parametrize("name", EQUIPMENT)
def test_every_method_runs_and_none_beats_hindsight(name, step, tmp_path, monkeypatch):
    # Timing a single decision would compile every policy once more.
    monkeypatch.setattr("dopf.runs.trials.decision_timer", lambda *_: lambda: {"decision_ms": 1.0})
    methods = [*RULES, *LEARNED, *PLANNED, "hindsight"]
    table = dopf.compare(network(name, tmp_path), methods, settings(name, step))
    assert table.attrs["skipped"] == {} and list(table.index) == methods
    assert np.isfinite(table["cost"]).all() and not table["failed_flows"].any()
    assert table["storage_error"].max() < 1e-8

    excess, cost = table["max_violation"], table["cost"]
    assert excess["none"] > 5e-3
    assert (excess[["droop", "primal-dual"]] < excess["none"] / 2).all()
    # It plans before it sees the sun, with the errors of four days to go by.
    assert excess["wasserstein"] < excess["none"]
    assert excess[GUARDED].max() <= 1e-6
    assert cost[excess <= 1e-6].min() >= cost["hindsight"] - 1e-5 * abs(cost["hindsight"])
    # Planning pays: these use the battery and the vehicle's time, which a local rule does not.
    assert cost["accelerated"] < cost["primal-dual"]
    notes = table.attrs["notes"]
    for partial in "droop", "ieee1547", "primal-dual", "local-feedback":
        assert any(note.startswith(f"{partial}:") and "own rule" in note for note in notes)
