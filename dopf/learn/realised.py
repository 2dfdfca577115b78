"""Fine-tuning a policy on what its days really cost."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions
from dopf.learn.descent import Training, minimise
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.policy import P, Policy
from dopf.sim.rollout import rollout
from dopf.sim.task import Task

#: An excess of 0.01 p.u. at one node, or of 1% of a rating at one end of a branch, for one step
#: counts as much as this share of a day's cost.
_VIOLATION = 0.1


def _cost(policy: Policy, task: Task, days: Conditions, progress: Array) -> tuple[Array, Any]:
    outcome = rollout(task, policy, days)
    cost, violation = outcome.cost.sum(-1), outcome.total_violation.sum(-1)
    size = jax.lax.stop_gradient(jnp.abs(outcome.cost).sum(-1))
    loss = jnp.mean(cost + 100 * _VIOLATION * size * violation)
    return loss, {"cost": cost.mean()}


_validated = jax.jit(lambda policy, task, days: _cost(policy, task, days, 1.0)[0])


def fine_tune(
    task: Task,
    policy: P,
    train: Dataset,
    validation: Dataset | None = None,
    *,
    batch: int = 16,
    steps: int = 20,
    learning_rate: float = 7e-4,
    **options: Any,
) -> Training[P]:
    """Descend on the mean cost of whole days on the AC flow, plus a penalty on any violation.

    Voltage limits and branch ratings both count. The gradient passes through every decision and
    through the devices' state. With ``validation``, the weights that do best on its days are
    returned, which may be those that ``policy`` has. ``options`` are those of `minimise`.
    """
    task, rows = task.quick(), train.episodes
    if validation is not None:
        held = validation[validation.episodes]
        options.setdefault("validate", lambda policy: float(_validated(policy, task, held)))
    tariff = np.abs(train[rows].tariff * train[rows].load_p).sum() / len(rows)
    # A day with a price spike must not outweigh all the others.
    options.setdefault("clip", 0.02 * float(tariff) or None)
    return minimise(
        _cost,
        policy,
        task,
        lambda rng: train[rows[rng.choice(len(rows), batch, replace=batch > len(rows))]],
        steps=steps,
        learning_rate=learning_rate,
        settings=[batch, train.digest()],
        **options,
    )
