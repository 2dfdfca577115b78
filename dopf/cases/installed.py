"""The plants and batteries of a network's file: which of them a case controls, and in what form."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pydantic

from dopf.cases.equipment import Placed
from dopf.cases.schema import CaseConfig
from dopf.cases.units import Device, StorageUnit
from dopf.errors import InputError, listing, warn_of
from dopf.grid import Limits, Network
from dopf.grid.equipment import Equipment, Installation
from dopf.io.resampling import first_release
from dopf.modes import Mode

#: The column that each kind of plant follows where it has no profile of its own.
WEATHER = {"solar": "pv", "wind": "wind"}
#: Take a file's units as the generators and loads of its power flow, as release 9b0875a did.
plain_units = Mode("plain_units")


def controls_file(config: CaseConfig) -> bool:
    """Whether the file's generators are devices. If not, they stay as the file has them."""
    return config.use_equipment or not config.devices


def connected_as(config: CaseConfig, key: str) -> list[Any]:
    """The units of one of the config's lists, with its `connection` where they have none."""
    default = {"connection": config.connection}
    return [x if x.connection else x.model_copy(update=default) for x in getattr(config, key)]


def as_installed(config: CaseConfig, network: Network, days: bool) -> tuple[Network, list[str]]:
    """The network with one generator for each plant that is controlled, and notes on that.

    Its ``equipment`` lists those plants, and the batteries that are run, which takes ``days``.
    Nothing else stands for a battery any more, nor for a unit that one of the config's replaces.
    """
    if first_release.on or plain_units.on:
        return network.replace(equipment=Equipment()), []
    equipment = network.equipment
    replaced, doubts = _replaced(config, network)
    units = [unit for unit in equipment.units if unit not in replaced]
    plants = [unit for unit in units if unit.kind != "storage"]
    batteries = [unit for unit in units if unit.kind == "storage"]
    sized = [unit for unit in batteries if unit.cells and unit.cells.capacity > 0]
    unsized = [unit for unit in batteries if not (unit.cells and unit.cells.capacity > 0)]
    unrated = [unit for unit in sized if unit.p_min == unit.p_max == 0]
    findings = {
        "{}: the file states no capacity, so idle.": unsized,
        "{}: the file states no power rating, so neither charged nor discharged.": unrated,
        "{}: idle, since batteries need timed data and days = true.": [] if days else sized,
        "{}: at the file's output by day and night, since the config lists `devices`. With "
        "use_equipment = true they follow the weather, and are controlled too.": (
            [] if controls_file(config) else [unit for unit in plants if unit.kind in WEATHER]
        ),
    }
    doubts += [text.format(_names(found)) for text, found in findings.items() if found]
    doubts += equipment.omissions
    if equipment.line_limits and any(network.load_p[x] for x in equipment.line_limits[0]):
        doubts.append(
            "Loads in a section with no ground have no voltage limits. With use_equipment = true, "
            "their line-to-line voltages are limited."
        )
    plants = plants if controls_file(config) else []
    network = _without_loads(network, [*plants, *batteries, *replaced])
    network, plants = _with_generators(config, network, plants, [*batteries, *replaced])
    used = (*plants, *(sized if days else ()))
    kept = Equipment(used, equipment.profiles, ungrounded=equipment.ungrounded)
    return network.replace(equipment=kept), warn_of([f"{network.name}: {x}" for x in doubts])


def _names(units: list[Installation]) -> str:
    return listing([unit.name for unit in units])


def _replaced(config: CaseConfig, network: Network) -> tuple[list[Installation], list[str]]:
    """The file's units that the config describes again, and a sentence on each shared bus."""
    units, buses = network.generators, network.bus_names
    described = {name for unit in network.equipment.units for name in unit.generators}
    known = [*network.equipment.units] + [
        Installation(name, "generator", ((int(node), -1),), 0, 0, 0, 0)
        for name, node, slack in zip(units.names, units.node, units.slack, strict=True)
        if not slack and name not in described
    ]
    replaced, beside = {}, {}
    for key in ("devices", "storage") if known else ():
        placed = Placed.of(connected_as(config, key), network, key, "")
        for entry, legs in zip(placed.units, placed.legs, strict=True):
            nodes, kind = {node for leg in legs for node in leg}, _kind(entry)
            for unit in () if entry.additional else known:
                if unit.kind == kind != "generator" and unit.nodes & nodes:
                    replaced[unit.name] = unit
                alike = (unit.kind == "storage") == (kind == "storage")
                if alike and buses[unit.legs[0][0]] == buses[legs[0][0]]:
                    beside[unit.name] = unit
    both = [unit for name, unit in beside.items() if name not in replaced]
    findings = {
        "The config's units replace the file's {}, of the same kind and at the same buses. To keep "
        "both, give the config's additional = true.": [*replaced.values()],
        "The config has units at the buses of the file's {}, and both count. If that is meant, "
        "give the config's additional = true.": both,
    }
    doubts = [text.format(_names(found)) for text, found in findings.items() if found]
    return [*replaced.values()], doubts


def _kind(entry: Device | StorageUnit) -> str:
    if isinstance(entry, StorageUnit):
        return "storage"
    if entry.availability is None:
        return "generator"
    return "wind" if "wind" in entry.availability.lower() else "solar"


def _without_loads(network: Network, units: list[Installation]) -> Network:
    """Without the negative load that stands for some units in the file's own power flow."""
    if not (parts := [part for unit in units for part in unit.netted]):
        return network
    models, load = network.load_models, network.load_p + 1j * network.load_q
    for part in parts:
        load[part.node] -= part.power
    loads = {"p": load.real.copy(), "q": load.imag.copy()}
    if models is not None and (rows := [x.element for x in parts if x.element is not None]):
        # The elements are all of the load, so summing the others leaves no rounding behind.
        kept = np.setdiff1d(np.arange(len(models.node)), rows)
        fields = {k: x[kept] for k, x in vars(models).items() if isinstance(x, np.ndarray)}
        node = fields["node"]
        for side in "pq":
            power = fields[f"share_{side}"] * getattr(network, f"load_{side}")[node]
            loads[side] = np.bincount(node, power, network.size).astype(float)
            total, equal = loads[side][node], 1 / np.bincount(node, minlength=1)[node]
            fields[f"share_{side}"] = np.divide(power, total, out=equal, where=total != 0)
        models = models.replace(**fields) if len(kept) else None
    return network.replace(load_p=loads["p"], load_q=loads["q"], load_models=models)


def _with_generators(
    config: CaseConfig, network: Network, plants: list[Installation], gone: list[Installation]
) -> tuple[Network, list[Installation]]:
    """With one generator at the nameplate for each plant, and the plants with its name."""
    if not (plants or gone):
        return network, []
    old = network.generators
    row = {name: position for position, name in enumerate(old.names)}
    dropped = [name for unit in gone for name in unit.generators]
    dropped += [name for unit in plants for name in unit.generators[1:]]
    kept = np.setdiff1d(np.arange(len(row)), [row[name] for name in dropped])
    # A plant that counted as load starts from a copy of the first generator.
    added = sum(not unit.generators for unit in plants)
    new, spare = old.take(np.r_[kept, np.zeros(added, int)]), iter(len(kept) + np.arange(added))
    sides = [*(getattr(new.limits, x) for x in ("p_min", "p_max", "q_min", "q_max"))]
    limits = np.array([*sides, np.full(len(sides[0]), np.inf)])
    limits[4] = np.inf if new.limits.s_max is None else new.limits.s_max
    names, node, named = list(new.names), new.node.copy(), []
    for unit in plants:
        at = np.searchsorted(kept, row[unit.generators[0]]) if unit.generators else next(spare)
        if config.use_equipment or len(unit.generators) != 1:
            names[at] = unit.name
        limits[:, at] = unit.p_min, unit.p_max, unit.q_min, unit.q_max, unit.s_max
        node[at] = unit.legs[0][0]
        named.append(unit._replace(generators=(names[at],), netted=()))
    own = np.arange(len(names)) < len(kept)
    circle = limits[4] if np.isfinite(limits[4]).any() else None
    new = new.replace(
        names=tuple(names),
        node=node,
        limits=Limits(*limits[:4], circle, new.limits.cuts),  # type: ignore[call-arg]
        **{x: getattr(new, x) & own for x in ("slack", "regulating")},
        **{x: getattr(new, x).times(own) for x in ("cost_p", "cost_q")},
    )
    return network.replace(generators=new), named


def followed(unit: Installation, columns: Collection[str]) -> str | None:
    """The one of the data's ``columns`` that holds a plant's availability."""
    return next((x for x in (unit.column, WEATHER.get(unit.kind)) if x in columns), None)


def batteries(network: Network) -> Iterator[tuple[Installation, StorageUnit]]:
    """Each of the file's batteries, and the entry that a config would have for it."""
    for unit in network.equipment.units:
        if unit.cells is None:
            continue
        sides = unit.p_min, unit.p_max, unit.q_min, unit.q_max
        reach = min(unit.s_max, 1e3 * unit.cells.capacity)
        limits = zip(
            ("p_min", "p_max", "q_min", "q_max"), np.clip(sides, -reach, reach), strict=True
        )
        keys: dict[str, Any] = dict(limits) | ({"s_max": unit.s_max} if unit.s_max < np.inf else {})
        try:
            bus = network.bus_names[unit.legs[0][0]]
            yield unit, StorageUnit(bus=bus, name=unit.name, **keys, **unit.cells._asdict())
        except pydantic.ValidationError as error:
            first = error.errors()[0]
            cause = " ".join([*map(str, first["loc"]), first["msg"].removeprefix("Value error, ")])
            raise InputError(f"{network.name}: the battery {unit.name}: {cause}") from None
