import numpy as np
import pandas as pd
import pytest

from dopf.errors import InputError
from dopf.io.align import align_series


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
        ([A], {"step": "5h"}, "no whole step"),
        ([A], {"step": "1us"}, "Choose a longer `step`"),
    ],
)
def test_refusals(frames, options, message):
    with pytest.raises(InputError, match=message):
        align_series(frames, **options)
