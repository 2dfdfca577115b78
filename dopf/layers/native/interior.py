"""A primal-dual interior-point method with Mehrotra's corrector, on all the samples in step."""

import jax
import jax.numpy as jnp

from dopf.flow.injection import squared
from dopf.layers.native.assembly import Assembly
from dopf.layers.native.newton import NewtonSystem
from dopf.layers.native.precision import precision
from dopf.layers.native.problem import VOLTAGE_UNIT, Point, Problem, select
from dopf.pytree import Array, PyTree

#: The longest step of a voltage, in p.u.
_LONGEST = 0.3
#: Multipliers beyond this are taken as a sign that the limits cannot be met.
_DIVERGED = 1e4


class Iterate(PyTree):
    point: Point
    slack: Array  #: (rows, samples): positive, and minus the row at a solution; zero for equalities


class _State(PyTree):
    iterate: Iterate
    damping: Array  #: what has been needed to make the Newton system convex
    running: Array
    converged: Array
    steps: Array


def begin(problem: Problem, voltage: Array, power: Array, barrier: Array) -> Iterate:
    """A centred iterate at these voltages and powers, which need not satisfy anything."""
    network, count = problem.network, len(problem.elastic)
    nodal = jnp.zeros((problem.slots, 4, count))
    nodal = nodal.at[: network.size, :2].set(jnp.stack([voltage.real, voltage.imag], axis=1))
    nothing = jnp.zeros(count)
    point = Point(nodal.at[network.slack_nodes].set(0.0), power, nothing[:0], nothing, nothing[:0])
    point = point.replace(height=problem.objective.highest(power, problem.supply(point)) + 1)
    give, rows = problem.give(), problem.rows(point)
    needed = jnp.max(jnp.where(give > 0, rows / give, 0.0), axis=0)
    point = point.replace(excess=jnp.where(problem.elastic, needed + 1, 0.0))
    slack, equal = jnp.maximum(give * point.excess - rows, 0.25), problem.equalities()
    dual = jnp.where(equal, 0.0, barrier * problem.penalty / slack)
    return Iterate(point.replace(dual=dual), jnp.where(equal, 0.0, slack))


def magnitude(problem: Problem, point: Point) -> Array:
    """The size of the multipliers of the network's limits, and at least one."""
    return jnp.max(problem.of_network() * jnp.abs(point.dual), axis=0, initial=1.0)


def yielding(problem: Problem, iterate: Iterate) -> Array:
    """How far each row moves per unit of its multiplier, in the Newton system."""
    point, slack = iterate.point, iterate.slack
    damping = problem.damping() / magnitude(problem, point)
    return jnp.where(slack > 0, slack / point.dual, 0.0) + problem.softness() + damping


def minimise(
    problem: Problem, start: Iterate, wanted: Array, barrier: Array, most: Array, caution: Array
) -> tuple[Iterate, Array, Array]:
    """Follow the central path to ``barrier``. Returns the end, who reached it, and in what steps."""
    assembly, tolerance = Assembly(problem), precision()

    def advance(state: _State) -> _State:
        point, slack = state.iterate.point, state.iterate.slack
        bounded, size = slack > 0, magnitude(problem, point)
        count = bounded.sum(0)
        gap = jnp.sum(slack * point.dual, 0) / count
        goal = jnp.maximum(barrier, 0.01 * tolerance.gap * size)
        # While the gap is wide, damping stands in for the barrier of a power with no bounds.
        damping = state.damping + tolerance.damping * size + 0.1 * jnp.maximum(gap - goal, 0.0)
        system = NewtonSystem(assembly, point, yielding(problem, state.iterate), damping)
        residual = problem.residual(point)
        inverse = jnp.where(bounded, 1 / point.dual, 0.0)

        def aim(_: int, carry: tuple) -> tuple:
            products = carry[0]
            step = system.solve(-residual.replace(dual=residual.dual + products * inverse))
            change = (products - slack * step.dual) * inverse - slack
            shrink = jnp.max(jnp.where(bounded, -change / slack, 0.0), axis=0, initial=1e-3)
            fall = jnp.max(-step.dual * inverse, axis=0, initial=1e-3)
            primal, dual = 1 / jnp.maximum(shrink, 1.0), 1 / jnp.maximum(fall, 1.0)
            reached = (
                jnp.sum((slack + primal * change) * (point.dual + dual * step.dual), 0) / count
            )
            share = jnp.clip(jnp.abs((reached - goal) / (gap - goal + 1e-30)) ** 3, caution, 1.0)
            centre = goal + share * jnp.maximum(gap - goal, 0.0)
            second = jnp.minimum(1.0, 4 * jnp.minimum(primal, dual)) * change * step.dual
            return centre - second, step, change, shrink, fall

        first = jnp.broadcast_to(goal, slack.shape), point, slack, gap, gap
        _, step, change, shrink, fall = jax.lax.fori_loop(0, 2, aim, first)

        free = problem.voltage(point.plus(1.0, step)) - problem.voltage(point)
        moved = jnp.sqrt(squared(free).max(0))
        keep = 1 - jnp.clip(gap / size, 100 * jnp.finfo(gap.dtype).eps ** 0.75, 0.01) - caution / 2
        dual = jnp.minimum(1.0, keep / fall)
        primal = jnp.minimum(jnp.minimum(1.0, keep / shrink), _LONGEST / moved)
        both = jnp.minimum(primal, dual)
        ahead = point.plus(primal, step).replace(dual=point.dual + dual * step.dual)
        iterate = Iterate(ahead, slack + primal * change)

        sound = jnp.isfinite(step.nodal.sum((0, 1)) + step.dual.sum(0))
        taken = state.running & system.convex & sound
        shifted = jnp.max(jnp.abs(step.power) / problem.units.size, axis=(0, 1), initial=0.0)
        length = jnp.maximum(moved / VOLTAGE_UNIT, shifted)
        error = jnp.maximum(length * jnp.maximum(length, 1 - both), damping / size * shifted)
        error = jnp.maximum(error, (1 - primal) * jnp.abs(residual.dual + slack).max(0))
        products = jnp.where(bounded, jnp.abs(iterate.slack * ahead.dual - barrier), 0.0).max(0)
        closed = products <= tolerance.gap * size + tolerance.residual**0.5 * barrier
        converged = taken & closed & (error <= tolerance.residual)
        raised = jnp.maximum(10 * state.damping, jnp.maximum(10 * damping, 1e-3 * size))
        steps = state.steps + state.running
        hopeless = ~problem.elastic & (size > _DIVERGED)
        return _State(
            select(taken, iterate, state.iterate),
            jnp.where(taken, state.damping / 4, raised),
            state.running & ~converged & ~hopeless & (steps < most),
            state.converged | converged,
            steps,
        )

    state = _State(
        start, jnp.zeros(wanted.shape), wanted, ~wanted & wanted, 0 * wanted.astype("int32")
    )
    state = jax.lax.while_loop(lambda state: state.running.any(), advance, state)
    return state.iterate, state.converged, state.steps
