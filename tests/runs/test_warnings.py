"""What a run says of edited code and of the slack. The study has only policies that are quick."""

import dataclasses
import shutil
import sys
import warnings

import numpy as np
import pytest

import dopf
from dopf.runs.slack import slack_notes
from dopf.sim.evaluation import assess
from tests import feeder
from tests.runs import study

MINE = """
import dopf

class Fixed(dopf.Policy):
    feedback = False

    def __call__(self, task, observation):
        return dopf.Dispatch(0.0, 0.25)

def simulator(load_p, load_q, p, q):
    return 1.0 + 0 * p
"""
OWN = {"policies.fixed.class": "own.py:Fixed"}
EDITED = r"code of policies\.fixed\.class has changed"


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr("dopf.runs.trials.decision_timer", lambda *_: lambda: {"decision_ms": 1.0})
    monkeypatch.setattr(
        "dopf.runs.pipeline.render_report", lambda found, *_: "\n".join(found.notes)
    )
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.chdir(tmp_path)
    study.write(tmp_path).write_text(study.CONFIG.split("training =")[0] + 'methods = ["none"]')
    (tmp_path / "own.py").write_text(MINE)
    with warnings.catch_warnings():
        warnings.simplefilter("error", dopf.InputWarning)
        yield tmp_path


def edit(home, old, new):
    """As between two commands, each of which imports the file anew."""
    (home / "own.py").write_text(MINE.replace(old, new))
    del sys.modules[f"dopf_user:{home / 'own.py'}"]


def resume(settings=OWN):
    return dopf.run("study.toml", settings, out="run", resume=True)


def test_every_use_of_a_run_warns_once_its_policy_is_edited(home):
    first = resume()
    edit(home, "0.25)", "0.25)  # Mvar")
    assert resume().results == first.results
    edit(home, "0.25", "0.125")
    with pytest.warns(dopf.InputWarning, match=f"{EDITED}.*results of the earlier code"):
        assert resume().results == first.results
    with pytest.warns(dopf.InputWarning, match=EDITED):
        first.load("fixed")
    first.load("none")
    (shutil.copytree("run", home / "whole") / "report.html").unlink()
    (home / "run" / "results.json").unlink()
    later = [lambda: dopf.evaluate_run("whole", out="a"), lambda: dopf.evaluate_run("a", out="b")]
    for use in (resume, *later):
        with pytest.warns(dopf.InputWarning, match=EDITED) as caught:
            run = use()
        (warning,) = caught
        assert str(warning.message) in run.results["notes"]


def test_code_that_left_no_weights_or_no_fingerprint_may_change(home):
    resume()
    for name in ("results.json", "policies/fixed.npz"):
        (home / "run" / name).unlink()
    edit(home, "0.25", "0.125")
    assert resume().results["policies"]["fixed"]["cost"] == pytest.approx(2 * 0.125**2)
    for name in ("results.json", "code.json"):
        (home / "run" / name).unlink()
    edit(home, "0.25", "0.375")
    resume().load("fixed")


def test_an_edited_simulator_is_noticed(home):
    settings = OWN | {"training.simulator": "own.py:simulator"}
    resume(settings)
    edit(home, "1.0", "0.9")
    with pytest.warns(dopf.InputWarning, match=r"code of training\.simulator has changed"):
        resume(settings)


def test_an_edit_that_python_has_not_imported_is_noticed(home):
    resume()
    (home / "own.py").write_text(MINE.replace("0.25", "0.125"))
    with pytest.warns(dopf.InputWarning, match="earlier version is still in use"):
        resume()


def test_a_run_warns_once_of_a_slack_beyond_its_limits(home):
    tight = feeder.CASE.replace("1 0 0 10  -10  1 1 1 10  -10", "1 0 0 10 0.1 1 1 1 1.2 -10")
    (home / "six.m").write_text(tight)
    with pytest.warns(dopf.InputWarning, match="The slack leaves the limits") as caught:
        run = resume()
    (warning,) = caught
    note, case = str(warning.message), dopf.load_case("study.toml")
    assert note in run.results["notes"] and note in (home / "run" / "report.html").read_text()
    now, added = case.test[:], 0.25 * np.isin(np.arange(6), [3, 5])
    idle, fixed = (
        dopf.power_flow(case.task.network, q=q, load_p=now.load_p, load_q=now.load_q)
        for q in (0 * added, added)
    )
    high, low = np.mean(idle.source_p > 1.2), np.mean(fixed.source_q < 0.1)
    assert 0 < high < 1 and low > 0
    assert f"'none', gen1 reaches {idle.source_p.max():.5g} MW against a Pmax of 1.2" in note
    assert f"'fixed', gen1 reaches {fixed.source_q.min():.5g} Mvar against a Qmin of 0.1" in note
    assert f"'none' {100 * high:.3g}%" in note and f"'fixed' {100 * low:.3g}%" in note
    assert "Pmin" not in note and "Qmax" not in note


def test_export_is_only_noted_on_a_built_in_feeder(home):
    (home / "six.m").write_text(feeder.CASE.replace("1 10  -10;", "1 10 0;"))
    case = dopf.load_case("study.toml")
    full = np.ones((len(case.test), 2))
    evaluations = {"full": [assess(case.task, case.test, dopf.Dispatch(full, 0 * full))]}
    with pytest.warns(dopf.InputWarning, match="against a Pmin of 0"):
        slack_notes(case, evaluations)
    renamed = case.config.model_copy(update={"network": "case33bw"})
    (note,) = slack_notes(dataclasses.replace(case, config=renamed), evaluations)
    assert note.startswith("The feeder exports power")


def test_a_stored_run_opens_with_values_that_a_new_one_refuses(home):
    dopf.run("study.toml", out="run")
    stored = home / "run" / "config.toml"
    stored.write_text(stored.read_text().replace("[voltage]", "[voltage]\nmax = 105.0"))
    feeder.frame(seed=1).assign(load=[1.0] * 239 + [-999]).to_csv(home / "test.csv")
    with pytest.raises(dopf.InputError, match="-999 looks like a missing-value marker"):
        dopf.load_case("study.toml")
    with pytest.raises(dopf.InputError, match=r"voltage\.max: should be a voltage in p\.u\."):
        dopf.load_case("study.toml", {"voltage.max": 105})
    with pytest.warns(dopf.InputWarning) as warned:
        task, _ = dopf.open_run("run").load("none")
    assert task.network.v_max[-1] == 105
    assert all(any(value in str(w.message) for w in warned) for value in ("105", "-999"))
