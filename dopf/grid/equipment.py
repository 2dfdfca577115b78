"""What a network's file describes beyond one power flow: its plants, batteries and profiles."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from dopf.pytree import Array

Kind = Literal["solar", "wind", "generator", "storage"]
DAY = 86400.0
#: How files name solar and wind plants. SimBench's ``lv_RES`` is the rooftop solar of an LV grid.
_WEATHER_WORDS: dict[Kind, str] = {
    "solar": r"(?<![a-z])(pv|sun(?![a-z])|lv_res$)|solar|photovolt|irrad",
    "wind": r"wind|^(wp|wt|wka|wea)(?![a-z])",
}


def kind_named(*names: str) -> Kind | None:
    """Solar or wind, by the first of a plant's type, name or profile's name that tells."""
    for name in names:
        for kind, pattern in _WEATHER_WORDS.items():
            if re.search(pattern, name.lower()):
                return kind
    return None


class Cells(NamedTuple):
    """The store of a battery, in MWh, and its efficiencies as shares."""

    capacity: float
    floor: float
    initial: float
    charging: float
    discharging: float


class Netted(NamedTuple):
    """Power of a unit that the network counts among its loads."""

    node: int
    power: complex  #: MVA drawn
    element: int | None = None  #: the row of the `LoadModels`, if it has one of its own


class Installation(NamedTuple):
    """One plant or battery at its nameplate, in MW and Mvar. Injection is positive."""

    name: str
    kind: Kind
    legs: tuple[tuple[int, int], ...]  #: as `Network.terminals_of` gives them
    p_min: float
    p_max: float
    q_min: float
    q_max: float
    s_max: float = math.inf
    cells: Cells | None = None  #: None for a plant
    #: What stands for it in the network's own power flow: generators by name, or negative load.
    generators: tuple[str, ...] = ()
    netted: tuple[Netted, ...] = ()

    @property
    def nodes(self) -> set[int]:
        return {node for leg in self.legs for node in leg if node >= 0}

    @property
    def column(self) -> str:
        """The name of its availability among the `Profiles`."""
        return f"{'pv' if self.kind == 'solar' else self.kind}_{self.name}"


@dataclasses.dataclass(frozen=True, eq=False)
class Shape:
    """Values that each hold for one interval, and repeat after the last."""

    name: str  #: the active and the reactive shape of a load have the same
    values: Array
    seconds: float

    @property
    def span(self) -> float:
        return len(self.values) * self.seconds

    def means(self, starts: Array, seconds: float) -> Array:
        """The mean over ``seconds`` from each start, which is in seconds from the first value."""
        sums = np.r_[0.0, np.cumsum(self.values)]
        first = np.mod(starts, self.span) / self.seconds
        rounds, last = np.divmod(first + seconds / self.seconds, len(self.values))
        before, after = (np.interp(x, np.arange(len(sums)), sums) for x in (first, last))
        return (rounds * sums[-1] + after - before) * self.seconds / seconds


#: That of an element which has none.
FLAT = Shape("constant", np.ones(1), DAY)


@dataclasses.dataclass(frozen=True, eq=False)
class Profiles:
    """The columns of the series ``network``, each a weighted sum of shapes."""

    #: ``p_<node>`` and ``q_<node>`` in MW and Mvar, and each `Installation.column` as a share.
    columns: Mapping[str, Mapping[Shape, float]]
    start: Any = None  #: the time of the first value, where the file has dates
    notes: tuple[str, ...] = ()

    @property
    def shapes(self) -> list[Shape]:
        """Those that the file defines."""
        found = dict.fromkeys(shape for terms in self.columns.values() for shape in terms)
        return [shape for shape in found if shape is not FLAT]

    @property
    def days(self) -> int:
        """The whole days after which the longest shape repeats, and at least one."""
        # A day on which the clocks go forward lacks an hour.
        return max(int((max(shape.span for shape in self.shapes) + 3600) // DAY), 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Equipment:
    """Generators of which the file says no more than a power flow needs are not among the units."""

    units: tuple[Installation, ...] = ()
    profiles: Profiles | None = None
    omissions: tuple[str, ...] = ()  #: sentences on what the file says of them, and dopf leaves out
    ungrounded: frozenset[int] = frozenset()  #: the nodes at which a unit must be in delta
    #: Those of them whose voltages are limited from line to line, with the limits in p.u.
    line_limits: tuple[tuple[int, ...], float, float] | None = None
