"""The one loop that runs a distributed method, and what an observer sees of it."""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Dispatch
from dopf.errors import InputError, listing
from dopf.layers.consensus.admm import LinkADMM
from dopf.layers.consensus.agents import Choice
from dopf.layers.consensus.graph import AgentGraph
from dopf.layers.consensus.method import Method, State
from dopf.opf.coupled import CoupledProblem
from dopf.pytree import Array, PyTree, traced


class Trace(PyTree):
    """The run at some of its iterations. After a stop the last entry repeats."""

    iteration: Array  #: (marks,)
    objective: Array  #: the sum of the agents' own costs
    residual: Array
    dispatch: Dispatch  #: (marks, steps, devices)
    rows: Array  #: (marks, steps, rows)
    estimates: Array  #: (marks, agents, watched): of the multipliers that were asked for


class Agreement(PyTree):
    """How a run ended. On the paper's model, each vehicle has its energy in any case."""

    dispatch: Dispatch  #: (steps, devices)
    rows: Array  #: (steps, rows): the operator's voltages, loadings and source powers
    objective: Array  #: the sum of the agents' own costs
    residual: Array  #: p.u.: the largest difference between ``rows`` and the devices' effect
    iterations: Array
    converged: Array  #: whether the stopping rule ended the run
    trace: Trace
    state: State  #: to go on from

    @property
    def multipliers(self) -> Array:
        """Each agent's estimate, (agents, steps, rows). They carry no derivative."""
        return self.state.estimates


def negotiate(
    problem: CoupledProblem,
    graph: AgentGraph,
    method: Method | None = None,
    *,
    start: State | None = None,
    marks: Array | None = None,
    watch: Array | None = None,
) -> Agreement:
    """Let the agents solve a problem. Works under ``jit`` and ``vmap``.

    With `LinkADMM`, the default, ``grad`` and ``jvp`` give the derivatives of this linear
    model's solution. They are zero for a run that has not ``converged``.

    Args:
        problem: From `coupled_problem`.
        graph: Of the problem's ``agents``, in their order.
        method: A `LinkADMM` or a `DualSubgradient`.
        start: The ``state`` of the same method's run on a similar problem.
        marks: The rising iterations at which to fill the trace. The last iteration is added.
            `LinkADMM` fills it after every tenth period at most.
        watch: Pairs of a step and a row, (watched, 2), whose multipliers the trace keeps.

    Returns:
        The ``dispatch`` (steps, devices), its ``objective``, the coupling ``residual`` in p.u.,
        the ``iterations``, whether the run ``converged``, each agent's ``multipliers``, the
        ``trace``, and the ``state`` to go on from.
    """
    if graph.agents != problem.agents:
        raise InputError(
            f"the graph's agents ({listing(graph.agents)}) are not the problem's "
            f"({listing(problem.agents)}), in that order"
        )
    method = LinkADMM() if method is None else method
    for name in "iterations", method.tunable[0]:
        value = getattr(method, name)
        if not isinstance(value, jax.core.Tracer) and not 0 < value < np.inf:
            raise InputError(f"{type(method).__name__}: `{name}` must be above 0, not {value}")
    method, weights = jax.tree.map(lambda x: _array(x, float), (method, problem.weights))
    problem = problem.replace(weights=weights)
    marks = np.zeros(0, int) if marks is None else marks
    watch = np.zeros((0, 2), int) if watch is None else watch
    start = _start(problem, graph, method, start)
    return _negotiate(problem, graph, method, start, *map(_array, (marks, watch)))


def _array(values: Array, dtype: type | None = None) -> Array:
    """Numbers stay on the host, since converting them one by one takes as long as an iteration."""
    return (jnp if traced(*jax.tree.leaves(values)) else np).asarray(values, dtype)


@jax.jit
def _start(
    problem: CoupledProblem, graph: AgentGraph, method: Method, earlier: State | None
) -> State:
    """Apart from the loop, so that a first run and a repair share its compilation."""
    return method.start(problem, graph, earlier)


@jax.jit
def _negotiate(
    problem: CoupledProblem,
    graph: AgentGraph,
    method: Method,
    start: State,
    marks: Array,
    watch: Array,
) -> Agreement:
    fixed, graph, method, start = jax.lax.stop_gradient((problem, graph, method, start))
    agents = method.agents(fixed, graph)

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        return method.advance(agents, graph, *carry)

    def stretch(carry: tuple[State, Array], mark: Array) -> tuple[tuple[State, Array], Trace]:
        state, count = jax.lax.while_loop(
            lambda carry: (carry[1] < mark) & ~(carry[0].done.all() | carry[0].given_up),
            advance,
            carry,
        )
        watched = state.estimates[:, watch[:, 0], watch[:, 1]]
        answer = state.answer
        seen = Trace(count, *_observe(fixed, answer), answer.dispatch, answer.rows, watched)
        return (state, count), seen

    marks = jnp.append(jnp.minimum(marks, method.iterations), method.iterations)
    first = start, jnp.zeros((), int)
    (state, count), trace = jax.lax.scan(stretch, first, marks)
    answer = method.differentiable(problem, graph, state)
    objective, residual = _observe(problem, answer)
    converged = state.done.all() & jnp.isfinite(residual)
    objective = jnp.where(converged, objective, jax.lax.stop_gradient(objective))
    return Agreement(
        answer.dispatch, answer.rows, objective, residual, count, converged, trace, state
    )


def _observe(problem: CoupledProblem, answer: Choice) -> tuple[Array, Array]:
    """The objective and the residual, which no agent knows or uses."""
    apart = jax.lax.stop_gradient(problem.coupling(answer.dispatch) - answer.rows)
    return problem.objective(answer.dispatch, answer.rows), jnp.abs(apart).max()
