"""The task that a config describes: its network's limits, its devices and its costs."""

from collections.abc import Collection

import jax
import numpy as np

from dopf.cases.equipment import (
    CURTAILMENT_COST,
    chargers_of,
    consumers_of,
    inverters_of,
    joined,
    storage_of,
)
from dopf.cases.installed import WEATHER, batteries, connected_as, controls_file, followed
from dopf.cases.schema import CaseConfig
from dopf.devices import Devices, Fleet, Inverters, take_over_generators
from dopf.errors import InputError, listing, warn_of
from dopf.grid import Cost, Generators, Network, PiBranches, validate
from dopf.grid.line_voltages import with_line_voltages
from dopf.opf.robust.grid import branches_between
from dopf.sim.task import Task

OTHER_NETWORK = (
    "For another network list its own `farms` and `lines`, or start from robust-dispatch-feeder, "
    "which lists none"
)


def limited_network(config: CaseConfig, network: Network) -> Network:
    """The network with the config's voltage limits."""
    network = with_line_voltages(network) if config.use_equipment else network
    kept = np.isin(np.arange(network.size), network.source.node) | ~network.watched
    for field, value in (("v_min", config.voltage.min), ("v_max", config.voltage.max)):
        if value is not None:
            network = network.replace(**{field: np.where(kept, getattr(network, field), value)})
    return validate(network, f"{config.network} with the config's `voltage`")


def with_lines(config: CaseConfig, network: Network) -> tuple[Network, list[str]]:
    """If the config lists lines, they alone have a rating. Warns if others had one."""
    if not config.lines:
        return network, []
    rating = np.full(len(network.branches.names), np.inf)
    for position, line in enumerate(config.lines):
        try:
            rating[branches_between(network, line.from_, line.to) != 0] = line.limit
        except InputError as error:
            raise InputError(f"the config's lines.{position}: {error}. {OTHER_NETWORK}") from None
    assert isinstance(network.branches, PiBranches)
    rated, notes = np.isfinite(network.branches.rating).reshape(2, -1).any(axis=0), []
    if dropped := np.sum(rated & np.isinf(rating)):
        notes.append(
            f"The config's `lines` replace the ratings of {network.name}, so {dropped:,} branches "
            "lose theirs. With lines = [] they all hold."
        )
    return network.replace(branches=network.branches.replace(rating=np.tile(rating, 2))), warn_of(
        notes
    )


def has_costs(units: Generators | Cost) -> bool:
    curves = units if isinstance(units, Cost) else (units.cost_p, units.cost_q)
    return any(map(np.any, jax.tree.leaves(curves)))


def source_has_cost(network: Network) -> bool:
    return has_costs(network.generators.take(np.flatnonzero(network.generators.slack)))


def generators_of(
    config: CaseConfig, network: Network, columns: Collection[str], priced: bool = False
) -> tuple[Network, Inverters | None, list[str]]:
    """The file's generators and the config's `devices`, the network left, and notes on them.

    Args:
        columns: Those of the data.
        priced: Whether the data's price takes the place of the file's cost of the source's power.
    """
    units, notes = network.generators, []
    own = controls_file(config) and not units.slack.all()
    if priced:
        if source_has_cost(network):
            notes.append("The column 'price' replaces the file's cost of power from the source.")
        costs = {name: getattr(units, name).times(~units.slack) for name in ("cost_p", "cost_q")}
        network = network.replace(generators=units.replace(**costs))
    elif not own:
        # The file's price of imports belongs with the file's generators, and not with these costs.
        free = Cost.quadratic(np.zeros(len(units.names)))
        network = network.replace(generators=units.replace(cost_p=free, cost_q=free))
    listed = None
    if config.devices:
        listed = inverters_of(connected_as(config, "devices"), network, costs=config.costs)
    if not own:
        return network, listed, notes
    network, devices = take_over_generators(network)
    costless = not has_costs(units) and config.placement not in ("resources", "agents")
    devices, note = _as_described(config, network, devices, columns, costless)
    return network, devices if listed is None else joined(devices, listed), [note, *notes]


def _as_described(
    config: CaseConfig,
    network: Network,
    devices: Inverters,
    columns: Collection[str],
    costless: bool,
) -> tuple[Inverters, str]:
    """The file's generators with their connections, availabilities and default costs."""
    plants = {unit.generators[0]: unit for unit in network.equipment.units if not unit.cells}
    units = [plants.get(name) for name in devices.names]
    # Where the file gives neither a cost nor a kind, a generator counts as a solar plant.
    guessed = np.array([costless and "pv" in columns for _ in units])
    follows = [unit and followed(unit, columns) for unit in units]
    for k, unit in enumerate(units):
        guessed[k] &= not (unit and (follows[k] or unit.kind in WEATHER or config.use_equipment))
    follows = ["pv" if guess else own for guess, own in zip(guessed, follows, strict=True)]
    legs = [unit.legs if unit else own for unit, own in zip(units, devices.legs, strict=True)]
    devices = devices.replace(follows=tuple(follows) if costless or any(follows) else None)
    devices = devices.replace(terminals=tuple(legs))

    where = [
        (network.node_names if len(own) == 1 else network.bus_names)[own[0][0]] for own in legs
    ]
    note = f"The {'' if config.devices else 'devices are the '}network's own generators"
    note += f"{' are devices too' if config.devices else ''}, at {listing(where, most=40)}."
    if config.costs is not None:
        renewable = [
            bool(x or (unit and unit.kind in WEATHER))
            for x, unit in zip(follows, units, strict=True)
        ]
        free = [not has_costs(devices.cost_p.take(np.array([k]))) for k in range(devices.size)]
        price = config.costs.curtailment * np.logical_and(renewable, free)
        devices = devices.replace(curtailment_price=price if price.any() else None)
        if unpriced := [x for x, a, b in zip(devices.names, free, renewable, strict=True) if a > b]:
            note += f" The file gives {listing(unpriced)} no cost, so their power is free."
        if guessed.any():
            names = listing(np.array(devices.names)[guessed].tolist())
            note += f" It gives {names} neither a kind nor a cost, so they follow the column pv."
    elif costless:
        # With no price anywhere, switching everything off would be optimal.
        ones = np.ones(devices.size)
        devices = devices.replace(cost_q=Cost.quadratic(ones), curtailment=CURTAILMENT_COST * ones)
        note += (
            f" The file gives no costs, so each pays {CURTAILMENT_COST:g} (available - p)^2 + q^2"
            f"{', with the column pv as its availability' if set(follows) == {'pv'} else ''}."
        )
    return devices, note


def unguided_plants(network: Network, columns: Collection[str]) -> list[str]:
    """Warn of the file's solar and wind plants that have no profile of their own in the data."""
    doubts, profiles = [], network.equipment.profiles
    for kind, column in WEATHER.items():
        units = [unit for unit in network.equipment.units if unit.kind == kind]
        if not (names := listing([unit.name for unit in units if unit.column not in columns])):
            continue
        if column not in columns:
            hint = " List the series 'network' too, for the file's profiles." * bool(profiles)
            doubts.append(f"{names}: always fully available, as the data has no '{column}'.{hint}")
        elif profiles is not None and profiles.columns.keys() & columns:
            doubts.append(f"{names}: no profile in the file, so the column '{column}' stands in.")
    return warn_of([f"{network.name}: {doubt}" for doubt in doubts])


def hourly_task(
    config: CaseConfig,
    network: Network,
    generators: Inverters | None,
    hours: float,
    *further: Devices,
) -> Task:
    """All the devices, in steps of ``hours``. The cost curves of generators are per hour."""
    steps, units = max(round(24 / hours), 1), network.generators
    if source_has_cost(network) or config.has_farms:
        costs = {name: getattr(units, name).times(hours) for name in ("cost_p", "cost_q")}
        network = network.replace(generators=units.replace(**costs))
    fleet = Fleet.of(
        *([] if generators is None else [generators.for_hours(hours)]),
        storage_of(
            connected_as(config, "storage"), network, hours, steps, config.costs, batteries(network)
        ),
        chargers_of(connected_as(config, "chargers"), network, hours),
        consumers_of(config.consumers, network, hours, steps),
        *further,
    )
    return Task.of(network, fleet)
