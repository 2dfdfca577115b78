"""EPW weather, NEM12 meter data, zip archives, and rows that are shorter than their header."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from dopf.errors import InputError
from dopf.io import files
from dopf.io.align import align_series
from dopf.io.sessions import read_sessions
from dopf.report.summaries import file_summary

SAVED = {
    "as sent": lambda text: text.encode(),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "padded": lambda text: text.replace("\n", ",,,\n").encode("cp1252"),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode("cp1252"),
    "titled": lambda text: f"sep=,\nExport; March\n\n{text}".encode(),
    "tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "zipped": lambda text: zipped({"a/data.V01": text, "a/README.txt": "1,2"}),
}


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def noted(frame, text):
    return any(text in note for note in frame.attrs["notes"])


def clock(frame):
    return [time.isoformat(timespec="minutes") for time in frame.index]


def epw(*times, zone="5.5", ghi=100, comment=""):
    heading = (
        f"LOCATION,Süd,-,IND,made up,0,12.9,77.6,{zone},920\nDESIGN CONDITIONS,0\n"
        "TYPICAL/EXTREME PERIODS,0\nGROUND TEMPERATURES,0\nHOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0\n"
        f'COMMENTS 1,"one; two\nCOMMENTS 2,{comment}\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n'
    )
    return heading + "".join(
        f"{time},?9?9E0,{row}.5,99.9,80,99000,9999,9999,9999,{ghi},999,20,999900,0,0,0,180,"
        f"{999 if row == 1 else 3.5},5,5,10,77777,9,999999999,10,0.999,0,88,0.2,0,1\n"
        for row, time in enumerate(times)
    )


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_epw(read, save):
    frame = read(save(epw("2019,12,31,23,60", "2019,12,31,24,60", "2020,1,1,1,0")))
    assert clock(frame) == [
        f"{t}:00+05:30" for t in ("2019-12-31T22", "2019-12-31T23", "2020-01-01T00")
    ]
    expected = {"temp_air": [0.5, 1.5, 2.5], "wind_speed": [3.5, np.nan, 3.5], "dni": [999] * 3}
    np.testing.assert_equal(frame[list(expected)].to_dict("list"), expected)
    assert [frame.attrs["units"][name] for name in expected] == ["°C", "m/s", "Wh/m2"]
    assert not {"temp_dew", "etr", "global_hor_illum", "aerosol_optical_depth"} & set(frame)


@pytest.mark.parametrize("years", [(1999, 1984), (1984, 1999)])
def test_a_typical_year_keeps_its_order(read, years):
    frame = read(epw(f"{years[0]},2,28,24,0", f"{years[1]},3,1,1,0"), time_zone="UTC")
    assert clock(frame) == ["1990-02-28T17:30+00:00", "1990-02-28T18:30+00:00"]
    assert list(frame["temp_air"]) == [0.5, 1.5]


@pytest.mark.parametrize("minutes", [(15, 30, 45, 60), (0, 15, 30, 45)])
@pytest.mark.parametrize(("dni", "note"), [("200", "as Wh/m2 in each 15"), ("800", "is in W/m2")])
def test_epw_with_several_records_an_hour(read, minutes, dni, note):
    frame = read(epw(*(f"2020,6,1,13,{m}" for m in minutes)).replace(",999,20,", f",{dni},20,"))
    assert clock(frame) == [f"2020-06-01T12:{m:02}+05:30" for m in (0, 15, 30, 45)]
    assert noted(frame, note)


def test_the_zone_of_pvgis_can_be_set(read):
    text = epw("2020,6,1,1,0", zone="1", comment="Irradiance Time Offset (h):-0.5")
    assert noted(read(text), "may count the hours in UTC")
    assert clock(read(text, time_zone="UTC")) == ["2020-06-01T00:00+00:00"]


def channel(suffix="E1", unit="KWH", minutes=30, nmi="6001234567"):
    return f"200,{nmi},E1B1,1,{suffix},N1,M7,{unit},{minutes},\n"


def day(date, value, size=48, quality="A", updated="20240110080000"):
    return f"300,{date},{f'{value},' * size}{quality},,,{updated},\n"


def nem12(*records):
    return "100,NEM12,202401100900,FROM,TO\n" + "".join(records) + "900\n"


METERS = nem12(
    channel(),
    day(20240101, 0.5, quality="V"),
    "400,1,2,N,,\n400,3,47,A,,\n400,48,48,S14,9,\n500,O,S01,20240102,\n",
    channel("B1", "Wh"),
    day(20240101, 20),
    channel(nmi="NX00000001"),
    day(20240101, 1.5),
)


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("text", [METERS, METERS.partition("\n")[2]], ids=["whole", "no 100"])
def test_nem12(read, save, text):
    frame = read(save(text))
    assert clock(frame)[::47] == ["2024-01-01T00:00+10:00", "2024-01-01T23:30+10:00"]
    assert frame.sum().to_dict() == {"6001234567_E1": 23, "6001234567_B1": 960, "NX00000001_E1": 72}
    assert list(np.flatnonzero(frame.iloc[:, 0].isna())) == [0, 1]
    assert list(frame.attrs["units"].values()) == ["kWh", "Wh", "kWh"]
    assert noted(frame, "1 estimated or substituted")


def test_nem12_with_changing_intervals_and_units(read):
    first = channel(), day(20240101, 3), channel("B1", minutes=15), day(20240101, 1, 96)
    later = channel(unit="WH", minutes=5), day(20240102, 250, 288)
    frame = read(nem12(*first, *later, channel("V1", "V"), day(20240102, 230)))
    assert list(frame["6001234567_E1"]) == [1.5] * 96 + [0.25] * 288
    assert set(frame["6001234567_V1"].dropna()) == {230}
    hourly = align_series(frame, step="1h")
    np.testing.assert_allclose(hourly["6001234567_E1"], [6] * 24 + [3] * 24)


def test_a_day_sent_again_takes_the_latest_update(read):
    update = day(20240101, 2, quality="V", updated="20240301000000"), "400,1,1,N\n400,2,48,A\n"
    text = nem12(channel(), *update, day(20240101, 1))
    assert list(read(text).iloc[:2, 0]) == [1, 2]
    assert list(read(text, duplicates="last").iloc[:2, 0]) == [1, 1]
    assert noted(read(text.removesuffix("900\n")), "may be cut off")


@pytest.mark.parametrize("text", [METERS, epw("2020,1,1,1,0")], ids=["NEM12", "EPW"])
def test_inspect_tells_them_by_content(tmp_path, text):
    (path := tmp_path / "data.V01").write_text(text, encoding="utf-8")
    assert file_summary(str(path), {})["kind"] == "series"


TABLE = "time,a\n2024-01-01 00:00,1.5\n2024-01-01 01:00,2.5\n"
AROUND = {"d/": "", "__MACOSX/d/._a.csv": "x", ".DS_Store": "x", "LICENSE": "x", "Read me.txt": "x"}


@pytest.mark.parametrize(
    "members",
    [
        {"d/a.csv": TABLE} | AROUND,
        {"a.csv.gz": gzip.compress(TABLE.encode())},
        {"a.zip": zipped({"a.txt": TABLE})},
        {"license_counts.csv": TABLE, "a.stat": "x", "terms.pdf": "x"},
    ],
)
def test_a_zip_with_one_table(read, members):
    frame = read(zipped(members))
    pd.testing.assert_frame_equal(frame, read(TABLE))
    assert noted(frame, f"Read '{next(iter(members))}' in the archive")


def test_a_zip_with_a_workbook_or_parquet(read):
    pytest.importorskip("openpyxl"), pytest.importorskip("pyarrow")
    frame = read(TABLE)
    frame.to_excel(book := io.BytesIO())
    for content in (book.getvalue(), frame.to_parquet()):
        pd.testing.assert_frame_equal(read(zipped({"a": content})), frame)


def test_a_zip_with_sessions(tmp_path):
    text = "arrival,departure,kWh\n2024-01-01 08:00,2024-01-01 12:00,8\n"
    (path := tmp_path / "a.zip").write_bytes(zipped({"a.csv": text}))
    assert list(read_sessions(path)["energy"]) == [0.008]


def test_a_zip_is_measured_before_it_is_unpacked(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(zipped({"a.csv": TABLE * 100}))


def encrypted(content):
    at = content.index(b"PK\x01\x02") + 8
    return content[:at] + b"\x01" + content[at + 1 :]


EXPORT = (
    '"MTU (UTC)","Price [EUR/MWh]","Currency","BZN|FR"\n'
    '"01.03.2023 00:00 - 01.03.2023 01:00","50.25","EUR"\n'
    '"01.03.2023 01:00 - 01.03.2023 02:00","",""\n'
    '"01.03.2023 02:00 - 01.03.2023 03:00","-3.10","EUR"\n'
)


@pytest.mark.parametrize(
    "text",
    [
        EXPORT,
        EXPORT + EXPORT,
        EXPORT + "Total,47.15,,\n",
        EXPORT.replace('"', "").replace(",", ";").replace("\n", "\r\n"),
        EXPORT.replace(',"Currency"', "").replace(',"EUR"', "").replace('"",""', '"n/e"'),
        EXPORT.replace('"",""', '"-"'),
        EXPORT.replace('"",""', '"","",""'),
        EXPORT.replace('"EUR"', '"EUR",,,'),
    ],
)
def test_rows_that_end_before_the_header_does(read, text):
    np.testing.assert_array_equal(read(text).T, [[50.25, np.nan, -3.1]])


def test_short_rows_are_noted(read, reference_data):
    frame = read((reference_data / "inputs" / "entsoe_short_rows.csv").read_bytes())
    assert (clock(frame)[0], list(frame.iloc[:, 0])) == ("2023-02-15T00:00+01:00", [101.1, 97.25])
    assert noted(frame, "matched from the left, so 'BZN|AT' got no values")
    assert noted(read(EXPORT.replace('"', "")[:-6]), "Line 4 has fewer fields")


STORED = zipped({"a.csv": TABLE}, zipfile.ZIP_STORED)
REFUSALS = {
    "line 9: the hour is 0": epw("2020,1,1,0,0"),
    "line 9: 2021-2-29 is no valid date": epw("2021,2,29,1,0"),
    "line 10: has 12 fields where an EPW": epw("2020,1,1,1,0") + "2020,1,1,2,0,?,1,2,3,4,5,6",
    "line 9: 'x' is not a number": epw("2020,1,1,1,0", ghi="x"),
    "LOCATION has no time zone": epw("2020,1,1,1,0", zone=""),
    "without records of weather": epw(),
    "NEM13 file, which holds a meter's register": "100,NEM13,202401100900,A,B\n250,1,2\n900\n",
    "line 3: has 96 readings, where a day of 30": nem12(channel(), day(20240101, 1, 96)),
    "line 3: has 5 readings and no quality": nem12(channel(), day(20240101, 1)[:22] + "\n"),
    "line 2: a 300 record must follow a 200": nem12(day(20240101, 1)),
    "'20240231' is not a date": nem12(channel(), day(20240231, 1)),
    "'49' are not among the day's 48": nem12(channel(), day(20240101, 1), "400,1,49,N\n"),
    "is not an NMI": nem12(channel(nmi="6.1E+09")),
    "in kvarh here, and in kWh before": nem12(
        channel(), day(20240101, 1), channel(unit="KVARH"), day(20240102, 1)
    ),
    "holds 2 tables, 'a.csv', 'b.xlsx'": zipped({"a.csv": TABLE, "b.xlsx": ""} | AROUND),
    "holds no table, only 'LICENSE', 'Read me.txt'": zipped(AROUND),
    "holds no table$": zipped({}),
    "'a.csv' is protected by a password": encrypted(STORED),
    "damaged zip .* its end is missing": STORED[:-30],
    "damaged zip .* Bad CRC": STORED.replace(b"2.5", b"2.6"),
    "is an OpenDocument file": zipped({"content.xml": "", "META-INF/manifest.xml": ""}),
    r"data.csv.a.csv: line 3, column 'a'": zipped({"a.csv": TABLE.replace("2.5", "1e999")}),
    "has 3 fields where the table has 4": "date,time,a,b\n2024-01-01 00:00,1.5,2.5\n",
    "has 2 fields where the table has 3": "time,p_1,p_2\n2024-01-01 00:00,1.5\n",
    "line 2: has 2 fields": "time,a [MW],b [MW]\n2024-01-01 00:00,1.5\n",
    "line 3: has 2 fields": "time,a,b,note\n2024-01-01,1,2\n2024-01-02,3\n2024-01-03,5,6\n",
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSALS[message])
