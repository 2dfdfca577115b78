"""A circuit's solar systems, generators and batteries, each as one unit, and their profiles."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from dopf.errors import listing
from dopf.grid import GROUND, Network
from dopf.grid.equipment import (
    DAY,
    FLAT,
    Cells,
    Equipment,
    Installation,
    Netted,
    Profiles,
    kind_named,
)
from dopf.io.opendss.conversion import Draw, Unit
from dopf.io.opendss.engine import UNIT_CLASSES, each
from dopf.io.opendss.shapes import Shapes, Terms, load_columns, properties

#: The controls that dispatch units, as the methods do in their place.
_DISPATCHERS = ("InvControl", "ExpControl", "StorageController", "GenDispatcher")
#: Per class: the properties that dopf does not model, with the value at which they do nothing.
_UNMODELLED = {
    "Storage": {
        **{"%IdlingkW": "0", "EffCurve": "", "%CutIn": "0", "%CutOut": "0", "Yearly": ""},
        **{"Daily": "", "DischargeTrigger": "0", "ChargeTrigger": "0", "Model": "1"},
    },
    "PVSystem": {"VarFollowInverter": "No", "%PMinNoVars": "0", "%PMinkvarMax": "0", "Model": "1"},
    "Generator": {"DispValue": "0", "UseFuel": "No", "Model": "1"},
}
_CONSEQUENCES = {
    "%IdlingkW": ": there are no idling losses",
    "PF": ": the methods set the reactive power, and `none` sets it to zero",
    "Model": ": a device delivers its set-point at any voltage",
    **dict.fromkeys(("Yearly", "Daily"), ": the methods dispatch the batteries"),
}


def read_equipment(
    engine: Any, network: Network, draws: list[Draw], units: list[Unit]
) -> Equipment:
    """``draws`` are the rows of the network's `LoadModels`, and ``units`` its generators."""
    parts: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    names = network.generators.names[len(network.source.node) :]
    for phase, name in zip(units, names, strict=True):
        parts[phase.owner]["legs"].append((int(phase.node), GROUND))
        parts[phase.owner]["generators"].append(name)
    for row, draw in enumerate(draws):
        parts[draw.owner]["legs"].append((int(draw.node), int(draw.return_node)))
        parts[draw.owner]["netted"].append(Netted(int(draw.node), draw.power, row))

    shapes, found = Shapes(engine), []
    ignored: dict[str, list[str]] = defaultdict(list)
    columns, steady, omissions = load_columns(shapes, network, draws)
    for name in [name for kind in UNIT_CLASSES for name in each(engine, kind) if name in parts]:
        own = {key: tuple(values) for key, values in parts[name].items()}
        unit, terms = _installation(shapes, name, own.pop("legs"))
        found.append(unit._replace(**own))  # type: ignore[arg-type]
        columns |= {unit.column: terms} if terms else {}
        value = properties(engine, name)
        for key, idle in (_UNMODELLED[name.partition(".")[0]] | {"PF": "1"}).items():
            ignored[key] += [name] * (value(key) != idle)
    omissions += [
        f"The {key} of {listing(names, 4)} is not modelled{_CONSEQUENCES.get(key, '')}."
        for key, names in ignored.items()
        if names
    ]
    omissions += [*shapes.omissions(), *_other_omissions(engine, bool(found), bool(columns))]
    notes = [f"Without a shape, and so constant as in OpenDSS: {listing(steady, 4)}."] * bool(
        steady
    )
    profiles = Profiles(columns, notes=tuple(notes))
    omissions += _doubtful_shapes(found, profiles) if profiles.shapes else ()
    return Equipment(tuple(found), profiles if profiles.shapes else None, tuple(omissions))


def _installation(shapes: Shapes, name: str, legs: Any) -> tuple[Installation, Terms]:
    """A unit at its nameplate, and its availability if it has a shape."""
    value = properties(shapes.engine, name)

    def mega(key: str) -> float:
        return float(value(key)) / 1e3

    def share(key: str) -> float:
        return float(value(key)) / 100

    if name.startswith("Generator."):
        return _generator(shapes, name, legs)
    kva = mega("kva")
    q = max(-mega("kvarmaxabs"), -kva), min(mega("kvarmax"), kva)
    if name.startswith("Storage."):
        p = min(mega("kwrated") * share("%kwrated"), kva)
        capacity, initial = mega("kwhrated"), mega("kwhstored")
        floor = min(capacity * share("%reserve"), initial)
        cells = Cells(capacity, floor, initial, share("%effcharge"), share("%effdischarge"))
        return Installation(name, "storage", legs, -p, p, *q, kva, cells), {}
    unit = Installation(name, "solar", legs, 0.0, min(mega("pmpp") * share("%pmpp"), kva), *q, kva)
    shape = shapes.of(name)
    return unit, {} if shape is None else {shapes.sun(unit, shape.p): 1.0}


def _generator(shapes: Shapes, name: str, legs: Any) -> tuple[Installation, Terms]:
    """OpenDSS does not hold a generator to its kVA, so that counts only where it is stated."""
    engine, shape = shapes.engine, shapes.of(name)
    value = engine.Properties.Value
    p, q, q_min, q_max = (float(value(key)) / 1e3 for key in ("kw", "kvar", "minkvar", "maxkvar"))
    stated = any(f'"{key}":' in engine.Element.ToJSON() for key in ("kVA", "MVA"))
    s_max = float(value("kva")) / 1e3 if stated else math.inf
    factor = 1.0 if value("status").lower() == "fixed" else engine.Solution.GenMult()
    size, terms = p * factor, {}
    if shape is not None:
        weight = 1e-3 if shape.actual else p * factor
        size = max(weight * shape.p.values.max(), 0.0 if shape.actual else weight)
        terms = {shape.p: weight / size} if size > 0 else {FLAT: 0.0}
    # Before there was a PVSystem, solar plants were written as generators, and many still are.
    followed = shape.p.name if shape else value("duty")
    kind = kind_named(name.partition(".")[2], followed) if size > 0 else None
    if kind == "solar" and value("model") == "3" and not followed:
        kind = None  # Its "PV" is that of a bus whose voltage is held.
    limits = min(size, 0.0), max(size, 0.0), min(q_min, q), max(q_max, q), max(s_max, abs(size))
    return Installation(name, kind or "generator", legs, *limits), terms


def _doubtful_shapes(units: list[Installation], profiles: Profiles) -> Iterator[str]:
    whole = profiles.days * DAY
    # Shapes of a few seconds are stored rounded, so a day may be off by a moment.
    if short := {x.name: x for x in profiles.shapes if (x.span + 1) % DAY > 2 and x.span < whole}:
        spans = [f"{name} ({shape.span / 3600:.4g} h)" for name, shape in short.items()]
        yield (
            f"The shape {listing(spans, 4)} does not last whole days. As in OpenDSS it repeats at "
            "once, at another time of day, so a solar plant can deliver at night."
        )
    drawing = [
        unit.name
        for unit in units
        for shape, weight in profiles.columns.get(unit.column, {}).items()
        if unit.p_min < 0 or (weight * shape.values).min() < -0.01
    ]
    if drawing:
        yield (
            f"{listing(drawing, 4)} draws power under its shape, which a plant does not: that "
            "consumption is left out. Write a battery as a Storage, and a consumer as a Load."
        )


def _other_omissions(engine: Any, units: bool, profiles: bool) -> Iterator[str]:
    if units and (controls := [name for kind in _DISPATCHERS for name in each(engine, kind)]):
        yield f"{listing(controls, 4)} does not act: the methods dispatch the units."
    value = engine.Properties.Value
    if shaped := [x for x in each(engine, "Vsource") if value("yearly") or value("daily")]:
        yield f"The shape of {listing(shaped)} is not used: the source keeps its voltage."
    if profiles and any(any(each(engine, kind)) for kind in ("RegControl", "CapControl")):
        yield (
            "Regulators and capacitors do not follow the profiles. They stay where they settle at "
            "the script's load, or at `control_load` times it."
        )
