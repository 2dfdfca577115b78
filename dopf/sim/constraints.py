"""The network's limits as named residuals, and the price of breaking them."""

import functools
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from dopf.devices import Dispatch
from dopf.extremes import largest
from dopf.flow import Flow, branch_flows, voltage_excess
from dopf.grid import Network
from dopf.pytree import Array, Index, PyTree, static

#: A residual above this, in p.u. or as a share of a rating, is beyond its limit.
TOLERANCE = 1e-6


class Outcome(PyTree):
    """What came of a dispatch. Leading axes are those of the conditions.

    A flow that failed has no voltage, so it counts as a violation of every lower limit.
    """

    dispatch: Dispatch
    flow: Flow
    cost: Array
    violation: Array  #: p.u. beyond the voltage limits, summed over the nodes
    max_violation: Array  #: the worst excess of a voltage limit (p.u.) or a rating (share of it)
    #: (..., constraints), negative where they hold: squared voltage under its lower limit per
    #: node, then over its upper limit per node, then loading less one per rated terminal.
    #: `Task.residuals` gives the same limits by name.
    excess: Array

    @classmethod
    def of(
        cls, network: Network, rated: Index, dispatch: Dispatch, flow: Flow, cost: Array
    ) -> "Outcome":
        """Check a flow against the voltage limits, and the ratings of the ``rated`` terminals."""
        overload = jnp.zeros((*cost.shape, 0))
        if len(rated):
            overload = branch_flows(network, flow).loading[..., rated] - 1
        outside = voltage_excess(network, flow.vm)
        worst = largest(jnp.concatenate([outside, overload], axis=-1))
        squared = flow.vm**2
        sides = [jnp.maximum(network.v_min, 0) ** 2 - squared, squared - network.v_max**2, overload]
        violation, worst = (
            jnp.where(flow.converged, x, jnp.maximum(x, 1)) for x in (outside.sum(-1), worst)
        )
        return cls(dispatch, flow, cost, violation, worst, jnp.concatenate(sides, axis=-1))

    @property
    def overload(self) -> Array:
        """(..., rated terminals): the loading less one."""
        return self.excess[..., 2 * self.flow.vm.shape[-1] :]

    @property
    def total_violation(self) -> Array:
        """The sum of the excesses over voltage limits (p.u.) and ratings (shares of them)."""
        return self.violation + (self.overload * (self.overload > 0)).sum(-1)


class Residual(NamedTuple):
    """One family of limits, ``value <= 0``."""

    kind: Literal["voltage", "rating"]
    unit: str  #: that of ``scale * value``
    scale: Array  #: (elements,): the base voltage, which is 0 if unknown, or the rating
    elements: tuple[str, ...]
    #: (..., elements): p.u. of voltage or a share of the rating; minus infinity without a limit.
    value: Array
    limit: Array = 1.0  #: (elements,), in the unit of ``value``
    side: int = 1  #: 1 for upper limits, and -1 for lower ones
    fixed: Array = False  #: (elements,): whether it is held whatever the devices do


def residuals(network: Network, rated: Index, outcome: Outcome) -> dict[str, Residual]:
    """The lower and upper voltage limits, and the thermal limits, by name."""
    nodes, branches, vm = network.node_names, network.branches, outcome.flow.vm
    ends = zip(branches.terminal_branch[rated], branches.terminal_node[rated], strict=True)
    terminals = tuple(f"{branches.names[branch]} at {nodes[node]}" for branch, node in ends)
    under = jnp.where(network.v_min > 0, network.v_min - vm, -jnp.inf)
    slack = np.isin(np.arange(network.size), network.slack_nodes)
    voltage = functools.partial(Residual, "voltage", "kV", network.base_kv, nodes, fixed=slack)
    return {
        "v_min": voltage(under, network.v_min, -1),
        "v_max": voltage(vm - network.v_max, network.v_max),
        "rating": Residual("rating", "MVA", branches.rating[rated], terminals, outcome.overload),
    }


class Constraints(PyTree):
    """What it costs to break the network's limits, where a reward has to put a price on that."""

    price: Array = 1e4  #: per p.u. beyond a voltage limit, and per unit of overload
    #: That unit: a share of the rating at each end of a branch, or p.u. at its worse end.
    overload: Literal["share", "p.u."] = static(default="share")

    def penalty(self, network: Network, rated: Index, outcome: Outcome) -> Array:
        if self.overload == "share":
            return self.price * outcome.total_violation
        rating = jnp.asarray(network.branches.rating)[rated] / network.base_mva
        over = jnp.maximum(outcome.overload, 0.0) * rating
        place = np.full(len(network.branches.terminal_node), len(rated))
        place[rated] = np.arange(len(rated))
        over = jnp.concatenate([over, jnp.zeros((*over.shape[:-1], 1))], axis=-1)
        near, far = (over[..., end] for end in np.split(place, 2))
        return self.price * (outcome.violation + jnp.where(near > far, near, far).sum(axis=-1))
