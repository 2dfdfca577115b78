"""How the grid's limits enter a training loss.

A constraint has variables of its own, ``duals``, which descend on the same loss as the policy.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.errors import InputError
from dopf.pytree import Array

_FIRST_LAMBDA = 1e-2
#: So that a slack limit can come back quickly, and one that cannot be met does not take over.
BOUNDS = {"beta": (0.0, 1.0), "log_multiplier": (-4.0, 9.0), "log_lambda": (-14.0, 0.0)}


@dataclasses.dataclass(frozen=True)
class ChanceConstraint:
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
        """For ``excess`` (samples, limits), and ``weights`` (samples, 1) that average them."""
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
class Penalty:
    """Charges ``weight`` times the task's range of cost per unit of excess, summed over limits."""

    weight: float = 10.0

    def __post_init__(self) -> None:
        if not self.weight >= 0:
            raise InputError(f"the penalty's weight cannot be {self.weight}")

    def start(self, limits: int, stressed: float) -> Any:
        return {}

    def loss(self, duals: Any, excess: Array, weights: Array, progress: Array) -> Array:
        return self.weight * jnp.sum(weights * jax.nn.relu(excess))


Constraint = ChanceConstraint | Penalty
