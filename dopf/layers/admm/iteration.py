"""The iteration itself, which knows the two sides only by what they send each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dopf.layers.admm.operator import tiny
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
#: ``operator(memory, offer, compliance, prices, residual)``: the prices at which the network takes
#: ``offer`` plus ``compliance`` times their change, their error, and a new memory. Arrays are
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
    """Where the iteration stands, in the feeder's unit and the stage's price."""

    offered: Array  #: (2, devices): the set-points that the buses chose (x)
    asked: Array  #: each device's share of what the operator needs from its bus (z)
    marginal: Array  #: the prices at which ``offered`` is the best choice
    compliance: Array  #: each device's share of its bus's 1/rho
    prices: Array  #: (2, nodes): λ and μ
    buses: Any  #: what each side keeps to itself
    operator: Any


class Progress(PyTree):
    iterations: Array
    converged: Array
    residuals: Array  #: (most iterations, 2): the primal and the dual one; NaN after the last


def per_node(values: Array, node: Index, size: int) -> Array:
    """Values (..., devices) summed at their nodes."""
    return jnp.zeros((*values.shape[:-1], size), values.dtype).at[..., node].add(values)


def iterate(
    buses: Buses,
    operator: Network,
    node: Index,
    fixed: Array,
    start: Iterate,
    rule: Rule,
) -> tuple[Iterate, Progress]:
    """Alternate between the two sides. ``fixed`` is what each node injects besides its devices."""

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

        moved, priced, old = offered - now.offered, marginal - now.marginal, now.compliance
        own = follow(old, moved, priced)
        whole, injected, paid, shares = total(jnp.stack([old, moved, old * priced, own]))[..., node]
        return own / shares * follow(whole, injected, paid / whole)

    def answer(now: Iterate, progress: Progress) -> tuple[Iterate, Progress]:
        """The buses' turn."""
        local, count = now.prices[:, node], progress.iterations
        offered, memory = buses(now.buses, now.asked + now.compliance * local, 1 / now.compliance)
        short = now.asked - offered
        marginal = local + short / now.compliance
        residuals = jnp.stack([jnp.abs(total(short)).max(), jnp.abs(marginal - local).max()])
        compliance = adapted(now, offered, marginal, count) if rule.adaptive else now.compliance
        asked = offered + (_OVER_RELAXATION - 1) * compliance * (local - marginal)
        return (
            Iterate(offered, asked, marginal, compliance, now.prices, memory, now.operator),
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
        converged = jnp.maximum(residual, error) <= rule.tolerance
        sent = fixed + total(now.asked), total(now.compliance) + 1e2 * tiny(), now.prices
        prices, error, memory = operator(now.operator, *sent, jnp.maximum(residual, rule.tolerance))
        asked = now.asked + now.compliance * (prices - now.prices)[:, node]
        now = now.replace(asked=asked, prices=prices, operator=memory)
        return now, progress.replace(converged=converged), error, steps + 1

    def unfinished(state: tuple[Iterate, Progress, Array, int]) -> Array:
        now, progress, _, steps = state
        spent = (progress.iterations >= rule.iterations) | (steps >= rule.iterations + _WAITING)
        return ~(progress.converged | spent) & jnp.isfinite(now.prices.sum())

    first = Progress(jnp.asarray(0), jnp.asarray(False), jnp.full((rule.iterations, 2), jnp.nan))
    return jax.lax.while_loop(unfinished, turn, (start, first, jnp.zeros(()), 0))[:2]
