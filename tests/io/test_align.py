import numpy as np
import pandas as pd
import pytest

from dopf.errors import InputError, InputWarning
from dopf.io.align import align_series
from dopf.io.resampling import first_release
from dopf.io.series import read_series


def series(name, values, start="2024-01-01", step="1h", zone=None):
    index = pd.date_range(start, periods=len(values), freq=step, tz=zone, name="time", unit="ns")
    return pd.DataFrame({name: np.array(values, dtype=float)}, index)


def noise(count):
    return np.random.default_rng(0).normal(size=count)


def test_a_regular_series_is_unchanged():
    frame = series("a", noise(20), "2024-01-01 00:30")
    aligned = align_series(frame)
    pd.testing.assert_frame_equal(aligned, frame, check_exact=True)
    assert aligned.attrs["notes"] == []


def test_spans_and_zones_are_matched_by_time():
    berlin = series("a", range(10), "2021-10-31 00:00", zone="Europe/Berlin")
    utc = series("b", range(10), "2021-10-31 00:00", zone="UTC")
    berlin.attrs["notes"] = ["From the reader."]
    aligned = align_series([berlin, utc.iloc[::-1]])
    assert aligned.index.equals(berlin.index[2:])
    assert aligned.to_dict("list") == {"a": list(range(2, 10)), "b": list(range(8))}
    assert [note.split()[0] for note in aligned.attrs["notes"]] == ["From", "Times", "Cut"]


def test_coarsening_takes_means_of_whole_steps():
    frame = series("a", noise(100), "2024-01-01 00:10", "5min")
    aligned = align_series(frame, step="1h")
    pd.testing.assert_frame_equal(aligned, frame.resample("1h").mean().iloc[1:-1])
    assert "Averaged from steps of 5 min to 1 h: a." in aligned.attrs["notes"]


def test_coarsening_by_an_uneven_ratio_weights_by_time():
    frame = series("a", noise(30), step="10min")
    expected = frame["a"].to_numpy().repeat(2).reshape(-1, 3).mean(axis=1)
    np.testing.assert_allclose(align_series(frame, step="15min")["a"], expected)


def test_refining_interpolates_and_holds_the_last_step():
    aligned = align_series([series("a", [0, 4, 2]), series("b", range(6), step="30min")])
    assert aligned.to_dict("list") == {"a": [0, 2, 4, 3, 2, 2], "b": list(range(6))}
    assert aligned.attrs["notes"] == ["Interpolated from steps of 1 h to 30 min: a."]


@pytest.mark.parametrize("as_rows", [True, False])
def test_short_gaps_are_filled_and_long_ones_stay(as_rows):
    frame = series("a", [0, 1, np.nan, 3, 4, np.nan, np.nan, 7, 8, 9])
    frame = frame.dropna() if as_rows else frame
    aligned = align_series(frame)
    np.testing.assert_array_equal(aligned["a"], [0, 1, 2, 3, 4, np.nan, np.nan, 7, 8, 9])
    assert [note[:12] for note in aligned.attrs["notes"]] == ["Filled 1 gap", "Left 2 steps"]
    np.testing.assert_array_equal(align_series(frame, max_gap="2h")["a"], range(10))
    assert align_series(frame, max_gap="0s")["a"].isna().sum() == 3
    np.testing.assert_array_equal(
        align_series(frame, step="2h")["a"], [0.5, 2.5, np.nan, np.nan, 8.5]
    )
    assert align_series(frame, step="30min")["a"].isna().sum() == 4


def test_a_resolution_that_changes_within_a_series():
    frame = pd.concat(
        [series("a", range(6)), series("a", [6, 8, 7, 9], "2024-01-01 06:00", "30min")]
    )
    assert list(align_series(frame, step="1h")["a"]) == [*range(6), 7, 8]


def test_a_loggers_jitter_gives_a_round_step():
    frame = series("a", range(200), step="1min")
    frame.index += pd.to_timedelta(np.random.default_rng(0).integers(0, 900, 200), "ms")
    aligned = align_series(frame)
    assert aligned.index.freq == pd.Timedelta("1min")
    np.testing.assert_allclose(
        aligned["a"], aligned.index.hour * 60 + aligned.index.minute, atol=0.05
    )


def test_files_of_one_series_are_joined():
    first = series("a", [0, 1, 2, 99]).assign(rare=1.0)
    aligned = align_series([series("a", [3, 4, 5], "2024-01-01 03:00"), first])
    np.testing.assert_array_equal(aligned.T, [range(6), [1, 1, 1, 1, np.nan, np.nan]])


def test_samples_pass_through_alone():
    samples = pd.DataFrame({"a": [1.0, 2.0]})
    pd.testing.assert_frame_equal(align_series(samples), samples)


A = series("a", range(4))


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        ([], {}, "no series"),
        ([A, pd.DataFrame({"b": [1.0] * 4})], {}, "series of b: has no time column"),
        ([A, series("b", range(4), zone="UTC")], {}, "series of a: has no time zone.*`time_zone`"),
        ([A, series("b", range(4), "2025")], {}, "share no time: 'a' ends .* 'b' starts"),
        ([A, A + 1], {}, "overlap and disagree"),
        ([A.assign(b=np.nan)], {}, "column 'b' has too few values"),
        ([A], {"step": "15"}, "`step` must be a duration"),
        ([A], {"step": "-1h"}, "`step` must be a duration"),
        ([A], {"max_gap": 4}, "`max_gap` must be a duration"),
        ([A], {"resample": {"b": "sum"}}, "`resample` names no column b"),
        ([A], {"resample": {"a": "mean"}}, "`resample` must map columns to"),
        ([A], {"step": "5h"}, "no whole step"),
        ([A], {"step": "1us"}, "Choose a longer `step`"),
    ],
)
def test_refusals(frames, options, message):
    with pytest.raises(InputError, match=message):
        align_series(frames, **options)


def mixed(name, hours, quarters):
    start = pd.Timestamp("2024-01-01") + pd.Timedelta(hours=len(hours))
    return pd.concat([series(name, hours), series(name, quarters, start, "15min")])


@pytest.mark.parametrize(
    ("name", "step", "expected"),
    [
        ("mixed_step_price.csv", "1h", [40, 120, 80, 80]),
        ("hourly_price.csv", "15min", np.repeat([10, 90, 10], 4)),
    ],
)
def test_reference_prices(reference_data, name, step, expected):
    frame = read_series(reference_data / "inputs" / name)
    np.testing.assert_array_equal(align_series(frame, step=step)["price"], expected)


HELD, SPLIT, LINE = [8, 8, 4, 4, 6, 6], [4, 4, 2, 2, 3, 3], [8, 6, 4, 5, 6, 6]
PRICES = (
    "price|Preis|Strompreis|Prix spot|SpotPriceDKK|LMP|RRP|tariff|DE [€/MWh]|hub ($/MWh)|x ct/kWh"
    "|eur_mwh|cost_per_kwh|price_mwh|Energy price|reserve [EUR/MW]|Precio|MW_LMP|HUB_MCC"
)
ENERGIES = (
    "Verbrauch [kWh]|import_wh|Total (MWh)|ghi Wh/m2|Q [kvarh]|KWH/hh (per half hour)|energy"
    "|Tariff 1 [kWh]|EnergykWh|Reading (kWh)|yield kWh/kWp"
)
OTHERS = (
    "p_18|p_price|load|pv|ghi [W/m2]|energy [kW]|flow MWh/h|SoC [kWh]|state_of_charge_kwh|7"
    "|Zählerstand (kWh)|cumulative kWh|price-responsive load [MW]|surprise|white|MCC [kW]"
)


@pytest.mark.parametrize(("names", "expected"), [(PRICES, HELD), (ENERGIES, SPLIT), (OTHERS, LINE)])
def test_the_name_tells_the_rule(names, expected):
    frames = [series(name, [8, 4, 6]) for name in names.split("|")]
    found = align_series(frames, step="30min").to_dict("list")
    assert found == dict.fromkeys(names.split("|"), expected)


def test_the_unit_tells_the_rule_and_the_option_settles_it():
    frame = pd.concat([series(name, [8, 4, 6]) for name in "abc"], axis=1)
    frame.attrs["units"] = {"a": "EUR/MWh", "b": "kWh", "c": "kW"}
    aligned = align_series(frame, step="30min")
    assert aligned.to_dict("list") == {"a": HELD, "b": SPLIT, "c": LINE}
    assert "Taken as energy per interval (option `resample`): b." in aligned.attrs["notes"]
    pd.testing.assert_frame_equal(align_series(aligned, step="1h")[["a", "b"]], frame[["a", "b"]])
    chosen = align_series(frame, step="30min", resample={"a": "interpolate", "c": "sum"})
    assert chosen.to_dict("list") == {"a": LINE, "b": SPLIT, "c": SPLIT}


@pytest.mark.parametrize("start", [0, 52_000])
def test_a_meter_register_is_not_summed(start):
    frame = series("import [kWh]", start + np.abs(noise(48)).cumsum(), step="15min")
    aligned = align_series(frame, step="1h")
    pd.testing.assert_frame_equal(aligned, frame.resample("1h").mean())
    assert "meter register" in aligned.attrs["notes"][0]


@pytest.mark.parametrize("step", ["5min", "15min", "20min", "1h", "2h"])
@pytest.mark.parametrize("hours", [2, 30])
@pytest.mark.parametrize("layout", ["one file", "two files", "empty rows", "finer first"])
def test_a_changing_step_agrees_with_a_count_by_the_minute(step, hours, layout):
    hours += 2 * (layout == "finer first")  # One long step at the end could be a gap.
    values, minutes = noise(hours + 24), np.repeat([60, 15], [hours, 24])
    minutes = minutes[::-1] if layout == "finer first" else minutes
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(minutes.cumsum() - minutes, "min")
    frame = pd.DataFrame({"price": values, "kWh": values, "power": values}, times)
    frames = [frame[:hours], frame[hours:]] if layout == "two files" else frame
    if layout == "empty rows" and hours > 2:
        frames = frame.asfreq("15min")
    aligned, size = align_series(frames, step=step), pd.Timedelta(step).seconds // 60
    means = values.repeat(minutes).reshape(-1, size).mean(axis=1)
    np.testing.assert_allclose(aligned["price"], means)
    sums = (values / minutes).repeat(minutes).reshape(-1, size).sum(axis=1)
    np.testing.assert_allclose(aligned["kWh"], sums)
    if size >= 60:
        np.testing.assert_allclose(aligned["power"], means)


@pytest.mark.parametrize("as_rows", [True, False])
def test_gaps_in_prices_and_energies(as_rows):
    values = [4, 2, np.nan, 6, 2, 8, np.nan, np.nan, 2, 4]
    frame = series("price", values).assign(kWh=values)
    frame = frame.dropna() if as_rows else frame
    aligned = align_series(frame, step="2h")
    np.testing.assert_array_equal(aligned.T, [[3, 4, 5, np.nan, 3], [6, 10, 10, np.nan, 6]])
    assert align_series(frame, step="30min", max_gap="0")["kWh"].sum() == frame["kWh"].sum()


def test_a_partly_covered_step_has_no_sum():
    aligned = align_series(series("kWh", [1] * 9, "2024-01-01 00:30", "15min"), step="1h")
    assert aligned["kWh"].to_dict() == {pd.Timestamp("2024-01-01 01:00"): 4}


@pytest.mark.parametrize(
    ("start", "step", "hours"),
    [("2024-10-25", "D", [24, 24, 25]), ("2024-01-01", "MS", [744, 696, 743, 720])],
)
def test_days_and_months_last_as_long_as_the_calendar_says(start, step, hours):
    aligned = align_series(series("kWh", hours, start, step, "Europe/Berlin"), step="1h")
    np.testing.assert_allclose(aligned["kWh"], np.ones(sum(hours)))


def test_files_in_different_units_are_not_joined_silently():
    first, second = series("a", [1, 2]), series("a", [3, 4], "2024-01-01 02:00")
    first.attrs["units"], second.attrs["units"] = {"a": "kWh"}, {"a": "Wh"}
    with pytest.warns(InputWarning, match="'a' is in Wh, and is joined to one in kWh"):
        align_series([first, second])


def test_the_first_release_can_be_repeated():
    """These are its results, on which the runs that it began are resumed."""
    with first_release():
        coarse = align_series(mixed("price", [40, 120], [80] * 8), step="1h")
        fine = align_series(series("kWh", [8, 4, 6]), step="30min")
    assert (list(coarse["price"]), list(fine["kWh"])) == ([70, 105, 80, 80], LINE)
