"""A mixed-integer linear program, held as the sparse arrays that HiGHS takes.

A lookahead states a new problem at every step, and a modelling language would take longer over
that than the solver does.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dopf.opf.solution import Status
from dopf.pytree import Array, Index


@dataclasses.dataclass(frozen=True)
class Matrices:
    """Minimise ``cost @ x`` with ``row_low <= linear @ x <= row_high`` and ``low <= x <= high``."""

    low: Array
    high: Array
    cost: Array
    integer: Index
    start: Array  #: for a local solver
    row_low: Array
    row_high: Array
    linear: sparse.csr_array
    penalty: float | None  #: that of the `MixedProgram`


class Result(NamedTuple):
    """How a search ended, and its best point if it found one."""

    status: Status
    x: Array = None
    objective: float = np.nan


class MixedProgram:
    """Variables and rows are arrays of their numbers. All arguments broadcast."""

    def __init__(self, penalty: float | None = None) -> None:
        self.penalty = penalty  #: per p.u. beyond a limit; None if limits must hold
        self._variables: list[list[Array]] = []
        self._rows: list[list[Array]] = []
        self._linear: list[list[Array]] = []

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
        spread = np.broadcast_arrays(rows, variables, factor)
        self._linear.append([field[spread[-1] != 0] for field in spread])

    def matrices(self) -> Matrices:
        low, high, cost, integer, start = _joined(self._variables)
        row_low, row_high = _joined(self._rows)
        row, column, factor = _joined(self._linear)
        linear = sparse.csr_array((factor, (row, column)), (len(row_low), len(low)))
        return Matrices(low, high, cost, integer, start, row_low, row_high, linear, self.penalty)


def highs(problem: Matrices, gap: float, seconds: float) -> Result:
    """Search until the relative ``gap`` is closed, or the time is up."""
    import highspy

    solver, matrix = highspy.Highs(), problem.linear
    options = {"output_flag": False, "mip_rel_gap": gap, "time_limit": seconds}
    # On problems this small, these take longer than the search that they are meant to shorten.
    slow = ("feasibility_jump", "rins", "rens", "root_reduced_cost")
    options |= {f"mip_heuristic_run_{name}": False for name in slow}
    options |= {"mip_allow_restart": False, "mip_detect_symmetry": False}
    for name, value in options.items():
        solver.setOptionValue(name, value)
    solver.passModel(
        *(matrix.shape[1], matrix.shape[0], matrix.nnz),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(problem.cost, problem.low, problem.high, problem.row_low, problem.row_high),
        *(matrix.indptr, matrix.indices, matrix.data, problem.integer.astype(np.int32)),
    )
    solver.run()
    end = solver.getModelStatus().name
    if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        infeasible = end in ("kInfeasible", "kUnboundedOrInfeasible")
        return Result(Status.INFEASIBLE if infeasible else Status.FAILED)
    x = np.array(solver.getSolution().col_value)
    return Result(Status.OPTIMAL if end == "kOptimal" else Status.FEASIBLE, x, problem.cost @ x)


def _append(blocks: list[list[Array]], shape: tuple[int, ...], *fields: Array) -> Index:
    first = sum(len(block[0]) for block in blocks)
    blocks.append([np.full(shape, field).ravel() for field in fields])
    return first + np.arange(math.prod(shape)).reshape(shape)


def _joined(blocks: list[list[Array]]) -> list[Array]:
    return [np.concatenate(field) for field in zip(*blocks, strict=True)]
