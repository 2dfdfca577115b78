"""Consumers who shift their demand, at a price."""

from typing import Any

import jax.numpy as jnp

from dopf.devices.arrays import check_share
from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.devices.storage import count_down
from dopf.grid import Limits
from dopf.grid.limits import wedge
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

    def limits(self, conditions: Conditions, state: Any = None) -> Limits:
        p = self.flexibility * jnp.maximum(conditions.load_p[..., self.node], 0.0)
        q = jnp.abs(self.reactive) * p
        return Limits(-p, p, -q, q, cuts=wedge(self.reactive, self.reactive))

    def cost(self, dispatch: Dispatch, conditions: Conditions, state: Any = None) -> Array:
        state, shed = self.initial_state() if state is None else state, self.hours * dispatch.p
        last = jnp.where(state.left == 1, self.unserved * (state.unserved + shed) ** 2, 0.0)
        return self.shifting * shed**2 + last

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Backlog:
        unserved = jnp.where(state.left > 1, state.unserved + self.hours * dispatch.p, 0.0)
        return Backlog(unserved, count_down(state.left, self.steps))
