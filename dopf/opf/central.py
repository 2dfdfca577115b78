"""A `CoupledProblem` solved in one place, by Clarabel, with every agent's data at hand."""

import cvxpy as cp
import jax
import numpy as np
from scipy import sparse

from dopf.devices import Dispatch
from dopf.errors import NoSolutionError
from dopf.grid import Cost
from dopf.opf.clarabel import solve_problem
from dopf.opf.coupled import CoupledProblem, sizes
from dopf.opf.solution import Status
from dopf.pytree import Array, PyTree


class Central(PyTree):
    """The optimum of a `CoupledProblem`."""

    dispatch: Dispatch  #: (steps, devices)
    multipliers: Array  #: (steps, rows): the objective's rise per p.u. added to a row
    objective: Array


# CVXPY multiplies infinite bounds by zero, in search of finite ones.
@np.errstate(invalid="ignore")
def solve_central(problem: CoupledProblem, *, widen: bool = False) -> Central:
    """Solve a problem from `coupled_problem` in one place, on the host, with Clarabel.

    The result has the ``dispatch`` (steps, devices), the ``multipliers`` (steps, rows) of the
    coupling rows, and the ``objective``. If no schedule holds every limit, `NoSolutionError`
    names the one that is furthest out of reach; with ``widen``, the limits give way as little as
    they must instead.
    """
    problem = jax.device_get(problem)
    program, shape = _Program(problem), problem.coupling.offset.shape
    outcome, status = program.solve(program.cost, np.zeros(shape))
    if outcome == Status.OPTIMAL:
        return program.optimum()
    excess = cp.Variable(shape, nonneg=True)
    outcome, _ = program.solve(cp.max(excess) + 1e-3 * cp.sum(excess), excess)
    if outcome == Status.INFEASIBLE:
        raise NoSolutionError("No schedule keeps the devices within their own limits.")
    if outcome != Status.OPTIMAL:
        raise NoSolutionError(f"A schedule may exist, but Clarabel stopped with '{status}'.")
    beyond, rows = np.asarray(excess.value), np.array(program.rows.value)
    if widen and program.solve(program.cost, beyond + 1e-5)[0] == Status.OPTIMAL:
        return program.optimum()
    if beyond.max() < 1e-7:
        raise NoSolutionError(f"The limits can be met, but Clarabel stopped with '{status}'.")
    step, row = np.unravel_index(beyond.argmax(), shape)
    low, high = problem.rows.lower[row], problem.rows.upper[row]
    below = problem.rows.kinds[row] == "voltage" and rows[step, row] < low
    limit, value = (low, low - beyond.max()) if below else (high, high + beyond.max())
    raise NoSolutionError(
        f"No schedule holds every limit on the linear model: at best {problem.rows.labels[row]} is "
        f"{value:.4f} p.u. in step {step}, against a limit of {round(limit, 3):g}."
    )


@jax.jit
def _numbers(problem: CoupledProblem) -> tuple[Array, ...]:
    return sizes(problem.dynamics), problem.device_weights, *problem.parabolas()


class _Program:
    """Variables are in units of each device's size: a charger is a small thing."""

    def __init__(self, problem: CoupledProblem) -> None:
        self.problem, coupling, own = problem, problem.coupling, problem.dynamics
        size, weights, operator, devices = jax.device_get(_numbers(problem))
        self.size, limits = size, own.limits
        self.p, self.q = p, q = cp.Variable(own.kept.shape), cp.Variable(own.kept.shape)
        self.rows = rows = cp.Variable(coupling.offset.shape)
        effect = sparse.block_diag(list((coupling.slopes * size).reshape(*rows.shape, -1)), "csr")
        moved = cp.reshape(effect @ cp.vec(cp.hstack([p, q]), "C"), rows.shape, "C")
        self.constraints = [coupling.offset + moved == rows]
        self.within(p, limits.p_min / size, limits.p_max / size)
        self.within(q, limits.q_min / size, limits.q_max / size)
        if limits.s_max is not None:
            both = cp.vstack([cp.vec(p, "C"), cp.vec(q, "C")])
            self.constraints.append(cp.SOC((limits.s_max / size).ravel(), both))
        for a, b, c in () if limits.cuts is None else limits.cuts.transpose(2, 3, 0, 1):
            self.within(cp.multiply(a, p) + cp.multiply(b, q), -np.inf, c / size)
        before = np.eye(len(own.kept), k=-1)
        first = np.eye(len(own.kept), 1) / size
        self.within(p - before @ p - first * own.output, -own.ramp_down / size, own.ramp_up / size)

        supply = rows[:, -2 * problem.rows.sources :]
        self.cost = _parabola(rows, *operator)
        self.cost += _segments(supply, problem.source_cost.times(problem.weights.energy), 1.0)
        assert own.cost_p is not None
        self.cost += _segments(p, own.cost_p.times(weights), size)
        for power, linear, square in zip((p, q), *devices, strict=True):
            self.cost += _parabola(power, linear * size, square * size**2)
        if not own.stores.any():
            return
        # A store may charge and discharge by turns within a step: the hull of its losses.
        charge, discharge, energy = (cp.Variable(p.shape) for _ in range(3))
        most = [np.maximum(side, 0) / size for side in (-limits.p_min, limits.p_max)]
        self.within(charge, 0.0, np.where(most[0] > 0, np.inf, 0.0))
        self.within(discharge, 0.0, np.where(most[1] > 0, np.inf, 0.0))
        shares = [np.divide(1, x, out=0 * x, where=x > 0) for x in most]
        busy = cp.multiply(shares[0], charge) + cp.multiply(shares[1], discharge)
        self.within(busy, -np.inf, np.where((most[0] > 0) & (most[1] > 0), 1.0, np.inf))
        gain = charge @ np.diag(own.charging) - discharge @ np.diag(own.discharging)
        kept = cp.multiply(own.kept, before @ energy + first * own.energy)
        self.constraints += [p == discharge - charge, energy == kept + own.inflow / size + gain]
        self.within(energy, own.energy_min / size, own.energy_max / size)
        for sign, price in (1, own.shortfall), (-1, own.surplus):
            if (weight := own.due * weights * price * size**2).any():
                lacking = cp.pos(sign * (own.target / size - energy)[weight > 0])
                self.cost += weight[weight > 0] @ cp.square(lacking)

    def within(self, value: cp.Expression, low: Array, high: Array) -> None:
        """Equal bounds become an equation: an interior-point method needs an interior."""
        low, high = (np.broadcast_to(side, value.shape) for side in (low, high))
        if (fixed := low == high).any():
            self.constraints.append(value[fixed] == low[fixed])
        for sign, side in (-1, low), (1, high):
            if (real := np.isfinite(side) & ~fixed).any():
                self.constraints.append(sign * value[real] <= sign * side[real])

    def solve(self, cost: cp.Expression, excess: Array) -> tuple[Status, str]:
        """With the operator's limits widened by ``excess``, (steps, rows)."""
        quantities, rows, limits = self.problem.rows, self.rows, []
        paired = (quantities.kinds == "rating") & bool(len(quantities.directions))
        for sign, side in (-1, quantities.lower), (1, quantities.upper):
            if len(real := np.flatnonzero(np.isfinite(side) & ~paired)):
                limits.append((sign * rows - excess)[:, real] <= sign * side[None, real])
        if paired.any():
            pairs = np.flatnonzero(paired).reshape(-1, 2).T
            radius = cp.vec(excess[:, pairs[0]] + quantities.upper[None, pairs[0]], "C")
            limits.append(cp.SOC(radius, cp.vstack([cp.vec(rows[:, k], "C") for k in pairs])))
        program = cp.Problem(cp.Minimize(cost), self.constraints + limits)
        return solve_problem(program, tol_gap_abs=1e-10, tol_gap_rel=1e-10)

    def optimum(self) -> Central:
        limits = self.problem.dynamics.limits
        dispatch = Dispatch(
            np.clip(self.size * self.p.value, limits.p_min, limits.p_max),
            np.clip(self.size * self.q.value, limits.q_min, limits.q_max),
        )
        objective = np.asarray(self.problem.objective(dispatch))
        return Central(dispatch, self.constraints[0].dual_value, objective)


def _parabola(x: cp.Expression, linear: Array, square: Array) -> cp.Expression:
    return cp.sum(cp.multiply(linear, x) + cp.multiply(square, cp.square(x)))


def _segments(x: cp.Expression, cost: Cost, unit: Array) -> cp.Expression | float:
    """What piecewise-linear curves add to their first segments, for ``x`` in ``unit``."""
    if not np.ptp(cost.slopes, axis=1).any():
        return 0.0
    slopes = (cost.slopes - cost.slopes[:, :1]).T * unit
    lines = [x @ np.diag(a) + b[None] for a, b in zip(slopes, cost.intercepts.T, strict=True)]
    return cp.sum(cp.maximum(*lines))
