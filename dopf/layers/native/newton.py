"""The Newton system of the optimality conditions, which steps and derivatives both solve.

Its matrix is the Hessian of the Lagrangian, less ``yielding`` on the diagonal of the rows. The
rows' multipliers, the heights and each unit's power are eliminated where they stand. What is left
has the sparsity of the network, apart from the excess, which borders it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from dopf.layers.native.assembly import Assembly
from dopf.layers.native.ldl import Factors, apply, times, transpose, unfused
from dopf.layers.native.problem import Point, select
from dopf.pytree import Array


class NewtonSystem:
    """Factorised at a point. ``damping`` is added to the curvature of each unit's scaled power."""

    def __init__(self, assembly: Assembly, point: Point, yielding: Array, damping: Array) -> None:
        self.problem = problem = assembly.problem
        units, self.weight = problem.units, 1 / yielding
        dual, weight = problem.split(point.dual), problem.split(self.weight)
        hessian, slope, bend = problem.objective.derivatives(
            point.power, problem.supply(point), dual.segments, weight.segments
        )
        blocks = assembly.blocks(point, dual, weight, slope, bend)
        if units.count:
            hessian += units.hessian(point.power, dual.units, weight.units)
        damping = damping + problem.tie_break(point.excess)
        a, d = (hessian[:, k, k] + damping / units.size**2 for k in (0, 1))
        b = hessian[:, 0, 1]
        # Each unit's two by two is factorised, since its inverse would lose an active cut's digits.
        self.shear = b / a
        rest = d - unfused(self.shear * b * (1 - 8 * jnp.finfo(b.dtype).eps))
        self.inverse = 1 / jnp.stack([a, rest], axis=1)
        by_p, by_q = jnp.unstack(assembly.coupling(point), axis=2)
        self.taps = taps = assembly.units
        coupling = jnp.stack([by_p, by_q - self._per_tap(self.shear)[:, None] * by_p], axis=2)
        self.response = coupling * self._per_tap(self.inverse)[:, None]
        if units.wiring.plain:
            blocks = blocks.at[taps.slot].add(-times(self.response, transpose(coupling)))
        else:
            # Eliminating a unit on several phases couples their slots.
            one, other, position = taps.stored(assembly.plan)
            blocks = blocks.at[position].add(-times(self.response[one], transpose(coupling[other])))
        self.factors = Factors.of(assembly.plan, blocks)

        self._limits = jax.linearize(problem.limits, point)[1]
        self._pull = jax.linear_transpose(self._limits, point)

    def solves(
        self,
        count: Array,
        right_of: Callable[[Any], Point],
        follow: Callable[[Any, Point], tuple[Any, Any]],
        given: Any,
        result: Any,
    ) -> tuple[Any, Any, Array]:
        """``count`` times: solve for ``right_of(given)``; ``given, result = follow(given, step)``.

        Returns the last of each, and which samples' matrices pass for convex. A step of the others
        would lead to a saddle point.

        All of it is one loop, so that the substitutions are compiled once. With elastic samples,
        the first pass finds how hard the rows resist the excess, and each solve then takes two:
        one to size the excess's change, and one to apply it.
        """
        give, elastic = self.problem.give(), self.problem.elastic
        bordered = elastic.any()

        def one_pass(k: Array, carry: tuple) -> tuple:
            given, _, stiffness, excess = carry
            probing, sizing = bordered & (k == 0), bordered & (k % 2 == 1)
            right = jax.tree.map(lambda leaf: jnp.where(probing, 0.0, leaf), right_of(given))
            step = self._fixed(right.replace(dual=right.dual + give * (excess + probing)))
            pull = jnp.sum(give * step.dual, 0)
            ahead, result = follow(given, step.replace(excess=excess))
            return (
                select(probing | sizing, given, ahead),
                result,
                jnp.where(probing & elastic, -pull, stiffness),
                jnp.where(sizing & elastic, (right.excess + pull) / stiffness, 0.0),
            )

        carry = given, result, jnp.ones(elastic.shape), jnp.zeros(elastic.shape)
        passes = jnp.where(bordered, 2 * count + 1, count)
        given, result, stiffness, _ = jax.lax.fori_loop(0, passes, one_pass, carry)
        pivots = jnp.concatenate([self.factors.determinant, *self.inverse.swapaxes(0, 1)])
        return given, result, (jnp.prod(jnp.sign(pivots), axis=0) > 0) & (stiffness > 0)

    def _fixed(self, right: Point) -> Point:
        """Solve with the excess held, and its equation left out."""
        owner, node = self.taps
        (pushed,) = self._pull(self._level(-self.weight * right.dual, right.height)[0])
        p, q = right.power - pushed.power
        power = jnp.stack([p, q - self.shear * p], axis=1)
        nodal = (
            (right.nodal - pushed.nodal).at[node].add(-apply(self.response, self._per_tap(power)))
        )
        nodal = self.factors.solve(nodal)
        pulled = apply(transpose(self.response), nodal[node])
        if not self.problem.units.wiring.plain:
            pulled = jnp.zeros_like(power).at[owner].add(pulled)
        power = self.inverse * power - pulled
        p, q = jnp.unstack(power, axis=1)
        step = right.replace(nodal=nodal, power=jnp.stack([p - self.shear * q, q]))
        dual, height = self._level(self.weight * (self._limits(step) - right.dual), right.height)
        return step.replace(dual=dual, height=height)

    def _per_tap(self, values: Array) -> Array:
        return values if self.problem.units.wiring.plain else values[self.taps.owner]

    def _level(self, dual: Array, right: Array) -> tuple[Array, Array]:
        """The change of the multipliers once the heights have moved to meet their equations."""
        objective = self.problem.objective
        if not objective.curves:
            return dual, right
        others = len(dual) - objective.pieces * objective.curves
        own, weight = (x[others:].reshape(-1, *right.shape) for x in (dual, self.weight))
        height = (own.sum(0) + right) / weight.sum(0)
        own = (own - weight * height).reshape(-1, dual.shape[1])
        return jnp.concatenate([dual[:others], own]), height
