"""Cells of a series that are no measurements: missing-value markers, and wild outliers."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dopf.devices.arrays import LEAST_SHARE, MOST_SHARE, OVERRATED
from dopf.errors import listing, refuse_implausible
from dopf.pytree import Array, Index

_NINES = 10.0 ** np.arange(2, 11)
_WHOLE = np.r_[_NINES - 1, 7777, 8888, 32767, 32768, 65535, 2**31 - 1, 2**31]
_MARKERS = np.r_[_WHOLE, _NINES - 0.1, _NINES - 0.01, _NINES - 0.001]
#: NetCDF and float32 mark a gap with 1e20 and more.
_HUGE = 1e15
#: The columns that get a warning of their own.
_NAMED = 4
_REMEDY = "If it marks a gap, leave the cell empty, or list it in the reader's option `missing`"


@dataclasses.dataclass(frozen=True)
class Quantity:
    """What a column holds, as far as that tells which values are wild.

    A value is wild if it is both beyond ``harmless`` and many times the column's usual size, which
    is the ninth decile of its magnitudes. So a household's peaks pass, since the feeder hardly
    notices them.
    """

    harmless: float = 0.0
    times: tuple[float, float] = (10.0, 25.0)  #: below zero, and above it


#: Markets have cleared at several hundred times their usual price, and at up to 17,500 per MWh.
PRICES = Quantity(2e4, (1e3, 1e3))
SHARES = Quantity(MOST_SHARE)
#: In any unit. As a share of its capacity, a farm may well go from a calm to full output.
WIND = Quantity(MOST_SHARE)


def place_of(index: pd.Index, row: int) -> str:
    """A row as a user would find it in the file."""
    return str(index[row]) if isinstance(index, pd.DatetimeIndex) else f"data row {index[row] + 1}"


def screen(frame: pd.DataFrame, quantities: Mapping[str, Quantity], origin: str) -> list[str]:
    """Refuse cells that cannot be meant, and return a sentence on each column with doubtful ones.

    This must see the rows before any resampling, which would blend a marker into its neighbours.
    """
    if not isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index(drop=True)
    doubts = {}
    for name, quantity in quantities.items():
        if name not in frame:
            continue
        values = frame[name].to_numpy(float, na_value=np.nan)
        known = np.flatnonzero(np.isfinite(values))
        if not len(known) or (found := _finding(values[known], quantity)) is None:
            continue
        cells, certain, cause = found
        row, count = int(known[np.argmax(cells)]), int(cells.sum())
        others = f" (the first of {count:,} such cells)" if count > 1 else ""
        message = (
            f"{origin}: column '{name}', {place_of(frame.index, row)}: "
            f"{values[row]:.10g}{others} {cause}"
        )
        if certain:
            refuse_implausible(message)
        else:
            doubts[name] = f"{message}."
    # One bad row can be in every column.
    rest = list(doubts)[_NAMED:]
    more = [f"{origin}: there are such cells in {listing(rest)} too."] if rest else []
    return [*doubts.values()][:_NAMED] + more


def _finding(values: Array, quantity: Quantity) -> tuple[Index, bool, str] | None:
    """The suspect cells, whether they are certainly wrong, and why."""
    size = np.abs(values)
    marked = _markers(values, quantity) if size.max() >= 99 else np.zeros(len(values), bool)
    if quantity is SHARES:
        cause = "is not an availability, which is a share of p_max from 0 to 1"
        if (wrong := (values < 1 - OVERRATED) | (values > OVERRATED)).any():
            return wrong, True, f"{cause}. {_REMEDY}" if marked[np.argmax(wrong)] else cause
        # Resampling may yet bring these into the range.
        outside = (values < LEAST_SHARE) | (values > MOST_SHARE)
        return (outside, False, cause) if outside.any() else None
    if marked.all():
        cause = f"looks like a missing-value marker, and the column holds nothing else. {_REMEDY}"
        return (marked, False, cause) if (values < 0).any() or size.max() > 100 else None
    rest = values[~marked]
    # What is either off or at its rating, such as 99 kW, has no measurements to stand apart from.
    marked &= rest.any() | (values < 0) | (size >= _NINES[1] - 1)
    # A marker among measurements of its own size and sign is one of them.
    apart = marked & (size > 2 * np.where(values > 0, rest.max(), -rest.min()))
    if apart.any():
        beyond = apart & (size > max(10 * np.abs(rest).max(), quantity.harmless))
        cause = (
            f"looks like a missing-value marker, since the other values run from {rest.min():.4g} "
            f"to {rest.max():.4g}. {_REMEDY}"
        )
        return (beyond, True, cause) if beyond.any() else (apart, False, cause)
    if size.max() <= quantity.harmless:
        return None
    # One value that marks many gaps would set the usual size itself.
    others = size[(size > 0) & (size < size.max())]
    usual = np.quantile(others if len(others) else size[size > 0], 0.9, method="lower")
    wild = size > np.maximum(usual * np.where(values < 0, *quantity.times), quantity.harmless)
    cause = f"is an outlier, since nine tenths of the other values are within {usual:.4g} of zero"
    return (wild, False, f"{cause}. It is used as it is") if wild.any() else None


def _markers(values: Array, quantity: Quantity) -> Index:
    size = np.abs(values)
    if quantity is PRICES:
        # Bids and price caps such as 99 and 999.99 are common.
        return (np.isin(size, _WHOLE) & (values != 99)) | (size >= _HUGE)
    return np.isin(size, np.r_[_MARKERS, _MARKERS.astype(np.float32)]) | (size >= _HUGE)
