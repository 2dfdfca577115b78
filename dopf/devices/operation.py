"""What a dispatch does to a network, and what it costs."""

import jax.numpy as jnp
import numpy as np

from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.flow import Flow, FlowModel
from dopf.grid import Network
from dopf.pytree import Array


def at_nodes(network: Network, devices: Devices, power: Array) -> Array:
    """Per-device powers (..., devices) summed per node, (..., nodes)."""
    return jnp.zeros((*jnp.shape(power)[:-1], network.size)).at[..., devices.node].add(power)


def operate(model: FlowModel, devices: Devices, dispatch: Dispatch, conditions: Conditions) -> Flow:
    """The flow with the devices at their set-points."""
    p, q = (at_nodes(model.network, devices, power) for power in (dispatch.p, dispatch.q))
    return model(p, q, load_p=conditions.load_p, load_q=conditions.load_q)


def source_cost(network: Network, source_p: Array, source_q: Array) -> Array:
    """What the slack generators charge for the source's power, (..., sources) in MW and Mvar."""
    units = network.generators.take(np.flatnonzero(network.generators.slack))
    place = np.argmax(units.node[:, None] == network.source.node, axis=1)
    return jnp.sum(units.cost_p(source_p[..., place]) + units.cost_q(source_q[..., place]), axis=-1)
