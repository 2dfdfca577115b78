"""No control."""

from typing import Any

import jax

from dopf.devices import Conditions, Dispatch
from dopf.policies.economics import cheapest
from dopf.sim.management import ManagementTask
from dopf.sim.observation import fully_available
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Uncontrolled(Policy):
    """Every device runs at its own cheapest set-point, whatever that does to the grid."""

    feedback = False

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        if isinstance(task, ManagementTask):
            return task.action(observation)
        conditions = observation.conditions
        # A limit that is set ahead must not curtail to the wind of the step just past.
        conditions = fully_available(conditions) if task.acts_ahead else conditions
        return Dispatch.of(cheapest(task, conditions, observation.devices))


@jax.jit
def own_choice(task: Task, conditions: Conditions, state: Any = None) -> Dispatch:
    """What `Uncontrolled` does in a state of the devices, by default their initial one."""
    state = task.devices.initial_state() if state is None else state
    return Dispatch.of(cheapest(task, conditions, state))
