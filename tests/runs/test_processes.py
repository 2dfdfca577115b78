"""Runs in real processes: killed, spread over devices and hosts, and used from elsewhere."""

import json
import socket
import time
from pathlib import Path

import numpy as np
import pytest

import dopf
from tests.runs import study


@pytest.fixture(scope="module")
def home(whole):
    return whole.parent


@pytest.fixture(scope="module")
def killed(home):
    """A run that was killed three times. Its policies were trained in those processes."""
    run = home / "killed"
    for moment in ("config.toml", "training/local-feedback.npz", "dispatch/local-feedback.csv"):
        process = study.start(home, "run", "study.toml", "--out", "killed", "--resume")
        while not (run / moment).exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.002)
        process.kill()
        process.communicate()
        assert not (run / "results.json").exists()
        if moment.startswith("training"):
            assert not (run / "policies/local-feedback.npz").exists()
    return dopf.run(home / "study.toml", out=run, resume=True).folder


def test_a_run_killed_again_and_again_ends_as_an_uninterrupted_one(killed, whole):
    assert study.scores(killed) == study.scores(whole)
    for name in ("dispatch/local-feedback.csv", "training/local-feedback.jsonl"):
        assert (killed / name).read_bytes() == (whole / name).read_bytes()


@pytest.mark.slow
def test_two_hosts_of_two_devices_agree_with_one_and_only_the_first_writes(home, no_report):
    one = dopf.run(home / "study.toml", {"training.steps": 20}, out=home / "one").folder
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    common = [f"parallel.coordinator={address}", "parallel.processes=2", "parallel.cpu_devices=2"]
    common.append("training.steps=20")
    # Each is given a folder of its own, to see which of them writes.
    hosts = [
        study.start(
            home,
            "run",
            "study.toml",
            "--out",
            f"host{k}",
            settings=[*common, f"parallel.process={k}"],
        )
        for k in range(2)
    ]
    study.finish(*hosts)
    assert not (home / "host1").exists()
    assert study.scores(home / "host0") == pytest.approx(study.scores(one), rel=1e-6)
    assert (home / "host0/config.toml").read_text() == (one / "config.toml").read_text()


def test_several_devices_agree_with_one_and_each_gets_a_part(home, whole):
    code = """
import jax, numpy as np, dopf
from dopf import parallel
jax.config.update("jax_num_cpu_devices", 4)
case, (task, policy) = dopf.load_case("study.toml"), dopf.open_run("whole").load("local-feedback")
with dopf.sharded():
    print(dopf.evaluate(task, policy, case.test).metrics()["cost"])
    seen = parallel.over_rows(lambda _, x: 0 * x + len(x), None, np.zeros(10))
    assert seen.tolist() == 10 * [3], seen
    try:
        parallel.over_batch(lambda _, x: x.mean(), None, np.zeros(10))
    except dopf.InputError as error:
        print(error)
"""
    printed = study.finish(study.python(home, "-c", code))
    assert "a training batch of 10 cannot be divided among 4 devices" in printed
    assert float(printed.split()[0]) == pytest.approx(study.scores(whole)["local-feedback cost"])


def test_a_policy_reloads_with_identical_outputs_and_runs_without_dopf(home, killed):
    task, policy = dopf.open_run(killed).load("local-feedback")
    test = dopf.load_case(home / "study.toml").test
    done = dopf.evaluate(task, policy, test)
    assert done.metrics()["cost"] == study.scores(killed)["local-feedback cost"]

    rows = np.arange(12)
    now, x = test[rows], np.asarray(done.dispatch.stacked)[rows]
    vm = task.flow(dopf.Dispatch.of(np.concatenate([0 * x[:1], x[:-1]])), now).vm
    np.savez(
        home / "inputs.npz",
        load_p=now.load_p,
        load_q=now.load_q,
        availability=now.availability,
        vm=vm,
    )
    dopf.export_policy(home / "policy.jax", policy, task, test[0])
    code = """
import sys; sys.modules["dopf"] = sys.modules["flax"] = None
import json, jax, numpy as np
jax.config.update("jax_enable_x64", True)
policy = jax.export.deserialize(bytearray(open("policy.jax", "rb").read()))
inputs, state, answers = np.load("inputs.npz"), np.zeros(policy.in_avals[-1].shape), []
for step in range(12):
    p, q, state = policy.call({name: inputs[name][step] for name in inputs}, state)
    answers.append([p.tolist(), q.tolist()])
print(json.dumps(answers))
"""
    answers = json.loads(study.finish(study.python(home, "-c", code)))
    np.testing.assert_allclose(answers, x, atol=1e-8)
    assert np.ptp(x, axis=0).max() > 0.01
    with pytest.raises(dopf.InputError, match="runs on the host"):
        dopf.export_policy(home / "optimum.jax", dopf.Optimum(), task, test[0])


def test_a_callback_is_refused_when_the_devices_leave_it_no_thread(home, monkeypatch):
    monkeypatch.setenv("PJRT_NPROC", "2")
    code = """
import jax, dopf
jax.config.update("jax_num_cpu_devices", 2)
case = dopf.load_case("study.toml")
task = dopf.with_simulator(case.task, lambda load_p, *_: 1 + 0 * load_p)
with dopf.sharded():
    try:
        dopf.evaluate(task, dopf.Droop(), case.test)
    except dopf.InputError as error:
        print(error)
"""
    assert "PJRT_NPROC=3" in study.finish(study.python(home, "-c", code))


@pytest.mark.slow
def test_a_run_trains_through_opendss_on_as_many_devices_as_threads(tmp_path, monkeypatch):
    monkeypatch.setenv("PJRT_NPROC", "2")
    config = Path(__file__).parents[2] / "training" / "ieee13_opendss.toml"
    settings = ["training.steps=40", "data.train.start=2016-06-05", "data.test.step=1h"]
    settings.append("parallel.cpu_devices=2")
    study.finish(study.start(tmp_path, "run", config, "--out", "run", settings=settings))
    scores = study.scores(tmp_path / "run")
    assert scores["local-feedback violation"] < 0.5 * scores["none violation"]
