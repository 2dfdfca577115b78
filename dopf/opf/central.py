"""A `CoupledProblem` solved in one place, by Clarabel, with every agent's data at hand."""

import jax
import numpy as np

from dopf.devices import Dispatch
from dopf.errors import NoSolutionError
from dopf.grid import Cost
from dopf.opf.coupled import CoupledProblem, Weights
from dopf.opf.device_rows import DeviceRows
from dopf.opf.linearisation import Quantities
from dopf.opf.solution import Status
from dopf.opf.statement import Statement, Values
from dopf.pytree import Array, Index, PyTree


class Central(PyTree):
    """The optimum of a `CoupledProblem`."""

    dispatch: Dispatch  #: (steps, devices)
    multipliers: Array  #: (steps, rows): the objective's rise per p.u. added to a row
    objective: Array


def solve_central(problem: CoupledProblem, *, widen: bool = False) -> Central:
    """Solve a problem from `coupled_problem` in one place, on the host, with Clarabel.

    The result has the ``dispatch`` (steps, devices), the ``multipliers`` (steps, rows) of the
    coupling rows, and the ``objective``. If no schedule holds every limit, `NoSolutionError`
    names the one that is furthest out of reach; with ``widen``, the limits give way as little as
    they must instead.
    """
    problem = jax.device_get(problem)
    program = _Program(problem, 0.0)
    if program.status == Status.OPTIMAL:
        return program.optimum()
    stopped = "Clarabel stopped short of it."
    least = _Program(problem.replace(weights=Weights(0.0, 0.0, 0.0, 0.0)), None)
    if least.status == Status.INFEASIBLE:
        raise NoSolutionError("No schedule keeps the devices within their own limits.")
    if least.status != Status.OPTIMAL:
        raise NoSolutionError(f"A schedule may exist, but {stopped}")
    beyond, rows = least.excess.at(least.x), least.watched.at(least.x)
    if widen and (program := _Program(problem, beyond + 1e-5)).status == Status.OPTIMAL:
        return program.optimum()
    if beyond.max() < 1e-7:
        raise NoSolutionError(f"A schedule meets the limits, but {stopped}")
    step, row = np.unravel_index(beyond.argmax(), beyond.shape)
    low, high = problem.rows.lower[row], problem.rows.upper[row]
    below = problem.rows.kinds[row] == "voltage" and rows[step, row] < low
    limit, value = (low, low - beyond.max()) if below else (high, high + beyond.max())
    raise NoSolutionError(
        f"No schedule holds every limit on the linear model: at best {problem.rows.labels[row]} is "
        f"{value:.4f} p.u. in step {step}, against a limit of {round(limit, 3):g}."
    )


@jax.jit
def _numbers(problem: CoupledProblem) -> tuple[Array, ...]:
    return problem.device_weights, *problem.parabolas()


class _Program(Statement):
    """Solved with the operator's limits widened by ``excess``; with None, by the least."""

    def __init__(self, problem: CoupledProblem, excess: Array | None) -> None:
        super().__init__(len(problem.price))
        self.problem, coupling, own = problem, problem.coupling, problem.dynamics
        weights, operator, costs = jax.device_get(_numbers(problem))
        # A fixed power factor is among the cuts.
        prices = {name: weights * getattr(own, name) for name in ("shortfall", "surplus")}
        own, still = own.replace(**prices, tied=own.tied & False), np.zeros((3, 0, *own.kept.shape))
        self.devices = devices = DeviceRows(self, problem.agents[1:], own, still)
        devices.ranges()
        devices.ramps()
        devices.stores()
        p, q, limits = devices.p, devices.q, own.limits
        if limits.s_max is not None:
            self._within(p * 0.0 + limits.s_max, p, q, np.isfinite(limits.s_max))
        # A store may charge and discharge by turns within a step: the hull of its losses.
        charge, discharge = np.maximum(-limits.p_min, 0), np.maximum(limits.p_max, 0)
        busy, most = devices.charged * discharge + devices.discharged * charge, charge * discharge
        self.limit(busy, -np.inf, most, where=devices.lossy & (most > 0))

        self.watched = rows = self.inputs(np.ones(coupling.offset.shape, bool))
        moved = p.mixed(coupling.slopes[:, :, 0]) + q.mixed(coupling.slopes[:, :, 1])
        self.coupled = self.limit(moved + coupling.offset - rows, 0.0, 0.0)
        self.excess = self._least_excess() if excess is None else rows * 0.0 + excess
        self._operator_limits(problem.rows)

        for values, linear, square in (rows, *operator), *zip((p, q), *costs, strict=True):
            self.add_cost(values, square, linear)
        for values, cost in (p, own.cost_p), (q, own.cost_q):
            assert cost is not None
            self._segments(values, cost.times(weights))
        supply = rows[:, -2 * problem.rows.sources :]
        self._segments(supply, problem.source_cost.times(problem.weights.energy))
        self.status, self.x, self.multipliers = self.solve(1e-10)

    def optimum(self) -> Central:
        limits = self.problem.dynamics.limits
        dispatch = Dispatch(
            np.clip(self.devices.p.at(self.x), limits.p_min, limits.p_max),
            np.clip(self.devices.q.at(self.x), limits.q_min, limits.q_max),
        )
        objective = np.asarray(self.problem.objective(dispatch))
        return Central(dispatch, self.multipliers[self.coupled], objective)

    def _least_excess(self) -> Values:
        """Its cost is the worst, and a little of the total."""
        excess = self.inputs(self.coupled >= 0)
        self.limit(excess, 0.0, np.inf)
        self.add_cost(excess, linear=1e-3)
        self.add(self.limit(excess, -np.inf, 0.0), (self.variables((), cost=1.0), -1))
        return excess

    def _operator_limits(self, quantities: Quantities) -> None:
        rows, excess = self.watched, self.excess
        paired = (quantities.kinds == "rating") & bool(len(quantities.directions))
        self.limit(rows + excess, quantities.lower, np.inf, where=~paired)
        self.limit(rows - excess, -np.inf, quantities.upper, where=~paired)
        active, reactive = np.flatnonzero(paired).reshape(-1, 2).T
        radius = excess[:, active] + quantities.upper[active]
        self._within(radius, rows[:, active], rows[:, reactive], self.coupled[:, active] >= 0)

    def _within(self, radius: Values, p: Values, q: Values, where: Index) -> None:
        parts = radius[where], p[where], q[where]
        rows = self.cones(np.hstack([part.direct for part in parts]))
        for k, part in enumerate(parts):
            self.add(rows[:, k, None], part.term)

    def _segments(self, power: Values, cost: Cost) -> None:
        """What piecewise-linear curves add to their first segments."""
        bent = np.tile(np.ptp(cost.slopes, axis=1) > 0, (self.periods, 1))
        height = self.inputs(bent)
        self.add_cost(height, linear=1.0)
        for slope, intercept in zip(cost.slopes.T, cost.intercepts.T, strict=True):
            self.limit(height - power * (slope - cost.slopes[:, 0]), intercept, np.inf, where=bent)
