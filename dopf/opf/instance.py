"""One instance of a convex program, solved on the host by Clarabel."""

import warnings

import cvxpy as cp
import numpy as np

from dopf.opf.conic import ConicProgram
from dopf.opf.program import Answer, Expression, Read

_PRICED = ("load_p", "load_q")


class ConicInstance(ConicProgram):
    """A `ConicProgram` at its nominal inputs."""

    def parameter(self, name: str, rows: int, read: Read) -> Expression:
        value = self.constant(self.evaluate(read, rows))
        if name not in _PRICED:
            return value
        # As a variable tied to its value, a load has a multiplier of its own.
        load = self.variable(name, rows)
        self.equal(name, value - load)
        return load

    def solve_nominal(self, start: dict[str, np.ndarray] | None = None) -> Answer:
        problem = self.problem()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return Answer("stopped", "numerical error", {}, {})
        if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return Answer("infeasible", problem.status, {}, {})
        if problem.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
            return Answer("unbounded", problem.status, {}, {})
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return Answer("stopped", problem.status, {}, {})
        values = {
            name: np.zeros(x.shape) if x.value is None else x.value
            for name, x in self.variables.items()
        }
        prices = {name: self.cost_unit * self.constraints[name].dual_value for name in _PRICED}
        return Answer("solved", problem.status, values, prices)
