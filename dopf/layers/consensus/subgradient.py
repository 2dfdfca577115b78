"""The paper's method: dual decomposition with proximal consensus (Falsone et al., 2017)."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from dopf.errors import InputError
from dopf.layers.consensus.agents import Agents, Choice, no_copies
from dopf.layers.consensus.graph import AgentGraph
from dopf.layers.consensus.method import Method, State
from dopf.opf.coupled import CoupledProblem
from dopf.pytree import Array, PyTree


class _Memory(PyTree):
    """Each agent's own counters, (agents,)."""

    weight: Array  #: the sum of the steps in its running average
    restarted: Array
    settled: Array  #: for how many iterations its estimate has barely moved
    still: Array  #: for how many its average has
    elapsed: Array  #: (): the iterations so far. In the general model, a next run counts on.


class DualSubgradient(Method, kw_only=True):
    """The plain method of `negotiate`: a dual subgradient with consensus. It has no derivatives.

    Each agent mixes its neighbours' estimates, answers the mix, and steps along its own
    contribution. Its answer is the running average of its choices, weighted by the steps.

    Args:
        step: The paper's beta, of the step ``beta / (k + 1)``. On the general model each row's
            step is scaled as `LinkADMM`'s penalty is.
        restart: Its k_s, the iteration at which the averages start afresh.
        settled: An agent restarts sooner once, for a period of the graph, no step has moved its
            estimate by this much.
        widening: Where the operator has no limit, its range is this many times what the devices
            can reach.
        iterations: The most that are run.
        tolerance: The run stops once no average has moved by more than this (p.u., MW, Mvar) for a
            period of the graph.
    """

    tunable: ClassVar[tuple[str, ...]] = ("step", "restart")

    step: Array = 1000.0
    restart: Array = 600
    settled: Array = 0.0
    widening: Array = 1.0
    iterations: Array = 1500
    tolerance: Array = 1e-9

    def agents(self, problem: CoupledProblem, graph: AgentGraph) -> Agents:
        return Agents.of(problem.replace(reach=self.widening * problem.reach))

    def start(self, problem: CoupledProblem, graph: AgentGraph, earlier: State | None) -> State:
        count = len(problem.agents)
        estimates = jnp.zeros((count, *problem.coupling.offset.shape))
        no, never = jnp.zeros(count, bool), jnp.zeros(count, int)
        elapsed = never[0] if earlier is None or problem.paper else earlier.memory.elapsed
        return State(
            estimates if earlier is None else earlier.estimates,
            Choice.zero(problem),
            no_copies(problem) if earlier is None else earlier.copies,
            no,
            _Memory(jnp.zeros(count), no, never, never, elapsed),
        )

    def advance(
        self, agents: Agents, graph: AgentGraph, state: State, iteration: Array
    ) -> tuple[State, Array]:
        memory, step = state.memory, self.step / (state.memory.elapsed + 1)
        mixed = graph.mix(graph.mixing(iteration), state.estimates)
        choice, copies = agents.choose(mixed, state.copies)
        estimates = agents.ascend(mixed, choice, step * agents.scales)

        due = (iteration >= self.restart) | (memory.settled >= graph.window)
        weight = jnp.where(due & ~memory.restarted, 0.0, memory.weight) + step
        average = state.answer.towards(choice, step / weight)
        still = jnp.where(average.distance(state.answer) < self.tolerance, memory.still + 1, 0)
        calm = jax.lax.cond(
            self.settled > 0,
            lambda: jnp.abs(estimates - mixed).max((1, 2)) < self.settled,
            lambda: jnp.zeros_like(due),
        )
        settled = jnp.where(calm, memory.settled + 1, 0)
        memory = _Memory(weight, memory.restarted | due, settled, still, memory.elapsed + 1)
        return State(estimates, average, copies, still >= graph.window, memory), iteration + 1

    def differentiable(self, problem: CoupledProblem, graph: AgentGraph, state: State) -> Choice:
        return _no_derivative(state.answer, problem)


@jax.custom_jvp
def _no_derivative(answer: Choice, problem: CoupledProblem) -> Choice:
    return answer


@_no_derivative.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    raise InputError("DualSubgradient ends short of the solution; take derivatives with LinkADMM")
