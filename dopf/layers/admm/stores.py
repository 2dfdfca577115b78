"""The own problem of a device that carries energy over: a battery, a vehicle or a consumer.

Give stored energy a value, nu. Each step's best power is then a clipped line in nu, and the level
from which those powers are optimal follows backwards from the end, clipped to its bounds at each
step. The nu at which that level is the one the device has solves the whole day exactly.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Chargers, Conditions, Consumers, Devices, Storage
from dopf.devices.storage import Battery
from dopf.errors import InputError
from dopf.layers.admm.roots import accuracy, clip
from dopf.pytree import Array, PyTree

#: The stretch of the argument over which nu is zero, and a battery goes from wasting to saving.
_TURN = 0.05


class Stores(PyTree):
    """Arrays are (devices,), or (steps, devices) with the present first.

    Powers are in the feeder's unit, energies in that times an hour, and prices in the stage's.
    """

    level: Array
    floor: Array
    capacity: Array
    goal: Array  #: at the end, the level is ``goal - give * nu``,
    give: Array
    spare: Array  #: and this much more where nu is negative
    price: Array  #: (steps, devices)
    p_min: Array  #: (steps, devices)
    p_max: Array  #: (steps, devices)
    chord_offset: Array  #: (steps, devices); see `Battery.chord`
    chord_slope: Array
    charging: Array  #: the level's loss per unit of power, on either side of zero
    discharging: Array
    curvature: Array  #: of a step's cost
    reactive: Array  #: q is this times p, plus something between the two bounds below
    q_min: Array
    q_max: Array

    def respond(self, argument: Array, target: Array, weight: Array) -> tuple[Array, Array]:
        """The present set-points (2, devices), and by how much they leave too high a level.

        ``argument`` stands for nu. The present costs ``weight / 2`` times the square of the
        distance to ``target``.
        """
        turn = jnp.where((self.chord_offset[0] < 0) | (self.spare > 0), _TURN, accuracy())
        value = argument - clip(argument, -turn, 0.0)
        saving = clip(1 + argument / turn, 0.0, 1.0)
        softness = 1 / (self.curvature + weight[0] + weight[1] * self.reactive**2)
        pull = weight[0] * target[0] + weight[1] * self.reactive * target[1]

        def step(rows: Any, price: Array, softness: Array) -> tuple[Array, Array]:
            charging, discharging = (
                jnp.where(value < 0, -self.chord_slope, rate) * value
                for rate in (self.charging, self.discharging)
            )
            wanted = jnp.where(price < charging, price - charging, 0.0)
            wanted += jnp.where(price >= discharging, price - discharging, 0.0)
            p = clip(wanted * softness, self.p_min[rows], self.p_max[rows])
            most = -p * jnp.where(p < 0, self.charging, self.discharging)
            return p, saving * most + (1 - saving) * (
                self.chord_slope * p + self.chord_offset[rows]
            )

        def earlier(level: Array, gain: Array) -> tuple[Array, None]:
            return clip(level - gain, self.floor, self.capacity), None

        p, gain = step(0, pull, softness)
        level = clip(
            self.goal - self.give * value + (1 - saving) * self.spare, self.floor, self.capacity
        )
        later = step(slice(1, None), self.price[1:], 1 / self.curvature)[1]
        level = jax.lax.scan(earlier, level, later, reverse=True)[0]
        q = self.reactive * p + clip(target[1] - self.reactive * p, self.q_min, self.q_max)
        return jnp.stack([p, q]), self.level + gain - level


@functools.singledispatch
def stores_of(devices: Devices, day: Conditions, state: Any, prices: Array) -> dict[str, Array]:
    """The fields of `Stores` in MW and currency, from conditions and prices (steps, ...)."""
    raise InputError(f"ADMM has no subproblem for {type(devices).__name__} devices")


def _battery(devices: Battery, limits: Any, left: Array, prices: Array) -> dict[str, Array]:
    steps = np.arange(len(prices))[:, None]
    slope, offset = devices.chord()
    rating, active = devices.rating, steps < left
    return {
        "price": prices[:, 0],
        "p_min": jnp.where(steps == 0, limits.p_min, active * rating.p_min),
        "p_max": jnp.where(steps == 0, limits.p_max, active * rating.p_max),
        "chord_offset": active * offset,
        "chord_slope": slope,
        "charging": devices.hours * devices.charging,
        "discharging": devices.hours / devices.discharging,
        "reactive": 0.0,
        "q_min": limits.q_min,
        "q_max": limits.q_max,
    }


@stores_of.register
def _(devices: Storage, day: Conditions, state: Any, prices: Array) -> dict[str, Array]:
    return _battery(devices, devices.limits(day[0], state), state.left, prices) | {
        "level": state.energy,
        "floor": devices.floor,
        "capacity": devices.capacity,
        "goal": devices.initial,
        "give": 0.0,
        "spare": 0.0,
        "curvature": 2 * devices.wear(1.0, devices.capacity),
    }


@stores_of.register
def _(devices: Chargers, day: Conditions, state: Any, prices: Array) -> dict[str, Array]:
    # At fixed prices, later vehicles have no bearing on the present one.
    vehicles = devices.present(day[0], state)
    return _battery(devices, devices.limits(day[0], state), vehicles.stay, prices) | {
        "level": vehicles.energy,
        "floor": 0.0,
        "capacity": vehicles.capacity,
        "goal": vehicles.target,
        "give": 0.5 / jnp.maximum(devices.shortfall, 1e-3),
        "spare": vehicles.capacity,
        "curvature": 2 * devices.wear(1.0, vehicles.capacity),
    }


@stores_of.register
def _(devices: Consumers, day: Conditions, state: Any, prices: Array) -> dict[str, Array]:
    reach = (np.arange(len(prices))[:, None] < state.left) * devices.limits(day).p_max
    return {
        "level": -state.unserved,
        "floor": -1e12,
        "capacity": 1e12,
        "goal": 0.0,
        "give": 0.5 / jnp.maximum(devices.unserved, 1e-3),
        "spare": 0.0,
        "price": prices[:, 0] + devices.reactive * prices[:, 1],
        "p_min": -reach,
        "p_max": reach,
        "chord_offset": jnp.zeros_like(reach),
        "chord_slope": -devices.hours,
        "charging": devices.hours,
        "discharging": devices.hours,
        "curvature": 2 * devices.shifting * devices.hours**2,
        "reactive": devices.reactive,
        "q_min": 0.0,
        "q_max": 0.0,
    }


def in_units(groups: list[dict[str, Array]], unit: float, scale: Array) -> Stores:
    """Several groups as one, with ``unit`` MW and a price of ``scale`` as one."""
    powers = "level", "floor", "capacity", "goal", "spare", "p_min", "p_max", "q_min", "q_max"
    factors = dict.fromkeys((*powers, "chord_offset"), 1 / unit)
    factors |= {"price": 1 / scale, "give": scale / unit, "curvature": unit / scale}

    def joined(name: str) -> Array:
        parts = [own[name] + jnp.zeros(own["price"].shape[1]) for own in groups]
        return factors.get(name, 1.0) * jnp.concatenate(parts, axis=-1)

    stores = Stores(**{name: joined(name) for name in groups[0]})
    # A linear cost would make the best power jump with nu.
    return stores.replace(curvature=jnp.maximum(stores.curvature, 1e5 * accuracy()))
