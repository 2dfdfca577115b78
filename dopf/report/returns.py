"""The discounted returns by which the policies on a test bed are measured."""

from typing import Any

import jax
import numpy as np

from dopf.cases.case import Case
from dopf.devices.flexible import HOURS, FlexibleLoads
from dopf.pytree import Array
from dopf.report.statistics import standard_error
from dopf.sim.batches import in_batches, score, take
from dopf.sim.dataset import Dataset
from dopf.sim.evaluation import Evaluation
from dopf.sim.management import ManagementTask

_penalty, _activation = jax.jit(ManagementTask.penalty), jax.jit(FlexibleLoads.activation)


def ledger(task: Any, data: Dataset, evaluation: Evaluation) -> dict[str, Array]:
    """Each step's cost and penalty, and what is behind them, as (runs, steps, ...)."""

    def entries(rows: Array) -> dict[str, Array]:
        dispatch, devices = take((evaluation.dispatch, evaluation.devices), rows)
        outcome = score(task, dispatch, data[rows], devices)
        overload = np.asarray(outcome.overload)
        return {
            "cost": outcome.cost,
            "penalty": _penalty(task, outcome),
            "losses": outcome.flow.losses,
            "loading": 1 + overload.max(axis=1, initial=-1.0),
        }

    found, count = in_batches(entries, len(data)), task.plants.size
    found["curtailed"] = (task.plants.potential(data[:]) - evaluation.dispatch.p[:, :count]).sum(1)
    modulation = jax.tree.map(lambda leaf: leaf[:, count:], evaluation.dispatch)
    found["activated"] = np.round(
        np.asarray(_activation(task.loads, modulation, evaluation.devices[1]))
    )
    return {name: evaluation.per_episode(values) for name, values in found.items()}


def discounted(task: Any, steps: dict[str, Array]) -> tuple[Array, Array]:
    """The cost and the penalty of each run. The return is minus their sum."""
    weights = float(task.discount) ** np.arange(steps["cost"].shape[1])
    return steps["cost"] @ weights, steps["penalty"] @ weights


def _mean_with_error(name: str, values: Array) -> dict[str, float | None]:
    return {name: float(np.mean(values)), f"{name}_se": standard_error(values)}


def return_metrics(task: Any, data: Dataset, evaluation: Evaluation) -> dict[str, Any]:
    steps = ledger(task, data, evaluation)
    cost, penalty = discounted(task, steps)
    return (
        _mean_with_error("return", -cost - penalty)
        | _mean_with_error("return_cost", cost)
        | _mean_with_error("return_penalty", penalty)
        | {"curtailed_mwh": float(steps["curtailed"].sum(axis=1).mean() * HOURS)}
        | {"activations": float(steps["activated"].sum(axis=(1, 2)).mean())}
    )


def paired_returns(
    case: Case, evaluations: dict[str, Evaluation]
) -> tuple[dict[str, dict[str, Any]], tuple[str, ...]]:
    """All policies meet the same runs, so their differences are known better than their returns."""
    ledgers = {name: ledger(case.task, case.test, e) for name, e in evaluations.items()}
    earned = {name: -np.add(*discounted(case.task, x)) for name, x in ledgers.items()}
    metrics = {
        name: {
            "returns": own.tolist(),
            "ahead_of": {
                other: {"mean": float(np.mean(own - theirs)), "se": standard_error(own - theirs)}
                for other, theirs in earned.items()
                if other != name
            },
        }
        for name, own in earned.items()
    }
    note = "The figures, `returns` and `ahead_of` are those of the first seed."
    return metrics, (note,) if case.config.seeds > 1 else ()
