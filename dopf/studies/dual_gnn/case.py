"""The feeder with its five kinds of resource, and its data in whole days."""

import numpy as np

from dopf.devices import Devices, Fleet, take_over_generators
from dopf.errors import InputError
from dopf.grid import Cost, Network
from dopf.layers.admm.feeder import Feeder
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task
from dopf.studies.case import Case
from dopf.studies.dual_gnn.placement import place
from dopf.studies.dual_gnn.settings import Settings
from dopf.studies.equipment import inverters_of, limited_network
from dopf.studies.resources import chargers_of, consumers_of, storage_of
from dopf.studies.series import collapsed_rows, has_column, read_periods, to_datasets
from dopf.uncertainty.forecast import calendar


def read_case(config: Settings, training: bool = True) -> Case:
    network, frames, notes = limited_network(config), read_periods(config, training), []
    Feeder.check(network)
    if not has_column(frames, "price"):
        raise InputError(
            "data.train and data.test need a column 'price', per MWh from the source. Several "
            'files can be listed: series = ["loads.csv", "nl-prices"]'
        )
    if not (config.devices or config.storage or config.chargers or config.consumers):
        columns = [name for name in ("pv", "wind") if has_column(frames, name)]
        config, note = place(config, network, columns)
        notes.append(note)
    units = network.generators
    if (units.slack & (units.cost_p.polynomial.any(1) | units.cost_p.slopes.any(1))).any():
        notes.append("The column 'price' replaces the file's cost of power from the source.")
    # The length of a step is only known from the data, whose columns only the devices can name.
    periods = to_datasets(config, _task(config, network, 1.0), frames)
    periods = {name: data.in_days() for name, data in periods.items()}
    task = _task(config, network, _hours(periods))
    for data in periods.values():
        collapsed_rows(task.quick(), data)
    periods = {name: x.with_signals(calendar=calendar(x.index)) for name, x in periods.items()}
    if config.chargers:
        points = chargers_of(config.chargers, network, _hours(periods))
        periods = config.sessions.added_to(periods, points)
    elif config.sessions != type(config.sessions)():
        raise InputError("`sessions` is set, but the config lists no `chargers`")
    return Case.of(config, task, periods, notes)


def _hours(periods: dict[str, Dataset]) -> float:
    steps = {name: data.step for name, data in periods.items()}
    if len(set(steps.values())) > 1:
        found = ", ".join(f"data.{name} {step:g} s" for name, step in steps.items())
        raise InputError(f"the periods have different steps ({found}); set `step` in each")
    return (steps["test"] or 0.0) / 3600


def _task(config: Settings, network: Network, hours: float) -> Task:
    units, steps = network.generators, round(24 / hours)
    kept = ~units.slack[:, None]
    costs = {
        name: Cost(kept * cost.polynomial, kept * cost.slopes, kept * cost.intercepts)
        for name, cost in (("cost_p", units.cost_p), ("cost_q", units.cost_q))
    }
    network = network.replace(generators=units.replace(**costs))
    groups: list[Devices] = []
    if config.devices:
        groups.append(inverters_of(config.devices, network))
    elif np.any(kept):
        network, own = take_over_generators(network)
        groups.append(own)
    if config.storage:
        groups.append(storage_of(config.storage, network, hours, steps))
    if config.chargers:
        groups.append(chargers_of(config.chargers, network, hours))
    if config.consumers:
        groups.append(consumers_of(config.consumers, network, hours, steps))
    return Task.of(network, Fleet.of(*groups))
