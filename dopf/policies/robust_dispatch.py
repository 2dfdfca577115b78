"""Distributionally robust dispatch over a receding horizon."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.opf.robust import ReservePolicy, RobustOPF
from dopf.policies.risk import predicted_risk
from dopf.pytree import Array
from dopf.sim.batches import take
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task
from dopf.uncertainty.ambiguity import Ambiguity, WassersteinBall
from dopf.uncertainty.forecast import Forecast


class Memory(NamedTuple):
    belief: Any  #: the forecast's, about the day's loads and prices
    risk: Array  #: what the last plan predicted for its first period
    solved: Array  #: whether that plan was feasible


class RobustDispatch(Policy):
    """Plans reserve policies without this step's wind, then applies the first to its error.

    Args:
        opf: The problem to solve at each step.
        ambiguity: The errors. It plans as many periods as they have, or to the end of the day.
        data: Whole days to learn a forecast of the loads, prices and availabilities from. Without
            them, these are expected to stay as they are.

    Where no plan is feasible, the least violating one is applied. `Evaluation.records` holds each
    step's predicted ``risk`` and whether it was ``solved``.
    """

    feedback = False
    traceable = False

    def __init__(self, opf: RobustOPF, ambiguity: Ambiguity, data: Dataset | None = None) -> None:
        self.opf, self._kind = opf, ambiguity
        self.samples = nnx.Variable(ambiguity.samples)
        self.radius = nnx.Variable(np.float64(getattr(ambiguity, "radius", 0.0)))
        ahead = data is not None and ambiguity.samples.shape[1] > 1
        self.forecast = nnx.Variable(Forecast.of(data[data.episodes]) if data and ahead else None)

    @property
    def ambiguity(self) -> Ambiguity:
        known = dataclasses.replace(self._kind, samples=self.samples.get_value())
        return (
            known.at(float(self.radius.get_value()))
            if isinstance(known, WassersteinBall)
            else known
        )

    def start(self, task: Task, shape: tuple[int, ...]) -> Memory:
        forecast = self.forecast.get_value()
        belief = None if forecast is None else forecast.start(shape)
        return Memory(belief, np.zeros(shape), np.ones(shape, bool))

    def record(self, memory: Memory) -> dict[str, Array]:
        return {"risk": memory.risk, "solved": memory.solved}

    def act(self, task: Task, observation: Observation, memory: Memory) -> tuple[Dispatch, Memory]:
        now, belief, day = observation.conditions, None, None
        if (forecast := self.forecast.get_value()) is not None:
            belief, day = _look_ahead(forecast, memory.belief, now)
        now, day, state = jax.tree.map(np.asarray, (now, day, observation.devices))
        errors = self.opf.farms.signal(now, "wind") - self.opf.farms.signal(now, "forecast")
        now = now.replace(signals={k: x for k, x in now.signals.items() if k not in _UNSEEN})
        setpoints = np.zeros((*now.shape, 2, task.devices.size))
        risk, solved, ambiguity = np.zeros(now.shape), np.zeros(now.shape, bool), self.ambiguity
        plans: dict[bytes, ReservePolicy] = {}
        for at in np.ndindex(now.shape):
            known = take((now, day, state), at)
            key = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(known))
            if key not in plans:
                plans = {key: self._plan(ambiguity, *known)}
            first = plans[key].dispatch(errors[at][None])
            setpoints[at] = first.p[0], first.q[0]
            risk[at], solved[at] = predicted_risk(plans[key]), plans[key].solved
        return Dispatch.of(setpoints), Memory(belief, risk, solved)

    def _plan(
        self, ambiguity: Ambiguity, now: Conditions, day: Conditions | None, state: Any
    ) -> ReservePolicy:
        periods = ambiguity.samples.shape[1]
        if day is None:
            ahead = jax.tree.map(lambda leaf: np.tile(leaf, (periods, 1)), now)
        else:
            ahead = day[int(now.signals["step"][0]) :][:periods]
            ahead = ahead.replace(signals=ahead.signals | {"forecast": now.signals["forecast"]})
        return self.opf.solve(ahead, ambiguity.take(periods=ahead.shape[0]), state, strict=False)


#: A plan must not know the wind, and has no use for the date.
_UNSEEN = ("wind", "calendar")


@jax.jit
def _look_ahead(forecast: Forecast, belief: Array, now: Conditions) -> tuple[Array, Conditions]:
    belief = forecast.update(belief, now)
    return belief, forecast.day(belief, now)
