import csv

import numpy as np
import pandas as pd
import pytest

from dopf.errors import InputError
from dopf.io import export
from dopf.io.export import write_csv
from dopf.io.series import read_series


def written(frame, tmp_path):
    write_csv(frame, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\uff1d1", '=T("a,b")'])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_stay_text(tmp_path, name, dtype):
    frame = pd.DataFrame({name: pd.array([name], dtype)})
    assert written(frame, tmp_path) == [[f"'{name}"], [f"'{name}"]]


def test_a_formula_after_another_locales_separator(tmp_path):
    assert written(pd.DataFrame({"bus": ["a;=1", "a\n=1"]}), tmp_path)[1:] == [
        ["a;'=1"],
        ["a\n'=1"],
    ]


def test_plain_names_and_numbers_are_unchanged(tmp_path):
    names = ["18", "671.10", "-5", "Süd, 2", 'the "old" one', "a-b=c"]
    rows = written(pd.DataFrame({"bus": names, "p": -1.5e-7, "n": -3}), tmp_path)
    assert rows == [["bus", "p", "n"], *([name, "-1.5e-07", "-3"] for name in names)]


def test_a_series_survives_the_round_trip(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_ROWS_AT_ONCE", 7)
    index = pd.date_range("2021-10-30 20:00", periods=30, freq="h", tz="Europe/Berlin", unit="ns")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), index, ["a", "b"])
    frame.iloc[3, 0] = np.nan
    write_csv(frame.reset_index(names="time"), tmp_path / "out.csv")
    again = read_series(tmp_path / "out.csv", time_zone="Europe/Berlin")
    pd.testing.assert_frame_equal(
        again, frame.rename_axis("time"), check_freq=False, check_exact=True
    )


def test_an_unwritable_path(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / "absent" / "out.csv")
