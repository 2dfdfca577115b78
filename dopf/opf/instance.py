"""One instance of a convex program, solved on the host by Clarabel."""

import numpy as np

from dopf.opf.clarabel import solve_problem
from dopf.opf.conic import ConicProgram
from dopf.opf.program import Answer, Expression, Read
from dopf.opf.solution import Status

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
        outcome, detail = solve_problem(self.problem())
        if outcome != Status.OPTIMAL:
            return Answer(outcome, detail, {}, {})
        values = {
            name: np.zeros(x.shape) if x.value is None else x.value
            for name, x in self.variables.items()
        }
        prices = {name: self.cost_unit * self.constraints[name].dual_value for name in _PRICED}
        return Answer(outcome, detail, values, prices)
