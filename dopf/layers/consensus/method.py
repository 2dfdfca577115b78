"""What every distributed method offers to the loop that runs it."""

import abc
from typing import Any, ClassVar

import numpy as np

from dopf.layers.consensus.agents import Agents, Choice
from dopf.layers.consensus.graph import AgentGraph
from dopf.opf.coupled import CoupledProblem
from dopf.pytree import Array, PyTree


class State(PyTree):
    """What the agents hold between two iterations."""

    estimates: Array  #: (agents, steps, rows): of the multipliers; the only thing ever sent
    answer: Choice  #: what each agent would do if the run ended now
    copies: Array  #: the anchors of the agents' own `Splitting`
    done: Array  #: (agents,): whose own stopping rule is met
    memory: Any  #: the method's
    given_up: Array = np.False_  #: whether the limits seem to be out of reach


class Method(PyTree, abc.ABC, kw_only=True):
    """Its numbers are leaves, so that trying other values compiles nothing."""

    #: The fields that suit one feeder and not another. The first must be positive.
    tunable: ClassVar[tuple[str, ...]]

    iterations: Array  #: at most
    tolerance: Array  #: of the stopping rule; with 0 all the iterations are run

    @abc.abstractmethod
    def agents(self, problem: CoupledProblem, graph: AgentGraph) -> Agents:
        """Their own problems, as this method poses them."""

    @abc.abstractmethod
    def start(self, problem: CoupledProblem, graph: AgentGraph, earlier: State | None) -> State:
        """With estimates of zero, or going on from an ``earlier`` run on a similar problem."""

    @abc.abstractmethod
    def advance(
        self, agents: Agents, graph: AgentGraph, state: State, iteration: Array
    ) -> tuple[State, Array]:
        """The state after one or more iterations, and the count of them so far.

        An iteration is one turn of the graph, with at most one message each way on each link.
        """

    @abc.abstractmethod
    def differentiable(self, problem: CoupledProblem, graph: AgentGraph, state: State) -> Choice:
        """The answer of a finished run, with the derivatives of the problem's solution."""
