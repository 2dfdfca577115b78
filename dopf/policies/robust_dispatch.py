"""Distributionally robust dispatch over a receding horizon."""

import dataclasses
import functools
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
from dopf.uncertainty.forecast import Forecast, Forecaster, Scenarios, appended, continued, position
from dopf.uncertainty.persistence import persistence
from dopf.uncertainty.sources import RECENT, channels, with_channels


class Plan(NamedTuple):
    """What is kept of a step's plan."""

    risk: Array  #: what it predicted for its first period
    status: Array
    model_error: Array  #: how far the AC flow is from the model, in the room that is left for that
    schedule: Schedule | None = None  #: from the next step on
    margin: Array | None = None  #: (2, quantities): the room that its errors needed


class Memory(NamedTuple):
    past: Conditions | None  #: (..., steps seen), where a forecaster needs it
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
        days = None
        if data is not None and opf.sources is None and ambiguity.samples.shape[1] > 1:
            days = data[data.episodes]
            # A single scenario is the forecast itself, whatever day it is drawn from.
            blank = jax.tree.map(np.zeros_like, days[:1])
            self._scenarios = functools.partial(Scenarios, days=blank, repeats=np.zeros(1))
        self.forecast = nnx.Variable(None if days is None else Forecast.of(days))
        # A forecaster needs the steps in order, and only whole episodes come so anyway.
        sources = opf.sources
        self.feedback = bool(sources and sources.forecaster and not sources.steps)  # type: ignore[misc]

    @property
    def ambiguity(self) -> Ambiguity:
        known = dataclasses.replace(self._kind, samples=self.samples.get_value())
        return (
            known.at(float(self.radius.get_value()))
            if isinstance(known, WassersteinBall)
            else known
        )

    @property
    def _forecaster(self) -> tuple[Forecaster | None, int | None]:
        """With the steps of an episode, if it forecasts whole ones."""
        if (sources := self.opf.sources) is not None:
            return sources.forecaster, sources.steps
        fitted = self.forecast.get_value()
        return (None, None) if fitted is None else (self._scenarios(fitted), fitted.steps)

    def start(self, task: Task, shape: tuple[int, ...]) -> Memory:
        return Memory(None, Plan(*np.zeros((3, *shape))))

    def record(self, memory: Memory) -> dict[str, Array]:
        risk, status, error = memory.plan[:3]
        solved = status <= Status.FEASIBLE
        return {"risk": risk, "solved": solved, "status": status, "model_error": error}

    def act(self, task: Task, observation: Observation, memory: Memory) -> tuple[Dispatch, Memory]:
        now, state = jax.tree.map(np.asarray, (observation.conditions, observation.devices))
        (forecaster, steps), ambiguity, plans = self._forecaster, self.ambiguity, []
        if steps and forecaster and not position(now).any():
            memory = self.start(task, now.shape)
        setpoints, cached = np.zeros((*now.shape, 2, task.devices.size)), {}
        for at in np.ndindex(now.shape):
            past, before = take(memory, at)
            seen, spread, errors = self._split(now[at], past)
            known = seen, spread, past, take(state, at), before
            if (key := b"".join(leaf.tobytes() for leaf in jax.tree.leaves(known))) not in cached:
                cached = {key: self._plan(ambiguity, *known)}
            first = cached[key][0].dispatch(errors[None])
            setpoints[at] = first.p[0], first.q[0]
            plans.append(cached[key][1])
        past = appended(memory.past, now)[..., -(steps or RECENT) :, :] if forecaster else None
        return Dispatch.of(setpoints), Memory(past, stack(plans, now.shape))

    def _split(self, now: Conditions, past: Conditions | None) -> tuple[Conditions, Array, Array]:
        """The conditions as they were forecast, the spread of that forecast, and its errors."""
        opf, sources = self.opf, self.opf.sources
        errors = opf.wind(now, "wind") - opf.wind(now)
        # A plan must not know the wind, and only a forecaster has a use for the date.
        unseen = {"wind"} if self._forecaster[0] else {"wind", "calendar"}
        seen = now.replace(signals={k: x for k, x in now.signals.items() if k not in unseen})
        if sources is None:
            return seen, None, errors
        forecast, spread = sources.next(past)
        errors = np.r_[errors, sources.errors(channels(now) - forecast, spread)]
        return with_channels(seen, forecast), spread, errors

    def _plan(
        self,
        ambiguity: Ambiguity,
        seen: Conditions,
        spread: Array,
        past: Conditions | None,
        state: Any,
        before: Plan,
    ) -> tuple[ReservePolicy, Plan]:
        opf, (forecaster, steps), horizon = self.opf, self._forecaster, ambiguity.samples.shape[1]
        left = steps - int(position(seen)) if steps and forecaster else horizon
        periods, daily = min(horizon, left), bool(steps and forecaster and state is not None)

        def outlook(length: int) -> Conditions:
            predict = forecaster if forecaster and length > 1 else persistence
            return continued(seen, predict(appended(past, seen), 1, length - 1), 1)[0]

        ahead, ambiguity = outlook(periods), ambiguity.take(periods=periods)
        if opf.sources is None:
            reserves = opf.solve(ahead, ambiguity, state, strict=False)
            return reserves, _kept(reserves, 0.0)

        schedule, length = before.schedule, left if daily else periods
        if schedule is None or not daily or _is_due(seen):
            # Always a whole day of conditions, so that one compilation serves every step.
            day = outlook(steps) if daily and steps else ahead
            schedule = opf.schedule(day, state, take(schedule, np.s_[:length]), before.margin)
        spread = np.vstack([spread, opf.sources.spread(channels(ahead)[1:])])
        future = take(schedule.future, periods - 1) if daily else None
        reserves, problem, error = opf.solve_near(
            take(schedule, np.s_[:periods]), ahead, ambiguity, state, future=future, spread=spread
        )
        # The next schedule leaves room for the errors that no inverter's own limit takes up.
        rows = problem.grid_rows[0]
        slopes = problem.quantities.direct[rows, 1:] * (rows >= 0)[:, None]
        margin = np.stack([ambiguity.bound(-slopes), ambiguity.bound(slopes)])
        later = np.minimum(1 + np.arange(max(length, horizon)), len(schedule.setpoints) - 1)
        return reserves, _kept(reserves, error, take(schedule, later), margin)


def _is_due(now: Conditions) -> bool:
    """Whether a new hour begins, or a vehicle arrives."""
    steps = max(round(1 / now.signals["hours"][0]), 1)
    return bool(position(now) % steps == 0 or np.any(Vehicles.arriving(now).stay))


def _kept(reserves: ReservePolicy, error: float, *ahead: Any) -> Plan:
    status = reserves.status if np.isfinite(error) else Status.FAILED
    return Plan(predicted_risk(reserves), int(status), error, *ahead)
