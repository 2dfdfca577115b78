import numpy as np
import pandas as pd
import pytest

import dopf
from tests import feeder


def test_bus_columns_replace_loads_and_leave_the_rest():
    data = dopf.Dataset.of(feeder.task(), pd.DataFrame({"p_3": [0.7, 0.8], "q_1": [0.1, 0.2]}))
    assert not data.timed
    np.testing.assert_array_equal(data[1].load_p, [0, 0.2, 0.8, 0.3, 0.1, 0.3])
    np.testing.assert_array_equal(data[1].load_q, [0.2, 0.1, 0.1, 0.15, 0.05, 0.1])
    assert data[np.zeros((3, 5), int)].shape == (3, 5)


def test_profiles_are_dealt_out_in_turn_and_scaled():
    frame = pd.DataFrame({"load_a": [2.0], "load_b": [3.0], "p_6": [1.0], "cloud": [9.0]})
    data = dopf.Dataset.of(feeder.task(), frame, load_scale=10)
    np.testing.assert_allclose(data[0].load_p, [0, 4, 6, 6, 3, 10])
    assert data.notes[0] == "Columns not used: cloud."
    assert "multiplied by load_a, load_b, which run from 2 to 3" in data.notes[1]


def test_availability_moves_the_box():
    task = feeder.task()
    data = dopf.Dataset.of(task, pd.DataFrame({"available_6": [0.25]}))
    np.testing.assert_allclose(task.devices.limits(data[0]).p_max, [0.6, 0.15])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"p_9": [1.0]}, r"day.csv: column 'p_9': six has no bus or node '9'"),
        ({"cloud": [1.0]}, r"day.csv: none of its columns \(cloud\)"),
        ({"p_2": [1.0], "P_2": [1.0]}, "'p_2' and 'P_2' set the same value"),
        ({"available_2": [1.0]}, "no device at 2"),
        ({"available_4": [0.5, 80.0]}, "data row 2: 80 is not an availability"),
        ({"p_2": [np.nan]}, "no row has a value"),
        ({"Load_MW": [2.5]}, "named like a power"),
    ],
)
def test_bad_columns_are_named(columns, message):
    with pytest.raises(dopf.InputError, match=message):
        dopf.Dataset.of(feeder.task(), pd.DataFrame(columns), origin="day.csv")


def test_a_gap_starts_an_episode_and_is_reported():
    frame = feeder.frame(10)
    frame.iloc[4:6, 0] = np.nan
    data = dopf.Dataset.of(feeder.task(), frame)
    assert data.episode.tolist() == [0, 0, 0, 0, 1, 1, 1, 1]
    assert data.step == 10
    assert "2 rows lack a value" in data.notes[0]


def test_validation_is_the_last_days():
    frame = feeder.frame(240).set_axis(pd.date_range("2024-01-01", periods=240, freq="1h"))
    train, validation = dopf.Dataset.of(feeder.task(), frame).split()
    assert train.index[-1] == pd.Timestamp("2024-01-08 23:00")
    assert validation.index[0] == pd.Timestamp("2024-01-09")
    assert len(train) + len(validation) == 240


def test_a_short_series_is_split_in_stretches():
    train, validation = feeder.data().split()
    assert not train.index.isin(validation.index).any()
    assert validation.episode.max() == 4
    assert len(validation) == pytest.approx(48, abs=5)


def test_a_bus_column_is_shared_among_its_phases():
    pytest.importorskip("opendssdirect")
    network = dopf.read_network("ieee13")
    data = dopf.Dataset.of(dopf.Task.of(network), pd.DataFrame({"p_675": [2.0], "q_611.3": [0.3]}))
    nodes = network.nodes_of("675")
    own = network.load_p[nodes]
    np.testing.assert_allclose(data[0].load_p[nodes], 2 * own / own.sum())
    assert data[0].load_q[network.nodes_of("611.3")] == 0.3
