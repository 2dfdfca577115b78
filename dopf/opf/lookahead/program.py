"""A mixed-integer program with bilinear terms, held as the sparse arrays that solvers take.

A lookahead states a new problem at every step, and a modelling language would take longer over
that than the solver does.
"""

import dataclasses
import math

import numpy as np
from scipy import sparse

from dopf.pytree import Array, Index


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
    linear: sparse.csr_array
    bilinear: sparse.csr_array  #: (rows, products)
    factors: tuple[Index, Index]  #: the two variables of each product

    def rows(self, x: Array) -> Array:
        return self.linear @ x + self.bilinear @ (x[self.factors[0]] * x[self.factors[1]])

    def holds(self, x: Array, tolerance: float = 1e-4) -> bool:
        rows, whole = self.rows(x), x[self.integer]
        outside = [self.low - x, x - self.high, self.row_low - rows, rows - self.row_high]
        return bool((np.concatenate([*outside, np.abs(whole - whole.round())]) <= tolerance).all())


class MixedProgram:
    """Variables and rows are arrays of their numbers. All arguments broadcast."""

    def __init__(self, penalty: float | None = None) -> None:
        self.penalty = penalty  #: per p.u. beyond a limit; None if limits must hold
        self._variables: list[list[Array]] = []
        self._rows: list[list[Array]] = []
        self._linear: list[list[Array]] = []
        self._products: list[list[Array]] = [[np.zeros(0, int)] * 4]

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
        return _append(self._variables, shape, low, high, cost, integer, start)

    def rows(self, shape: tuple[int, ...], low: Array = -np.inf, high: Array = np.inf) -> Index:
        return _append(self._rows, shape, low, high)

    def limits(self, shape: tuple[int, ...], high: Array, weight: Array) -> Index:
        """Rows for the grid's limits. ``weight`` turns an excess into expected, discounted p.u."""
        rows = self.rows(shape, high=high)
        if self.penalty is not None:
            self.add(rows, self.variables(shape, 0.0, cost=self.penalty * weight), -1.0)
        return rows

    def add(self, rows: Index, variables: Index, factor: Array = 1.0) -> None:
        """Add ``factor * variable`` to each row."""
        self._linear.append(_nonzero(rows, variables, factor))

    def add_product(self, rows: Index, one: Index, other: Index, factor: Array = 1.0) -> None:
        """Add ``factor * one * other`` to each row."""
        self._products.append(_nonzero(rows, one, other, factor))

    def matrices(self) -> Matrices:
        low, high, cost, integer, start = _joined(self._variables)
        row_low, row_high = _joined(self._rows)
        row, column, factor = _joined(self._linear)
        linear = sparse.csr_array((factor, (row, column)), (len(row_low), len(low)))
        row, one, other, factor = _joined(self._products)
        bilinear = sparse.csr_array((factor, (row, np.arange(len(row)))), (len(row_low), len(row)))
        return Matrices(
            low, high, cost, integer, start, row_low, row_high, linear, bilinear, (one, other)
        )


def _append(blocks: list[list[Array]], shape: tuple[int, ...], *fields: Array) -> Index:
    first = sum(len(block[0]) for block in blocks)
    blocks.append([np.full(shape, field).ravel() for field in fields])
    return first + np.arange(math.prod(shape)).reshape(shape)


def _nonzero(*fields: Array) -> list[Array]:
    spread = np.broadcast_arrays(*fields)
    kept = spread[-1] != 0
    return [field[kept] for field in spread]


def _joined(blocks: list[list[Array]]) -> list[Array]:
    return [np.concatenate(field) for field in zip(*blocks, strict=True)]
