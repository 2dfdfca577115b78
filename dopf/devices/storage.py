"""Batteries."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from dopf.devices.arrays import check_share
from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.devices.dynamics import Dynamics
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
    """

    floor: Array
    capacity: Array
    initial: Array
    steps: int = static()

    def initial_state(self) -> Charge:
        return Charge(jnp.asarray(self.initial, float), jnp.full(1, float(self.steps)))

    def describe(self, conditions: Conditions, state: Any = None) -> Dynamics:
        state, rating = self.initial_state() if state is None else state, self.rating
        # The least and the most energy from which the later steps lead back to ``initial``.
        low, high = (
            self.initial - (state.left - 1) * self.gain(p) for p in (rating.p_min, rating.p_max)
        )
        size = self.capacity + (self.capacity == 0)
        return self._cells().replace(
            weight=self.degradation * (self.hours / size) ** 2,
            energy=state.energy,
            energy_min=jnp.maximum(low, self.floor),
            energy_max=jnp.minimum(high, self.capacity),
        )

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Charge:
        return Charge(state.energy + self.gain(dispatch.p), count_down(state.left, self.steps))


def count_down(left: Array, steps: int) -> Array:
    """One step less, or a new episode's."""
    return jnp.where(left > 1, left - 1, steps)
