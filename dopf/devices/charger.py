"""Charging points, whose vehicles are unknown until they arrive."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices.base import Conditions, Dispatch
from dopf.devices.dynamics import Dynamics
from dopf.devices.storage import Battery
from dopf.pytree import Array, PyTree


class Vehicles(PyTree):
    """The vehicle at each charging point, (..., chargers). All is zero where there is none."""

    stay: Array  #: the steps until it leaves, the coming one included
    energy: Array  #: MWh
    target: Array  #: what it should leave with
    capacity: Array

    @classmethod
    def arriving(cls, conditions: Conditions) -> "Vehicles":
        """Those that the conditions announce."""
        signals = conditions.signals
        return cls(*(signals.get(f"ev_{field.name}", 0.0) for field in dataclasses.fields(cls)))

    def as_signals(self) -> dict[str, Array]:
        """The signals that announce these vehicles' arrival."""
        return {f"ev_{field.name}": getattr(self, field.name) for field in dataclasses.fields(self)}


class Chargers(Battery):
    """Charging points. Each serves one vehicle at a time, and does nothing without one.

    Charging is negative. `with_arrivals` adds the vehicles to a data set. The state holds each
    vehicle's ``stay`` in steps, and its ``energy``, ``target`` and ``capacity`` in MWh.

    Args:
        names: One per device. Every array has one entry per device too.
        node: The position of each device's node, as `Network.nodes_of` gives it.
        rating: Finite `Limits` in MW and Mvar, where ``p_min`` is the fastest charging.
        charging: The efficiency of charging, up to 1.
        discharging: The efficiency of discharging.
        degradation: A step costs this times ``(hours * p / capacity)**2``.
        hours: The length of a step, which must be that of the data.
        shortfall: A vehicle's last step costs this times the square of the MWh that it then lacks.
    """

    shortfall: Array

    def initial_state(self) -> Vehicles:
        return Vehicles(*jnp.zeros((4, self.size)))

    def present(self, conditions: Conditions, state: Any = None) -> Vehicles:
        """The vehicles of this step: those that have stayed, and those that arrive."""
        new, state = Vehicles.arriving(conditions), self.initial_state() if state is None else state
        return jax.tree.map(lambda a, b: jnp.where(new.stay > 0, a, b), new, state)

    def describe(self, conditions: Conditions, state: Any = None) -> Dynamics:
        state = self.initial_state() if state is None else state
        vehicles, rating = self.present(conditions, state), self.rating
        plugged, arriving = vehicles.stay > 0, Vehicles.arriving(conditions).stay > 0
        sides = {name: getattr(rating, name) for name in ("p_min", "p_max", "q_min", "q_max")}
        return self._cells().replace(
            limits=rating.replace(**{k: jnp.where(plugged, x, 0.0) for k, x in sides.items()}),
            weight=self.degradation,
            scale=self.hours / jnp.where(vehicles.capacity > 0, vehicles.capacity, jnp.inf),
            energy=state.energy,
            kept=jnp.where(arriving, 0.0, plugged),
            inflow=jnp.where(arriving, vehicles.energy, 0.0),
            energy_min=0.0,
            energy_max=vehicles.capacity,
            target=vehicles.target,
            due=jnp.where(vehicles.stay == 1, 1.0, 0.0),
            shortfall=self.shortfall,
        )

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Vehicles:
        now = self.present(conditions, state)
        after = now.replace(stay=now.stay - 1, energy=now.energy + self.gain(dispatch.p))
        return jax.tree.map(lambda leaf: jnp.where(after.stay > 0, leaf, 0.0), after)
