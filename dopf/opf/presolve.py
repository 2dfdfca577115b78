"""A cone program on the host: what is already decided goes, and Clarabel solves the rest."""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from dopf.opf.clarabel import solve_matrices
from dopf.opf.solution import Status
from dopf.pytree import Array, Index

EQUAL, AT_MOST, CONE = range(3)
#: Bounds closer than this fix their variable.
_CLOSED = 1e-9
_PASSES = 3


class ConeProgram(NamedTuple):
    """Minimise ``x P x / 2 + q x``, with ``b - A x`` in a cone."""

    P: sparse.csr_array
    q: Array
    A: sparse.csr_array
    b: Array
    kind: Index  #: per row: `EQUAL`, `AT_MOST` or `CONE`
    cones: list[int]  #: the sizes of the second-order cones, in the order of their rows


def solve_cone_program(
    program: ConeProgram, priced: Index, tolerance: float
) -> tuple[Array, Array] | None:
    """The solution and the multipliers of the ``priced`` rows, or None if there is none.

    A day has many variables with no room to move, such as those of an empty charging point or of a
    solar plant at night. They would slow each iteration down, and take further ones.
    """
    P, q, A, b, kind, cones = program
    x, free, low, high, count = _bounds(program, priced)
    idle = (count == 0) & (kind != CONE)
    if (np.where(kind == EQUAL, np.abs(A @ x - b), A @ x - b)[idle] > tolerance).any():
        return None
    rows = np.flatnonzero((count > 1) | (kind == CONE) | priced)
    rows = rows[np.argsort(kind[rows], kind="stable")]
    equal = kind[rows] == EQUAL
    identity, columns = sparse.eye_array(free.sum(), format="csr"), A[rows][:, free]
    above, below, rest = np.isfinite(low[free]), np.isfinite(high[free]), (b - A @ x)[rows]
    matrix = sparse.vstack([columns[equal], -identity[above], identity[below], columns[~equal]])
    sides = np.concatenate([rest[equal], -low[free][above], high[free][below], rest[~equal]])
    linear = len(sides) - sum(cones) - equal.sum()
    shape = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(linear)]
    shape += map(clarabel.SecondOrderConeT, cones)
    data = sparse.triu(P[free][:, free], format="csc"), (q + P @ x)[free], matrix.tocsc(), sides
    settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    # Refinement takes a third of the time, and is rarely needed.
    for refined in (False, True):
        outcome, x[free], dual = solve_matrices(
            *data, shape, iterative_refinement_enable=refined, **settings
        )
        if outcome != Status.FAILED:
            break
    multipliers = np.zeros(len(b))
    multipliers[rows] = np.delete(dual, equal.sum() + np.arange(above.sum() + below.sum()))
    return (x, multipliers[priced]) if outcome == Status.OPTIMAL else None


def _bounds(program: ConeProgram, kept: Index) -> tuple[Array, Index, Array, Array, Array]:
    """The values of the fixed variables, which are free, their bounds, and how many a row has."""
    _, q, A, b, kind, _ = program
    pattern = A.astype(bool).astype(float)
    x, free = np.zeros(len(q)), np.ones(len(q), bool)
    low, high = np.full(len(q), -np.inf), np.full(len(q), np.inf)
    for remaining in reversed(range(_PASSES + 1)):
        count = pattern @ free
        rows = np.flatnonzero((count == 1) & (kind != CONE) & ~kept)
        column = (pattern @ (free * np.arange(len(q))))[rows].astype(int)
        factor = (A @ free)[rows]
        level, both = (b - A @ x)[rows] / factor, kind[rows] == EQUAL
        np.minimum.at(high, column[both | (factor > 0)], level[both | (factor > 0)])
        np.maximum.at(low, column[both | (factor < 0)], level[both | (factor < 0)])
        if remaining:
            closed = free & (np.abs(high - low) <= _CLOSED)
            x[closed], free[closed] = high[closed], False
    return x, free, low, high, count
