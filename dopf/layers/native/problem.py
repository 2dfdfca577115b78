"""The nonlinear program of some samples: its unknowns, constraints and Lagrangian.

The unknowns of the network sit in *slots*. A free node's slot holds its voltage, and a *meter*
holds the current that the source delivers: in the slack node's own slot where the source is
stiff, and otherwise in a further one. The gauges of `Ratings` come last. Each slot has one complex
equation, and its multiplier.

Samples are on the last axis. Constraints and objective are scaled so that typical values are one.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch
from dopf.flow import admittance
from dopf.flow.injection import Injection, squared
from dopf.grid import Network
from dopf.layers.native import plane
from dopf.layers.native.kinks import rounded, slope_jumps
from dopf.layers.native.objective import Objective
from dopf.layers.native.precision import precision
from dopf.layers.native.ratings import Ratings
from dopf.layers.native.units import Units
from dopf.pytree import Array, Index, PyTree

#: The unit of the voltage limits and of the excess, in p.u.
VOLTAGE_UNIT = 0.05
#: The kinks of load models are rounded over this share of the excess, and at most these p.u.
_ROUNDING, _WIDEST = 0.1, 0.01
#: The full strength of `Problem.tie_break`, and the excess at which it has half of that.
_TIE_BREAK, _ONSET = 0.01, 1e-3


class Samples(PyTree):
    """What differs from sample to sample, with the samples on the first axis."""

    conditions: Conditions
    state: Any
    target: Dispatch | None  #: None to minimise the cost


class Mode(PyTree):
    """How the problem is restated for a sample that was not solved as it stands."""

    elastic: Array  #: whether the network's limits give way, at the price of `Problem.penalty`
    tether: Array  #: see `Units.of`; infinite for none


class Point(PyTree):
    """The unknowns and multipliers; also a step in them, or the residual of their equations."""

    nodal: Array  #: (slots, 4, samples): the unknown, then the multiplier, each real and imaginary
    power: Array  #: (2, units, samples): MW and Mvar of the `Units`
    height: Array  #: (curves, samples): of each piecewise-linear cost
    excess: Array  #: (samples,): by how much every elastic limit is widened
    dual: Array  #: (rows, samples): the multipliers of the `Rows`

    def plus(self, length: Array, step: "Point") -> "Point":
        return jax.tree.map(lambda here, change: here + length * change, self, step)

    def with_multipliers_times(self, factor: Array) -> "Point":
        nodal = self.nodal * jnp.where(np.arange(4)[:, None] < 2, 1.0, factor)
        return self.replace(nodal=nodal, dual=self.dual * factor)

    @property
    def unknown(self) -> Array:
        return jax.lax.complex(self.nodal[:, 0], self.nodal[:, 1])

    @property
    def multiplier(self) -> Array:
        return jax.lax.complex(self.nodal[:, 2], self.nodal[:, 3])


class Rows(NamedTuple):
    """The constraints ``row <= 0`` by kind, each (count, samples)."""

    above: Array  #: upper voltage limits
    below: Array
    ratings: Array
    floor: Array  #: the excess is not negative
    units: Array
    segments: Array  #: a piecewise-linear cost is above each of its lines


def select(chosen: Array, one: Any, other: Any) -> Any:
    """Per sample, the leaves of ``one`` or of ``other``."""
    return jax.tree.map(functools.partial(jnp.where, chosen), one, other)


def meter_slots(network: Network) -> Index:
    source = network.source
    return source.node if source.stiff else network.size + np.arange(len(source.node))


class Problem(PyTree):
    """Minimise the objective within the limits, subject to the AC equations."""

    network: Network
    ratings: Ratings
    units: Units
    objective: Objective
    load: Array  #: (nodes, samples), complex MVA
    elastic: Array  #: (samples,)
    barrier: Array  #: (samples,): the smoothing, in the objective's unit
    kinks: Array | None  #: the `slope_jumps` of the load models

    @classmethod
    def of(
        cls,
        network: Network,
        devices: Devices,
        ratings: Ratings,
        smoothing: Array,
        samples: Samples,
        mode: Mode,
    ) -> "Problem":
        conditions = samples.conditions
        units = Units.of(network, devices, conditions, samples.state, mode.tether)
        objective = Objective.of(network, devices, units, conditions, samples.state, samples.target)
        # Transposed in parts: without fusion, XLA 0.10 can lose a complex array's transpose.
        load = jax.lax.complex(conditions.load_p.T, conditions.load_q.T)
        barrier = jax.lax.stop_gradient(smoothing) / objective.unit
        kinks = slope_jumps(network.load_models)
        return cls(network, ratings, units, objective, load, mode.elastic, barrier, kinks)

    @property
    def slots(self) -> int:
        return (
            max(self.network.size, int(meter_slots(self.network).max()) + 1) + self.ratings.gauges
        )

    def penalty(self, excess: Array) -> Array:
        """The price of ``excess``, or one if not elastic: the size to expect of the multipliers.

        It is the slope of a logarithm. Near zero it is high enough to be an exact penalty, and
        further out low enough for the objective to settle what the worst limits leave open.
        """
        tradeoff, highest = precision().tradeoff, precision().penalty
        spread = self.objective.spread + sum(self._counts()) * self.barrier
        price = spread / (1 / highest + jnp.where(excess > 0, excess, 0.0) / tradeoff)
        return jnp.where(self.elastic, price, 1.0)

    def tie_break(self, excess: Array) -> Array:
        """A curvature of the scaled powers, for linear costs. It vanishes with ``excess``."""
        if self.objective.target is not None:
            return jnp.zeros_like(excess)
        excess = VOLTAGE_UNIT * jnp.where(self.elastic & (excess > 0), excess, 0.0)
        mean = self.objective.spread / max(self.units.count, 1)
        return _TIE_BREAK * mean * excess / (excess + _ONSET)

    def rounded(self, excess: Array) -> "Problem":
        """With the loads' kinks rounded over a width that vanishes with the ``excess``."""
        width = self.elastic * jnp.clip(_ROUNDING * VOLTAGE_UNIT * excess, 0.0, _WIDEST)
        return self.replace(network=rounded(self.network, self.kinks, width))

    def voltage(self, point: Point) -> Array:
        return admittance.with_slack(self.network, point.unknown[: self.network.size])

    def injection(self, point: Point) -> Injection:
        wiring, legs = self.units.wiring, point.power.swapaxes(0, 1)
        legs = legs if wiring.plain else legs[wiring.owner] * wiring.share[:, None, None]
        power = jnp.zeros((self.network.ports, 2, self.load.shape[1]))
        power = power.at[wiring.ports(self.network)].add(legs)
        return Injection.of(self.network, jax.lax.complex(power[:, 0], power[:, 1]), self.load)

    def supply(self, point: Point) -> Array:
        """The source's complex power in MVA, (sources, samples)."""
        network = self.network
        current = point.unknown[meter_slots(network)]
        return network.base_mva * self.voltage(point)[network.source.node] * current.conj()

    def mismatch(self, point: Point) -> Array:
        """The equation of each slot: a balance of currents."""
        network, source, voltage = self.network, self.network.source, self.voltage(point)
        balance = admittance.outflow(network, voltage)
        balance -= self.injection(point).current(network, voltage)
        parts, unknown = [balance], point.unknown
        if source.g is not None and source.b is not None:
            across = admittance.source_voltage(network) - voltage[source.node]
            parts.append(jnp.matmul(source.g + 1j * source.b, across, precision="highest"))
        if self.ratings.gauges:
            parts.append(network.branches.currents(voltage)[self.ratings.gauged])
        return jnp.concatenate(parts) - jnp.where(self.holds_voltage(), 0, unknown)

    def holds_voltage(self) -> Index:
        """A column that is false at the slots that hold a current."""
        free = admittance.free_nodes(self.network)
        return np.pad(free, ((0, self.slots - len(free)), (0, 0)))

    def terminals(self, point: Point) -> tuple[Array, Array]:
        """Per rated terminal, the ``v`` and ``i`` of the ``v * conj(i)`` that is limited."""
        branches, voltage = self.network.branches, self.voltage(point)
        terminal, gauges = self.ratings.terminal, self.ratings.gauges
        near = voltage[branches.terminal_node[terminal]]
        current = branches.currents(voltage)[terminal[: len(terminal) - gauges]]
        current = jnp.concatenate([current, point.unknown[self.slots - gauges :]])
        return near if branches.rated == "power" else jnp.ones_like(near), current

    def voltage_limits(self) -> tuple[Array, Array, Index]:
        """The bounds, infinite where they do not apply; and the nodes that generators hold."""
        network, units = self.network, self.network.generators
        held = np.isin(np.arange(network.size), network.regulated_nodes)[:, None]
        free = admittance.free_nodes(network)
        high = jnp.where(free, network.v_max[:, None], jnp.inf)
        low = jnp.where(
            free & ~held & (network.v_min[:, None] > 0), network.v_min[:, None], -np.inf
        )
        if held.any():
            high = high.at[units.node[units.regulating], 0].set(units.v_set[units.regulating])
        return low, high, held

    def limits(self, point: Point) -> Array:
        """The `Rows` without ``height`` and ``excess``. One that does not apply is minus one."""
        voltage = self.voltage(point)
        magnitude = jnp.sqrt(squared(voltage) + 1e-18)
        low, high, _ = self.voltage_limits()
        ratings = jnp.zeros((0, voltage.shape[1]))
        if len(self.ratings.terminal):
            near, current = self.terminals(point)
            ratings = plane.ring(self.ratings.scale(self.network) * near * current.conj())
        return jnp.concatenate(
            Rows(
                above=jnp.where(high < jnp.inf, (magnitude - high) * (1 / VOLTAGE_UNIT), -1.0),
                below=jnp.where(low > -jnp.inf, (low - magnitude) * (1 / VOLTAGE_UNIT), -1.0),
                ratings=ratings,
                floor=jnp.where(self.elastic, 0.0, -1.0)[None],
                units=self.units.rows(point.power),
                segments=self.objective.segments(point.power, self.supply(point)),
            )
        )

    def rows(self, point: Point) -> Array:
        """Every constraint, as ``row <= 0``."""
        rows = self.limits(point) - self.give() * point.excess
        heights = jnp.tile(point.height, (self.objective.pieces, 1))
        return rows - jnp.pad(heights, ((len(rows) - len(heights), 0), (0, 0)))

    def _counts(self) -> Rows:
        nodes, segments = self.network.size, self.objective.pieces * self.objective.curves
        return Rows(nodes, nodes, len(self.ratings.terminal), 1, self.units.row_count, segments)

    def split(self, rows: Array) -> Rows:
        ends = [0, *itertools.accumulate(self._counts())]
        return Rows(*(rows[start:end] for start, end in itertools.pairwise(ends)))

    def _per_row(self, values: Rows) -> Array:
        width = max(np.shape(value)[-1] if np.ndim(value) else 1 for value in values)
        pairs = zip(values, self._counts(), strict=True)
        return jnp.concatenate([jnp.broadcast_to(value, (count, width)) for value, count in pairs])

    def give(self) -> Array:
        """How far each row gives way per unit of ``excess``."""
        low, high, held = self.voltage_limits()
        voltages = 1.0 * ((high < jnp.inf) & ~held), 1.0 * (low > -jnp.inf)
        ratings = VOLTAGE_UNIT * (self.ratings.scale(self.network) > 0)
        return self._per_row(Rows(*voltages, ratings, 1.0, 0.0, 0.0)) * self.elastic

    def equalities(self) -> Array:
        """Which rows must be zero."""
        held = self.voltage_limits()[2]
        return self._per_row(Rows(held, False, False, False, self.units.equalities(), False))

    def of_network(self) -> Index:
        """Which rows belong to the network."""
        return np.repeat(Rows(True, True, True, False, False, False), self._counts())[:, None]

    def damping(self) -> Array:
        """The least yielding of each row in the Newton system. It does not move the solution."""
        least = jnp.where(self.elastic, precision().elastic_damping, precision().damping)[None]
        return self._per_row(Rows(least, least, least + self.ratings.damping, 0.0, 0.0, 0.0))

    def softness(self, point: Point) -> Array:
        """A device's limits yield a little, so that a set with no interior has multipliers too."""
        soft = np.repeat(Rows(0.0, 0.0, 0.0, 0.0, 1.0, 0.0), self._counts())[:, None]
        return soft * precision().softness / jax.lax.stop_gradient(self.penalty(point.excess))

    def lagrangian(self, point: Point) -> Array:
        """Summed over the samples. `residual` adds the penalty and the tie-break."""
        cost = self.objective.smooth(point.power, self.supply(point)) + point.height.sum(0)
        balance = (point.multiplier.conj() * self.mismatch(point)).real
        limits = point.dual * (self.rows(point) - self.softness(point) * point.dual / 2)
        return cost.sum() + balance.sum() + limits.sum()

    def residual(self, point: Point) -> Point:
        """Of the optimality conditions."""
        slope = jax.grad(self.rounded(point.excess).lagrangian)(point)
        return slope.replace(
            excess=slope.excess + self.elastic * self.penalty(point.excess),
            power=slope.power + self.tie_break(point.excess) * point.power / self.units.span**2,
        )

    def prices(self, point: Point) -> tuple[Array, Array]:
        """The objective's rise per MW and per Mvar of load, each (nodes, samples)."""
        slope = jax.grad(lambda load: self.replace(load=load).lagrangian(point))(self.load)
        return slope.real * self.objective.unit, -slope.imag * self.objective.unit
