"""Currents and powers in the branches, and how far a flow is outside the network's limits."""

import math

import jax
import jax.numpy as jnp

from dopf.extremes import largest
from dopf.flow import admittance
from dopf.flow.injection import squared
from dopf.flow.model import Flow
from dopf.grid import Network
from dopf.pytree import Array, PyTree


class BranchFlows(PyTree):
    """What enters each terminal, (..., terminals). See `branch_flows`."""

    p: Array  #: MW
    q: Array  #: Mvar
    current: Array  #: magnitude in p.u.
    loading: Array  #: share of the rating; zero where there is none


@jax.jit
def branch_flows(network: Network, flow: Flow) -> BranchFlows:
    """What enters each end of each branch, in an AC `Flow` of the network.

    Returns:
        ``p`` in MW, ``q`` in Mvar, ``current`` in p.u., and ``loading`` as a share of the rating
        (zero where there is none), each (..., terminals). ``network.branches.terminal_branch`` and
        ``terminal_node`` say where a terminal is. On a balanced network the terminals are all the
        from ends, then all the to ends.
    """
    branches = network.branches
    count = math.prod(flow.vm.shape[:-1])

    def by_sample(leaf: Array) -> Array:
        return leaf.reshape(count, leaf.shape[-1]).T

    voltage = admittance.phasor(by_sample(flow.vm), by_sample(flow.va))
    if flow._currents is None:
        current = branches.currents(voltage)
    else:
        current = jax.tree.map(by_sample, flow._currents).joined()
    power = network.base_mva * voltage[branches.terminal_node] * current.conj()
    # The floors keep the derivative of a branch that carries nothing finite.
    magnitude = jnp.sqrt(squared(current) + 1e-30)
    by_power = branches.rated == "power"
    carried = jnp.sqrt(squared(power) + 1e-30) if by_power else network.base_mva * magnitude
    flows = BranchFlows(power.real, power.imag, magnitude, carried / branches.rating[:, None])
    return jax.tree.map(lambda leaf: leaf.T.reshape(*flow.vm.shape[:-1], len(leaf)), flows)


def voltage_excess(network: Network, vm: Array) -> Array:
    """How far each node is outside its voltage limits, in p.u.; zero within them."""
    return jnp.maximum(jnp.maximum(network.v_min - vm, vm - network.v_max), 0.0)


def worst_excess(network: Network, flow: Flow) -> Array:
    """The largest excess over a voltage limit (p.u.) or a rating (share of it), per sample."""
    overload = branch_flows(network, flow).loading - 1
    return largest(jnp.concatenate([voltage_excess(network, flow.vm), overload], axis=-1))
