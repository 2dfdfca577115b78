"""A `Program` in CVXPY."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from dopf.errors import InputError
from dopf.opf.program import Elastic, Expression, Inputs, Program, Read
from dopf.pytree import Array

#: A bound beyond this many typical powers stands for "none", and would only cost accuracy.
_HUGE = 1e5


class ConicProgram(Program):
    """A disciplined parametrised program: it is compiled once, for any value of its parameters."""

    def __init__(self, nominal: Inputs, elastic: Elastic = None) -> None:
        super().__init__(nominal, elastic)
        self.variables: dict[str, cp.Variable] = {}
        self.parameters: dict[str, tuple[cp.Parameter, Read]] = {}
        self.constraints: dict[str, cp.Constraint] = {}

    def variable(self, name: str, rows: int, start: Array = 0.0) -> Expression:
        if not rows:
            return self.constant(np.zeros(0))
        _refuse_twice("variable", name, self.variables)
        self.variables[name] = cp.Variable((self.periods, rows), name)
        return self.variables[name]

    def parameter(self, name: str, rows: int, read: Read) -> Expression:
        if not rows:
            return self.constant(np.zeros(0))
        _refuse_twice("parameter", name, self.parameters)
        self.parameters[name] = cp.Parameter((self.periods, rows), name), read
        return self.parameters[name][0]

    def bound(self, name: str, variable: Expression, lower: Read, upper: Read) -> None:
        size = variable.shape[1]
        for side, sign, read in ("min", -1, lower), ("max", 1, upper):
            rows = np.flatnonzero((sign * self.evaluate(read, size) < _HUGE).all(0))

            def some(inputs: Inputs, read: Read = read, rows: Array = rows) -> Array:
                return self.evaluate(read, size, inputs)[:, rows].clip(-_HUGE, _HUGE)

            level = self.parameter(f"{name}_{side}", len(rows), some)
            self.at_most(f"{name}_{side}", sign * (self.take(variable, rows) - level))

    def constrain(self, name: str | None, constraint: cp.Constraint) -> None:
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"expected one CVXPY constraint, not a {type(constraint).__name__}")
        name = name or f"constraint_{len(self.constraints)}"
        _refuse_twice("constraint", name, self.constraints)
        self.constraints[name] = constraint

    def equal(self, name: str, expression: Expression) -> None:
        if expression.size:
            self.constrain(name, expression == 0)

    def at_most(self, name: str, expression: Expression) -> None:
        if expression.size:
            self.constrain(name, expression <= 0)

    def within(self, name: str, parts: Sequence[Expression], radius: Expression) -> None:
        if radius.size:
            stacked = cp.vstack([cp.vec(part, order="F") for part in parts])
            self.constrain(name, cp.SOC(cp.vec(radius, order="F"), stacked, axis=0))

    def constant(self, values: Array) -> Expression:
        full = np.broadcast_to(values, (self.periods, np.shape(values)[-1])).astype(float)
        # CVXPY has no empty expressions, but NumPy's take part in the same operations.
        return cp.Constant(full) if full.size else full

    def times(self, factor: Expression, expression: Expression) -> Expression:
        if not expression.size:
            return expression
        factor = self.constant(factor) if isinstance(factor, np.ndarray) else factor
        return cp.multiply(factor, expression)

    def linear(self, matrix: sparse.sparray, expression: Expression) -> Expression:
        if not matrix.count_nonzero():
            return self.constant(np.zeros(matrix.shape[0]))
        matrix = sparse.csc_array(matrix.T, copy=True)
        matrix.eliminate_zeros()
        return expression @ matrix

    def total(self, expression: Expression) -> Expression:
        return cp.sum(expression) if expression.size else 0.0

    def powers(self, weights: Array, expression: Expression, degree: int) -> Expression:
        if degree == 1 or not expression.size:
            return self.total(self.times(weights, expression))
        return self.total(self.times(weights, cp.power(expression, degree)))

    def problem(self) -> cp.Problem:
        return cp.Problem(cp.Minimize(self.objective()), list(self.constraints.values()))


def _refuse_twice(kind: str, name: str, known: dict[str, Expression]) -> None:
    if name in known:
        raise InputError(f"the problem already has a {kind} named '{name}'")
