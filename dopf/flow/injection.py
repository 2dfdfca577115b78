"""The nonlinear part of the network equations: the currents that loads and generators inject."""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.flow import sparse
from dopf.grid import GROUND, LoadModels, Network
from dopf.pytree import Array, Index, PyTree, static


def squared(z: Array) -> Array:
    """``abs(z) ** 2``, without the square root."""
    return z.real**2 + z.imag**2


def _inverse_conjugate(voltage: Array) -> Array:
    # The floor serves grounded neutrals, which have no voltage and no load.
    return voltage * (1 / (squared(voltage) + 1e-18))


class Injection(PyTree):
    """The complex powers of some samples, in per unit."""

    power: Array  #: (nodes, samples): constant power into the network
    element_load: Array | None  #: (elements, samples): nominal consumption of the `LoadModels`

    @classmethod
    def of(cls, network: Network, added: Array, load: Array) -> "Injection":
        """From complex MVA per node: ``added`` to the network's own generation, and the load."""
        units, models = network.generators, network.load_models
        output = jnp.where(units.slack, 0, units.p + 1j * units.q)
        generation = jnp.zeros(network.size, output.dtype).at[units.node].add(output)
        power = (generation[:, None] + added - load) * (1 / network.base_mva)
        if models is None:
            return cls(power, None)
        shared = load[models.node] * (1 / network.base_mva)
        claimed = models.share_p[:, None] * shared.real + 1j * models.share_q[:, None] * shared.imag
        claimed = jnp.broadcast_to(claimed, (len(claimed), power.shape[1]))
        return cls(power.at[models.node].add(claimed), claimed)

    def current(self, network: Network, voltage: Array, frozen: bool = False) -> Array:
        """The current into each node. ``frozen`` takes every load at its nominal power."""
        current = self.power.conj() * _inverse_conjugate(voltage)
        models = network.load_models
        if models is None:
            return current
        drawn = self._drawn(None if frozen else models, _across(models, voltage))
        return _inject(models, current, -drawn)

    def _drawn(self, models: LoadModels | None, across: Array) -> Array:
        load = self.element_load
        assert load is not None
        if models is not None:
            p, q = models.response(jnp.sqrt(squared(across) + 1e-18) / models.v_nominal[:, None])
            load = jax.lax.complex(load.real * p, load.imag * q)
        return load.conj() * _inverse_conjugate(across)

    def slope(self, network: Network, voltage: Array) -> "Slope":
        """The derivative of `current` with respect to the voltage."""
        own = -self.power.conj() * _inverse_conjugate(voltage) ** 2
        models = network.load_models
        if models is None:
            return Slope(None, None, own, None)
        across = _across(models, voltage)
        _, change = jax.linearize(lambda u: -self._drawn(models, u), across)
        real, imaginary = change(jnp.ones_like(across)), change(1j * jnp.ones_like(across))
        blocks = jnp.stack([real - 1j * imaginary, real + 1j * imaginary], axis=1) / 2
        return Slope(models.node, models.return_node, own, blocks)


class Slope(PyTree):
    """A linear map from voltage changes to changes of the injected currents."""

    node: Index | None = static()
    return_node: Index | None = static()
    own: Array  #: multiplies the conjugate of each node's own change
    elements: Array | None  #: blocks, as in `dopf.flow.sparse`, across each load element

    def __call__(self, change: Array, transposed: bool = False) -> Array:
        current = (self.own.conj() if transposed else self.own) * change.conj()
        if self.elements is None:
            return current
        blocks = sparse.transpose(self.elements) if transposed else self.elements
        return _inject(self, current, sparse.apply(blocks, _across(self, change)))

    def entries(self) -> tuple[Index, Index, Array]:
        """Rows, columns and blocks of the map as a sparse matrix."""
        nodes = np.arange(len(self.own))
        own = jnp.stack([jnp.zeros_like(self.own), self.own], axis=1)
        if self.elements is None or self.node is None or self.return_node is None:
            return nodes, nodes, own
        delta = np.flatnonzero(self.return_node != GROUND)
        one, other, blocks = self.node[delta], self.return_node[delta], self.elements[delta]
        return (
            np.concatenate([nodes, self.node, other, one, other]),
            np.concatenate([nodes, self.node, other, other, one]),
            jnp.concatenate([own, self.elements, blocks, -blocks, -blocks]),
        )


def _across(ends: LoadModels | Slope, voltage: Array) -> Array:
    """The voltage across each load element."""
    assert ends.return_node is not None
    grounded = (ends.return_node == GROUND)[:, None]
    return voltage[ends.node] - jnp.where(grounded, 0, voltage[ends.return_node])


def _inject(ends: LoadModels | Slope, current: Array, through: Array) -> Array:
    """Add each element's current at its node, and take it from its return node."""
    assert ends.return_node is not None
    delta = np.flatnonzero(ends.return_node != GROUND)
    return current.at[ends.node].add(through).at[ends.return_node[delta]].add(-through[delta])
