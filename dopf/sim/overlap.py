"""Which rows of one period are also rows of another, told by their content.

Equal rows alone prove nothing: nights, held values and coarse measurements coincide. So each rule
here asks for more agreement than the data's own repetitions explain.
"""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from dopf.errors import InputError
from dopf.io.align import align_series
from dopf.pytree import Array, Index
from dopf.sim.dataset import Dataset

#: The probability of a coincidence that is accepted as evidence of a copy.
_CHANCE = 1e-5
#: Values are compared to this many digits, which survive float32 and most exports.
_DIGITS = 6
#: The consecutive rows that show a copy, in any series and in one that `_is_fine`.
_SHORTEST_RUN, _SHORTEST_FINE_RUN = 12, 6
_MIX = np.uint64(0x9E3779B97F4A7C15)


def shared_rows(known: Dataset, new: Dataset) -> int:
    """How many of the rows of ``new`` are among those of ``known``, at any step."""
    tables = [known.table(), new.table()]
    count = int(repeated(*tables, same_file=known.origin == new.origin).sum())
    if not (known.step and new.step) or known.step == new.step:
        return count
    # The finer series is resampled as the coarser one would have been.
    finer, step = (known, new.step) if known.step < new.step else (new, known.step)
    try:
        coarse = align_series(finer.sources or finer.table(), step=pd.Timedelta(seconds=step))
    except InputError:
        return count
    coarse = coarse.dropna()
    owner = coarse.index.searchsorted(finer.index, side="right") - 1
    coarse, owner = coarse.iloc[np.unique(owner[owner >= 0])], owner[owner >= 0]
    if finer is known:
        return max(count, int(repeated(coarse, tables[1]).sum()))
    return max(count, int(np.unique(owner, return_counts=True)[1] @ repeated(tables[0], coarse)))


def repeated(known: pd.DataFrame, new: pd.DataFrame, *, same_file: bool = False) -> Index:
    """Per row of ``new``, whether it was taken from ``known``, by the columns that both have."""
    found = np.zeros(len(new), bool)
    known, new = (table.rename(columns=str.casefold) for table in (known, new))
    known, new = (table.loc[:, ~table.columns.duplicated()] for table in (known, new))
    names = [name for name in new if name in known]
    if not (names and len(known) and len(new)):
        return found
    old, fresh = _on_one_grid(known[names].to_numpy(float), new[names].to_numpy(float))
    ours, theirs = _keys(old), _keys(fresh)
    if not (equal := np.isin(theirs, ours)).any():
        return found
    found |= _at_the_same_times(known.index, new.index, ours, theirs, same_file)
    found |= _in_runs(ours, theirs, _SHORTEST_FINE_RUN if _is_fine(old) else _SHORTEST_RUN)
    found[equal] |= _too_rare(old, fresh, ours, theirs, equal)
    return equal if not found.any() and _too_many(old, fresh, ours, theirs) else found


def _on_one_grid(old: Array, new: Array) -> tuple[Index, Index]:
    """As whole numbers, at the precision of whichever has fewer decimals in each column."""
    scales = []
    for pair in zip(old.T, new.T, strict=True):
        largest = max(np.abs(column).max() for column in pair) or 1.0
        most = _DIGITS - int(np.ceil(np.log10(largest)))
        samples = [column[:: len(column) // 500 + 1] for column in pair]
        # A few round values, such as a night's zeros, do not show that a column was rounded.
        samples = [x for x in samples if len(np.unique(x)) >= _SHORTEST_RUN]
        exact = (
            decimals
            for decimals in range(most - _DIGITS + 1, most)
            if any(np.abs(x - x.round(decimals)).max() < 1e-7 * largest for x in samples)
        )
        scales.append(10.0 ** next(exact, most))
    return np.rint(old * scales).astype(np.int64), np.rint(new * scales).astype(np.int64)


def _keys(rows: Index) -> Index:
    """One hash per row."""
    keys = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        keys = (keys ^ (keys >> np.uint64(29)) ^ column.astype(np.uint64)) * _MIX + _MIX
    return keys


def _at_the_same_times(
    old: pd.Index, new: pd.Index, ours: Index, theirs: Index, same_file: bool
) -> Index:
    """Rows at the times that both have, if nearly all of those agree and they are not constant."""
    found = np.zeros(len(new), bool)
    timed = [isinstance(index, pd.DatetimeIndex) for index in (old, new)]
    if timed[0] != timed[1] or not (timed[0] or same_file):
        return found
    if timed[0] and (old.tz is None) != (new.tz is None):
        old, new = old.tz_localize(None), new.tz_localize(None)
    first = ~old.duplicated()
    at = old[first].get_indexer(new)
    found[at >= 0] = ours[first][at[at >= 0]] == theirs[at >= 0]
    varied = same_file or len(np.unique(theirs[found])) > 3
    return found & varied & (found.sum() >= 0.9 * np.sum(at >= 0))


def _is_fine(rows: Index) -> bool:
    """Whether a column usually moves by many times its resolution from one row to the next."""
    return any(
        len(levels := np.unique(column)) > 1
        and np.median(np.abs(np.diff(column))) > 20 * np.diff(levels).min()
        for column in rows.T
    )


def _in_runs(ours: Index, theirs: Index, shortest: int) -> Index:
    """Rows in stretches that agree for much longer than it takes to tell the known ones apart."""
    found = np.zeros(len(theirs), bool)
    old, new, width = ours, theirs, 1
    while True:
        if min(len(old), len(new)) < shortest or width > 64:
            return found
        windows, first, counts = np.unique(old, return_index=True, return_counts=True)
        if np.mean(counts == 1) >= 0.9:
            break
        old, new = (_keys(np.stack([x[:-width], x[width:]], axis=1)) for x in (old, new))
        width *= 2
    at = np.minimum(np.searchsorted(windows, new), len(windows) - 1)
    hits = np.flatnonzero((windows[at] == new) & (counts[at] == 1))
    shifts, least = first[at[hits]] - hits, max(shortest, 3 * width)
    for shift, count in zip(*np.unique(shifts, return_counts=True), strict=True):
        if count < least:
            continue
        rows = np.arange(max(0, -shift), min(len(theirs), len(ours) - shift))
        agree = theirs[rows] == ours[rows + shift]
        run = np.cumsum(~agree)
        proofs = np.bincount(run[hits[shifts == shift] - rows[0]], minlength=run[-1] + 1)
        found[rows] |= agree & (proofs[run] >= least)
    return found


def _too_rare(old: Index, new: Index, ours: Index, theirs: Index, shared: Index) -> Index:
    """Which ``shared`` rows agree in so many independent columns that one alone is proof."""
    keys, counts = np.unique(ours, return_counts=True)
    usual = counts[np.searchsorted(keys, theirs[shared])] <= 2 * np.median(counts)
    pairs, equal = len(keys) * len(new), new[shared]
    old = np.r_[old, new][np.unique(np.r_[ours, theirs], return_index=True)[1]]
    varied = np.ptp(old, axis=0) > 0
    old, equal = old[:, varied], equal[:, varied]
    if old.shape[1] < 2:
        return np.zeros(len(equal), bool)
    sample = old[:: len(old) // 2000 + 1]
    spread = np.linalg.svd((sample - sample.mean(axis=0)) / old.std(axis=0), compute_uv=False)
    # Columns that follow one profile differ by their rounding alone, and count once.
    noise = np.sqrt(len(sample)) / old.std(axis=0).min()
    rank = np.sum(spread > max(1e-3 * spread[0], noise))
    rarity = np.zeros(len(equal))
    for column, values in zip(np.sort(old, axis=0).T, equal.T, strict=True):
        times = np.searchsorted(column, values, "right") - np.searchsorted(column, values)
        clipped = (values == 0) | (values == column[0]) | (values == column[-1])
        rarity += np.where(clipped, 0.0, np.log(len(old) / times))
    rare = usual & (rarity * rank / old.shape[1] > np.log(pairs / _CHANCE))
    return usual if rare.sum() > usual.sum() / 2 else rare


def _too_many(old: Index, new: Index, ours: Index, theirs: Index) -> bool:
    """Whether rows that occur twice have one in each period too often, as after a shuffle."""
    if np.array_equal(np.sort(ours), np.sort(theirs)):
        return len(np.unique(ours)) >= _SHORTEST_RUN
    keys, counts = np.unique(np.r_[ours, theirs], return_counts=True)
    twice = keys[counts == 2]
    across = int(np.sum(np.isin(twice, ours) & np.isin(twice, theirs)))
    by_chance = 2 * len(old) * len(new) / (len(old) + len(new)) ** 2
    if not across or bdtrc(across - 1, len(twice), by_chance) > _CHANCE:
        return False
    # Two ramps share values though neither repeats its own. But they share as many when one is
    # moved by the resolution of the measurements, which a copy does not.
    gaps = [np.diff(np.unique(column)) for column in np.r_[old, new].T]
    resolution = np.array(
        [np.quantile(gap, 0.1, method="lower") if len(gap) else 0 for gap in gaps]
    )
    moved = np.unique(_keys(new + resolution))
    return np.isin(np.unique(theirs), ours).sum() > 2 * np.isin(moved, ours).sum() + 5
