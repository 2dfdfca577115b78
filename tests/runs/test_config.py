import pytest
import tomli_w

import dopf
from dopf.runs.config import builtin_configs, load_config, parse_setting


@pytest.mark.parametrize("name", builtin_configs())
def test_a_resolved_config_reads_back_the_same(name, tmp_path):
    changes = {"devices": [{"bus": 18, "p_max": 1}], "training.lambda": "learned"}
    config = load_config(name, changes if name == "local-feedback" else {})
    (tmp_path / "again.toml").write_text(tomli_w.dumps(config.plain()))
    assert load_config(tmp_path / "again.toml") == config


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a=1", 1),
        ("a = 1e-3", 1e-3),
        ("a=[8, 8]", [8, 8]),
        ("a=../x=y.csv", "../x=y.csv"),
        ("a=true", True),
    ],
)
def test_settings_are_toml_or_text(text, value):
    assert parse_setting(text) == ("a", value)


def test_a_path_replaces_a_whole_period_and_a_key_changes_part_of_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = {"data.train": "a.csv", "data.train.step": "5s", "data.test.end": "2016-07-19"}
    data = load_config("local-feedback", settings).data
    assert (data.train.series, data.train.step, data.train.start) == (
        str(tmp_path / "a.csv"),
        "5s",
        None,
    )
    assert (data.test.series, data.test.end) == ("simbench", "2016-07-19")


def test_a_file_inherits_from_its_study_and_anchors_its_paths(tmp_path):
    (tmp_path / "mine.toml").write_text(
        'study = "safe-proxy"\nnetwork = "grid/a.m"\n'
        '[data.test]\nseries = "b.csv"\nstart = 2020-01-02\n'
    )
    config = load_config(tmp_path / "mine.toml")
    assert config.network == str(tmp_path / "grid" / "a.m")
    assert (config.data.test.start, config.data.test.end) == ("2020-01-02", None)
    assert config.training == load_config("safe-proxy").training


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"training.stps": 3}, "--set training.stps: unknown key; did you mean 'steps'"),
        ({"colour": 3}, "--set colour: unknown key; there are study, network"),
        ({"training.beta": 2}, "training.beta: should be less than 1, not 2"),
        (
            {"training.lambda": "big"},
            "training.lambda: should be a valid number.*or should be 'learned'",
        ),
        ({"training": 5}, "training: should be a table"),
        ({"devices": [{"bus": 3}]}, "devices.0.p_max: this key is required"),
        ({"data.test.stat": 1}, "data.test.stat: unknown key; did you mean 'start'"),
        ({"seed.x": 1}, "'seed' has no entry 'x'"),
        ({"policies.a/b.class": "m:C"}, "policies.a/b"),
        ({"voltage.max": 105}, "voltage.max: should be a voltage in p.u.*not 105"),
        ({"voltage.min": 207, "voltage.max": 1e3}, "voltage.min: should be a voltage in p.u."),
        ({"devices": [{"bus": 3, "p_max": 1, "availability": 0.8}]}, "should name a column"),
        ({"study": "other"}, "use one of local-feedback"),
    ],
)
def test_a_bad_key_is_named(settings, message):
    with pytest.raises(dopf.InputError, match=message):
        load_config("local-feedback", settings)


def test_a_bad_file_is_named(tmp_path):
    with pytest.raises(dopf.InputError, match="no such file or built-in config"):
        load_config("local-fedback")
    (tmp_path / "a.toml").write_text('study = "safe-proxy"\nseed = \n')
    with pytest.raises(dopf.InputError, match=r"a.toml: not valid TOML.*line 2"):
        load_config(tmp_path / "a.toml")
