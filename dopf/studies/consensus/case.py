"""The feeder, its generators and chargers, and their days."""

import dataclasses
import warnings

import numpy as np

from dopf.devices import Chargers, Devices, Fleet, Inverters, Vehicles, take_over_generators
from dopf.errors import InputError, InputWarning, NoSolutionError, listing
from dopf.grid import Cost, Network
from dopf.opf.coupled import Weights, owners, shortfalls
from dopf.pytree import Index
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task
from dopf.sim.weighted import WeightedTask
from dopf.studies.case import Case
from dopf.studies.consensus.settings import Generators, OneWayCharger, Settings
from dopf.studies.equipment import inverters_of, limited_network
from dopf.studies.resources import chargers_of
from dopf.studies.schema import Device
from dopf.studies.series import read_periods, to_datasets


def read_case(config: Settings, training: bool) -> Case:
    network, frames = limited_network(config), read_periods(config, training)
    # The devices' costs depend on the length of a step, but their columns do not.
    task, _ = _task(config, network, 1.0)
    periods = {name: data.in_days() for name, data in to_datasets(config, task, frames).items()}
    step = periods["test"].step or 3600
    for name, data in periods.items():
        if "price" not in data.signals:
            raise InputError(
                f"{data.origin}: has no column 'price', which the operator pays per MWh; add "
                f"one, or a second series, to data.{name}"
            )
        if data.step != step:
            raise InputError(
                f"{data.origin}: data.{name} has steps of {data.step:g} s and data.test of "
                f"{step:g} s; set their `step` alike"
            )
    task, notes = _task(config, network, step / 3600)
    if (chargers := owners(task.devices)[1]) is not None:
        periods = config.sessions.added_to(periods, chargers)
        for name, data in periods.items():
            data = _longest_stays(data) if config.vehicles.one_a_day else data
            periods[name] = _within_reach(data, chargers, config, name)
    if config.data.load_scale != 1:
        notes.append(f"The load is scaled by a factor of {config.data.load_scale:g}.")
    return Case.of(config, task, periods, notes)


def _task(config: Settings, network: Network, hours: float) -> tuple[WeightedTask, list[str]]:
    own = not config.devices and not network.generators.slack.all()
    network, generators = take_over_generators(network) if own else (network, None)
    # The price takes the place of the file's cost at the source.
    free = Cost.quadratic(np.zeros(len(network.generators.names)))
    network = network.replace(generators=network.generators.replace(cost_p=free, cost_q=free))
    groups: list[Devices] = []
    notes = []
    if generators is not None:
        if config.generators not in (Generators(), Generators(count=0)):
            raise InputError(f"{network.name} has generators of its own, so set no `generators`")
        groups.append(_per_step(generators, hours))
        notes.append(f"The generators are the network's own: {listing(generators.names, 40)}.")
    elif config.devices:
        groups.append(inverters_of(config.devices, network))
    elif config.generators.count:
        placed = _generators(config.generators, network)
        groups.append(_per_step(inverters_of(placed, network), hours))
        notes.append(
            f"{len(placed)} generators of {placed[0].p_max:g} MW were placed at the largest loads: "
            f"{', '.join(device.bus for device in placed)}."
        )
    if config.chargers:
        groups.append(chargers_of(config.chargers, network, hours))
    elif config.vehicles.count:
        listed = _chargers(config, network)
        groups.append(chargers_of(listed, network, hours))
        notes.append(
            f"{len(listed)} chargers of {1e3 * config.vehicles.power:g} kW were spread over the "
            f"loads, as ev1 to ev{len(listed)}: {listing([unit.bus for unit in listed], 40)}."
        )
    if not groups:
        raise InputError("generators.count and vehicles.count are both 0, so nothing is scheduled")
    weights = Weights(**config.weights.model_dump())
    return WeightedTask.around(Task.of(network, Fleet.of(*groups)), weights), notes


def _per_step(generators: Inverters, hours: float) -> Inverters:
    """From costs per hour."""
    cost_p, cost_q = (
        Cost(hours * cost.polynomial, hours * cost.slopes, hours * cost.intercepts)
        for cost in (generators.cost_p, generators.cost_q)
    )
    return generators.replace(cost_p=cost_p, cost_q=cost_q)


def _loaded(network: Network) -> Index:
    nodes = np.setdiff1d(
        np.flatnonzero((network.load_p > 0) & network.watched), network.source.node
    )
    if not len(nodes):
        raise InputError(f"{network.name} has no load to place by; list `devices` and `chargers`")
    return nodes


def _generators(settings: Generators, network: Network) -> list[Device]:
    """Of one size, on single nodes. Their costs rise evenly from the largest load on."""
    loaded = _loaded(network)
    nodes = loaded[np.argsort(-network.load_p[loaded], kind="stable")[: settings.count]]
    rating = float(f"{settings.share * network.load_p[loaded].sum() / len(nodes):.3g}")
    return [
        Device(bus=network.node_names[node], p_max=rating, cost_p=[0.0, cost], cost_q=[0.0])
        for node, cost in zip(nodes, np.linspace(*settings.cost, len(nodes)), strict=True)
    ]


def _chargers(config: Settings, network: Network) -> list[OneWayCharger]:
    """Evenly over the loaded nodes, in the file's order."""
    loaded, settings = _loaded(network), config.vehicles
    nodes = loaded[((np.arange(settings.count) + 0.5) * len(loaded) / settings.count).astype(int)]
    return [
        OneWayCharger(
            bus=network.node_names[node],
            name=f"ev{number}",
            p_min=-settings.power,
            charging=1.0,
            degradation=settings.degradation,
        )
        for number, node in enumerate(nodes, 1)
    ]


def _longest_stays(data: Dataset) -> Dataset:
    """Only the longest stay of each charger and day."""
    arrivals = Vehicles.arriving(data[data.episodes])
    kept = np.arange(arrivals.stay.shape[1])[:, None] == arrivals.stay.argmax(axis=1)[:, None]
    signals = {k: (x * kept).reshape(len(data), -1) for k, x in arrivals.as_signals().items()}
    note = f"Each keeps its longest stay of a day: {np.count_nonzero(signals['ev_stay'])} in all."
    return dataclasses.replace(data.with_signals(**signals), notes=(*data.notes, note))


def _within_reach(data: Dataset, chargers: Chargers, config: Settings, period: str) -> Dataset:
    """With each need that its stay is too short for refused, or cut to what the stay allows."""
    energy, target, found = data.signals["ev_energy"].copy(), data.signals["ev_target"], []
    for rows in data.episodes:
        for unmet in shortfalls(chargers, data[rows]):
            place = rows[unmet.arrival], unmet.charger
            energy[place] = target[place] - unmet.share * (target[place] - energy[place])
            found.append(f"on {data.index[rows[0]]:%Y-%m-%d} {unmet.message}")
    if not found:
        return data
    named = "; ".join(found[:8]) + (f"; and {len(found) - 8} more" if len(found) > 8 else "")
    if config.vehicles.unmet == "refuse":
        raise NoSolutionError(f"{config.sessions.file}, in data.{period}: {named}.")
    note = f"Needs that cannot be met were reduced to what can (vehicles.unmet): {named}."
    if period == "test":
        warnings.warn(f"{config.sessions.file}: {note}", InputWarning, stacklevel=2)
    return dataclasses.replace(data.with_signals(ev_energy=energy), notes=(*data.notes, note))
