"""The program with only some of its limits, and for each of those only some of the samples.

It is stated in innovations: uncorrelated combinations of the errors, each made of the errors up to
its own. A policy is causal in them exactly if it is in the errors, and its expected cost is a sum
over them, where in the errors it would couple them all.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from dopf.opf.robust.cones import ConeProgram, Outcome, Term
from dopf.opf.robust.problem import Form, RobustProblem
from dopf.pytree import Array, Index
from dopf.uncertainty.ambiguity import Ambiguity, GaussianErrors, WassersteinBall

#: In the search for the least violation, what a typical excess costs beside the typical cost.
_ELASTIC = 1e3


class Answer(NamedTuple):
    outcome: Outcome
    policy: Array
    allowed: Array  #: the risk of each limit that the program has paid for
    #: (limits, samples): what moving each sample within a box adds to the excess
    lift: Array


def innovations(samples: Array, unit: float) -> tuple[Array, Array]:
    """A lower triangular L with ``(1, errors) = L z``, and the mean squares of the uncorrelated z.

    They are 1, or 0 for an error that the earlier ones determine.
    """
    columns = np.hstack([np.ones((len(samples), 1)), samples])
    basis, power = np.zeros((columns.shape[1],) * 2), np.zeros(columns.shape[1])
    for k in range(len(basis)):
        size = np.sqrt(np.mean(columns[:, k] ** 2))
        if k and size < 1e-7 * unit:
            basis[k, k] = unit
            continue
        direction = columns[:, k] / size
        basis[k:, k], power[k] = direction @ columns[:, k:] / len(samples), 1.0
        columns[:, k:] -= np.outer(direction, basis[k:, k])
    return basis, power


class Master:
    """Powers are in a typical error, and each quantity is in its change by such a power."""

    def __init__(
        self, problem: RobustProblem, ambiguity: Ambiguity, form: Form, rho: float
    ) -> None:
        self.problem, self.ambiguity, self.form = problem, ambiguity, form
        flat, quantities = ambiguity.flat, problem.quantities
        self.unit, self.money = unit, _ = problem.units(flat)
        basis, self.power = innovations(flat, unit)
        self.inverse = linalg.solve_triangular(basis, np.eye(len(basis)), lower=True)
        self.samples = self.inverse[:, 0] + flat @ self.inverse[:, 1:].T
        self.scale = unit * problem.reach
        self.direct = quantities.direct @ basis / self.scale[:, None]
        self.direct[problem.pinned, 0] -= (problem.lower / self.scale)[problem.pinned]
        self.policy = np.cumsum(problem.causal).reshape(problem.causal.shape) - 1

        row, column, value = problem.upper_curvature
        entry, k = np.nonzero(problem.causal[row] & problem.causal[column])
        # Where the samples say nothing, a slight cost picks the smallest response.
        weights = value[entry] * np.maximum(self.power, 1e-9)[k] * unit**2 / self.money
        self.curvature = self.policy[row[entry], k], self.policy[column[entry], k], weights
        self.price = rho * self.scale[problem.sides.quantity] / self.money

    def relax(self) -> None:
        """Look for the least violation from now on."""
        self.form, self.price = "excess", np.full(len(self.price), _ELASTIC)

    def solve(self, active: Index, chosen: Index) -> Answer:
        """With the ``active`` limits, and the samples ``chosen`` (limits, samples) for each."""
        problem, program = self.problem, ConeProgram()
        quantity, sign, bound = problem.sides
        program.variables(int(problem.causal.sum()))
        program.charge(self.policy[:, 0], problem.slope * self.unit / self.money)
        self._define(program, problem.pinned, named=False)
        used = np.unique(quantity[active])
        values = self._define(program, used, named=True)
        risks, boxes = np.zeros(len(active), int), []
        for period in np.unique(problem.period[used]):
            rows = np.flatnonzero(active & (problem.period[quantity] == period))
            value = values[np.searchsorted(used, quantity[rows]), : problem.width(period)]
            # The CVaR of the signed quantity, which is never below its mean.
            risks[rows] = risk = program.variables(len(rows))
            top, signed = (risk[:, None], 1.0), (value, sign[rows, None])
            if isinstance(self.ambiguity, GaussianErrors):
                self._gaussian(program, risk, signed)
            else:
                program.nonnegative(np.zeros(len(rows)), top, (value[:, :1], -signed[1]))
                boxes.append((rows, self._wasserstein(program, risk, signed, chosen[rows])))
            limit = bound[rows] / self.scale[quantity[rows]]
            if self.form == "constraint":
                program.nonnegative(limit, (risk[:, None], -1.0))
            else:
                program.charge(risk, self.price[rows])
            if self.form == "excess":
                program.nonnegative(-limit, top)
        outcome, x = program.solve(*self.curvature)
        policy = np.where(problem.causal, x[self.policy], 0.0) @ self.inverse * self.unit
        allowed = np.where(active, x[risks] * self.scale[quantity] - bound, 0.0)
        if self.form != "penalty":
            allowed = np.maximum(allowed, 0.0) * (self.form == "excess")
        lift = np.zeros(chosen.shape)
        for rows, box in boxes:
            if box is not None:
                lift[rows] = x[box[0]] @ box[1].T * self.scale[quantity[rows], None]
        return Answer(outcome, policy, allowed, lift)

    def _define(self, program: ConeProgram, rows: Index, named: bool) -> Index:
        """Equate some quantities' coefficients with new variables, or else with their limits."""
        problem, inputs = self.problem, self.problem.quantities.inputs
        known = np.arange(len(self.power)) < problem.width(problem.period[rows])[:, None]
        place = np.cumsum(known).reshape(known.shape) - 1
        first, counts = inputs.indptr[rows], np.diff(inputs.indptr)[rows]
        row = np.repeat(np.arange(len(rows)), counts)
        entries = np.arange(len(row)) + (first - np.cumsum(counts) + counts)[row]
        column, factor = inputs.indices[entries], inputs.data[entries] / problem.reach[rows][row]
        entry, k = np.nonzero(problem.causal[column])
        parts = [(place[row[entry], k], self.policy[column[entry], k], factor[entry])]
        variables = program.size + place
        if named:
            parts.append((place[known], program.variables(int(known.sum())), -np.ones(known.sum())))
        program.zero(self.direct[rows][known], *map(np.concatenate, zip(*parts, strict=True)))
        return variables

    def _gaussian(self, program: ConeProgram, risk: Index, signed: Term) -> None:
        assert isinstance(self.ambiguity, GaussianErrors)
        value, sign = signed
        first = np.arange(value.shape[1]) == 0
        factors = np.where(first, -sign, self.ambiguity.factor * self.power[: len(first)])
        terms = (risk[:, None, None], first[:, None] * 1.0), (value[..., None], factors[..., None])
        program.second_order(np.zeros(value.shape), *terms)

    def _wasserstein(
        self, program: ConeProgram, risk: Index, signed: Term, chosen: Index
    ) -> tuple[Index, Array] | None:
        """The dual of the worst case. For a box, returns gamma and each sample's room in it."""
        ball, (value, sign) = self.ambiguity, signed
        assert isinstance(ball, WassersteinBall)
        (count, width), (row, sample) = value.shape, np.nonzero(chosen)
        level, above = program.variables(count, 1), program.variables(len(row), 1)
        excess = [(above, 1.0), (level[row], 1.0)]
        excess.append((value[row], -sign[row] * self.samples[sample, :width]))
        slot = np.zeros(chosen.shape, int)
        slot[row, sample] = above[:, 0]
        total = [
            (risk[:, None], 1.0),
            (level, -1.0),
            (slot, chosen / (-ball.alpha * len(ball.flat))),
        ]
        box = None
        if ball.radius > 0:
            price = program.variables(count, 1)
            total.append((price, -ball.radius / self.unit / ball.alpha))
            # Without a support or in a box, what holds for one sample holds for them all.
            owner = np.arange(count) if ball.closed_form else row
            slopes = [(value[owner, None], sign[owner, None] * self._slopes(width))]
            if ball.confined:
                normals, slack = ball.faces
                faces = len(normals) * (width - 1) // normals.shape[1]
                normals, slack = normals[:faces, : width - 1], slack[:, :faces] / self.unit
                gamma = program.variables(len(owner), faces)
                program.nonnegative(np.zeros(gamma.shape), (gamma[..., None], 1.0))
                excess.append((gamma[row] if ball.closed_form else gamma, -slack[sample]))
                slopes.append((gamma[:, None], -normals.T))
                box = (gamma, slack) if ball.closed_form else None
            for side in (1, -1):
                terms = [(variables, side * factors) for variables, factors in slopes]
                offset = np.zeros((len(owner), width - 1))
                program.nonnegative(offset, (price[owner, None], 1.0), *terms)
        program.nonnegative(np.zeros(len(row)), (above, 1.0))
        program.nonnegative(np.zeros(len(row)), *excess)
        program.nonnegative(np.zeros(count), *total)
        return box

    def _slopes(self, width: int) -> Array:
        """From a quantity's coefficients of the innovations to those of the errors."""
        return self.unit * self.inverse[:width, 1:width].T
