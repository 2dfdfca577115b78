"""HiGHS, SCIP and Bonmin behind one signature."""

import contextlib
import io
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dopf.errors import require
from dopf.opf.solution import Status
from dopf.opf.sparse import Matrices
from dopf.pytree import Array


class Result(NamedTuple):
    status: Status
    x: Array | None  #: the best feasible point, if one was found


def _ended(x: Array | None, proven: bool, infeasible: bool) -> Result:
    if x is None:
        return Result(Status.INFEASIBLE if infeasible else Status.FAILED, None)
    return Result(Status.OPTIMAL if proven else Status.FEASIBLE, x)


def highs(problem: Matrices, gap: float, seconds: float) -> Result:
    """For linear rows."""
    import highspy

    solver, matrix = highspy.Highs(), problem.linear
    options = {"output_flag": False, "mip_rel_gap": gap, "time_limit": seconds}
    # On problems this small, these take longer than the search that they are meant to shorten.
    slow = ("feasibility_jump", "rins", "rens", "root_reduced_cost")
    options |= {f"mip_heuristic_run_{name}": False for name in slow}
    options |= {"mip_allow_restart": False, "mip_detect_symmetry": False}
    for name, value in options.items():
        solver.setOptionValue(name, value)
    solver.passModel(
        *(matrix.shape[1], matrix.shape[0], matrix.nnz),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(problem.cost, problem.low, problem.high, problem.row_low, problem.row_high),
        *(matrix.indptr, matrix.indices, matrix.data, problem.integer.astype(np.int32)),
    )
    solver.run()
    found = solver.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    x = np.array(solver.getSolution().col_value) if found else None
    end = solver.getModelStatus().name
    return _ended(x, end == "kOptimal", end in ("kInfeasible", "kUnboundedOrInfeasible"))


def import_scip() -> Any:
    return require("pyscipopt", "scip", "The second-order cone lookahead")


def scip(problem: Matrices, gap: float, seconds: float) -> Result:
    """For rows that are linear or rotated cones, which SCIP recognises."""
    library = import_scip()
    model = library.Model()
    model.hideOutput()
    model.setParams({"limits/gap": gap, "limits/time": seconds, "propagating/obbt/freq": -1})
    model.setParam("misc/catchctrlc", False)
    model.setSeparating(library.SCIP_PARAMSETTING.FAST)
    model.setHeuristics(library.SCIP_PARAMSETTING.FAST)

    def finite(bound: float) -> float | None:
        return float(bound) if np.isfinite(bound) else None

    columns = zip(problem.low, problem.high, problem.cost, problem.integer, strict=True)
    x = [
        model.addVar(vtype="I" if whole else "C", lb=finite(low), ub=finite(high), obj=cost)
        for low, high, cost, whole in columns
    ]
    terms = x + [x[one] * x[other] for one, other in zip(*problem.products[1:3], strict=True)]
    matrix = sparse.hstack([problem.linear, problem.bilinear], format="csr")
    for row, (low, high) in enumerate(zip(problem.row_low, problem.row_high, strict=True)):
        span = slice(*matrix.indptr[row : row + 2])
        entries = zip(matrix.data[span].tolist(), matrix.indices[span], strict=True)
        total = library.quicksum(factor * terms[column] for factor, column in entries)
        model.addCons(library.ExprCons(total, lhs=finite(low), rhs=finite(high)))
    # PySCIPOpt raises a plain Exception when the LP solver meets numerical trouble.
    with contextlib.suppress(Exception):
        model.optimize()
    best = np.array([model.getVal(each) for each in x]) if model.getNSols() else None
    end = model.getStatus()
    return _ended(best, end in ("optimal", "gaplimit"), end in ("infeasible", "inforunbd"))


def bonmin(problem: Matrices, gap: float, seconds: float) -> Result:
    """For any rows. Each node of its search is solved to a local optimum only."""
    import casadi

    x = casadi.MX.sym("x", len(problem.low))
    linear, bilinear = (casadi.DM(sparse.csc_matrix(m)) for m in (problem.linear, problem.bilinear))
    one, other = (x[columns.tolist()] for columns in problem.products[1:3])
    rows = casadi.mtimes(linear, x) + casadi.mtimes(bilinear, one * other)
    settings: dict[str, Any] = {
        "allowable_fraction_gap": gap,
        "time_limit": seconds,
        "max_cpu_time": seconds,
    }
    settings |= {"print_level": 0, "sb": "yes", "bb_log_level": 0, "nlp_log_level": 0}
    # Strong branching solves two nonlinear programs per candidate. A dive finds a point sooner.
    # The rule "most-fractional" is as cheap as this one, but can crash in Cbc.
    settings |= {"variable_selection": "osi-simple", "heuristic_dive_fractional": "yes"}
    options = {"discrete": problem.integer.tolist(), "bonmin": settings, "print_time": False}
    options |= {"calc_lam_p": False, "calc_multipliers": False, "show_eval_warnings": False}
    stated = {"x": x, "f": casadi.dot(casadi.DM(problem.cost), x), "g": rows}
    bounds = {"lbx": problem.low, "ubx": problem.high}
    bounds |= {"lbg": problem.row_low, "ubg": problem.row_high}
    best = None
    # Bonmin logs its root node whatever it is told, and raises if Ipopt stops there.
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            solver = casadi.nlpsol("lookahead", "bonmin", stated, options)
            point = solver(x0=problem.start, **bounds)["x"].full().ravel()
        best, status = point if problem.holds(point) else None, solver.stats()["return_status"]
    except RuntimeError as error:
        status = str(error)
    if "interrupt" in status.lower():
        raise KeyboardInterrupt
    return _ended(best, status == "SUCCESS", status == "INFEASIBLE")
