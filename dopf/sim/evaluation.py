"""A policy's record on a data set, and the metrics that sum it up."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from dopf import parallel
from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError
from dopf.progress import track
from dopf.pytree import Array
from dopf.sim.arguments import as_dataset, has_memory
from dopf.sim.batches import BATCH, batches, in_batches, join, score, take
from dopf.sim.compiled import compiled_begin, compiled_drive
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Policy
from dopf.sim.rollout import Step, begin, drive
from dopf.sim.task import State, Task

#: The steps that a feedback policy gets to settle on an independent sample.
HOLD = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """What a policy did on each row of a data set, in NumPy arrays."""

    dispatch: Dispatch  #: (rows, devices), as it was applied
    cost: Array  #: NaN where the flow failed
    violation: Array  #: p.u. beyond the voltage limits, summed over the nodes
    max_violation: Array  #: the worst excess of a voltage limit (p.u.) or a rating (share of it)
    converged: Array  #: whether the row's flow has a solution
    band: Array  #: (rows, 2): the lowest and highest voltage; NaN where the flow failed
    node_band: Array  #: (nodes, 2): the same per node, over all the rows
    episodes: int | None = None  #: how many the rows make up, if the data is in whole episodes
    devices: Any = None  #: their state before each row
    records: Any = None  #: what `Policy.record` kept of each row
    memory: Any = None  #: the policy's, at the end of the episodes, if they are of one length

    def per_episode(self, values: Array) -> Array:
        """Values per row as (episodes, steps, ...). Without whole episodes, each row is one."""
        return np.reshape(values, (self.episodes or len(values), -1, *np.shape(values)[1:]))

    @property
    def totals(self) -> Array:
        """The cost of each episode, or of each row. NaN where a flow failed."""
        return self.per_episode(self.cost).sum(axis=1)

    def metrics(self, reference: "Evaluation | None" = None) -> dict[str, Any]:
        """The metrics of results.json. Without a reference, ``gap`` is None."""
        gap, totals = None, self.totals
        solved = np.isfinite(totals)
        if reference is not None:
            if not isinstance(reference, Evaluation) or reference.totals.shape != totals.shape:
                raise InputError("reference must be an Evaluation on the same rows")
            both = solved & np.isfinite(reference.totals)
            if (size := np.abs(reference.totals[both]).sum()) > 0:
                gap = float(np.abs(totals - reference.totals)[both].sum() / size)
        return {
            "cost": float(totals[solved].mean()) if solved.any() else None,
            "gap": gap,
            "violation": float(self.violation.mean()),
            "max_violation": float(self.max_violation.max()),
            "failed_flows": int((~self.converged).sum()),
        }


def evaluate(task: Task, policy: Policy, data: Dataset, *, label: str | None = None) -> Evaluation:
    """Run a policy on every row, compiled where it can be.

    Each episode of a series starts from zero. On independent samples a feedback policy starts from
    zero at every row, and is scored after 200 steps. ``label`` names the progress bar.

    ``data`` may also be what `Dataset.of` reads. `Conditions`, such as ``data[:100]``, have no
    times. They do if they are whole episodes, or if neither the policy nor a device has a memory.
    """
    data = as_dataset(task, policy, data)
    if policy.foresight and not data.timed:
        raise InputError(f"{data.origin}: has no times, so {type(policy).__name__} cannot plan")
    memory = None
    if in_sequence(task, policy, data):
        steps, memory = _in_time(task, policy, data, label)
    else:
        steps = _each_alone(task, policy, data, HOLD if policy.feedback else 1, label)
    scored = assess(task, data, steps.dispatch, steps.devices)
    return dataclasses.replace(scored, records=steps.record, memory=memory)


def in_sequence(task: Task, policy: Policy, data: Dataset) -> bool:
    """Whether a row's decision can depend on the rows before it."""
    return data.episodic or (data.timed and has_memory(task, policy))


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
    episodes = len(data.episodes) if data.episodic else None
    node_band = np.stack([low, high], axis=1)
    return Evaluation(dispatch, *join(parts, len(data)), node_band, episodes, devices)  # type: ignore[call-arg]


def _in_time(task: Task, policy: Policy, data: Dataset, label: str | None) -> tuple[Step, Any]:
    """Episodes of equal length run side by side, and others one after another."""
    episodes = np.split(np.arange(len(data)), np.flatnonzero(np.diff(data.episode)) + 1)
    equal = len({len(rows) for rows in episodes}) == 1
    if (
        equal
        and len(episodes) > 1
        and parallel.shards() > 1
        and policy.traceable
        and not policy.foresight
    ):
        return _shared_out(task, policy, data[np.stack(episodes)])
    groups = [np.stack(episodes)] if equal else [rows[None] for rows in episodes]
    longest = max(map(len, episodes))
    length = 1 if not policy.traceable else longest if data.episodic else min(BATCH, longest)
    stretches = [(rows, first) for rows in groups for first in range(0, rows.shape[1], length)]
    parts, order = [], []
    for rows, first in track(stretches, label):
        if first == 0:
            state = compiled_begin(task, policy, data, rows)
        steps = first + np.arange(length)
        state, history = compiled_drive(
            task, policy, state, data[rows.take(steps, axis=1, mode="clip")]
        )
        real = np.broadcast_to(steps < rows.shape[1], (len(rows), length))
        parts.append(take(jax.device_get(history), real))
        order.append(rows[:, first : first + length].ravel())
    memory = jax.device_get(state.memory) if equal and longest % length == 0 else None
    return take(join(parts, len(data)), np.argsort(np.concatenate(order))), memory


def _shared_out(task: Task, policy: Policy, episodes: Conditions) -> tuple[Step, Any]:
    """Each device runs some of the episodes."""
    count, dealt = episodes.shape[0], parallel.deal(episodes)
    steps, memory = parallel.on_each(_whole_episodes, (task, policy), dealt)
    steps = jax.tree.map(np.concatenate, parallel.collect(steps, count))

    def joined(leaf: Array) -> Array:
        per_episode = leaf.shape[:2] == dealt.shape[:2]
        return parallel.collect(leaf, count) if per_episode else np.asarray(leaf)[0]

    return steps, jax.tree.map(joined, memory)


def _whole_episodes(given: tuple[Task, Policy], episodes: Conditions) -> tuple[Step, Any]:
    state, steps = drive(*given, begin(*given, episodes), episodes)
    return steps, state.memory


def _hold(steps: int, given: tuple[Task, Policy], conditions: Conditions) -> Step:
    task, policy = given

    def step(_: int, state: State) -> State:
        return task.advance(policy, state, conditions).replace(devices=start.devices)

    state = start = task.reset(policy, conditions.shape)
    if policy.traceable and steps > 1:
        state = jax.lax.fori_loop(0, steps, step, state)
    else:
        for index in range(steps):
            state = step(index, state)
    return Step(state.output, start.devices, policy.record(state.memory))


_holding = {steps: functools.partial(_hold, steps) for steps in (1, HOLD)}


def _each_alone(task: Task, policy: Policy, data: Dataset, steps: int, label: str | None) -> Step:
    if policy.traceable:
        return in_batches(
            lambda rows: parallel.over_rows(_holding[steps], (task, policy), data[rows]),
            len(data),
            label,
        )
    # A policy on the host has no shape to keep to, and can plan better with all that fits.
    pieces = np.array_split(np.arange(len(data)), 1 + len(data) * task.network.size // 10**7)
    return join([_hold(steps, (task, policy), data[rows]) for rows in pieces], len(data))
