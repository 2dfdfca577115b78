"""The problem over one horizon, with every device reduced to its inputs; and its answer.

A policy is a matrix (inputs, 1 + periods * sources). Its first column is the schedule e, and the
rest is the response D to the forecast errors. Everything else is an affine function of it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from dopf.devices import Dispatch
from dopf.errors import InputError
from dopf.opf.solution import Status
from dopf.pytree import Array, Index, PyTree, static
from dopf.uncertainty.ambiguity import Ambiguity

#: The risks as constraints, or priced: all of each as in the paper, or only what is above zero.
Form = Literal["penalty", "excess", "constraint"]


class Affine(NamedTuple):
    """Some values, as ``inputs @ u + direct @ (1, errors)``."""

    inputs: sparse.csr_array
    direct: Array

    def take(self, rows: Index) -> "Affine":
        return Affine(self.inputs[rows], self.direct[rows])


class Sides(NamedTuple):
    """The limits that carry a risk, each as ``sign * quantity <= bound``."""

    quantity: Index
    sign: Array
    bound: Array


class ReservePolicy(PyTree):
    """An affine policy, and what follows from it. Errors are (..., periods, sources).

    The errors of the first periods are enough for the set-points of those periods.
    """

    setpoints: Array  #: (periods, 2, devices, 1 + errors): schedule and response, of p and q
    limits: Array  #: (limits, 1 + errors): the same for the excess over each limit
    quadratic: Array  #: (1 + errors, 1 + errors): the cost, as a quadratic form
    expected_cost: Array  #: over the samples
    risk: Array  #: the predicted CVaR of the excess over each limit
    objective: Array
    status: Array  #: a `Status`
    on_grid: Index = static()  #: which limits are the network's
    period: Index = static()  #: of each limit

    @property
    def solved(self) -> Array:
        """If not, a layer's policy is zero, and any other is the least violating."""
        return self.status == Status.OPTIMAL

    def dispatch(self, errors: Array) -> Dispatch:
        """The set-points, (..., periods, devices). Those of the wind farms are their output."""
        periods = errors.shape[-2]
        table = self.setpoints[:periods, ..., : 1 + periods * errors.shape[-1]]
        flat = _apply(table.reshape(-1, table.shape[-1]), errors)
        return Dispatch.of(flat.reshape(*errors.shape[:-2], *table.shape[:-1]))

    def excess(self, errors: Array) -> Array:
        """How far each limit is exceeded on the linear model, (..., limits)."""
        return _apply(self.limits, errors)

    def cost(self, errors: Array) -> Array:
        """The cost of all the periods, on the linear model."""
        half = _apply(self.quadratic, errors)
        return half[..., 0] + (half[..., 1:] * errors.reshape(*errors.shape[:-2], -1)).sum(-1)


def _apply(table: Array, errors: Array) -> Array:
    flat = errors.reshape(*errors.shape[:-2], -1)
    if flat.shape[-1] != table.shape[-1] - 1:
        raise InputError(
            f"errors of shape {errors.shape} are not (..., periods, sources) of the plan"
        )
    return table[:, 0] + flat @ table[:, 1:].T


@dataclasses.dataclass(frozen=True, eq=False)
class RobustProblem:
    """Minimise the expected ``u' curvature u / 2 + slope' u + constant`` within the limits."""

    periods: int
    sources: int  #: of error, in each period
    input_since: Index  #: the earliest period whose decisions each input sums up
    input_period: Index
    curvature: sparse.csr_array
    slope: Array
    constant: float
    setpoints: Affine  #: (periods, 2, devices), flattened
    quantities: Affine
    #: A quantity whose limits are equal is held there for every error, as the balance is.
    lower: Array
    upper: Array
    period: Index  #: of each quantity
    labels: Sequence[tuple[str, str]]  #: name and unit
    #: Positions among the quantities, or -1: (periods, quantities) of the network's, (periods, 2)
    #: of the balance and the source's power, and (2, periods, devices) of the state equation and
    #: the ramp that lead on from a period.
    grid_rows: Index
    source_rows: Index
    link_rows: Index
    #: The lower limits of the ranges that errors narrow, and those ranges, (limits, 1 + errors).
    floors: tuple[Index, Array]
    ranges: Array  #: the MW over which each device with a memory can move, and else zero
    memory: int | None = None  #: the periods of errors that an input responds to, its own included

    @functools.cached_property
    def on_grid(self) -> Index:
        return np.isin(np.arange(len(self.lower)), self.grid_rows)

    @functools.cached_property
    def soft(self) -> Index:
        """The quantities that can go beyond their limits: the network's and the source's."""
        return self.on_grid | np.isin(np.arange(len(self.lower)), self.source_rows[:, 1])

    @functools.cached_property
    def pinned(self) -> Index:
        return np.flatnonzero(self.lower == self.upper)

    @functools.cached_property
    def sides(self) -> Sides:
        bounds = np.stack([self.upper, -self.lower], axis=1)
        quantity, side = np.nonzero(np.isfinite(bounds) & (self.lower != self.upper)[:, None])
        return Sides(quantity, 1.0 - 2 * side, bounds[quantity, side])

    @functools.cached_property
    def per_error(self) -> float:
        """The most MW by which a unit of an error moves the balance or an available power."""
        moved = np.vstack([self.quantities.direct[self.source_rows[:, 0]], self.floors[1]])
        return np.abs(moved[:, 1:]).max(initial=0.0) or 1.0

    @functools.cached_property
    def entry_rows(self) -> Index:
        starts = self.quantities.inputs.indptr
        return np.repeat(np.arange(len(starts) - 1), np.diff(starts))

    @functools.cached_property
    def reach(self) -> Array:
        """The most that each quantity changes per MW of any input or error."""
        inputs, direct = self.quantities
        most = np.abs(direct[:, 1:]).max(axis=1, initial=0.0) / self.per_error
        np.maximum.at(most, self.entry_rows, np.abs(inputs.data))
        return np.where(most > 0, most, 1.0)

    @functools.cached_property
    def curvature_entries(self) -> tuple[Index, Index, Array]:
        return sparse.find(self.curvature)

    def units(self, errors: Array) -> tuple[float, float]:
        """A typical error in MW, and what it typically costs. Solvers work in these."""
        demand = np.abs(self.quantities.direct[self.source_rows[:, 0]]).max()
        power = max(errors.std() * self.per_error, 1e-2 * demand) or 1.0
        curved = power**2 * self.curvature_entries[2].max(initial=0.0)
        return power, max(power * np.abs(self.slope).max(), curved) or 1.0

    def oldest(self, period: Any) -> Any:
        """The first period whose errors an input of some period responds to."""
        return np.maximum(period + 1 - (self.memory or self.periods), 0)

    @functools.cached_property
    def since(self) -> Index:
        """The first period whose errors each quantity depends on."""
        since = self.period.copy()
        np.minimum.at(since, self.entry_rows, self.input_since[self.quantities.inputs.indices])
        return self.oldest(since)

    @functools.cached_property
    def causal(self) -> Index:
        """Which entries of a policy may differ from zero."""
        return self._columns(self.oldest(self.input_since), self.input_period)

    @functools.cached_property
    def known(self) -> Index:
        """The same for the quantities."""
        return self._columns(self.since, self.period)

    def _columns(self, first: Index, last: Index) -> Index:
        period = np.repeat(np.arange(self.periods), self.sources)
        within = (first[:, None] <= period) & (period <= last[:, None])
        return np.hstack([np.ones((len(within), 1), bool), within])

    def facing(self, ambiguity: Ambiguity) -> "RobustProblem":
        """The problem for some errors. Those of another horizon or other sources are refused.

        The sun never gives less than nothing, but an affine model of a dim hour may say so, and
        would leave no set-point between the limits. The lower limit then falls with the upper.
        """
        if (shape := ambiguity.samples.shape)[1:] != (self.periods, self.sources):
            raise InputError(
                f"the errors have shape {shape}, and the problem has {self.periods} periods and "
                f"{self.sources} wind farms or other sources of error; they must be (samples, "
                "periods, sources)"
            )
        rows, ranges = self.floors
        room, narrowing = 0.95 * ranges[:, 0], ambiguity.bound(-ranges[:, 1:]) if len(rows) else 0
        if not np.any(narrowing > room):
            return self
        direct = self.quantities.direct.copy()
        direct[rows, 1:] -= (1 - room / np.maximum(narrowing, room))[:, None] * ranges[:, 1:]
        return dataclasses.replace(self, quantities=Affine(self.quantities.inputs, direct))

    def excess(self, policy: Array, matrix: Callable[[Any], Any] = lambda x: x) -> Array:
        """The excess over each limit, (limits, 1 + errors). ``matrix`` converts sparse ones."""
        quantity, sign, bound = self.sides
        values = matrix(self.quantities.inputs) @ policy + self.quantities.direct
        return sign[:, None] * values[quantity] - np.outer(bound, np.arange(policy.shape[1]) == 0)

    def reserves(
        self, policy: Array, samples: Array, matrix: Callable[[Any], Any] = lambda x: x
    ) -> ReservePolicy:
        """What a policy does, with its `ReservePolicy.risk` still to be filled in."""
        first = np.arange(policy.shape[1]) == 0
        setpoints = matrix(self.setpoints.inputs) @ policy + self.setpoints.direct
        quadratic = policy.T @ (matrix(self.curvature) @ policy) / 2
        quadratic += first[:, None] * (self.slope @ policy + self.constant * first)
        found = ReservePolicy(
            setpoints.reshape(self.periods, 2, -1, len(first)),
            self.excess(policy, matrix),
            quadratic,
            *(None, None, None, np.int32(Status.OPTIMAL)),
            on_grid=self.on_grid[self.sides.quantity],
            period=self.period[self.sides.quantity],
        )
        return found.replace(expected_cost=found.cost(samples).mean())


def priced(reserves: ReservePolicy, risk: Array, form: Form, rho: float) -> ReservePolicy:
    """With the risk, and the objective that it gives."""
    charged = {"penalty": risk, "excess": risk * (risk > 0), "constraint": 0 * risk}[form]
    return reserves.replace(risk=risk, objective=reserves.expected_cost + rho * charged.sum())
