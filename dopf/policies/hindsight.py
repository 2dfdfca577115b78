"""The best dispatch of a whole day, solved on the host with all of the day known."""

import functools
import threading
from typing import Any

import jax
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.pytree import Array, PyTree
from dopf.sim.batches import on_all_cores, take
from dopf.sim.schedule import Scheduled
from dopf.sim.task import Task

_building = threading.Lock()


@functools.lru_cache(maxsize=2)
def _built(task: Task) -> Any:
    from dopf.opf.horizon import HorizonSolver

    return HorizonSolver(task.network, task.devices)


def horizon_solver(task: Task) -> Any:
    """The task's `HorizonSolver`, built once for all threads."""
    with _building:
        return _built(task)


class Optimal(PyTree):
    """The relaxation's optimum of whole episodes. Leading axes are (..., steps)."""

    dispatch: Dispatch
    prices: Array  #: (..., 2, nodes): the multipliers of the active and the reactive balance
    cost: Array  #: an episode's sum is a lower bound if ``excess`` is zero; NaN if not solved
    excess: Array  #: by how much the network's limits had to be widened, in p.u.


def solve_hindsight(task: Task, days: Conditions, *, label: str | None = None) -> Optimal:
    """Solve episodes (..., steps) in parallel, each with all its conditions known."""
    solver, days = horizon_solver(task), jax.device_get(days)

    def solve(index: tuple[int, ...]) -> Optimal:
        found = solver.solve(days[index][None])
        cost = np.where(found.solved, found.cost, np.nan)
        prices = np.stack([found.price_p, found.price_q], axis=-2)
        return take(Optimal(found.dispatch, prices, cost, found.excess), 0)

    return on_all_cores(solve, days.shape[:-1], label)


class Hindsight(Scheduled):
    """Replays the relaxation's optimum of each day. The details are an `Optimal`."""

    traceable = False

    def schedule(self, task: Task, conditions: Conditions) -> tuple[Dispatch, Optimal]:
        best = solve_hindsight(task, conditions)
        return best.dispatch, best
