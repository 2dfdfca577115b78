"""No control."""

from dopf.devices import Dispatch
from dopf.policies.economics import cheapest
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Uncontrolled(Policy):
    """Every device runs at its own cheapest set-point, whatever that does to the grid."""

    feedback = False

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        return Dispatch.of(cheapest(task, observation.conditions, observation.devices))
