"""Choosing among the settings of a policy that has no gradient worth following."""

from collections.abc import Sequence

import jax
import numpy as np

from dopf import parallel
from dopf.errors import InputError
from dopf.learn.constraints import PRICE, cost_range
from dopf.learn.sampling import Sampler
from dopf.progress import track
from dopf.pytree import Array, Index
from dopf.sim.arguments import as_dataset, has_memory
from dopf.sim.batches import score_all
from dopf.sim.compiled import compiled_drive, compiled_reset
from dopf.sim.dataset import Dataset
from dopf.sim.policy import P, Policy
from dopf.sim.task import Task

_TRAJECTORIES, _SETTLING, _SCORED = 32, 40, 40
_PARTS = 4


def tune(
    task: Task,
    candidates: Sequence[P],
    data: Dataset,
    *,
    price: float = PRICE,
    halving: bool = False,
    label: str = "tuning",
) -> P:
    """The candidate with the least cost plus priced violation, on trajectories from ``data``.

    One p.u. beyond a voltage limit costs ``price`` times the task's range of cost, and so does an
    overload by a whole rating at one end of a branch. Candidates that differ only in their arrays
    share one compilation.

    With ``halving`` (successive halving), the trajectories are dealt into four parts. Only the
    best third of the candidates so far, and at least three, go on to each next part.
    """
    if not candidates:
        raise InputError("there are no candidates to tune among")
    if hasattr(candidates, "act"):
        raise InputError("candidates must be a list of policies, such as policy.candidates(task)")
    data = as_dataset(task, candidates[0], data)
    sample, price = Sampler.of(task, data), price * float(cost_range(task, data))
    rows, weights = sample.fixed(_TRAJECTORIES, _SCORED)
    if len(rows) > _TRAJECTORIES:
        some = np.linspace(0, len(rows) - 1, _TRAJECTORIES).round().astype(int)
        rows, weights = rows[some], weights[some]
    parts = _dealt(sample, rows, weights) if halving else [(rows, weights)]
    losses, left = np.zeros(len(candidates)), np.arange(len(candidates))
    for part in parts:
        for k in track(left.tolist(), label):
            losses[k] += _loss(task, candidates[k], data, *part, price)
        ranked = left[np.argsort(np.nan_to_num(losses[left], nan=np.inf), kind="stable")]
        left = np.sort(ranked[: max(-(-len(left) // 3), 3)])
    return candidates[ranked[0]]


def _dealt(sample: Sampler, rows: Index, weights: Array) -> list[tuple[Index, Array]]:
    """Parts of one size. The first gets the most stressed trajectory, the next the second..."""
    count = min(_PARTS, len(rows))
    stress = sample.chance[np.argsort(sample.order)][rows].sum(axis=1)
    order, spare = np.argsort(-stress, kind="stable"), (0, -len(rows) % count)
    # Copies of the last trajectory fill up the parts, and have no weight.
    rows, weights = (
        np.pad(rows[order], (spare, (0, 0)), "edge"),
        np.pad(weights[order], (spare, (0, 0))),
    )
    return [(rows[k::count], weights[k::count]) for k in range(count)]


def _loss(
    task: Task, policy: Policy, data: Dataset, rows: Index, weights: Array, price: float
) -> float:
    """The weighted mean of cost plus priced violation over trajectories (count, steps)."""
    start = compiled_reset(task, policy, (len(rows),))
    # Each trajectory first holds its start, so that the set-points can get there from zero.
    # A whole episode does not: its devices would then be out of step with its clock.
    remembers = has_memory(task, policy) or start.memory is not None
    settling = _SETTLING if remembers and not data.episodic else 0
    held = np.pad(rows, ((0, 0), (settling, 0)), mode="edge")
    steps = jax.device_get(compiled_drive(task, policy, start, data[held])[1])
    dispatch, devices = jax.tree.map(
        lambda x: np.concatenate(x[:, settling:]), (steps.dispatch, steps.devices)
    )
    with parallel.undivided():
        outcome = score_all(task, dispatch, data[rows.ravel()], devices)
    priced = outcome.cost + price * outcome.total_violation
    return float(np.mean(weights * priced.reshape(rows.shape)))
