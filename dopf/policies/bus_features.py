"""What each bus knows, as inputs for neural networks. There are as many on any network."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from dopf.devices import (
    Chargers,
    Conditions,
    Consumers,
    Devices,
    Inverters,
    Ramping,
    Storage,
    at_nodes,
    members_of,
)
from dopf.grid.topology import electrical_distance
from dopf.layers.admm import ADMM
from dopf.pytree import Array
from dopf.uncertainty.forecast import position

#: The last is the constant power that would meet a commitment just in time, or the last output.
_STATES = "output", "stored", "lacking", "backlog", "steady"


@functools.singledispatch
def _described(devices: Devices, now: Conditions, state: Any) -> dict[str, Array]:
    """Some of `_STATES`, in MW or MWh. A user's devices give those of their description."""
    own = devices.describe(now, state)
    found = {"stored": own.energy, "output": own.output, "steady": own.output}
    return {name: value for name, value in found.items() if value is not None}


@_described.register
def _(devices: Ramping, now: Conditions, state: Any) -> dict[str, Array]:
    return dict.fromkeys(("output", "steady"), np.isfinite(devices.ramp) * state)


@_described.register
def _(devices: Storage, now: Conditions, state: Any) -> dict[str, Array]:
    stored = state.energy - devices.initial
    return {"stored": stored, "steady": devices.power(-stored / state.left)}


@_described.register
def _(devices: Chargers, now: Conditions, state: Any) -> dict[str, Array]:
    vehicles = devices.present(now, state)
    lacking = vehicles.target - vehicles.energy
    return {"lacking": lacking, "steady": devices.power(lacking / jnp.maximum(vehicles.stay, 1))}


@_described.register
def _(devices: Consumers, now: Conditions, state: Any) -> dict[str, Array]:
    return {"backlog": state.unserved, "steady": -state.unserved / (devices.hours * state.left)}


def device_features(admm: ADMM, now: Conditions, state: Any) -> Array:
    """(..., features, devices): `_STATES`, p_min, p_max and q_max, in ADMM's unit."""
    parts = []
    for group, _, *given in members_of(admm.devices, now, state):
        described, limits = _described(group, *given), group.limits(*given)
        rows = [described.get(name, 0.0) for name in _STATES]
        rows += limits.p_min, limits.p_max, limits.q_max
        parts.append(jnp.stack([jnp.broadcast_to(x, (*now.shape, group.size)) for x in rows], -2))
    return jnp.clip(jnp.concatenate(parts, axis=-1) / admm.unit, -10.0, 10.0)


def price_level(admm: ADMM, day: Conditions) -> Array:
    """(..., 1, 1): the mean size of the day's prices, as far as they are known or forecast."""
    level = jnp.abs(admm.source_price(day)).mean(axis=-2, keepdims=True)
    return jnp.where(level > 0, jnp.maximum(level, 1e-3), 1.0)


def bus_features(admm: ADMM, day: Conditions, state: Any) -> Array:
    """(..., nodes, features), from a day that `Forecast.ahead` gave.

    They are the time, the source's price and the bus's own net load (each as forecast, and then as
    they have been today), its devices' state and limits, and its distance from the source.
    """
    now, devices, network = day[..., 0, :], admm.devices, admm.network
    steps, size, level = day.shape[-1], admm.network.size, price_level(admm, day)
    renewable = [
        jnp.where(np.array(group.profiles, bool), Inverters.limits(group, own).p_max, 0.0)
        if isinstance(group, Inverters)
        else 0 * own.availability
        for group, _, own, _ in members_of(devices, day)
    ]
    supply = at_nodes(network, devices, jnp.concatenate(renewable, axis=-1))
    price = admm.source_price(day)
    shape = (price - price.mean(axis=-2, keepdims=True)) / level
    known = jnp.broadcast_to(now.signals.get("calendar", 0.0), (*now.shape, 3))
    rows = [
        (position(now)[..., None] == np.arange(steps))[..., None],
        known[..., None] / 2,
        3 * shape,
        3 * (day.load_p - supply) / admm.unit,
        3 * at_nodes(network, devices, device_features(admm, now, state)),
        20 * admm.unit / network.base_mva * electrical_distance(network)[None],
    ]
    rows = [jnp.broadcast_to(x, (*now.shape, x.shape[-2], size)) for x in rows]
    return jnp.concatenate(rows, axis=-2).mT
