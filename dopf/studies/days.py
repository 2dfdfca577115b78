"""What the studies of priced days share: their data, their fleet, and a measure of it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from dopf.devices import Chargers, Devices, Fleet, take_over_generators
from dopf.errors import InputError
from dopf.grid import Network
from dopf.sim.dataset import Dataset
from dopf.sim.evaluation import Evaluation
from dopf.sim.spelling import near_misses, suggestion
from dopf.sim.task import Task
from dopf.studies.equipment import inverters_of
from dopf.studies.resources import (
    ChargerUnit,
    ConsumerUnit,
    StorageUnit,
    chargers_of,
    consumers_of,
    storage_of,
)
from dopf.studies.schema import Config, Device
from dopf.studies.series import Frames, column_names, has_column, to_datasets


def priced_days(
    config: Config, frames: Frames, task_for: Callable[[float], Task]
) -> tuple[Task, dict[str, Dataset]]:
    """Each period in whole days, and ``task_for(hours)`` at their length of a step."""
    for name in frames:
        if not has_column({name: frames[name]}, "price"):
            raise InputError(
                f"data.{name}: has no column 'price', per MWh from the source. Several series can "
                'be listed, as in series = ["loads.csv", "nl-prices"].'
                + suggestion(near_misses(column_names(frames[name]), (), ["price"], None))
            )
    # Only the data tells the length of a step, and only the devices tell its columns.
    periods = {k: x.in_days() for k, x in to_datasets(config, task_for(1.0), frames).items()}
    if len({data.step for data in periods.values()}) > 1:
        found = ", ".join(f"data.{name} {data.step:g} s" for name, data in periods.items())
        raise InputError(f"the periods have different steps ({found}); set `step` in each")
    return task_for(24 / periods["test"].episodes.shape[1]), periods


def price_note(network: Network) -> list[str]:
    """Says so if `fleet_task` drops a cost that the network's file gives its source."""
    units = network.generators
    if any(map(np.any, jax.tree.leaves(units.cost_p.take(np.flatnonzero(units.slack))))):
        return ["The column 'price' replaces the file's cost of power from the source."]
    return []


def undelivered(task: Task, data: Dataset, own: Evaluation) -> dict[str, float]:
    """The MWh that vehicles leave without, over all the days, if there are chargers."""
    fleet: Any = task.devices
    members = fleet.members(data[:], own.devices)
    for (group, *given), p in zip(members, fleet.split(own.dispatch.p), strict=True):
        if isinstance(group, Chargers):
            vehicles = group.present(*given)
            lacking = np.maximum(vehicles.target - vehicles.energy - group.gain(p), 0)
            return {"undelivered": float(np.where(vehicles.stay == 1, lacking, 0).sum())}
    return {}


def fleet_task(
    network: Network,
    hours: float,
    *,
    devices: Sequence[Device] = (),
    storage: Sequence[StorageUnit] = (),
    chargers: Sequence[ChargerUnit] = (),
    consumers: Sequence[ConsumerUnit] = (),
) -> Task:
    """The listed units, for days in steps of ``hours``, with the price as the source's only cost.

    Without ``devices``, the network's own generators take their place. Their costs are per hour.
    """
    units, steps = network.generators, round(24 / hours)
    costs = {name: getattr(units, name).times(~units.slack) for name in ("cost_p", "cost_q")}
    network = network.replace(generators=units.replace(**costs))
    groups: list[Devices] = []
    if devices:
        groups.append(inverters_of(devices, network).for_hours(hours))
    elif not units.slack.all():
        network, own = take_over_generators(network)
        groups.append(own.for_hours(hours))
    groups += [storage_of(storage, network, hours, steps)] if storage else []
    groups += [chargers_of(chargers, network, hours)] if chargers else []
    groups += [consumers_of(consumers, network, hours, steps)] if consumers else []
    return Task.of(network, Fleet.of(*groups))
