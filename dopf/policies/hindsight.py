"""The best dispatch of a whole day, solved on the host with all of the day known."""

import functools
import threading
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.devices.storage import for_guard, has_priced_target
from dopf.errors import InputError
from dopf.pytree import Array, PyTree
from dopf.sim.batches import on_all_cores, take
from dopf.sim.observation import Observation
from dopf.sim.schedule import Scheduled
from dopf.sim.task import Task

if TYPE_CHECKING:
    from dopf.opf.horizon import HorizonModel, HorizonSolver

_building = threading.Lock()
#: MW by which a plan may pass a limit that it means to reach.
_ROUNDING = 1e-6


@functools.lru_cache(maxsize=4)
def _built(task: Task, reserving: bool, *options: Any) -> Any:
    from dopf.opf.horizon import HorizonSolver

    return HorizonSolver(task.network, for_guard(task.devices, reserving=reserving), *options)


def horizon_solver(
    task: Task, model: "HorizonModel" = "auto", *, reserving: bool = False
) -> "HorizonSolver":
    """The `HorizonSolver` of the task's objective, built once for all threads.

    One that does not know the future is ``reserving``: it keeps the batteries' reserve.
    """
    from dopf.opf.horizon import is_relaxed
    from dopf.opf.problems import CostWeights

    given = {name: float(x) for name, x in task.objective.weights.items()}
    if "priced_losses" in given:
        raise InputError(
            "network management switches its loads, which takes a mixed-integer program; use "
            "Lookahead or PerfectForecast"
        )
    given["reference"] = float(task.objective.reference)
    weights = CostWeights(*(given.get(name, 0.0) for name in CostWeights._fields))
    model = "socp" if is_relaxed(task.network, model, weights) else "ac"
    with _building:
        return _built(task, reserving and has_priced_target(task.devices), model, weights)


class Optimal(PyTree):
    """The optimum of whole episodes. Leading axes are (..., steps)."""

    dispatch: Dispatch
    prices: Array  #: (..., 2, nodes): the LMPs, or multipliers of the active and reactive balance
    cost: Array  #: NaN if not solved
    excess: Array  #: by how much the network's limits had to be widened, in p.u.
    #: With the model ``"ac"``, the cost in the SOCP relaxation, whose sum over an episode without
    #: ``excess`` is a proven lower bound. NaN where ``cost`` is only known to be a local optimum.
    bound: Array | None = None


def solve_hindsight(
    task: Task, days: Conditions, model: "HorizonModel" = "auto", *, label: str | None = None
) -> Optimal:
    """Solve episodes (..., steps) in parallel, each with all its conditions known."""
    first = horizon_solver(task, "auto" if model == "ac" else model)
    days = jax.device_get(days)

    def solve(index: tuple[int, ...]) -> Optimal:
        found = first.solve(day := days[index][None])
        bound = np.where(first.relaxed and found.solved, found.cost, np.nan)
        if model == "ac" and first.relaxed:
            found = horizon_solver(task, model).solve(day, start=found.dispatch)
        cost = np.where(found.solved, found.cost, np.nan)
        prices = np.stack([found.price_p, found.price_q], axis=-2)
        best = Optimal(found.dispatch, prices, cost, found.excess, bound if model == "ac" else None)
        return take(best, 0)

    return on_all_cores(solve, days.shape[:-1], label)


class Hindsight(Scheduled):
    """Replays the optimum of each day, which it knows in advance. The details are an `Optimal`.

    Args:
        model: ``"ac"`` is a local optimum of the AC problem, which holds every limit that can be
            held. ``"socp"`` is the relaxation of a balanced network: its cost is a lower bound, but
            its dispatch can break limits, as under overvoltage. ``"auto"`` is the relaxation on a
            radial feeder with constant-power loads, and ``"ac"`` elsewhere and wherever a
            battery's target has a price.
    """

    traceable = False

    def __init__(self, model: "HorizonModel" = "auto") -> None:
        self.model = model

    def schedule(self, task: Task, conditions: Conditions) -> tuple[Dispatch, Optimal]:
        # At a negative price the relaxation wastes energy, and its replay would miss the target.
        exact = self.model == "auto" and has_priced_target(task.devices)
        best = solve_hindsight(task, conditions, "ac" if exact else self.model)
        return best.dispatch, best

    def act(self, task: Task, observation: Observation, memory: Any) -> tuple[Dispatch, Any]:
        planned, memory = super().act(task, observation, memory)
        if not has_priced_target(task.devices):
            return planned, memory
        # A battery whose target can give way is not cut back to it, so the solver's rounding is.
        p, limits = np.asarray(planned.p), jax.device_get(observation.limits)
        within = np.clip(p, limits.p_min, limits.p_max)
        return planned.replace(p=np.where(np.abs(within - p) < _ROUNDING, within, p)), memory
