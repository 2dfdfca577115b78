import numpy as np
import pytest

from dopf.errors import InputError


def column(cells, separator=";"):
    return f"n{separator}x\n" + "".join(f'{n}{separator}"{cell}"\n' for n, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234", "0.5"], [1.234, 0.5]),
        (["1.234", "0,5"], [1234, 0.5]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["12,34,567.5", "1 000"], [1234567.5, 1000]),
        (["1,5E-03", "2D2"], [0.0015, 200]),
        (["\u22121.5", "(2.5)", "3.5-", "+.5"], [-1.5, -2.5, -3.5, 0.5]),
        (["\uff11\uff12.\uff15", "'7"], [12.5, 7]),
        (["12.5 %", "50%"], [0.125, 0.5]),
        (["$12.50", "-$3"], [12.5, -3]),
        (["12,5 €", "3 €"], [12.5, 3]),
        (["TRUE", "false", "1"], [1, 0, 1]),
        (["-", "1", "n/e", "", "#N/A", "NULL"], [np.nan, 1, *[np.nan] * 4]),
    ],
)
def test_spellings(read, cells, expected):
    np.testing.assert_array_equal(read(column(cells))["x"], expected)


@pytest.mark.parametrize(("cell", "separator"), [("1.234", ";"), ("1,234", ";"), ("1,234", ",")])
def test_an_ambiguous_mark_needs_the_option(read, cell, separator):
    text = column(["985", cell], separator)
    with pytest.raises(InputError, match=f"line 3, column 'x': '{cell}' .* option `decimal`"):
        read(text)
    assert read(text, decimal=cell[1])["x"][1] == 1.234
    assert read(text, decimal="." if "," in cell else ",")["x"][1] == 1234


@pytest.mark.parametrize("rows", [2, 500])
def test_another_column_settles_the_mark(read, rows):
    assert read("a;b\n" + "0,5;1.234\n" * rows)["b"].eq(1234).all()


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["0.5", "0,5"], "line 3, column 'x': '0,5' has another decimal mark than '0.5' at line 2"),
        (["1", "2", "inf"], "line 4, column 'x': 'inf'"),
        (["1", "2", "1e999"], "line 4, column 'x': '1e999' is not finite"),
        (["1", "2", "1_000"], "line 4"),
        (["1", "2", "1.2.3"], "line 4"),
        (["1 kW", "2 MW"], "line 2"),
    ],
)
def test_bad_cells(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(column(cells))


@pytest.mark.parametrize("rows", [1, 500])
def test_own_marks_for_missing_values(read, rows):
    frame = read("a,b\n" + "1.5,2\n" * rows + "-999.0,fault\n3,4\n", missing=[-999, "Fault"])
    assert frame.iloc[-2].isna().all()
    assert frame.attrs["notes"] == ["2 values missing, in 'a', 'b'."]
