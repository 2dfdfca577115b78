"""Any number of rows through functions that are compiled for one batch size."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from dopf import parallel
from dopf.devices import Conditions, Dispatch
from dopf.progress import track
from dopf.pytree import Index
from dopf.sim.task import Outcome, Task

BATCH = 256


def batches(count: int, description: str | None = None) -> Iterator[Index]:
    """Row numbers in batches of one size. The last is filled up with its final row."""
    for first in track(range(0, count, BATCH), description):
        yield np.minimum(first + np.arange(BATCH), count - 1)


def join(parts: list[Any], count: int) -> Any:
    """The results for `batches` as one pytree of NumPy arrays, without the filling."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def in_batches(function: Callable[[Index], Any], count: int, description: str | None = None) -> Any:
    """``function(rows)`` over all the rows."""
    return join([jax.device_get(function(rows)) for rows in batches(count, description)], count)


def _score(task: Task, given: tuple[Dispatch, Conditions, Any]) -> Outcome:
    return task.score(*given)


def score(task: Task, dispatch: Dispatch, conditions: Conditions, devices: Any = None) -> Outcome:
    """`Task.score`, compiled once for every policy of a run."""
    return parallel.over_rows(_score, task, (dispatch, conditions, devices))


def take(tree: Any, rows: Any) -> Any:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def score_all(
    task: Task, dispatch: Dispatch, conditions: Conditions, devices: Any = None
) -> Outcome:
    """`score` for any number of rows."""
    given = jax.device_get((dispatch, conditions, devices))
    return in_batches(lambda rows: score(task, *take(given, rows)), len(dispatch.p))
