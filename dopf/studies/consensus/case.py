"""The feeder, its generators and chargers, and their days."""

import dataclasses
import warnings

import numpy as np

from dopf.devices import Chargers, Vehicles
from dopf.errors import InputError, InputWarning, NoSolutionError, listing
from dopf.grid import Network
from dopf.opf.coupled import owners, shortfalls
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task
from dopf.sim.weighted import WeightedTask
from dopf.studies.case import Case
from dopf.studies.consensus.settings import Generators, OneWayCharger, Settings
from dopf.studies.days import fleet_task, price_note, priced_days
from dopf.studies.equipment import limited_network, loaded_nodes
from dopf.studies.schema import Device
from dopf.studies.series import read_periods

_UNPLACED = "list `devices` and `chargers`"


def read_case(config: Settings, training: bool) -> Case:
    network, frames = limited_network(config), read_periods(config, training)
    devices, chargers, notes = _equipment(config, network)

    def task_for(hours: float) -> Task:
        task = fleet_task(network, hours, devices=devices, chargers=chargers)
        return WeightedTask.around(task, **config.weights.model_dump())

    task, periods = priced_days(config, frames, task_for)
    if (points := owners(task.devices)[1]) is not None:
        periods = config.sessions.added_to(periods, points)
        for name, data in periods.items():
            data = _longest_stays(data) if config.vehicles.one_a_day else data
            periods[name] = _within_reach(data, points, config, name)
    if config.data.load_scale != 1:
        notes.append(f"The load is scaled by a factor of {config.data.load_scale:g}.")
    case = Case.of(config, task, periods, [*notes, *price_note(network)])
    chosen = config.consensus.step, config.consensus.restart, config.accelerated.penalty
    if not training or "tuned" not in chosen:
        return case
    note = f"Tuning used one day, {case.validation.index[0]:%Y-%m-%d}."
    return dataclasses.replace(case, notes=(*case.notes, note))


def _equipment(
    config: Settings, network: Network
) -> tuple[list[Device], list[OneWayCharger], list[str]]:
    """The config's generators and chargers, or else placed ones, and sentences on those."""
    devices, chargers, notes = config.devices, config.chargers, []
    own = network.generators.take(np.flatnonzero(~network.generators.slack)).names
    if own and not devices:
        if config.generators != Generators():
            raise InputError(f"generators: {network.name} has its own, which are the agents")
        notes.append(f"The generators are the network's own: {listing(own, 40)}.")
    elif config.generators.count and not devices:
        devices = _generators(config.generators, network)
        notes.append(
            f"{len(devices)} generators of {devices[0].p_max:g} MW were placed at the largest "
            f"loads: {', '.join(device.bus for device in devices)}."
        )
    if config.vehicles.count and not chargers:
        chargers = _chargers(config, network)
        notes.append(
            f"{len(chargers)} chargers of {1e3 * config.vehicles.power:g} kW were spread over the "
            f"loads, as ev1 to ev{len(chargers)}: {listing([unit.bus for unit in chargers], 40)}."
        )
    if not (own or devices or chargers):
        raise InputError("generators.count and vehicles.count are both 0, so nothing is scheduled")
    return devices, chargers, notes


def _generators(settings: Generators, network: Network) -> list[Device]:
    """Of one size, on single nodes. Their costs rise evenly from the largest load on."""
    loaded = loaded_nodes(network, _UNPLACED)
    nodes = loaded[np.argsort(-network.load_p[loaded], kind="stable")[: settings.count]]
    rating = float(f"{settings.share * network.load_p[loaded].sum() / len(nodes):.3g}")
    return [
        Device(bus=network.node_names[node], p_max=rating, cost_p=[0.0, cost], cost_q=[0.0])
        for node, cost in zip(nodes, np.linspace(*settings.cost, len(nodes)), strict=True)
    ]


def _chargers(config: Settings, network: Network) -> list[OneWayCharger]:
    """Evenly over the loaded nodes, in the file's order."""
    loaded, settings = loaded_nodes(network, _UNPLACED), config.vehicles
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
    data = data.with_signals(ev_energy=energy, ev_unreachable=energy - data.signals["ev_energy"])
    if not found:
        return data
    named = "; ".join(found[:8]) + (f"; and {len(found) - 8} more" if len(found) > 8 else "")
    named += ". Stays are rounded to whole steps, and end at midnight"
    if config.vehicles.unmet == "refuse" and period == "test":
        raise NoSolutionError(f"{config.sessions.file}, in data.{period}: {named}.")
    note = f"Needs that cannot be met were reduced to what can (vehicles.unmet): {named}."
    if period == "test":
        warnings.warn(f"{config.sessions.file}: {note}", InputWarning, stacklevel=2)
    return dataclasses.replace(data, notes=(*data.notes, note))
