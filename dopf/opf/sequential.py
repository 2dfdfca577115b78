"""Multi-period AC optimal power flow on any network, by sequential quadratic programming.

The power flow eliminates the network's variables, so that each convex program has only those of
the devices. Voltages, complex branch flows and the source's power are expanded to first order, and
the thermal limits stay circles. The Hessian of the Lagrangian, made convex, carries the curvature
of the losses and of the limits that bind. Only limits that some iterate has broken are stated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from dopf.devices import Conditions, Devices, Dispatch, operate
from dopf.flow import FlowModel
from dopf.grid import Network
from dopf.opf.checks import feasibility_tolerance
from dopf.opf.formulations.base import Formulation
from dopf.opf.linearisation import Quantities
from dopf.opf.periods import Fan, Period, per_copy
from dopf.opf.presolve import AT_MOST, CONE, EQUAL, ConeProgram
from dopf.opf.solution import Status
from dopf.pytree import Array, Index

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


class Iterate(NamedTuple):
    """The answer to a `Fan`."""

    x: Array  #: (copies, variables)
    prices: Array  #: (copies, 2 * nodes), per MW and then per Mvar
    status: Status


class _Devices(Formulation):
    """The devices, the source and the excess over the limits, with no network between them."""

    def hold(self, nodes: Index) -> None:
        pass

    def limit_voltages(self) -> None:
        self.program.slack("network", ["the network's limits"], "p.u.")

    def limit_branches(self) -> None:
        self.program.costs.append(0 * self.program.total(self.supply_q))

    def terminal_flow(self, *_: Any) -> Any:
        raise NotImplementedError

    bound_angles = read = terminal_flow


class SequentialProgram:
    """Finds a KKT point of the AC problem, at which no battery charges and discharges at once.

    The *residuals* of a period are an affine function of its `Quantities`. With the variables
    added that stand for the source's power and for the excess, their negative lies in a cone:
    they are the source's balance, the voltage limits, and three rows for each thermal limit.

    Scenarios have their own flows, but share the derivatives of the first, and so its prices.
    """

    def __init__(self, network: Network, devices: Devices) -> None:
        self.period = period = Period(network, devices, _Devices)
        quantities = Quantities.of(network, "components")
        self._grid = FlowModel.of(network, fallback=False), devices, quantities
        supply, voltage = period.columns("supply_p", "supply_q"), quantities.rows("voltage")
        under, over = (
            voltage[np.isfinite(x[voltage])] for x in (quantities.lower, quantities.upper)
        )
        pick, rated = np.eye(len(quantities.lower)), len(quantities.terminals)
        circles = np.pad(
            pick[quantities.rows("rating")].reshape(rated, 2, len(pick)), ((0, 0), (1, 0), (0, 0))
        )
        source = pick[-len(supply) :] * network.base_mva / period.unit
        self._map = sparse.csr_array(np.vstack([-source, -pick[under], pick[over], *circles]))
        self._offset = np.r_[
            0 * supply, quantities.lower[under], -quantities.upper[over], [-1.0, 0, 0] * rated
        ]
        counts = len(supply), len(under) + len(over), rated
        self._kind, self._sizes = (
            np.repeat([EQUAL, AT_MOST, CONE], counts),
            np.repeat([1, 1, 3], counts),
        )
        #: The first residual of each constraint, and the variable that is added to it.
        self._first = np.cumsum(self._sizes) - self._sizes
        self._added = np.r_[supply, np.repeat(period.excess, sum(counts[1:]))]
        self._sources, units = len(supply) // 2, network.generators
        self._generation = np.where(units.slack, 0, [units.p, units.q]).sum(axis=1)
        #: Of these two rows of a battery, one has no slack unless it wastes energy.
        self._modes = np.stack([period.rows("charging"), period.rows("discharging")])

    def solve(
        self,
        fan: Fan,
        scenarios: Conditions,
        tolerance: float,
        horizon: int,
        start: Dispatch | None,
    ) -> Iterate | None:
        """Iterate until a step gains less than ``tolerance``, and the AC flow agrees with it.

        The first period then holds its limits, and the others hold them to that tolerance.
        """
        period, (copies, periods) = self.period, (len(fan.weight), fan.copy.shape[1])
        step = per_copy(np.broadcast_to(np.arange(periods), fan.copy.shape), periods)
        loads = np.stack([per_copy(x, periods) for x in (scenarios.load_p, scenarios.load_q)], 1)
        u = np.zeros((*fan.copy.shape, 2, len(period.powers) // 2))
        u = per_copy(u if start is None else u + np.stack([start.p, start.q], -2), periods)
        u = u.reshape(copies, -1) / period.unit
        inside, program = step < horizon, fan.program
        accepted = np.maximum(feasibility_tolerance() / 4, np.where(step > 0, 10 * tolerance, 0))
        stated = np.tile(self._kind == EQUAL, (copies, 1))
        multipliers = np.zeros((copies, len(self._offset)))
        multipliers[:, : 2 * self._sources] = -program.q.reshape(copies, -1)[
            :, self._added[: 2 * self._sources]
        ]
        residuals, flowing = self._residuals(u, loads, inside)
        last, kinks = 0 * u, np.zeros(1)
        for iteration in range(_ITERATIONS):
            slopes, hessian, prices = self._derivatives(fan, u, loads, step, flowing, multipliers)
            damping = _PROXIMAL * 4.0 ** max(iteration - _UNDAMPED, 0)
            hessian = (hessian + damping * np.eye(u.shape[1])) * fan.weight[:, None, None] + kinks
            # A limit that no device can influence must not widen the others.
            moved = np.add.reduceat(np.abs(slopes).sum(axis=2), self._first, axis=1) > 1e-9
            found = self._step(program, u, residuals, slopes, hessian, moved, stated, accepted)
            if found is None:
                return None
            x, multipliers = found
            change = x[:, period.powers] - u
            gain = np.einsum("ci,cij,cj", change, hessian, change) / 2
            if iteration >= _SMOOTH:
                kinks = kinks + _stiffening(hessian, last, change)
            last = change
            residuals, arrived = self._residuals(u + change, loads, inside)
            settled = gain <= tolerance * periods * (_AT_KINKS if kinks.any() else 1)
            settled &= (arrived == flowing).all()
            for _ in range(8):
                if not (lost := flowing & ~arrived).any():
                    break
                change[lost] /= 2
                residuals, arrived = self._residuals(u + change, loads, inside)
            u, flowing = u + change, arrived
            beyond = np.where(moved, self._beyond(residuals), 0.0) - x[:, period.excess]
            program, wasteful = self._one_way(program, x, accepted)
            if settled := settled and not wasteful and (beyond.max(axis=1) <= accepted).all():
                break
        if (inside & ~flowing).any():
            return None
        x[:, self._added[: 2 * self._sources]] = -residuals[:, : 2 * self._sources]
        x[:, period.excess] = np.maximum(self._beyond(residuals).max(axis=1, keepdims=True), 0.0)
        x[:, period.excess] *= x[:, period.excess] > accepted[:, None]
        if tolerance < feasibility_tolerance():
            prices = self._derivatives(fan, u, loads, step, flowing, multipliers)[2]
        optimal = settled and iteration <= _UNDAMPED
        return Iterate(x, prices, Status.OPTIMAL if optimal else Status.FEASIBLE)

    def _residuals(self, u: Array, loads: Array, inside: Index) -> tuple[Array, Index]:
        """The residuals of each copy, and which come from a flow. The others have no network."""
        powers, flowing = self.period.unit * u.reshape(len(u), 2, -1), inside.copy()
        values, flowing[inside] = _in_batches(
            _quantities, self._grid, powers[inside], loads[inside]
        )
        residuals = np.zeros((len(u), len(self._offset)))
        spare = (powers.sum(axis=2) + self._generation - loads.sum(axis=2)) / self.period.unit
        residuals[:, : 2 * self._sources] = np.repeat(spare / self._sources, self._sources, axis=1)
        residuals[flowing] = values[flowing[inside]] @ self._map.T + self._offset
        return residuals, flowing

    def _derivatives(
        self, fan: Fan, u: Array, loads: Array, step: Index, flowing: Index, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        """Per copy: the residuals' Jacobian, the Lagrangian's convex Hessian, and the prices."""
        (copies, size), unit, sources = u.shape, self.period.unit, self._sources
        slopes, hessian = (
            np.zeros((copies, len(self._offset), size)),
            np.zeros((copies, size, size)),
        )
        slopes[:, : 2 * sources] = np.kron(np.eye(2), np.ones((sources, size // 2))) / sources
        prices = np.zeros((copies, loads[0].size))
        if not flowing.any():
            return slopes, hessian, prices
        _, leader, own = np.unique(step[flowing], return_index=True, return_inverse=True)
        members = own == np.arange(len(leader))[:, None]
        weights = members @ multipliers[flowing] / (members @ fan.weight[flowing])[:, None]
        given = unit * u.reshape(copies, 2, -1)[flowing][leader], loads[flowing][leader]
        first, second, by_load = _in_batches(_expansion, self._grid, *given, weights @ self._map)
        slopes[flowing] = unit * np.stack([self._map @ x.reshape(-1, size) for x in first])[own]
        values, vectors = np.linalg.eigh(unit**2 * second.reshape(-1, size, size))
        hessian[flowing] = (vectors * np.maximum(values, 0)[:, None] @ vectors.mT)[own]
        prices[flowing] = fan.scale * by_load.reshape(len(leader), -1)[own]
        return slopes, hessian, prices

    def _beyond(self, residuals: Array) -> Array:
        """(copies, constraints): the excess over each limit, and zero for the source's balance."""
        beyond, circles = residuals[:, self._first], self._first[self._kind == CONE]
        beyond[:, self._kind == CONE] += np.hypot(*(residuals[:, circles + k] for k in (1, 2)))
        return beyond * (self._kind != EQUAL)

    def _step(
        self,
        program: ConeProgram,
        u: Array,
        residuals: Array,
        slopes: Array,
        hessian: Array,
        moved: Index,
        stated: Index,
        accepted: Array,
    ) -> tuple[Array, Array] | None:
        """The optimum of the expansion at ``u``, and the residuals' multipliers.

        The limits that it would break are added to ``stated``, until there are none.
        """
        period, copies = self.period, np.arange(len(u))[:, None]
        columns, width = period.size * copies + period.powers, len(program.q)
        place = np.broadcast_arrays(columns[:, :, None], columns[:, None])
        curvature = sparse.csr_array((hessian.ravel(), [x.ravel() for x in place]), (width, width))
        pull = program.q.copy()
        pull[columns] -= np.matvec(hessian, u)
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


def _stiffening(hessian: Array, last: Array, change: Array) -> Array:
    """Curvature to add along each step that undoes the last, as at a kink in a load's law."""
    pushed = np.matvec(hessian, change)
    length = np.vecdot(change, pushed) + 1e-300
    back = -np.vecdot(last, pushed) > 0.5 * np.sqrt(
        length * np.vecdot(last, np.matvec(hessian, last))
    )
    back &= np.vecdot(change, change) > 0.1 * np.vecdot(last, last)
    return (3 * back / length)[:, None, None] * pushed[:, :, None] * pushed[:, None]


def _in_batches(function: Callable[..., Any], grid: Any, *arrays: Array) -> Any:
    count = len(arrays[0])
    rows = np.minimum(np.arange(count + -count % _BATCH), count - 1).reshape(-1, _BATCH)
    parts = jax.device_get([function(grid, *(x[some] for x in arrays)) for some in rows])
    return [np.concatenate(part, dtype=float)[:count] for part in zip(*parts, strict=True)]


@jax.jit
def _quantities(grid: Any, powers: Array, loads: Array) -> tuple[Array, Array]:
    """For set-points (batch, 2, devices) and loads (batch, 2, nodes); and which have a flow."""
    model, devices, quantities = grid
    flow = operate(model, devices, Dispatch.of(powers), Conditions(loads[:, 0], loads[:, 1], 1.0))
    return quantities(model.network, flow), flow.converged


@jax.jit
def _expansion(grid: Any, powers: Array, loads: Array, weights: Array) -> tuple[Array, ...]:
    """The quantities' Jacobian; of their weighted sum, the Hessian and the slope in the loads."""

    def lagrangian(powers: Array, loads: Array) -> tuple[Array, Array]:
        values = _quantities(grid, powers, loads)[0]
        return jnp.sum(weights * values), values

    def gradient(change: Array) -> tuple[tuple[Array, Array], Array]:
        # Samples are independent, so one change of them all gives the derivatives of each.
        slopes, values = jax.grad(lagrangian, (0, 1), has_aux=True)(powers + change, loads)
        return (values, slopes[0]), slopes[1]

    (first, second), by_load = jax.jacfwd(gradient, has_aux=True)(jnp.zeros(powers.shape[1:]))
    return first, second, by_load
