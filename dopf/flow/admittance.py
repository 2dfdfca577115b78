"""The linear part of the network equations: the currents that voltages drive.

Voltages and currents are complex, in per unit, and shaped (nodes, samples) throughout `dopf.flow`.
"""

import jax.numpy as jnp
import numpy as np

from dopf.flow.planar import Planar
from dopf.grid import Network
from dopf.pytree import Array, Index


def phasor(magnitude: Array, degrees: Array) -> Array:
    return magnitude * jnp.exp(1j * jnp.deg2rad(degrees))


def source_voltage(network: Network) -> Array:
    """The source's voltages, (sources, 1)."""
    return phasor(network.source.vm, network.source.va)[:, None]


def free_nodes(network: Network) -> Index:
    """A column that is false at the slack nodes."""
    return ~np.isin(np.arange(network.size), network.slack_nodes)[:, None]


def with_slack(network: Network, voltage: Array) -> Array:
    """The voltages with the slack nodes at their set values."""
    if not network.source.stiff:
        return voltage
    which = np.zeros(network.size, int)
    which[network.source.node] = np.arange(len(network.source.node))
    return Planar.of(voltage).where(free_nodes(network), source_voltage(network)[which]).joined()


def entries(network: Network) -> tuple[Index, Index, Array]:
    """Rows, columns and values of the admittance matrix of branches and shunts; repeats add."""
    branches, nodes = network.branches, np.arange(network.size)
    terminal, column = branches.pattern
    return (
        np.concatenate([nodes, branches.terminal_node[terminal]]),
        np.concatenate([nodes, column]),
        jnp.concatenate([network.shunt_g + 1j * network.shunt_b, branches.admittance()]),
    )


def free_entries(network: Network) -> tuple[Index, Index, Array]:
    """The matrix of `outflow` among the free nodes, with the identity at the slack nodes.

    Its first entries are the diagonal, one per node.
    """
    rows, columns, values = entries(network)
    source, free = network.source, free_nodes(network)[:, 0]
    if source.g is not None and source.b is not None:
        rows = np.concatenate([rows, np.repeat(source.node, len(source.node))])
        columns = np.concatenate([columns, np.tile(source.node, len(source.node))])
        values = jnp.concatenate([values, (source.g + 1j * source.b).ravel()])
    kept = np.flatnonzero((free[rows] & free[columns]) | (np.arange(len(rows)) < network.size))
    return rows[kept], columns[kept], jnp.where(free[rows[kept]], values[kept], 1.0)


def without_source(network: Network) -> Network:
    """With the source's voltages at zero, which makes `outflow` linear."""
    return network.replace(source=network.source.replace(vm=0 * network.source.vm))


def outflow(network: Network, voltage: Array, currents: Array | None = None) -> Array:
    """The current from each node into branches, shunts and the source's impedance.

    The branches' ``currents`` (terminals, samples) follow from the voltages unless they are given.
    """
    branches, source = network.branches, network.source
    current = (network.shunt_g + 1j * network.shunt_b)[:, None] * voltage
    currents = branches.currents(voltage) if currents is None else currents
    current = current.at[branches.terminal_node].add(currents)
    if source.g is None or source.b is None:
        return current
    across = voltage[source.node] - source_voltage(network)
    inside = jnp.matmul(source.g + 1j * source.b, across, precision="highest")
    return current.at[source.node].add(inside)


def source_outflow(network: Network, voltage: Array, currents: Array | None = None) -> Array:
    """The part of `outflow` that enters branches and shunts at the source, (sources, samples)."""
    if currents is not None:
        bare = network.replace(source=network.source.replace(g=None, b=None))
        return outflow(bare, voltage, currents)[network.source.node]
    rows, columns, values = entries(network)
    near = np.flatnonzero(np.isin(rows, network.source.node))
    belongs = network.source.node[:, None] == rows[near]
    return jnp.matmul(
        belongs * values[near], Planar.of(voltage)[columns[near]].joined(), precision="highest"
    )
