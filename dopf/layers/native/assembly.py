"""The Hessian of the Lagrangian in the slots, as sparse blocks of four by four.

A block's rows and columns are a slot's unknown and then its multiplier, so the Jacobian of the AC
equations is part of it. Each inequality adds its squared gradient, times its ``weight``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dopf.flow import admittance
from dopf.flow.injection import Injection, squared
from dopf.grid import GROUND, LoadModels
from dopf.layers.native import plane
from dopf.layers.native.ldl import times, transpose
from dopf.layers.native.problem import VOLTAGE_UNIT, Point, Problem, Rows, meter_slots
from dopf.layers.native.schedule import Schedule, schedule
from dopf.pytree import Array, Index


class _Taps(NamedTuple):
    """What some quantities depend on: tap ``k`` is a slot that quantity ``owner[k]`` reads."""

    owner: Index
    slot: Index

    def pairs(self) -> tuple[Index, Index]:
        """Every two taps of one quantity, both ways round."""
        order = np.argsort(self.owner, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.owner[order])) + 1)
        one = np.concatenate([np.repeat(group, len(group)) for group in groups])
        return one, np.concatenate([np.tile(group, len(group)) for group in groups])

    def stored(self, plan: Schedule) -> tuple[Index, Index, Index]:
        """The `pairs` in the stored triangle, and their positions."""
        one, other = self.pairs()
        kept, position = plan.locate(self.slot[one], self.slot[other])
        return one[kept], other[kept], position


class Assembly:
    """The structure of a problem's matrix, and the part of it that never changes."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        network, models = problem.network, problem.network.load_models
        self.free = admittance.free_nodes(network)
        meters, sources = meter_slots(network), np.arange(len(network.source.node))
        self.source = _Taps(sources, meters)
        if not network.source.stiff:
            self.source = _Taps(np.tile(sources, 2), np.concatenate([meters, network.source.node]))
        self.ratings, self.reads_voltage, self.reads_current = self._rating_taps()
        self.units = _Taps(*problem.units.wiring.ends[:2])
        taps = [self.source, self.ratings] + ([] if problem.units.wiring.plain else [self.units])
        if models is not None:
            delta = np.flatnonzero(models.return_node != GROUND)
            owner = np.concatenate([np.arange(len(models.node)), delta])
            self.loads = _Taps(owner, np.concatenate([models.node, models.return_node[delta]]))
            taps.append(self.loads)
        rows, columns, values = self._linear()
        coupled = [tap.slot[np.stack(tap.pairs())] for tap in taps]
        ends = np.concatenate([[rows, columns], *coupled], axis=1)
        self.plan = schedule(problem.slots, ends[0], ends[1], late=problem.ratings.gauges)

        constant = jnp.zeros((len(self.plan.stored), 4, 4, 1))
        jacobian = plane.rotation(values[:, None])
        kept, position = self.plan.locate(rows, columns)
        constant = constant.at[position, 2:, :2].add(jacobian[kept])
        kept, position = self.plan.locate(columns, rows)
        self.constant = constant.at[position, :2, 2:].add(transpose(jacobian[kept]))

    def _rating_taps(self) -> tuple[_Taps, Index, Array]:
        """The taps of the rated terminals, and their weights in each one's voltage and current."""
        branches, ratings = self.problem.network.branches, self.problem.ratings
        count, plain = len(ratings.terminal), len(ratings.terminal) - ratings.gauges
        owner = np.full(len(branches.terminal_node), count)
        owner[ratings.terminal] = np.arange(count)
        terminal, node = branches.pattern
        kept = np.flatnonzero((owner[terminal] < plain) & self.free[node, 0])
        gauges, near = np.arange(plain, count), branches.terminal_node[ratings.terminal]
        taps = [
            *zip(owner[terminal[kept]], node[kept], strict=True),
            *zip(gauges, gauges - count + self.problem.slots, strict=True),
        ]
        currents, first = len(taps), {tap: k for k, tap in enumerate(taps)}
        own = [tap for tap in enumerate(near) if branches.rated == "power" and self.free[tap[1], 0]]
        taps += [tap for tap in own if tap not in first]
        first |= {tap: k for k, tap in enumerate(taps) if k >= currents}
        in_voltage = np.isin(np.arange(len(taps)), [first[tap] for tap in own])
        rest = np.repeat([1.0, 0.0], [ratings.gauges, len(taps) - currents])
        in_current = jnp.concatenate([branches.admittance()[kept], rest])
        return (
            _Taps(*np.array(taps, int).reshape(-1, 2).T),
            in_voltage[:, None],
            in_current[:, None],
        )

    def _linear(self) -> tuple[Index, Index, Array]:
        """The entries of the part of `Problem.mismatch` that is linear in the slots."""
        network, source = self.problem.network, self.problem.network.source
        rows, columns, values = admittance.entries(network)
        meters, ratings = meter_slots(network), self.problem.ratings
        currents = np.flatnonzero(~self.problem.holds_voltage())
        kept = np.flatnonzero(self.free[columns, 0])
        parts = [
            (rows[kept], columns[kept], values[kept]),
            (currents, currents, -np.ones(len(currents))),
        ]
        terminal, node = network.branches.pattern
        gauge = np.zeros(len(network.branches.terminal_node), int)
        gauge[ratings.gauged] = np.arange(-ratings.gauges, 0) + self.problem.slots
        kept = np.flatnonzero((gauge[terminal] > 0) & self.free[node, 0])
        parts.append((gauge[terminal[kept]], node[kept], network.branches.admittance()[kept]))
        if source.g is not None and source.b is not None:
            inside, across = (source.g + 1j * source.b).ravel(), np.tile(source.node, len(meters))
            parts.append((np.repeat(source.node, len(meters)), across, inside))
            parts.append((np.repeat(meters, len(meters)), across, -inside))
        rows, columns = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        return rows, columns, jnp.concatenate([part[2] for part in parts])

    def blocks(
        self, point: Point, dual: Rows, weight: Rows, slope: Array, bend: plane.Form
    ) -> Array:
        """The stored triangle. ``slope`` and ``bend`` are the cost's derivatives in the supply."""
        problem = self.problem.rounded(point.excess)
        network = problem.network
        voltage, injection = problem.voltage(point), problem.injection(point)
        diagonal = self._nodes(point, voltage, injection, dual, weight)
        spare = (0, len(self.constant) - len(diagonal))
        blocks = self.constant + jnp.pad(diagonal, (spare, (0, 0), (0, 0), (0, 0)))
        if problem.objective.target is None:
            reads_voltage = np.arange(len(self.source.slot)) >= len(slope)
            ends = voltage[network.source.node], point.unknown[meter_slots(network)]
            weights = network.base_mva * np.stack([reads_voltage, ~reads_voltage])[..., None]
            blocks = self._add_power(blocks, self.source, weights, ends, slope, bend)
        if len(self.ratings.slot):
            blocks = self._add_ratings(blocks, point, dual.ratings, weight.ratings)
        if network.load_models is not None:
            blocks = self._add_loads(blocks, network.load_models, point, voltage, injection)
        return blocks

    def coupling(self, point: Point) -> Array:
        """The derivative of the residual at each of the ``units``' taps in that unit's power,
        (taps, 4, 2, samples).
        """
        problem, wiring, taps = self.problem, self.problem.units.wiring, self.units
        voltage, multiplier = problem.voltage(point), point.multiplier
        voltage, multiplier = (
            x[wiring.node] if wiring.plain else _across(x, wiring.node, wiring.other)
            for x in (voltage, multiplier)
        )
        inverse = voltage.conj() / (squared(voltage) + 1e-18)
        turning = multiplier * inverse**2
        if not wiring.plain:
            sign = 1.0 * (taps.slot[:, None] == wiring.node) - (taps.slot[:, None] == wiring.other)
            tap, leg = np.nonzero(sign * (taps.owner[:, None] == wiring.owner))
            weight, empty = (sign[tap, leg] * wiring.share[leg])[:, None], 0 * inverse[taps.owner]
            turning, inverse = (empty.at[tap].add(weight * x[leg]) for x in (turning, inverse))
        parts = self.free[taps.slot] * turning, -inverse
        return jnp.concatenate([plane.reflection(x / problem.network.base_mva) for x in parts], 1)

    def _nodes(
        self, point: Point, voltage: Array, injection: Injection, dual: Rows, weight: Rows
    ) -> Array:
        """What constant powers and voltage limits add to each node's own block."""
        low, high, _ = self.problem.voltage_limits()
        square = 1 / (squared(voltage) + 1e-18)
        inverse = voltage.conj() * square
        slope = self.free * injection.power * inverse**2
        above, below = high < jnp.inf, low > -jnp.inf
        lengthwise = (above * weight.above + below * weight.below) * (1 / VOLTAGE_UNIT**2)
        crosswise = (above * dual.above - below * dual.below) * jnp.sqrt(square) / VOLTAGE_UNIT
        form = plane.Form.along(voltage, lengthwise * square, crosswise * square)
        form += plane.Form(0.0, -2 * point.multiplier[: len(voltage)] * slope * inverse)
        jacobian = plane.reflection(slope)
        return _symmetric(form.matrix(), jacobian)

    def _add_power(
        self,
        blocks: Array,
        taps: _Taps,
        weights: Array,
        ends: tuple[Array, Array],
        slope: Array,
        bend: plane.Form,
    ) -> Array:
        """Add a function of powers ``v conj(i)``, given its ``slope`` and ``bend`` in them.

        ``ends`` are ``(v, i)`` per power and ``weights`` are ``(a, b)`` per tap, whose change
        ``dx`` moves its power by ``a conj(i) dx + v conj(b dx)``.
        """
        (in_voltage, in_current), (voltage, current) = weights, ends
        one, other, position = taps.stored(self.plan)
        owner = taps.owner[one]
        change = plane.rotation(in_voltage * current[taps.owner].conj())
        change += plane.reflection(in_current * voltage[taps.owner].conj())
        bent = times(bend.matrix()[taps.owner], change)
        hessian = times(transpose(change[one]), bent[other])
        # The product itself is curved, where one tap moves the voltage and the other the current.
        scale = jnp.abs(in_voltage) > 0
        mixed = slope[owner] * scale[one] * in_current[other]
        mixed += (slope[owner] * scale[other] * in_current[one]).conj()
        return blocks.at[position, :2, :2].add(hessian + plane.rotation(mixed))

    def _add_ratings(self, blocks: Array, point: Point, dual: Array, weight: Array) -> Array:
        problem, taps = self.problem, self.ratings
        scale, (near, current) = problem.ratings.scale(problem.network), problem.terminals(point)
        slope, bend = plane.ring_derivatives(scale * near * current.conj(), dual, weight)
        weights = [scale[taps.owner] * x for x in (self.reads_voltage, self.reads_current)]
        return self._add_power(blocks, taps, weights, (near, current), slope, bend)

    def _add_loads(
        self, blocks: Array, models: LoadModels, point: Point, voltage: Array, injection: Injection
    ) -> Array:
        """Add the loads that depend on the voltage across them, differentiating their law."""
        load = injection.element_load
        assert load is not None
        across, multiplier = (
            _across(x, models.node, models.return_node) for x in (voltage, point.multiplier)
        )

        def gradient(across: Array) -> tuple[Array, Array]:
            def drawn(across: Array) -> Array:
                square = squared(across) + 1e-18
                p, q = models.response(jnp.sqrt(square) / models.v_nominal[:, None])
                return jax.lax.complex(load.real * p, -load.imag * q) * across * (1 / square)

            current, pull = jax.vjp(drawn, across)
            return pull(multiplier.conj())[0].conj(), current

        change = jax.linearize(gradient, across)[1]
        columns = zip(
            change(jnp.ones_like(across)), change(1j * jnp.ones_like(across)), strict=True
        )
        element = _symmetric(*(plane.matrix(x.real, y.real, x.imag, y.imag) for x, y in columns))
        taps = self.loads
        one, other, position = taps.stored(self.plan)
        sign = np.where(np.arange(len(taps.slot)) < len(models.node), 1.0, -1.0)[:, None]
        reads = sign * np.where(np.arange(4) < 2, self.free[taps.slot], True)
        signs = reads[one, :, None, None] * reads[other, None, :, None]
        return blocks.at[position].add(signs * element[taps.owner[one]])


def _across(values: Array, node: Index, other: Index) -> Array:
    """The difference between two nodes, of which the other may be the ground."""
    return values[node] - jnp.where((other == GROUND)[:, None], 0, values[other])


def _symmetric(hessian: Array, jacobian: Array) -> Array:
    """``[[hessian, jacobian.T], [jacobian, 0]]``."""
    upper = jnp.concatenate([hessian, transpose(jacobian)], axis=2)
    return jnp.concatenate([upper, jnp.concatenate([jacobian, 0 * jacobian], axis=2)], axis=1)
