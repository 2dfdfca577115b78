"""Distributionally robust dispatch over a receding horizon."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch, Vehicles
from dopf.opf.robust import ReservePolicy, RobustOPF
from dopf.opf.robust.schedule import Schedule
from dopf.opf.solution import Status
from dopf.policies.risk import predicted_risk
from dopf.pytree import Array
from dopf.sim.batches import stack, take
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task
from dopf.uncertainty.ambiguity import Ambiguity, WassersteinBall
from dopf.uncertainty.forecast import Forecast
from dopf.uncertainty.sources import channels, with_channels


class Plan(NamedTuple):
    """What is kept of a step's plan."""

    risk: Array  #: what it predicted for its first period
    status: Array
    model_error: Array  #: how far the AC flow is from its linearisation, at the forecast
    schedule: Schedule | None = None  #: from the next step on
    margin: Array | None = None  #: (2, quantities): the room that its errors needed


class Memory(NamedTuple):
    belief: Any  #: the forecaster's, about the day
    expected: Any  #: the next step's loads and availabilities, and the spread of their errors
    plan: Plan


class RobustDispatch(Policy):
    """Plans reserve policies without this step's errors, then applies the first to them.

    If the problem has errors of the loads and the availabilities, the plan has only their forecast.
    Devices with a memory then get the value of their energy from a schedule of the rest of the
    day, which is renewed every hour and whenever a vehicle arrives.

    Args:
        opf: The problem to solve at each step.
        ambiguity: The errors. It plans as many periods as they have, or to the end of the day.
        data: Whole days to learn a forecast of the loads, prices and availabilities from, if the
            problem has fitted none. Without either, these are expected to stay as they are.

    Where no plan is feasible, the least violating one is applied. `Evaluation.records` holds each
    step's predicted ``risk``, whether it was ``solved``, its ``status`` and its ``model_error``.
    """

    traceable = False

    def __init__(self, opf: RobustOPF, ambiguity: Ambiguity, data: Dataset | None = None) -> None:
        self.opf, self._kind = opf, ambiguity
        self.samples = nnx.Variable(ambiguity.samples)
        self.radius = nnx.Variable(np.float64(getattr(ambiguity, "radius", 0.0)))
        ahead = opf.sources is None and ambiguity.samples.shape[1] > 1
        self.forecast = nnx.Variable(Forecast.of(data[data.episodes]) if data and ahead else None)
        # Persistence needs the steps in order, and only whole days come so anyway.
        sources = opf.sources
        self.feedback = bool(sources and sources.timed and sources.forecaster is None)  # type: ignore[misc]

    @property
    def ambiguity(self) -> Ambiguity:
        known = dataclasses.replace(self._kind, samples=self.samples.get_value())
        return (
            known.at(float(self.radius.get_value()))
            if isinstance(known, WassersteinBall)
            else known
        )

    @property
    def _forecaster(self) -> Forecast | None:
        return self.opf.sources.forecaster if self.opf.sources else self.forecast.get_value()

    def start(self, task: Task, shape: tuple[int, ...]) -> Memory:
        sources, forecaster = self.opf.sources, self._forecaster
        belief = None if forecaster is None else forecaster.start(shape)
        expected = (
            None if sources is None else tuple(x + np.zeros((*shape, 1)) for x in sources.first)
        )
        return Memory(belief, expected, Plan(*np.zeros((3, *shape))))

    def record(self, memory: Memory) -> dict[str, Array]:
        risk, status, error = memory.plan[:3]
        solved = status <= Status.FEASIBLE
        return {"risk": risk, "solved": solved, "status": status, "model_error": error}

    def act(self, task: Task, observation: Observation, memory: Memory) -> tuple[Dispatch, Memory]:
        now, state = jax.tree.map(np.asarray, (observation.conditions, observation.devices))
        outlook, errors, following = self._outlook(now, memory)
        spread = None if memory.expected is None else memory.expected[1]
        ambiguity, setpoints, plans = (
            self.ambiguity,
            np.zeros((*now.shape, 2, task.devices.size)),
            [],
        )
        last: tuple[bytes, Any] = b"", None
        for at in np.ndindex(now.shape):
            known = take((outlook, state, spread, memory.plan), at)
            if (key := b"".join(leaf.tobytes() for leaf in jax.tree.leaves(known))) != last[0]:
                last = key, self._plan(ambiguity, *known)
            first = last[1][0].dispatch(errors[at][None])
            setpoints[at] = first.p[0], first.q[0]
            plans.append(last[1][1])
        return Dispatch.of(setpoints), Memory(*following, stack(plans, now.shape))

    def _outlook(
        self, now: Conditions, memory: Memory
    ) -> tuple[Conditions, Array, tuple[Any, Any]]:
        """What a plan may know, (..., periods); the errors; and the next belief and expectation."""
        opf, (belief, expected, _) = self.opf, memory
        errors, seen, following = opf.wind(now, "wind") - opf.wind(now), now, channels(now)
        if opf.sources is not None:
            seen = with_channels(now, expected[0])
            errors = np.concatenate(
                [errors, opf.sources.errors(following - expected[0], expected[1])], -1
            )
        if self._forecaster is None:
            periods = self._kind.samples.shape[1]
            outlook = jax.tree.map(lambda x: np.repeat(x[..., None, :], periods, axis=-2), seen)
        else:
            belief, outlook, next_ = jax.device_get(
                _look_ahead(self._forecaster, belief, seen, now)
            )
            following = channels(next_)
        if opf.sources is not None and opf.sources.timed:
            expected = following, opf.sources.spread(following)
        # A plan must not know the wind, and has no use for the date.
        signals = {k: x for k, x in outlook.signals.items() if k not in ("wind", "calendar")}
        if "forecast" in signals:
            signals["forecast"] = np.broadcast_to(
                signals["forecast"][..., :1, :], signals["forecast"].shape
            )
        return outlook.replace(signals=signals), errors, (belief, expected)

    def _plan(
        self, ambiguity: Ambiguity, outlook: Conditions, state: Any, spread: Array, before: Plan
    ) -> tuple[ReservePolicy, Plan]:
        opf, left = self.opf, outlook.shape[0]
        step = int(outlook.signals["step"][0, 0]) if self._forecaster else 0
        periods = min(ambiguity.samples.shape[1], left - step)
        ahead, ambiguity = outlook[:periods], ambiguity.take(periods=periods)
        if opf.sources is None:
            reserves = opf.solve(ahead, ambiguity, state, strict=False)
            return reserves, _kept(reserves, 0.0)

        daily = state is not None and self._forecaster is not None
        length, schedule = left - step if daily else periods, before.schedule
        if schedule is None or not daily or _is_due(outlook[0], step):
            guess = take(schedule, np.s_[:length])
            schedule = opf.schedule(outlook if daily else ahead, state, guess, before.margin)
        spread = np.vstack([spread, opf.sources.spread(channels(ahead)[1:])])
        future = take(schedule.future, periods - 1) if daily else None
        reserves, problem, error = opf.solve_near(
            take(schedule, np.s_[:periods]), ahead, ambiguity, state, future=future, spread=spread
        )
        unmet = (
            problem.quantities.direct[problem.grid_rows[0], 1:]
            * (problem.grid_rows[0] >= 0)[:, None]
        )
        margin = np.stack([ambiguity.bound(-unmet), ambiguity.bound(unmet)])
        later = np.minimum(
            1 + np.arange(left if daily else self._kind.samples.shape[1]),
            len(schedule.setpoints) - 1,
        )
        return reserves, _kept(reserves, error, take(schedule, later), margin)


def _is_due(now: Conditions, step: int) -> bool:
    """Whether a new hour begins, or a vehicle arrives."""
    steps = max(round(1 / now.signals["hours"][0]), 1)
    return step % steps == 0 or bool(np.any(Vehicles.arriving(now).stay))


def _kept(reserves: ReservePolicy, error: float, *ahead: Any) -> Plan:
    status = Status.OPTIMAL if reserves.solved else Status.INFEASIBLE
    status = status if np.isfinite(error) else Status.FAILED
    return Plan(predicted_risk(reserves), int(status), error, *ahead)


@jax.jit
def _look_ahead(
    forecaster: Forecast, belief: Array, seen: Conditions, now: Conditions
) -> tuple[Array, Conditions, Conditions]:
    """The new belief, the day as it looks from what a plan has ``seen``, and the next step."""
    outlook = forecaster.ahead(forecaster.update(belief, seen), seen)
    belief = forecaster.update(belief, now)
    return belief, outlook, forecaster.ahead(belief, now)[..., 1, :]
