"""Policies that plan the rest of the day at fixed prices, and differ in where those come from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.layers.admm import ADMM
from dopf.pytree import Array, PyTree
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task
from dopf.uncertainty.forecast import Forecast, led_by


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


def copper_plate(day: Conditions) -> Array:
    """The prices (..., steps, 2, nodes) of a network with no losses and no limits."""
    return day.tariff[..., None] * np.array([[1.0], [0.0]]) + 0 * day.load_p[..., None, :]


class Myopic(Priced):
    """Has no forecast, and takes the present to last.

    Later steps are priced at ``persistence`` times the present price. At 1 the devices meet their
    commitments evenly. At 0 they put off whatever they can, which minimises the present cost.
    """

    def __init__(self, admm: ADMM, steps: int, *, persistence: float = 1.0) -> None:
        super().__init__(admm, steps)
        self.persistence = persistence

    def outlook(self, observation: Observation, memory: Memory) -> tuple[Conditions, Array, None]:
        now = observation.conditions
        held = jax.tree.map(lambda x: jnp.repeat(x[..., None, :], self.steps, axis=-2), now)
        clock = (held.signals["step"] + np.arange(self.steps)[:, None]) % self.steps
        signals = {name: held.signals[name] for name in ("price", "hours") if name in now.signals}
        day = led_by(now, held.replace(signals=signals | {"step": clock}))
        return day, self.persistence * copper_plate(day), None


class NetworkBlind(Policy):
    """Each device plans for the forecast of the source's price, and nobody minds the network."""

    feedback = False

    def __init__(self, admm: ADMM, data: Dataset) -> None:
        self.admm, self.forecast = nnx.static(admm), nnx.data(Forecast.of(data[data.episodes]))

    def start(self, task: Task, shape: tuple[int, ...]) -> Array:
        return self.forecast.start(shape)

    def act(self, task: Task, observation: Observation, memory: Array) -> tuple[Dispatch, Array]:
        belief = self.forecast.update(memory, observation.conditions)
        day = self.forecast.ahead(belief, observation.conditions)
        return self.admm.respond(day, day.tariff, 0.0, observation.devices), belief
