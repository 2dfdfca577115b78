"""From the devices' `Dynamics` on a linearised grid to a `RobustProblem`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices, Dynamics
from dopf.devices.dynamics import PER_STEP
from dopf.flow.model import AC_METHODS
from dopf.opf.robust.grid import LinearGrid
from dopf.opf.robust.problem import RobustProblem
from dopf.opf.robust.statement import Statement, Values
from dopf.pytree import Array, Index

#: A circle becomes the 16-gon within it: every ``|a p + b q|`` is at most the radius.
_ANGLES = np.arange(1, 16, 2) * np.pi / 16
_POLYGON = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1) / np.cos(_ANGLES[0])
#: MW. A narrower range is a fixed set-point.
_NARROW = 1e-9


class Future(NamedTuple):
    """What the steps after a plan make of its last one. Each field is (..., devices)."""

    energy: Array  #: the value of a MWh in store
    output: Array  #: the value of a MW of output, from which a generator ramps on
    scheduled: Array  #: the MW at which those values hold
    stiffness: Array  #: the price of the square of the MW away from that


def assemble(
    grid: LinearGrid,
    devices: Devices,
    conditions: Conditions,
    state: Any,
    setpoints: Array,
    shifts: Conditions | None = None,
    future: Future | None = None,
) -> RobustProblem:
    """The problem of as many periods as ``setpoints`` has rows, with the grid linearised at those.

    ``shifts``, (sources, periods), are how the conditions move per unit of each error.
    """
    periods, sources = len(setpoints), 0 if shifts is None else shifts.shape[0]
    dynamics, moves = jax.device_get(_described(devices, conditions, state, shifts))
    steps = {name: getattr(dynamics, name) for name in ("limits", *PER_STEP)}
    dynamics = dynamics.replace(**jax.tree.map(lambda x: x[:periods], steps))
    if future is None:  # deferred load is charged at the end of the plan, if not before
        due = dynamics.due.copy()
        due[-1] += (dynamics.surplus > 0) & ~due.any(axis=0)
        dynamics = dynamics.replace(due=due)
    stated = _Devices(Statement(periods, sources), devices.names, dynamics, moves[:, :, :periods])
    statement, (p, q) = stated.statement, stated.setpoints(grid.model.method != "dc")

    tangent = grid.tangent(conditions, setpoints, shifts)
    rows = statement.uncertain(tangent.offset, tangent.effects)
    rows += p.mixed(tangent.slopes[:, :, 0]) + q.mixed(tangent.slopes[:, :, 1])
    on_grid = statement.limit(rows, grid.lower, grid.upper, grid.labels, tangent.converged[:, None])
    source = statement.inputs(np.ones((periods, 1), bool))
    more = np.zeros((0, periods)) if shifts is None else shifts.load_p.sum(-1)
    demand = statement.uncertain(grid.demand(conditions)[:periods, None], more[..., None])
    supply = p.mixed(np.ones((periods, 1, devices.size))) + source
    balance = statement.limit(supply - demand, 0.0, 0.0, [("the balance", "MW")])
    links = stated.limits_and_costs(p, q, future)
    supplied = _source(statement, source, grid, conditions)
    widths = dynamics.limits.p_max - dynamics.limits.p_min
    return statement.problem(
        (p, q),
        grid_rows=on_grid,
        source_rows=np.hstack([balance, supplied]),
        link_rows=links,
        floors=stated.floors,
        ranges=np.where(dynamics.stores | dynamics.ramping, widths.max(axis=0), 0.0),
    )


@jax.jit
def _described(
    devices: Devices, conditions: Conditions, state: Any, shifts: Conditions | None
) -> tuple[Dynamics, Array]:
    """With the slopes of ``p_min``, ``p_max`` and ``preferred``, (3, sources, periods, devices).

    The first limits of a store are those that its energy allows.
    """

    def described(conditions: Conditions) -> tuple[Array, Dynamics]:
        found, now = devices.dynamics(conditions, state), devices.limits(conditions[0], state)
        first = found.stores & (np.arange(conditions.shape[0])[:, None] == 0)
        low = jnp.where(first, now.p_min, found.limits.p_min)
        high = jnp.where(first, now.p_max, found.limits.p_max)
        found = found.replace(limits=found.limits.replace(p_min=low, p_max=high))
        return jnp.stack([low, high, found.preferred]), found

    if shifts is None:
        bounds, found = described(conditions)
        return found, bounds[:, None][:, :0]
    _, slopes, found = jax.linearize(described, conditions, has_aux=True)
    return found, jax.vmap(slopes, out_axes=1)(shifts)


def _source(statement: Statement, p: Values, grid: LinearGrid, conditions: Conditions) -> Index:
    """The source as one generator, whose nodes share its active power equally."""
    network = grid.model.network
    units = network.generators.take(np.flatnonzero(network.generators.slack))
    fixed, linear, square = units.cost_p.parabolas(units.names).sum(axis=1)
    count, low, high = len(network.source.node), -np.inf, np.inf
    if len(units.names) == count and grid.model.method not in AC_METHODS:
        low, high = np.sum(units.limits.p_min), np.sum(units.limits.p_max)
    statement.charge(p, square / count**2, linear / count + conditions.tariff[: statement.periods])
    statement.constant += fixed * statement.periods
    return statement.limit(p, low, high, [("the p of the source", "MW")])


class _Devices:
    """States the lines of `Dynamics`. A store with losses charges and discharges by two inputs."""

    def __init__(
        self, statement: Statement, names: tuple[str, ...], dynamics: Dynamics, moves: Array
    ) -> None:
        self.statement, self.names, self.dynamics = statement, names, dynamics
        levels = dynamics.limits.p_min, dynamics.limits.p_max, dynamics.preferred
        self.low, self.high, self.preferred = map(statement.uncertain, levels, moves)
        self.lossy = dynamics.stores & (dynamics.discharging > dynamics.charging)
        self.floors: tuple[Index, Array]

    def limit(
        self, name: str, unit: str, values: Values, lower: Array, upper: Array, where: Any = True
    ) -> Index:
        labels = [(f"the {name} of {device}", unit) for device in self.names]
        return self.statement.limit(values, lower, upper, labels, where & values.weights.any(-1))

    def setpoints(self, reactive: bool) -> tuple[Values, Values]:
        """p and q, which is zero unless ``reactive``. Their limits wait for `limits_and_costs`."""
        dynamics, limits, lossy = self.dynamics, self.dynamics.limits, self.lossy
        low, high, free_q = limits.p_min, limits.p_max, reactive & ~dynamics.tied
        self._ranges = [
            ("p", "MW", low, high, ~lossy),
            ("q", "Mvar", limits.q_min, limits.q_max, free_q),
            ("discharging", "MW", np.maximum(low, 0), np.maximum(high, 0), lossy),
            ("charging", "MW", np.maximum(-high, 0), np.maximum(-low, 0), lossy),
        ]
        self._inputs, parts = [], []
        for name, _, least, most, where in self._ranges:
            free = where & (most - least > _NARROW)
            self._inputs.append(self.statement.inputs(free))
            parts.append(self._inputs[-1] + np.where(where & ~free, most, 0.0))
            if name == "p":  # a fixed output, such as a wind farm's, moves with its limit
                parts[0] += _errors_of(self.high) * (where & ~free)
        plain, q, out, self.charged = parts
        p = plain + out - self.charged
        return p, q + p * (dynamics.q_per_p * reactive) if dynamics.tied.any() else q

    def limits_and_costs(self, p: Values, q: Values, future: Future | None) -> Index:
        """Gives the rows that link each period's energy and output to the next period."""
        statement, dynamics, limits = self.statement, self.dynamics, self.dynamics.limits
        moving = self._uncertain_range(self._inputs[0])
        for (name, unit, low, high, _), values in zip(self._ranges, self._inputs, strict=True):
            self.limit(name, unit, values, low, high, ~moving | (name != "p"))
        if limits.s_max is not None:
            for a, b in _POLYGON if q.weights.any() else [(1.0, 0.0)]:
                self.limit("apparent power", "MVA", p * a + q * b, -limits.s_max, limits.s_max)
        for a, b, c in () if limits.cuts is None else limits.cuts.transpose(2, 3, 0, 1):
            self.limit("capability", "MVA", p * a + q * b, -np.inf, c)
        for values, cost in (p, dynamics.cost_p), (q, dynamics.cost_q):
            assert cost is not None
            fixed, linear, square = cost.parabolas(self.names)
            statement.charge(values, square, linear)
            statement.constant += fixed.sum() * statement.periods
        statement.charge(self.preferred - p, dynamics.weight * dynamics.scale**2, dynamics.price)

        links = np.full((2, *moving.shape), -1)
        last = np.arange(statement.periods)[:, None] == statement.periods - 1
        if dynamics.ramping.any():
            ramp = p - p.earlier(dynamics.output), -dynamics.ramp_down, dynamics.ramp_up
            links[1, :-1] = self.limit("ramp", "MW", *ramp, dynamics.ramping)[1:]
        if dynamics.stores.any():
            energy, links[0] = self._stores(p)
            statement.charge(energy, linear=0.0 if future is None else -future.energy * last)
        if future is not None:
            statement.charge(p + -future.scheduled, future.stiffness * last, -future.output * last)
        return links

    def _uncertain_range(self, p: Values) -> Index:
        """States the limits on p that errors move, as they do the sun's, and tells which."""
        low, high, limits = _errors_of(self.low), _errors_of(self.high), self.dynamics.limits
        moving = (low.direct.any(-1) | high.direct.any(-1)) & p.weights.any(-1)
        self.limit("available power", "MW", p - high, -np.inf, limits.p_max, moving)
        rows = self.limit("p", "MW", p - low, limits.p_min, np.inf, moving)
        self.floors = rows[rows >= 0], self.high.direct[rows >= 0] - self.low.direct[rows >= 0]
        return moving

    def _stores(self, p: Values) -> tuple[Values, Index]:
        """The energy after each period, and the rows of its state equation."""
        statement, dynamics = self.statement, self.dynamics
        later = dynamics.stores & (np.arange(statement.periods)[:, None] > 0)
        carried = np.roll(later & (dynamics.kept != 0), -1, axis=0)

        def integral(gain: Values, where: Any) -> tuple[Values, Index]:
            stored = statement.inputs(carried & where, remembering=True)
            energy = stored.earlier(dynamics.energy) * dynamics.kept + dynamics.inflow + gain
            return energy, self.limit("energy", "MWh", stored - energy, 0.0, 0.0, carried & where)

        loss = self.charged * (dynamics.discharging - dynamics.charging)
        energy, rows = integral(p * -dynamics.discharging - loss, True)
        self.limit("energy", "MWh", energy, dynamics.energy_min, dynamics.energy_max, later)
        if statement.sources and (later & self.lossy).any():
            # If both inputs run at once, that energy is below the true one. This one loses
            # nothing in discharging, and is above it.
            most = np.maximum(dynamics.energy_max.max(axis=0), dynamics.energy)
            above = integral(p * -dynamics.charging, self.lossy)[0]
            self.limit("energy", "MWh", above, -np.inf, most, later & self.lossy)
        both = np.minimum(dynamics.shortfall, dynamics.surplus)
        statement.charge(energy + -dynamics.target, dynamics.due * both)
        for sign, price in (-1.0, dynamics.shortfall), (1.0, dynamics.surplus):
            if (where := dynamics.due * (price - both) > 0).any():
                beyond, off = statement.inputs(where, True), (energy + -dynamics.target) * sign
                self.limit("distance from the target", "MWh", beyond - off, 0.0, np.inf, where)
                statement.charge(beyond, dynamics.due * (price - both))
        return energy, rows


def _errors_of(values: Values) -> Values:
    """The part that the errors make."""
    return Values.given(np.where(np.arange(values.direct.shape[-1]) > 0, values.direct, 0.0))
