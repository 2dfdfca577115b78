"""The best dispatch if the forecast holds, and the value that it puts on stored energy."""

from typing import NamedTuple

import numpy as np

from dopf.opf.robust.assembly import Future
from dopf.opf.robust.master import ELASTIC
from dopf.opf.robust.problem import RobustProblem
from dopf.opf.solution import Status
from dopf.opf.sparse import SparseProgram
from dopf.pytree import Array, Index

#: Of the network's limits that an answer breaks, so many per period enter the next program.
_ENTERING = 3


class Schedule(NamedTuple):
    """A dispatch of consecutive periods."""

    setpoints: Array  #: (periods, 2, devices)
    future: Future  #: (periods, devices): what the later periods make of each
    binding: Index  #: (periods, quantities): the network's limits that hold it back

    @classmethod
    def idle(cls, periods: int, setpoints: Array, quantities: int) -> "Schedule":
        """The same set-points throughout, which no limit holds back."""
        future = Future(*np.zeros((4, periods, setpoints.shape[-1])))
        return cls(
            np.tile(setpoints, (periods, 1, 1)), future, np.zeros((periods, quantities), bool)
        )


def solve(problem: RobustProblem, margin: Array | None, start: Index) -> Schedule:
    """The optimum of a problem without errors, or else its least violation of the network's limits.

    Those are tightened by ``margin``, (2, quantities), from below and from above. The program holds
    the ones marked in ``start``, and then whichever its answers break.
    """
    grid, (matrix, direct) = problem.grid_rows, problem.quantities
    lower, upper = problem.lower - direct[:, 0], problem.upper - direct[:, 0]
    period, quantity = np.nonzero(grid >= 0)
    rows = grid[period, quantity]
    if margin is not None:
        lower[rows] += margin[0, quantity]
        upper[rows] -= margin[1, quantity]
    held = ~problem.on_grid
    held[grid[start & (grid >= 0)]] = True
    while True:
        bounds = np.where(held, lower, -np.inf), np.where(held, upper, np.inf)
        solved, inputs, prices = _program(problem, *bounds)
        values = matrix @ inputs
        excess = np.zeros(grid.shape)
        excess[period, quantity] = (np.maximum(lower - values, values - upper) * ~held)[rows]
        worst = np.argsort(np.argsort(-excess)) < _ENTERING
        entering = grid[worst & (excess > 1e-6)] if solved else np.flatnonzero(~held)
        if not len(entering):
            break
        held[entering] = True
    setpoints = problem.setpoints.inputs @ inputs + problem.setpoints.direct[:, 0]
    setpoints, prices = setpoints.reshape(problem.periods, 2, -1), np.r_[prices, 0.0]
    # The values fall as a store fills: here by the marginal price, over the range of its power.
    typical = np.median(np.abs(prices[problem.source_rows[:, 0]]))
    stiffness = (
        typical / (2 * np.where(problem.ranges > 0, problem.ranges, np.inf)) + 0 * setpoints[:, 0]
    )
    energy, output = prices[problem.link_rows]
    future = Future(energy, output, setpoints[:, 0], stiffness)
    binding = np.abs(prices[grid]) * problem.reach[grid] > 1e-4 * typical
    return Schedule(setpoints, future, binding)


def _program(problem: RobustProblem, lower: Array, upper: Array) -> tuple[bool, Array, Array]:
    """Whether it is solved, the inputs, and the multiplier of each quantity; or else zeros."""
    unit, money = problem.units(np.zeros(1))
    scale, program = unit * problem.reach, SparseProgram()
    inputs = program.variables(problem.slope.shape, cost=problem.slope * unit / money)
    one, other, curvature = problem.curvature_entries
    program.charge((one, other, curvature * unit**2 / money / 2))
    # Margins can make soft limits cross, so each side has a row of its own.
    equal = lower == upper
    low = np.stack([lower, np.full_like(lower, -np.inf)])
    high = np.stack([np.where(equal, upper, np.inf), np.where(equal, np.inf, upper)])
    rows = program.rows(low.shape, low=low / scale, high=high / scale)
    row, matrix = problem.entry_rows, problem.quantities.inputs
    program.add(rows[:, row], (matrix.indices, matrix.data / problem.reach[row]))
    for own, sign, side in zip(rows, (1, -1), (lower, upper), strict=True):
        elastic = own[problem.soft & np.isfinite(side) & ~equal]
        program.add(elastic, (program.variables(elastic.shape, 0.0, cost=ELASTIC), sign))
    status, x, multipliers = program.solve()
    if status != Status.OPTIMAL:
        return False, np.zeros(len(inputs)), np.zeros(len(lower))
    return True, unit * x[inputs], multipliers[rows].sum(axis=0) * money / scale
