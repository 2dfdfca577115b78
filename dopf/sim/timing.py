"""How long a decision takes, alone and in a batch."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dopf import parallel
from dopf.pytree import Array, Index
from dopf.sim.batches import BATCH, score_all, take
from dopf.sim.compiled import compiled_reset
from dopf.sim.dataset import Dataset
from dopf.sim.evaluation import Evaluation, close_loop, one_batch
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task

_DECISIONS = 25
_limits = jax.jit(lambda task, conditions, state: task.devices.limits(conditions, state))


def decision_timer(
    task: Task, policy: Policy, data: Dataset, evaluation: Evaluation
) -> Callable[[], dict[str, float]]:
    """Compile one decision. The function returned measures two times, while nothing else runs.

    ``decision_ms`` is the median of single decisions. They are spread through the data or, if that
    is in whole episodes, through the first, in order and with the memory carried along. Planning
    with foresight counts towards each.

    ``batch_ms`` is the processor time per row of the closed loop and of the flow that checks it,
    in the batches that the evaluation compiled. A policy that solves on the host has no such
    batch, so the mean of those single decisions and a row's share of the planning stand in.
    """
    first = data.take(np.flatnonzero(data.episode == 0))
    rows = (first if data.episodic or policy.foresight else data).spread(_DECISIONS)
    observations = jax.device_put(_observations(task, policy, data, evaluation, rows))
    start = compiled_reset(task, policy, ()).memory
    compiled: Any = jax.jit if policy.traceable else lambda function: function
    act = compiled(lambda observation, memory: policy.act(task, observation, memory))
    foresee = compiled(lambda conditions: policy.foresee(task, conditions))

    def decide(observations: list[Observation]) -> tuple[Array, Array]:
        memory, planning = _timed(foresee, first[:]) if policy.foresight else (start, np.zeros(2))
        times = []
        for observation in observations:
            (_, after), taken = _timed(act, observation, memory)
            memory = after if data.episodic else memory
            times.append(taken)
        return planning, np.array(times)

    def measure() -> dict[str, float]:
        planning, times = decide(observations)
        if policy.traceable:
            batch = one_batch(task, policy, data)
            loop = _least_time(close_loop, task, policy, batch) / len(batch)
        else:
            # The first decision may compile a flow.
            loop = planning[1] / len(first) + times[len(times) > 1 :, 1].mean()
        some = slice(BATCH)
        dispatch, devices = take((evaluation.dispatch, evaluation.devices), some)
        check = _least_time(score_all, task, dispatch, data[some], devices) / BATCH
        return {
            "decision_ms": float(planning[0] + np.median(times[:, 0])),
            "batch_ms": float(loop + check),
        }

    if policy.traceable:
        decide(observations[:2])
    return measure


def _observations(
    task: Task, policy: Policy, data: Dataset, evaluation: Evaluation, rows: Index
) -> list[Observation]:
    """What the policy saw at some rows."""
    before = take(evaluation.dispatch, np.maximum(rows - 1, 0))
    states = take(evaluation.devices, rows)
    vm = score_all(task, before, data[rows], states).flow.vm if policy.feedback else None
    seen: list[Any] = [(data[row], *take((before, vm, states), i)) for i, row in enumerate(rows)]
    return [Observation(now, _limits(task, now, rest[-1]), *rest) for now, *rest in seen]


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Array]:
    """The result, and the milliseconds that it took by the clock and of the processors."""
    processor, clock = time.process_time(), time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, 1e3 * np.array([time.perf_counter() - clock, time.process_time() - processor])


def _least_time(function: Callable[..., Any], *arguments: Any) -> float:
    """Milliseconds of the processors. A call that is too short to time well is made thrice."""
    times = [_timed(function, *arguments)[1][1]]
    # Processes that share the work must all make the same calls, whatever their clocks say.
    if times[0] < 50 and parallel.shards() == 1:
        times += [_timed(function, *arguments)[1][1] for _ in range(2)]
    return min(times)
