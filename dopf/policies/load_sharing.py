"""A dispatch that has a power flow on a transmission grid, where idle generators give none."""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Dispatch, at_nodes
from dopf.flow import branch_flows, power_flow
from dopf.policies.economics import box
from dopf.pytree import Array
from dopf.sim.task import Task


@jax.jit
def load_sharing(task: Task, conditions: Conditions) -> Dispatch:
    """The devices share the load, as generators do under governor and voltage control.

    Former PV generators follow the file's dispatch, scaled with the load, and give the reactive
    power that holds their voltage set-points, whatever their limits. Other devices, and all where
    that has no flow, share the load in proportion to their ranges.
    """
    network, devices, machines = task.network, task.devices, task.network._released
    p, load = _by_range(task, conditions), conditions.load_p.sum(-1, keepdims=True)
    if machines is None:
        return Dispatch(p, jnp.zeros_like(p))
    same = np.array(devices.names)[:, None] == np.array(machines.names)
    scaled = jnp.sum(same * machines.p, axis=1) * load / network.load_p.sum()
    candidates = jnp.stack([jnp.where(same.any(1), scaled, p), p])

    held = network.replace(generators=machines.replace(p=0 * machines.p, q=0 * machines.q))
    held, loads = held.replace(_released=None), (conditions.load_p, conditions.load_q)
    flow = power_flow(
        held, at_nodes(network, devices, candidates), load_p=loads[0], load_q=loads[1]
    )
    sent = jnp.zeros_like(flow.vm).at[..., network.branches.terminal_node]
    needed = sent.add(branch_flows(held, flow).q) + conditions.load_q
    needed -= network.base_mva * network.shunt_b * flow.vm**2
    sharing = np.bincount(devices.node, minlength=network.size)[devices.node]
    q = needed[..., devices.node] * np.isin(devices.node, machines.node) / sharing
    return Dispatch(*(jnp.where(flow.converged[0][..., None], *both) for both in (candidates, q)))


def _by_range(task: Task, conditions: Conditions) -> Array:
    """MW per device, such that each is equally far up its range, and the slack about as far."""
    limits = task.devices.limits(conditions, task.devices.initial_state())
    low, high = (bound[..., 0, :] for bound in box(task, limits))
    units, room = task.network.generators, jnp.sum(high - low, -1)
    lacking = conditions.load_p.sum(-1) - jnp.sum(units.p * ~units.slack) - low.sum(-1)
    # Files write a large number for a slack without a limit.
    reserve = jnp.minimum(jnp.where(units.slack, units.limits.p_max, 0.0).sum(), room / 2)
    return low + jnp.clip(lacking / (room + reserve + 1e-9), 0.0, 1.0)[..., None] * (high - low)
