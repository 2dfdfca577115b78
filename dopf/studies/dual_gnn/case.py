"""The feeder with its five kinds of resource, and its data in whole days."""

import functools

from dopf.errors import InputError
from dopf.sim.task import Task
from dopf.studies.case import Case
from dopf.studies.days import fleet_task, price_note, priced_days
from dopf.studies.dual_gnn.placement import KINDS, place
from dopf.studies.dual_gnn.settings import Settings
from dopf.studies.equipment import limited_network
from dopf.studies.resources import Sessions, chargers_of
from dopf.studies.series import collapsed_rows, has_column, missed_column, read_periods
from dopf.uncertainty.forecast import calendar


def read_case(config: Settings, training: bool = True) -> Case:
    network, frames = limited_network(config), read_periods(config, training)
    columns = [name for name in ("pv", "wind") if has_column(frames, name)]
    placed = functools.cache(functools.partial(place, config, network, columns))

    def task_for(hours: float) -> Task:
        return fleet_task(
            network, hours, **{kind: getattr(placed(hours)[0], kind) for kind in KINDS}
        )

    task, periods = priced_days(config, frames, task_for)
    hours = 24 / periods["test"].episodes.shape[1]
    listed, (config, notes) = config.devices, placed(hours)
    if config.devices and not listed:
        notes = [*notes, *missed_column(frames, "pv"), *missed_column(frames, "wind")]
    for data in periods.values():
        collapsed_rows(task, data)
    periods = {name: x.with_signals(calendar=calendar(x.index)) for name, x in periods.items()}
    if config.chargers:
        periods = config.sessions.added_to(periods, chargers_of(config.chargers, network, hours))
    elif config.sessions != Sessions():
        raise InputError("`sessions` is set, but the config lists no `chargers`")
    return Case.of(config, task, periods, [*notes, *price_note(network)])
