"""The AC equations as a residual, and their sparse Jacobian, for Newton's method.

`dopf.flow.operable` takes the steps, and `dopf.flow.ac` the derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.flow import admittance, sparse
from dopf.flow.injection import Injection
from dopf.grid import Generators, Network
from dopf.pytree import Array, Index, PyTree, static


class VoltageSetPoints(PyTree):
    """The voltage magnitudes that generators hold, one per node."""

    node: Index = static()
    vm: Array  #: p.u.

    @classmethod
    def of(cls, *groups: Generators | None) -> "VoltageSetPoints":
        """Of several regulating generators at a node, the last one counts."""
        given = [units for units in groups if units is not None]
        rows = np.flatnonzero(np.concatenate([units.regulating for units in given]))[::-1]
        node, first = np.unique(np.hstack([units.node for units in given])[rows], return_index=True)
        return cls(node, jnp.concatenate([units.v_set for units in given])[rows[first]])


def residual(
    network: Network,
    injection: Injection,
    voltage: Array,
    held: VoltageSetPoints | None = None,
) -> Array:
    """Zero at a solution: the current mismatch of each free node, (nodes, samples).

    At a PV node the real part is the active mismatch and the imaginary part the voltage error.
    The PV nodes are the network's own, or else those of ``held``.
    """
    voltage = admittance.with_slack(network, voltage)
    mismatch = _mismatch(network, injection, voltage)
    held = held or VoltageSetPoints.of(network.generators)
    if not len(nodes := held.node):
        return mismatch
    magnitude = jnp.abs(voltage[nodes])
    active = (voltage[nodes].conj() * mismatch[nodes]).real / magnitude
    error = _stiffness(network, nodes) * (magnitude - held.vm[:, None])
    return mismatch.at[nodes].set(jax.lax.complex(active, error))


def _mismatch(network: Network, injection: Injection, voltage: Array) -> Array:
    mismatch = admittance.outflow(network, voltage) - injection.current(network, voltage)
    return jnp.where(admittance.free_nodes(network), mismatch, 0)


def _stiffness(network: Network, nodes: Index) -> Array:
    """The scale of each PV node's row, which its voltage equation is given too."""
    rows, _, values = admittance.entries(jax.lax.stop_gradient(network))
    return jnp.zeros(network.size).at[rows].add(jnp.abs(values))[nodes, None]


def jacobian(
    network: Network,
    injection: Injection,
    voltage: Array,
    held: VoltageSetPoints | None = None,
) -> sparse.Factors:
    """The factorised derivative of `residual`, with the identity at the slack nodes.

    With PV nodes, or if ``held`` is given, it is that of the power mismatch, each row divided by
    its node's conjugate voltage. At a solution the two are the same.
    """
    nodes = network.regulated_nodes if held is None else held.node
    rows, columns, values = admittance.free_entries(network)
    linear = jnp.stack([values, jnp.zeros_like(values)], axis=1)[..., None]
    slope = injection.slope(network, voltage)
    if held is not None or len(nodes):
        turning = _mismatch(network, injection, voltage) / voltage.conj()
        slope = slope.replace(own=slope.own - turning)
    load_rows, load_columns, blocks = slope.entries()
    free = admittance.free_nodes(network)[:, 0]
    kept = np.flatnonzero(free[load_rows] & free[load_columns])
    rows = np.concatenate([rows, load_rows[kept]])
    columns = np.concatenate([columns, load_columns[kept]])
    linear = jnp.broadcast_to(linear, (len(linear), 2, voltage.shape[1]))
    blocks = jnp.concatenate([linear, -blocks[kept]])
    if len(nodes):
        direction = voltage / jnp.abs(voltage)
        along = jnp.stack([direction.conj(), direction], axis=1) / 2
        active = sparse.compose(along[rows], blocks)
        blocks = jnp.where(np.isin(rows, nodes)[:, None, None], active, blocks)
        blocks = blocks.at[nodes].add(1j * _stiffness(network, nodes)[..., None] * along[nodes])
    return sparse.Factors.of(network.size, rows, columns, blocks)
