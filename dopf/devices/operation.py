"""What a dispatch does to a network, and what it costs."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from dopf.devices.arrays import common_axes
from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.devices.wiring import connect
from dopf.errors import InputError
from dopf.flow import Flow, FlowModel
from dopf.grid import Network
from dopf.pytree import Array


def connected(network: Network, devices: Devices) -> Network:
    """The network, with ports for any devices in delta.

    Refuses devices that are not at its nodes, which JAX would drop or wrap round.
    """
    nodes = np.asarray(devices.node)
    if nodes.shape != (devices.size,):
        raise InputError(f"the devices have {devices.size} names, but node has shape {nodes.shape}")
    hint = "Network.nodes_of gives the position of a bus"
    if nodes.size and not np.issubdtype(nodes.dtype, np.integer):
        raise InputError(f"the devices' node must hold integers, not {nodes.tolist()}; {hint}")
    wiring = devices.wiring
    owners = np.r_[wiring.owner, wiring.owner[wiring.across]]
    for owner, node in zip(owners, np.r_[wiring.node, wiring.other[wiring.across]], strict=True):
        if not 0 <= node < network.size:
            raise InputError(
                f"device {devices.names[owner]} is at node {node}, but {network.name} has "
                f"{network.size} nodes, counted from 0; {hint}"
            )
    return connect(network, wiring)


def check_shapes(
    network: Network,
    devices: Devices,
    dispatch: Dispatch | None,
    conditions: Conditions,
    *,
    exact: bool = False,
) -> tuple[int, ...]:
    """The leading axes of the arrays. Those that do not fit the task or each other are refused.

    One number may stand for all the devices, and the signals are not looked at, unless the shapes
    must be ``exact``, as a solver needs them of its conditions and its target.
    """
    role = "target" if exact else "dispatch"
    if not (dispatch is None or hasattr(dispatch, "q")):
        raise InputError(f"the {role} must be a Dispatch(p, q), not {type(dispatch).__name__}")
    if not hasattr(conditions, "availability"):
        kind = type(conditions).__name__
        raise InputError(f"the conditions must be Conditions, not {kind}; data[rows] gives some")
    loads = {"load_p": np.shape(conditions.load_p), "load_q": np.shape(conditions.load_q)}
    shapes = loads | {"availability": np.shape(conditions.availability)}
    if dispatch is not None:
        shapes |= {f"the {role}'s {x}": np.shape(getattr(dispatch, x)) for x in "pq"}
    for name, shape in shapes.items():
        size, what = (network.size, "nodes") if name in loads else (devices.size, "devices")
        if shape[-1:] != (size,) and (exact or name in loads or shape[-1:] not in ((), (1,))):
            raise InputError(
                f"{name} has shape {shape}, but its last axis must be the {size} {what} of "
                f"{network.name}"
            )
    if exact:
        shapes |= {f"the signal '{name}'": np.shape(x) for name, x in conditions.signals.items()}
    return common_axes(shapes)


def at_nodes(network: Network, devices: Devices, power: Array) -> Array:
    """Per-device powers (..., devices) summed per node, (..., nodes)."""
    return devices.wiring.at_nodes(network.size, power)


def operate(model: FlowModel, devices: Devices, dispatch: Dispatch, conditions: Conditions) -> Flow:
    """The flow with the devices at their set-points."""
    p, q = (devices.wiring.at_ports(model.network, power) for power in (dispatch.p, dispatch.q))
    return model(p, q, load_p=conditions.load_p, load_q=conditions.load_q)


def source_cost(
    network: Network, source_p: Array, source_q: Array, conditions: Conditions | None = None
) -> Array:
    """What the slack generators and any price charge for the source's power, (..., sources)."""
    units = network.generators.take(np.flatnonzero(network.generators.slack))
    place = np.argmax(units.node[:, None] == network.source.node, axis=1)
    cost = jnp.sum(units.cost_p(source_p[..., place]) + units.cost_q(source_q[..., place]), axis=-1)
    if conditions is None or "price" not in conditions.signals:
        return cost
    return cost + jnp.sum(conditions.tariff * source_p, axis=-1)


def step_cost(
    network: Network,
    devices: Devices,
    dispatch: Dispatch,
    conditions: Conditions,
    flow: Flow,
    state: Any = None,
) -> Array:
    """The devices' cost plus the source's."""
    cost = devices.cost(dispatch, conditions, state).sum(-1)
    return cost + source_cost(network, flow.source_p, flow.source_q, conditions)
