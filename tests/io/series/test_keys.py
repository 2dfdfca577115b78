"""Tables in long form give one column per series, and never one of several merged."""

import decimal
import itertools

import numpy as np
import pandas as pd
import pytest

from dopf.errors import InputError

TIMES = pd.date_range("2024-01-30", periods=8, freq="h", name="time", unit="ns")


def long_form(**keys):
    """A row for each time and combination of keys. Series n has the values n + 0.25."""
    rows = [
        (time, *cells, number + 0.25)
        for number, cells in enumerate(itertools.product(*keys.values()))
        for time in TIMES
    ]
    return pd.DataFrame(rows, columns=["time", *keys, "x"])


SAVE = {
    "csv": lambda rows: rows.to_csv(index=False),
    "german": lambda rows: rows.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
    "shuffled": lambda rows: rows.sample(frac=1, random_state=0).to_csv(index=False),
    "parquet": lambda rows: pytest.importorskip("pyarrow") and rows.to_parquet(),
}


@pytest.mark.parametrize("save", SAVE.values(), ids=SAVE)
@pytest.mark.parametrize(
    "keys",
    [
        {"NODE": ["A", "B"], "LMP_TYPE": ["LMP", "MCC", "MCL"]},
        {"Kunde": [1, 2, 3], "Richtung": ["Bezug", "Rückspeisung"]},
        {"EAN": [871687120000000001, 871687120000000002], "Register": ["LVR", "TLV"]},
        {"país": ["ES", "PT"], "fuente": ["sol", "viento"], "escenario": ["alto", "bajo"]},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_a_column_per_combination_of_keys(read, keys, save):
    frame = read(save(long_form(**keys).assign(status="ok")))
    names = ["_".join(map(str, cells)) for cells in itertools.product(*keys.values())]
    assert frame.index.equals(TIMES)
    assert frame.to_dict("list") == {name: [n + 0.25] * 8 for n, name in enumerate(names)}


def test_a_key_that_repeats_another_is_left_out(read):
    rows = long_form(node=["A", "B"], type=["LMP", "MCC"])
    rows = rows.assign(node_id=rows["node"] + "1", item=rows["type"] + "_PRC")
    assert list(read(rows.to_csv(index=False))) == ["A_LMP", "A_MCC", "B_LMP", "B_MCC"]


def test_numbers_that_describe_a_series_or_its_hour_are_left_out(read):
    rows = long_form(node="AB", type="uv")
    rows = rows.assign(OPR_HR=rows["time"].dt.hour + 1, GROUP=rows["x"].astype(int))
    assert list(read(rows.to_csv(index=False))) == ["A_u", "A_v", "B_u", "B_v"]


def test_an_unknown_column_that_may_name_series_is_noted(read):
    frame = read(long_form(lot="AB").iloc[np.r_[:4, 12:16]].to_csv(index=False))
    assert "'lot' names different series, set the option `keys`" in frame.attrs["notes"][0]


def blocks(name, cells, days):
    """Two blocks of rows, the second some days after the first."""
    rows = long_form(**{name: cells})
    rows.loc[8:, "time"] += pd.Timedelta(days=days)
    return rows.to_csv(index=False, sep=";")


@pytest.mark.parametrize(
    ("name", "cells", "days"),
    [("Licznik", ["A1", "B7"], 9), ("lot", "AB", -9), ("Kohde", [4, 7], -9)],
)
def test_blocks_that_look_like_series_ask_for_the_keys(read, name, cells, days):
    text = blocks(name, cells, days)
    with pytest.raises(InputError, match=rf"line 10, column '{name}'.*`keys` to \['{name}'\]"):
        read(text)
    assert read(text, keys=name).mean().tolist() == [0.25, 1.25]


def test_blocks_of_numbered_houses_and_of_seasons(read):
    assert read(blocks("house", [1, 2], 9)).mean().to_dict() == {"1": 0.25, "2": 1.25}
    assert read(blocks("house", [1.0, 2.0], 9)).mean().tolist() == [0.25, 1.25]
    assert list(read(blocks("case", ["winter", "summer"], 180))) == ["x"]


def test_a_channel_that_few_meters_have(read):
    rows = long_form(meter="ABCDE", channel=["in", "out"]).query("channel == 'in' or meter == 'E'")
    assert list(read(rows.to_csv(index=False)))[-2:] == ["E_in", "E_out"]


@pytest.mark.parametrize("name", ["LCLid", "Zählpunkt", "Identifiant PRM", "customer_id", "CUPS"])
@pytest.mark.parametrize("overlap", [0, 1])
def test_series_that_share_few_times_or_none(read, name, overlap):
    rows = long_form(**{name: ["M1", "M2"]}).iloc[np.r_[: 4 + overlap, 12:16]]
    frame = read(rows.to_csv(index=False))
    assert frame.count().to_dict() == {"M1": 4 + overlap, "M2": 4}
    assert frame.mean().tolist() == [0.25, 1.25]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("status", "aaaabbbb"),
        ("zone", "NNHHHHNN"),
        ("day_id", [1, 1, 1, 1, 2, 2, 2, 2]),
        ("meter", [10, 10, 10, 11, 11, 12, 12, 12]),
        ("household", [300, 310, 300, 310, 300, 300, 310, 300]),
        ("id", range(8)),
        ("HYBRID", [0, 0, 0, 0, 1, 1, 1, 1]),
    ],
)
def test_what_describes_one_series_is_no_key(read, name, cells):
    frame = read(long_form().assign(**{name: list(cells)}).to_csv(index=False))
    assert frame["x"].tolist() == [0.25] * 8


def test_the_option_names_the_keys(read):
    text = long_form(lot=["07", "7"]).to_csv(index=False)
    assert read(text, keys="LOT").mean().to_dict() == {"07": 0.25, "7": 1.25}
    apart = long_form(meter="AB").iloc[np.r_[:4, 12:16]].to_csv(index=False)
    assert list(read(apart, keys=[])) == ["x"]
    with pytest.raises(InputError, match="no column 'lots'"):
        read(text, keys=["lots"])


@pytest.mark.parametrize(
    ("rows", "advice"),
    [
        (long_form(lot=[1, 2]), r"differ in 'lot'.* `keys` to \['lot'\]"),
        (long_form(bus="AB", lot=[1, 2]), r"`keys` to \['bus', 'lot'\]"),
        (long_form(tag="ab").iloc[:9], r"`keys` to \['tag'\]"),
        (long_form(lot=[1, 2]).drop(columns="lot"), "several series.*`keys` or `time`"),
    ],
)
def test_an_error_never_advises_merging_series(read, rows, advice):
    with pytest.raises(InputError, match=advice) as error:
        read(rows.to_csv(index=False))
    assert "duplicates" not in str(error.value)


def test_two_series_do_not_share_a_name(read):
    with pytest.raises(InputError, match="two series would be named 'a_b_c'"):
        read(long_form(u=["a", "a_b"], v=["b_c", "c"]).to_csv(index=False))


def test_a_key_of_p_and_q_makes_loads(read):
    frame = read(
        long_form(bus=[7], quantity="PQ").assign(unit="kW").to_csv(), keys=["bus", "quantity"]
    )
    assert frame.iloc[0].to_dict() == {"p_7": 0.00025, "q_7": 0.00125}


def test_hours_across_the_top_with_two_keys_and_the_date_above(read):
    lines = ["Day-ahead prices", "07/14/2024", "", ",,,Hours end in Eastern Standard Time"]
    lines.append("Node,Type,Value," + ",".join(f"HE {hour}" for hour in range(1, 25)))
    for n, (node, part) in enumerate(itertools.product("AB", ["LMP", "MCC"])):
        lines.append(f"{node},Hub,{part}," + ",".join(f"{n}.{hour:02}" for hour in range(24)))
    frame = read("\r\n".join(lines))
    assert list(frame.index) == list(pd.date_range("2024-07-14", periods=24, freq="h", tz="-05:00"))
    assert frame.iloc[-1].to_dict() == {"A_LMP": 0.23, "A_MCC": 1.23, "B_LMP": 2.23, "B_MCC": 3.23}


@pytest.mark.parametrize("text_type", [object, "string", "category"])
def test_parquet_with_text_and_decimals(read, text_type):
    pytest.importorskip("pyarrow")
    rows = long_form(meter="AB")
    rows = rows.assign(y=rows["x"].map(decimal.Decimal), note=[None, "ok"] * 8, tags=[[1]] * 16)
    texts = ["time", "meter", "x"]
    rows[texts] = rows[texts].astype(str).astype(text_type)
    frame = read(rows.to_parquet())
    assert frame.index.equals(TIMES)
    assert frame.mean().to_dict() == {"x_A": 0.25, "x_B": 1.25, "y_A": 0.25, "y_B": 1.25}
    rows["x"] = ["1.5"] * 11 + ["fault"] + ["2"] * 4
    with pytest.raises(InputError, match="row 12, column 'x': 'fault'"):
        read(rows.to_parquet())
