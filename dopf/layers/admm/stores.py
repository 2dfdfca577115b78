"""The own problem of a device that carries energy over: a battery, a vehicle or a consumer.

Give stored energy a value, nu. Each step's best power is then a clipped line in nu, and the level
from which those powers are optimal follows backwards from the end, clipped to its bounds at each
step. The nu at which that level is the one the device has solves the whole day exactly.

A band bounds the level too, until nu reaches the band's price. That is exact for a target at the
end. A band at several steps is charged once, for the worst distance from it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Dynamics
from dopf.grid import Limits
from dopf.layers.admm.roots import accuracy, clip
from dopf.pytree import Array, PyTree

#: The stretch of the argument over which nu is zero, and a battery goes from wasting to saving.
_TURN = 0.05
#: MWh that stand for no bound, and the least weight of a level's distance from its target.
_FAR, _LEAST_WEIGHT = 1e12, 1e-3


class Stores(PyTree):
    """Arrays are (devices,), or (steps, devices) with the present first.

    Powers are in ADMM's unit, energies in that times an hour, and prices in the stage's. Leaks and
    inflows are taken out: later powers and levels are given as their equivalents at present.
    """

    level: Array
    bounds: Array  #: (steps - 1, 2, devices): the least and the most level after each step,
    last_bounds: Array  #: and after the last
    goal: Array  #: at the end, the level is ``goal - give * nu``,
    give: Array  #: (2, devices): where nu is positive, and where it is negative
    spare: Array  #: and this much more where nu is negative
    price: Array  #: (steps, devices): less the slope of the step's cost at zero
    softness: Array  #: (steps, devices): the inverse of its curvature
    p_min: Array  #: (steps, devices)
    p_max: Array  #: (steps, devices)
    chord_offset: Array  #: (steps, devices); see `Dynamics.chord`
    chord_slope: Array
    charging: Array  #: the energy's loss per unit of power, on either side of zero
    discharging: Array
    reactive: Array  #: q is this times p, plus something between the two bounds below
    q_min: Array
    q_max: Array
    q_cost: Array  #: (2, devices): the slope at zero and the curvature
    wear: Array  #: (steps, devices): what discharging costs beyond that of ``price``
    #: (steps, 2, devices): how far each bound moves outwards once nu reaches the ``band_price``.
    leeway: Array = None
    band_price: Array = None

    def respond(self, argument: Array, target: Array, weight: Array) -> tuple[Array, Array]:
        """The present set-points (2, devices), and by how much they leave too high a level.

        ``argument`` stands for nu. The present costs ``weight / 2`` times the square of the
        distance to ``target``.
        """
        turn = jnp.where((self.chord_offset[0] < 0) | (self.spare > 0), _TURN, accuracy())
        value = argument - clip(argument, -turn, 0.0)
        saving = clip(1 + argument / turn, 0.0, 1.0)
        bounds, last_bounds, honest = self.bounds, self.last_bounds, False
        if self.leeway is not None:
            # At the band's price nu rests again, while the bound on that side gives way.
            given = clip(jnp.stack([value, -value]) - self.band_price, 0.0, _TURN)
            value, moved = value - given[0] + given[1], self.leeway * given / _TURN
            bounds, last_bounds = bounds + moved[:-1], last_bounds + moved[-1]
            # No limit keeps the present within the band, so it must not count on wasting energy.
            honest = self.band_price > 0
        softness = 1 / (1 / self.softness[0] + weight[0] + weight[1] * self.reactive**2)
        pull = self.price[0] + weight[0] * target[0] + weight[1] * self.reactive * target[1]

        def step(rows: Any, price: Array, softness: Array, saving: Array) -> tuple[Array, Array]:
            slope, rates = self.chord_slope, (self.charging, self.discharging)
            charging, discharging = (jnp.where(value < 0, -slope, rate) * value for rate in rates)
            wanted = jnp.where(price < charging, price - charging, 0.0)
            discharging += self.wear[rows]
            wanted += jnp.where(price >= discharging, price - discharging, 0.0)
            p = clip(wanted * softness, self.p_min[rows], self.p_max[rows])
            most = -p * jnp.where(p < 0, *rates)
            least = slope * p + self.chord_offset[rows]
            return p, saving * most + (1 - saving) * least

        def earlier(level: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            return clip(level - step[0], *step[1]), None

        p, gain = step(0, pull, softness, jnp.where(honest, 1.0, saving))
        level = self.goal - jnp.where(value < 0, self.give[1], self.give[0]) * value
        level = clip(level + (1 - saving) * self.spare, *last_bounds)
        later = step(slice(1, None), self.price[1:], self.softness[1:], saving)[1]
        level = jax.lax.scan(earlier, level, (later, bounds), reverse=True)[0]
        q = (weight[1] * target[1] - self.q_cost[0]) / (weight[1] + self.q_cost[1])
        q = self.reactive * p + clip(q - self.reactive * p, self.q_min, self.q_max)
        return jnp.stack([p, q]), self.level + gain - level


def stores_of(
    model: Dynamics, now: Limits, last: Array, prices: Array, unit: float, scale: Array
) -> Stores:
    """From a description, the present limits, and prices (steps, 2, devices) in currency.

    A store plans up to the first step at which a target is due, or its energy is fixed or
    replaced: at fixed prices nothing later bears on the present. Failing that, it plans up to the
    first step that is the ``last`` of an episode. ``unit`` MW and a price of ``scale`` become one.
    """
    steps = np.arange(len(prices))[:, None]
    ends = (model.due > 0) | (model.energy_min >= model.energy_max)
    ends |= jnp.roll(model.kept == 0, -1, axis=0) & (steps < steps[-1])
    end = jnp.argmax(jnp.where(ends.any(axis=0), ends, last | (steps == steps[-1])), axis=0)
    active, later = steps <= end, (steps > 0) & (steps <= end)

    def at_end(values: Array) -> Array:
        return jnp.where(steps == end, values, 0.0).sum(axis=0)

    def so_far(values: Array) -> Array:
        return jnp.matmul(np.tri(len(steps)), values, precision="highest")

    # The MWh now that a MWh after each step stands for, and those that arrive until then.
    worth = jnp.exp(-so_far(jnp.log(jnp.where(later, model.kept, 1.0))))
    arrived = so_far(later * worth * model.inflow)

    def as_present(energy: Array) -> Array:
        energy = clip(energy, -_FAR, _FAR)
        return worth * jnp.where(active, energy, at_end(energy)) - arrived

    floor, capacity, target = map(as_present, (model.energy_min, model.energy_max, model.target))
    weights = at_end(model.due) * jnp.stack([model.shortfall, model.surplus])
    bounded = floor[-1] > -_FAR / 2
    goal = jnp.where(bounded & (at_end(model.due) == 0), floor[-1], target[-1])
    bounds, band = jnp.stack([floor, capacity], axis=1) / unit, {}
    spare = capacity[-1] - jnp.where(bounded, floor[-1], goal)
    if model.banded.any():
        priced = jnp.where(active, model.band_price, at_end(model.band_price))
        edges = jnp.stack([as_present(model.band_min), as_present(model.band_max)], axis=1) / unit
        inner = jnp.where(priced[:, None] > 0, clip(edges, bounds[:, :1], bounds[:, 1:]), bounds)
        band = {"leeway": bounds - inner, "band_price": (priced / worth).max(axis=0) / scale}
        bounds = inner

    (_, slope, square), (_, q_slope, q_square) = model.parabolas()
    tie, (chord_slope, chord_offset) = model.q_per_p, model.chord()
    wide = model.limits
    if now.s_max is not None:
        # The plan keeps to a box within the circle, and active power has priority.
        p_min, p_max = (clip(x, -now.s_max, now.s_max) for x in (wide.p_min, wide.p_max))
        wide, largest = wide.replace(p_min=p_min, p_max=p_max), jnp.maximum(-p_min, p_max).max(0)
        room = jnp.sqrt(jnp.maximum(now.s_max**2 - largest**2, 1e-30))
        now = now.replace(
            **{x: clip(getattr(now, x), -largest, largest) for x in ("p_min", "p_max")},
            **{x: clip(getattr(now, x), -room, room) for x in ("q_min", "q_max")},
        )
    # A linear cost would make the best power jump with nu.
    curvature = jnp.maximum(2 * (square + tie**2 * q_square) * unit / scale, 1e5 * accuracy())
    return Stores(
        level=(model.kept[0] * model.energy + model.inflow[0]) / unit,
        bounds=bounds[:-1],
        last_bounds=bounds[-1],
        goal=goal / unit,
        give=worth[-1] ** 2 * scale / (2 * unit * jnp.maximum(weights, _LEAST_WEIGHT)),
        spare=jnp.where((weights[1] == 0) & (spare < _FAR / 2), spare / unit, 0.0),
        price=(prices[:, 0] - slope + tie * (prices[:, 1] - q_slope)) / (scale * worth),
        softness=worth**2 / curvature,
        p_min=jnp.where(later, worth * wide.p_min, (steps == 0) * now.p_min) / unit,
        p_max=jnp.where(later, worth * wide.p_max, (steps == 0) * now.p_max) / unit,
        chord_offset=(active & (wide.p_min < wide.p_max)) * worth * chord_offset / unit,
        chord_slope=chord_slope,
        charging=model.charging,
        discharging=model.discharging,
        reactive=tie,
        q_min=jnp.where(model.tied, 0.0, now.q_min / unit),
        q_max=jnp.where(model.tied, 0.0, now.q_max / unit),
        q_cost=jnp.stack([q_slope[0] - ~model.tied * prices[0, 1], 2 * unit * q_square[0]]) / scale,
        wear=model.cost_p.kink / (scale * worth),
        **band,
    )
