"""Fine-tuning a policy on what its days really cost."""

from typing import Any

import numpy as np

from dopf.devices import Conditions
from dopf.learn.descent import Training, minimise
from dopf.learn.pricing import at_price, priced_loss, validator
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.policy import P, Policy
from dopf.sim.task import Task

#: In days' costs. So an excess of 0.01 p.u. at one node, or of 1% of a rating at one end of a
#: branch, for one step counts as much as a tenth of the day's cost.
_PRICE = 10.0


def _loss(policy: Policy, task: Task, days: Conditions, progress: Array) -> tuple[Array, Any]:
    loss, measured = priced_loss(task, policy, days, relative=True)
    return loss, {"cost": measured["cost"]}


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
    task, rows = at_price(task.quick(), _PRICE), train.episodes
    options.setdefault("validate", validator(task, validation, relative=True))
    tariff = np.abs(train[rows].tariff * train[rows].load_p).sum() / len(rows)
    # A day with a price spike must not outweigh all the others.
    options.setdefault("clip", 0.02 * float(tariff) or None)
    return minimise(
        _loss,
        policy,
        task,
        lambda rng: train[rows[rng.choice(len(rows), batch, replace=batch > len(rows))]],
        steps=steps,
        learning_rate=learning_rate,
        settings=[batch, train.digest()],
        **options,
    )
