"""The arguments of evaluation and training, in the forms that users give them."""

from typing import Any

import numpy as np

from dopf.devices import Conditions
from dopf.devices.operation import check_shapes
from dopf.errors import InputError
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Policy
from dopf.sim.task import Task, check_task


def check_policy(policy: Any) -> None:
    if isinstance(policy, type):
        raise InputError(f"policy is the class {policy.__name__}; give an instance of it")
    if not hasattr(policy, "act"):
        hint = "; give its .policy" if hasattr(policy, "policy") else ""
        raise InputError(f"policy must be a Policy, not {type(policy).__name__}{hint}")


def has_memory(task: Task, policy: Policy) -> bool:
    """Whether the order of the rows matters."""
    stateful = task.devices.initial_state() is not None
    return policy.feedback or policy.foresight or task.acts_ahead or stateful


def as_dataset(task: Task, policy: Policy, data: Any) -> Dataset:
    """A `Dataset`, what `Dataset.of` reads, or conditions that can be read in one way only."""
    check_task(task)
    check_policy(policy)
    if isinstance(data, Conditions):
        if np.ndim(data.availability) == 0:
            data = data.replace(availability=np.full(task.devices.size, data.availability))
        data = _of_conditions(data, has_memory(task, policy))
    elif not isinstance(data, Dataset):
        data = Dataset.of(task, data)
    if not len(data):
        raise InputError(f"{data.origin}: has no rows")
    try:
        check_shapes(task.network, task.devices, None, data[0])
    except InputError as error:
        raise InputError(f"{data.origin}: is for another task: {error}") from None
    return data


def _of_conditions(conditions: Conditions, ordered: bool) -> Dataset:
    rows = conditions.broadcast()
    if {"step", "hours"} <= rows.signals.keys() and rows.load_p.size:
        step, hours = (np.ravel(rows.signals[name]) for name in ("step", "hours"))
        steps = int(step.max()) + 1
        if steps > 1 and np.array_equal(step, np.tile(np.arange(steps), len(step) // steps)):
            return Dataset.of_episodes(rows.reshape(-1, steps), step=3600 * float(hours[0]))
    if ordered and np.prod(rows.shape) > 1:
        raise InputError(
            "data is Conditions, such as data[rows] gives, which do not say whether their rows "
            "follow each other in time. Give a Dataset: data.take(rows), or Dataset.of_episodes"
        )
    return Dataset.of_samples(rows)
