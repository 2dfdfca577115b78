"""Three ways to apply the bus impedance matrix: from injected currents to voltage changes.

The slack nodes are grounded, so their currents are ignored and their voltages do not change.
None of this is differentiated: `dopf.flow.implicit` takes derivatives from the equations.
"""

import jax.numpy as jnp

from dopf.flow import loops
from dopf.flow.admittance import free_entries, free_nodes
from dopf.flow.sparse import Factors
from dopf.grid import Network
from dopf.pytree import Array, Index, PyTree, static


class SerialImpedance(PyTree):
    """The sparse factors of the admittance matrix, applied one entry at a time. For CPUs."""

    targets: Index = static()
    sources: Index = static()
    weights: tuple[Array, Array]  #: of the matrix, and of its transpose
    scale: Array

    @classmethod
    def of(cls, network: Network) -> "SerialImpedance":
        rows, columns, values = free_entries(network)
        factors = Factors.of(network.size, rows, columns, values[:, None, None], serial=True)
        steps = factors.steps.transpose(1, 0, 2).reshape(3, -1)
        targets, entry, sources = steps[:, steps[0] < network.size]
        entries = factors.entries[:, 0, 0]
        inverse = 1 / entries[: network.size]
        plain, mirrored = (-entries[at] * inverse[sources] for at in (entry, factors.mirror[entry]))
        return cls(targets, sources, (plain, mirrored), inverse[:, None] * free_nodes(network))

    def __call__(self, current: Array, transposed: bool = False) -> Array:
        weights = self.weights[transposed]
        return self.scale * loops.accumulate(current, self.targets, self.sources, weights)


class DenseImpedance(PyTree):
    """The matrix itself: one product per use, which suits GPUs."""

    matrix: Array

    @classmethod
    def of(cls, network: Network) -> "DenseImpedance":
        rows, columns, values = free_entries(network)
        admittance = jnp.zeros((network.size,) * 2, values.dtype).at[rows, columns].add(values)
        return cls(jnp.linalg.inv(admittance) * free_nodes(network))

    def __call__(self, current: Array, transposed: bool = False) -> Array:
        matrix = self.matrix.T if transposed else self.matrix
        return jnp.matmul(matrix, current, precision="highest")


class SparseImpedance(PyTree):
    """The sparse factors, applied many entries at a time. For large networks on GPUs."""

    free: Index = static()
    factors: Factors

    @classmethod
    def of(cls, network: Network) -> "SparseImpedance":
        rows, columns, values = free_entries(network)
        factors = Factors.of(network.size, rows, columns, values[:, None, None])
        return cls(free_nodes(network), factors)

    def __call__(self, current: Array, transposed: bool = False) -> Array:
        return self.factors.solve(jnp.where(self.free, current, 0), transposed)


Impedance = SerialImpedance | DenseImpedance | SparseImpedance


def factorise(network: Network) -> Impedance:
    """The form that suits the device."""
    if loops.on_cpu():
        return SerialImpedance.of(network)
    return (DenseImpedance if network.size <= 2048 else SparseImpedance).of(network)
