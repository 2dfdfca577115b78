"""The Newton system of the optimality conditions, which steps and derivatives both solve.

Its matrix is the Hessian of the Lagrangian, less ``yielding`` on the diagonal of the rows. The
rows' multipliers, the heights and each unit's power are eliminated where they stand. What is left
has the sparsity of the network, apart from the excess, which borders it.
"""

import jax
import jax.numpy as jnp

from dopf.layers.native import plane
from dopf.layers.native.assembly import Assembly
from dopf.layers.native.ldl import Factors, apply, times, transpose
from dopf.layers.native.problem import Point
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
        if len(units.node):
            hessian += units.hessian(point.power, dual.units, weight.units)
        a, d = (hessian[:, k, k] + damping / units.size**2 for k in (0, 1))
        b = hessian[:, 0, 1]
        determinant = a * d - b * b
        self.inverse = plane.matrix(d, -b, -b, a) * (1 / determinant)[:, None, None]
        coupling = assembly.coupling(point)
        self.response = times(coupling, self.inverse)
        blocks = blocks.at[units.node].add(-times(self.response, transpose(coupling)))
        self.factors = Factors.of(assembly.plan, blocks)

        self._limits = jax.linearize(problem.limits, point)[1]
        self._pull = jax.linear_transpose(self._limits, point)
        nothing, give = jax.tree.map(jnp.zeros_like, point), problem.give()
        self.widening = jax.lax.cond(
            problem.elastic.any(), lambda: self._fixed(nothing.replace(dual=give)), lambda: nothing
        ).replace(excess=jnp.ones_like(point.excess))
        self.stiffness = jnp.where(problem.elastic, -jnp.sum(give * self.widening.dual, 0), 1.0)
        flips = jnp.sum(self.factors.determinant < 0, 0) + jnp.sum(determinant < 0, 0)
        #: False if the step would lead to a saddle point. True does not rule one out.
        self.convex = (flips % 2 == 0) & (self.stiffness > 0)

    def solve(self, right: Point) -> Point:
        step = self._fixed(right)
        wanted = right.excess + jnp.sum(self.problem.give() * step.dual, 0)
        return step.plus(
            jnp.where(self.problem.elastic, wanted / self.stiffness, 0.0), self.widening
        )

    def _fixed(self, right: Point) -> Point:
        """Solve with the excess held, and its equation left out."""
        node = self.problem.units.node
        (pushed,) = self._pull(self._level(-self.weight * right.dual, right.height)[0])
        power = (right.power - pushed.power).swapaxes(0, 1)
        nodal = (right.nodal - pushed.nodal).at[node].add(-apply(self.response, power))
        nodal = self.factors.solve(nodal)
        power = apply(self.inverse, power) - apply(transpose(self.response), nodal[node])
        step = right.replace(nodal=nodal, power=power.swapaxes(0, 1))
        dual, height = self._level(self.weight * (self._limits(step) - right.dual), right.height)
        return step.replace(dual=dual, height=height, excess=jnp.zeros_like(right.excess))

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
