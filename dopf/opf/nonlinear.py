"""A `Program` in CasADi, solved by Ipopt."""

import functools
from collections.abc import Sequence
from typing import Any

import casadi
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from dopf.opf.program import Answer, Elastic, Expression, Inputs, Program, Read
from dopf.opf.solution import Status
from dopf.pytree import Array

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    # An "acceptable" point counts as solved, so its scaled KKT error is held to 1e-7, and its
    # unscaled residuals to no more than Ipopt allows a converged one.
    "acceptable_tol": 1e-7,
    "acceptable_dual_inf_tol": 1.0,
    "acceptable_compl_inf_tol": 1e-4,
    "acceptable_constr_viol_tol": 1e-5,
    "acceptable_iter": 5,
    "max_iter": 300,
    "bound_relax_factor": 1e-10,
    "honor_original_bounds": "yes",
    "mu_init": 1e-2,
}
_OUTCOMES: dict[str, Status] = {
    "Solve_Succeeded": Status.OPTIMAL,
    "Solved_To_Acceptable_Level": Status.OPTIMAL,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
}


class NonlinearProgram(Program):
    """Once it has been solved, nothing more can be added."""

    def __init__(self, nominal: Inputs, elastic: Elastic = None) -> None:
        super().__init__(nominal, elastic)
        self._variables: dict[str, tuple[Expression, Array]] = {}
        self._parameters: dict[str, tuple[Expression, Read]] = {}
        self._bounds: dict[int, tuple[Read, Read]] = {}
        self._constraints: list[tuple[Expression, float]] = []

    def variable(self, name: str, rows: int, start: Array = 0.0) -> Expression:
        symbol = casadi.SX.sym(name, self.periods, rows)
        self._variables[name] = symbol, np.broadcast_to(start, symbol.shape)
        return symbol

    def parameter(self, name: str, rows: int, read: Read) -> Expression:
        self._parameters[name] = casadi.SX.sym(name, self.periods, rows), read
        return self._parameters[name][0]

    def bound(self, name: str, variable: Expression, lower: Read, upper: Read) -> None:
        self._bounds[id(variable)] = lower, upper

    def equal(self, name: str, expression: Expression) -> None:
        self._constraints.append((expression, 0.0))

    def at_most(self, name: str, expression: Expression) -> None:
        self._constraints.append((expression, -np.inf))

    def within(self, name: str, parts: Sequence[Expression], radius: Expression) -> None:
        self.at_most(name, sum(part**2 for part in parts) - radius**2)

    def constant(self, values: Array) -> Expression:
        shape = self.periods, np.shape(values)[-1]
        return casadi.SX(np.broadcast_to(values, shape)) if shape[1] else casadi.SX(*shape)

    def times(self, factor: Expression, expression: Expression) -> Expression:
        return (self.constant(factor) if isinstance(factor, np.ndarray) else factor) * expression

    def linear(self, matrix: sparse.sparray, expression: Expression) -> Expression:
        if not matrix.count_nonzero():
            return self.constant(np.zeros(matrix.shape[0]))
        matrix = sparse.csc_matrix(matrix.T, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return casadi.densify(casadi.mtimes(expression, casadi.DM(matrix)))

    def total(self, expression: Expression) -> Expression:
        return casadi.sum1(casadi.vec(expression))

    def powers(self, weights: Array, expression: Expression, degree: int) -> Expression:
        return self.total(self.times(weights, expression**degree))

    def numbers(self, inputs: Inputs | None) -> tuple[Array, Array, Array]:
        """The parameters and the variables' bounds of one solve. JAX can trace this."""

        def flat(reads: list[tuple[Expression, Read]]) -> Array:
            parts = (self.evaluate(read, symbol.shape[1], inputs) for symbol, read in reads)
            return (np if inputs is None else jnp).concatenate([part.T.ravel() for part in parts])

        free = lambda _: -np.inf, lambda _: np.inf
        bounds = [(x, self._bounds.get(id(x), free)) for x, _ in self._variables.values()]
        lower, upper = (flat([(x, pair[side]) for x, pair in bounds]) for side in (0, 1))
        return flat(list(self._parameters.values())), lower, upper

    def solve(self, numbers: Sequence[Array], start: dict[str, Array] | None = None) -> Answer:
        """Run Ipopt on the result of `numbers`, from the values of an earlier answer if given."""
        solver, floor = self._compiled
        parameters, lower, upper = (np.asarray(part, float) for part in numbers)
        given = start or {}
        starts = (np.asarray(given.get(name, own)) for name, (_, own) in self._variables.items())
        first = np.concatenate([np.ravel(values, order="F") for values in starts])
        found = solver(x0=first, p=parameters, lbx=lower, ubx=upper, lbg=floor, ubg=0)
        detail = solver.stats()["return_status"]
        slopes = -self.cost_unit * found["lam_p"].full().ravel()
        return Answer(
            _OUTCOMES.get(detail, Status.FAILED),
            detail,
            _split(found["x"].full().ravel(), self._variables),
            _split(slopes, self._parameters),
        )

    def solve_nominal(self, start: dict[str, Array] | None = None) -> Answer:
        return self.solve(self.numbers(None), start)

    @functools.cached_property
    def _compiled(self) -> tuple[casadi.Function, Array]:
        x, p, g = (
            casadi.veccat(*(entry[0] for entry in entries))
            for entries in (self._variables.values(), self._parameters.values(), self._constraints)
        )
        floor = np.concatenate([np.full(rows.numel(), low) for rows, low in self._constraints])
        problem = {"x": x, "p": p, "f": casadi.SX(self.objective()), "g": casadi.densify(g)}
        options: Any = {"print_time": False, "show_eval_warnings": False, "ipopt": _OPTIONS}
        return casadi.nlpsol("opf", "ipopt", problem, options), floor


def _split(flat: Array, layout: dict[str, tuple[Expression, Any]]) -> dict[str, Array]:
    parts = np.split(flat, np.cumsum([symbol.numel() for symbol, _ in layout.values()])[:-1])
    shapes = {name: symbol.shape for name, (symbol, _) in layout.items()}
    return {n: x.reshape(shapes[n], order="F") for n, x in zip(layout, parts, strict=True)}
