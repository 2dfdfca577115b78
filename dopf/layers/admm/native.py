"""One stage in pure JAX, with the derivatives of its fixed point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.layers.admm.elimination import apply, invert
from dopf.layers.admm.feeder import Feeder
from dopf.layers.admm.iteration import Iterate, Progress, Rule, iterate, per_node
from dopf.layers.admm.operator import Operator, tiny
from dopf.layers.admm.roots import find_roots, follow_roots
from dopf.layers.admm.sources import Sources
from dopf.layers.admm.stores import Stores
from dopf.pytree import Array, Index, PyTree, static

#: Up to this primal residual an iterate has derivatives. The repair of a tiny excess is degenerate,
#: and may stay just short of its tolerance.
_NEAR = 1e-4


class Stage(PyTree):
    """The numbers of one stage, in the feeder's unit and the stage's price."""

    parts: tuple[Sources | Stores, ...]
    members: tuple[tuple[int, ...], ...] = static()  #: the devices that each part is of
    node: Index = static()  #: per device
    fixed: Array  #: (2, nodes): what is injected besides the devices
    source_price: Array  #: (2, sources): the slope of the source's cost, at zero
    source_curvature: Array

    def respond(self, arguments: Array, target: Array, weight: Array) -> tuple[Array, Array]:
        """Every device's set-points, and the mismatch that its argument must bring to zero."""
        rows = [np.array(own) for own in self.members]
        found = [
            part.respond(arguments[own], target[:, own], weight[:, own])
            for part, own in zip(self.parts, rows, strict=True)
        ]
        back = np.argsort(np.concatenate(rows))
        powers, mismatch = (jnp.hstack(x)[..., back] for x in zip(*found, strict=True))
        return powers, mismatch

    def buses(self, arguments: Array, target: Array, weight: Array) -> tuple[Array, Array]:
        arguments = find_roots(lambda x: self.respond(x, target, weight)[1], arguments)
        return self.respond(arguments, target, weight)[0], arguments

    def at_source(self, feeder: Feeder) -> Array:
        """(nodes, 2): the source's compliance, as if it were one more device."""
        return _on_sources(feeder, 1 / jnp.maximum(self.source_curvature, 1e2 * tiny()))


def _on_sources(feeder: Feeder, values: Array) -> Array:
    return jnp.pad(values.T, ((0, len(feeder.parent)), (0, 0)))


def cold_start(feeder: Feeder, node: Index, rho: float) -> Iterate:
    """Flat voltages and prices, and no power from the devices at ``node``."""
    operator, zero = Operator.flat(feeder), jnp.zeros((2, len(node)))
    compliance = zero + 1 / (rho * np.bincount(node)[node])
    return Iterate(zero, zero, zero, compliance, operator.nodes[:, 1:].T, zero[0], operator)


def repriced(start: Iterate, change: Array) -> Iterate:
    """With every node's two prices moved by ``change``."""
    operator = start.operator.replace(nodes=start.operator.nodes.at[:, 1:].add(change))
    return start.replace(prices=start.prices + change[:, None], operator=operator)


def solve_stage(
    feeder: Feeder, rule: Rule, exact: bool, stage: Stage, start: Iterate
) -> tuple[Iterate, Progress]:
    """Iterate from ``start``. The offers and the prices have derivatives in ``stage``."""
    solve = jax.custom_jvp(functools.partial(_solve, feeder, rule, exact))

    @solve.defjvp
    def _(primals: tuple[Stage, Iterate], tangents: tuple[Stage, Iterate]) -> tuple[Any, Any]:
        found, progress = solve(*primals)
        usable = progress.converged | (progress.residuals[progress.iterations - 1, 0] < _NEAR)
        offered, prices = _sensitivity(feeder, exact, found, usable, primals[0], tangents[0])
        still = jax.custom_derivatives.zero_from_primal((found, progress))
        return (found, progress), (still[0].replace(offered=offered, prices=prices), still[1])

    return solve(stage, jax.lax.stop_gradient(start))


def _solve(
    feeder: Feeder, rule: Rule, exact: bool, stage: Stage, start: Iterate
) -> tuple[Iterate, Progress]:
    source, cost = stage.at_source(feeder), _on_sources(feeder, stage.source_price)

    def operator(
        now: Operator, offer: Array, compliance: Array, _: Array, residual: Array
    ) -> tuple[Array, Array, Operator]:
        offer = offer.T[feeder.nodes] + source * (now.nodes[:, 1:] - cost)
        # The barrier falls with the residual, so that the limits can still change sides till then.
        gap = now.gap(feeder, exact)
        barrier = jnp.clip(jnp.maximum(1e-2 * residual**1.5, 0.02 * gap), tiny(), 1e-4)
        now, error = now.step(feeder, offer, compliance.T[feeder.nodes] + source, barrier, exact)
        error = jnp.maximum(error, 1e3 * (now.gap(feeder, exact) - 10 * tiny()))
        return now.nodes[np.argsort(feeder.nodes), 1:].T, error, now

    start = start.replace(operator=start.operator.eased())
    return iterate(stage.buses, operator, stage.node, stage.fixed, start, rule)


def _sensitivity(
    feeder: Feeder, exact: bool, found: Iterate, usable: Array, stage: Stage, change: Stage
) -> tuple[Array, Array]:
    """How the offers and the prices move. Near the fixed point each device's offer is linear in
    its prices, and with those slopes one solve of the operator's system gives the prices' change.
    """
    weight, node, size = 1 / found.compliance, stage.node, len(feeder.nodes)
    target = found.offered + found.compliance * found.prices[:, node]
    arguments = stage.buses(found.buses, target, weight)[1]

    def offers(stage: Stage, target: Array) -> Array:
        roots = follow_roots(lambda x: stage.respond(x, target, weight)[1], arguments)
        return stage.respond(roots, target, weight)[0]

    def safe(values: Array) -> Array:
        return jnp.where(usable, values, 0.0)

    along = np.eye(2)[:, :, None] + np.zeros(len(node))
    slopes = jax.vmap(lambda x: jax.jvp(functools.partial(offers, stage), (target,), (x,))[1])(
        along
    ).T
    repeated = safe(invert((1 + 1e2 * tiny()) * np.eye(2) - slopes))
    compliance = safe(apply(slopes.mT[:, None], repeated) * found.compliance.T[:, None])
    nodal = jnp.zeros((size, 2, 2)).at[node].add(compliance)[feeder.nodes]
    source = stage.at_source(feeder)
    system = found.operator.factorised(
        feeder, nodal + (source + 1e2 * tiny())[..., None] * np.eye(2), exact
    )

    own = apply(repeated, jax.jvp(lambda x: offers(x, target), (stage,), (change,))[1].T)
    push = (change.fixed + per_node(own.T, node, size)).T[feeder.nodes]
    push -= source * _on_sources(feeder, change.source_price)
    moved = jax.tree.map(safe, system).solve(feeder, jnp.zeros((len(feeder.parent), 4)), push)[1]
    prices = moved[np.argsort(feeder.nodes), 1:]
    return (own + apply(compliance, prices[node])).T, prices.T
