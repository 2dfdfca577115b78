"""EV sessions whose energy is a constraint, as in the consensus paper, and not a priced target."""

from typing import NamedTuple

import jax
import numpy as np

from dopf.devices import Chargers, Conditions, Dynamics, Vehicles
from dopf.pytree import Index


class Shortfall(NamedTuple):
    """An EV session whose energy cannot be delivered in time."""

    charger: int
    arrival: int
    share: float  #: of its energy that can
    message: str


def shortfalls(chargers: Chargers, conditions: Conditions) -> list[Shortfall]:
    """The EV sessions of an episode (steps,) whose energy cannot be delivered in time."""
    steps, hours, found = conditions.shape[0], chargers.hours, []
    new = jax.tree.map(
        lambda leaf: np.broadcast_to(leaf, (steps, chargers.size)).T, Vehicles.arriving(conditions)
    )
    needs = (new.target - new.energy) / np.reshape(chargers.charging, (-1, 1))
    rates = -np.broadcast_to(chargers.rating.p_min, chargers.size)
    for charger, arrival in np.argwhere(new.stay > 0).tolist():
        later = np.flatnonzero(new.stay[charger, arrival + 1 :]) + 1
        stay = min(new.stay[charger, arrival], steps - arrival, *later)
        need, most = needs[charger, arrival], hours * stay * rates[charger]
        if need > most * (1 + 1e-9):
            message = (
                f"the EV at {chargers.names[charger]} needs {1e3 * need:.4g} kWh between hours "
                f"{arrival * hours:g} and {(arrival + stay) * hours:g}, but can draw only "
                f"{1e3 * most:.4g} kWh at {1e3 * rates[charger]:.4g} kW"
            )
            found.append(Shortfall(charger, arrival, most / need, message))
    return found


def with_needs_met(dynamics: Dynamics, chargers: Index) -> Dynamics:
    """Each vehicle of the flagged devices ends its stay, or the episode, at exactly its target.

    One that arrives with more keeps that.
    """
    arrival = np.where(dynamics.kept == 0, np.arange(len(dynamics.kept))[:, None], 0)
    brought = np.take_along_axis(dynamics.inflow, np.maximum.accumulate(arrival), axis=0)
    last = chargers & (np.roll(dynamics.kept, -1, axis=0) == 0)
    level = np.maximum(dynamics.target, brought)
    return dynamics.replace(
        energy_min=np.where(last, level, -np.inf),
        energy_max=np.where(last, level, np.inf),
        due=0 * dynamics.due,
    )
