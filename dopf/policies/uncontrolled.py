"""No control: the rule that each device follows when no method sets it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Chargers, Conditions, Devices, Dispatch, members_of
from dopf.policies.economics import cheapest, project
from dopf.pytree import Array, Index
from dopf.sim.management import ManagementTask
from dopf.sim.observation import fully_available
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Uncontrolled(Policy):
    """Every device follows its own rule, whatever that does to the grid.

    A generator or an inverter runs at its cheapest set-point. A battery stays idle, a consumer
    shifts nothing, and a vehicle charges at full power from its arrival until it has its target.
    """

    feedback = False

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        return own_rule(task, observation)


def own_rule(task: Task, observation: Observation) -> Dispatch:
    """What `Uncontrolled` answers."""
    if isinstance(task, ManagementTask):
        return task.action(observation)
    # A limit that is set ahead must not curtail to the wind of the step just past.
    now = fully_available(observation.conditions) if task.acts_ahead else observation.conditions
    return own_choice(task, now, observation.devices)


@jax.jit
def own_choice(task: Task, conditions: Conditions, state: Any = None) -> Dispatch:
    """The own rule under known conditions. ``state`` is by default the devices' initial one."""
    state = task.devices.initial_state() if state is None else state
    best, stores = cheapest(task, conditions, state), storing(task.devices, conditions)
    if not stores.any():
        return Dispatch.of(best)
    wanted = jnp.zeros_like(best)
    for group, rows, *given in members_of(task.devices, conditions, state):
        if isinstance(group, Chargers):
            vehicles = group.present(*given)
            lacking = jnp.maximum(vehicles.target - vehicles.energy, 0.0)
            wanted = wanted.at[..., 0, rows].set(group.describe(*given).power(lacking))
    wanted = project(task.devices.limits(conditions, state), wanted)
    return Dispatch.of(jnp.where(stores, wanted, best))


def or_own_choice(task: Task, x: Array, conditions: Conditions, state: Any) -> Array:
    """Set-points (..., 2, devices), with those of the `storing` devices by their own rule."""
    if not (stores := storing(task.devices, conditions)).any():
        return x
    return jnp.where(stores, own_choice(task, conditions, state).stacked, x)


def storing(devices: Devices, conditions: Conditions) -> Index:
    """A mask of the devices that shift energy in time: batteries, vehicles and consumers.

    The cost of a single step says nothing of what that energy is worth later.
    """
    mask = np.zeros(devices.size, bool)
    for group, rows, seen, _ in members_of(devices, conditions):
        if type(group).describe is not Devices.describe:
            mask[rows] = jax.eval_shape(type(group).describe, group, seen).energy is not None
    return mask
