import datetime as dt
import io
import sys

import numpy as np
import pandas as pd
import pytest

from dopf.errors import InputError
from dopf.io import files
from dopf.io.series import table

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("pyarrow")

TIMES = pd.date_range("2021-10-31", periods=6, freq="h", name="time", unit="ns")
CLEAN = pd.DataFrame({"p_2": [1.234, 2, np.nan, 4, 5, 6], "pv": np.arange(6.0)}, TIMES)
ROWS = [
    ["time", "p_2", "pv"],
    *([t, "-" if np.isnan(p) else p, pv] for t, p, pv in CLEAN.itertuples()),
]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    "sheets",
    [
        {"a": ROWS},
        {"a": [["Loads"], [], *([None, *row] for row in ROWS), [None, "Total", 1, 2]]},
        {"about": [["Made in", 2021]], "data": ROWS},
        {"a": [["date", "time", "p_2", "pv"], *([t.date(), t.time(), *v] for t, *v in ROWS[1:])]},
        {"a": [*ROWS[:-1], [ROWS[-1][0] - dt.timedelta(milliseconds=1), "6,0", "5"]]},
    ],
    ids=["plain", "title and total", "cover sheet", "date and time", "drift and text"],
)
def test_workbooks(read, sheets):
    pd.testing.assert_frame_equal(read(workbook(**sheets), "a.xlsx"), CLEAN, check_freq=False)


def test_choosing_a_sheet(read):
    content = workbook(north=ROWS, south=[["x"], [1], ["?!"], [2], [3]])
    assert "not 'south' (option `sheet`)" in read(content).attrs["notes"][0]
    with pytest.raises(InputError, match="sheet 'south', row 3, column 'x'"):
        read(content, sheet="south")
    with pytest.raises(InputError, match="no sheet 'east'; there are north, south"):
        read(content, sheet="east")


def test_a_formula_that_was_never_computed_is_not_a_gap(read):
    with pytest.raises(InputError, match="cell B3: the formula has no stored result"):
        read(workbook(a=[["a", "b"], [1, 2], [3, "=A3*2"]]))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("indexed", [True, False])
def test_parquet(read, zone, indexed):
    clean = CLEAN.set_axis(
        pd.date_range(TIMES[0], periods=6, freq="h", tz=zone, name="time", unit="ns")
    )
    saved = clean.astype({"p_2": "Float64", "pv": "int8"}).assign(site="north")
    frame = read((saved if indexed else saved.reset_index()).to_parquet())
    pd.testing.assert_frame_equal(frame, clean, check_freq=False)


@pytest.mark.parametrize(
    "save", [lambda: workbook(a=ROWS), CLEAN.to_parquet], ids=["xlsx", "parquet"]
)
class TestRefusals:
    def test_cut_off(self, read, save):
        with pytest.raises(InputError, match="is a damaged"):
            read(save()[:-50])

    def test_too_many_cells(self, read, save, monkeypatch):
        monkeypatch.setattr(table, "MAX_CELLS", 10)
        with pytest.raises(InputError, match="cells or more; the limit is 10"):
            read(save())

    def test_missing_extra(self, read, save, monkeypatch):
        content = save()
        for module in ("openpyxl", "pyarrow.parquet"):
            monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match="'tables' extra"):
            read(content)


def test_a_workbook_is_measured_before_it_is_unpacked(read, monkeypatch):
    content = workbook(a=ROWS)
    monkeypatch.setattr(files, "MAX_BYTES", len(content))
    with pytest.raises(InputError, match="unpacks to more than"):
        read(content)


def test_old_workbooks_are_named(read):
    with pytest.raises(InputError, match=r"\.xls .* save it as \.xlsx"):
        read(b"\xd0\xcf\x11\xe0" + bytes(100))
