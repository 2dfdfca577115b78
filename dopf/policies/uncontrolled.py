"""No control."""

import jax

from dopf.devices import Conditions, Dispatch
from dopf.policies.economics import cheapest
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Uncontrolled(Policy):
    """Every device runs at its own cheapest set-point, whatever that does to the grid."""

    feedback = False

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        return Dispatch.of(cheapest(task, observation.conditions, observation.devices))


@jax.jit
def own_choice(task: Task, conditions: Conditions) -> Dispatch:
    """What `Uncontrolled` does at the start of an episode."""
    return Dispatch.of(cheapest(task, conditions, task.devices.initial_state()))
