"""A program put together from blocks of variables and rows, as the arrays that solvers take.

A lookahead states a new problem at every step, and cross-validation thousands of small ones. A
modelling language would take ten times as long to compile one as the solver takes to solve it.
"""

import dataclasses
import functools
import math
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from dopf.opf.clarabel import solve_matrices
from dopf.opf.solution import Status
from dopf.pytree import Array, Index

#: ``(variables, factor)``, or ``(one, other, factor)`` for the product of two variables.
Term = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Matrices:
    """Minimise ``cost @ x`` with ``row_low <= rows(x) <= row_high`` and ``low <= x <= high``."""

    low: Array
    high: Array
    cost: Array
    integer: Index
    start: Array  #: for a local solver
    row_low: Array
    row_high: Array
    entries: list[Array]  #: the row, the variable and the factor of each linear term
    products: list[Array]  #: the row, the two variables and the factor of each product
    squares: list[Array]  #: the two variables and the factor of each product in the cost

    @functools.cached_property
    def linear(self) -> sparse.csr_array:
        row, column, factor = self.entries
        return sparse.csr_array((factor, (row, column)), (len(self.row_low), len(self.low)))

    @functools.cached_property
    def bilinear(self) -> sparse.csr_array:
        """(rows, products)."""
        row, *_, factor = self.products
        return sparse.csr_array((factor, (row, np.arange(len(row)))), (len(self.row_low), len(row)))

    def holds(self, x: Array, tolerance: float = 1e-4) -> bool:
        (_, one, other, _), whole = self.products, x[self.integer]
        rows = self.linear @ x + self.bilinear @ (x[one] * x[other])
        outside = [self.low - x, x - self.high, self.row_low - rows, rows - self.row_high]
        return bool((np.concatenate([*outside, np.abs(whole - whole.round())]) <= tolerance).all())


class SparseProgram:
    """Variables and rows are arrays of their numbers. All arguments broadcast.

    A row that meets several variables is their sum, so rows (n, 1) sum terms (n, m).
    """

    def __init__(self) -> None:
        self.size = self.height = 0  #: the variables and the rows so far
        self._variables: list[list[Array]] = []
        self._rows: list[list[Array]] = []
        self._cones: list[Index] = []
        self._terms: list[Term] = []  #: each led by its rows
        self._costs: list[Term] = []

    def variables(
        self,
        shape: tuple[int, ...],
        low: Array = -np.inf,
        high: Array = np.inf,
        *,
        cost: Array = 0.0,
        integer: bool = False,
        start: Array = 0.0,
    ) -> Index:
        first, self.size = self.size, self.size + math.prod(shape)
        self._variables.append(_block(shape, low, high, cost, integer, start))
        return np.arange(first, self.size).reshape(shape)

    def rows(
        self,
        shape: tuple[int, ...],
        *terms: Term,
        low: Array = -np.inf,
        high: Array = np.inf,
        offset: Array = 0.0,
    ) -> Index:
        """Require ``low <= offset + terms <= high``."""
        first, self.height = self.height, self.height + math.prod(shape)
        self._rows.append(_block(shape, low, high, offset))
        self.add(rows := np.arange(first, self.height).reshape(shape), *terms)
        return rows

    def equations(self, shape: tuple[int, ...], *terms: Term, value: Array = 0.0) -> Index:
        return self.rows(shape, *terms, low=value, high=value)

    def cones(self, offset: Array) -> Index:
        """Rows (cones, size), of which the first is at least the norm of the others."""
        self._cones.append(self.rows(offset.shape, low=0.0, offset=offset))
        return self._cones[-1]

    def add(self, rows: Index, *terms: Term) -> None:
        self._terms += [(rows, *term) for term in terms]

    def charge(self, *terms: Term) -> None:
        """Add to the cost."""
        self._costs += terms

    def matrices(self) -> Matrices:
        low, high, cost, integer, start = _joined(self._variables)
        row_low, row_high, offset = _joined(self._rows)
        charged, price = entries(self._costs, 2)
        columns = low, high, cost + np.bincount(charged, price, self.size), integer, start
        terms = entries(self._terms, 3), entries(self._terms, 4), entries(self._costs, 3)
        return Matrices(*columns, row_low - offset, row_high - offset, *terms)

    def solve(self, gap: float = 1e-8) -> tuple[Status, Array, Array]:
        """By Clarabel, for linear rows and cones, a convex cost, and no whole numbers.

        Gives the variables, and each row's multiplier: the cost's rise per unit of its offset.
        """
        problem, every = self.matrices(), np.arange(self.size)
        # The bounds of the variables are further rows.
        bounds = [self.height + every, every, np.ones(self.size)]
        row, column, factor = _joined([problem.entries, bounds])
        low, high = _joined([[problem.row_low, problem.row_high], [problem.low, problem.high]])
        equal, conic = low == high, np.zeros(len(low), bool)
        for rows in self._cones:
            conic[rows] = True
        # Clarabel takes the equations, the upper limits, the lower limits and the cones in turn.
        stated = np.array([equal, high < np.inf, (low > -np.inf) & ~conic, conic])
        stated[1:3] &= ~equal
        sign, counts = np.array([1.0, 1.0, -1.0, -1.0]), stated.sum(axis=1)
        place, (kind, entry) = stated.cumsum().reshape(stated.shape) - 1, stated[:, row].nonzero()
        matrix = sign[kind] * factor[entry], (place[kind, row[entry]], column[entry])
        cones = [clarabel.ZeroConeT(counts[0]), clarabel.NonnegativeConeT(counts[1] + counts[2])]
        cones += [clarabel.SecondOrderConeT(len(cone)) for rows in self._cones for cone in rows]
        one, other, weight = problem.squares
        upper = weight * (1.0 + (one == other)), (np.minimum(one, other), np.maximum(one, other))
        multipliers = np.zeros(stated.shape)
        status, x, multipliers[stated] = solve_matrices(
            sparse.csc_array(upper, (self.size, self.size)),
            problem.cost,
            sparse.csc_array(matrix, (counts.sum(), self.size)),
            np.array([high, high, -low, -low])[stated],
            cones,
            tol_gap_abs=gap,
            tol_gap_rel=gap,
        )
        return status, x, (sign @ multipliers)[: self.height]


def entries(terms: list[Term], length: int) -> list[Array]:
    """The terms of some length as so many flat arrays, without the entries whose factor is zero."""
    blocks = [_block(np.broadcast(*term).shape, *term) for term in terms if len(term) == length]
    fields = _joined([length * [np.zeros(0, int)], *blocks])
    kept = fields[-1] != 0
    return [field[kept] for field in fields]


def _block(shape: tuple[int, ...], *fields: Array) -> list[Array]:
    return [np.full(shape, field).ravel() for field in fields]


def _joined(blocks: list[list[Array]]) -> list[Array]:
    return [np.concatenate(field) for field in zip(*blocks, strict=True)]
