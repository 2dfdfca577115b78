"""Model predictive control: a multi-period program that is solved anew at every step."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError
from dopf.layers.repair import Repair
from dopf.opf.solution import Status
from dopf.policies.hindsight import horizon_solver
from dopf.pytree import Array, PyTree
from dopf.sim.batches import on_all_cores, take
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task, check_task
from dopf.uncertainty.forecast import Forecaster, Scenarios, appended, continued
from dopf.uncertainty.persistence import persistence
from dopf.uncertainty.tree import ScenarioTree

#: The relative accuracy of a program that is solved again at the next step: relaxed, and AC.
_TOLERANCE = {True: 1e-5, False: 1e-4}
#: The steps that are planned where the data has no episodes, and no horizon is given.
_ENDLESS = 24


class Decision(NamedTuple):
    """How an action came about. It is what `Evaluation.records` holds."""

    status: Array  #: the program's `Status`; ``INFEASIBLE`` if limits had to give way
    seconds: Array = 0.0  #: for forecasting and solving
    repaired: Array = False  #: whether the action broke a limit on the AC flow, and was projected
    solved: Array = True  #: whether a solver had to run
    timed_out: Array = False
    limit: Array = None  #: in network management, (plants,) MW; infinite where none was sent
    potential: Array = None  #: there, (scenarios, horizon): the plants' total MW; NaN if not used

    @property
    def fell_back(self) -> Array:
        """Whether the solver gave no point, so that a safe action was taken."""
        return self.status == Status.FAILED


class Memory(NamedTuple):
    """Leading axes are the episodes'."""

    past: Conditions | None = None  #: the steps seen so far
    whole: Conditions | None = None  #: all the steps, for a policy with foresight
    plan: Dispatch | None = None  #: the last program's, (scenarios, steps, devices)
    last: Decision | None = None


class StochasticProgram(Policy):
    """At each step, minimises the mean cost of the rest of the day over some scenarios.

    They share the present decision, which is checked on the AC flow, and projected if it breaks a
    limit. Where the program is not solved, the last set-point takes its place.

    Args:
        task: Any network, with devices whose set-points are continuous.
        data: Past days, to which the forecaster is fitted. Without whole days, it is persistence.
        scenarios: How many futures the program has.
        samples: If given, so many are drawn, and clustered into the scenarios by Ward's method.
        horizon: The steps that have a network; by default all. The rest of the day is planned with
            neither losses nor network limits, which gives stored energy its value.
        forecaster: A `Forecaster` in place of the fitted one.
        model: ``"ac"``, or ``"socp"`` for the relaxation of a balanced network.
    """

    feedback = False
    traceable = False

    def __init__(
        self,
        task: Task,
        data: Dataset | None,
        *,
        scenarios: int = 10,
        samples: int | None = None,
        horizon: int | None = None,
        forecaster: Forecaster | None = None,
        model: Any = "ac",
    ) -> None:
        check_task(task)
        if not isinstance(data, Dataset | None):
            raise InputError(f"data must be a Dataset of past days, not {type(data).__name__}")
        self.count, self.samples = scenarios, scenarios if samples is None else samples
        if not (1 <= scenarios <= self.samples and (horizon is None or horizon >= 1)):
            raise InputError("a program needs 1 <= scenarios <= samples, and a positive horizon")
        days = data[data.episodes] if data is not None and data.episodic else None
        if forecaster is None:
            forecaster = persistence if days is None else Scenarios.of(days, max(64, self.samples))
        if not callable(forecaster):
            raise InputError("a forecaster must be callable as forecaster(past, count, steps)")
        self.scenarios = (nnx.data if isinstance(forecaster, PyTree) else nnx.static)(forecaster)
        self.horizon, self.model, self.steps = horizon, model, days and days.shape[1]
        self.prepare(task)

    def prepare(self, task: Task) -> None:
        """State the problem, so that what it cannot describe is refused at once."""
        if self._solver(task).relaxed and self.horizon:
            raise InputError("a limited horizon needs the model 'ac'")

    def start(self, task: Task, shape: tuple[int, ...]) -> Memory:
        return Memory()

    def record(self, memory: Memory) -> Decision | None:
        return memory.last

    def act(self, task: Task, observation: Observation, memory: Memory) -> tuple[Dispatch, Memory]:
        given = jax.device_get((observation.replace(limits=None), memory._replace(last=None)))

        def decide(index: tuple[int, ...]) -> tuple[Dispatch, Memory]:
            began = time.perf_counter()
            action, after = self._decide(task, *take(given, index))
            return action, after._replace(
                last=after.last._replace(seconds=time.perf_counter() - began)
            )

        return on_all_cores(decide, observation.conditions.shape)

    def forecaster(self, memory: Memory) -> Forecaster:
        """The forecaster of one episode."""
        return self.scenarios

    def _solver(self, task: Task) -> Any:
        return horizon_solver(task, self.model, reserving=not self.foresight)

    def _decide(self, task: Task, seen: Observation, memory: Memory) -> tuple[Dispatch, Any]:
        """For one episode."""
        forecaster, solver = self.forecaster(memory), self._solver(task)
        now, past = self._present(task, seen.conditions, memory)
        length, left = self._remaining(task, now, memory)
        tree = ScenarioTree(now[None, None], np.ones(1))
        if left > 1:
            futures = continued(now, forecaster(past, self.samples, left - 1), self.samples)
            tree = ScenarioTree.of_conditions(futures, self.count)
        # The devices' equations are compiled for one number of steps.
        scenarios = tree.outcomes[:, np.minimum(np.arange(length), left - 1)]
        later = np.minimum(np.arange(length) + 1, left - 1)
        found = solver.solve(
            scenarios,
            seen.devices,
            left,
            probability=tree.probability,
            tolerance=_TOLERANCE[solver.relaxed],
            horizon=self.horizon,
            start=memory.plan and take(memory.plan, np.s_[: len(tree.probability), :left]),
        )
        target = take(found.dispatch, (0, 0)) if found.solved else seen.setpoint
        applied = _repair(task)(target, now, seen.devices)
        if found.solved and not solver.relaxed and found.excess[0, 0] > 0 and not applied.feasible:
            # A limit is never broken now for the sake of a forecast. But where it cannot be held,
            # the AC program has found the least excess.
            applied = _repair(task).check(target, now, seen.devices)
        action = applied.dispatch
        if task.acts_ahead:
            action = _as_limits(task, action, now, seen.devices)
        rows = np.minimum(np.arange(self.count), len(tree.probability) - 1)
        plan = take(found.dispatch, (rows[:, None], later))
        decision = Decision(int(found.status), repaired=applied.repaired)
        return action, Memory(past, memory.whole, plan, decision)

    def _present(self, task: Task, seen: Conditions, memory: Memory) -> tuple[Conditions, Any]:
        """The conditions that the decision is for, and the episode up to them."""
        past = memory.past
        if task.acts_ahead and (past or memory.whole):
            # The loads that are seen are those of the last step, and the present is a forecast.
            past = past and appended(past[:-1], seen.replace(signals=past[-1].signals))
            coming = self.forecaster(memory)(past or seen[None][:0], self.samples, 1)
            seen = jax.tree.map(lambda x: np.mean(x, (0, 1)), coming).replace(signals=seen.signals)
        return seen, appended(past, seen)

    def _remaining(self, task: Task, now: Conditions, memory: Memory) -> tuple[int, int]:
        """The most steps that a program of this episode has, and those of the present one."""
        if task.devices.initial_state() is None:
            return 1, 1
        if "step" not in now.signals:
            return (self.horizon or _ENDLESS,) * 2
        known = memory.whole.shape[0] if memory.whole else self.steps
        steps = known or round(24 / now.signals["hours"][0])
        return steps, steps - int(now.signals["step"][0]) % steps


class MPC(StochasticProgram):
    """Model predictive control: the `StochasticProgram` whose one scenario is the forecast.

    The ``options`` are that class's ``horizon``, ``forecaster`` and ``model``.
    """

    def __init__(self, task: Task, data: Dataset | None, **options: Any) -> None:
        super().__init__(task, data, scenarios=1, **options)


@functools.lru_cache(maxsize=2)
def _repair(task: Task) -> Repair:
    return Repair.of(task.network, task.devices, fallback=False)


@jax.jit
def _as_limits(task: Task, action: Dispatch, expected: Conditions, state: Any) -> Dispatch:
    """For a step not yet seen: a generator that the plan does not curtail is given no limit."""
    full = expected.replace(availability=np.ones(task.devices.size))
    most, rating = (task.devices.limits(x, state).p_max for x in (expected, full))
    return action.replace(p=jnp.where(action.p >= most - 1e-4 * rating, rating, action.p))
