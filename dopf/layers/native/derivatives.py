"""Derivatives of what a search found, from the optimality conditions at that point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices import Dispatch
from dopf.flow.implicit import implicit_tangent
from dopf.layers.native import interior
from dopf.layers.native.assembly import Assembly
from dopf.layers.native.interior import Iterate
from dopf.layers.native.newton import NewtonSystem
from dopf.layers.native.precision import precision
from dopf.layers.native.problem import VOLTAGE_UNIT, Point, Problem, Samples, select
from dopf.layers.native.search import Found, Search, samples_last, where
from dopf.opf.solution import Solution, Status
from dopf.pytree import Array

#: Solves per derivative. All but the first remove what damping and rounding left.
_PASSES = 3


def conclude(search: Search, samples: Samples, found: Found) -> Solution:
    """The solution: the values that were checked, with derivatives."""
    problem = search.problem(samples, found.elastic)
    point = _root(samples_last(found.iterate), found.stationary, problem)
    dispatch = Dispatch(*point.power[:, : search.devices.size].swapaxes(1, 2))
    if samples.target is None:
        objective, supply = problem.objective, problem.supply(point)
        cost = objective.unit * (objective.smooth(point.power, supply) + point.height.sum(0))
        cost = jnp.where(found.stationary, cost, 0.0)
    else:
        limits = search.devices.limits(samples.conditions, samples.state)
        clipped = Dispatch(*limits.project(samples.target.p, samples.target.q))
        dispatch = where(found.direct, clipped, dispatch)
    dispatch = _moving_as(found.dispatch, dispatch)
    if samples.target is not None:
        distance = (dispatch.p - samples.target.p) ** 2 + (dispatch.q - samples.target.q) ** 2
        cost = jnp.where(found.status < Status.FAILED, distance.sum(-1) / 2, 0.0)
    excess = jnp.where(found.status == Status.INFEASIBLE, VOLTAGE_UNIT * point.excess, 0.0)
    priced = found.stationary & (found.status == Status.OPTIMAL)
    prices = (jnp.where(priced, price, 0.0).T for price in problem.prices(point))
    objective, violation = _moving_as((found.objective, found.violation), (cost, excess))
    return Solution(dispatch, objective, violation, found.status, *prices)


@jax.custom_jvp
def _moving_as(value: Any, twin: Any) -> Any:
    """``value``, with the derivative of a ``twin`` that equals it but for the tolerances."""
    return value


_moving_as.defjvp(lambda primals, tangents: (_moving_as(*primals), tangents[1]))


@jax.custom_jvp
def _root(iterate: Iterate, stationary: Array, problem: Problem) -> Point:
    return iterate.point


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    iterate, stationary, problem = primals
    point = _root(*primals)
    bounded = iterate.slack > 0

    def residual(at: Point, problem: Problem) -> Point:
        """Each slack is tied to its multiplier by their product, which stays as it is."""
        plain = problem.residual(at)
        slack = iterate.slack * (iterate.point.dual / jnp.where(bounded, at.dual, 1.0))
        return plain.replace(dual=plain.dual + slack)

    def solve(right: Point, _: bool) -> Point:
        """The matrix is symmetric, so its transpose needs nothing else."""
        fixed, at = jax.lax.stop_gradient((problem, iterate))
        damping = precision().damping * interior.magnitude(fixed, at.point)
        system = NewtonSystem(Assembly(fixed), at.point, interior.yielding(fixed, at), damping)
        product = jax.linearize(lambda x: residual(x, fixed), at.point)[1]
        nothing = jax.tree.map(jnp.zeros_like, right)

        def refine(_: int, x: Point) -> Point:
            return x.plus(1.0, system.solve(right.plus(-1.0, product(x))))

        return select(stationary, jax.lax.fori_loop(0, _PASSES, refine, nothing), nothing)

    change = implicit_tangent(
        lambda x, problem: residual(point.unpack(x), problem).packed(),
        point.packed(),
        problem,
        tangents[2],
        lambda x, transposed: solve(point.unpack(x), transposed).packed(),
    )
    return point, point.unpack(change)
