"""Everything that a config names, read and checked before any work starts."""

import dataclasses
import functools
import warnings

import numpy as np
import pandas as pd

from dopf.cases.case import Case, compare_periods
from dopf.cases.equivalent import at_kept_nodes, equivalent_task
from dopf.cases.installed import as_installed
from dopf.cases.placement import place
from dopf.cases.plausibility import check_sizes, doubtful_keys
from dopf.cases.profiles import with_periods
from dopf.cases.reserve import with_priced_target, with_reserve
from dopf.cases.sampled import sampled_case
from dopf.cases.schema import CaseConfig, Continuous
from dopf.cases.series import (
    Frames,
    collapsed_rows,
    column_names,
    has_column,
    missed_column,
    read_frames,
    read_periods,
    shared_columns,
    to_dataset,
    to_datasets,
)
from dopf.cases.task import (
    generators_of,
    has_costs,
    hourly_task,
    limited_network,
    source_has_cost,
    unguided_plants,
    with_lines,
)
from dopf.cases.vehicles import with_vehicles
from dopf.cases.wind_case import with_wind
from dopf.devices import Storage, groups_of
from dopf.errors import InputError, InputWarning, warn_of
from dopf.grid import Network
from dopf.io.networks import read_network
from dopf.io.pandapower.scope import for_study
from dopf.sim.dataset import Dataset
from dopf.sim.spelling import near_misses, suggestion
from dopf.sim.task import Task
from dopf.sim.weighted import WeightedTask
from dopf.uncertainty.forecast import calendar

Periods = dict[str, Dataset]
#: The placement rules whose devices are there to follow a price through the day.
_PRICED = ("resources", "agents")


def read_case(config: CaseConfig, training: bool = True) -> Case:
    """Without ``training``, only the test data is read, unless the task itself is fitted."""
    usual = type(config)(network=config.network, data=config.data)
    for key, use in config.unread.items():
        if getattr(config, key) != getattr(usual, key):
            raise InputError(f"{key}: would have no effect, since it is for {use}")
    # Most sizes grow with the network, but the worst need not wait for it to be read.
    check_sizes(config, training)
    with for_study():
        case = (sampled_case if config.placement == "test-bed" else _series_case)(config, training)
    check_sizes(config, training, case.task.network.size)
    stores = any(isinstance(group, Storage) for group in groups_of(case.task.devices))
    if stores and not config.storage_target.hard:
        case = _with_priced_target(config, case, training)
    return case.noting(warn_of(doubtful_keys(config, case.task.network)))


def _with_priced_target(config: CaseConfig, case: Case, training: bool) -> Case:
    """The target's price and the reserve come from the training days, which are read for that."""
    known, notes = case, []
    if not training:
        try:
            with for_study(), warnings.catch_warnings(action="ignore", category=InputWarning):
                known = _series_case(config, True)
        except InputError as error:
            notes = warn_of([f"The batteries keep no reserve without training data: {error}"])
    past = [known.train, known.validation]
    task, price, found = with_priced_target(case.task, config.storage_target.price, past, case.test)
    task = task if notes else with_reserve(task, past)
    # The resolved config has the price, so that other data is later scored alike.
    target = config.storage_target.model_copy(update={"price": price})
    resolved = case.config.model_copy(update={"storage_target": target})
    return dataclasses.replace(case, task=task, config=resolved).noting(notes + found)


def _series_case(config: CaseConfig, training: bool) -> Case:
    network = read_network(config.network, control_load=config.control_load)
    config = with_periods(config, network)
    network, notes = with_lines(config, limited_network(config, network))
    # The training data sets the scale of the wind's errors, so it is then read in any case.
    frames = read_periods(config, network, training or config.has_farms)
    timed = all(isinstance(x.index, pd.DatetimeIndex) for period in frames.values() for x in period)
    network, found = as_installed(config, network, timed and (config.days or _needs_days(config)))
    notes += found
    if config.has_farms:
        placed, task, periods, found = with_wind(config, network, frames, training)
    else:
        placed, task, periods, found = _with_devices(config, network, frames)
    notes += found
    periods = with_vehicles(placed, task, periods)
    unpriced = [name for name, data in periods.items() if "price" not in data.signals]
    if config.price is not None and unpriced and not source_has_cost(task.network):
        if len(unpriced) < len(periods):
            raise _no_price(frames, unpriced[0])
        periods = {name: data.with_signals(price=config.price) for name, data in periods.items()}
        notes.append(
            f"The data has no column 'price', so a MWh costs {config.price:g} (key price)."
        )
    if config.data.load_scale != 1:
        notes.append(f"The load is scaled by a factor of {config.data.load_scale:g}.")
    if config.weights is not None:
        task = WeightedTask.around(task, **config.weights.model_dump())
    if config.continuous is not None:
        task = _in_continuous_time(task, config.continuous, periods["test"])
    # The agents' own tables describe them, and would be refused beside lists of the same units.
    case = Case.of_periods(config if config.placement == "agents" else placed, task, periods, notes)
    if config.has_farms and config.data.validation is None:
        # Cross-validation takes the place of a period for validation.
        return dataclasses.replace(case, train=periods["train"], validation=periods["train"])
    return case


def _needs_days(config: CaseConfig) -> bool:
    return (
        bool(config.storage or config.chargers or config.consumers) or config.placement in _PRICED
    )


def _with_devices(
    config: CaseConfig, network: Network, frames: Frames
) -> tuple[CaseConfig, Task, Periods, list[str]]:
    """The config with any placed units, the task, its data, and notes on all three."""
    columns = shared_columns(frames)
    priced = "price" in columns
    if config.placement in _PRICED and not priced:
        raise _no_price(frames, next(k for k in frames if not has_column({k: frames[k]}, "price")))

    @functools.cache
    def equipped(hours: float | None) -> tuple[CaseConfig, Task, list[str]]:
        """For steps of so many hours. With None, the devices' costs are per step."""
        placed, notes = place(config, network, columns, hours or 1.0)
        rest, units, found = generators_of(placed, network, columns, priced and bool(hours))
        task = hourly_task(placed, rest, units, hours) if hours else Task.of(rest, units)
        return placed, task, notes + found

    needs_days = _needs_days(config) or any(unit.cells for unit in network.equipment.units)
    hours, notes = None, unguided_plants(network, columns)
    # Only the data tells the length of a step, and only the devices tell its columns.
    periods = to_datasets(config, equipped(1.0 if needs_days or config.days else None)[1], frames)
    if needs_days or config.days:
        try:
            periods = _in_days(periods)
            hours = 24 / periods["test"].episodes.shape[1]
        except InputError as error:
            if needs_days:
                raise
            notes.append(f"Each step is scored by itself, and not in whole days: {error}.")
    if hours is None and config.price is not None:
        # Costs are money, so a step's length counts in them even without days.
        hours = (periods["test"].step or 3600) / 3600
        periods = {name: data.with_signals(hours=hours) for name, data in periods.items()}
    placed, task, found = equipped(hours)
    notes += found

    if config.placement == "resources" and placed.devices and not config.devices:
        notes += missed_column(frames, "pv") + missed_column(frames, "wind")
    elif config.placement == "inverters" and not config.devices:
        takes_sun = (
            placed.devices if network.generators.slack.all() else not has_costs(network.generators)
        )
        notes += missed_column(frames, "pv") if takes_sun else []
    smaller, nodes = equivalent_task(task, [*periods.values()]) or (task, slice(None))
    for name, data in periods.items():
        if (collapsed := collapsed_rows(smaller, at_kept_nodes(data, nodes))).any():
            kept = name == "test" or data.episodic
            fate = "are scored as they turn out" if kept else "are left out"
            notes.append(
                f"{collapsed.sum():,} {name} rows are beyond voltage collapse, and {fate}."
            )
            periods[name] = data if kept else data.take(np.flatnonzero(~collapsed))
    if periods["test"].episodic and config.placement != "agents":
        periods = {name: x.with_signals(calendar=calendar(x.index)) for name, x in periods.items()}
    return placed, task, periods, notes


def _in_days(periods: Periods) -> Periods:
    days = {name: data.in_days() for name, data in periods.items()}
    if len({data.step for data in days.values()}) > 1:
        found = ", ".join(f"data.{name} {data.step:g} s" for name, data in days.items())
        raise InputError(f"the periods have different steps ({found}); set `step` in each")
    if "train" in days and "validation" not in days:
        days["train"].split()  # It refuses a single day.
    return days


def _no_price(frames: Frames, period: str) -> InputError:
    return InputError(
        f"data.{period}: has no column 'price', per MWh from the source. Several series can be "
        'listed, as in series = ["loads.csv", "nl-prices"].'
        + suggestion(near_misses(column_names(frames[period]), (), ["price"], None))
    )


def _in_continuous_time(task: Task, continuous: Continuous, test: Dataset) -> Task:
    from dopf.sim.continuous import with_lag

    if (step := continuous.step or test.step) is None:
        raise InputError(
            f"{test.origin}: has no times, so set continuous.step, the seconds per row"
        )
    return with_lag(task, step=step, lag=continuous.lag, response=continuous.response)


def compared_with_training(case: Case) -> Case:
    """For a case that was read without training: warn as `read_case` would have done.

    Training data that has moved, or that does not suit the case's network, is passed over.
    """
    if case.train is not case.test or not case.test.columns:
        return case
    data, notes = case.config.data, []
    for name, source in {"train": data.train, "validation": data.validation}.items():
        if source is None:
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                frames = read_frames(source, data.load_scale, case.task.network, varied=True)
                known = to_dataset(case.task, source, frames, data.load_scale)
        except InputError:
            continue
        notes += compare_periods(known, case.test, name, "test")
    return case.noting(notes)
