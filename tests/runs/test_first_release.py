"""Resuming a run that release 9b0875a began, on prices that it interpolated."""

import json

import numpy as np
import pandas as pd
import pytest

import dopf
from dopf.io.resampling import first_release
from dopf.runs.folder import RunFolder
from dopf.runs.upgrade import IMPLIED
from tests import feeder
from tests.circuits import BASES, FEEDER
from tests.runs import study

FINER = {"data.test": {"series": "test.csv", "step": "30min"}}


def write_test_data(prices):
    hours = pd.date_range("2024-02-01", periods=len(prices), freq="h", name="time")
    feeder.frame(len(prices), seed=1).set_axis(hours).assign(price=prices).to_csv("test.csv")


FINISHED = {"format": 1, "policies": {name: {} for name in IMPLIED["local-feedback"]["methods"]}}


def resume():
    return dopf.run("study.toml", FINER, out="run", resume=True)


@pytest.fixture
def begun(tmp_path, monkeypatch):
    """The folder of an unfinished run. Finishing it gives the prices that it is scored on."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "dopf.runs.pipeline._finish", lambda chosen, *_: list(chosen.case.test.table()["price"])
    )
    study.write(tmp_path)
    feeder.frame().assign(price=1.0).to_csv("train.csv")
    write_test_data([10.0, 30.0, 20.0])
    folder = RunFolder(tmp_path / "run")
    with first_release():
        case = dopf.load_case("study.toml", FINER)
    folder.begin(case, case.config.plain())
    folder.inputs.write_text(json.dumps(case.digests()))
    return folder


def test_it_is_finished_on_the_data_that_it_was_begun_with(begun):
    with pytest.warns(dopf.InputWarning, match="keeps its data.test as they were"):
        assert resume() == [10, 20, 30, 25, 20, 20]
    assert dopf.run("study.toml", FINER, out="new") == [10, 10, 30, 30, 20, 20]


def test_other_data_is_refused_unless_the_run_is_finished(begun):
    write_test_data([10.0, 40.0, 20.0])
    with pytest.raises(dopf.InputError, match=r"data\.test has changed, or this release corrects"):
        resume()
    begun.results.write_text(json.dumps(FINISHED))
    with pytest.warns(dopf.InputWarning, match="results of the earlier data"):
        assert resume().results == FINISHED


@pytest.mark.filterwarnings("ignore::dopf.InputWarning")
def test_it_is_evaluated_on_the_devices_that_it_had(tmp_path, monkeypatch):
    """That release made a device of each phase of a PVSystem."""
    pytest.importorskip("opendssdirect")
    monkeypatch.setattr("dopf.cases.reader.collapsed_rows", lambda _, x: np.zeros(len(x), bool))
    monkeypatch.setattr("dopf.runs.pipeline._finish", lambda chosen, *_: chosen.case)
    path, folder = tmp_path / "roof.dss", RunFolder(tmp_path / "run")
    path.write_text(f"{FEEDER}New PVSystem.roof bus1=end kv=12.47 kva=90 pmpp=90\n{BASES}")
    settings = {"network": path, "methods": ["none"], "data.train.start": "2016-07-09"}
    with first_release():
        case = dopf.load_case("safe-proxy", settings)
    folder.begin(case, case.config.plain())
    folder.results.write_text(json.dumps(FINISHED))
    assert dopf.evaluate_run(folder.path, out=tmp_path / "today").task.devices.size == 1
    folder.inputs.write_text(json.dumps(case.digests()))
    evaluated = dopf.evaluate_run(folder.path, out=tmp_path / "then")
    assert evaluated.task.devices.size == 3
    assert any("made for other devices" in note for note in evaluated.notes)
