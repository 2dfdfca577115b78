"""Clarabel, which solves every convex program on the host: from its matrices, or from CVXPY."""

import warnings
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from dopf.opf.solution import Status
from dopf.pytree import Array

_OWN: dict[str, Status] = {
    "Solved": Status.OPTIMAL,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}
_CVXPY: dict[str, Status] = {
    "optimal": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
}
#: Where Clarabel stalls short of its tolerances, it tests its residuals against "reduced" ones, and
#: says "almost" if they pass. Its own allow 1e-4. With these, "almost" is good to `_ACCEPTED`.
_REDUCED = ("tol_feas", "tol_gap_abs", "tol_gap_rel", "tol_infeas_rel")
_ACCEPTED = 1e-6


def _strict(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings under which no answer counts beyond `_ACCEPTED`, or a looser tolerance asked for."""
    return settings | {f"reduced_{k}": max(settings.get(k, 0.0), _ACCEPTED) for k in _REDUCED}


def solve_matrices(
    P: sparse.sparray, q: Array, A: sparse.sparray, b: Array, cones: list[Any], **settings: Any
) -> tuple[Status, Array, Array]:
    """Minimise ``x P x / 2 + q x`` with ``b - A x`` in the cones. Gives ``x`` and the multipliers.

    ``P`` is the upper triangle, and both matrices are compressed by column.
    """
    chosen = clarabel.DefaultSettings()
    usual = {"verbose": False, "max_threads": 1, "direct_solve_method": "qdldl"}
    for name, value in (usual | _strict(settings)).items():
        setattr(chosen, name, value)
    found = clarabel.DefaultSolver(P, q, A, b, cones, chosen).solve()
    outcome = _OWN.get(str(found.status).removeprefix("Almost"), Status.FAILED)
    return outcome, np.asarray(found.x), np.asarray(found.z)


def solve_problem(problem: Any, **settings: Any) -> tuple[Status, str]:
    """Solve a CVXPY problem, whose variables then hold the answer. Gives CVXPY's status too."""
    # Importing CVXPY takes a second, which those who bring their matrices are spared.
    import cvxpy as cp

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL, **_strict(settings))
    except cp.SolverError:
        return Status.FAILED, "numerical error"
    return _CVXPY.get(problem.status.removesuffix("_inaccurate"), Status.FAILED), problem.status
