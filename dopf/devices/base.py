"""What every kind of controllable device has in common."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.grid import Limits, Network
from dopf.pytree import Array, Index, PyTree, static


class Conditions(PyTree):
    """What no policy controls. Leading axes are steps, episodes or samples.

    Index a `Dataset` to get some, or give the fields below in their order.
    """

    load_p: Array  #: (..., nodes) MW, consumption positive
    load_q: Array  #: (..., nodes) Mvar
    availability: Array  #: (..., devices): the share of its ``p_max`` that a device can deliver
    #: Further data by name, each (..., columns). ``price`` is per MWh at the source, ``hours`` is
    #: the length of the step, and ``step`` its position in the episode.
    signals: dict[str, Array] = dataclasses.field(default_factory=dict)

    @classmethod
    def nominal(cls, network: Network, devices: "Devices") -> "Conditions":
        """The network's own load, with every device fully available."""
        return cls(network.load_p, network.load_q, np.ones(devices.size))

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes."""
        return self.load_p.shape[:-1]

    @property
    def tariff(self) -> Array:
        """(..., 1): what a MW from the source costs for this step, by the signal ``price``."""
        return self.signals.get("price", np.zeros(1)) * self.signals.get("hours", 1.0)

    def __getitem__(self, index: Any) -> "Conditions":
        """Index the leading axes."""
        return jax.tree.map(lambda leaf: leaf[index], self)


class Dispatch(PyTree):
    """The set-points of a group of devices: ``Dispatch(p, q)``. Injection is positive."""

    p: Array  #: (..., devices) MW
    q: Array  #: (..., devices) Mvar

    @classmethod
    def of(cls, stacked: Array) -> "Dispatch":
        """From an array (..., 2, devices)."""
        return cls(stacked[..., 0, :], stacked[..., 1, :])

    @property
    def stacked(self) -> Array:
        """Active and reactive power in one array, (..., 2, devices)."""
        return jnp.stack(jnp.broadcast_arrays(self.p, self.q), axis=-2)


class Devices(PyTree, abc.ABC):
    """A group of controllable devices, each at one node: limits, cost and transition.

    ``state`` is whatever the group carries from step to step, and None where it carries nothing.
    In `limits` and `cost`, None also stands for the initial state. A subclass is a frozen dataclass
    and a pytree: it lists its arrays as fields, and defines `limits` and `cost`.
    """

    names: tuple[str, ...] = static()  #: one per device
    node: Index = static()  #: the position of each device's node, as `Network.nodes_of` gives it

    @property
    def size(self) -> int:
        """The number of devices."""
        return len(self.names)

    @property
    def profiles(self) -> tuple[str | None, ...]:
        """The series column that holds each device's availability, where it names one."""
        return (None,) * self.size

    @abc.abstractmethod
    def limits(self, conditions: Conditions, state: Any = None) -> Limits:
        """The set-points that can be applied now, in MW and Mvar."""

    @abc.abstractmethod
    def cost(self, dispatch: Dispatch, conditions: Conditions, state: Any = None) -> Array:
        """The cost of one step, (..., devices)."""

    def initial_state(self) -> Any:
        """The state ahead of an episode's first step."""
        return None

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Any:
        """The state after a step."""
        return state
