"""Any number of rows through functions that are compiled for one batch size."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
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


def stack(items: list[Any], shape: tuple[int, ...]) -> Any:
    """Pytrees, one for each index of ``shape`` in order, as one with those leading axes."""
    return jax.tree.map(lambda *leaves: np.reshape(leaves, shape + np.shape(leaves[0])), *items)


def on_all_cores(
    function: Callable[[Any], Any], shape: tuple[int, ...], description: str | None = None
) -> Any:
    """``function(index)`` over a batch, in threads: for a solver that releases Python's lock."""
    if not shape:
        return jax.device_get(function(()))
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        started = [pool.submit(function, index) for index in np.ndindex(shape)]
        found = [future.result() for future in track(started, description)]
    finally:
        pool.shutdown(cancel_futures=True)
    return stack(jax.device_get(found), shape)


def score_all(
    task: Task, dispatch: Dispatch, conditions: Conditions, devices: Any = None
) -> Outcome:
    """`score` for any number of rows."""
    given = jax.device_get((dispatch, conditions, devices))
    return in_batches(lambda rows: score(task, *take(given, rows)), len(dispatch.p))
