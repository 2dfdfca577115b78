"""Numbers as a reader sees them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dopf.cases.case import Case

#: A cost, a residual or an energy below this is a solver's rounding, and is shown as zero.
NOISE = 1e-9


class Units(NamedTuple):
    """What a run's results are shown in. Its files are in MW and MWh whatever these are."""

    power: str = "MW"
    period: str = ""  #: what a cost is the mean of, such as "day"

    @classmethod
    def of(cls, case: Case) -> "Units":
        """In kW if most of the network is at 1 kV or less."""
        test, kv = case.test, np.asarray(case.task.network.base_kv)
        period = "step" if test.timed else "sample"
        if test.episodic:
            period = "day" if test.episodes.shape[1] * (test.step or 0) == 86400 else "episode"
        return cls("kW" if np.mean((kv > 0) & (kv <= 1)) > 0.5 else "MW", period)

    @property
    def per_mw(self) -> float:
        return 1e3 if self.power == "kW" else 1.0

    def energy(self, mwh: float) -> str:
        """To three digits, or to a watt-hour."""
        value = round(mwh, 6) * self.per_mw
        return f"{fixed(value, decimals([value], 3))} {self.power}h"


def decimals(values: Iterable[float | None], digits: int) -> int:
    """The places that give the largest value so many digits, and one a thousandth of it two."""
    sizes = [abs(value) for value in values if value is not None and abs(value) >= NOISE]
    if not sizes:
        return 0
    least = min(size for size in sizes if size >= 1e-3 * max(sizes))
    before = [math.floor(math.log10(size)) + 1 for size in (max(sizes), least)]
    return max(digits - before[0], 2 - before[1], 0)


def fixed(value: float, places: int) -> str:
    """With thousands separated, and no minus before a zero."""
    return f"{value:z,.{places}f}"


def percent(share: float) -> str:
    """Only none and all read as 0% and 100%."""
    if share in (0, 1):
        return f"{share:.0%}"
    return "<0.1%" if share < 0.001 else ">99.9%" if share > 0.999 else f"{share:.1%}"


def apart(value: float, limit: float, places: int) -> str:
    """With at least so many places, and with enough to differ from the limit."""
    while places < 7 and fixed(value, places) == fixed(limit, places):
        places += 1
    return fixed(value, places)
