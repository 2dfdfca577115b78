"""The AC optimum of each step."""

import functools
from typing import Any

import jax
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.layers.native import ACLayer
from dopf.opf.solution import Solution, Status
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task

#: Ipopt stops being asked about a batch after it has confirmed this many failures in a row.
_PATIENCE = 5


class Optimum(Policy):
    """The cheapest dispatch that holds every limit on the AC flow, or else the least violating.

    The native layer solves a batch, and Ipopt takes the steps that it leaves open. A single step
    goes to Ipopt straight away, which needs no compilation.
    """

    feedback = False
    traceable = False

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        shape = observation.conditions.shape
        if not shape:
            return _ipopt(task).solve(observation.conditions).dispatch
        rows = jax.tree.map(lambda x: np.reshape(x, (-1, x.shape[-1])), observation.conditions)
        native = jax.device_get(_solve(task, rows))
        x = np.stack([native.dispatch.p, native.dispatch.q], axis=1)
        confirmed = 0
        for row in np.flatnonzero(native.status != Status.OPTIMAL):
            other = _ipopt(task).solve(rows[row])
            if other.status < native.status[row]:
                x[row] = other.dispatch.p, other.dispatch.q
            confirmed = 0 if other.status < native.status[row] else confirmed + 1
            if confirmed == _PATIENCE:
                break
        return Dispatch.of(x.reshape(*shape, *x.shape[1:]))


@jax.jit
def _solve(task: Task, conditions: Conditions) -> Solution:
    return ACLayer.of(task.network, task.devices).solve(conditions)


@functools.lru_cache(maxsize=2)
def _ipopt(task: Task) -> Any:
    from dopf.opf.ipopt import IpoptSolver

    return IpoptSolver(*jax.device_get((task.network, task.devices)))
