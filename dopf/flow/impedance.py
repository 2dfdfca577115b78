"""Three ways to apply the bus impedance matrix: from injected currents to voltage changes.

The slack nodes are grounded, so their currents are ignored and their voltages do not change.
None of this is differentiated: `dopf.flow.implicit` takes derivatives from the equations.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.flow.admittance import free_entries, free_nodes
from dopf.flow.sparse import Factors
from dopf.grid import Network, PiBranches, Tree
from dopf.pytree import Array, Index, PyTree, static


class Sweep(PyTree):
    """A backward and a forward pass over a tree, one node at a time. Linear in the nodes.

    Transformers are removed by referring everything to the root's side. Shunts do not fit a sweep,
    so they are ``omitted``, and whoever iterates treats them as injections.
    """

    order: Index = static()
    parent: Index = static()  #: of each node of ``order``
    series: Array  #: the referred impedance from each node to its parent
    turns: Array  #: a node's voltage over its root's, with no current flowing
    omitted: Array

    @classmethod
    def of(cls, network: Network, tree: Tree) -> "Sweep":
        branches = network.branches
        assert isinstance(branches, PiBranches)
        free = free_nodes(network)[:, 0]
        order, parent = tree.order.astype(np.int32), tree.parent[tree.order].astype(np.int32)
        log_tap = (jnp.log(branches.ratio) + 1j * jnp.deg2rad(branches.shift))[tree.branch]
        turns = jnp.exp(_add_rows(log_tap * free * np.where(tree.downward, -1, 1), order, parent))
        referred = (branches.r + 1j * branches.x) / jnp.abs(turns[branches.to_node]) ** 2
        near = (branches.g_from + 1j * branches.b_from) / branches.ratio**2
        ends = jnp.concatenate([near, branches.g_to + 1j * branches.b_to])
        shunt = jnp.asarray(network.shunt_g + 1j * network.shunt_b)
        shunt = shunt.at[branches.terminal_node].add(ends)
        return cls(
            order, parent, (referred[tree.branch] * free)[:, None], turns[:, None], shunt[:, None]
        )

    def __call__(self, current: Array, transposed: bool = False) -> Array:
        turns = self.turns.conj() if transposed else self.turns
        through = _add_rows(turns.conj() * current, self.parent[::-1], self.order[::-1])
        return turns * _add_rows(self.series * through, self.order, self.parent)


def _add_rows(array: Array, targets: Index, sources: Index) -> Array:
    """``array[target] += array[source]``, pair after pair."""

    def row(array: Array, at: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(array, at, allow_negative_indices=False)

    def add(array: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        total = row(array, pair[0]) + row(array, pair[1])
        update = jax.lax.dynamic_update_index_in_dim
        return update(array, total, pair[0], 0, allow_negative_indices=False), None

    return jax.lax.scan(add, array, (targets, sources))[0]


class DenseImpedance(PyTree):
    """The matrix itself: one product per use, which suits small networks and GPUs."""

    matrix: Array
    omitted: float = static(default=0.0)

    @classmethod
    def of(cls, network: Network) -> "DenseImpedance":
        rows, columns, values = free_entries(network)
        admittance = jnp.zeros((network.size,) * 2, values.dtype).at[rows, columns].add(values)
        return cls(jnp.linalg.inv(admittance) * free_nodes(network))

    def __call__(self, current: Array, transposed: bool = False) -> Array:
        matrix = self.matrix.T if transposed else self.matrix
        return jnp.matmul(matrix, current, precision="highest")


class SparseImpedance(PyTree):
    """The sparse factors of the admittance matrix."""

    free: Index = static()
    factors: Factors
    omitted: float = static(default=0.0)

    @classmethod
    def of(cls, network: Network) -> "SparseImpedance":
        rows, columns, values = free_entries(network)
        factors = Factors.of(network.size, rows, columns, values[:, None, None])
        return cls(free_nodes(network), factors)

    def __call__(self, current: Array, transposed: bool = False) -> Array:
        return self.factors.solve(jnp.where(self.free, current, 0), transposed)


Impedance = Sweep | DenseImpedance | SparseImpedance
