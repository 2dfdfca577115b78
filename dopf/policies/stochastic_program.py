"""Solving the rest of the day anew at each step, over scenarios, on the host."""

import functools
from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch, Vehicles
from dopf.errors import InputError
from dopf.layers.admm import ADMM
from dopf.policies.hindsight import horizon_solver
from dopf.pytree import Array, PyTree
from dopf.sim.batches import on_all_cores, take
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task
from dopf.uncertainty.forecast import Scenarios

#: The relative accuracy of a program that is solved again at the next step.
_RECEDING = 1e-5


class Attempt(PyTree):
    belief: Array
    solved: Array
    repaired: Array


class StochasticProgram(Policy):
    """At each step, minimises the mean cost of the rest of the day over some scenarios, which share
    the present decision. With one scenario that is MPC on the forecast.

    The decision is checked on the AC flow and repaired by ``admm``. Where the program is not
    solved, the last set-point is repaired instead.
    """

    feedback = False
    traceable = False

    def __init__(self, admm: ADMM, data: Dataset, *, scenarios: int = 10) -> None:
        if scenarios < 1:
            raise InputError(f"a stochastic program needs a scenario at least, not {scenarios}")
        self.admm, self.count = nnx.static(admm), scenarios
        self.scenarios = nnx.data(Scenarios.of(data[data.episodes], max(64, scenarios)))

    def start(self, task: Task, shape: tuple[int, ...]) -> Attempt:
        return Attempt(self.scenarios.forecast.start(shape), *np.zeros((2, *shape), bool))

    def act(
        self, task: Task, observation: Observation, memory: Attempt
    ) -> tuple[Dispatch, Attempt]:
        solver, source = horizon_solver(task), self.scenarios
        given = jax.device_get(
            (observation.conditions, observation.devices, observation.setpoint, memory.belief)
        )

        def decide(index: tuple[int, ...]) -> tuple[Dispatch, Attempt]:
            now, state, last, belief = take(given, index)
            belief, futures = _futures(source, self.count, belief, now, state)
            left = source.forecast.steps - int(now.signals["step"][0])
            found = solver.solve(futures, state, left, tolerance=_RECEDING)
            target = take(found.dispatch, (0, 0)) if found.solved else last
            applied, repaired = _applied(self.admm, target, now, state)
            return applied, Attempt(belief, np.asarray(found.solved), repaired)

        return on_all_cores(decide, observation.conditions.shape)

    def record(self, memory: Attempt) -> Attempt:
        return memory.replace(belief=None)


@functools.partial(jax.jit, static_argnums=1)
def _futures(source: Scenarios, count: int, belief: Array, now: Conditions, state: Any) -> Any:
    parts = jax.tree.leaves(state, lambda part: isinstance(part, Vehicles))
    parked = next((part.stay for part in parts if isinstance(part, Vehicles)), 0.0)
    belief = source.forecast.update(belief, now)
    return belief, source.draw(belief, now, parked, count)


@functools.partial(jax.jit, static_argnums=0)
def _applied(admm: ADMM, target: Dispatch, now: Conditions, state: Any) -> tuple[Dispatch, Array]:
    target = Dispatch(*admm.devices.limits(now, state).project(target.p, target.q))
    applied = admm.repair(target, now, state).dispatch
    return applied, (applied.stacked != target.stacked).any()
