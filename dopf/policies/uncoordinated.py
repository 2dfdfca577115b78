"""Generators and vehicles whose owners pay no heed to the grid."""

import jax.numpy as jnp

from dopf.devices import Dispatch
from dopf.opf.coupled import owners
from dopf.policies.economics import cheapest
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Uncoordinated(Policy):
    """A generator follows the source's price. A vehicle charges at once, at full power."""

    feedback = False

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        conditions, state = observation.conditions, observation.devices
        own, chargers = Dispatch.of(cheapest(task, conditions, state)), owners(task.devices)[1]
        if chargers is None:
            return own
        vehicles = chargers.present(conditions, state[-1] if isinstance(state, tuple) else state)
        at_once = chargers.power(jnp.maximum(vehicles.target - vehicles.energy, 0.0))
        return own.replace(p=own.p.at[..., -chargers.size :].set(at_once))
