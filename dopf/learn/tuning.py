"""Choosing among the settings of a policy that has no gradient worth following."""

from collections.abc import Sequence

import jax
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.learn.storage import P
from dopf.policies.economics import scales
from dopf.progress import track
from dopf.sim.batches import in_batches, score, take
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Policy
from dopf.sim.rollout import drive
from dopf.sim.task import Task

_WINDOWS, _SETTLING, _SCORED = 32, 60, 60


def tune(
    task: Task,
    candidates: Sequence[P],
    data: Dataset,
    *,
    price: float = 100.0,
    label: str = "tuning",
) -> P:
    """The candidate with the least cost plus priced violation, on trajectories from ``data``.

    One p.u. of violation costs ``price`` times the task's range of cost. The candidates are of one
    class, and differ only in their arrays.
    """
    rows = data.windows(np.random.default_rng(0), _WINDOWS, _SETTLING + _SCORED)
    conditions, scored = jax.device_put(data[rows]), data[rows[:, _SETTLING:].ravel()]
    task, price = jax.device_put(task), price * float(scales(task).cost)
    losses = []
    for candidate in track(candidates, label):
        given = jax.device_get(_dispatch(task, candidate, conditions)), scored

        def loss(rows: np.ndarray, given: tuple = given) -> np.ndarray:
            outcome = score(task, *take(given, rows))
            return np.asarray(outcome.cost) + price * np.asarray(outcome.violation)

        losses.append(in_batches(loss, _WINDOWS * _SCORED).mean())
    return candidates[int(np.argmin(np.nan_to_num(losses, nan=np.inf)))]


@jax.jit
def _dispatch(task: Task, policy: Policy, conditions: Conditions) -> Dispatch:
    dispatch, _ = drive(task, policy, task.reset(policy, (_WINDOWS,)), conditions)[1]
    return jax.tree.map(lambda x: x[:, _SETTLING:].reshape(_WINDOWS * _SCORED, -1), dispatch)
