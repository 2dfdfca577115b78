"""How long one decision takes."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dopf.pytree import Index
from dopf.sim.batches import score_all, take
from dopf.sim.compiled import compiled_reset
from dopf.sim.dataset import Dataset
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task

_DECISIONS = 25
_limits = jax.jit(lambda task, conditions, state: task.devices.limits(conditions, state))


def decision_timer(
    task: Task, policy: Policy, data: Dataset, evaluation: Evaluation
) -> Callable[[], float]:
    """Compile one decision. The function returned gives its median time in milliseconds.

    The decisions are spread through the data or, if that is in whole episodes, through the first,
    in order and with the memory carried along. Planning with foresight counts towards each.
    """
    first = data.take(np.flatnonzero(data.episode == 0))
    rows = (first if data.episodic or policy.foresight else data).spread(_DECISIONS)
    observations = jax.device_put(_observations(task, policy, data, evaluation, rows))
    start = compiled_reset(task, policy, ()).memory
    compiled: Any = jax.jit if policy.traceable else lambda function: function
    act = compiled(lambda observation, memory: policy.act(task, observation, memory))
    foresee = compiled(lambda conditions: policy.foresee(task, conditions))

    def median(observations: list[Observation]) -> float:
        memory, planning = _timed(foresee, first[:]) if policy.foresight else (start, 0.0)
        times = []
        for observation in observations:
            (_, after), taken = _timed(act, observation, memory)
            memory = after if data.episodic else memory
            times.append(taken)
        return planning + float(np.median(times))

    if policy.traceable:
        median(observations[:2])
    return lambda: median(observations)


def _observations(
    task: Task, policy: Policy, data: Dataset, evaluation: Evaluation, rows: Index
) -> list[Observation]:
    """What the policy saw at some rows."""
    before = take(evaluation.dispatch, np.maximum(rows - 1, 0))
    states = take(evaluation.devices, rows)
    vm = score_all(task, before, data[rows], states).flow.vm if policy.feedback else None
    seen: list[Any] = [(data[row], *take((before, vm, states), i)) for i, row in enumerate(rows)]
    return [Observation(now, _limits(task, now, rest[-1]), *rest) for now, *rest in seen]


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, 1e3 * (time.perf_counter() - began)
