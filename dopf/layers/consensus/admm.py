"""The fast method: ADMM on the multipliers, with scaled rows, weighted links and restarts.

Each link keeps the last mean ``m`` of its two ends' estimates, and the sum ``y`` of their
differences. Both ends can work those out from the estimates that they exchange.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from dopf.flow.implicit import implicit_tangent
from dopf.layers.consensus.agents import (
    Agents,
    Choice,
    no_copies,
    row_scales,
)
from dopf.layers.consensus.graph import AgentGraph
from dopf.layers.consensus.method import Method, State
from dopf.layers.consensus.splitting import linked_devices
from dopf.opf.coupled import CoupledProblem
from dopf.pytree import Array, PyTree

_RELAXATION = 0.75
#: The periods between two looks at the stopping rule, which costs about as much as one of them.
_BLOCK = 10
#: The blocks before the first restart, and how much longer each next stretch is.
_FIRST, _GROWTH = 10.0, 1.2
#: The linear system of a derivative is iterated to this relative change, for so many blocks.
_SETTLED, _PATIENCE = 1e-7, 5000
#: A run gives up once its residual has stayed within this share of itself for so many restarts.
_FLAT, _STRETCHES = 0.02, 4


class _Links(PyTree):
    """What the ends of the links remember, with its average since the last restart."""

    anchors: Array  #: (links, 2, steps, rows): ``m - y`` at the first end, ``m + y`` at the second
    total: Array
    count: Array
    length: Array  #: the count at which the next restart is due
    residual: Array  #: at the last restart
    flat: Array  #: for how many restarts that has stayed as it was

    @classmethod
    def of(cls, anchors: Array) -> "_Links":
        zero = jnp.zeros(())
        return cls(anchors, jnp.zeros_like(anchors), zero, zero + _FIRST, zero, zero)

    def after(self, anchors: Array, residual: Array = 0.0) -> "_Links":
        """Going on from the average ends the slow circling that nearly linear costs cause."""
        total, count = self.total + anchors, self.count + 1
        due, same = count >= self.length, abs(residual - self.residual) < _FLAT * residual
        return _Links(
            jnp.where(due, total / count, anchors),
            jnp.where(due, 0.0, total),
            jnp.where(due, 0.0, count),
            jnp.where(due, _GROWTH * self.length, self.length),
            jnp.where(due, residual, self.residual),
            jnp.where(due, same * (self.flat + 1), self.flat),
        )


class LinkADMM(Method, kw_only=True):
    """The fast method of `negotiate`: ADMM on the agents' estimates of the multipliers.

    Once per period of the graph, each agent answers its links and sends its new estimate. A link
    that fails is left as it was.

    Args:
        penalty: A cost per squared MW: how firmly a device is held to its last set-point. On the
            general model, 100 stands for a typical price over a typical device's size.
        iterations: The most that are run.
        tolerance: The run stops once the residual is below this many p.u., and no set-point moves
            in a period by more than five times that share of its range.
    """

    tunable: ClassVar[tuple[str, ...]] = ("penalty",)

    penalty: Array = 100.0
    iterations: Array = 20_000
    tolerance: Array = 5e-5

    def agents(self, problem: CoupledProblem, graph: AgentGraph) -> Agents:
        mass = graph.total(link_weights(problem, graph))
        return Agents.of(problem, self.penalty * jnp.outer(1 / mass, row_scales(problem))[:, None])

    def start(self, problem: CoupledProblem, graph: AgentGraph, earlier: State | None) -> State:
        shape, count = problem.coupling.offset.shape, len(problem.agents)
        anchors = jnp.zeros((len(graph.ends), 2, *shape))
        links = _Links.of(anchors if earlier is None else earlier.memory.anchors)
        estimates = jnp.zeros((count, *shape))
        copies = no_copies(problem) if earlier is None else earlier.copies
        return State(estimates, Choice.zero(problem), copies, jnp.zeros(count, bool), links)

    def advance(
        self, agents: Agents, graph: AgentGraph, state: State, iteration: Array
    ) -> tuple[State, Array]:
        rounds = jnp.clip((self.iterations - iteration) // graph.period, 1, _BLOCK).astype(int)
        turns = iteration + np.arange(graph.period)

        def talk(round_: Array, carry: tuple) -> tuple[Array, Array, Choice, Array]:
            # A link that is in several turns needs to work in only one of them.
            working = jax.vmap(graph.working)(turns + round_ * graph.period).any(0)
            choice, copies, estimates = decide(agents, graph, *carry[:2])
            return exchange(graph, carry[0], estimates, working), copies, choice, estimates

        first = state.memory.anchors, state.copies, state.answer, state.estimates
        before, earlier, previous, _ = last = jax.lax.fori_loop(0, rounds - 1, talk, first)
        anchors, copies, choice, estimates = talk(rounds - 1, last)
        moved = choice.replace(rows=previous.rows).distance(previous)
        moved = moved.at[1 + linked_devices(agents.problem)].max(abs(copies - earlier).max((0, 1)))
        still = moved <= 5 * self.tolerance * agents.sizes
        residual = _residual(agents, graph, before, estimates)
        done, links = still & (residual < self.tolerance), state.memory.after(anchors, residual)
        # Where no schedule holds the limits, the residual settles while the multipliers grow.
        given_up = (links.flat >= _STRETCHES) & (residual > 1e-3) & (not agents.problem.paper)
        state = State(estimates, choice, copies, done, links, given_up)
        return state, iteration + rounds * graph.period

    def differentiable(self, problem: CoupledProblem, graph: AgentGraph, state: State) -> Choice:
        return _solution(problem, graph, self, state)


def decide(
    agents: Agents, graph: AgentGraph, anchors: Array, copies: Array
) -> tuple[Choice, Array, Array]:
    """Each agent's choice, next copies and new estimate, from its own data and ends of links."""
    weights = link_weights(agents.problem, graph)
    anchor = graph.collect(weights, anchors) * (1 / graph.total(weights))[:, None, None]
    choice, copies = agents.choose(anchor, copies)
    return choice, copies, agents.ascend(anchor, choice, agents.stiffness)


def exchange(graph: AgentGraph, anchors: Array, estimates: Array, working: Array) -> Array:
    """Each end of a working link moves by the distance from ``m`` to the estimate it hears."""
    heard, mean = estimates[graph.ends[:, ::-1]], (anchors[:, :1] + anchors[:, 1:]) / 2
    return jnp.where(
        working[:, None, None, None], anchors + 2 * _RELAXATION * (heard - mean), anchors
    )


def _residual(agents: Agents, graph: AgentGraph, anchors: Array, estimates: Array) -> Array:
    """The weighted sum of ``estimate - m`` over the links, which needs no private data."""
    weights = link_weights(agents.problem, graph)
    apart = weights[:, None, None, None] * (estimates[graph.ends] - anchors)
    return jnp.abs(apart.sum((0, 1)) / (agents.stiffness[0] * graph.total(weights)[0])).max()


def link_weights(problem: CoupledProblem, graph: AgentGraph) -> Array:
    """Any positive weights converge. These sum to 1, and are known before the run.

    Only the operator knows the price, and with equal weights it has to drag all the links along.
    So they fall with the square of a link's traffic, if every agent sent one unit to the operator.
    As much again goes to the generators' links, since generators move the rows most.
    """
    weights = (1 + graph.traffic) ** 2
    weights = weights / weights.sum()
    if problem.generates.any():
        theirs = np.append(False, problem.generates)[graph.ends].any(axis=1)
        weights = (weights + theirs / theirs.sum()) / 2
    return weights


@jax.custom_jvp
def _solution(problem: CoupledProblem, graph: AgentGraph, method: LinkADMM, state: State) -> Choice:
    return state.answer


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[Choice, Choice]:
    """The links' fixed point moves with the problem, and the agents' choices with both."""
    problem, graph, method, state = primals
    root, unravel = ravel_pytree((state.memory.anchors, state.copies))
    every = np.ones(len(graph.ends), bool)

    def decided(point: Array, problem: CoupledProblem) -> tuple[Choice, Array, Array]:
        return decide(method.agents(problem, graph), graph, *unravel(point))

    def residual(point: Array, problem: CoupledProblem) -> Array:
        _, copies, estimates = decided(point, problem)
        return (
            point - ravel_pytree((exchange(graph, unravel(point)[0], estimates, every), copies))[0]
        )

    slope = jax.linearize(lambda point: residual(point, problem), root)[1]
    transposed = jax.linear_transpose(slope, root)

    def solve(push: Array, transpose: bool) -> Array:
        apply = (lambda x: transposed(x)[0]) if transpose else slope
        return _settle(apply, jnp.where(state.done.all(), push, 0.0))

    moved = implicit_tangent(residual, root, problem, tangents[0], solve)
    change = jax.jvp(
        lambda point, problem: decided(point, problem)[0],
        (root, problem),
        (moved, jax.tree.map(_dense, tangents[0], problem)),
    )[1]
    return state.answer, jax.tree.map(lambda x: jnp.where(state.done.all(), x, 0.0), change)


def _dense(tangent: Any, primal: Array) -> Array:
    if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
        return jax.custom_derivatives.zero_from_primal(primal)
    return tangent


def _settle(apply: Callable[[Array], Array], push: Array) -> Array:
    """Solve ``apply(x) = push`` by the method's own iteration, linearised."""
    close = max(_SETTLED, 100 * jnp.finfo(push.dtype).eps) * jnp.abs(push).max()

    def block(carry: tuple[_Links, Array, Array]) -> tuple[_Links, Array, Array]:
        links, _, count = carry
        x = jax.lax.fori_loop(0, _BLOCK, lambda _, x: x + push - apply(x), links.anchors)
        left = jnp.abs(x - links.anchors).max() / _BLOCK
        return links.after(x), left, count + 1

    links, _, _ = jax.lax.while_loop(
        lambda carry: (carry[1] > close) & (carry[2] < _PATIENCE),
        block,
        (_Links.of(jnp.zeros_like(push)), jnp.full_like(close, jnp.inf), 0),
    )
    return links.anchors
