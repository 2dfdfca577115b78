"""Cost plus priced violation: what `fine_tune` and `train_management` minimise, and what every
trainer validates by.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions
from dopf.policies.economics import scales
from dopf.pytree import Array
from dopf.sim.constraints import Constraints
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Policy
from dopf.sim.rollout import rollout
from dopf.sim.task import Task

#: What 1 p.u. beyond a voltage limit, or an overload by a whole rating, costs when policies are
#: chosen among, as a multiple of `cost_range`.
PRICE = 100.0


def cost_range(task: Task, data: Dataset) -> Array:
    """About how much the devices can change a step's cost, at the data's usual price of energy."""
    sizes = scales(task)
    if "price" not in data.signals:
        return sizes.cost
    tariff = np.abs(data[data.spread(4096)].tariff).mean()
    return sizes.cost + float(tariff) * jnp.sum((sizes.high - sizes.low)[0]) / 2


def at_price(task: Task, price: Array) -> Task:
    """The task without a discount, and with ``price`` per unit of `Outcome.total_violation`."""
    objective = task.objective.replace(discount=1.0)
    return task.replace(objective=objective, constraints=Constraints(price))


def priced_loss(
    task: Task,
    policy: Policy,
    episodes: Conditions,
    weights: Array = 1.0,
    *,
    relative: bool = False,
    settled: bool = False,
) -> tuple[Array, dict[str, Array]]:
    """Minus the mean return of episodes (batch, steps), and its measures for the history.

    A ``relative`` price is a multiple of each episode's own cost, summed in magnitude.
    """
    outcome = rollout(task, policy, episodes, settled=settled)
    cost, penalty = (task.discounted(x) for x in (outcome.cost, task.penalty(outcome)))
    if relative:
        penalty *= jax.lax.stop_gradient(jnp.abs(outcome.cost).sum(-1))
    loss, failed = jnp.mean(weights * (cost + penalty)), ~outcome.flow.converged
    return loss, {"loss": loss, "cost": cost.mean(), "failed": failed.mean(dtype=cost.dtype)}


_compiled = jax.jit(priced_loss, static_argnames=("relative", "settled"))


def validator(
    task: Task, held: Dataset | None, relative: bool = False
) -> Callable[[Policy], float] | None:
    """Scores a policy by `priced_loss` on whole episodes, if there are any."""
    if held is None:
        return None
    return functools.partial(validation_loss, task, episodes=held[held.episodes], relative=relative)


def validation_loss(task: Task, policy: Policy, **given: Array) -> float:
    return float(_compiled(task, policy, **given)[0])
