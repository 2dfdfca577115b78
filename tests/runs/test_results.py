"""Whole runs on the six-bus feeder. They share one process, and so their compilations."""

import json
import re
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import dopf
from tests import cuda, feeder
from tests.contraction import measured_contraction
from tests.runs import study

CONFIG = study.CONFIG + 'policies.fixed = { class = "mine:Fixed", options = { q = 0.25 } }'
MINE = """
import dopf

class Fixed(dopf.Policy):
    feedback = False

    def __init__(self, q):
        self.q = q

    def __call__(self, task, observation):
        return dopf.Dispatch(0.0, self.q)

class Mean(Fixed):
    def __init__(self, data):
        self.q = float(data.values.mean())
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for name, text in {"six.m": feeder.CASE, "study.toml": CONFIG, "mine.py": MINE}.items():
        (folder / name).write_text(text)
    for seed, name in enumerate(["train.csv", "test.csv", "other.csv"]):
        feeder.frame(seed=seed).to_csv(folder / name)
    return folder


@pytest.fixture(scope="module")
def run(home):
    with cuda.lowered() as seen:
        finished = dopf.run(home / "study.toml", out=home / "run")
    assert {"training LocalFeedback", "rollout LocalFeedback", "rollout Droop", "scoring"} <= seen
    return finished


def test_the_check_for_cuda_notices_a_host_callback():
    task = dopf.with_simulator(feeder.task(), lambda load_p, *_: 1 + 0 * load_p)
    with pytest.raises((AssertionError, ValueError), match=r"callback|backend cpu"):
        cuda.assert_lowers(jax.jit(task.flow), dopf.Dispatch.of(np.zeros((2, 2))), feeder.data()[0])


def scores(run):
    return {
        name: [m[key] for key in ("cost", "gap", "violation")]
        for name, m in run.results["policies"].items()
    }


def test_the_results_have_every_policy_and_metric(run):
    results = json.loads((run.folder / "results.json").read_text())
    policies = results["policies"]
    assert results["format"] == 1
    assert 0 < results["seconds"]["train"] < results["seconds"]["total"]
    assert list(policies) == ["none", "droop", "primal-dual", "local-feedback", "fixed", "optimum"]
    common = {"cost", "gap", "violation", "max_violation", "failed_flows", "decision_ms"}
    common |= {"limits", "violating_steps", "losses_mwh", "curtailed_mwh", "import_mwh", "batch_ms"}
    assert all(common <= set(metrics) for metrics in policies.values())
    learned = policies["local-feedback"]
    assert learned["violation"] < 0.05 * policies["none"]["violation"]
    measured = measured_contraction(*run.load("local-feedback"), feeder.data())
    assert learned["contraction"] == pytest.approx(measured, rel=1e-3) and measured < 1
    assert learned["tracking_error"] <= learned["tracking_bound"]
    assert policies["fixed"]["cost"] == pytest.approx(2 * 0.25**2)
    assert policies["optimum"]["max_violation"] < 1e-6
    assert "report.html" in str(run) and results["verdict"]["headline"][:40] in str(run)


def test_the_metrics_follow_from_the_dispatch_files(run):
    table = pd.read_csv(run.folder / "dispatch" / "droop.csv")
    assert list(table) == ["episode", "step", "device", "bus", "p_mw", "q_mvar"]
    added = np.zeros((2, 240, 6))
    added[:, table["step"], table["bus"] - 1] = table["p_mw"], table["q_mvar"]
    loads = feeder.data(seed=1)[:]
    vm = dopf.power_flow(feeder.task().network, *added, load_p=loads.load_p, load_q=loads.load_q).vm
    metrics = run.results["policies"]["droop"]
    assert metrics["cost"] == pytest.approx((added**2).sum() / 240)
    assert metrics["violation"] == pytest.approx(np.maximum(0.95 - vm, 0).sum() / 240)
    steps = pd.read_csv(run.folder / "steps" / "droop.csv", parse_dates=["time"])
    assert list(steps)[:4] == ["episode", "step", "time", "cost"]
    assert list(steps["time"]) == list(feeder.data(seed=1).index)
    np.testing.assert_allclose(steps["voltage_min_pu"], vm.min(axis=1))
    balance = loads.load_p.sum(axis=1) - added[0].sum(axis=1) + steps["losses_mw"]
    np.testing.assert_allclose(steps["import_mw"], balance, atol=1e-7)
    assert metrics["import_mwh"] == pytest.approx(balance.sum() * 10 / 3600)


def test_the_report_stands_alone_and_names_stay_text(run):
    page = (run.folder / "report.html").read_text()
    assert [link[:10] for link in re.findall(r'(?:src|href)="([^"]*)', page)] == 5 * ["data:image"]
    assert "=&lt;b&gt;$x^$" in page and study.HOSTILE not in page
    assert f",'{study.HOSTILE}," in (run.folder / "dispatch" / "none.csv").read_text()


def test_a_run_folder_is_never_overwritten(home, run):
    before = (run.folder / "results.json").read_bytes()
    with pytest.raises(dopf.InputError, match="never overwritten"):
        dopf.run(home / "study.toml", out=run.folder)
    with pytest.raises(dopf.InputError, match="never overwritten"):
        dopf.evaluate_run(run.folder, out=run.folder)
    with pytest.raises(dopf.InputError, match="seed was 0 and is 1"):
        dopf.run(home / "study.toml", {"seed": 1}, out=run.folder, resume=True)
    assert dopf.run(home / "study.toml", out=run.folder, resume=True).results == run.results
    assert (run.folder / "results.json").read_bytes() == before


def test_an_unfinished_run_resumes_to_the_same_results(home, run, no_report):
    copy = shutil.copytree(run.folder, home / "unfinished")
    for name in ("results.json", "policies/local-feedback.npz", "training/local-feedback.npz"):
        (copy / name).unlink()
    with pytest.raises(dopf.InputError, match="not finished"):
        dopf.open_run(copy)
    assert scores(dopf.run(home / "study.toml", out=copy, resume=True)) == scores(run)


def test_a_finished_run_is_evaluated_on_other_data_without_its_training_data(home, run, no_report):
    (home / "train.csv").rename(home / "moved.csv")
    try:
        same = dopf.evaluate_run(run.folder, out=home / "same")
        other = dopf.evaluate_run(run.folder, {"data.test": home / "other.csv"}, out=home / "other")
        task, policy = dopf.open_run(run.folder).load("local-feedback")
    finally:
        (home / "moved.csv").rename(home / "train.csv")
    assert scores(same) == scores(run)
    cost = dopf.evaluate(task, policy, feeder.data(seed=2)).cost.mean()
    assert cost == scores(other)["local-feedback"][0] != scores(run)["local-feedback"][0]


def test_a_run_is_not_evaluated_on_another_feeder(home, run):
    with pytest.raises(dopf.InputError, match="was made for six"):
        dopf.evaluate_run(run.folder, {"devices.0.bus": 3}, out=home / "wrong")
    assert not (home / "wrong").exists()


def test_several_seeds_give_confidence_intervals(home, run):
    several = dopf.run(home / "study.toml", {"seeds": 2}, out=home / "seeds")
    learned = several.results["policies"]["local-feedback"]
    first, second = (seed["cost"] for seed in learned["seeds"])
    assert first == scores(run)["local-feedback"][0] != second
    assert learned["ci95"]["cost"] == pytest.approx(12.7062 * abs(first - second) / 2, rel=1e-5)
    assert "+-" in str(several) and " +- " in (several.folder / "report.html").read_text()


def test_the_projected_proxy_holds_the_limits(home, monkeypatch):
    # Timing a single decision would compile the layer once more.
    monkeypatch.setattr("dopf.runs.trials.decision_timer", lambda *_: lambda: {"decision_ms": 1.0})
    files = {"network": "six.m", "data.train": "train.csv", "data.test": "test.csv"}
    settings = {key: home / name for key, name in files.items()}
    settings |= {
        "training.steps": 500,
        "training.learning_rate": 0.02,
        "training.batch": 16,
        "proxy.hidden": [8],
    }
    with cuda.lowered() as seen:
        policies = dopf.run("safe-proxy", settings, out=home / "proxy").results["policies"]
    assert {"training Projected", "rollout Projected"} <= seen
    assert list(policies) == ["proxy", "projected", "optimum"]
    assert policies["projected"]["max_violation"] <= 1e-6
    assert policies["projected"]["gap"] < 0.05


def test_an_own_policy_is_rebuilt_on_the_training_data_wherever_that_has_moved(
    home, run, no_report
):
    path = home / "copy.csv"
    settings = {"policies.fixed": {"class": f"{home}/mine.py:Mean"}, "data.train": path}
    shutil.copy(home / "train.csv", path)
    first = dopf.run(home / "study.toml", settings, out=home / "mean")
    moved = {"data.train": path.rename(home / "elsewhere.csv")}
    assert scores(dopf.evaluate_run(first.folder, moved, out=home / "mean-again")) == scores(first)
