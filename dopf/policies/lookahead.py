"""Stochastic programming over the next few steps, solved anew at every step."""

import functools
import time
from typing import Any

import jax
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError, listing
from dopf.opf.lookahead import Planner
from dopf.policies.receding import Decision, Memory, StochasticProgram
from dopf.sim.batches import stack
from dopf.sim.dataset import Dataset
from dopf.sim.management import ManagementTask
from dopf.sim.policy import Observation
from dopf.sim.task import Task
from dopf.uncertainty.forecast import Forecaster, appended, known
from dopf.uncertainty.tree import ScenarioTree


class Lookahead(StochasticProgram):
    """Samples trajectories, clusters them into scenarios, and applies the first optimal action.

    It is a `StochasticProgram` with a short horizon. On a `ManagementTask`, whose flexible loads
    are switched, the program is a mixed-integer one.

    Args:
        task: Any. A `ManagementTask` also gives the processes that are sampled.
        scenarios: How many clusters the samples are reduced to.
        model: Of the network. On a `ManagementTask` it is ``"milp"`` (HiGHS, the default),
            ``"misocp"`` (SCIP) or ``"minlp"`` (Bonmin), and on any other task ``"ac"``.
        horizon: The steps that are planned with the network.
        samples: The trajectories that are drawn for each decision.
        seed: The processes' samples depend on this and on the state alone.
        data: On other tasks, past days to fit the forecaster to. Without them it is persistence.
        forecaster: A `Forecaster` in place of these.
        **solver: For a mixed-integer program. ``gap`` (0.01) is the relative optimality gap at
            which the solver stops. After ``time_limit`` (600) seconds the best point so far is
            applied, or else a safe action. ``loss_scale`` (3) multiplies the price of losses in
            ``"misocp"``, to keep its cones tight.
    """

    horizon: int

    def __init__(
        self,
        task: Task,
        scenarios: int = 3,
        model: str | None = None,
        *,
        horizon: int = 10,
        samples: int = 100,
        seed: int = 0,
        data: Dataset | None = None,
        forecaster: Forecaster | None = None,
        **solver: float,
    ) -> None:
        self.planner = None
        if isinstance(task, ManagementTask):
            options: Any = {"discount": float(task.discount), "model": model or "milp"} | solver
            options["penalty"] = float(task.constraints.price)
            self.planner = Planner(task.network, task.plants, task.loads, **options)
            forecaster = forecaster or functools.partial(task.injections, seed=seed)
        elif solver:
            raise InputError(f"{listing(list(solver))}: only a mixed-integer lookahead takes that")
        sizes = {"scenarios": scenarios, "samples": samples, "horizon": horizon}
        super().__init__(task, data, forecaster=forecaster, model=model or "ac", **sizes)

    def prepare(self, task: Task) -> None:
        if self.planner is None:
            super().prepare(task)

    def act(self, task: Any, observation: Observation, memory: Memory) -> tuple[Dispatch, Memory]:
        if (planner := self.planner) is None:
            return super().act(task, observation, memory)
        seen, started = jax.device_get((observation.conditions, observation.devices[1]))
        past = appended(memory.past, seen)
        made: list[Any] = []
        # One at a time, since the solvers' time limit is by the clock.
        for at in np.ndindex(shape := observation.conditions.shape):
            # The first row of a known episode is a step that has not been seen.
            whole = memory.whole and jax.tree.map(lambda x: np.r_[x[:1], x], memory.whole[at])
            draw = functools.partial(
                self.forecaster(Memory(whole=whole)), past[at], self.samples, self.horizon
            )
            if memory.last is None and not made:
                draw()  # compiles the sampling, which is no part of a decision's time
            began, samples = time.perf_counter(), jax.device_get(draw())
            injections = np.concatenate([samples.load_p, planner.plants.potential(samples)], -1)
            tree = ScenarioTree.by_ward(samples, injections, self.count)
            plan = planner.decide(tree, started[at])
            seconds = time.perf_counter() - began
            potential = np.full((self.count, self.horizon), np.nan)
            potential[: len(tree.probability)] = planner.plants.potential(tree.outcomes).sum(-1)
            how = int(plan.status), seconds, False, plan.solved, plan.timed_out, plan.limit
            made.append((plan[:3], Decision(*how, potential)))
        action, last = stack(made, shape)
        return _action(task, observation, *action), Memory(past, memory.whole, None, last)


class PerfectForecast(Lookahead):
    """The lookahead over the future that comes true. Past an episode's end, its last step holds.

    The ``options`` are those of `Lookahead`.
    """

    foresight = True

    def __init__(self, task: Task, model: str | None = None, **options: Any) -> None:
        options["samples"] = 1
        super().__init__(task, 1, model, **options)

    def foresee(self, task: Task, conditions: Conditions) -> Memory:
        return Memory(whole=jax.device_get(conditions))

    def forecaster(self, memory: Memory) -> Forecaster:
        assert memory.whole is not None
        return functools.partial(known, memory.whole)


_action = jax.jit(ManagementTask.action)
