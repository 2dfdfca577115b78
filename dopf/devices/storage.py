"""Batteries."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from dopf.devices.arrays import check_share
from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.devices.dynamics import Dynamics
from dopf.devices.fleet import Fleet, groups_of
from dopf.grid import Cost, Limits
from dopf.pytree import Array, PyTree, static


class Battery(Devices):
    """What stationary and vehicle batteries share. Discharging is positive.

    A set-point is one number, so no unit charges and discharges at once. `Storage` describes the
    fields.
    """

    rating: Limits
    charging: Array
    discharging: Array
    degradation: Array
    hours: float = static()
    cost_p: Cost | Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_share("charging", self.charging, "an efficiency")
        check_share("discharging", self.discharging, "an efficiency")

    def gain(self, p: Array) -> Array:
        """The MWh that a step at ``p`` adds to the battery."""
        return self._cells().gain(p)

    def power(self, gain: Array) -> Array:
        """The inverse of `gain`."""
        return self._cells().power(gain)

    def _cells(self) -> Dynamics:
        """The part of the description that no state changes."""
        return Dynamics(
            limits=self.rating,
            rating=self.rating,
            cost_p=self.cost_p,
            charging=self.hours * self.charging,
            discharging=self.hours / self.discharging,
        )


class Charge(PyTree):
    """The state of `Storage`."""

    energy: Array  #: MWh
    left: Array  #: (..., 1): the steps left in the episode, the coming one included


class Storage(Battery):
    """Batteries that end an episode with the energy they began it with. Discharging is positive.

    Their limits always leave the way back to ``initial`` open, so that no policy can miss it. The
    state holds each one's ``energy`` in MWh, and the steps ``left``.

    With a ``target_price``, the network's limits come first. `limits` still keeps the way back
    open, but the batteries follow any set-point within their rating and their energy.

    Args:
        names: One per device. Every array has one entry per device too.
        node: The position of each device's node, as `Network.nodes_of` gives it.
        rating: Finite `Limits` in MW and Mvar, where ``p_min`` is the fastest charging.
        charging: The efficiency of charging, up to 1.
        discharging: The efficiency of discharging.
        degradation: A step costs this times ``(hours * p / capacity)**2``.
        cost_p: By keyword: a further `Cost` of a step by MW, such as wear per MWh discharged.
        hours: The length of a step, which must be that of the data.
        floor: The least MWh that a battery holds.
        capacity: The most MWh.
        initial: The MWh at the start and at the end of an episode.
        steps: The steps of an episode.
        target_price: By keyword: what the last step costs per MWh above or below ``initial``.
    """

    floor: Array
    capacity: Array
    initial: Array
    steps: int = static()
    _: dataclasses.KW_ONLY
    target_price: Array = None
    #: (2, steps, devices): the least and the most MWh after each step from which the network lets
    #: the rest of the day be run; see `dopf.cases.reserve`. Without it, only the rating counts.
    _corridor: Array = None
    #: The two below are set by `for_guard`.
    _yielding: Array = None
    _reserving: bool = static(default=False)

    def initial_state(self) -> Charge:
        return Charge(jnp.asarray(self.initial, float), jnp.full(1, float(self.steps)))

    def describe(self, conditions: Conditions, state: Any = None) -> Dynamics:
        state = self.initial_state() if state is None else state
        (low, high), size = self._way_back(state.left), self.capacity + (self.capacity == 0)
        own = self._cells().replace(
            weight=self.degradation * (self.hours / size) ** 2,
            energy=state.energy,
            energy_min=low,
            energy_max=high,
        )
        if self.target_price is None:
            return own
        price = jnp.where((state.left == 1) | self._reserving, self.target_price, 0.0)
        own = own.replace(band_min=low, band_max=high, band_price=price)
        if self._yielding is None:
            return own
        return own.replace(
            energy_min=jnp.where(self._yielding, self.floor, low),
            energy_max=jnp.where(self._yielding, self.capacity, high),
        )

    def _way_back(self, left: Array) -> tuple[Array, Array]:
        """The least and the most MWh after a step from which the later ones lead to ``initial``."""
        if self._corridor is None:
            fastest = self.rating.p_min, self.rating.p_max
            low, high = (self.initial - (left - 1) * self.gain(p) for p in fastest)
            return jnp.maximum(low, self.floor), jnp.minimum(high, self.capacity)
        step = jnp.asarray(self.steps - left[..., 0], int)
        low, high = jnp.take(jnp.asarray(self._corridor), step, axis=1, mode="clip")
        if self._reserving:
            return low, high
        # A reserve is kept by those who mind the network. Any other policy may stay idle.
        return jnp.minimum(low, self.initial), jnp.maximum(high, self.initial)

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Charge:
        return Charge(state.energy + self.gain(dispatch.p), count_down(state.left, self.steps))


def has_priced_target(devices: Devices) -> bool:
    """Whether the target of some battery can give way."""
    return any(isinstance(x, Storage) and x.target_price is not None for x in groups_of(devices))


def with_storage(devices: Devices, change: Callable[[Storage], Storage]) -> Any:
    """The devices with each group of `Storage` changed."""
    if isinstance(devices, Fleet):
        return devices.replace(groups=tuple(with_storage(x, change) for x in devices.groups))
    return change(devices) if isinstance(devices, Storage) else devices


def for_guard(devices: Devices, *, yielding: Array = True, reserving: bool = False) -> Any:
    """The devices as they are to a method for which the network's limits come first.

    Only batteries with a ``target_price`` change; without any, ``devices`` itself comes back.

    Args:
        yielding: Whether their limits are only their rating and their energy. It may be traced.
        reserving: Whether their way back includes the reserve, of energy or of room, that the
            network may need later. Leaving it then costs the ``target_price`` at every step.
    """

    def change(group: Storage) -> Storage:
        priced = group.target_price is not None
        return group.replace(_yielding=yielding, _reserving=reserving) if priced else group

    return with_storage(devices, change) if has_priced_target(devices) else devices


def count_down(left: Array, steps: int) -> Array:
    """One step less, or a new episode's."""
    return jnp.where(left > 1, left - 1, steps)
