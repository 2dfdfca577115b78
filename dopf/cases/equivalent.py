"""A case on the Kron reduction of its network, where that is far smaller."""

import dataclasses

import numpy as np

from dopf.cases.case import Case
from dopf.devices import Devices, Fleet, groups_of
from dopf.grid.reduction import kron_reduced, renumbering
from dopf.pytree import Index
from dopf.sim.columns import Gather
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task

#: A reduction is worth the programs that must be compiled for it if it saves so many nodes.
_FEWEST = 500


def equivalent_task(task: Task, periods: list[Dataset]) -> tuple[Task, Index] | None:
    """The task with fewer nodes, and their positions; None if that gains little or would differ.

    It would differ wherever a number is given or summed per node, and it could with a simulator or
    with devices of a user's class.
    """
    network, objective = task.network, task.objective
    foreign = any(not type(x).__module__.startswith("dopf.") for x in groups_of(task.devices))
    per_node = np.any(objective.weights.get("voltage", 0)) or task.sensors.error is not None
    if network.size < _FEWEST or foreign or per_node or task.uses_simulator:
        return None
    loaded = map(_loaded, periods)
    reduced, kept = kron_reduced(network, np.concatenate([task.devices.wiring.ends[1], *loaded]))
    if network.size - len(kept) < _FEWEST:
        return None
    devices = _moved(task.devices, renumbering(kept, network.size))
    own = Task.of(reduced, devices, task.model.method)  # type: ignore[arg-type]
    return task.replace(model=own.model, devices=devices, ratings=own.ratings), kept


def reduces_alike(case: Case) -> bool:
    """Whether the test data alone, which is all that a stored run reads, keeps the same nodes."""
    needed = np.concatenate([_loaded(case.train), _loaded(case.validation)])
    return case.task.network.size < _FEWEST or bool(np.isin(needed, _loaded(case.test)).all())


def _loaded(data: Dataset) -> Index:
    return np.flatnonzero(np.any([load.weight for load in data.gathers[:2]], axis=0))


def at_kept_nodes(data: Dataset, kept: Index | slice) -> Dataset:
    """The data for an `equivalent_task`."""
    p, q = (Gather(load.column[kept], load.weight[kept]) for load in data.gathers[:2])
    return dataclasses.replace(data, gathers=(p, q, data.gathers[2]))


def equivalent(case: Case) -> Case:
    """The case with its `equivalent_task`, or else the case itself."""

    def reduce() -> Case:
        periods = [case.train, case.validation, case.test]
        if (found := equivalent_task(case.task, periods)) is None:
            return case
        # Periods that are the same data stay so.
        data = {id(period): at_kept_nodes(period, found[1]) for period in periods}
        train, validation, test = (data[id(period)] for period in periods)
        return Case(case.config, found[0], train, validation, test, case.notes)

    reduced = case.shared("equivalent", reduce)
    return case if reduced.task is case.task else reduced.with_config(case.config)


def _moved(devices: Devices, position: Index) -> Devices:
    if isinstance(devices, Fleet):
        groups = tuple(_moved(group, position) for group in devices.groups)
        return devices.replace(node=position[devices.node], groups=groups)
    terminals = devices.terminals and tuple(position[np.array(legs)] for legs in devices.terminals)
    return devices.replace(node=position[devices.node], terminals=terminals)
