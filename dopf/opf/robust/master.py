"""The program with only some of its limits, and for each of those only some of the samples.

It is stated in innovations: uncorrelated combinations of the errors, each made of the errors up to
its own. A policy is causal in them exactly if it is in the errors, and its expected cost is a sum
over them, where in the errors it would couple them all. Only a policy that forgets is stated in the
errors, of which it then uses few.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from dopf.opf.robust.problem import Form, RobustProblem
from dopf.opf.solution import Status
from dopf.opf.sparse import SparseProgram, Term
from dopf.pytree import Array, Index
from dopf.uncertainty.ambiguity import Ambiguity, GaussianErrors, WassersteinBall

#: In the search for the least violation, what a typical excess costs beside the typical cost.
ELASTIC = 1e3
#: Most of the cost is beyond any policy's reach, so the gap must be small beside it.
_GAP = 1e-9


class Answer(NamedTuple):
    status: Status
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
        if problem.oldest(problem.periods - 1) == 0:
            basis, power = innovations(flat, unit)
            self.moments = np.diag(power)
        else:
            basis = np.diag(np.r_[1.0, np.full(flat.shape[1], unit)])
            basis[1:, 0] = flat.mean(axis=0)
            self.moments = linalg.block_diag(1.0, np.cov(flat.T, ddof=0) / unit**2)
        self.inverse = linalg.lapack.dtrtri(basis, lower=True)[0]
        self.samples = self.inverse[:, 0] + flat @ self.inverse[:, 1:].T
        self.scale = unit * problem.reach
        self.direct = quantities.direct @ basis / self.scale[:, None]
        self.direct[problem.pinned, 0] -= (problem.lower / self.scale)[problem.pinned]
        self.policy = np.cumsum(problem.causal).reshape(problem.causal.shape) - 1

        # Where the samples say nothing, a slight cost picks the smallest response.
        moments = self.moments + np.diag(1e-9 * (np.diag(self.moments) < 1e-9))
        (row, column, value), (k, m) = problem.curvature_entries, np.nonzero(moments)
        entry, pair = np.nonzero(problem.causal[row][:, k] & problem.causal[column][:, m])
        row, column = self.policy[row[entry], k[pair]], self.policy[column[entry], m[pair]]
        self.curvature = row, column, value[entry] * moments[k, m][pair] * unit**2 / self.money / 2
        self.price = rho * self.scale[problem.sides.quantity] / self.money
        self.hard = np.full(len(self.price), form == "constraint")

    def relax(self, hard: Index) -> None:
        """Look for the least violation from now on, of all but the ``hard`` limits."""
        self.form, self.price, self.hard = "excess", ELASTIC * ~hard, hard

    def solve(self, active: Index, chosen: Index) -> Answer:
        """With the ``active`` limits, and the samples ``chosen`` (limits, samples) for each."""
        problem, program = self.problem, SparseProgram()
        quantity, sign, bound = problem.sides
        program.variables((problem.causal.sum(),))
        program.charge((self.policy[:, 0], problem.slope * self.unit / self.money), self.curvature)
        self._define(program, problem.pinned, named=False)
        used = np.unique(quantity[active])
        values = self._define(program, used, named=True)
        risks, boxes = np.zeros(len(active), int), []
        span = (problem.period * problem.periods + problem.since)[quantity]
        for each in np.unique(span[active]):  # the limits that depend on the same errors
            rows = np.flatnonzero(active & (span == each))
            columns = np.flatnonzero(problem.known[quantity[rows[0]]])
            value = values[np.searchsorted(used, quantity[rows])][:, columns]
            limit, hard = bound[rows] / self.scale[quantity[rows]], self.hard[rows]
            least = np.where(~hard & (self.form == "excess"), limit, -np.inf)
            # The CVaR of the signed quantity, which is never below its mean.
            risks[rows] = risk = program.variables(
                rows.shape, least, np.where(hard, limit, np.inf), cost=self.price[rows]
            )
            signed = value, sign[rows, None]
            if isinstance(self.ambiguity, GaussianErrors):
                self._gaussian(program, risk, signed, columns)
            else:
                program.rows(rows.shape, (risk, 1), (value[:, 0], -sign[rows]), low=0.0)
                box = self._wasserstein(program, risk, signed, columns, chosen[rows])
                boxes.append((rows, box))
        outcome, x, _ = program.solve(_GAP)
        policy = np.where(problem.causal, x[self.policy], 0.0) @ self.inverse * self.unit
        allowed = np.where(active, x[risks] * self.scale[quantity] - bound, 0.0)
        if self.form != "penalty":
            allowed = np.maximum(allowed, 0.0) * (self.form == "excess")
        lift = np.zeros(chosen.shape)
        for rows, box in boxes:
            if box is not None:
                lift[rows] = x[box[0]] @ box[1].T * self.scale[quantity[rows], None]
        return Answer(outcome, policy, allowed, lift)

    def _define(self, program: SparseProgram, rows: Index, named: bool) -> Index:
        """Equate some quantities' coefficients with new variables, or else with their limits."""
        problem, inputs = self.problem, self.problem.quantities.inputs
        known = problem.known[rows]
        place = np.cumsum(known).reshape(known.shape) - 1
        first, counts = inputs.indptr[rows], np.diff(inputs.indptr)[rows]
        row = np.repeat(np.arange(len(rows)), counts)
        entries = np.arange(len(row)) + (first - np.cumsum(counts) + counts)[row]
        column, factor = inputs.indices[entries], inputs.data[entries] / problem.reach[rows][row]
        entry, k = np.nonzero(problem.causal[column])
        variables = program.size + place
        equations = program.equations((known.sum(),), value=-self.direct[rows][known])
        term = self.policy[column[entry], k], factor[entry]
        program.add(equations[place[row[entry], k]], term)
        if named:
            program.add(equations, (program.variables(equations.shape), -1))
        return variables

    def _gaussian(self, program: SparseProgram, risk: Index, signed: Term, columns: Index) -> None:
        assert isinstance(self.ambiguity, GaussianErrors)
        value, sign = signed
        power, axes = np.linalg.eigh(self.moments[np.ix_(columns[1:], columns[1:])])
        spread = self.ambiguity.factor * (axes * np.sqrt(np.maximum(power, 0.0))).T
        rows = program.cones(np.zeros(value.shape))
        program.add(rows[:, 0], (risk, 1), (value[:, 0], -sign[:, 0]))
        program.add(rows[:, 1:, None], (value[:, None, 1:], spread))

    def _wasserstein(
        self, program: SparseProgram, risk: Index, signed: Term, columns: Index, chosen: Index
    ) -> tuple[Index, Array] | None:
        """The dual of the worst case. For a box, returns gamma and each sample's room in it."""
        ball, (value, sign) = self.ambiguity, signed
        assert isinstance(ball, WassersteinBall)
        (count, width), (row, sample) = value.shape, np.nonzero(chosen)
        level, above = program.variables((count, 1)), program.variables((len(row), 1), 0.0)
        outcomes = value[row], -sign[row] * self.samples[sample][:, columns]
        excess = program.rows(above.shape, (above, 1), (level[row], 1), outcomes, low=0.0)
        total = program.rows(level.shape, (risk[:, None], 1), (level, -1), low=0.0)
        program.add(total[row], (above, -1 / (ball.alpha * len(ball.flat))))
        box = None
        if ball.radius > 0:
            price = program.variables(level.shape)
            program.add(total, (price, -ball.radius / self.unit / ball.alpha))
            # Without a support or in a box, what holds for one sample holds for them all.
            owner = np.arange(count) if ball.closed_form else row
            of_errors = self.unit * self.inverse[np.ix_(columns, columns[1:])].T
            side = np.array([1, -1]).reshape(2, 1, 1, 1)
            slopes = value[owner, None], side * sign[owner, None] * of_errors
            norm = program.rows((2, len(owner), width - 1, 1), slopes, low=0.0)
            program.add(norm, (price[owner, None], 1))
            if ball.confined:
                normals = ball.faces[0][:, columns[1:] - 1]
                faces = normals.any(axis=1)
                normals, slack = normals[faces], ball.faces[1][:, faces] / self.unit
                gamma = program.variables((len(owner), len(normals)), 0.0)
                program.add(excess, (gamma[row] if ball.closed_form else gamma, -slack[sample]))
                program.add(norm, (gamma[:, None], -side * normals.T))
                box = (gamma, slack) if ball.closed_form else None
        return box
