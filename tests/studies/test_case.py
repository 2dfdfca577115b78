import numpy as np
import pytest

import dopf
from tests import feeder


@pytest.fixture
def case(tmp_path):
    (tmp_path / "six.m").write_text(feeder.CASE)
    feeder.frame().to_csv(tmp_path / "train.csv")
    feeder.frame(seed=1).to_csv(tmp_path / "test.csv")
    files = {"network": "six.m", "data.train": "train.csv", "data.test": "test.csv"}
    files = {key: tmp_path / name for key, name in files.items()}
    return lambda settings=None: dopf.load_case("local-feedback", files | (settings or {}))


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
    with pytest.warns(dopf.InputWarning, match=r"00:01:00: .*\(1 of 240 rows"):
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
