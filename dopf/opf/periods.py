"""Programs of many periods and scenarios, put together from copies of one period.

CVXPY compiles the period once, so neither a shrinking horizon nor another number of scenarios
compiles anything.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from dopf.devices import Conditions, Devices, members_of
from dopf.grid import Cost, Network
from dopf.opf.conic import ConicProgram
from dopf.opf.model import Model, Part, nominal_inputs
from dopf.opf.presolve import AT_MOST, CONE, EQUAL, ConeProgram, solve_cone_program
from dopf.opf.problems import CostWeights, operating_cost
from dopf.opf.program import Expression, Inputs, Read
from dopf.opf.resources import previous
from dopf.pytree import Array, Index

#: What the worst excess of a period costs, per p.u., in units of a typical power's cost.
_PENALTY = 1e4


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


class Fan(NamedTuple):
    """The program of some scenarios. Its copies of the period are the first, which they share, and
    then those of each scenario in turn.
    """

    program: ConeProgram  #: the variables and the rows of one copy after another
    copy: Index  #: (scenarios, periods)
    weight: Array  #: (copies,): the probability of each
    scale: float  #: the program's objective is the mean cost divided by this
    linear: Array  #: (copies, variables): the linear part of each copy's own cost
    fixed: Array  #: (copies,): its constant part


class Period:
    """One period of a convex problem, with its ``parts`` and its cost, as sparse matrices."""

    def __init__(
        self,
        network: Network,
        devices: Devices,
        formulation: Any,
        parts: Iterable[Part],
        weights: CostWeights,
    ) -> None:
        self._program = program = _Period(nominal_inputs(network, devices))
        model = Model(network, devices, program, formulation, parts)
        operating_cost(model, weights)
        self._energy = weights.energy
        self.unit = model.unit  #: the MVA that the program sees as 1
        problem = program.problem()
        for parameter in problem.parameters():
            parameter.value = np.zeros(parameter.shape)
        data = problem.get_problem_data(cp.CLARABEL)[0]
        self._form, dims = data[cp.settings.PARAM_PROB], data["dims"]
        self._kind = np.repeat([EQUAL, AT_MOST, CONE], [dims.zero, dims.nonneg, sum(dims.soc)])
        self.height, self.size = rows, size = data["A"].shape
        self._cones, self._quadratic = list(dims.soc), sparse.csr_array(data.get("P", (size, size)))

        # Each of these maps the parameters, followed by a one, to numbers of the period.
        tensor = sparse.csr_array(self._form.A)
        entries = np.flatnonzero(np.diff(tensor.indptr)[: rows * size])
        self._entries, self._sides = -tensor[entries], tensor[rows * size :]
        self._linear = sparse.csr_array(self._form.q)[:size]
        self._column, self._row = np.divmod(entries, rows)
        before, after = (self.columns(*(link[k].name() for link in program.links)) for k in (0, 1))
        self._carried, source = np.isin(self._column, before), np.arange(size)
        source[before] = after
        self._column, self._own = source[self._column], ~np.isin(np.arange(size), before)
        self.powers = self.columns("p_per_unit", "q_per_unit")
        self.excess = self.columns(*(x for x in program.variables if x.endswith("_excess")))
        self._first = {x.name(): self._form.param_id_to_col[x.id] for x in problem.parameters()}

        def numbers(conditions: Conditions, state: Any) -> tuple[Array, Array]:
            inputs = program.nominal.replace(conditions=conditions, state=state)
            reads = [
                program.parameters[x] for x in sorted(self._first, key=self._first.__getitem__)
            ]
            values = [program.evaluate(read, x.size, inputs) for x, read in reads]
            fixed = _fixed_cost(network, devices, conditions, weights)
            return jnp.hstack([*values, jnp.ones((*conditions.shape, 1))]), fixed

        self._numbers = jax.jit(numbers)

    def columns(self, *names: str) -> Index:
        """Where some variables are among those of a period."""
        variables = (self._program.variables[name] for name in names)
        spans = (self._form.var_id_to_col[x.id] + np.arange(x.size) for x in variables)
        return np.concatenate([np.zeros(0, int), *spans])

    def rows(self, prefix: str) -> Index:
        """Where the constraints whose names start so are among those of a period."""
        own = {x.id for name, x in self._program.constraints.items() if name.startswith(prefix)}
        stated = self._form.constraints
        return np.flatnonzero(np.repeat([x.id in own for x in stated], [x.size for x in stated]))

    def slopes(self, *names: str) -> sparse.csr_array:
        """How the right-hand side of each row changes with some parameters."""
        sizes = (self._program.parameters[name][0].size for name in names)
        spans = (self._first[x] + np.arange(size) for x, size in zip(names, sizes, strict=True))
        return self._sides[:, np.concatenate(list(spans))]

    def fan(self, scenarios: Conditions, state: Any, periods: int, probability: Array) -> Fan:
        """The program of the first ``periods`` of conditions (scenarios, periods)."""
        count = scenarios.shape[0]
        read = jax.device_get([self._numbers(scenarios[k], state) for k in range(count)])
        copy = np.pad(1 + np.arange(count * (periods - 1)).reshape(count, -1), ((0, 0), (1, 0)))
        values, fixed = (per_copy(np.stack(part), periods) for part in zip(*read, strict=True))
        parent = np.r_[-1, copy[:, :-1].ravel()]
        weight = np.bincount(copy.ravel(), np.repeat(probability, periods))
        tariff = np.broadcast_to(scenarios.tariff, (*scenarios.shape, 1))[:, :periods]
        scale = self._energy * self.unit * np.abs(tariff).mean() or self._program.cost_unit

        copies, linear = len(weight), (self._linear @ values.T).T
        own, entries = np.arange(copies)[:, None], (self._entries @ values.T).T
        owner = np.where(self._carried, parent[:, None], own)
        real = (owner >= 0) & (entries != 0)
        place = (self.height * own + self._row)[real], (self.size * owner + self._column)[real]
        pull = linear / scale
        pull[:, self.excess] = _PENALTY
        program = ConeProgram(
            sparse.kron(sparse.diags_array(weight / scale), self._quadratic, "csr"),
            (weight[:, None] * pull).ravel(),
            sparse.csr_array((entries[real], place), (copies * self.height, copies * self.size)),
            (self._sides @ values.T).T.ravel(),
            np.tile(self._kind, copies),
            self._cones * copies,
        )
        return Fan(program, copy, weight, scale, linear, fixed)

    def optimum(
        self, program: ConeProgram, priced: Index, tolerance: float
    ) -> tuple[Array, Array] | None:
        """The variables, (copies, size), and the multipliers of the ``priced`` rows, if solved.

        The network's limits are first tried as they are, since their penalty costs iterations.
        """
        P, q, A, b, *_ = program
        if not all(np.isfinite(x).all() for x in (q, A.data, b)):
            return None
        x = np.zeros(len(q))
        for variables in self._own & ~np.isin(np.arange(self.size), self.excess), self._own:
            used = np.tile(variables, len(q) // self.size)
            smaller = program._replace(P=P[used][:, used], q=q[used], A=A[:, used])
            if found := solve_cone_program(smaller, priced, tolerance):
                x[used] = found[0]
                return x.reshape(-1, self.size), found[1]
        return None

    def cost(self, fan: Fan, x: Array) -> Array:
        """What each copy costs, (copies,)."""
        return fan.fixed + np.sum(x * (fan.linear + (self._quadratic @ x.T).T / 2), axis=1)


def per_copy(values: Array, periods: int) -> Array:
    """Values (scenarios, periods or more, ...) as (copies, ...), in the order of a `Fan`."""
    return np.concatenate([values[0, :1], *values[:, 1:periods]])


def _fixed_cost(
    network: Network, devices: Devices, conditions: Conditions, weights: CostWeights
) -> Array:
    """What each period costs whatever is decided, which a program leaves out."""

    def constant(cost: Cost | None) -> float:
        if cost is None:
            return 0.0
        straight = np.ptp(cost.slopes, axis=1) == 0
        return float(np.sum(cost.polynomial[:, 0] + straight * cost.intercepts.max(axis=1)))

    sources = network.generators.take(np.flatnonzero(network.generators.slack))
    total = jnp.full(conditions.shape, constant(sources.cost_p) + constant(sources.cost_q))
    total *= weights.energy
    for group, _, seen, _ in members_of(devices, conditions):
        if group.described:
            own = group.describe(seen)
            idle = (own.price + own.weight * own.scale**2 * own.preferred) * own.preferred
            idle = jnp.sum(idle + 0 * seen.availability, axis=-1)
            total += weights.of(group) * (idle + constant(own.cost_p) + constant(own.cost_q))
    return total
