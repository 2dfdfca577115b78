"""What is minimised: a smooth part, and convex piecewise-linear curves kept as their lines."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch, Fleet, source_cost
from dopf.grid import Cost, Network
from dopf.layers.native import plane
from dopf.layers.native.units import Units
from dopf.pytree import Array, Index, PyTree, static

_CURVES = ("cost_p", "cost_q")


class Objective(PyTree):
    """A function of the units' ``power`` (2, units, samples) and the source's complex ``supply``.

    The *quantities* are all those in one column: the units' MW and Mvar, then the source's.
    """

    network: Network  #: without the piecewise-linear costs, as are the devices
    devices: Devices
    conditions: Conditions
    state: Any
    target: Array | None  #: (2, devices, samples)
    bent: Index = static()  #: the quantities that have a piecewise-linear cost
    slopes: Array  #: (pieces, curves, 1)
    intercepts: Array
    unit: Array  #: (samples,): a typical change of the objective, by which it is divided
    spread: Array  #: (samples,): about how much it varies within the devices' limits, in that unit

    @classmethod
    def of(
        cls,
        network: Network,
        devices: Devices,
        units: Units,
        conditions: Conditions,
        state: Any,
        target: Dispatch | None,
    ) -> "Objective":
        count, sources = units.count, network.source.node
        found: list[tuple[Index, Cost]] = []
        if target is None:
            generators = network.generators.take(np.flatnonzero(network.generators.slack))
            place = 2 * count + np.argmax(generators.node[:, None] == sources, axis=1)
            devices = _unbend(devices, np.arange(devices.size), count, found)
            network = network.replace(generators=_unbend(generators, place, len(sources), found))
        pieces = max((cost.slopes.shape[1] for _, cost in found), default=0)

        def lines(name: str) -> Array:
            tables = [getattr(cost, name).T for _, cost in found]
            tables = [jnp.pad(x, ((0, pieces - len(x)), (0, 0)), mode="edge") for x in tables]
            return jnp.concatenate([jnp.zeros((pieces, 0)), *tables], axis=1)[..., None]

        objective = cls(
            network,
            devices,
            conditions,
            state,
            None if target is None else jnp.stack([target.p.T, target.q.T]),
            np.concatenate([np.zeros(0, int), *(place for place, _ in found)]),
            lines("slopes"),
            lines("intercepts"),
            jnp.ones(conditions.shape),
            jnp.ones(conditions.shape),
        )
        changes = _changes(objective, units)
        most = jax.lax.stop_gradient(changes).max(0)
        unit = jnp.where(most > 0, most, 1.0)
        return objective.replace(unit=unit, spread=jnp.where(most > 0, changes.sum(0) / unit, 1.0))

    @property
    def pieces(self) -> int:
        return len(self.slopes)

    @property
    def curves(self) -> int:
        return len(self.bent)

    def smooth(self, power: Array, supply: Array) -> Array:
        power = power[:, : self.devices.size]
        if self.target is not None:
            return jnp.sum((power - self.target) ** 2, axis=(0, 1)) / (2 * self.unit)
        own = self.devices.cost(Dispatch(power[0].T, power[1].T), self.conditions, self.state)
        bought = source_cost(self.network, supply.real.T, supply.imag.T, self.conditions)
        return (own.sum(-1) + bought) / self.unit

    def segments(self, power: Array, supply: Array) -> Array:
        """The value of every line, (pieces * curves, samples)."""
        if not self.curves:
            return jnp.zeros((0, len(self.unit)))
        quantities = jnp.concatenate([*power, supply.real, supply.imag])
        values = (self.slopes * quantities[self.bent] + self.intercepts) / self.unit
        return values.reshape(-1, len(self.unit))

    def highest(self, power: Array, supply: Array) -> Array:
        """The value of every curve, (curves, samples)."""
        lines = self.segments(power, supply).reshape(self.pieces, self.curves, len(self.unit))
        return lines.max(0, initial=-jnp.inf)

    def derivatives(
        self, power: Array, supply: Array, dual: Array, weight: Array
    ) -> tuple[Array, Array, plane.Form]:
        """The Hessian per unit, and the gradient and Hessian in the supply, for a Newton step.

        ``dual`` and ``weight`` belong to the `segments`, whose heights are eliminated.
        """
        count, sources = power.shape[1], len(supply)
        _, slope, by_p, by_q = self._expand(power, supply)
        spread = jnp.zeros((2 * count + 2 * sources, len(self.unit)))
        if self.curves:
            dual, weight = (x.reshape(self.pieces, self.curves, -1) for x in (dual, weight))
            slopes = self.slopes / self.unit
            mean = jnp.sum(weight * slopes, 0) / weight.sum(0)
            slope += (
                spread.at[self.bent]
                .add(jnp.sum(dual * slopes, 0))[2 * count :]
                .reshape(slope.shape)
            )
            spread = spread.at[self.bent].add(jnp.sum(weight * (slopes - mean) ** 2, 0))
        p, q, active, reactive = jnp.split(spread, np.cumsum([count, count, sources]))
        return (
            plane.matrix(by_p[0][0] + p, by_p[0][1], by_p[0][1], by_q[0][1] + q),
            jax.lax.complex(*slope),
            plane.Form.diagonal(by_p[1][0] + active, by_q[1][1] + reactive),
        )

    def _expand(self, power: Array, supply: Array) -> tuple[Array, Array, tuple, tuple]:
        """The two gradients, then their changes as every MW and as every Mvar rises by one.

        Each unit and each source has a cost of its own, so that gives the whole Hessian.
        """

        def total(power: Array, parts: Array) -> Array:
            return self.smooth(power, jax.lax.complex(*parts)).sum()

        at = power, jnp.stack([supply.real, supply.imag])
        slopes, change = jax.linearize(jax.grad(total, (0, 1)), *at)
        by_p, by_q = (
            change(*(jnp.broadcast_to(axis[:, None, None], x.shape) for x in at))
            for axis in jnp.eye(2)
        )
        return *slopes, by_p, by_q


def _unbend(owner: Any, place: Index, stride: int, found: list[tuple[Index, Cost]]) -> Any:
    """``owner`` without its piecewise-linear curves, which are added to ``found``."""
    if isinstance(owner, Fleet):
        parts = zip(owner.groups, owner.split(place), strict=True)
        return owner.replace(groups=tuple(_unbend(*part, stride, found) for part in parts))
    for k, name in enumerate(_CURVES):
        cost = getattr(owner, name, None)
        if isinstance(cost, Cost) and cost.slopes.shape[1] > 1:
            found.append((place + k * stride, cost))
            nothing = np.zeros((len(place), 1))
            owner = owner.replace(**{name: cost.replace(slopes=nothing, intercepts=nothing)})
    return owner


def _changes(objective: Objective, units: Units) -> Array:
    """How a typical change of power changes the cost of each unit, source and curve."""
    conditions, sources = objective.conditions, len(objective.network.source.node)
    load = jax.lax.complex(conditions.load_p, conditions.load_q).sum(-1) / sources
    power = units.inside(jnp.zeros_like(units.low), 0.25)
    own, source, by_p, by_q = objective._expand(power, jnp.broadcast_to(load, (sources, len(load))))
    largest = units.span.max(0, initial=0.0)
    changes = [
        jnp.abs(own).max(0) * units.span + jnp.abs(by_p[0] + by_q[0]).max(0) * units.span**2,
        jnp.abs(source).max(0) * largest + jnp.abs(by_p[1] + by_q[1]).max(0) * largest**2,
        jnp.abs(objective.slopes).max(0, initial=0.0) * largest,
    ]
    return jnp.concatenate(changes)
