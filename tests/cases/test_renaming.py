"""What a config's columns hold after ``rename``, at another step."""

import numpy as np
import pandas as pd
import pytest

from dopf.cases.schema import Series
from dopf.cases.series import aligned, column_names, read_frames
from dopf.errors import InputError, InputWarning


@pytest.fixture
def column(tmp_path):
    """Two hours, and then an hour in quarters, of one column in half hours."""
    times = pd.date_range("2024-01-01", periods=12, freq="15min", name="time")

    def read(old, new, load_scale=1.0, **keys):
        values = pd.Series([8, 4, 1, 2, 3, 2], times[[0, 4, 8, 9, 10, 11]], name=old)
        values.to_csv(path := tmp_path / "data.csv")
        source = Series(series=str(path), rename={old: new}, **keys)
        frames = read_frames(source, load_scale)
        return aligned(source, frames, column_names(frames), "30min", "1h")[new].to_numpy()

    return read


HELD, POWER = np.array([8, 8, 4, 4, 1.5, 2.5]), np.array([8, 8, 4, 4, 6, 10])
LINE = np.array([8, 6, 4, 2.5, 1.5, 2.5])


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("DE-LU", "price", HELD),
        ("Preis", "signal", HELD),
        ("Bezug [kWh]", "p_4", POWER / 1000),
        ("Bezug [kWh]", "load", POWER / 4),
        ("GHI (Wh/m2)", "irradiance", POWER),
        ("Bezug [kW]", "p_4", LINE / 1000),
        ("Demand", "load", LINE),
    ],
)
def test_a_renamed_column_keeps_its_quantity(column, old, new, expected):
    np.testing.assert_allclose(column(old, new), expected)


def test_a_load_scale_that_converts_the_unit_is_not_applied_twice(column):
    with pytest.warns(InputWarning, match="load_scale is taken to convert p_4"):
        np.testing.assert_allclose(column("Bezug [kW]", "p_4", 0.001), LINE)


def test_the_key_resample_settles_the_rule(column):
    np.testing.assert_allclose(column("a", "load", resample={"load": "hold"}), HELD)
    with pytest.raises(InputError, match="`resample` names no column a; there are load"):
        column("a", "load", resample={"a": "hold"})
