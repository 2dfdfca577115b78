"""A primal-dual interior-point method with Mehrotra's corrector, on all the samples in step."""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.layers.native.assembly import Assembly
from dopf.layers.native.newton import NewtonSystem
from dopf.layers.native.precision import precision
from dopf.layers.native.problem import VOLTAGE_UNIT, Point, Problem, select
from dopf.pytree import Array, PyTree

#: The longest step of a voltage, in p.u.
_LONGEST = 0.3
#: Multipliers beyond this are taken as a sign that the limits cannot be met.
_DIVERGED = 1e3
#: After this many steps the damping grows, so that a search that circles a kink comes to rest.
_PATIENCE = 60
#: Further steps for elastic samples, whose tolerances are relative to large multipliers.
_POLISH = 2


class Iterate(PyTree):
    point: Point
    slack: Array  #: (rows, samples): positive, and minus the row at a solution; zero for equalities


class _State(PyTree):
    iterate: Iterate
    damping: Array  #: what has been needed to make the Newton system convex
    running: Array
    converged: Array
    passed: Array  #: how many steps have passed the test of convergence
    steps: Array


def magnitude(problem: Problem, point: Point) -> Array:
    """The size of the multipliers of the network's limits, and at least one."""
    return jnp.max(problem.of_network() * jnp.abs(point.dual), axis=0, initial=1.0)


def least_damping(problem: Problem, size: Array) -> Array:
    """What is always added to the curvature of the powers, for multipliers of this ``size``."""
    share = jnp.where(problem.elastic, precision().elastic_inertia, precision().damping)
    return precision().inertia + share * size


def yielding(problem: Problem, iterate: Iterate, size: Array, extra: Array = 0.0) -> Array:
    """How far each row moves per unit of its multiplier, in the Newton system."""
    damping = (problem.damping() + problem.of_network() * extra) * (1 / size)
    own = jnp.where(iterate.slack > 0, iterate.slack / iterate.point.dual, 0.0)
    return own + problem.softness(iterate.point) + damping


def minimise(
    problem: Problem, start: Iterate, wanted: Array, most: Array, caution: Array
) -> tuple[Iterate, Array, Array]:
    """Follow the central path to the barrier. Returns the end, who reached it, and in what steps.

    ``caution`` is the least share of the gap that a step aims to leave.
    """
    assembly, tolerance, barrier = Assembly(problem), precision(), problem.barrier
    bounded = ~problem.equalities()
    count = bounded.sum(0)

    def advance(state: _State) -> _State:
        point, slack = state.iterate.point, state.iterate.slack
        size, gap = magnitude(problem, point), jnp.sum(slack * point.dual, 0) / count
        goal = jnp.maximum(barrier, 0.01 * tolerance.gap * size)
        # While the gap is wide, damping stands in for the barrier of a power with no bounds.
        damping = state.damping + least_damping(problem, size) + 0.1 * jnp.maximum(gap - goal, 0.0)
        # Rounding can make a convex system look otherwise, so the rows are damped with the powers.
        extra = jnp.minimum(state.damping / size, tolerance.damping**0.5)
        system = NewtonSystem(
            assembly, point, yielding(problem, state.iterate, size, extra), damping
        )
        residual = problem.residual(point)
        unmet = jnp.abs(residual.dual + slack)
        inverse = jnp.where(bounded, 1 / point.dual, 0.0)
        # With caution, the gap does not close ahead of the rows' own error.
        least = 10 * caution * jnp.sum(unmet * point.dual * bounded, 0) / count

        def right_of(products: Array) -> Point:
            return jax.tree.map(
                jnp.negative, residual.replace(dual=residual.dual + products * inverse)
            )

        def aim(products: Array, step: Point) -> tuple[Array, tuple]:
            """From a step towards these products of slack and multiplier, better ones."""
            change = (products - slack * step.dual) * inverse - slack
            shrink = jnp.max(jnp.where(bounded, -change / slack, 0.0), axis=0, initial=1e-3)
            fall = jnp.max(-step.dual * inverse, axis=0, initial=1e-3)
            primal, dual = 1 / jnp.maximum(shrink, 1.0), 1 / jnp.maximum(fall, 1.0)
            left = jnp.sum((slack + primal * change) * (point.dual + dual * step.dual), 0) / count
            share = jnp.clip(jnp.abs((left - goal) / (gap - goal + 1e-30)) ** 3, caution, 1.0)
            centre = goal + jnp.maximum(
                jnp.maximum(share * (gap - goal), jnp.minimum(least, gap) - goal), 0.0
            )
            second = jnp.minimum(1.0, 4 * jnp.minimum(primal, dual)) * change * step.dual
            return centre - second, (step, change, shrink, fall)

        first = jnp.broadcast_to(goal, slack.shape), (point, slack, gap, gap)
        _, (step, change, shrink, fall), convex = system.solves(2, right_of, aim, *first)

        reads = problem.holds_voltage()[:, None] & (np.arange(4) < 2)[:, None]
        # A maximum can lose a NaN, so it is made infinite first.
        moved = jnp.max(jnp.nan_to_num(jnp.abs(step.nodal) * reads, nan=jnp.inf), axis=(0, 1))
        shifted = jnp.max(jnp.abs(step.power) / problem.units.size, axis=(0, 1), initial=0.0)
        keep = 1 - jnp.clip(gap / size, tolerance.residual, 0.05) - caution / 2
        dual = jnp.minimum(1.0, keep / fall)
        primal = jnp.minimum(jnp.minimum(1.0, keep / shrink), _LONGEST / moved)
        slack, duals = slack + primal * change, point.dual + dual * step.dual
        products = slack * duals
        # A multiplier that falls far behind the others takes its row's curvature with it.
        lowest = 1e-3 * products.sum(0) / count
        duals = jnp.where(bounded & (products < lowest), lowest / slack, duals)
        reached = point.plus(primal, step).replace(dual=duals)
        # A step takes the price of excess as fixed, and the multipliers then follow its change.
        growth = problem.penalty(reached.excess) / problem.penalty(point.excess)
        ahead = Iterate(reached.with_multipliers_times(growth), slack)

        # The equations' error after a step is of second order in it, or what was left of it.
        length = jnp.maximum(moved / VOLTAGE_UNIT, shifted)
        error = length * jnp.maximum(length, 1 - jnp.minimum(primal, dual))
        error = jnp.maximum(error, damping / size * shifted)
        error = jnp.maximum(error, 0.1 * jnp.abs(growth - 1))
        given = (problem.damping() + extra) * problem.of_network() * jnp.abs(step.dual) / size
        allowed = tolerance.gap * size + tolerance.residual**0.75 * barrier
        met = (1 - primal) * unmet + given <= tolerance.residual
        met &= ~bounded | (jnp.abs(products - barrier) <= allowed)
        taken = state.running & convex & (moved < jnp.inf) & jnp.isfinite(lowest)
        converged = taken & met.all(0) & (error <= tolerance.residual)

        passed = state.passed + converged
        done = converged & (passed > _POLISH * problem.elastic)

        steps = state.steps + state.running
        raised = jnp.maximum(10 * damping, jnp.sqrt(0.1 * size * damping))
        resting = jnp.where(steps > _PATIENCE, 1e-3 * size * 1.5 ** (steps - _PATIENCE), 0.0)
        hopeless = ~problem.elastic & (size > _DIVERGED)
        return _State(
            select(taken, ahead, state.iterate),
            jnp.maximum(jnp.where(taken, state.damping / 4, raised), resting),
            state.running & ~done & ~hopeless & (steps < most),
            jnp.where(taken, converged, state.converged),
            passed,
            steps,
        )

    nothing = jnp.zeros(wanted.shape)
    never = nothing.astype("int32")
    state = _State(start, nothing, wanted, nothing.astype(bool), never, never)
    state = jax.lax.while_loop(lambda state: state.running.any(), advance, state)
    return state.iterate, state.converged, state.steps
