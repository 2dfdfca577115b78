"""Any methods on one case, in one table. The case is that of the other runs, and so compiled."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import dopf
from dopf.methods import registry
from dopf.runs import trials
from dopf.runs.config import config_for, load_config
from tests import feeder
from tests.runs import study

pytestmark = pytest.mark.filterwarnings("ignore:.*(was skipped|none of the methods)")


class Fixed(dopf.Policy):
    """The same reactive power at all times."""

    feedback = False

    def __init__(self, q=0.25):
        self.q = q

    def __call__(self, task, observation):
        return dopf.Dispatch(0.0, self.q)


class Refusing(dopf.Method):
    def supports(self, case):
        return "it needs a loop"


class Failing(dopf.Method):
    def build(self, case, seed):
        raise dopf.NoSolutionError("no luck")


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    monkeypatch.setattr(trials, "decision_timer", lambda *_: lambda: {"decision_ms": 1.0})
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))


def test_what_does_not_apply_or_fails_is_listed_and_stops_nothing(config, tmp_path, no_report):
    methods = ["none", "forecast-mpc", Refusing, Failing, Fixed, "none-untrained"]
    with pytest.warns(dopf.InputWarning, match="forecast-mpc was skipped"):
        table = dopf.compare(config, methods, out=tmp_path / "run")
    assert list(table.index) == ["none", "Fixed"]
    assert table.loc["Fixed", "cost"] == pytest.approx(2 * 0.25**2)
    skipped = json.loads((tmp_path / "run" / "results.json").read_text())["skipped"]
    assert skipped == table.attrs["skipped"]
    assert (skipped["Refusing"], skipped["Failing"]) == ("it needs a loop", "no luck")
    assert "days = true" in skipped["forecast-mpc"] and "no weights" in skipped["none-untrained"]
    names = {"voltage_element": str}
    written = pd.read_csv(tmp_path / "run" / "results.csv", index_col="policy", dtype=names)
    pd.testing.assert_frame_equal(written, table, check_dtype=False)
    assert "Refusing was skipped: it needs a loop." in str(dopf.open_run(tmp_path / "run"))


def test_a_method_is_added_without_repeating_the_rest(config, whole, tmp_path, monkeypatch):
    ran, trial = [], trials.Trials._trial
    monkeypatch.setattr(trials.Trials, "_trial", lambda *x: ran.append(x[1]) or trial(*x))
    dopf.register("fixed", q=0.125)(Fixed)
    before, folder = dopf.open_run(whole), shutil.copytree(whole, tmp_path / "run")
    after = dopf.run(config, {"methods": ["fixed"]}, out=folder, resume=True)
    assert ran == ["fixed"]
    assert after.results["policies"] == before.results["policies"] | {
        "fixed": after.results["policies"]["fixed"]
    }
    fresh = dopf.compare(config, ["fixed", "optimum"])
    assert after.table.loc["fixed", "gap"] == pytest.approx(fresh.loc["fixed", "gap"], rel=1e-9)
    assert after.load("fixed")[1].q == 0.125
    with pytest.raises(dopf.InputError, match=r"training\.steps was 300 and is 5"):
        dopf.run(config, {"methods": ["proxy"], "training.steps": 5}, out=folder, resume=True)


def test_a_reference_that_is_added_gives_the_others_their_gap(config, whole, tmp_path, no_report):
    assert dopf.compare(config, "none", out=tmp_path)["gap"].isna().all()
    gap = dopf.compare(config, "optimum", out=tmp_path, resume=True).loc["none", "gap"]
    assert gap == pytest.approx(dopf.open_run(whole).table.loc["none", "gap"], rel=1e-9)


def test_an_untrained_method_is_its_initial_weights(config):
    case = dopf.load_case(config)
    first = dopf.list_methods()["local-feedback"].build(case, 0)
    table = dopf.compare(case, {"local-feedback-untrained": "local-feedback-untrained", "a": first})
    assert table.loc["local-feedback-untrained", "cost"] == table.loc["a", "cost"]


def test_a_case_of_ones_own_needs_no_config():
    case = dopf.Case.of(feeder.task(), feeder.data(), feeder.data(seed=1))
    cost = dopf.evaluate(case.task, Fixed(), case.test).cost.mean()
    assert dopf.compare(case, [Fixed]).loc["Fixed", "cost"] == pytest.approx(cost)


def test_training_reaches_every_trained_method_unless_that_has_its_own():
    given = {"training.steps": 7, "direct.steps": 9, "settings.proxy.training.steps": 3}
    config = load_config("compare", given)
    assert (config.gnn.steps, config.recurrent.steps, config.tuning.steps) == (7, 7, 7)
    assert config.direct.steps == 9
    assert [config_for(config, name).training.steps for name in ("proxy", "projected")] == [3, 7]
    assert load_config("compare", {"training.steps": 5000}).tuning.steps == 20


def test_a_config_with_a_battery_is_one_case_under_three_presets(tmp_path):
    (tmp_path / "six.m").write_text(feeder.CASE)
    series = {"series": ["simbench", "nl-prices"], "step": "4h", "start": "2016-07-01"}
    settings = {
        "network": tmp_path / "six.m",
        "use_equipment": False,
        "costs": {},
        "storage_target.hard": True,
        "devices": [{"bus": 6, "p_max": 1.0, "availability": "pv", "additional": True}],
        "storage": [{"bus": 4, "p_max": 0.1, "capacity": 0.5}],
        "chargers": [],
        "consumers": [],
        "data.train": series | {"end": "2016-07-05"},
        "data.test": series | {"start": "2016-07-06", "end": "2016-07-06"},
    }
    first, *others = (dopf.load_case(x, settings) for x in ("compare", "safe-proxy", "dual-gnn"))
    assert first.test.episodic and first.task.devices.names == ("der6", "storage4")
    assert all(case.digests() == first.digests() for case in others)


@pytest.mark.parametrize(
    ("methods", "settings", "message"),
    [
        (["drop"], {}, "no method 'drop' is registered; did you mean 'droop'"),
        (["lookahead-N"], {}, "put a number in place of N"),
        ({"none": Fixed}, {}, "'none' is a registered method"),
        (["proxy-projected"], {"settings.proxy-projected.training.steps": 1}, "fitted as 'proxy'"),
        ([3], {}, "not a subclass of dopf.Policy"),
        (["none"], {"settings.none.voltage.max": 1.1}, "only the methods' tables can differ"),
        (["droop"], {"settings.droop.training.stps": 1}, "did you mean 'steps'"),
        (["none"], {"flexibility": "low"}, "flexibility: would have no effect"),
    ],
)
def test_bad_input_is_named_before_any_work(config, tmp_path, methods, settings, message):
    with pytest.raises(dopf.InputError, match=message):
        dopf.compare(config, methods, settings, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_costs_are_money_with_and_without_days():
    short = {"network": "case118", "data.train.start": "2016-07-08", "data.test.end": "2016-07-18"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dopf.cases.reader.collapsed_rows", lambda _, x: np.zeros(len(x), bool))
        days, steps = (dopf.load_case("compare", short | {"days": x}) for x in (True, False))
    assert days.test.episodic and not steps.test.episodic
    assert all(days.digests()[key] == steps.digests()[key] for key in ("network", "devices"))
    np.testing.assert_array_equal(days.test[:].tariff, steps.test[:].tariff)


def test_a_key_that_no_method_reads_gets_a_warning(config):
    with pytest.warns(dopf.InputWarning, match=r"gnn\.width.*none of the methods reads it"):
        dopf.compare(config, ["none"], {"gnn.width": 3})


def test_the_command_lists_and_compares(config, tmp_path):
    assert "lookahead-N" in study.finish(study.start(tmp_path, "list"))
    settings = [f"data.{name}={config.parent / name}.csv" for name in ("train", "test")]
    arguments = "compare", str(config.parent / "six.m"), "--methods", "none,hindsight"
    printed = study.finish(study.start(tmp_path, *arguments, "--out", "run", settings=settings))
    assert "hindsight was skipped: it plans over a day" in printed
    assert "hindsight was skipped" in (tmp_path / "run" / "report.html").read_text()
