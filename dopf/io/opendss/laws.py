"""OpenDSS's eight load models, as the coefficients of `LoadModels`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopf.grid import LoadModels
from dopf.pytree import Array

_IMPEDANCE, _CURRENT, _POWER = np.eye(3)
#: Per model, the active and the reactive ZIP parts between Vminpu and Vmaxpu.
_INSIDE = {
    1: (_POWER, _POWER),
    2: (_IMPEDANCE, _IMPEDANCE),
    3: (_POWER, _IMPEDANCE),
    4: (_POWER, _POWER),
    5: (_CURRENT, _CURRENT),
    6: (_POWER, _POWER),
    7: (_POWER, _IMPEDANCE),
}


class Law(NamedTuple):
    """The properties of an OpenDSS load that say how it responds to voltage."""

    model: int = 1
    vlowpu: float = 0.0
    vminpu: float = 0.0
    vmaxpu: float = 1e3
    cvrwatts: float = 0.0
    cvrvars: float = 0.0
    zipv: tuple[float, ...] = ()

    @property
    def text(self) -> str:
        """As a script gives them."""
        given = self._asdict() | {"zipv": list(self.zipv)}
        return " ".join(f"{name}={value}" for name, value in given.items() if value != [])


def coefficients(laws: Sequence[Law]) -> dict[str, Array]:
    """The fields of `LoadModels` that hold the laws. Those that no law needs are left out."""
    distinct = {law: _row(law) for law in set(laws)}
    names = "zip_p", "zip_q", "outside_p", "outside_q", "band", "exponent", "cutoff"
    columns = zip(*(distinct[law] for law in laws), strict=True)
    fields = {name: np.array(column, float) for name, column in zip(names, columns, strict=True)}
    if not fields["exponent"].any():
        del fields["exponent"]
    if not (fields["cutoff"] > 0).any():
        del fields["cutoff"]
    return fields


def response(laws: Sequence[Law], level: Array) -> tuple[Array, Array]:
    """The active and the reactive multiple that each law gives at its own level."""
    unused: list[Array] = [np.zeros(0, int)] * 5
    models = LoadModels(*unused, **coefficients(laws))
    p, q = models.response(level[:, None], np)
    return p[:, 0], q[:, 0]


def _row(law: Law) -> tuple[Array, ...]:
    inside = (law.zipv[:3], law.zipv[3:6]) if law.model == 8 else _INSIDE[law.model]
    # Outside the band, models 3 and 4 fall back on the curves of constant power.
    parts = (_POWER, _POWER) if law.model in (3, 4) else inside
    outside = [np.array([1.0, *(np.asarray(part) @ _beyond(law))]) for part in parts]
    if law.model in (6, 7):
        below = 1 / law.vminpu**2 if law.vminpu else 0.0
        outside = [(1, below, 0, outside[0][3]), (1, 1, 0, 1)]  # type: ignore[list-item]
    exponent = (law.cvrwatts, law.cvrvars) if law.model == 4 else (0, 0)
    cutoff = law.zipv[6] if law.model == 8 and law.zipv[6] > 0 else -1.0
    band = law.vlowpu, law.vminpu, max(law.vmaxpu, law.vminpu)
    return *inside, *outside, band, exponent, cutoff


def _beyond(law: Law) -> Array:
    """``(b, c, d)`` of `LoadModels.outside_p`, for constant impedance, current and power.

    Below Vminpu the current falls in a straight line to that of the impedance at Vlowpu. Above
    Vmaxpu the load is the impedance that it has there.
    """
    low, least, most = law.vlowpu, law.vminpu, law.vmaxpu or 1.0
    rows = []
    for order in 2, 1, 0:
        slope = (least ** (order - 1) - low) / (least - low) if least > low else 1.0
        rows.append((slope, low * (1 - slope), most ** (order - 2)))
    return np.array(rows)
