"""Each kind of device as a linear system with limits and quadratic costs on its state."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from dopf.devices import Conditions, Consumers, Devices, Inverters, Ramping, Storage
from dopf.errors import InputError, listing
from dopf.grid import Limits, Network
from dopf.pytree import Array

#: A circle becomes the polygon within it that has twice this many sides.
DIRECTIONS = 8


@dataclasses.dataclass(frozen=True)
class Reading:
    """A linear function of the state. Its limits and costs broadcast to (periods, devices)."""

    name: str
    weights: Array  #: (states,) or (devices, states)
    lower: Array = -np.inf
    upper: Array = np.inf
    square: Array = 0.0
    linear: Array = 0.0
    unit: str = "MW"


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """``x[t + 1] = transition @ x[t] + control @ u[t]`` for each device of a group.

    The first two states are the active and the reactive power.
    """

    names: tuple[str, ...]
    transition: Array  #: A, (states, states)
    control: Array  #: B, (devices, states, inputs). An input whose column is zero does not exist.
    start: Array  #: (devices, states)
    readings: list[Reading]
    fixed_cost: float = 0.0  #: over all the periods

    def unrolled(self, periods: int) -> tuple[Array, Array]:
        """The states of all periods, as an affine function of the inputs of all periods.

        Returns (periods, devices, states, periods, inputs) and (periods, devices, states).
        """
        powers = [np.eye(len(self.transition))]
        for _ in range(periods):
            powers.append(self.transition @ powers[-1])
        lag = np.arange(periods)[:, None] - np.arange(periods)
        effects = np.stack(powers)[:, None] @ self.control
        forced = np.where(lag[..., None, None, None] >= 0, effects[lag], 0.0)
        return np.moveaxis(forced, 1, 3), self.start @ np.stack(powers[1:]).mT


@functools.singledispatch
def dynamics(devices: Devices, conditions: Conditions, state: Any, reactive: bool) -> Dynamics:
    """A group from ``state`` on, under conditions (periods,). Only if ``reactive`` is q set."""
    raise InputError(
        f"{listing(devices.names)}: robust dispatch has no linear dynamics for "
        f"{type(devices).__name__}; it has for Inverters, Ramping, Storage and Consumers"
    )


@dynamics.register
def _(devices: Inverters, conditions: Conditions, state: Any, reactive: bool) -> Dynamics:
    """States: p, q, and the change of p. Inputs: p and q."""
    limits, eye = _host(Inverters.limits(devices, conditions)), np.eye(3)
    (fixed, linear, square), cost_q = (
        cost.parabolas(devices.names) for cost in (devices.cost_p, devices.cost_q)
    )
    bounded = np.isfinite(limits.p_max)
    weight, available = devices.curtailment * bounded, np.where(bounded, limits.p_max, 0.0)
    p, q, *others = _within(limits, 3, reactive)
    readings = [
        dataclasses.replace(p, square=square + weight, linear=linear - 2 * weight * available),
        dataclasses.replace(q, square=cost_q[2], linear=cost_q[1]),
        *others,
    ]
    start = np.zeros((devices.size, 3))
    if isinstance(devices, Ramping):
        start[:, 0] = devices.initial if state is None else state
        readings.append(Reading("ramp", eye[2], -devices.ramp, devices.ramp))
    control = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 0.0]]) * _movable(limits, reactive)[:, None]
    constant = np.broadcast_to(
        fixed + cost_q[0] + weight * available**2, (*conditions.shape, len(start))
    )
    return Dynamics(
        devices.names, -np.outer(eye[2], eye[0]), control, start, readings, constant.sum()
    )


@dynamics.register
def _(devices: Storage, conditions: Conditions, state: Any, reactive: bool) -> Dynamics:
    """States: p, q, both flows, and two energies. Inputs: discharging, charging and q.

    If both flows run at once, the first energy is below the true one. The second loses nothing
    in discharging and is above it. So the floor is put on the first, the capacity on the second.
    """
    state, eye = devices.initial_state() if state is None else state, np.eye(6)
    left = np.asarray(state.left) - 1 - np.arange(conditions.shape[0])[:, None]
    low, high = map(np.asarray, devices.reachable(np.maximum(left, 0)))
    drawn, stored = -devices.hours / devices.discharging, devices.hours * devices.charging
    rating, one = _host(devices.rating), np.ones(devices.size)
    control = np.zeros((devices.size, 6, 3))
    control[:, [0, 2, 4, 5], 0] = np.stack([one, one, drawn * one, -stored * one], axis=1)
    control[:, [0, 3, 4, 5], 1] = np.stack([-one, one, stored * one, stored * one], axis=1)
    control[:, 1, 2] = 1.0
    control *= _movable(rating, reactive)[:, None, [0, 0, 1]]
    start = np.outer(np.asarray(state.energy), eye[4] + eye[5])
    readings = [
        Reading("wear", eye[0], square=np.asarray(devices.wear(one, devices.capacity))),
        *_within(rating, 6, reactive)[1:],
        Reading("discharging", eye[2], 0.0, rating.p_max),
        Reading("charging", eye[3], 0.0, -rating.p_min),
        Reading(
            "energy",
            eye[4],
            low,
            np.where((high < devices.capacity) | (low == high), high, np.inf),
            unit="MWh",
        ),
        Reading("energy", eye[5], upper=devices.capacity, unit="MWh"),
    ]
    return Dynamics(devices.names, np.diag(eye[4] + eye[5]), control, start, readings)


@dynamics.register
def _(devices: Consumers, conditions: Conditions, state: Any, reactive: bool) -> Dynamics:
    """States: p, q and the energy deferred. Input: the load that is shed.

    What is still deferred is charged at the end of the episode, or of the plan if that is sooner.
    """
    state, eye = devices.initial_state() if state is None else state, np.eye(3)
    limits, periods = _host(devices.limits(conditions)), conditions.shape[0]
    last = np.arange(1, periods + 1)[:, None] == min(periods, int(state.left[0]))
    one = np.ones(devices.size)
    control = np.stack([one, devices.reactive * one, devices.hours * one], axis=1)[..., None]
    readings = [
        Reading("p", eye[0], limits.p_min, limits.p_max, devices.shifting * devices.hours**2),
        Reading("deferred energy", eye[2], square=last * devices.unserved, unit="MWh"),
    ]
    start = np.outer(np.asarray(state.unserved), eye[2])
    return Dynamics(devices.names, np.diag(eye[2]), control, start, readings)


def source_dynamics(network: Network, conditions: Conditions) -> Dynamics:
    """The source as one generator, whose nodes share its active power equally."""
    units = network.generators.take(np.flatnonzero(network.generators.slack))
    fixed, linear, square = units.cost_p.parabolas(units.names).sum(axis=1)
    count, limits = len(network.source.node), units.limits
    low, high = -np.inf, np.inf
    if len(units.names) == count:
        low, high = np.sum(limits.p_min), np.sum(limits.p_max)
    price = linear / count + np.asarray(conditions.tariff)
    reading = Reading("p", np.eye(2)[0], low, high, square / count**2, price)
    control, start = np.array([[[1.0], [0.0]]]), np.zeros((1, 2))
    constant = fixed * conditions.shape[0]
    return Dynamics(("the source",), np.zeros((2, 2)), control, start, [reading], constant)


def polygon() -> Array:
    """Rows (a, b): where every ``|a p + b q|`` is at most 1, the point is in the unit circle."""
    angles = (np.arange(DIRECTIONS) + 0.5) * np.pi / DIRECTIONS
    return np.stack([np.cos(angles), np.sin(angles)], axis=1) / np.cos(angles[0])


def _within(limits: Limits, states: int, reactive: bool) -> list[Reading]:
    """Active power, reactive power, and then whatever limits both."""
    both, circle = np.eye(states)[:2], np.inf if limits.s_max is None else limits.s_max
    readings = [
        Reading("p", both[0], limits.p_min, limits.p_max),
        Reading("q", both[1], limits.q_min, limits.q_max, unit="Mvar"),
    ]
    for side in polygon() @ both if reactive else both[:1]:
        readings.append(Reading("apparent power", side, -circle, circle, unit="MVA"))
    for cut in () if limits.cuts is None else np.moveaxis(limits.cuts, 1, 0):
        readings.append(Reading("capability", cut[:, :2] @ both, upper=cut[:, 2], unit="MVA"))
    return readings


def _movable(limits: Limits, reactive: bool) -> Array:
    """(devices, 2): whether p and q can ever be other than zero."""
    p, q = (
        np.atleast_2d((low != 0) | (high != 0)).any(0)
        for low, high in ((limits.p_min, limits.p_max), (limits.q_min, limits.q_max))
    )
    return np.stack([p, q & reactive], axis=1)


def _host(limits: Limits) -> Limits:
    return jax.tree.map(np.asarray, limits)
