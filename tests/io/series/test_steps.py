"""What a time stands for: the start or the end of its step, and in which year."""

import numpy as np
import pandas as pd
import pytest

TIMES = pd.date_range("2024-01-30", periods=96, freq="30min", name="time", unit="ns")
STEP = pd.Timedelta("30min")


def table(header, cells):
    return f"{header};x\n" + "".join(f"{cell};{n}\n" for n, cell in enumerate(cells))


def assert_times(frame, times):
    assert list(frame.index) == list(times)
    assert frame.iloc[:, 0].tolist() == list(range(len(times)))


@pytest.mark.parametrize(
    "name",
    [
        *("Interval End", "INTERVALENDTIME", "end_time", "PeriodEnd", "valid to", "Datum bis"),
        *("Ende Ablesezeitraum", "Endzeit", "Date de fin", "Eindtijd", "Datum tot", "Fecha fin"),
        *("Ora fine", "Sluttid", "Til dato", "Til", "Loppuaika"),
    ],
)
def test_a_name_says_that_times_are_ends(read, name):
    frame = read(table(name, TIMES[5:9] + STEP))
    assert_times(frame, TIMES[5:9])
    assert "`label`" in frame.attrs["notes"][0]


@pytest.mark.parametrize("name", ["time", "Kalender", "Time to UTC offset applied", "From - To"])
def test_other_times_are_starts_unless_the_option_says(read, name):
    text = table(name, TIMES[5:9])
    assert [time.hour for time in read(text).index] == list(TIMES[5:9].hour)
    assert read(text).index[0] - read(text, label="end").index[0] == STEP


def test_the_option_keeps_ends_as_they_are(read):
    assert_times(read(table("end", TIMES), label="start"), TIMES)


@pytest.mark.parametrize(
    ("header", "form", "midnight"),
    [
        ("time", "{:%F} {}", "24:00"),
        ("Datum;Uhrzeit", "{:%d.%m.%Y};{}", "24:00"),
        ("Datum;Uhrzeit", "{:%d.%m.%Y};{}", "00:00"),
    ],
)
@pytest.mark.parametrize("way", [1, -1])
def test_days_that_close_with_midnight(read, header, form, midnight, way):
    times = TIMES[7:-7]
    cells = [form.format(t, f"{t + STEP:%R}".replace("00:00", midnight)) for t in times]
    top, *rows = table(header, cells).splitlines()
    assert_times(read("\n".join([top, *rows[::way]])), times)


@pytest.mark.parametrize("by", ["meter", "x"])
def test_each_meter_closes_its_day(read, by):
    one = pd.DataFrame({"date": TIMES.date, "time": (TIMES + STEP).time, "x": range(96)})
    rows = pd.concat([one.assign(meter="A"), one.assign(meter="B")]).sort_values(by, kind="stable")
    frame = read(rows.to_csv(index=False))
    assert_times(frame, TIMES)
    assert frame["B"].equals(frame["A"])


def test_whole_days_of_ends(read):
    assert_times(read(table("Messzeitpunkt", TIMES + STEP)), TIMES)
    hours = TIMES[::2] + 2 * STEP
    frame = read(table("time", hours))
    assert_times(frame, hours)
    assert "`label`" in frame.attrs["notes"][0]
    assert_times(read("Averaging: End of Period\n" + table("time", hours)), TIMES[::2])


def test_each_end_is_moved_by_its_own_step(read):
    starts = TIMES[:10:2].append(TIMES[10:16])
    assert_times(read(table("end", starts[1:])), starts[:-1])


@pytest.mark.parametrize(
    "names",
    [
        [f"{t.hour}:{t:%M}" for t in TIMES[1:49]],
        [f"{t:%T}".replace("00:00:00", "24:00:00") for t in TIMES[1:49]],
        [f"{t:%I:%M %p}" for t in TIMES[1:49]],
        [f"{t:%R}" for t in TIMES[:48]],
        [f"{t:%R} - {t + STEP:%R}" for t in TIMES[:48]],
        [f"hh_{n}" for n in range(48)],
    ],
    ids=lambda names: names[-1],
)
def test_times_across_the_top(read, names):
    days = pd.DataFrame(np.arange(96).reshape(2, 48), TIMES[::48].rename("date"), names)
    assert_times(read(days.to_csv()), TIMES)


def test_a_day_across_the_top_may_run_past_midnight(read):
    frame = read("date,06:00,14:00,22:00,02:00\n2024-01-30,0,1,2,3\n")
    assert frame.index[-1] == pd.Timestamp("2024-01-31 02:00")


@pytest.mark.parametrize(
    "write",
    [
        lambda t: ("time", f"{t:%Y%m%d:%H%M}"),
        lambda t: ("Year;Month;Day;Hour", f"{t:%Y;%m;%d;%H}"),
        lambda t: ("Date (MM/DD/YYYY);Time", f"{t:%m/%d/%Y};{t.hour + 1:02}:00"),
    ],
)
def test_a_typical_year(read, write):
    times = pd.date_range("1990-01-31", "1990-03-02", freq="h", inclusive="left")
    written = [write(t.replace(year={1: 2018, 2: 2008, 3: 2011}[t.month])) for t in times]
    frame = read(table(written[0][0], [cell for _, cell in written]))
    assert_times(frame, times)
    assert "typical year" in frame.attrs["notes"][-1]


def test_years_with_a_gap_between_them_are_kept(read):
    times = TIMES.append(TIMES + pd.Timedelta("400D"))
    assert_times(read(table("time", times)), times)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Month;Day;Hour", "%m;%d;%H"),
        ("Stunde;Tag;Monat", "%H;%d;%b"),
        ("mois;jour;heure", "%m;%d;%H:%M"),
        ("Time stamp", "%b %d, %I:%M %p"),
        ("Date/Time", " %m/%d  %H:%M:%S"),
        ("Zeit", "%d.%m. %H:%M"),
    ],
)
@pytest.mark.parametrize("start", ["1990-01-31", "1990-12-31", "1992-02-28"])
def test_times_without_a_year(read, header, form, start):
    times = pd.date_range(start, periods=48, freq="h")
    frame = read(table(header, times.strftime(form)))
    assert_times(frame, times)
    assert any("no year" in note for note in frame.attrs["notes"])


@pytest.mark.parametrize("cells", [["mar;fri", "oct;tue"], ["7;4", "1;30", "11;2", "3;9"]])
def test_months_and_days_in_no_order_are_samples(read, cells):
    assert isinstance(read(table("month;day", cells)).index, pd.RangeIndex)


@pytest.mark.parametrize(
    ("name", "first", "rows", "columns", "last"),
    [
        ("wide_midnight", "2012-07-13 00:00", 96, ["GC", "GG"], [1.048, 11.048]),
        ("end_label", "2024-07-15 00:00", 3, ["load"], [0.7]),
        ("end_label_wide", "2012-07-13 00:00", 96, ["GC"], [1.048]),
        ("standard_zone", "2022-07-14 12:00-07:00", 2, ["Global [W/m^2]"], [951.5]),
        ("typical_year", "1990-01-31 22:00Z", 4, ["G(h)"], [4]),
        ("no_year", "1990-06-21 10:00", 3, ["AC System Output (W)"], [3050]),
        ("unit_column", "2024-07-15 01:00", 2, ["p_18", "p_25"], [0.08, 0.4]),
        ("unit_title", "2024-07-15 01:00", 2, ["p_18"], [0.00175]),
        ("long_unshared", "2012-12-18 14:30", 4, ["M1", "M2"], [np.nan, 5.4]),
        ("same_name", "2024-01-15 00:00", 2, ["import", "export"], [0.75, 0.25]),
    ],
)
def test_reference_inputs(read, reference_data, name, first, rows, columns, last):
    frame = read((reference_data / "inputs" / f"{name}.csv").read_bytes())
    assert (frame.index[0], len(frame), list(frame)) == (pd.Timestamp(first), rows, columns)
    np.testing.assert_array_equal(frame.iloc[-1], last)
