"""Choosing among the settings of a policy that has no gradient worth following."""

from collections.abc import Sequence

import jax
import numpy as np

from dopf import parallel
from dopf.errors import InputError
from dopf.learn.constraints import PRICE, cost_range
from dopf.learn.sampling import Sampler
from dopf.progress import track
from dopf.sim.arguments import as_dataset
from dopf.sim.batches import score_all
from dopf.sim.compiled import compiled_drive, compiled_reset
from dopf.sim.dataset import Dataset
from dopf.sim.policy import P
from dopf.sim.task import Task

_TRAJECTORIES, _SETTLING, _SCORED = 32, 40, 40


def tune(
    task: Task,
    candidates: Sequence[P],
    data: Dataset,
    *,
    price: float = PRICE,
    label: str = "tuning",
) -> P:
    """The candidate with the least cost plus priced violation, on trajectories from ``data``.

    One p.u. beyond a voltage limit costs ``price`` times the task's range of cost, and so does an
    overload by a whole rating at one end of a branch. Candidates that differ only in their arrays
    share one compilation.
    """
    if not candidates:
        raise InputError("there are no candidates to tune among")
    if hasattr(candidates, "act"):
        raise InputError("candidates must be a list of policies, such as policy.candidates(task)")
    data = as_dataset(task, candidates[0], data)
    rows, weights = Sampler.of(task, data)(np.random.default_rng(0), _TRAJECTORIES, _SCORED)
    # Each trajectory first holds its start, so that the set-points can get there from zero.
    # A whole episode does not: its devices would then be out of step with its clock.
    settling = 0 if data.episodic else _SETTLING
    held = np.pad(rows, ((0, 0), (settling, 0)), mode="edge")
    conditions, scored = jax.device_put(data[held]), data[rows.ravel()]
    price *= float(cost_range(task, data))
    losses = []
    for candidate in track(candidates, label):
        start = compiled_reset(task, candidate, (_TRAJECTORIES,))
        steps = jax.device_get(compiled_drive(task, candidate, start, conditions)[1])
        dispatch, devices = jax.tree.map(
            lambda x: np.concatenate(x[:, settling:]), (steps.dispatch, steps.devices)
        )
        with parallel.undivided():
            outcome = score_all(task, dispatch, scored, devices)
        priced = outcome.cost + price * outcome.total_violation
        losses.append(np.mean(weights * priced.reshape(rows.shape)))
    return candidates[int(np.argmin(np.nan_to_num(losses, nan=np.inf)))]
