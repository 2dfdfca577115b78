"""One problem, stated in CVXPY and compiled: from a sample's inputs to its convex answer."""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp

from dopf.devices import Devices, Dispatch
from dopf.errors import InputError
from dopf.grid import Network
from dopf.layers.convex.cone import ConeSolver, is_linear
from dopf.opf import problems
from dopf.opf.conic import ConicProgram
from dopf.opf.formulations.base import Formulation
from dopf.opf.model import Model, Part, nominal_inputs
from dopf.opf.program import Expression, Inputs
from dopf.opf.resources import has_own_constraints
from dopf.pytree import Array


class ConvexAnswer(NamedTuple):
    """One sample. Arrays over nodes or devices are (periods, ...)."""

    solved: Array
    residual: Array
    dispatch: Dispatch
    source_p: Array
    source_q: Array
    vm: Array
    gap: Array
    price_p: Array
    price_q: Array
    variables: dict[str, Array]
    duals: dict[str, Array]
    leaves: list[Array]  #: the values of ``Statement.leaves``


class Statement:
    """The dispatch or the projection problem, with a user's parts added."""

    def __init__(
        self,
        network: Network,
        devices: Devices,
        formulation: type[Formulation],
        periods: int,
        projecting: bool,
        extra: Sequence[Part],
        tolerance: float,
    ) -> None:
        self.projecting = projecting
        self.program = program = ConicProgram(nominal_inputs(network, devices, periods))
        self.model = model = Model(network, devices, program, formulation)
        grid = {id(x) for x in program.variables.values()}
        grid -= {id(model.p_per_unit), id(model.q_per_unit)}
        foreign = [*extra, *([problems.device_limits] if has_own_constraints(model) else [])]
        #: The constraints that the AC layer knows nothing of.
        self.added: list[cp.Constraint] = []
        self._declared: list[str] = []
        #: Whether the objective depends on the network through anything but the source's cost.
        self.grid_costs = False
        for part in *(problems.PROJECTION if projecting else problems.DISPATCH), *extra:
            before = len(program.constraints), len(program.variables), len(program.costs)
            part(model)
            if part in foreign:
                self.added += list(program.constraints.values())[before[0] :]
                self._declared += list(program.variables)[before[1] :]
                terms = program.costs[before[2] :]
                self.grid_costs |= any(id(x) in grid for term in terms for x in term.variables())

        problem = program.problem()
        if not problem.is_dpp():
            raise InputError(
                "the added constraints and costs must be convex by CVXPY's rules, and keep its "
                "rules for parameters (DPP)"
            )
        self._reads = {id(parameter): read for parameter, read in program.parameters.values()}
        if strays := [x.name() for x in problem.parameters() if id(x) not in self._reads]:
            raise InputError(f"declare the parameter {strays[0]} with model.parameter(name, size)")
        if problem.is_mixed_integer():
            raise InputError("the convex layer cannot take integer variables")
        self.solver = ConeSolver(problem, tolerance)
        self._nominal = [program.evaluate(self._reads[id(x)], x.shape[1]) for x in self.parameters]
        used = [x for c in self.added for x in (*c.variables(), *c.parameters())]
        #: The variables and parameters of the added constraints.
        self.leaves: list[Expression] = list({id(x): x for x in used}.values())

    @property
    def parameters(self) -> list[Expression]:
        return self.solver.parameters

    def __call__(self, inputs: Inputs, usable: Array) -> ConvexAnswer:
        """Solve one sample. The nominal one stands in for one that is not ``usable``."""
        program, solver, model = self.program, self.solver, self.model
        given = [program.evaluate(self._reads[id(x)], x.shape[1], inputs) for x in self.parameters]
        usable &= jnp.stack([jnp.isfinite(value).all() for value in given]).all()
        given = [jnp.where(usable, *pair) for pair in zip(given, self._nominal, strict=True)]
        answer = solver(given)
        values = {name: solver.value(answer, x) for name, x in program.variables.items()}
        state, slopes = model.grid.read(values), solver.sensitivity(given, answer)
        slope = {x.name(): s for x, s in zip(self.parameters, slopes, strict=True)}
        nothing = jnp.zeros_like(state.vm)
        numbers = dict(zip(map(id, self.parameters), given, strict=True))
        found = ConvexAnswer(
            answer.solved,
            answer.residual,
            model.dispatch(values),
            *model.source_power(values),
            vm=state.vm,
            gap=nothing[:, 0] if state.gap is None else state.gap,
            price_p=program.cost_unit * slope["load_p"],
            price_q=program.cost_unit * slope.get("load_q", nothing),
            variables={name: values[name] for name in self._declared},
            duals={
                name: program.cost_unit * solver.value(answer, constraint.dual_variables[0])
                for name, constraint in program.constraints.items()
                if is_linear(constraint)
            },
            leaves=[
                numbers[id(x)] if id(x) in numbers else solver.value(answer, x) for x in self.leaves
            ],
        )
        solved = usable & answer.solved
        masked = jax.tree.map(lambda leaf: jnp.where(solved, leaf, 0.0), found)
        residual = jnp.where(usable, jax.lax.stop_gradient(answer.residual), jnp.inf)
        return masked._replace(solved=solved, residual=residual)
