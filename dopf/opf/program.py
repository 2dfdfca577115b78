"""The little algebra that equations are written in, so that CasADi and CVXPY can both read them.

Every expression has the shape (periods, rows). Sums, differences and products with a number are
the operators; everything else is a method of `Program`.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from dopf.devices import Conditions, Devices, Dispatch
from dopf.errors import InputError
from dopf.opf.solution import Status
from dopf.pytree import Array, Index, PyTree

#: A CasADi or CVXPY expression.
Expression: TypeAlias = Any
#: With no limit relaxed, or with the worst or the total excess as the objective.
Elastic: TypeAlias = Literal[None, "worst", "total"]


class Inputs(PyTree):
    """The numbers of one solve. Those of the conditions and the target are (periods, ...)."""

    conditions: Conditions
    target: Dispatch
    state: Any
    extra: dict[str, Array]

    @classmethod
    def nominal(cls, conditions: Conditions, devices: Devices, periods: int) -> "Inputs":
        """The same conditions in every period, a target of zero and the initial state."""
        held = jax.tree.map(lambda x: np.broadcast_to(x, (periods, *np.shape(x))), conditions)
        zero = np.zeros((periods, devices.size))
        return cls(held, Dispatch(zero, zero), devices.initial_state(), {})


#: Gives a parameter's numbers, broadcastable to (periods, rows). It is traced by JAX.
Read: TypeAlias = Callable[[Inputs], Array]


class Slack(NamedTuple):
    """By how much each of some limits is exceeded, in an elastic program."""

    labels: Sequence[str]
    unit: str
    scale: Array  #: the excess in ``unit`` per unit of the variable


class Answer(NamedTuple):
    """One run of a solver on the host."""

    status: Status
    detail: str  #: the solver's own word for it
    values: dict[str, Array]  #: every variable, (periods, rows)
    sensitivity: dict[str, Array]  #: the cost's derivative in ``load_p`` and ``load_q``, at least


class Program(abc.ABC):
    """An optimisation problem under construction."""

    def __init__(self, nominal: Inputs, elastic: Elastic = None) -> None:
        self.nominal = nominal  #: shows which bounds are infinite, and so can be left out
        self.periods = len(nominal.target.p)
        self.elastic = elastic
        self.costs: list[Expression] = []
        self.cost_unit = 1.0  #: the solver sees the cost divided by this
        self.slacks: dict[str, Slack] = {}
        self._excess: list[Expression] = []

    @abc.abstractmethod
    def variable(self, name: str, rows: int, start: Array = 0.0) -> Expression:
        """An unknown. A local solver sets out from ``start``."""

    @abc.abstractmethod
    def parameter(self, name: str, rows: int, read: Read) -> Expression:
        """Numbers that change from solve to solve."""

    @abc.abstractmethod
    def bound(self, name: str, variable: Expression, lower: Read, upper: Read) -> None:
        """Keep a variable between two bounds, which may be infinite or equal."""

    @abc.abstractmethod
    def equal(self, name: str, expression: Expression) -> None:
        """Require ``expression == 0``."""

    @abc.abstractmethod
    def at_most(self, name: str, expression: Expression) -> None:
        """Require ``expression <= 0``."""

    @abc.abstractmethod
    def within(self, name: str, parts: Sequence[Expression], radius: Expression) -> None:
        """Require, entry by entry, that the Euclidean norm of the parts is at most the radius."""

    @abc.abstractmethod
    def constant(self, values: Array) -> Expression:
        """One value per row, or per period and row."""

    @abc.abstractmethod
    def times(self, factor: Expression, expression: Expression) -> Expression:
        """The product entry by entry. The factor may be an array with one value per row."""

    @abc.abstractmethod
    def linear(self, matrix: sparse.sparray, expression: Expression) -> Expression:
        """A constant matrix applied to the rows, in every period."""

    @abc.abstractmethod
    def total(self, expression: Expression) -> Expression:
        """The sum of all entries."""

    @abc.abstractmethod
    def powers(self, weights: Array, expression: Expression, degree: int) -> Expression:
        """The sum of ``weights * expression ** degree``, with one weight per row."""

    def constrain(self, name: str | None, constraint: Any) -> None:
        """Add a constraint in the modelling language's own form."""
        raise InputError("only a convex model takes CVXPY constraints")

    def take(self, expression: Expression, rows: Index) -> Expression:
        """Some rows, by position."""
        return self.linear(selection(rows, expression.shape[1]), expression)

    def spread(self, expression: Expression, rows: Index, size: int) -> Expression:
        """Add each row into the given one of ``size`` rows."""
        return self.linear(selection(rows, size).T, expression)

    def slack(self, name: str, labels: Sequence[str], unit: str, scale: Array = 1.0) -> Expression:
        """How far each of some limits may be exceeded: zero unless the program is elastic."""
        rows = len(labels)
        if self.elastic is None or not rows:
            return self.constant(np.zeros(rows))
        if self.elastic == "worst" and self._excess:
            return self.take(self._excess[0], np.zeros(rows, int))
        shared = self.elastic == "worst"
        excess = self.variable(f"{name}_excess", 1 if shared else rows)
        self.bound(f"{name}_excess", excess, lambda _: 0.0, lambda _: np.inf)
        self._excess.append(excess)
        if shared:
            return self.take(excess, np.zeros(rows, int))
        self.slacks[f"{name}_excess"] = Slack(labels, unit, scale)
        return excess

    def objective(self) -> Expression:
        """What the solver minimises. In an elastic program the cost only breaks ties."""
        cost = sum(self.costs) * (1 / self.cost_unit)
        if self.elastic is None:
            return cost
        return 1e-6 * cost + sum(self.total(excess) for excess in self._excess)

    def evaluate(self, read: Read, rows: int, inputs: Inputs | None = None) -> Array:
        """The numbers of a parameter, (periods, rows); by default the nominal ones."""
        if inputs is None:
            return np.broadcast_to(np.asarray(read(self.nominal), float), (self.periods, rows))
        return jnp.broadcast_to(jnp.asarray(read(inputs), float), (self.periods, rows))


def selection(rows: Index, size: int) -> sparse.csr_array:
    """The matrix that picks some of ``size`` rows."""
    return sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)), (len(rows), size))
