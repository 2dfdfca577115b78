"""An answer that Clarabel calls "almost solved" counts only if it is good to 1e-6."""

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from dopf.opf.clarabel import solve_matrices, solve_problem
from dopf.opf.solution import Status


def by_matrices(iterations):
    square, bound = sparse.csc_array([[2.0]]), sparse.csc_array([[-1.0]])
    given = square, np.zeros(1), bound, np.zeros(1), [clarabel.NonnegativeConeT(1)]
    outcome, x, _ = solve_matrices(*given, max_iter=iterations)
    return outcome, x[0] ** 2


def by_cvxpy(iterations):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x**2), [x >= 0])
    return solve_problem(problem, max_iter=iterations)[0], problem.value


@pytest.mark.parametrize("solve", [by_matrices, by_cvxpy])
def test_a_solve_that_is_cut_short_is_accurate_or_not_solved(solve):
    """The least square of a number that is not negative is 0, which Clarabel nears slowly."""
    answers = [solve(iterations) for iterations in range(1, 15)]
    assert {outcome for outcome, _ in answers} == {Status.FAILED, Status.OPTIMAL}
    assert max(value for outcome, value in answers if outcome == Status.OPTIMAL) < 1e-6
