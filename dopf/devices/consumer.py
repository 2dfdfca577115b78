"""Consumers who shift their demand, at a price."""

from typing import Any

import jax.numpy as jnp

from dopf.devices.arrays import check_share
from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.devices.dynamics import Dynamics
from dopf.devices.storage import count_down
from dopf.grid import Limits
from dopf.pytree import Array, PyTree, static


class Backlog(PyTree):
    """The state of `Consumers`."""

    unserved: Array  #: MWh shed so far, less those made up for
    left: Array  #: (..., 1): the steps left in the episode, the coming one included


class Consumers(Devices):
    """Consumers who shift their demand, at a price. The set-point is the MW that are shed.

    The state holds the MWh that are ``unserved`` so far, and the steps ``left``.

    Args:
        names: One per device. Every array has one entry per device too.
        node: The position of each device's node, as `Network.nodes_of` gives it.
        flexibility: The share of its node's active load that a consumer can shed or add.
        reactive: The Mvar that go with each MW.
        shifting: A step costs this times ``(hours * p)**2``.
        unserved: The last step also costs this times the square of the MWh never made up for.
        hours: The length of a step, which must be that of the data.
        steps: The steps of an episode.
    """

    flexibility: Array
    reactive: Array
    shifting: Array
    unserved: Array
    hours: float = static()
    steps: int = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_share("flexibility", self.flexibility, "a share of the load")

    def initial_state(self) -> Backlog:
        return Backlog(jnp.zeros(self.size), jnp.full(1, float(self.steps)))

    def describe(self, conditions: Conditions, state: Any = None) -> Dynamics:
        """Demand response as a store without losses, whose energy is minus what is unserved."""
        state = self.initial_state() if state is None else state
        p = self.flexibility * jnp.maximum(self.wiring.total(conditions.load_p), 0.0)
        q, first = jnp.abs(self.reactive) * p, state.left == self.steps
        return Dynamics(
            limits=Limits(-p, p, -q, q),
            q_per_p=self.reactive,
            weight=self.shifting * self.hours**2,
            energy=-state.unserved,
            kept=jnp.where(first, 0.0, 1.0),
            inflow=jnp.where(first, -state.unserved, 0.0),
            charging=self.hours,
            discharging=self.hours,
            due=jnp.where(state.left == 1, 1.0, 0.0),
            shortfall=self.unserved,
            surplus=self.unserved,
        )

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Backlog:
        unserved = jnp.where(state.left > 1, state.unserved + self.hours * dispatch.p, 0.0)
        return Backlog(unserved, count_down(state.left, self.steps))
