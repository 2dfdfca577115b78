"""A policy's record on a data set, and the metrics that sum it up."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.progress import track
from dopf.pytree import Array
from dopf.sim.batches import BATCH, batches, in_batches, join, score, score_all, take
from dopf.sim.compiled import compiled_drive, compiled_reset
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import State, Task

#: The steps that a feedback policy gets to settle on an independent sample.
HOLD = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """What a policy did on each row of a data set, in NumPy arrays."""

    dispatch: Dispatch
    cost: Array  #: NaN where the flow failed
    violation: Array
    max_violation: Array
    converged: Array
    band: Array  #: (rows, 2): the lowest and highest voltage; NaN where the flow failed
    node_band: Array  #: (nodes, 2): the same per node, over all the rows

    def metrics(self, reference: "Evaluation | None" = None) -> dict[str, Any]:
        """The metrics of results.json. Without a reference, ``gap`` is None."""
        gap, solved = None, self.converged
        if reference is not None:
            both = solved & reference.converged
            if (total := np.abs(reference.cost[both]).sum()) > 0:
                gap = float(np.abs(self.cost - reference.cost)[both].sum() / total)
        return {
            "cost": float(self.cost[solved].mean()) if solved.any() else None,
            "gap": gap,
            "violation": float(self.violation.mean()),
            "max_violation": float(self.max_violation.max()),
            "failed_flows": int((~self.converged).sum()),
        }


def evaluate(task: Task, policy: Policy, data: Dataset, *, label: str | None = None) -> Evaluation:
    """Run a policy on every row, compiled where it can be.

    Each episode of a series starts from zero. On independent samples a feedback policy starts from
    zero at every row, and is scored after 200 steps. ``label`` names the progress bar.
    """
    if not policy.feedback and task.devices.initial_state() is None:
        history = _each_alone(task, policy, data, 1, label)
    elif data.timed:
        history = _in_time(task, policy, data, label)
    else:
        history = _each_alone(task, policy, data, HOLD, label)
    return assess(task, data, *history)


def assess(task: Task, data: Dataset, dispatch: Dispatch, devices: Any = None) -> Evaluation:
    """Score one given dispatch per row."""
    network = task.network
    watched = network.watched
    parts, low, high = [], np.full(network.size, np.nan), np.full(network.size, np.nan)
    for rows in batches(len(data)):
        outcome = jax.device_get(score(task, take(dispatch, rows), data[rows], take(devices, rows)))
        vm = np.where(outcome.flow.converged[:, None], outcome.flow.vm, np.nan)
        low, high = np.fmin(low, np.fmin.reduce(vm)), np.fmax(high, np.fmax.reduce(vm))
        band = np.stack([vm[:, watched].min(axis=1), vm[:, watched].max(axis=1)], axis=1)
        cost = np.where(outcome.flow.converged, outcome.cost, np.nan)
        measures = cost, outcome.violation, outcome.max_violation, outcome.flow.converged
        parts.append((*measures, band))
    return Evaluation(dispatch, *join(parts, len(data)), np.stack([low, high], axis=1))  # type: ignore[call-arg]


_limits = jax.jit(lambda task, conditions, state: task.devices.limits(conditions, state))


def _in_time(task: Task, policy: Policy, data: Dataset, label: str | None) -> tuple[Dispatch, Any]:
    """Episodes of equal length run side by side, and others one after another."""
    episodes = np.split(np.arange(len(data)), np.flatnonzero(np.diff(data.episode)) + 1)
    equal = len({len(rows) for rows in episodes}) == 1
    groups = [np.stack(episodes)] if equal else [rows[None] for rows in episodes]
    length = min(BATCH, max(map(len, episodes))) if policy.traceable else 1
    stretches = [(rows, first) for rows in groups for first in range(0, rows.shape[1], length)]
    parts, order = [], []
    for rows, first in track(stretches, label):
        if first == 0:
            state = compiled_reset(task, policy, (len(rows),))
        steps = first + np.arange(length)
        state, history = compiled_drive(
            task, policy, state, data[rows.take(steps, axis=1, mode="clip")]
        )
        real = np.broadcast_to(steps < rows.shape[1], (len(rows), length))
        parts.append(take(jax.device_get(history), real))
        order.append(rows[:, first : first + length].ravel())
    return take(join(parts, len(data)), np.argsort(np.concatenate(order)))


def _hold(task: Task, policy: Policy, conditions: Conditions, steps: int) -> tuple[Dispatch, Any]:
    def step(_: int, state: State) -> State:
        return task.advance(policy, state, conditions).replace(devices=start.devices)

    state = start = task.reset(policy, conditions.shape)
    if policy.traceable and steps > 1:
        return jax.lax.fori_loop(0, steps, step, state).output, start.devices
    for index in range(steps):
        state = step(index, state)
    return state.output, start.devices


_compiled_hold = jax.jit(_hold, static_argnums=3)


def _each_alone(
    task: Task, policy: Policy, data: Dataset, steps: int, label: str | None
) -> tuple[Dispatch, Any]:
    if policy.traceable:
        return in_batches(
            lambda rows: _compiled_hold(task, policy, data[rows], steps), len(data), label
        )
    # A policy on the host has no shape to keep to, and can plan better with all that fits.
    pieces = np.array_split(np.arange(len(data)), 1 + len(data) * task.network.size // 10**7)
    return join([_hold(task, policy, data[rows], steps) for rows in pieces], len(data))


def decision_timer(
    task: Task, policy: Policy, data: Dataset, evaluation: Evaluation
) -> Callable[[], float]:
    """Compile one decision. The function returned gives its median time in milliseconds, over
    rows spread through the data.
    """
    rows = data.spread(25)
    before = take(evaluation.dispatch, np.maximum(rows - 1, 0))
    vm = score_all(task, before, data[rows]).flow.vm
    start = compiled_reset(task, policy, ())
    observations = [
        Observation(
            data[row],
            _limits(task, data[row], start.devices),
            take(before, i),
            vm[i] if policy.feedback else None,
            start.devices,
        )
        for i, row in enumerate(rows)
    ]
    observations = jax.device_put(observations)

    def decide(observation: Observation) -> Any:
        return policy.act(task, observation, start.memory)

    act = jax.jit(decide) if policy.traceable else decide

    def milliseconds(observation: Observation) -> float:
        began = time.perf_counter()
        jax.block_until_ready(act(observation))
        return 1e3 * (time.perf_counter() - began)

    milliseconds(observations[0])
    return lambda: float(np.median([milliseconds(observation) for observation in observations]))
