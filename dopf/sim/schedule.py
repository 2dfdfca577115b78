"""Policies that plan a whole episode at its start."""

from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Dispatch
from dopf.pytree import Array, PyTree
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Playback(PyTree):
    """A schedule, and how far it has been followed."""

    plan: Dispatch  #: (..., steps, devices)
    details: Any
    step: Array  #: (...,)


class Scheduled(Policy):
    """Base class of day-ahead and hindsight policies: define `schedule`.

    The schedule goes through the same loop as any decision, so the devices cut it to their limits.
    """

    feedback = False
    foresight = True

    def schedule(self, task: Task, conditions: Conditions) -> tuple[Dispatch, Any]:
        """The dispatch for conditions (..., steps), and any pytree of details.

        The details come back as ``Evaluation.memory.details``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define schedule")

    def foresee(self, task: Task, conditions: Conditions) -> Playback:
        plan, details = self.schedule(task, conditions)
        return Playback(plan, details, jnp.zeros(conditions.shape[:-1], int))

    def act(self, task: Task, observation: Observation, memory: Any) -> tuple[Dispatch, Any]:
        return _now(memory.plan, memory.step), memory.replace(step=memory.step + 1)


@jax.jit
def _now(plan: Dispatch, step: Array) -> Dispatch:
    place = step[..., None, None]
    return jax.tree.map(lambda x: jnp.take_along_axis(x, place, -2, mode="clip")[..., 0, :], plan)
