import csv
import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from dopf.errors import InputError
from dopf.io.series import builtin_series, read_series


def test_builtin_series():
    assert "simbench" in builtin_series()
    frame = read_series("simbench")
    assert len(frame) == 366 * 96
    assert set(np.diff(frame.index.asi8)) == {pd.Timedelta("15min").value}
    with pytest.raises(InputError, match=r"no such file or built-in series; there are .*simbench"):
        read_series("simbenc")


def test_the_readers_import_no_jax():
    code = "import sys, dopf.io.align, dopf.io.export, dopf.io.sessions; exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "text",
    [
        "p_2 [kW],Q_2 (kvar),pv [kW]\n500,250,7\n",
        "p_2_kw,q_2_kvar,pv [kW]\n500,250,7\n",
        "p_2,q_2,pv [kW]\nW,Mvar,kW\n500000,0.25,7\n",
        "p_2,q_2,pv [kW]\n500 kW,250 kvar,7\n",
    ],
)
def test_loads_are_converted_to_megawatts(read, text):
    frame = read(text)
    assert frame.to_dict("list") == {"p_2": [0.5], "q_2": [0.25], "pv [kW]": [7]}
    assert any("Converted to MW" in note for note in frame.attrs["notes"])


def test_a_load_column_is_never_dropped(read):
    assert list(read("p_2,p_3,other\n1,,\n2,,\n")) == ["p_2", "p_3"]
    with pytest.raises(InputError, match="line 2, column 'p_3': 'off'"):
        read("p_2,p_3\n1,off\n2,off\n")


def test_choosing_columns(read):
    text = "made,valid,a,B,c\n2024-01-01,2024-01-02,1,2,3\n2024-01-01,2024-01-03,4,5,?!\n"
    frame = read(text, time="valid", columns=["b", "a"])
    assert frame.to_dict("split")["data"] == [[2, 1], [5, 4]]
    assert list(frame.index.day) == [2, 3]
    assert isinstance(read(text, time=False, columns=["a"]).index, pd.RangeIndex)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timezone": "UTC"}, "no option `timezone`; did you mean `time_zone`"),
        ({"day_first": "no"}, "the option `day_first` should be a valid boolean, not 'no'"),
        ({"decimal": ";"}, "the option `decimal`"),
        ({"time_zone": "Mars/Base"}, "the option `time_zone` must be like"),
        ({"encoding": "utf-9"}, "no text encoding called 'utf-9'"),
        ({"separator": ";;"}, "one character"),
        ({"header": 9}, "line 9, which is empty"),
        ({"columns": ["lod"]}, "no column 'lod'; did you mean 'load'"),
        ({"columns": []}, "no column"),
        ({"time": "load"}, "line 2, column 'load': '1' is not a date"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        read("time,load\n2024-01-01,1\n", **options)


def test_damaged_files_are_read_or_refused_with_a_message(read):
    samples = [
        "Title\nMTU (CET);p_2 [kW]\n31.10.2021 02:00 - 03:00;1,5\n31.10.2021 02:00 - 03:00;-\n",
        "year,month,day,hour,bus,p\n2021,3,28,1,a,1\n2021,3,28,1,b,2\n2021,3,28,24,a,3\n",
        "Demand 05/04/2023,00:00,12:00,00:00\nLoad,1,2,3\nPV,0,5,\n",
    ]
    rng = random.Random(0)
    for _ in range(200):
        text = rng.choice(samples)
        at = rng.randrange(len(text))
        text = text[:at] + rng.choice([*',;\n" -:.09x', ""]) + text[at + rng.choice([0, 1, 8]) :]
        try:
            frame = read(text)
        except InputError as error:
            assert "data.csv: " in str(error)
        else:
            assert frame.index.is_unique and frame.index.is_monotonic_increasing
            assert set(frame.dtypes) == {np.dtype(float)}


@pytest.mark.parametrize("name", ["ieee37/test", "ieee37/train", "solar33/train", "solar33/test"])
def test_reference_loads(reference_data, name):
    path = reference_data / f"{name}.csv"
    expected = pd.read_csv(path, float_precision="round_trip").drop(columns="time", errors="ignore")
    frame = read_series(path)
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), expected, check_exact=True)
    assert frame.attrs["notes"] == []


def test_reference_exports(reference_data):
    folder = reference_data / "series"
    path = folder / "entsoe_hourly_2021.csv"
    prices = read_series(path)
    hours = pd.date_range("2020-12-31 23:00", periods=8760, freq="h", tz="UTC")
    assert list(prices.index) == list(hours)
    assert list(prices.iloc[:, 0]) == list(pd.read_csv(path).iloc[:, 1].dropna())

    wind = read_series(folder / "gefcom2012_wind.csv")
    assert np.sum(np.diff(wind.index) == pd.Timedelta("49h")) == 155

    for day in ("20240903", "20240905", "20240908", "20240909"):
        path = folder / f"CAISO-netdemand-{day}.csv"
        rows = {name: cells for name, *cells in csv.reader(path.read_text().splitlines())}
        frame = read_series(path)
        assert list(frame.index) == list(pd.date_range(day, periods=289, freq="5min"))
        assert list(frame["Net demand"]) == list(map(float, rows["Net demand"]))
