"""A cone program put together from blocks of rows, for Clarabel.

Cross-validation solves thousands of small programs, each of its own shape. CVXPY would take ten
times as long to compile one as Clarabel takes to solve it.
"""

import math

import clarabel
import numpy as np
from scipy import sparse

from dopf.opf.clarabel import solve_matrices
from dopf.opf.solution import Status
from dopf.pytree import Array, Index

#: Variables and their coefficients, which broadcast to (*rows, terms).
Term = tuple[Index, Array]
#: Most of the cost is beyond any policy's reach, so the gap must be small beside it.
_SETTINGS = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9}


class ConeBuilder:
    """Minimise ``x' P x / 2 + q' x``, where each block of rows is an affine function in a cone."""

    def __init__(self) -> None:
        self.size = self._rows = 0
        self._entries: list[tuple[Index, Index, Array]] = []
        self._offsets: list[Array] = []
        self._cones: list[object] = []
        self._linear: list[Term] = []

    def variables(self, *shape: int) -> Index:
        first, self.size = self.size, self.size + math.prod(shape)
        return np.arange(first, self.size).reshape(shape)

    def charge(self, variables: Index, price: Array) -> None:
        self._linear.append((variables, price))

    def zero(self, offset: Array, row: Index, variable: Index, coefficient: Array) -> None:
        """Equalities, given by the entries of their matrix."""
        self._entries.append((self._rows + row, variable, coefficient))
        self._close(offset, [clarabel.ZeroConeT(offset.size)])

    def nonnegative(self, offset: Array, *terms: Term) -> None:
        """``offset + sum(coefficient * variable) >= 0``, summed along each term's last axis."""
        self._add(offset, terms)
        self._close(offset, [clarabel.NonnegativeConeT(offset.size)])

    def second_order(self, offset: Array, *terms: Term) -> None:
        """Along the last axis of ``offset``, the first row is at least the norm of the others."""
        self._add(offset, terms)
        self._close(offset, [clarabel.SecondOrderConeT(offset.shape[-1])] * len(offset))

    def _add(self, offset: Array, terms: tuple[Term, ...]) -> None:
        row = self._rows + np.arange(offset.size).reshape(*offset.shape, 1)
        for term in terms:
            rows, variables, coefficients = np.broadcast_arrays(row, *term)
            used = coefficients != 0
            self._entries.append((rows[used], variables[used], coefficients[used]))

    def _close(self, offset: Array, cones: list[object]) -> None:
        self._rows += offset.size
        self._offsets.append(offset.ravel())
        self._cones += cones

    def solve(self, row: Index, column: Index, curvature: Array) -> tuple[Status, Array]:
        """The arguments are the entries of the upper triangle of P."""
        quadratic = sparse.csc_matrix((curvature, (row, column)), (self.size, self.size))
        linear = np.zeros(self.size)
        for variables, price in self._linear:
            linear[variables] += price
        rows, columns, entries = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_matrix((-entries, (rows, columns)), (self._rows, self.size))
        offsets = np.concatenate(self._offsets)
        return solve_matrices(quadratic, linear, matrix, offsets, self._cones, **_SETTINGS)[:2]
