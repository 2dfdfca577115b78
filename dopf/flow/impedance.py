"""Three ways to apply the bus impedance matrix: from injected currents to voltage changes.

The slack nodes are grounded, so their currents are ignored and their voltages do not change.
They are not differentiated: `respond` takes its derivatives from the equations.
"""

import jax
import jax.numpy as jnp

from dopf.flow import loops
from dopf.flow.admittance import free_entries, free_nodes, outflow, with_slack, without_source
from dopf.flow.implicit import solve_linear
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


def _through(network: Network, voltage: Array) -> Array:
    """The outflow of the free nodes."""
    return jnp.where(free_nodes(network), outflow(network, voltage), 0)


def respond(network: Network, impedance: Impedance, current: Array) -> Array:
    """``impedance(current)``, differentiable in both."""
    free, impedance = free_nodes(network), jax.lax.stop_gradient(impedance)
    silent = without_source(network)
    return solve_linear(
        lambda voltage: _through(silent, jnp.where(free, voltage, 0)),
        jnp.where(free, current, 0),
        impedance,
    )


def no_load_voltage(network: Network, impedance: Impedance) -> Array:
    """The voltages with no injection anywhere, (nodes, 1). Not for differentiating."""

    def refine(voltage: Array, _: None) -> tuple[Array, None]:
        return voltage - impedance(_through(network, voltage)), None

    # Repeating the solve removes the rounding that near-zero impedances cause in the factors.
    start = with_slack(network, jnp.zeros((network.size, 1), complex))
    return jax.lax.scan(refine, start, length=3)[0]
