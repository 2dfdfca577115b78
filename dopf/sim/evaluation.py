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
from dopf.sim.constraints import TOLERANCE
from dopf.sim.dataset import Dataset
from dopf.sim.measures import (
    curtailment,
    nearest_limits,
    renewable_peaks,
    step_hours,
    steps_in_episode,
    worst_cases,
)
from dopf.sim.objective import losses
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
    _: dataclasses.KW_ONLY
    hours: float = 1.0  #: the length of a row
    violating: Array = None  #: whether the row is beyond any limit, or its flow failed
    #: Per kind of limit, its worst case and the share of the rows beyond it, as in results.json.
    limits: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    supply: Array = None  #: (rows, 2, sources): the source's MW and Mvar; NaN where the flow failed
    losses: Array = None  #: MW in branches and shunts; NaN there too, and under a simulator
    available: Array = None  #: the MW that sun and wind could give
    curtailed: Array = None  #: the MW of those that are not used
    loading: Array = None  #: the highest share of a rating; NaN without one, or without a flow
    terminal_loading: Array = None  #: (rated terminals,): the same per terminal, over all the rows
    penalty: Array = None  #: `Task.penalty`
    reward: Array = None  #: `Task.reward`, which is a number even where the flow failed

    @property
    def imported(self) -> Array:
        """The MW from the source in each row. Export is negative."""
        return self.supply[:, 0].sum(axis=-1)

    def per_episode(self, values: Array) -> Array:
        """Values per row as (episodes, steps, ...). Without whole episodes, each row is one."""
        return np.reshape(values, (self.episodes or len(values), -1, *np.shape(values)[1:]))

    @property
    def totals(self) -> Array:
        """The cost of each episode, or of each row. NaN where a flow failed."""
        return self.per_episode(self.cost).sum(axis=1)

    def metrics(self, reference: "Evaluation | None" = None) -> dict[str, Any]:
        """The cost and the violation, as in results.json. Without a reference, ``gap`` is None."""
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

    def grid_metrics(self) -> dict[str, Any]:
        """The limits, the extreme voltages and the energies, as in results.json.

        Voltages and energies are over the rows that have a flow, and None if none has.
        """

        def over_rows(how: Any, values: Array, factor: float = 1.0) -> float | None:
            known = values[self.converged & np.isfinite(values)]
            return factor * float(how(known)) if len(known) else None

        return {
            "violating_steps": float(self.violating.mean()),
            "limits": self.limits,
            "voltage_min_pu": over_rows(np.min, self.band[:, 0]),
            "voltage_max_pu": over_rows(np.max, self.band[:, 1]),
            "losses_mwh": over_rows(np.sum, self.losses, self.hours),
            "curtailed_mwh": over_rows(np.sum, self.curtailed, self.hours),
            "import_mwh": over_rows(np.sum, self.imported, self.hours),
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
    steps, memory = close_loop(task, policy, data, label)
    scored = assess(task, data, steps.dispatch, steps.devices)
    return dataclasses.replace(scored, records=steps.record, memory=memory)


def close_loop(
    task: Task, policy: Policy, data: Dataset, label: str | None = None
) -> tuple[Step, Any]:
    """What a policy does on every row, unscored, and its memory at the end."""
    if in_sequence(task, policy, data):
        return _in_time(task, policy, data, label)
    return _each_alone(task, policy, data, HOLD if policy.feedback else 1, label), None


def one_batch(task: Task, policy: Policy, data: Dataset) -> Dataset:
    """The fewest rows on which `close_loop` runs the programs that it compiles for them all."""
    if not in_sequence(task, policy, data):
        return data.take(np.arange(BATCH) % len(data))
    if data.episodic or policy.foresight or parallel.shards() > 1:
        return data
    lengths = np.bincount(data.episode)
    together = (lengths == lengths[0]).all() | (data.episode == lengths.argmax())
    return data.take(together & (steps_in_episode(data) < BATCH))


def in_sequence(task: Task, policy: Policy, data: Dataset) -> bool:
    """Whether a row's decision can depend on the rows before it."""
    return data.episodic or (data.timed and has_memory(task, policy))


def assess(task: Task, data: Dataset, dispatch: Dispatch, devices: Any = None) -> Evaluation:
    """Score one given dispatch per row."""
    network, peaks = task.network, renewable_peaks(task, data)
    watched, parts, nearest = network.watched, [], []
    low = high = np.full(network.size, np.nan)
    terminal_loading = np.full(len(task.rated), np.nan)
    for rows in batches(len(data)):
        applied, conditions = take(dispatch, rows), data[rows]
        outcome = jax.device_get(score(task, applied, conditions, take(devices, rows)))
        flow, solved = outcome.flow, outcome.flow.converged
        # Added to a result, this marks the rows whose flow failed.
        unknown = np.where(solved, 0, np.nan).astype(flow.vm.dtype)
        vm, loading = flow.vm + unknown[:, None], 1 + outcome.overload + unknown[:, None]
        low, high = np.fmin(low, np.fmin.reduce(vm)), np.fmax(high, np.fmax.reduce(vm))
        terminal_loading = np.fmax(terminal_loading, np.fmax.reduce(loading))
        available, curtailed = curtailment(peaks, applied, conditions)
        nearest.append(nearest_limits(task.residuals(outcome).values(), solved))
        beyond = [each.excess > TOLERANCE for each in nearest[-1].values()]
        measures = {
            "cost": outcome.cost + unknown,
            "violation": outcome.violation,
            "max_violation": outcome.max_violation,
            "converged": solved,
            "band": np.stack([vm[:, watched].min(axis=1), vm[:, watched].max(axis=1)], axis=1),
            "violating": np.any([~solved, *beyond], axis=0),
            "supply": np.stack([flow.source_p, flow.source_q], axis=1) + unknown[:, None, None],
            "losses": losses(network, flow) + (np.nan if task.uses_simulator else unknown),
            "available": available,
            "curtailed": curtailed,
            "loading": np.fmax.reduce(loading, axis=1, initial=np.nan),
            "penalty": task.penalty(outcome),
            "reward": task.reward(outcome),
        }
        parts.append(measures)
    per_row = join(parts, len(data))
    return Evaluation(
        dispatch,
        **per_row,
        node_band=np.stack([low, high], axis=1),
        episodes=len(data.episodes) if data.episodic else None,
        devices=devices,
        hours=step_hours(data),
        limits=worst_cases(join(nearest, len(data)), per_row["converged"], data),
        terminal_loading=terminal_loading,
    )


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
