"""A circuit's load shapes, as OpenDSS applies them in its modes `yearly` and `daily`.

OpenDSS solves point k of a shape at the end of the k-th interval. Here it holds through it.
"""

import contextlib
import json
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dopf.errors import listing
from dopf.grid import Network
from dopf.grid.equipment import FLAT, Installation, Shape
from dopf.io.opendss.conversion import Draw
from dopf.io.opendss.engine import each
from dopf.pytree import Array

#: Shapes with their own hours are sampled every minute, but at no more points than this.
_MOST_POINTS = 1 << 20
Terms = dict[Shape, float]


class LoadShape(NamedTuple):
    p: Shape
    q: Shape | None
    actual: bool  #: whether the values are kW and kvar, and not multipliers


class Shapes:
    """Reads each shape once, and remembers the elements whose shapes it cannot use."""

    def __init__(self, engine: Any) -> None:
        self.engine = engine
        self._read: dict[str, LoadShape | None] = {}
        self._unused: dict[str, list[str]] = defaultdict(list)

    def of(self, element: str) -> LoadShape | None:
        """An element's yearly shape, or else its daily one. The element is left active."""
        own = properties(self.engine, element)
        if element.startswith(("Load.", "Generator.")) and own("status").lower() == "fixed":
            return None
        if not (name := _named(own("yearly")) or _named(own("daily"))):
            if _named(own("duty")):
                self._unused["The duty shape of {} is not used; give it as `daily`."].append(
                    element
                )
            return None
        if name not in self._read:
            self._read[name] = None
            # The snapshot does not need the shape, so a fault in it must not stop the reading.
            with contextlib.suppress(self.engine.DSSException):
                self._read[name] = self._load_shape(name)
            properties(self.engine, element)
        if self._read[name] is None:
            self._unused["The shape of {} has no usable values, and is not used."].append(element)
        return self._read[name]

    def omissions(self) -> Iterator[str]:
        return (text.format(listing([*dict.fromkeys(x)], 4)) for text, x in self._unused.items())

    def _load_shape(self, name: str) -> LoadShape | None:
        given = self.engine.LoadShape
        given.Name(name)
        p, q, seconds = np.array(given.PMult()), np.array(given.QMult()), given.SInterval()
        hours = np.array(given.TimeArray())
        if not given.Npts() or (active := _shape(name, p, seconds, hours)) is None:
            return None
        # Without reactive values, the engine answers one zero.
        stated = len(q) == len(p) and (len(q) > 1 or q.any())
        return LoadShape(
            active, _shape(name, q, seconds, hours) if stated else None, given.UseActual()
        )

    def sun(self, unit: Installation, irradiance: Shape) -> Shape:
        """The share of its ``p_max`` that a PVSystem can deliver under a shape of irradiance."""
        own = properties(self.engine, unit.name)
        rated, kva, scale = (float(own(key)) for key in ("pmpp", "kva", "irradiance"))
        cut_in, cut_out = (kva * float(own(key)) / 100 for key in ("%cutin", "%cutout"))
        names = own("p-tcurve"), own("effcurve"), own("tyearly") or own("tdaily")
        temperature = Shape("", np.array([float(own("temperature"))]), irradiance.span)
        if names[0] and names[2]:
            temperature = self._temperatures(names[2]) or temperature
        span = max(irradiance.span, temperature.span)
        seconds = max(min(irradiance.seconds, temperature.seconds), span / _MOST_POINTS)
        starts = seconds * np.arange(round(span / seconds))
        panel = rated * scale * irradiance.means(starts, seconds)
        panel *= self._curve(names[0], temperature.means(starts, seconds))
        # The inverter starts at one power and stops at another, and else stays as it was.
        starting, stopping = panel >= max(cut_in, cut_out), panel < cut_out
        latest = np.maximum.accumulate(np.where(starting | stopping, np.arange(len(panel)), 0))
        power = ~stopping[latest] * panel * self._curve(names[1], panel / (kva or 1.0))
        share = np.clip(power / (1e3 * unit.p_max or 1.0), 0.0, 1.0)
        return Shape(irradiance.name, share, seconds)

    def _temperatures(self, name: str) -> Shape | None:
        own = properties(self.engine, f"TShape.{name}")
        seconds = 3600 * float(own("interval"))
        given = json.loads(self.engine.Element.ToJSON())
        values, hours = (np.array(given.get(key) or _numbers(own(key))) for key in ("Temp", "Hour"))
        return _shape(name, values, seconds, hours)

    def _curve(self, name: str, x: Array) -> Array:
        """An XYCurve, whose first and last segments go on beyond its points; 1 without one."""
        if not name:
            return np.ones_like(x)
        curve = self.engine.XYCurves
        curve.Name(name)
        if not curve.Npts():  # The engine crashes if it is asked for the points of such a curve.
            self._unused["The XYCurve {} has no points, and is not used."].append(name)
            return np.ones_like(x)
        xs, ys = np.array(curve.XArray()), np.array(curve.YArray())
        if len(xs) < 2:
            return np.full_like(x, ys[0])
        at = np.clip(np.searchsorted(xs, x) - 1, 0, len(xs) - 2)
        run = np.diff(xs)[at]
        return ys[at] + np.diff(ys)[at] * (x - xs[at]) / np.where(run == 0, np.inf, run)


def properties(engine: Any, element: str) -> Any:
    """Make an element active, and give the function that reads its properties as text."""
    kind, _, name = element.partition(".")
    engine.Basic.SetActiveClass(kind)
    engine.ActiveClass.Name(name)
    return engine.Properties.Value


def _named(shape: str) -> str:
    return "" if shape.lower() == "none" else shape.lower()


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.strip("[] ").replace(",", " ").split()]


def _shape(name: str, values: Array, seconds: float, hours: Array) -> Shape | None:
    """With no fixed interval, OpenDSS joins the points by lines, from zero at the start."""
    if not len(values) or not np.isfinite(values).all():
        return None
    if len(values) == 1:
        return Shape(name, values, FLAT.seconds)
    if seconds > 0:
        return Shape(name, values, round(seconds, 6))
    if len(hours) != len(values) or not hours[-1] > 0 or (np.diff(hours) < 0).any():
        return None
    count = min(math.ceil(60 * hours[-1]), _MOST_POINTS)
    if hours[0] > 0:
        hours, values = np.r_[0.0, hours], np.r_[0.0, values]
    ends = hours[-1] * np.arange(1, count + 1) / count
    return Shape(name, np.interp(ends, hours, values), 3600 * hours[-1] / count)


def load_columns(
    shapes: Shapes, network: Network, draws: list[Draw]
) -> tuple[dict[str, Terms], list[str], list[str]]:
    """The columns ``p_<node>`` and ``q_<node>``, the loads without a shape, and any omission."""
    engine, factors = shapes.engine, {}
    for name in list(each(engine, "Load")):
        if (shape := shapes.of(name)) is not None:
            factors[name] = _load_factors(engine, shape)
    at_node: dict[int, list[Draw]] = defaultdict(list)
    for draw in draws:
        if draw.owner.startswith("Load."):
            at_node[draw.node].append(draw)
    columns: dict[str, Terms] = {}
    mixed = []
    for node, own in at_node.items():
        if not any(draw.owner in factors for draw in own):
            continue
        p: Terms = defaultdict(float)
        q: Terms = defaultdict(float)
        for draw in own:
            sides = factors.get(draw.owner, [(FLAT, None)] * 2)
            nominal = draw.power.real, draw.power.imag
            for terms, (followed, actual), power in zip((p, q), sides, nominal, strict=True):
                terms[followed] += power if actual is None else actual
        name = network.node_names[node]
        columns |= {f"p_{name}": p, f"q_{name}": q}
        kinds = {(draw.return_node, draw.law, draw.kv) for draw in own}
        mixed += [name] * (len(kinds) > 1 and len(p) > 1)
    steady = {draw.owner: None for own in at_node.values() for draw in own}
    omission = (
        f"The loads at {listing(mixed, 4)} differ both in shape and in connection or model. Their "
        "sum follows the shapes, but is shared among them as in the snapshot."
    )
    return columns, [name for name in steady if name not in factors], [omission] * bool(mixed)


def _load_factors(engine: Any, shape: LoadShape) -> list[tuple[Shape, float | None]]:
    """For P and Q of the active load: the shape, and for an actual one the MW per phase of 1 kW."""
    value = engine.Properties.Value
    each_phase = 1e-3 / int(value("phases")) if shape.actual else None
    active = shape.p, each_phase
    if value("model") in ("6", "7"):  # Their reactive power follows no shape.
        return [active, (FLAT, None)]
    if each_phase is None or shape.q is not None:
        return [active, (shape.q or shape.p, each_phase)]
    kw, kvar = float(value("kw")), float(value("kvar"))
    return [active, (shape.p, each_phase * kvar / kw if kw else 0.0)]
