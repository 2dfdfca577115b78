import re
import warnings

import numpy as np
import pytest

import dopf
from dopf.cases.reader import compared_with_training, read_case
from dopf.runs.config import load_config
from tests import feeder


@pytest.fixture
def case(tmp_path):
    (tmp_path / "six.m").write_text(feeder.CASE)
    feeder.frame().to_csv(tmp_path / "train.csv")
    feeder.frame(seed=1).to_csv(tmp_path / "test.csv")
    files = {"network": "six.m", "data.train": "train.csv", "data.test": "test.csv"}
    files = {key: tmp_path / name for key, name in files.items()}
    return lambda settings=None: dopf.load_case("local-feedback", files | (settings or {}))


@pytest.mark.filterwarnings("error::dopf.InputWarning")
def test_the_built_in_case_breaks_its_limits_and_is_split_by_date():
    case = dopf.load_case("local-feedback", {"data.train.step": "15min"})
    assert (
        case.train.index[-1]
        < case.validation.index[0]
        < case.validation.index[-1]
        < case.test.index[0]
    )
    assert [device.bus for device in case.config.devices] == [
        "5",
        "7",
        "10",
        "12",
        "15",
        "18",
        "28",
        "33",
    ]
    assert "8 solar inverters of 0.84 MW were placed" in case.notes[0]
    for period in (case.validation, case.test):
        assert dopf.evaluate(case.task, dopf.Uncontrolled(), period).max_violation.max() > 0.02


def test_the_generators_of_a_file_are_the_devices(case):
    loaded = case({"voltage.min": 0.9})
    assert loaded.task.devices.node.tolist() == [3, 5]
    assert loaded.task.network.v_min.tolist() == [0.95] + 5 * [0.9]


def test_listed_devices_get_their_defaults(case):
    listed = [{"bus": 3, "p_max": 1.0}, {"bus": 3, "p_max": 0.5, "q_min": 0, "s_max": 0.5}]
    devices = case({"devices": listed}).task.devices
    assert devices.names == ("der3", "der3#2")
    np.testing.assert_allclose(
        [devices.rating.q_min, devices.rating.q_max], [[-0.44, 0], [0.44, 0.22]]
    )
    assert devices.rating.s_max.tolist() == [np.inf, 0.5]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"devices": [{"bus": 9, "p_max": 1}]}, "devices.0: six has no bus or node '9'"),
        ({"devices": [{"bus": 2, "p_max": 1, "p_min": 2}]}, "devices.0: p_min exceeds p_max"),
        (
            {"devices": [{"bus": 2, "p_max": 1, "availability": "sun"}]},
            "train.csv: no column 'sun'",
        ),
        ({"data.test.start": "2030-01-01"}, "test.csv: no row from 2030-01-01"),
        ({"data.test.start": "01.07.2023"}, "should be a date such as 2016-07-31"),
        ({"data.test.rename": {"x": "load"}}, "no column x to rename"),
        ({"training.batch": 10**12}, "training.batch = 1000000000000 needs at least .* GB"),
        ({"controller.hidden": [10**7, 10**7]}, "controller.hidden = .* GB of memory"),
        ({"voltage.min": 1.2}, "lower voltage limit exceeds the upper"),
    ],
)
def test_bad_input_is_named(case, settings, message):
    with pytest.raises(dopf.InputError, match=message):
        case(settings)


def test_load_beyond_collapse_is_named(case, tmp_path):
    with pytest.raises(
        dopf.NoSolutionError, match=r"train.csv: 2024-01-01 00:00:00: .*voltage collapse"
    ):
        case({"data.load_scale": 1000})
    frame = feeder.frame()
    frame.iloc[6] *= 100
    frame.to_csv(tmp_path / "train.csv")
    with (
        pytest.warns(dopf.InputWarning, match="is an outlier"),
        pytest.warns(dopf.InputWarning, match=r"00:01:00: .*\(1 of 240 rows"),
    ):
        loaded = case()
    assert len(loaded.train) + len(loaded.validation) == 239


def test_testing_on_training_rows_is_pointed_out(case, tmp_path):
    with pytest.warns(dopf.InputWarning, match="240 test rows are in data.train too"):
        case({"data.test": tmp_path / "train.csv"})


def test_generators_without_costs_count_as_renewables(case, tmp_path):
    (tmp_path / "six.m").write_text(feeder.CASE.partition("mpc.gencost")[0])
    loaded = case()
    assert "The file gives no costs" in loaded.notes[0]
    assert (dopf.evaluate(loaded.task, dopf.Uncontrolled(), loaded.test).dispatch.p == 0.6).all()


def test_a_marker_is_found_before_resampling_hides_it(case, tmp_path):
    frame = feeder.frame(seed=1).assign(load=1.0)
    frame.iloc[[7, 200], -1] = -999
    frame.to_csv(tmp_path / "test.csv")
    feeder.frame().assign(load=1.0).to_csv(tmp_path / "train.csv")
    with pytest.raises(dopf.InputError, match=r"test.csv: column 'load', .* 00:01:10: -999 \(the"):
        case({"data.test.step": "10min"})
    with warnings.catch_warnings(action="error", category=dopf.InputWarning):
        assert (case({"data.test.options": {"missing": [-999]}}).test.values[:, -1] == 1).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data.test": "copy.csv"}, "Test rows also occur in the training data.*: 60 test rows"),
        ({"data.train": ["later.csv", "copy.csv"], "data.test": "copy.csv"}, "60 test rows"),
        ({"data.validation": "copy.csv"}, "60 validation rows are in data.train"),
        (
            {"data.test": "copy.csv", "data.test.step": "1min", "data.train.step": "4s"},
            "10 test rows",
        ),
        ({"data.test.rename": {"q_6": "q6"}}, "data.train has the column q_6 and data.test"),
        ({"voltage.max": 10}, "voltage.max is 10, but it is in p.u."),
        ({"devices": [{"bus": 3, "p_max": 500}]}, "devices.0.p_max is 500, but it is in MW"),
    ],
)
def test_doubtful_input_is_pointed_out(case, tmp_path, monkeypatch, settings, message):
    monkeypatch.chdir(tmp_path)
    feeder.frame().iloc[60:120, ::-1].shift(freq="7D").to_csv("copy.csv")
    feeder.frame(seed=2, start="2024-01-08 00:20").to_csv("later.csv")
    with pytest.warns(dopf.InputWarning) as caught:
        loaded = case(settings)
    found = [str(x.message) for x in caught if re.search(message, str(x.message))]
    assert found and found[0] in loaded.notes


def test_an_evaluation_is_compared_with_the_training_data(case, tmp_path):
    feeder.frame().iloc[:50].to_csv(tmp_path / "test.csv")
    config = load_config("local-feedback", {"network": tmp_path / "six.m"} | files_in(tmp_path))
    tested = read_case(config, training=False)
    with pytest.warns(dopf.InputWarning, match="50 test rows are in data.train"):
        compared_with_training(tested)
    (tmp_path / "train.csv").unlink()
    assert compared_with_training(tested).notes == tested.notes


def files_in(folder):
    return {f"data.{name}": folder / f"{name}.csv" for name in ("train", "test")}


def test_a_missed_pv_column_is_pointed_out_where_it_would_be_followed(case, tmp_path):
    feeder.frame().assign(pv=0.5).to_csv(tmp_path / "train.csv")
    feeder.frame(seed=1).assign(PV=0.5).to_csv(tmp_path / "test.csv")
    with warnings.catch_warnings(action="error", category=dopf.InputWarning):
        case()
    (tmp_path / "six.m").write_text(feeder.CASE.partition("mpc.gencost")[0])
    with (
        pytest.warns(dopf.InputWarning, match="data.test: .* 'PV' to be 'pv'"),
        pytest.warns(dopf.InputWarning, match="'pv' is in data.train but not in data.test"),
    ):
        case()
    with pytest.raises(dopf.InputError, match=r"no column 'pv'.* 'PV' to be 'pv'"):
        case({"devices": [{"bus": 3, "p_max": 1, "availability": "pv"}]})


@pytest.mark.parametrize(
    ("study", "column", "more"),
    [
        ("robust-dispatch", "wind", {"alternate_weeks": False}),
        ("anm", "wind_speed", {"data.test": "sampled"}),
    ],
)
def test_the_studies_with_readers_of_their_own_refuse_markers(study, column, more, tmp_path):
    frame = feeder.frame()[["p_4"]].set_axis([column], axis=1)
    frame.iloc[5] = -999
    frame.to_csv(tmp_path / "train.csv")
    frame.to_csv(tmp_path / "test.csv")
    with pytest.raises(dopf.InputError, match=f"'{column}', .* 00:00:50: -999 looks like"):
        dopf.load_case(study, files_in(tmp_path) | more)


@pytest.mark.parametrize(
    ("study", "key"),
    [
        ("safe-proxy", "training.batch"),
        ("dual-gnn", "gnn.width"),
        ("anm", "runs.count"),
        ("consensus", "vehicles.count"),
        ("robust-dispatch", "errors.splits"),
    ],
)
def test_a_size_beyond_any_memory_is_refused_before_anything_is_read(study, key):
    with pytest.raises(dopf.InputError, match=f"{key} = .* GB of memory"):
        dopf.load_case(study, {key: 10**13, "network": "absent.m"})
