import numpy as np
import pandas as pd
import pytest

from dopf.errors import InputError

TIMES = pd.date_range("2024-01-30", periods=72, freq="h", name="time", unit="ns")


def table(header, cells):
    return f"{header};x\n" + "".join(f"{cell};{n}\n" for n, cell in enumerate(cells))


def assert_times(frame, times):
    pd.testing.assert_index_equal(frame.index, times, check_names=False)
    assert frame.to_dict("list") == {"x": list(range(len(times)))}


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "%Y-%m-%dT%H:%M:%S.%f"),
        ("time", "%Y/%m/%d %H:%M"),
        ("time", "%d/%m/%Y %H:%M"),
        ("time", "%m/%d/%y %I:%M:%S %p"),
        ("time", "%d-%b-%y %H:%M"),
        ("time", "%B %d, %Y %I %p"),
        ("time", "%a, %d %b %Y %H:%M:%S"),
        ("time", "%a %b %d %H:%M:%S %Y"),
        ("time", "%H:%M %d.%m.%Y"),
        ("time", "%Y%m%dT%H%M%S"),
        ("time", "%Y%m%d:%H%M"),
        ("time", "%Y%m%d%H%M"),
        ("date", "%Y%m%d%H"),
        ("Aika", "%d.%m.%Y %H.%M"),
        ("Zeit", "%d.%m.%Y, %H:%M Uhr"),
        ("Datum;Uhrzeit", "%d.%m.%Y;%H:%M"),
        ("Time;Date", "%I:%M %p;%Y-%m-%d 00:00:00"),
        ("date;time", "%Y%m%d;%H%M"),
        ("date;hour", "%Y-%m-%d;%H"),
        ("Year;Month;Day;Hour;Minute", "%Y;%m;%d;%H;%M"),
        ("Tag;Monat;Jahr;Stunde", "%d;%b;%Y;%H"),
        ("YEAR;DOY;HR", "%Y;%j;%H"),
        ("year;month;day;time", "%Y;%m;%d;%H:%M"),
    ],
)
def test_spellings(read, header, form):
    assert_times(read(table(header, TIMES.strftime(form))), TIMES)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("MTU", "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}"),
        ("MTU", "{0:%Y-%m-%dT%H:%M}/{1:%Y-%m-%dT%H:%M}"),
        ("MTU", "{0:%d.%m.%Y %H:%M} - {1:%H:%M}"),
        ("MTU", "{0:%Y-%m-%d %H:%M}-{1:%H:%M}"),
        ("date;time", "{0:%d.%m.%Y};{0:%H:%M}-{1:%H:%M}"),
        ("date;hours", "{0:%d-%m-%Y};{0:%H} - {1:%H}"),
        ("Datum;Anfang;Ende", "{0:%d.%m.%Y};{0:%H:%M};{1:%H:%M}"),
        ("end;start", "{1};{0}"),
        ("date;hour", "{0:%Y-%m-%d};{2}"),
        ("Year;Month;Day;Period", "{0:%Y;%m;%d};{2}"),
        ("date;Hour Ending", "{0:%m/%d/%Y};{2:02}:00"),
        ("Hour Ending", "{0:%m/%d/%Y} {2:02}:00"),
    ],
)
def test_an_interval_stands_for_its_start(read, header, form):
    cells = [form.format(time, time + pd.Timedelta("1h"), time.hour + 1) for time in TIMES]
    assert_times(read(table(header, cells)), TIMES)


def test_ends_in_utc_beside_local_times(read):
    ends = TIMES + pd.Timedelta("1h")
    cells = [f"{end - pd.Timedelta('6h')};{end}" for end in ends]
    assert_times(read(table("Interval;GMTIntervalEnd", cells)), TIMES.tz_localize("UTC"))


def test_a_column_of_zones_in_another_language(read):
    cells = [f"{time:%d.%m.%Y;%H:%M};UTC" for time in TIMES]
    assert_times(read(table("Datum;von;Zeitzone von", cells)), TIMES.tz_localize("UTC"))


def test_numbered_quarters_of_an_hour(read):
    times = pd.date_range("2024-01-30", periods=96, freq="15min", unit="ns")
    cells = [f"{time:%m/%d/%Y};{time.hour + 1};{time.minute // 15 + 1}" for time in times]
    assert_times(read(table("DeliveryDate;DeliveryHour;DeliveryInterval", cells)), times)


@pytest.mark.parametrize("cells", [["00.15", "00.30", "00.45"], [0.25, 0.5, 0.75]])
def test_times_of_day_with_a_point(read, cells):
    cells = [*cells, 1]
    times = pd.date_range("2024-01-30 00:15", periods=4, freq="15min", unit="ns")
    assert_times(read(table("date;time", [f"30.01.2024;{cell}" for cell in cells])), times)


def test_the_header_may_spell_the_order(read):
    assert read(table("Date (MM/DD/YYYY)", ["01/02/2024"])).index[0].day == 2


def test_numbers_as_times(read):
    serial = (TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    assert_times(read(table("time", serial.round(6))), TIMES)
    for per_unit in (10**9, 10**6):
        assert_times(read(table("timestamp", TIMES.asi8 // per_unit)), TIMES.tz_localize("UTC"))
    elapsed = pd.DatetimeIndex([0, 6 * 10**9, 12 * 10**9])
    assert_times(read(table("time [s]", [0, 6, 12])), elapsed)


def test_a_counter_is_not_a_time(read):
    frame = read(table("time", [0, 6, 12]))
    assert isinstance(frame.index, pd.RangeIndex)
    assert list(frame["time"]) == [0, 6, 12]
    assert "independent samples" in frame.attrs["notes"][0]


def test_times_of_day_run_past_midnight(read):
    cells = ["23:00", "23:30", "00:00"]
    times = pd.date_range("2024-05-17 23:00", periods=3, freq="30min", unit="ns")
    assert_times(read("Day of 17.05.2024\n" + table("time", cells)), times)
    assert "no date" in read(table("time", cells)).attrs["notes"][0]


@pytest.mark.parametrize("days", [1, 12])
def test_an_ambiguous_date_needs_the_option(read, days):
    times = pd.date_range("2024-02-01", periods=24 * days, freq="h", unit="ns")
    times = times.map(lambda time: time.replace(month=1)) if days == 12 else times
    text = table("time", times.strftime("%d/%m/%Y %H:%M"))
    with pytest.raises(
        InputError, match=r"line \d+, column 'time': '0./0./2024 00:00' .*`day_first`"
    ):
        read(text)
    assert_times(read(text, day_first=True), times)
    assert read(text, day_first=False).index[-1].month == days


@pytest.mark.parametrize(
    ("form", "days", "name"),
    [("%d.%m.%Y", 1, "a.csv"), ("%d/%m/%Y", 2, "a.csv"), ("%m/%d/%Y", 1, "load_2024-02-01.csv")],
)
def test_what_settles_the_order_is_noted(read, form, days, name):
    times = pd.date_range("2024-02-01", periods=24 * days, freq="h", unit="ns")
    frame = read(table("time", times.strftime(f"{form} %H:%M")), name)
    assert_times(frame, times)
    assert "`day_first`" in frame.attrs["notes"][0]


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("time", ["2023-02-28", "2023-02-29"], "line 3, column 'time': '2023-02-29' has no valid"),
        ("time", ["2023-02-28 23:00", "2023-02-28 25:00"], "line 3.* no valid time of day"),
        ("time", ["13/01/2024", "01/14/2024"], "line 3.* order of day and month"),
        ("time", ["2024-01-01", "", "2024-01-03"], "line 3.* values but no time"),
        ("time", ["2024-01-01", "0001-01-01"], "line 3.* no valid date"),
        ("time", ["week 1", "week 2"], "line 2.* not a date or a time"),
        ("time", ["2024-01-01 00:00Z", "2024-01-01 01:00"], "line 3.* has no zone"),
        ("time", ["2024-01-01 00:00 XYZ"], "line 2.* 'XYZ' is not known"),
        ("date", ["2023022800", "2023022801", "2023023000"], "line 4"),
        ("year;month;day", ["2023;2;28", "2023;2;30"], "line 3.* 2023-2-30 is no valid date"),
    ],
)
def test_bad_times(read, header, cells, message):
    with pytest.raises(InputError, match=message):
        read(table(header, cells))


def both_changes(zone, step="30min"):
    """The days around both clock changes of 2021."""
    year = pd.date_range("2021-01-01", "2022-01-01", freq=step, tz=zone, unit="ns")
    days = year.tz_localize(None).normalize()
    changes = days[1:][np.diff(year.tz_localize(None).asi8 - year.asi8) != 0]
    return year[np.any([abs(days - day) <= pd.Timedelta("1D") for day in changes], axis=0)]


@pytest.mark.parametrize("zone", ["Europe/Brussels", "America/New_York", "Australia/Sydney"])
class TestClockChanges:
    def test_local_times_in_a_given_zone(self, read, zone):
        times = both_changes(zone)
        text = table("time", times.tz_localize(None))
        assert_times(read(text, time_zone=zone), times)
        header, *rows = text.splitlines()
        assert_times(read("\n".join([header, *rows[::-1]]), time_zone=zone), times)

    def test_offsets_and_abbreviations(self, read, zone):
        times = both_changes(zone)
        assert_times(read(table("time", times)), times.tz_convert("UTC"))
        assert_times(read(table("time", times), time_zone=zone), times)
        assert_times(read(table("time", times.strftime("%d.%m.%Y %H:%M (%Z)"))), times)
        assert_times(read(table("time;Time Zone", times.strftime("%F %R;%Z"))), times)
        intervals = times.strftime(f"%F %R - %F %R ({times[0]:%Z})")
        assert_times(read(table("MTU", intervals)), times)
        header = f"time ({times[0]:%Z})"
        assert_times(read(table(header, times.tz_localize(None))), times)

    @pytest.mark.parametrize(("name", "step"), [("hour", "1h"), ("period", "30min")])
    def test_periods_counted_through_the_day(self, read, zone, name, step):
        times = both_changes(zone, step)
        cells = [f"{t:%Y-%m-%d};{(t - t.normalize()) // pd.Timedelta(step) + 1}" for t in times]
        if zone.startswith("Europe"):
            standard = times.tz_convert("+01:00").tz_localize(None)
            assert_times(read(table(f"date;{name}", cells)), standard)
        else:
            with pytest.raises(InputError, match="`time_zone`"):
                read(table(f"date;{name}", cells))
        assert_times(read(table(f"date;{name}", cells), time_zone=zone), times)

    def test_hour_ending(self, read, zone):
        times = both_changes(zone, "1h")
        cells = [f"{time:%Y-%m-%d};{time.hour + 1}" for time in times]
        assert_times(read(table("date;hour ending", cells), time_zone=zone), times)


@pytest.mark.parametrize("day", ["2021-03-28", "2021-10-31"])
def test_a_clock_without_summer_time(read, day):
    times = pd.date_range(day, periods=8, freq="h", tz="+01:00", unit="ns")
    assert_times(read(table("time (CET)", times.tz_localize(None))), times)


def test_a_skipped_hour_may_be_listed_only_if_empty(read):
    text = "MTU (CET);x\n28.03.2021 01:00;0\n28.03.2021 02:00;\n28.03.2021 03:00;1\n"
    times = pd.date_range("2021-03-28 01:00", periods=2, freq="h", tz="Europe/Brussels", unit="ns")
    assert_times(read(text), times)
    with pytest.raises(InputError, match=r"line 3.* does not exist in Europe/Berlin"):
        read(text.replace(" (CET)", "").replace(";\n", ";7\n"), time_zone="Europe/Berlin")


def test_a_stated_zone_is_converted_not_replaced(read):
    frame = read(table("time_utc", TIMES), time_zone="Asia/Tokyo")
    assert_times(frame, TIMES.tz_localize("UTC").tz_convert("Asia/Tokyo"))


def test_other_clock_changes_need_the_zone(read):
    text = table("time", both_changes("Australia/Sydney").tz_localize(None))
    with pytest.raises(InputError, match=r"is also at line \d+; .*`time_zone`") as error:
        read(text)
    assert "duplicates" not in str(error.value)


def without_zone(times):
    """What local times without a zone give: only in Europe does the hour tell the zone."""
    if str(times.tz).startswith("Europe"):
        return times
    return times.tz_convert("UTC").tz_localize(None) + times[0].utcoffset() - times[0].dst()


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize(
    "zone", ["Europe/Brussels", "Europe/London", "Europe/Athens", "America/Denver"]
)
class TestClockChangesWithoutZone:
    @pytest.mark.parametrize("month", [1, 10], ids=["year", "autumn"])
    @pytest.mark.parametrize("way", [1, -1])
    def test_the_order_of_the_rows_tells(self, read, zone, step, month, way):
        times = both_changes(zone, step)
        times = times[times.month >= month]
        header, *rows = table("Datum von", times.strftime("%d.%m.%Y %H:%M")).splitlines()
        frame = read("\n".join([header, *rows[::way]]))
        assert_times(frame, without_zone(times))
        assert any("states no zone" in note for note in frame.attrs["notes"])

    @pytest.mark.parametrize("by", ["meter", "x"])
    @pytest.mark.parametrize("ascending", [True, False])
    def test_long_form(self, read, zone, step, by, ascending):
        times = both_changes(zone, step)
        one = pd.DataFrame({"time": times.tz_localize(None), "x": range(len(times))})
        rows = pd.concat([one.assign(meter=m) for m in "ABC"]).iloc[:: 1 if ascending else -1]
        rows = rows.sort_values(by, ascending=ascending, kind="stable")
        frame = read(rows.to_csv(index=False))
        for meter in "ABC":
            assert_times(frame[meter].to_frame("x"), without_zone(times))

    @pytest.mark.parametrize("clock", ["old", "new"])
    def test_ends_by_either_clock(self, read, zone, step, clock):
        times, length = both_changes(zone, step), pd.Timedelta(step)
        old, new = times.tz_localize(None) + length, (times + length).tz_localize(None)
        text = table("Zeit bis", old if clock == "old" else new)
        assert_times(read(text, time_zone=zone), times)
        frame = read(text)
        if frame.index.tz is None:  # Hourly ends fit two zones.
            times = times.tz_convert("UTC").tz_localize(None) + times[0].utcoffset()
        assert_times(frame, times)


def test_a_repeated_hour_is_not_guessed_against_the_rows(read):
    times = both_changes("Europe/Brussels", "15min").tz_localize(None)
    no_spring = times.append(pd.DatetimeIndex(["2021-03-28 02:00"]))
    shuffled = np.random.default_rng(0).permutation(times)
    for cells in (no_spring, shuffled):
        with pytest.raises(InputError, match="`time_zone`") as error:
            read(table("time", cells))
        assert "duplicates" not in str(error.value)


def test_advice_on_a_real_repeat_spares_the_repeated_hour(read):
    times = both_changes("Europe/Brussels").tz_localize(None)
    with pytest.raises(InputError, match=r"`duplicates`.* `time_zone` too"):
        read(table("time", times.append(times[-1:])))


@pytest.mark.parametrize(
    ("header", "form", "zone"),
    [
        ("DATE (MM/DD/YYYY);MST", "%m/%d/%Y;%H:%M", "-07:00"),
        ("Year;DOY;PST", "%Y;%j;%H%M", "-08:00"),
        ("Time (EST)", "%F %R", "-05:00"),
        ("Central Standard Time", "%F %R", "-06:00"),
        ("All times are in EST\ntime", "%F %R", "-05:00"),
        ("Time (EST/EDT)", "%F %R", "America/New_York"),
        ("MTU (CET)", "%F %R", "Europe/Brussels"),
    ],
)
def test_standard_time_in_summer(read, header, form, zone):
    times = pd.date_range("2022-07-14", periods=48, freq="30min", tz=zone, unit="ns")
    assert_times(read(table(header, times.strftime(form))), times)


@pytest.mark.parametrize("zone", ["America/New_York", "-05:00"])
def test_a_spring_shows_whether_est_is_standard_time(read, zone):
    times = pd.date_range("2022-03-12", periods=72, freq="h", tz=zone, unit="ns")
    assert_times(read(table("time (EST)", times.tz_localize(None))), times)


def test_repeated_times(read):
    text = table("time", ["2024-01-01", "2024-01-02", "2024-01-02"])
    with pytest.raises(InputError, match=r"line 4.* also at line 3.*`duplicates`"):
        read(text)
    for rule, value in {"first": 1, "last": 2, "mean": 1.5}.items():
        assert list(read(text, duplicates=rule)["x"]) == [0, value]


def test_gaps_are_noted_not_filled(read):
    frame = read(table("time", TIMES.delete([5, 6])))
    assert_times(frame, TIMES.delete([5, 6]))
    assert "1 gap, the longest of 2 h after 2024-01-30 04:00" in frame.attrs["notes"][0]


@pytest.mark.parametrize("name", ["{:02}:00", "h{}"])
def test_one_row_per_day(read, name):
    first = int(name[0] == "h")
    names = [name.format(hour + first) for hour in range(24)]
    days = pd.DataFrame(np.arange(72).reshape(3, 24), TIMES[::24].rename("date"), names)
    assert_times(read(days.to_csv()).rename(columns={"value": "x"}), TIMES)


def test_one_row_per_series_with_the_date_in_the_corner(read):
    frame = read(
        "Net Demand 05/04/2023,00:00,08:00,16:00,00:00\nLoad,1,2,3,4\nEvent,,,,\nPV,0,5,,0"
    )
    assert list(frame.index) == list(pd.date_range("2023-05-04", periods=4, freq="8h"))
    assert list(frame) == ["Load", "PV"]
    np.testing.assert_array_equal(frame.T, [[1, 2, 3, 4], [0, 5, np.nan, 0]])


def test_one_row_per_bus_and_time(read):
    times = both_changes("Europe/Brussels", "15min")
    buses = {"671.1": 1, "671.10": 2}
    rows = [
        f"{t:%Y-%m-%d %H:%M},{bus},{n * k},{-n}"
        for n, t in enumerate(times)
        for bus, k in buses.items()
    ]
    frame = read("\n".join(["time,bus,P [kW],Q [kvar]", *rows]), time_zone="Europe/Brussels")
    assert list(frame) == ["p_671.1", "p_671.10", "q_671.1", "q_671.10"]
    assert frame.index.equals(times)
    np.testing.assert_allclose(frame, np.outer(range(len(times)), [1, 2, -1, -1]) / 1000)
