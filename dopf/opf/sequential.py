"""Multi-period AC optimal power flow on any network, by sequential quadratic programming.

The power flow eliminates the network's variables, so that each convex program has only those of
the devices. Voltages, complex branch flows and the source's power are expanded to first order, and
the thermal limits stay circles. The Hessian of the Lagrangian, made convex, carries the curvature
of the losses and of the limits that bind. Only limits that some iterate has broken are stated.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from dopf.devices import Conditions, Devices
from dopf.flow import FlowModel
from dopf.grid import Network
from dopf.opf.checks import feasibility_tolerance
from dopf.opf.formulations.base import Injections
from dopf.opf.linearisation import Quantities
from dopf.opf.model import Model
from dopf.opf.periods import Fan, Period, per_copy
from dopf.opf.presolve import AT_MOST, CONE, EQUAL, ConeProgram
from dopf.opf.problems import CostWeights, device_limits
from dopf.opf.solution import Status
from dopf.pytree import Array, Index, PyTree

#: The periods whose flows are compiled as one batch.
_BATCH = 24
#: The weight of a step's square, which settles set-points that cost nothing. After `_UNDAMPED`
#: iterations it grows, so that the iterates come to rest within the limits.
_PROXIMAL, _UNDAMPED, _ITERATIONS = 1e-4, 25, 40
#: Smooth problems are all but solved after so many iterations. Others have kinks, along which the
#: iterates only creep, so they are solved to a tolerance that is so many times looser.
_SMOOTH, _AT_KINKS = 2, 100
#: The most limits of a period that are added to the program at a time, and the margin within which
#: one is added before it is broken.
_ADDED, _NEAR = 3, 1e-3
#: CasADi must not run in two threads at once.
_CASADI = threading.Lock()


class Iterate(NamedTuple):
    """The answer to a `Fan`."""

    status: Status
    x: Array  #: (copies, variables)
    prices: Array  #: (copies, 2 * nodes), per MW and then per Mvar
    cost: Array = 0.0  #: (copies,): that of the terms which only a flow gives


class _Grid(PyTree):
    """The flows give these ``quantities``, and then the cost of the voltages and the losses."""

    model: FlowModel
    devices: Devices
    quantities: Quantities
    weights: CostWeights  #: with the losses' per MW for a step


class _Point(NamedTuple):
    """Set-points of every copy of the period, and what comes of them."""

    u: Array  #: (copies, 2 * devices), in the program's unit
    residuals: Array
    cost: Array  #: of voltages and losses
    flowing: Index  #: which copies have a flow; the others are taken to have no network


class _Expansion(NamedTuple):
    """The derivatives of each copy in its set-points, in the program's units."""

    slopes: Array  #: of the residuals
    gradient: Array  #: of the cost of voltages and losses
    hessian: Array  #: of the Lagrangian
    prices: Array  #: the Lagrangian's slopes in the power drawn at each node, per MW and Mvar


def _network_variables(model: Model) -> None:
    """Those that only the expansion's rows will hold: the excess, and the source's Mvar."""
    model.program.slack("network", ["the network's limits"], "p.u.")
    model.add_cost(0 * model.grid.supply_q)


class SequentialProgram:
    """Finds a KKT point of the AC problem, at which no battery charges and discharges at once.

    The *residuals* of a period are an affine function of its `Quantities`. With the variables
    added that stand for the source's power and for the excess, their negative lies in a cone:
    they are the source's balance, the voltage limits, and three rows for each thermal limit.

    Scenarios have their own flows, but share the derivatives of the first, and so its prices.
    """

    def __init__(self, network: Network, devices: Devices, weights: CostWeights) -> None:
        parts = device_limits, _network_variables
        self.period = period = Period(network, devices, Injections, parts, weights)
        quantities = Quantities.of(network, "components")
        self._grid = _Grid(FlowModel.of(network, fallback=False), devices, quantities, weights)
        self._supply, voltage = period.columns("supply_p", "supply_q"), quantities.rows("voltage")
        low, high, sources = quantities.lower, quantities.upper, len(self._supply)
        under, over = (voltage[np.isfinite(limit[voltage])] for limit in (low, high))
        pick, rated = np.eye(len(low)), len(quantities.terminals)
        flows = pick[quantities.rows("rating")].reshape(rated, 2, len(pick))
        circles = np.pad(flows, ((0, 0), (1, 0), (0, 0)))
        source = pick[-sources:] * network.base_mva / period.unit
        self._map = sparse.csr_array(np.vstack([-source, -pick[under], pick[over], *circles]))
        self._offset = np.r_[np.zeros(sources), low[under], -high[over], [-1.0, 0, 0] * rated]
        counts = sources, len(under) + len(over), rated
        self._kind = np.repeat([EQUAL, AT_MOST, CONE], counts)
        self._sizes = np.repeat([1, 1, 3], counts)
        #: The first residual of each constraint, and the variable that is added to it.
        self._first = np.cumsum(self._sizes) - self._sizes
        self._added = np.r_[self._supply, np.repeat(period.excess, sum(counts[1:]))]
        #: Of these two rows of a battery, one has no slack unless it wastes energy.
        self._modes = np.stack([period.rows("charging"), period.rows("discharging")])

    def solve(
        self, fan: Fan, scenarios: Conditions, tolerance: float, horizon: int, start: Array
    ) -> Iterate | None:
        """Iterate until a step gains less than ``tolerance``, and the AC flow agrees with it.

        The first period then holds its limits, and the others hold them to about that tolerance.
        ``start`` is in MW and Mvar, (scenarios, periods, 2 * devices).
        """
        period, program, periods = self.period, fan.program, fan.copy.shape[1]
        step = per_copy(np.broadcast_to(np.arange(periods), fan.copy.shape), periods)
        loads = np.stack([per_copy(x, periods) for x in (scenarios.load_p, scenarios.load_q)], 1)
        weights, hours = self._grid.weights, np.mean(scenarios.signals.get("hours", 1.0))
        grid = self._grid.replace(weights=weights._replace(losses=float(hours * weights.losses)))
        at = functools.partial(self._point, grid, loads, step < horizon)
        expand = functools.partial(self._expand, grid, loads, step, fan)
        accepted = np.maximum(feasibility_tolerance() / 4, np.where(step > 0, 10 * tolerance, 0))
        stated = np.tile(self._kind == EQUAL, (len(step), 1))
        point, sources = at(per_copy(start, periods) / period.unit), len(self._supply)
        if (lost := (step < horizon) & ~point.flowing).any():
            # A grid that its generators hold up has no flow while they are idle.
            alone = jax.tree.map(lambda x: per_copy(x, periods)[lost], scenarios.broadcast())
            with _CASADI:
                best = self._ipopt.solve(alone).dispatch
            point.u[lost] = np.hstack([best.p, best.q]) / period.unit
            point = at(point.u)
        multipliers = np.zeros_like(point.residuals)
        multipliers[:, :sources] = -program.q.reshape(len(step), -1)[:, self._supply]
        last, kinks = 0 * point.u, np.zeros(1)
        for iteration in range(_ITERATIONS):
            slopes, gradient, hessian, prices = expand(point, multipliers)
            damping = _PROXIMAL * 4.0 ** max(iteration - _UNDAMPED, 0) * np.eye(len(period.powers))
            hessian = hessian + damping * fan.weight[:, None, None] + kinks
            # A limit that no device can influence must not widen the others.
            moved = np.add.reduceat(np.abs(slopes).sum(axis=2), self._first, axis=1) > 1e-9
            model = _Expansion(slopes, gradient, hessian, prices)
            if not (found := self._step(program, point, model, moved, stated, accepted)):
                return None
            x, multipliers = found
            change = x[:, period.powers] - point.u
            if iteration >= _SMOOTH:
                kinks = kinks + _stiffening(hessian, last, change)
            last, before, point = change, point, _advanced(at, point, change)
            # What the step's curvature and the expansion's error are worth, the next may gain.
            error = point.residuals - before.residuals - np.matvec(slopes, change)
            gain = np.vecdot(change, np.matvec(hessian, change)).sum() / 2
            gain += np.abs(np.vecdot(multipliers, error)).sum()
            program, wasteful = self._one_way(program, x, accepted)
            beyond = np.where(moved, self._beyond(point.residuals), 0.0) - x[:, period.excess]
            if settled := (
                gain <= tolerance * periods * (_AT_KINKS if kinks.any() else 1)
                and (point.flowing == before.flowing).all()
                and (beyond.max(axis=1) <= accepted).all()
                and not wasteful
            ):
                break
        if not point.flowing[step < horizon].all():
            return None
        excess = self._beyond(point.residuals).max(axis=1)
        x[:, period.excess] = np.where(excess > accepted, excess, 0.0)[:, None]
        x[:, self._supply], x[:, period.powers] = -point.residuals[:, :sources], point.u
        if tolerance < feasibility_tolerance():
            prices = expand(point, multipliers).prices
        status = Status.OPTIMAL if settled and iteration <= _UNDAMPED else Status.FEASIBLE
        return Iterate(status, x, prices, point.cost)

    @functools.cached_property
    def _ipopt(self) -> Any:
        from dopf.opf.ipopt import IpoptSolver

        return IpoptSolver(self._grid.model.network, self._grid.devices)

    def _point(self, grid: _Grid, loads: Array, inside: Index, u: Array) -> _Point:
        """Only the copies ``inside`` the horizon get a flow."""
        unit, sources, units = self.period.unit, len(self._supply), grid.model.network.generators
        powers, flowing = unit * u.reshape(len(u), 2, -1), inside.copy()
        values, flowing[inside] = _in_batches(_quantities, grid, powers[inside], loads[inside])
        values, cost = values[flowing[inside]], np.zeros(len(u))
        spare = powers.sum(2) + np.where(units.slack, 0, [units.p, units.q]).sum(1) - loads.sum(2)
        residuals = np.zeros((len(u), len(self._offset)))
        residuals[:, :sources] = np.repeat(2 * spare / unit / sources, sources // 2, axis=1)
        residuals[flowing] = values[:, :-1] @ self._map.T + self._offset
        cost[flowing] = values[:, -1]
        return _Point(u, residuals, cost, flowing)

    def _expand(
        self, grid: _Grid, loads: Array, step: Index, fan: Fan, point: _Point, multipliers: Array
    ) -> _Expansion:
        (copies, size), unit, sources = point.u.shape, self.period.unit, len(self._supply)
        shapes = (len(self._offset), size), (size,), (size, size), (loads[0].size,)
        slopes, gradient, hessian, prices = (np.zeros((copies, *shape)) for shape in shapes)
        slopes[:, :sources] = np.kron(np.eye(2), np.ones((sources // 2, size // 2))) * 2 / sources
        if len(rows := np.flatnonzero(point.flowing)):
            _, leader, own = np.unique(step[rows], return_index=True, return_inverse=True)
            members, weight = own == np.arange(len(leader))[:, None], fan.weight[rows]
            mean = members @ multipliers[rows] / (members @ weight)[:, None]
            given = unit * point.u[rows[leader]].reshape(len(leader), 2, -1), loads[rows[leader]]
            sums = np.c_[mean @ self._map, np.full(len(leader), 1 / fan.scale)]
            first, second, by_load = _in_batches(_derivatives, grid, *given, sums)
            first = unit * first.reshape(len(leader), -1, size)
            slopes[rows] = np.stack([self._map @ x[:-1] for x in first])[own]
            gradient[rows] = first[own, -1] * weight[:, None] / fan.scale
            values, vectors = np.linalg.eigh(unit**2 * second.reshape(-1, size, size))
            convex = vectors * np.maximum(values, 0)[:, None] @ vectors.mT
            hessian[rows] = convex[own] * weight[:, None, None]
            prices[rows] = fan.scale * by_load.reshape(len(leader), -1)[own]
        return _Expansion(slopes, gradient, hessian, prices)

    def _beyond(self, residuals: Array) -> Array:
        """(copies, constraints): the excess over each limit, and zero for the source's balance."""
        beyond, circles = residuals[:, self._first], self._first[self._kind == CONE]
        beyond[:, self._kind == CONE] += np.hypot(*(residuals[:, circles + k] for k in (1, 2)))
        return beyond * (self._kind != EQUAL)

    def _step(
        self,
        program: ConeProgram,
        point: _Point,
        model: _Expansion,
        moved: Index,
        stated: Index,
        accepted: Array,
    ) -> tuple[Array, Array] | None:
        """The optimum of an expansion at a point, and the residuals' multipliers.

        The limits that it would break are added to ``stated``, until there are none.
        """
        (u, residuals, *_), (slopes, gradient, hessian, _) = point, model
        period, copies = self.period, np.arange(len(u))[:, None]
        columns, width = period.size * copies + period.powers, len(program.q)
        place = np.broadcast_arrays(columns[:, :, None], columns[:, None])
        curvature = sparse.csr_array((hessian.ravel(), [x.ravel() for x in place]), (width, width))
        pull = program.q.copy()
        pull[columns] += gradient - np.matvec(hessian, u)
        offset = residuals - np.matvec(slopes, u)
        found, excess, powers = None, 0.0, u
        while True:
            beyond = (
                self._beyond(offset + np.matvec(slopes, powers)) - excess - accepted[:, None] / 2
            )
            beyond = np.where(moved & ~stated, beyond + (0.0 if found else _NEAR), 0.0)
            worst = np.argsort(-beyond, axis=1)[:, :_ADDED]
            if found and (beyond <= 0).all():
                return found
            stated[copies, worst] |= beyond[copies, worst] > 0
            copy, constraint = np.nonzero(stated)
            sizes, kind = self._sizes[constraint], self._kind[constraint]
            chosen = np.repeat(stated, self._sizes, axis=1)
            rows = np.arange(sizes.sum())
            place = np.repeat(rows, u.shape[1]), np.repeat(columns[copy], sizes, axis=0).ravel()
            matrix = sparse.csr_array((slopes[chosen].ravel(), place), (len(rows), width))
            place = np.cumsum(sizes) - sizes, period.size * copy + self._added[constraint]
            matrix += sparse.csr_array((np.where(kind == EQUAL, 1.0, -1.0), place), matrix.shape)
            whole = ConeProgram(
                program.P + curvature,
                pull,
                sparse.vstack([program.A, matrix], "csr"),
                np.r_[program.b, -offset[chosen]],
                np.r_[program.kind, np.repeat(kind, sizes)],
                program.cones + [3] * np.count_nonzero(kind == CONE),
            )
            priced = np.arange(len(whole.b)) >= len(program.b)
            if not (answer := period.optimum(whole, priced, 1e-8)):
                return None
            found = answer[0], np.zeros_like(residuals)
            found[1][chosen] = answer[1]
            excess, powers = answer[0][:, period.excess], answer[0][:, period.powers]

    def _one_way(self, program: ConeProgram, x: Array, accepted: Array) -> tuple[ConeProgram, bool]:
        """With each battery that wastes energy in a period held to its direction there."""
        rows = self.period.height * np.arange(len(x))[:, None] + self._modes[:, None]
        slack = (program.b - program.A @ x.ravel())[rows]
        wasteful, kind = slack.min(axis=0) > accepted[:, None], program.kind.copy()
        kind[np.where(slack[0] <= slack[1], *rows)[wasteful]] = EQUAL
        return program._replace(kind=kind), wasteful.any()


def _advanced(at: Callable[[Array], _Point], point: _Point, change: Array) -> _Point:
    """The point after a step, which is halved for as long as it leaves a period without a flow."""
    after = at(point.u + change)
    for _ in range(8):
        if (lost := point.flowing & ~after.flowing).any():
            after = at(np.where(lost[:, None], (point.u + after.u) / 2, after.u))
    return after


def _stiffening(hessian: Array, last: Array, change: Array) -> Array:
    """Curvature to add along each step that undoes the last, as at a kink in a load's law."""
    pushed = np.matvec(hessian, change)
    length = np.vecdot(change, pushed) + 1e-300
    back = -np.vecdot(last, pushed) > 0.5 * np.sqrt(
        length * np.vecdot(last, np.matvec(hessian, last))
    )
    back &= np.vecdot(change, change) > 0.1 * np.vecdot(last, last)
    return (3 * back / length)[:, None, None] * pushed[:, :, None] * pushed[:, None]


def _in_batches(function: Callable[..., Any], grid: _Grid, *arrays: Array) -> Any:
    count = len(arrays[0])
    rows = np.minimum(np.arange(count + -count % _BATCH), count - 1).reshape(-1, _BATCH)
    parts = jax.device_get([function(grid, *(x[some] for x in arrays)) for some in rows])
    return [np.concatenate(part, dtype=float)[:count] for part in zip(*parts, strict=True)]


@jax.jit
def _quantities(
    grid: _Grid, powers: Array, loads: Array, drawn: Array = 0.0
) -> tuple[Array, Array]:
    """For set-points (batch, 2, devices) and loads (batch, 2, nodes); and which have a flow.

    ``drawn`` is further power that is taken at each node, whatever its voltage.
    """
    network, weights = grid.model.network, grid.weights
    added = grid.devices.wiring.at_ports(network, powers)
    p, q = added.at[..., : network.size].add(-drawn).swapaxes(0, 1)
    flow = grid.model(p, q, load_p=loads[:, 0], load_q=loads[:, 1])
    deviation = jnp.sum((flow.vm[:, grid.quantities.nodes] - weights.reference) ** 2, axis=1)
    losses = flow.losses + network.base_mva * jnp.sum(network.shunt_g * flow.vm**2, axis=1)
    cost = weights.voltage * deviation + weights.losses * losses
    return jnp.c_[grid.quantities(network, flow), cost], flow.converged


@jax.jit
def _derivatives(grid: _Grid, powers: Array, loads: Array, weights: Array) -> tuple[Array, ...]:
    """The quantities' Jacobian; of their weighted sum, the Hessian and the nodal slopes."""

    def lagrangian(powers: Array, drawn: Array) -> tuple[Array, Array]:
        values = _quantities(grid, powers, loads, drawn)[0]
        return jnp.sum(weights * values), values

    def gradient(change: Array) -> tuple[tuple[Array, Array], Array]:
        # Samples are independent, so one change of them all gives the derivatives of each.
        slopes, values = jax.grad(lagrangian, (0, 1), has_aux=True)(powers + change, 0 * loads)
        return (values, slopes[0]), slopes[1]

    (first, second), by_load = jax.jacfwd(gradient, has_aux=True)(jnp.zeros(powers.shape[1:]))
    return first, second, by_load
