"""The discounted returns by which the policies on a test bed are measured."""

from typing import Any

import jax
import numpy as np

from dopf.cases.case import Case
from dopf.devices.flexible import FlexibleLoads
from dopf.pytree import Array
from dopf.report.statistics import standard_error
from dopf.sim.batches import take
from dopf.sim.evaluation import Evaluation

_activation = jax.jit(FlexibleLoads.activation)


def activations(task: Any, evaluation: Evaluation) -> Array:
    """One where a flexible load is activated, (rows, loads)."""
    modulation = take(evaluation.dispatch, np.s_[:, task.plants.size :])
    return np.round(np.asarray(_activation(task.loads, modulation, evaluation.devices[1])))


def discounted(task: Any, evaluation: Evaluation) -> tuple[Array, Array]:
    """The cost and the penalty of each run. The return is minus their sum."""
    reward, penalty = map(evaluation.per_episode, (evaluation.reward, evaluation.penalty))
    weights = float(task.discount) ** np.arange(reward.shape[1])
    return -(reward + penalty) @ weights, penalty @ weights


def _mean_with_error(name: str, values: Array) -> dict[str, float | None]:
    return {name: float(np.mean(values)), f"{name}_se": standard_error(values)}


def return_metrics(case: Case, evaluation: Evaluation) -> dict[str, Any]:
    """Like the return, the curtailment and the activations are those of a mean run."""
    cost, penalty = discounted(case.task, evaluation)
    return (
        _mean_with_error("return", -cost - penalty)
        | _mean_with_error("return_cost", cost)
        | _mean_with_error("return_penalty", penalty)
        | {"curtailed_mwh": float(evaluation.curtailed.sum() * evaluation.hours / len(cost))}
        | {"activations": float(activations(case.task, evaluation).sum() / len(cost))}
    )


def paired_returns(
    case: Case, evaluations: dict[str, Evaluation]
) -> tuple[dict[str, dict[str, Any]], tuple[str, ...]]:
    """All policies meet the same runs, so their differences are known better than their returns."""
    earned = {name: -np.add(*discounted(case.task, x)) for name, x in evaluations.items()}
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
