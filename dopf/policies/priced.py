"""Policies that plan the rest of the day at fixed prices, and differ in where those come from."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.layers.admm import ADMM
from dopf.pytree import Array, PyTree
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Report(PyTree):
    """How a stage was cleared. See `Clearing`."""

    dispatch: Dispatch  #: what was asked of the devices
    expected: Array  #: (..., steps, 2, nodes): the prices planned with, from this step on
    prices: Array  #: (..., 2, nodes): those that ADMM found for this step
    converged: Array
    repaired: Array
    iterations: Array
    residuals: Array


class Memory(PyTree):
    belief: Any
    start: Any  #: ADMM's
    report: Report


class Priced(Policy):
    """Clears each stage with ADMM, at the future prices that `outlook` gives."""

    feedback = False

    def __init__(self, admm: ADMM, steps: int) -> None:
        self.admm, self.steps = nnx.static(admm), steps

    def outlook(self, observation: Observation, memory: Memory) -> tuple[Conditions, Array, Any]:
        """Conditions (..., steps) and prices (..., steps, 2, nodes) from now on, and a belief."""
        raise NotImplementedError

    def first_belief(self, shape: tuple[int, ...]) -> Any:
        return None

    def start(self, task: Task, shape: tuple[int, ...]) -> Memory:
        prices, no = (2, task.network.size), jnp.zeros(shape, bool)
        report = Report(
            Dispatch.of(jnp.zeros((*shape, 2, task.devices.size))),
            jnp.zeros((*shape, self.steps, *prices)),
            jnp.zeros((*shape, *prices)),
            no,
            no,
            jnp.zeros(shape, int),
            jnp.zeros((*shape, self.admm.rule.iterations, 2)),
        )
        return Memory(self.first_belief(shape), self.admm.first(shape), report)

    def act(self, task: Task, observation: Observation, memory: Memory) -> tuple[Dispatch, Memory]:
        day, expected, belief = self.outlook(observation, memory)
        price_p, price_q = jnp.moveaxis(expected, -2, 0)
        found = self.admm.solve(day, price_p, price_q, observation.devices, start=memory.start)
        prices = jnp.stack([found.price_p, found.price_q], axis=-2)
        flags = found.converged, found.repaired, found.iterations, found.residuals
        report = Report(found.dispatch, expected, prices, *flags)
        return found.dispatch, Memory(belief, found.start, report)

    def record(self, memory: Memory) -> Report:
        return memory.report


def copper_plate(admm: ADMM, day: Conditions) -> Array:
    """The prices (..., steps, 2, nodes) of a network with no losses and no limits."""
    active = admm.source_price(day)[..., None] * np.array([[1.0], [0.0]])
    return active + 0 * day.load_p[..., None, :]
