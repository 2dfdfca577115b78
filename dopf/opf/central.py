"""A `CoupledProblem` solved in one place, by Clarabel, with every agent's data at hand."""

import cvxpy as cp
import jax
import numpy as np
from scipy import sparse

from dopf.devices import Dispatch
from dopf.errors import NoSolutionError
from dopf.opf.clarabel import solve_problem
from dopf.opf.coupled import CoupledProblem
from dopf.opf.program import Outcome
from dopf.pytree import Array, PyTree


class Central(PyTree):
    """The optimum of a `CoupledProblem`."""

    dispatch: Dispatch  #: (steps, devices)
    multipliers: Array  #: (steps, rows): the objective's rise per p.u. added to a row
    objective: Array


def solve_central(problem: CoupledProblem) -> Central:
    """Solve a problem from `coupled_problem` in one place, on the host, with Clarabel.

    The result has the ``dispatch`` (steps, devices), the ``multipliers`` (steps, rows) of the
    coupling rows, and the ``objective``. If no schedule holds every limit, `NoSolutionError`
    names the one that is furthest out of reach.
    """
    problem = jax.device_get(problem)
    program = _Program(problem)
    outcome, status = _solve(program.cost, program.constraints + program.limits(0.0))
    if outcome == "solved":
        dispatch, shape = program.dispatch(), problem.coupling.offset.shape
        multipliers = program.constraints[0].dual_value.reshape(shape)
        return Central(dispatch, multipliers, np.asarray(program.cost.value))
    excess = cp.Variable(program.rows.size, nonneg=True)
    worst = cp.max(excess) + 1e-3 * cp.sum(excess)
    outcome, _ = _solve(worst, program.constraints + program.limits(excess))
    if outcome == "infeasible":
        raise NoSolutionError("No schedule keeps the devices within their own limits.")
    if outcome != "solved":
        raise NoSolutionError(f"A schedule may exist, but Clarabel stopped with '{status}'.")
    beyond = np.asarray(excess.value)
    if beyond.max() < 1e-7:
        raise NoSolutionError(f"The limits can be met, but Clarabel stopped with '{status}'.")
    step, row = divmod(int(beyond.argmax()), len(problem.low))
    value = np.asarray(program.rows.value)[beyond.argmax()]
    limit = np.clip(value, problem.low[row], problem.high[row])
    raise NoSolutionError(
        f"No schedule holds every limit on the linear model: at best {problem.rows.labels[row]} is "
        f"{value:.4f} p.u. in step {step}, against a limit of {round(limit, 3):g}."
    )


class _Program:
    """Variables are flat, and in units of each device's range: a charger is a small thing."""

    def __init__(self, problem: CoupledProblem) -> None:
        self.problem = problem
        coupling, weights, stays = problem.coupling, problem.weights, problem.stays
        limits, polynomial = problem.plants.limits, weights.generation * problem.plants.polynomial
        idle = np.zeros_like(stays.most)
        low, high, linear, square = (
            np.concatenate(parts).ravel()
            for parts in (
                (limits.p_min, -stays.most, limits.q_min),
                (limits.p_max, idle, limits.q_max),
                (polynomial[0, 1], idle, polynomial[1, 1]),
                (polynomial[0, 2], weights.degradation * stays.wear, polynomial[1, 2]),
            )
        )
        # A set-point with no room is a constant: an interior-point method needs an interior.
        self.low, free = low, np.flatnonzero(high != low)
        self.span = sparse.diags_array(high - low).tocsc()[:, free]
        self.share = cp.Variable(max(len(free), 1))
        if not len(free):
            self.span = sparse.csc_array((len(low), 1))
        power = low + self.span @ self.share
        self.rows = cp.Variable(coupling.offset.size)
        effect = _by_step(np.concatenate([coupling.slopes_p, coupling.slopes_q]))
        self.constraints = [
            coupling.offset.ravel() + effect @ power == self.rows,
            self.share >= 0,
            self.share <= 1,
            *self._needs(power),
            *self._capability(power),
        ]
        steps, each = len(problem.price), problem.rows.each
        tariff = problem.unit_energy * np.outer(problem.price, each(0, 0, 1, 0)).ravel()
        voltages = self.rows[np.flatnonzero(np.tile(each(1, 0, 0, 0), steps))]
        self.cost = (
            weights.energy * tariff @ self.rows
            + weights.voltage * cp.sum_squares(voltages - weights.reference)
            + polynomial[:, 0].sum()
            + (linear + square * low) @ low
            + ((linear + 2 * square * low) @ self.span) @ self.share
            + (square @ self.span.power(2)) @ cp.square(self.share)
        )

    def _needs(self, power: cp.Expression) -> list[cp.Constraint]:
        stays, steps = self.problem.stays, len(self.problem.price)
        charger, arrival = np.nonzero((stays.arrival == np.arange(steps)) & (stays.most > 0))
        if not len(charger):
            return []
        stay, step = np.nonzero(stays.together[charger, arrival])
        column = (self.problem.generators + charger[stay]) * steps + step
        most = stays.most[charger, arrival]
        drawn = sparse.csr_array((-1 / most[stay], (stay, column)), (len(charger), power.size))
        return [drawn @ power == stays.need[charger, arrival] / most]

    def _capability(self, power: cp.Expression) -> list[cp.Constraint]:
        limits = self.problem.plants.limits
        found: list[cp.Constraint] = []
        if not (count := limits.p_min.size):
            return []
        p, q = power[:count], power[-count:]
        if limits.s_max is not None:
            found.append(cp.SOC(limits.s_max.ravel(), cp.vstack([p, q]), axis=0))
        for a, b, c in (
            () if limits.cuts is None else limits.cuts.reshape(count, -1, 3).T.swapaxes(0, 1)
        ):
            if len(real := np.flatnonzero(np.isfinite(c))):
                found.append((cp.multiply(a, p) + cp.multiply(b, q))[real] <= c[real])
        return found

    def limits(self, excess: cp.Expression | float) -> list[cp.Constraint]:
        """The operator's, each of which may be broken by ``excess``."""
        steps, found = len(self.problem.price), []
        for sign, side in (-1, self.problem.low), (1, self.problem.high):
            level = np.tile(side, steps)
            if len(real := np.flatnonzero(np.isfinite(level))):
                found.append((sign * self.rows - excess)[real] <= sign * level[real])
        return found

    def dispatch(self) -> Dispatch:
        power = self.low + self.span @ np.clip(np.asarray(self.share.value), 0, 1)
        p, q = np.split(power.reshape(-1, len(self.problem.price)), [len(self.problem.agents) - 1])
        return Dispatch(p.T, np.pad(q, ((0, len(p) - len(q)), (0, 0))).T)


def _by_step(slopes: Array) -> sparse.csr_array:
    """Slopes (columns, steps, rows) as a matrix from (columns, steps) to (steps, rows)."""
    columns, steps, rows = slopes.shape
    column, step, row = np.indices(slopes.shape).reshape(3, -1)
    places = step * rows + row, column * steps + step
    return sparse.csr_array((slopes.ravel(), places), (steps * rows, columns * steps))


def _solve(cost: cp.Expression, constraints: list[cp.Constraint]) -> tuple[Outcome, str]:
    problem = cp.Problem(cp.Minimize(cost), constraints)
    return solve_problem(problem, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
