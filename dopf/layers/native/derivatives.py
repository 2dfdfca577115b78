"""Derivatives of what a search found, from the optimality conditions at that point."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices import Dispatch
from dopf.flow.implicit import implicit_tangent
from dopf.layers.native import interior
from dopf.layers.native.assembly import Assembly
from dopf.layers.native.interior import Iterate
from dopf.layers.native.newton import NewtonSystem
from dopf.layers.native.packing import pack, unpack
from dopf.layers.native.problem import VOLTAGE_UNIT, Point, Problem, Samples, select
from dopf.layers.native.search import Found, Search
from dopf.opf.solution import Solution, Status
from dopf.pytree import Array

#: Solves per derivative. All but the first remove what damping and rounding left.
_PASSES, _MORE_PASSES = 3, 8
#: What each attempt at a derivative adds to the yielding of the network's limits.
_SOFTENING = (0.0, 1e-6, 1e-4)
#: The last correction, as a share of the derivative: below this it is final, and below that usable.
_SETTLED, _USABLE = 1e-3, 0.1


class ACSolution(Solution):
    """A `Solution` of the `ACLayer`. Prices are zero unless the status is ``OPTIMAL``."""

    steps: Array  #: how many interior-point steps the sample took
    memory: Array  #: what a warm start from this solution reads; its content is private


def conclude(search: Search, samples: Samples, found: Found) -> ACSolution:
    """The solution: the values that were checked, with derivatives."""
    verdict = found.verdict
    problem = search.problem(samples, verdict.mode)
    point, objective = _root(found.iterate, verdict.stationary, problem), problem.objective
    power, supply = point.power[:, : search.devices.size], problem.supply(point)
    if samples.target is not None:
        limits = search.devices.limits(samples.conditions, samples.state)
        p, q = limits.project(samples.target.p, samples.target.q)
        power = jnp.where(verdict.direct, jnp.stack([p.T, q.T]), power)
    power = _moving_as(found.power, power)
    known = verdict.stationary if samples.target is None else verdict.status < Status.FAILED
    cost = objective.unit * (objective.smooth(power, supply) + point.height.sum(0))
    excess = jnp.where(verdict.status == Status.INFEASIBLE, VOLTAGE_UNIT * point.excess, 0.0)
    priced = verdict.stationary & (verdict.status == Status.OPTIMAL)
    price_p, price_q = (jnp.where(priced, price, 0.0).T for price in problem.prices(point))
    return ACSolution(
        dispatch=Dispatch(power[0].T, power[1].T),
        objective=_moving_as(verdict.objective, jnp.where(known, cost, 0.0)),
        violation=_moving_as(verdict.violation, excess),
        status=verdict.status,
        price_p=price_p,
        price_q=price_q,
        steps=found.steps,
        memory=jnp.where(priced & ~verdict.mode.elastic, pack(found.iterate.point), 0.0).T,
    )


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

    def packed(numbers: Array, problem: Problem) -> Array:
        return pack(residual(unpack(numbers, point), problem))

    def solve(right: Array, transposed: bool) -> Array:
        fixed, at = jax.lax.stop_gradient((problem, iterate))
        product = jax.linearize(lambda x: packed(x, fixed), pack(at.point))[1]
        pull = jax.linear_transpose(product, right)
        own = (lambda x: pull(x)[0]) if transposed else product
        return _refine(fixed, at, own, right, stationary)

    return point, unpack(implicit_tangent(packed, pack(point), problem, tangents[2], solve), point)


def _refine(
    problem: Problem, at: Iterate, product: Callable[[Array], Array], right: Array, wanted: Array
) -> Array:
    """Solve ``product(x) = right`` by iterative refinement on the symmetric Newton system.

    Active limits can make that system too stiff to factorise accurately, and the refinement then
    diverges. Such a sample is tried again with softer limits, which change only the speed of
    convergence. One that never converges gets zero, as do those not ``wanted``.
    """
    size, assembly = interior.magnitude(problem, at.point), Assembly(problem)
    damping = interior.least_damping(problem, size)

    def length(step: Point) -> Array:
        primal = step.nodal[:, :2] / VOLTAGE_UNIT, step.power / problem.units.size, step.excess
        return jnp.abs(pack(primal)).sum(0)

    def correct(state: tuple[Array, Array, Array], step: Point) -> tuple[tuple, None]:
        x, _, left = state
        return select(left > 0, (x + pack(step), length(step), left - 1), state), None

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, error, count = state
        softening = jnp.asarray(_SOFTENING)[count]
        yielding = interior.yielding(problem, at, size, softening)
        passes = jnp.where(problem.elastic | (count > 0), _MORE_PASSES, _PASSES)
        (x, last, _), _, _ = NewtonSystem(assembly, at.point, yielding, damping).solves(
            passes.max(),
            lambda state: unpack(right - product(state[0]), at.point),
            correct,
            (jnp.zeros_like(right), jnp.zeros_like(error), passes),
            None,
        )
        share = last / (length(unpack(x, at.point)) + 1e-30)
        best, error = select((error > _SETTLED) & (share < error), (x, share), (best, error))
        return best, error, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return jnp.any(state[1] > _SETTLED) & (state[2] < len(_SOFTENING))

    first = jnp.zeros_like(right), jnp.where(wanted, _USABLE, 0.0), jnp.zeros((), "int32")
    return jax.lax.while_loop(unfinished, attempt, first)[0]
