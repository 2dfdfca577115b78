"""The AC optimum of each step."""

import functools
from typing import Any

import jax
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.opf.samples import flatten_state
from dopf.opf.solution import Solution, Status
from dopf.policies.economics import cheapest
from dopf.policies.hindsight import horizon_solver
from dopf.progress import track
from dopf.pytree import Array, Index
from dopf.sim.batches import in_batches, on_all_cores, score, take
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task

#: Up to this many steps times nodes, Ipopt is done before the native layer is compiled.
_FEW = 60_000
#: Once Ipopt has confirmed so many infeasible steps in a row, the native layer is believed.
_PATIENCE = 20


class Optimum(Policy):
    """The cheapest dispatch that holds every limit on the AC flow, or else the least violating.

    Ipopt solves the steps. Where there are many, the native layer goes first, and Ipopt takes
    those that it leaves open. A weighted objective is minimised as in `Hindsight`, step by step.

    Devices with a state have the limits and the cost of their present one. Later steps play no
    part, so for storage this is no lower bound on an episode's cost.
    """

    feedback = False
    traceable = False

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        shape, given = observation.conditions.shape, jax.device_get(observation.conditions)
        if not task.objective.plain:
            solver = horizon_solver(task, "ac", reserving=True)
            states = jax.device_get(observation.devices)
            found = on_all_cores(
                lambda at: solver.solve(given[at][None, None], take(states, at)).dispatch, shape
            )
            return take(found, np.s_[..., 0, 0, :])
        if not shape:
            return _ipopt(task).solve(given, state=observation.devices).dispatch
        steps = jax.tree.map(lambda x: x.reshape(np.prod(shape), x.shape[-1]), given)
        states = jax.device_get(flatten_state(task.devices, observation.devices, shape))
        p, q, status = _unconstrained(task, steps, states)
        remaining = np.flatnonzero(status != Status.OPTIMAL)
        if len(remaining) * task.network.size > _FEW:
            found = in_batches(
                lambda rows: _native(task, *take((steps, states), remaining[rows])),
                len(remaining),
                "optimum, native layer",
            )
            p[remaining], q[remaining], status[remaining] = found
            remaining = np.flatnonzero(status != Status.OPTIMAL)
        vain = 0
        for row in track(remaining, "optimum, Ipopt" if len(remaining) > 20 else None):
            if status[row] == Status.INFEASIBLE and vain >= _PATIENCE:
                continue
            answer: Solution = _ipopt(task).solve(steps[row], state=take(states, row))
            if status[row] == Status.INFEASIBLE:
                vain = 0 if answer.feasible else vain + 1
            if answer.status < status[row]:
                p[row], q[row] = answer.dispatch.p, answer.dispatch.q
        return Dispatch(*(x.reshape(*shape, -1) for x in (p, q)))


def _unconstrained(task: Task, steps: Conditions, states: Any) -> tuple[Array, Array, Index]:
    """The devices' cheapest set-points, which are optimal where they break no limit, provided that
    the limits are boxes and the source's power is free.
    """
    units, limits = task.network.generators, task.devices.limits(*take((steps, states), 0))
    prices = jax.tree.leaves([cost.take(units.slack) for cost in (units.cost_p, units.cost_q)])
    free = not any(map(np.any, [*prices, steps.tariff]))
    separable = limits.s_max is None and limits.cuts is None and free

    def attempt(rows: Index) -> tuple[Array, Array, Array]:
        given = take((steps, states), rows)
        own = Dispatch.of(jax.jit(cheapest)(task, *given))
        return own.p, own.q, score(task, own, *given).max_violation

    p, q, excess = in_batches(attempt, steps.shape[0])
    return p, q, np.where(separable & (excess == 0), Status.OPTIMAL, Status.FAILED)


@jax.jit
def _native(task: Task, conditions: Conditions, states: Any) -> tuple[Array, Array, Array]:
    solution = task.layer().solve(conditions, state=states)
    return solution.dispatch.p, solution.dispatch.q, solution.status


@functools.lru_cache(maxsize=2)
def _ipopt(task: Task) -> Any:
    from dopf.opf.ipopt import IpoptSolver

    return IpoptSolver(*jax.device_get((task.network, task.devices)))
