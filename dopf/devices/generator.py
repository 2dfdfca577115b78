"""Generators and inverters, dispatchable or limited by the sun or the wind."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from dopf.devices.base import Conditions, Devices
from dopf.devices.dynamics import Dynamics
from dopf.grid import Cost, Limits, Network, radial_tree
from dopf.pytree import Array, static


class Inverters(Devices):
    """Generators and inverters with no memory, whose active power is capped by what is available.

    Args:
        names: One per device. Every array has one entry per device too.
        node: The position of each device's node, as `Network.nodes_of` gives it.
        rating: The `Limits` in MW and Mvar. The conditions' availability multiplies ``p_max``.
        cost_p: The `Cost` of a step, by MW. See `for_hours` for curves that are per hour.
        cost_q: Likewise, by Mvar.
        curtailment: A step also costs this times the square of the available MW left unused.
        follows: Per device, the series column that holds its availability, or None.
        curtailment_price: By keyword: a step also costs this times the available MW left unused.
    """

    rating: Limits
    cost_p: Cost
    cost_q: Cost
    curtailment: Array
    follows: tuple[str | None, ...] | None = static(default=None)
    curtailment_price: Array = dataclasses.field(default=None, kw_only=True)

    @property
    def profiles(self) -> tuple[str | None, ...]:
        return self.follows or (None,) * self.size

    def limits(self, conditions: Conditions, state: Any = None) -> Limits:
        # An infinite rating stays infinite, and out of the product, where it would make NaN.
        bounded = jnp.isfinite(self.rating.p_max)
        available = jnp.where(bounded, self.rating.p_max, 0.0) * conditions.availability
        p_max = jnp.where(bounded, available, jnp.inf)
        return self.rating.replace(p_min=jnp.minimum(self.rating.p_min, p_max), p_max=p_max)

    def describe(self, conditions: Conditions, state: Any = None) -> Dynamics:
        return self._within(self.limits(conditions, state), conditions)

    def _within(self, limits: Limits, conditions: Conditions) -> Dynamics:
        available = Inverters.limits(self, conditions).p_max
        priced = {} if self.curtailment_price is None else {"price": self.curtailment_price}
        return Dynamics(
            **{name: price * (self.rating.p_max < np.inf) for name, price in priced.items()},
            limits=limits,
            rating=self.rating,
            cost_p=self.cost_p,
            cost_q=self.cost_q,
            preferred=jnp.where(jnp.isfinite(available), available, 0.0),
            weight=self.curtailment * (self.rating.p_max < np.inf),
        )

    def for_hours(self, hours: float) -> Self:
        """The same devices, with costs per hour turned into those of a step of so many hours."""
        costs = {"cost_p": self.cost_p.times(hours), "cost_q": self.cost_q.times(hours)}
        if self.curtailment_price is not None:
            costs["curtailment_price"] = hours * self.curtailment_price
        return self.replace(**costs, curtailment=hours * self.curtailment)


def take_over_generators(network: Network) -> tuple[Network, Inverters]:
    """Turn the non-slack generators into devices, and return the network without them.

    A device's set-point then replaces the file's Pg and Qg, and its bus becomes a PQ bus. A meshed
    network remembers the voltages that the generators held, since its flow has other solutions too.
    """
    slack = network.generators.slack
    taken = network.generators.take(np.flatnonzero(~slack))
    devices = Inverters(
        names=taken.names,
        node=taken.node,
        rating=taken.limits,
        cost_p=taken.cost_p,
        cost_q=taken.cost_q,
        curtailment=np.zeros(len(taken.names)),
    )
    if taken.regulating.any() and radial_tree(network) is None:
        network = network.replace(_released=taken.take(np.flatnonzero(taken.regulating)))
    return network.replace(generators=network.generators.take(np.flatnonzero(slack))), devices
