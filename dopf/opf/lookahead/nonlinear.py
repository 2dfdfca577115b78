"""The two models with losses: the shared AC equations and their SOCP relaxation.

Each step of each scenario is one period of the formulation, whose devices inject the controls.
"""

import contextlib
import io
from typing import Any

import casadi
import cvxpy as cp
import numpy as np
from scipy import sparse

from dopf.devices import Conditions, Devices, Dispatch
from dopf.errors import require
from dopf.grid import Network
from dopf.opf import problems
from dopf.opf.formulations.ac import AC
from dopf.opf.formulations.branch_flow import BranchFlow
from dopf.opf.instance import ConicInstance
from dopf.opf.lookahead.actions import Actions, Outlook
from dopf.opf.lookahead.program import Matrices, Result
from dopf.opf.model import Model
from dopf.opf.nonlinear import NonlinearProgram
from dopf.opf.program import Inputs, selection
from dopf.opf.solution import Status
from dopf.pytree import Array

#: SCIP's infinity.
_FAR = 1e20


class LossyGrid:
    """``effect`` is (controls, devices): the complex power of a unit of each control.

    The price of losses is multiplied by ``loss_scale``. ``around`` is where Bonmin starts.
    """

    def __init__(
        self, network: Network, devices: Devices, effect: Array, loss_scale: float, around: Array
    ) -> None:
        self.network, self.devices, self.effect = network, devices, effect
        self.loss_scale, self.around = loss_scale, around

    def _state(self, kind: Any, formulation: Any, outlook: Outlook, penalty: float | None) -> Model:
        """The network in every period, with the cost of its losses and of any excess."""
        network, load = self.network, -outlook.power.reshape(-1, self.network.size)
        idle = np.zeros((len(load), self.devices.size))
        inputs = Inputs(Conditions(load.real, load.imag, idle + 1), Dispatch(idle, idle), None, {})
        program = kind(inputs, None if penalty is None else "total")
        parts = problems.held_voltages, problems.voltage_limits, problems.branch_ratings
        model = Model(network, self.devices, program, formulation, parts, self.around)
        price, weight = (
            self.loss_scale * outlook.price.reshape(-1, 1),
            outlook.weight.reshape(-1, 1),
        )
        # As a constant, the load would be left out of the cost to which the gap is relative.
        for power in model.p, model.grid.source_p, -model.unit * model.grid.load_p:
            model.add_cost(program.times(price + np.zeros(power.shape), power))
        # Both ends of a branch have a limit, and the reward counts the branch once, in p.u.
        rating = network.branches.rating[model.grid.rated_terminals()] / network.base_mva / 2
        for name, slack in program.slacks.items():
            unit = rating if name == "rating_excess" else np.ones(len(slack.labels))
            model.add_cost(program.times(penalty * weight * unit, slack.excess))
        return model

    def _powers(self, actions: Actions, size: int) -> sparse.csr_array:
        """From the actions' variables to the MW and then the Mvar, by device and then by period."""
        controls = actions.controls.reshape(-1, len(self.effect))
        effect = np.hstack([self.effect.real, self.effect.imag]).T
        return sparse.kron(effect, sparse.eye_array(len(controls))) @ selection(
            controls.T.ravel(), size
        )


class ConeGrid(LossyGrid):
    """The relaxation (82) to (88), in the variables of the branch-flow model, solved by SCIP."""

    def __init__(self, *arguments: Any) -> None:
        self._library = require("pyscipopt", "scip", "The second-order cone lookahead")
        super().__init__(*arguments)

    def solve(
        self, own: Matrices, outlook: Outlook, actions: Actions, gap: float, seconds: float
    ) -> Result:
        # CVXPY only gives the matrices: its interface to SCIP is quadratic in the number of cones.
        model: Any = self._state(ConicInstance, BranchFlow, outlook, own.penalty)
        stated = list(model.program.constraints.values())
        problem = cp.Problem(cp.Minimize(sum(model.program.costs)), stated)
        data, library = problem.get_problem_data(cp.CLARABEL)[0], self._library
        dims, first = data["dims"], data[cp.settings.PARAM_PROB].var_id_to_col
        scip = library.Model()
        scip.hideOutput()
        scip.setParams({"limits/gap": gap, "limits/time": seconds, "propagating/obbt/freq": -1})
        scip.setParam("misc/catchctrlc", False)
        scip.setSeparating(library.SCIP_PARAMSETTING.FAST)
        scip.setHeuristics(library.SCIP_PARAMSETTING.FAST)

        def applied(matrix: sparse.sparray, variables: list[Any]) -> list[Any]:
            rows = sparse.lil_array(matrix)
            pairs = (zip(*row, strict=True) for row in zip(rows.data, rows.rows, strict=True))
            return [library.quicksum(a * variables[k] for a, k in row) for row in pairs]

        columns = zip(own.low, own.high, own.cost, own.integer, strict=True)
        x = [scip.addVar("", "I" if whole else "C", *numbers) for *numbers, whole in columns]
        y = [scip.addVar(lb=None, obj=cost) for cost in data["c"]]
        for row, low, high in zip(applied(own.linear, x), own.row_low, own.row_high, strict=True):
            scip.addCons(library.ExprCons(row, max(low, -_FAR), min(high, _FAR)))
        powers = (
            first[v.id] + k for v in (model.p_per_unit, model.q_per_unit) for k in range(v.size)
        )
        for column, row in zip(powers, applied(self._powers(actions, len(x)), x), strict=True):
            scip.addCons(model.unit * y[column] == row)
        slacks = (b - row for b, row in zip(data["b"].tolist(), applied(data["A"], y), strict=True))
        for k in range(dims.zero + dims.nonneg):
            scip.addCons(next(slacks) == 0 if k < dims.zero else next(slacks) >= 0)
        for size in dims.soc:
            cone = [scip.addVar(lb=None if k else 0) for k in range(size)]
            scip.addConss([variable == next(slacks) for variable in cone])
            scip.addCons(library.quicksum(leg * leg for leg in cone[1:]) <= cone[0] * cone[0])
        # PySCIPOpt raises a plain Exception when the LP solver meets numerical trouble.
        with contextlib.suppress(Exception):
            scip.optimize()
        if not scip.getNSols():
            infeasible = scip.getStatus() in ("infeasible", "inforunbd")
            return Result(Status.INFEASIBLE if infeasible else Status.FAILED)
        status = Status.OPTIMAL if scip.getStatus() in ("optimal", "gaplimit") else Status.FEASIBLE
        return Result(status, np.array([scip.getVal(each) for each in x]), scip.getObjVal())


class ACGrid(LossyGrid):
    """The AC equations (71) to (79), solved by Bonmin: each node of its search only locally."""

    def solve(
        self, own: Matrices, outlook: Outlook, actions: Actions, gap: float, seconds: float
    ) -> Result:
        model = self._state(NonlinearProgram, AC, outlook, own.penalty)
        program: Any = model.program
        stated, given = program.statement(program.numbers(None))
        x, size = casadi.SX.sym("x", len(own.low)), stated["x"].numel()
        matrix = sparse.csc_matrix(sparse.vstack([self._powers(actions, len(own.low)), own.linear]))
        powers = casadi.veccat(model.p, model.q)
        rows = casadi.DM(matrix) @ x - casadi.vertcat(powers, np.zeros(len(own.row_low)))
        stated |= {"x": casadi.vertcat(stated["x"], x), "g": casadi.vertcat(stated["g"], rows)}
        stated["f"] = casadi.dot(own.cost, x) + sum(program.costs)
        tied = np.zeros(powers.numel())
        more = {"x0": own.start, "lbx": own.low, "ubx": own.high}
        more |= {"lbg": np.r_[tied, own.row_low], "ubg": np.r_[tied, own.row_high]}
        given |= {name: np.r_[given[name], values] for name, values in more.items()}
        settings = _BONMIN | {"allowable_fraction_gap": gap}
        settings |= {"time_limit": seconds, "max_cpu_time": seconds}
        options = {"discrete": [False] * size + own.integer.tolist(), "bonmin": settings}
        options |= dict.fromkeys(
            ("print_time", "calc_lam_p", "calc_multipliers", "show_eval_warnings"), False
        )
        # Bonmin logs its root node whatever it is told, and raises if Ipopt stops there.
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                solver = casadi.nlpsol("lookahead", "bonmin", stated, options)
                point, end = solver(**given)["x"].full().ravel(), solver.stats()["return_status"]
        except RuntimeError as error:
            point, end = np.nan * given["x0"], str(error)
        if "interrupt" in end.lower():
            raise KeyboardInterrupt
        check = casadi.Function("check", [stated["x"], stated["p"]], [stated["f"], stated["g"]])
        cost, rows = (values.full().ravel() for values in check(point, given["p"]))
        whole = point[size:][own.integer]
        outside = [given["lbx"] - point, point - given["ubx"], np.abs(whole - whole.round())]
        if not (np.concatenate([*outside, given["lbg"] - rows, rows - given["ubg"]]) <= 1e-4).all():
            return Result(Status.INFEASIBLE if end == "INFEASIBLE" else Status.FAILED)
        return Result(
            Status.OPTIMAL if end == "SUCCESS" else Status.FEASIBLE, point[size:], cost[0]
        )


#: Strong branching solves two nonlinear programs per candidate. A dive finds a point sooner.
#: The rule "most-fractional" is as cheap as this one, but can crash in Cbc.
_BONMIN: dict[str, Any] = {
    "variable_selection": "osi-simple",
    "heuristic_dive_fractional": "yes",
    "sb": "yes",
    **dict.fromkeys(("print_level", "bb_log_level", "nlp_log_level"), 0),
}
