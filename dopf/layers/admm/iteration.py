"""The iteration itself, which knows the two sides only by what they send each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dopf.layers.admm.roots import tiny
from dopf.pytree import Array, Index, PyTree

_OVER_RELAXATION = 1.3
#: A penalty changes by at most this factor an iteration. The changes fade, over about so many
#: iterations and fast enough to have a finite sum, which keeps ADMM's guarantee of convergence.
_ADAPTATION, _FADING = 2.0, 60
#: How often in all the buses wait for the operator.
_WAITING = 200

#: ``buses(memory, target, weight)``: the devices' best set-points, at a cost of ``weight / 2``
#: times the square of their distance to ``target``, and a new memory. Arrays are (2, devices).
Buses = Callable[[Any, Array, Array], tuple[Array, Any]]
#: ``operator(memory, offer, inverse_rho, prices, residual)``: the prices at which the network takes
#: ``offer`` plus ``inverse_rho`` times their change, their error, and a new memory. Arrays are
#: (2, nodes). An operator whose error is infinite is asked again before the buses are.
Network = Callable[[Any, Array, Array, Array, Array], tuple[Array, Array, Any]]


class Rule(NamedTuple):
    """How the iteration is run."""

    rho: float
    adaptive: bool
    tolerance: float
    iterations: int
    span: float = 1e3  #: an adapted penalty stays within this factor of rho


class Iterate(PyTree):
    """Where the iteration stands, in ADMM's unit and the stage's price."""

    offered: Array  #: (2, devices): the set-points that the buses chose (x)
    asked: Array  #: each device's share of what the operator needs from its bus (z)
    marginal: Array  #: the prices at which ``offered`` is the best choice
    inverse_rho: Array  #: each device's share of its bus's inverse penalty, 1/rho
    prices: Array  #: (2, nodes): λ and μ
    buses: Any  #: what each side keeps to itself
    operator: Any


class Progress(PyTree):
    iterations: Array
    converged: Array
    residuals: Array  #: (most iterations, 2): the primal and the dual one; NaN after the last

    @classmethod
    def none(cls, rule: Rule) -> "Progress":
        return cls(jnp.asarray(0), jnp.asarray(False), jnp.full((rule.iterations, 2), jnp.nan))


def per_node(values: Array, node: Index, size: int) -> Array:
    """Values (..., devices) summed at their nodes."""
    return jnp.zeros((*values.shape[:-1], size), values.dtype).at[..., node].add(values)


def barrier_step(
    step: Callable[[Array], tuple[Any, Array]],
    gap: Callable[[Any], Array],
    now: Any,
    residual: Array,
) -> tuple[Any, Array]:
    """An operator's interior-point ``step`` and its error, at a barrier that suits ADMM's residual.

    The barrier falls with the residual, so that the limits can still change sides till then.
    """
    now, error = step(jnp.clip(jnp.maximum(1e-2 * residual**1.5, 0.02 * gap(now)), tiny(), 1e-4))
    return now, jnp.maximum(error, 1e3 * (gap(now) - 10 * tiny()))


def iterate(
    buses: Buses,
    operator: Network,
    node: Index,
    fixed: Array,
    start: Iterate,
    rule: Rule,
    resumed: tuple[Progress, Array, Array] | None = None,
) -> tuple[Iterate, Progress]:
    """Alternate between the two sides. ``fixed`` is what each node injects besides its devices.

    ``resumed`` is the progress so far, and the tolerance and the iteration at which to pause.
    """
    first, tolerance, last = resumed or (Progress.none(rule), rule.tolerance, rule.iterations)

    def total(values: Array) -> Array:
        return per_node(values, node, fixed.shape[1])

    def adapted(now: Iterate, offered: Array, marginal: Array, count: Array) -> Array:
        """A bus's 1/rho follows the slope of its injection in its price, which both sides can work
        out from their messages. The bus divides it among its devices by their own slopes.
        """
        limit = jnp.where(count > 0, _ADAPTATION ** (1 / (1 + (count / _FADING) ** 2)), 1.0)

        def follow(old: Array, moved: Array, priced: Array) -> Array:
            noise = 1e-2 * rule.tolerance
            slope = (jnp.abs(moved) + noise * old) / (jnp.abs(priced) + noise)
            slope = jnp.clip(slope, old / limit, old * limit)
            return jnp.clip(slope, 1 / (rule.rho * rule.span), rule.span / rule.rho)

        moved, priced, old = offered - now.offered, marginal - now.marginal, now.inverse_rho
        own = follow(old, moved, priced)
        whole, injected, paid, shares = total(jnp.stack([old, moved, old * priced, own]))[..., node]
        return own / shares * follow(whole, injected, paid / whole)

    def answer(now: Iterate, progress: Progress) -> tuple[Iterate, Progress]:
        """The buses' turn."""
        local, count = now.prices[:, node], progress.iterations
        offered, memory = buses(now.buses, now.asked + now.inverse_rho * local, 1 / now.inverse_rho)
        short = now.asked - offered
        marginal = local + short / now.inverse_rho
        residuals = jnp.stack([jnp.abs(total(short)).max(), jnp.abs(marginal - local).max()])
        inverse_rho = adapted(now, offered, marginal, count) if rule.adaptive else now.inverse_rho
        asked = offered + (_OVER_RELAXATION - 1) * inverse_rho * (local - marginal)
        return (
            Iterate(offered, asked, marginal, inverse_rho, now.prices, memory, now.operator),
            Progress(count + 1, progress.converged, progress.residuals.at[count].set(residuals)),
        )

    def turn(state: tuple[Iterate, Progress, Array, int]) -> tuple[Iterate, Progress, Array, int]:
        now, progress, error, steps = state
        ready = jnp.isfinite(error)
        now, progress = jax.tree.map(
            lambda new, old: jnp.where(ready, new, old), answer(now, progress), (now, progress)
        )
        # The first residual only says how far the buses are from the start.
        residual = jnp.where(steps > 0, progress.residuals[progress.iterations - 1].max(), 1.0)
        converged = jnp.maximum(residual, error) <= tolerance
        sent = fixed + total(now.asked), total(now.inverse_rho) + 1e2 * tiny(), now.prices
        prices, error, memory = operator(now.operator, *sent, jnp.maximum(residual, rule.tolerance))
        asked = now.asked + now.inverse_rho * (prices - now.prices)[:, node]
        now = now.replace(asked=asked, prices=prices, operator=memory)
        return now, progress.replace(converged=converged), error, steps + 1

    def unfinished(state: tuple[Iterate, Progress, Array, int]) -> Array:
        now, progress, _, steps = state
        spent = (progress.iterations >= last) | (steps >= last - first.iterations + _WAITING)
        return ~(progress.converged | spent) & jnp.isfinite(now.prices.sum())

    return jax.lax.while_loop(unfinished, turn, (start, first, jnp.zeros(()), 0))[:2]
