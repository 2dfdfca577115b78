"""How the grid's limits enter a training loss.

Each treatment gives the ``objective`` of a batch of trajectories. It may have variables of its own,
``duals``, which descend on the same loss as the policy.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions
from dopf.errors import InputError
from dopf.policies.economics import scales, usual_tariff
from dopf.policies.projected import Projected
from dopf.pytree import Array
from dopf.sim.constraints import Constraints
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Policy
from dopf.sim.rollout import rollout
from dopf.sim.task import Task

#: Trajectories (batch, steps), and weights (batch, 1) that make their mean the data's.
Batch = tuple[Conditions, Array]
#: A loss, and further means for the history.
Measured = tuple[Array, dict[str, Array]]

#: What 1 p.u. beyond a voltage limit, or an overload by a whole rating, costs when policies are
#: chosen among, as a multiple of `cost_range`.
PRICE = 100.0
_FIRST_LAMBDA = 1e-2
#: So that a slack limit can come back quickly, and one that cannot be met does not take over.
BOUNDS = {"beta": (0.0, 1.0), "log_multiplier": (-4.0, 9.0), "log_lambda": (-14.0, 0.0)}


def cost_range(task: Task, data: Dataset) -> Array:
    """About how much the devices can change a step's cost, at the data's usual price of energy."""
    sizes = scales(task)
    return sizes.cost + usual_tariff(data) * jnp.sum((sizes.high - sizes.low)[0]) / 2


def at_price(task: Task, price: Array) -> Task:
    """The task without a discount, and with ``price`` per unit of `Outcome.total_violation`."""
    objective = task.objective.replace(discount=1.0)
    return task.replace(objective=objective, constraints=Constraints(price))


class Constraint:
    """The mean cost of a step over ``scale``, plus a `loss` on the excess over each limit."""

    def start(self, limits: int, stressed: float) -> dict[str, Array]:
        """The duals, if the uncontrolled grid breaks a limit on a share ``stressed`` of rows."""
        return {}

    def loss(self, duals: Any, excess: Array, weights: Array, progress: Array) -> Array:
        """For ``excess`` (samples, limits), and ``weights`` (samples, 1) that average them."""
        raise NotImplementedError

    def objective(
        self, task: Task, policy: Policy, batch: Batch, duals: Any, scale: Array, progress: Array
    ) -> Measured:
        conditions, importance = batch
        outcome = rollout(task, policy, conditions, settled=True)
        solved = outcome.flow.converged.ravel()
        weights = (importance * outcome.flow.converged).ravel() / len(solved)
        cost, violation = (
            weights @ jnp.where(solved, x.ravel(), 0) for x in (outcome.cost, outcome.violation)
        )
        if isinstance(policy, Projected) and self != Penalty(0.0):
            # After the projection every limit holds, and one that binds has no gradient.
            outcome = rollout(task, policy.policy, conditions, settled=True)
        excess = jnp.maximum(outcome.excess.reshape(len(solved), -1), -1.0)
        total = cost / scale + self.loss(duals, excess, weights[:, None], progress)
        failed = 1 - solved.mean(dtype=cost.dtype)
        measured = {"cost": cost, "violation": violation, "failed": failed}
        return total, measured | ({"beta": duals["beta"]} if "beta" in duals else {})


@dataclasses.dataclass(frozen=True)
class ChanceConstraint(Constraint):
    """Each limit is broken with a probability of at most ``beta``, by primal-dual training.

    With ``g`` the excess of the squared voltage, or of a branch's loading, it enforces the convex
    sufficient condition ``E[max(lambda + g, 0)] <= beta * lambda``. That also holds the mean excess
    under ``beta * lambda``.

    Args:
        beta: By default a tenth of the share of the training rows on which the uncontrolled grid
            breaks a limit. A fixed 0.1 would ask nothing of a feeder that is at risk less often.
        lambda_: Its final value: it starts wide, and narrows over the first half of training.
            None learns one per limit, which makes the condition one on the CVaR.
    """

    beta: float | None = None
    lambda_: float | None = 1e-4

    def __post_init__(self) -> None:
        if self.beta is not None and not 0 < self.beta < 1:
            raise InputError(f"beta is a probability between 0 and 1, not {self.beta}")
        if self.lambda_ is not None and not self.lambda_ > 0:
            raise InputError(f"lambda must be positive, not {self.lambda_}")

    def start(self, limits: int, stressed: float) -> Any:
        """Logarithms, so that one step size suits multipliers of every size. ``beta`` stays."""
        beta = self.beta or max(0.1 * stressed, 1e-3)
        duals = {
            "beta": np.array(beta, jnp.result_type(float)),
            "log_multiplier": jnp.zeros(limits),
        }
        if self.lambda_ is None:
            duals["log_lambda"] = jnp.zeros(limits) + math.log(_FIRST_LAMBDA)
        return duals

    def loss(self, duals: Any, excess: Array, weights: Array, progress: Array) -> Array:
        if self.lambda_ is None:
            width = jnp.exp(duals["log_lambda"])
        else:
            wide = max(_FIRST_LAMBDA / self.lambda_, 1.0)
            width = self.lambda_ * wide ** jnp.maximum(1 - 2 * progress, 0)

        beta = jax.lax.stop_gradient(duals["beta"])

        def risk(excess: Array, width: Array) -> Array:
            return jnp.sum(weights * jax.nn.relu(width + excess), axis=0) - beta * width

        fixed, log_multiplier = jax.lax.stop_gradient, duals["log_multiplier"]
        now = risk(excess, fixed(width))
        descent = jnp.exp(fixed(log_multiplier)) * now
        ascent = log_multiplier * fixed(now / width)
        return jnp.sum(descent - ascent + risk(fixed(excess), width) / fixed(width))


@dataclasses.dataclass(frozen=True)
class Penalty(Constraint):
    """Charges ``weight`` times the task's range of cost per unit of excess, summed over limits."""

    weight: float = 10.0

    def __post_init__(self) -> None:
        if not self.weight >= 0:
            raise InputError(f"the penalty's weight cannot be {self.weight}")

    def loss(self, duals: Any, excess: Array, weights: Array, progress: Array) -> Array:
        return self.weight * jnp.sum(weights * jax.nn.relu(excess))


@dataclasses.dataclass(frozen=True)
class Priced(Constraint):
    """Minus the mean return of episodes: their cost, plus the task's own price of violations."""

    #: Whether that price is a multiple of each episode's own cost, summed in magnitude.
    relative: bool = False
    settled: bool = False  #: as for `rollout`

    def objective(self, task: Task, policy: Policy, batch: Batch, *_: Any) -> Measured:
        outcome = rollout(task, policy, batch[0], settled=self.settled)
        cost, penalty = (task.discounted(x) for x in (outcome.cost, task.penalty(outcome)))
        if self.relative:
            penalty *= jax.lax.stop_gradient(jnp.abs(outcome.cost).sum(-1))
        loss, failed = jnp.mean(batch[1][:, 0] * (cost + penalty)), ~outcome.flow.converged
        return loss, {"loss": loss, "cost": cost.mean(), "failed": failed.mean(dtype=cost.dtype)}
