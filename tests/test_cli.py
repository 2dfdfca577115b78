import json
import subprocess
import sys

import pytest

from dopf import cli
from tests import feeder


@pytest.fixture
def dopf(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, and returns its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "configure_jax", lambda: None)
    monkeypatch.setattr("warnings.formatwarning", cli.warnings.formatwarning)
    (tmp_path / "six.m").write_text(feeder.CASE)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["dopf", *arguments])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from dopf.cli import app; app(['--help'], standalone_mode=False)", "jax"),
        ("import dopf; dopf.run, dopf.ACLayer, dopf.train", "cvxpy"),
    ],
)
def test_heavy_packages_are_imported_only_when_needed(code, absent):
    check = f"{code}; import sys; assert not {{'{absent}', 'casadi'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True, capture_output=True)


def test_list(dopf):
    status, out, _ = dopf("list")
    assert status == 0
    assert {"local-feedback", "safe-proxy", "case33bw", "ieee13", "simbench"} <= set(out.split())


def test_flow(dopf):
    status, out, _ = dopf("flow", "case33bw", "--json")
    flow = json.loads(out)
    assert status == 0
    # The figures that Baran and Wu's feeder is known by.
    assert flow["losses"] == pytest.approx(0.20268, abs=1e-5)
    assert flow["vm"][flow["node_names"].index("18")] == pytest.approx(0.91309, abs=1e-5)
    assert "losses (MW)" in dopf("flow", "case33bw")[1]


def test_opf(dopf, tmp_path):
    status, out, _ = dopf("opf", "six.m", "--json")
    assert (status, json.loads(out)["status"]) == (0, "optimal")
    assert "objective" in dopf("opf", "six.m", "--model", "dc")[1]
    (tmp_path / "weak.m").write_text(
        feeder.CASE.replace("0.4 -0.4 1 1 1 0.6", "0 0 1 1 1 0.01").replace(
            " 4 1 0.3 ", " 4 1 1.0 "
        )
    )
    status, out, err = dopf("opf", "weak.m", "--json")
    assert (status, json.loads(out)["status"]) == (3, "infeasible")
    assert "weak.m" in err


def test_inspect(dopf, tmp_path):
    network = json.loads(dopf("inspect", "six.m", "--json")[1])
    assert (network["topology"], network["generators_at"]) == ("radial", ["4", "6"])
    (tmp_path / "day.csv").write_text("time,p_4\n01/02/2024 00:00,1\n01/02/2024 00:15,2\n")
    series = json.loads(dopf("inspect", "day.csv", "--set", "day_first=true", "--json")[1])
    assert (series["start"], series["step_seconds"]) == ("2024-02-01T00:00:00", 900)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("flow none.m", 2, "none.m: no such file"),
        ("flow island.m", 2, "island.m: bus 6: in an island without a source"),
        ("flow heavy.m", 3, "beyond voltage collapse. It has a solution up to about"),
        ("flow six.m --method fast", 2, "unknown power-flow method 'fast'"),
        ("run local-feedback --set sead=1", 2, "did you mean 'seed'"),
        ("run local-feedback --set seed", 2, "KEY=VALUE"),
        ("run local-feedback --set data.test=none.csv", 2, "none.csv: no such file"),
        ("run local-feedback --out .", 2, "never overwritten"),
        ("run local-feedback --resume", 2, "no unfinished run"),
        ("evaluate .", 2, "not a run folder"),
    ],
)
def test_bad_input_gets_one_line(dopf, tmp_path, arguments, status, message):
    (tmp_path / "island.m").write_text(
        feeder.CASE.replace(" 5 6 0.05 0.02  0 0 0 0 0 0 1", " 5 6 0.05 0.02  0 0 0 0 0 0 0")
    )
    (tmp_path / "heavy.m").write_text(feeder.CASE.replace(" 4 1 0.3 ", " 4 1 9.0 "))
    code, out, err = dopf(*arguments.split())
    assert (code, out.strip()) == (status, "")
    assert message in err and len(err.strip().splitlines()) == 1
    assert not (tmp_path / "runs").exists()
