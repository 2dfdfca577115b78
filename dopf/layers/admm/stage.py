"""One stage in pure JAX, with the derivatives of its fixed point."""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions
from dopf.layers.admm.elimination import apply, invert
from dopf.layers.admm.iteration import Iterate, Progress, Rule, per_node
from dopf.layers.admm.roots import find_roots, follow_roots, tiny
from dopf.layers.admm.sources import Sources
from dopf.layers.admm.stores import Stores
from dopf.pytree import Array, Index, PyTree, static

#: Up to this primal residual an iterate has derivatives. The repair of a tiny excess is degenerate,
#: and may stay just short of its tolerance.
_NEAR = 1e-4


class Stage(PyTree):
    """The numbers of one stage, in ADMM's unit and the stage's price."""

    parts: tuple[Sources | Stores, ...]
    members: tuple[tuple[int, ...], ...] = static()  #: the devices that each part is of
    node: Index = static()  #: per device
    fixed: Array  #: (2, nodes): what `Operator.injected` gives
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


class Operator(Protocol):
    """The network's side of ADMM."""

    def flat(self) -> Any:
        """What the operator keeps to itself, at a cold start."""

    def injected(self, now: Conditions) -> Array:
        """(2, nodes): the part of the conditions that the operator needs, as injections."""

    def solve(self, rule: Rule, stage: Stage, start: Iterate) -> tuple[Iterate, Progress]:
        """Iterate with the buses, from ``start``."""

    def relaxation_gap(self, memory: Any) -> Array:
        """The operator's losses beyond those of the AC equations."""

    def price_change(
        self, found: Iterate, usable: Array, stage: Stage, change: Stage, own: Array, slopes: Array
    ) -> Array:
        """(nodes, 2): how the prices move with ``change``, if each node's devices then inject
        ``own`` (nodes, 2) more, plus ``slopes`` (nodes, 2, 2) times that move. Zero unless usable.
        """


def solve_stage(
    operator: Operator, rule: Rule, stage: Stage, start: Iterate
) -> tuple[Iterate, Progress]:
    """Iterate from ``start``. The offers and the prices have derivatives in ``stage``."""
    solve = jax.custom_jvp(functools.partial(operator.solve, rule))

    @solve.defjvp
    def _(primals: tuple[Stage, Iterate], tangents: tuple[Stage, Iterate]) -> tuple[Any, Any]:
        found, progress = solve(*primals)
        usable = progress.converged | (progress.residuals[progress.iterations - 1, 0] < _NEAR)
        offered, prices = _sensitivity(operator, found, usable, primals[0], tangents[0])
        still = jax.custom_derivatives.zero_from_primal((found, progress))
        return (found, progress), (still[0].replace(offered=offered, prices=prices), still[1])

    return solve(stage, jax.lax.stop_gradient(start))


def _sensitivity(
    operator: Operator, found: Iterate, usable: Array, stage: Stage, change: Stage
) -> tuple[Array, Array]:
    """How the offers and the prices move. Near the fixed point each device's offer is linear in
    its prices, and with those slopes one solve of the operator's system gives the prices' change.
    """
    weight, node, size = 1 / found.inverse_rho, stage.node, found.prices.shape[1]
    target = found.offered + found.inverse_rho * found.prices[:, node]
    arguments = stage.buses(found.buses, target, weight)[1]

    def offers(stage: Stage, target: Array) -> Array:
        roots = follow_roots(lambda x: stage.respond(x, target, weight)[1], arguments)
        return stage.respond(roots, target, weight)[0]

    def along(direction: Array) -> Array:
        return jax.jvp(functools.partial(offers, stage), (target,), (direction,))[1]

    slopes = jax.vmap(along)(np.eye(2)[:, :, None] + np.zeros(len(node))).T
    repeated = jnp.where(usable, invert((1 + 1e2 * tiny()) * np.eye(2) - slopes), 0.0)
    response = apply(slopes.mT[:, None], repeated) * found.inverse_rho.T[:, None]
    response = jnp.where(usable, response, 0.0)
    own = apply(repeated, jax.jvp(lambda x: offers(x, target), (stage,), (change,))[1].T)
    nodal = per_node(own.T, node, size).T, jnp.zeros((size, 2, 2)).at[node].add(response)
    prices = operator.price_change(found, usable, stage, change, *nodal)
    return (own + apply(response, prices[node])).T, prices.T
