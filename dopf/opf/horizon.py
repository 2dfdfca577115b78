"""The SOCP dispatch of many periods, for one future or for a fan of scenarios.

CVXPY compiles a single period. Every program is then put together from copies of it, so neither a
shrinking horizon nor another number of scenarios compiles anything.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from dopf.devices import Conditions, Devices, Dispatch, Fleet, Inverters
from dopf.devices.operation import check_nodes
from dopf.errors import InputError
from dopf.grid import Cost, Network
from dopf.opf import problems
from dopf.opf.conic import ConicProgram
from dopf.opf.formulations.branch_flow import BranchFlow
from dopf.opf.model import Model, nominal_inputs
from dopf.opf.presolve import AT_MOST, CONE, EQUAL, ConeProgram, solve_cone_program
from dopf.opf.program import Expression, Inputs, Read
from dopf.opf.resources import previous
from dopf.pytree import Array, Index

#: What the worst excess of a period costs, per p.u., in units of a typical power's cost.
_PENALTY = 1e4


class Trajectory(NamedTuple):
    """The optimum of the relaxation. Arrays are (scenarios, periods, ...)."""

    dispatch: Dispatch
    price_p: Array  #: the cost of another MW of load at each node, for a period (λ)
    price_q: Array  #: of another Mvar (μ)
    cost: Array
    excess: Array  #: by how much the network's limits had to be widened, in p.u.
    solved: bool


class _Period(ConicProgram):
    """One period, in which what the period before it left behind is a further variable."""

    def __init__(self, nominal: Inputs) -> None:
        super().__init__(nominal, "worst")
        self.links: list[tuple[cp.Variable, cp.Variable]] = []

    def evaluate(self, read: Read, rows: int, inputs: Inputs | None = None) -> Array:
        if inputs is None:
            return super().evaluate(read, rows)
        return jnp.broadcast_to(jnp.asarray(read(inputs), float), (*inputs.conditions.shape, rows))

    def objective(self) -> Expression:
        return sum(self.costs)


@previous.register
def _(program: _Period, name: str, expression: Expression) -> Expression:
    if not isinstance(expression, cp.Variable):
        named = program.variable(name, expression.shape[1])
        program.equal(name, named - expression)
        expression = named
    program.links.append((program.variable(f"{name}_before", expression.shape[1]), expression))
    return program.links[-1][0]


class HorizonSolver:
    """Minimises the cost of consecutive periods on the SOCP relaxation, with Clarabel.

    Where the network's limits cannot be held they are exceeded as little as possible, so that one
    hopeless scenario does not void a program. It may be called from several threads at once.
    """

    def __init__(self, network: Network, devices: Devices) -> None:
        check_nodes(network, devices)
        network, devices = jax.device_get((network, devices))
        program = _Period(nominal_inputs(network, devices))
        model = Model(network, devices, program, BranchFlow, problems.DISPATCH)
        self._unit, self._typical_cost = model.unit, program.cost_unit
        problem = program.problem()
        for parameter in problem.parameters():
            parameter.value = np.zeros(parameter.shape)
        data = problem.get_problem_data(cp.CLARABEL)[0]
        form, dims = data[cp.settings.PARAM_PROB], data["dims"]
        self._kind = np.repeat([EQUAL, AT_MOST, CONE], [dims.zero, dims.nonneg, sum(dims.soc)])
        rows, size = data["A"].shape
        self._cones, self._quadratic = list(dims.soc), sparse.csr_array(data.get("P", (size, size)))

        def columns(*variables: cp.Variable) -> Index:
            spans = (form.var_id_to_col[x.id] + np.arange(x.size) for x in variables)
            return np.concatenate([np.zeros(0, int), *spans])

        # Each of these maps the parameters, followed by a one, to numbers of the period.
        tensor = sparse.csr_array(form.A)
        entries = np.flatnonzero(np.diff(tensor.indptr)[: rows * size])
        self._entries, self._sides = -tensor[entries], tensor[rows * size :]
        self._linear = sparse.csr_array(form.q)[:size]
        self._column, self._row = np.divmod(entries, rows)
        before, after = (columns(*(link[k] for link in program.links)) for k in (0, 1))
        self._carried, source = np.isin(self._column, before), np.arange(size)
        source[before] = after
        self._column, self._own = source[self._column], ~np.isin(np.arange(size), before)
        self._powers = columns(model.p_per_unit), columns(model.q_per_unit)
        self._excess = columns(*(x for k, x in program.variables.items() if k.endswith("_excess")))
        first = {x.name(): form.param_id_to_col[x.id] for x in problem.parameters()}
        loads = np.add.outer([first["load_p"], first["load_q"]], np.arange(network.size))
        self._loads = self._sides[:, loads.ravel()]

        def numbers(conditions: Conditions, state: Any) -> tuple[Array, Array]:
            inputs = program.nominal.replace(conditions=conditions, state=state)
            reads = [program.parameters[name] for name in sorted(first, key=first.__getitem__)]
            values = [program.evaluate(read, x.size, inputs) for x, read in reads]
            fixed = _fixed_cost(network, devices, conditions)
            return jnp.hstack([*values, jnp.ones((*conditions.shape, 1))]), fixed

        self._numbers = jax.jit(numbers)

    def solve(
        self,
        scenarios: Conditions,
        state: Any = None,
        periods: int | None = None,
        *,
        tolerance: float = 1e-7,
    ) -> Trajectory:
        """The dispatch with the least mean cost over ``scenarios``, which are (scenarios, periods).

        All scenarios share one decision for the first period, whose conditions are those of the
        first scenario. ``state`` is the devices' ahead of it. Only the first ``periods`` count.
        """
        if len(scenarios.shape) != 2:
            raise InputError(f"the conditions must be (scenarios, periods), not {scenarios.shape}")
        count, periods = scenarios.shape[0], periods or scenarios.shape[1]
        scenarios = jax.device_get(scenarios)
        read = jax.device_get([self._numbers(scenarios[k], state) for k in range(count)])
        # The copies of the period: the first, and then those of each scenario in turn.
        copy = np.pad(1 + np.arange(count * (periods - 1)).reshape(count, -1), ((0, 0), (1, 0)))
        values, fixed = (
            np.concatenate([part[0][:1], *(x[1:periods] for x in part)])
            for part in zip(*read, strict=True)
        )
        parent, weight = np.r_[-1, copy[:, :-1].ravel()], np.bincount(copy.ravel()) / count
        tariff = np.broadcast_to(scenarios.tariff, (*scenarios.shape, 1))[:, :periods]
        scale = self._unit * np.abs(tariff).mean() or self._typical_cost
        linear = (self._linear @ values.T).T
        x, prices, solved = self._optimum(values, parent, linear, weight, scale, tolerance)
        cost = fixed + np.sum(x * (linear + (self._quadratic @ x.T).T / 2), axis=1)
        price_p, price_q = np.split(prices[copy], 2, axis=-1)
        return Trajectory(
            Dispatch(*(self._unit * x[:, columns][copy] for columns in self._powers)),
            price_p,
            price_q,
            cost[copy],
            x[:, self._excess].sum(axis=1)[copy],
            solved,
        )

    def _optimum(
        self,
        values: Array,
        parent: Index,
        linear: Array,
        weight: Array,
        scale: float,
        tolerance: float,
    ) -> tuple[Array, Array, bool]:
        """The variables and the prices of each copy of the period, and whether they are optimal."""
        (copies, size), height = linear.shape, len(self._kind)
        x, failed = np.zeros(copies * size), np.zeros((copies, self._loads.shape[1]))
        if not np.isfinite(values).all():
            return x.reshape(copies, size), failed, False
        own, entries = np.arange(copies)[:, None], (self._entries @ values.T).T
        owner = np.where(self._carried, parent[:, None], own)
        real = (owner >= 0) & (entries != 0)
        place = (height * own + self._row)[real], (size * owner + self._column)[real]
        kind, pull = np.tile(self._kind, copies), linear / scale
        order, priced = np.argsort(kind, kind="stable"), np.diff(self._loads.indptr) > 0
        matrix = sparse.csr_array((entries[real], place), (copies * height, copies * size))[order]
        quadratic = sparse.kron(sparse.diags_array(weight / scale), self._quadratic, "csr")
        sides, pull[:, self._excess] = (self._sides @ values.T).T.ravel()[order], _PENALTY
        # The penalty costs iterations, so the limits are first tried as they are.
        for variables in self._own & ~np.isin(np.arange(size), self._excess), self._own:
            used = np.tile(variables, copies)
            costs = quadratic[used][:, used], (weight[:, None] * pull).ravel()[used]
            program = ConeProgram(*costs, matrix[:, used], sides, kind[order], self._cones * copies)
            if found := solve_cone_program(program, np.tile(priced, copies)[order], tolerance):
                x[used], slopes = found[0], found[1].reshape(copies, -1) @ self._loads[priced]
                return x.reshape(copies, size), -scale / weight[:, None] * slopes, True
        return x.reshape(copies, size), failed, False


def _fixed_cost(network: Network, devices: Devices, conditions: Conditions) -> Array:
    """What each period costs whatever is decided, which a program leaves out."""

    def constant(cost: Cost) -> float:
        straight = np.ptp(cost.slopes, axis=1) == 0
        return float(np.sum(cost.polynomial[:, 0] + straight * cost.intercepts.max(axis=1)))

    sources = network.generators.take(np.flatnonzero(network.generators.slack))
    total = jnp.full(conditions.shape, constant(sources.cost_p) + constant(sources.cost_q))
    fleet = devices if isinstance(devices, Fleet) else Fleet.of(devices)
    for group, own, _ in fleet.members(conditions, None):
        if isinstance(group, Inverters):
            p_max = Inverters.limits(group, own).p_max
            unused = group.curtailment * jnp.where(jnp.isfinite(p_max), p_max, 0.0) ** 2
            total += unused.sum(-1) + constant(group.cost_p) + constant(group.cost_q)
    return total
