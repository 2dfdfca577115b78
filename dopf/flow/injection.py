"""The nonlinear part of the network equations: the currents that loads and generators inject."""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.flow.planar import Planar
from dopf.grid import GROUND, LoadModels, Network
from dopf.pytree import Array, Index, PyTree, static

#: Below this many p.u. a node counts as cut off.
_DEAD = 1e-3


def squared(z: Array) -> Array:
    """``abs(z) ** 2``, without the square root."""
    return z.real**2 + z.imag**2


def _inverse_conjugate(voltage: Planar) -> Planar:
    # The floor serves grounded neutrals, which have no voltage and no load.
    return voltage.scaled(1 / (squared(voltage) + 1e-18))


class Injection(PyTree):
    """The complex powers of some samples, in per unit."""

    power: Array  #: (nodes, samples): constant power into the network
    element_load: Array | None  #: (elements, samples): nominal consumption of the `LoadModels`

    @classmethod
    def of(cls, network: Network, added: Array, load: Array) -> "Injection":
        """From complex MVA per node: ``added`` to the network's own generation, and the load.

        ``added`` may also be per port, with the power between pairs of nodes in its last rows.
        """
        units, models, size = network.generators, network.load_models, network.size
        added, across = Planar.of(added), None
        if jnp.ndim(added.real) and len(added.real) > size:
            added, across = added[:size], added[size:]
        net, own = added - load, np.flatnonzero(~units.slack)
        if len(own):
            net += _summed(network.size, units.node[own], Planar(units.p, units.q)[own, None])
        if models is None:
            return cls(net.scaled(1 / network.base_mva).joined(), None)
        shares = Planar(models.share_p, models.share_q)[:, None]
        net += jax.tree.map(
            jnp.multiply, _summed(network.size, models.node, shares), Planar.of(load)
        )
        claimed = jax.tree.map(jnp.multiply, shares, Planar.of(load)[models.node])
        if across is not None:
            before = (len(models.node) - models.ports, 0), (0, 0)
            claimed -= jax.tree.map(lambda x: jnp.pad(x, before), across)
        power, claimed = (part.scaled(1 / network.base_mva).joined() for part in (net, claimed))
        return cls(power, jnp.broadcast_to(claimed, (len(claimed), power.shape[1])))

    def only(self, samples: Array) -> "Injection":
        """With zero for the other samples, whose NaN would spread through shared parameters."""
        return jax.tree.map(lambda power: Planar.of(power).where(samples, 0.0).joined(), self)

    def energised(self, models: LoadModels | None, voltage: Array) -> Array:
        """Per sample, whether every node with a load or an injection has a voltage.

        Zero volts solve the equations of an island, whose load is then simply not served.
        """
        dead = ~(squared(voltage) > _DEAD**2)
        stranded = jnp.any(dead & (squared(self.power) > 0), axis=0)
        if models is not None:
            stranded |= jnp.any(dead[models.node] & (squared(self.element_load) > 0), axis=0)
        return ~stranded

    def current(self, network: Network, voltage: Array, frozen: bool = False) -> Array:
        """The current into each node. ``frozen`` takes every load at its nominal power."""
        return self.planar_current(network.load_models, Planar.of(voltage), frozen).joined()

    def planar_current(
        self, models: LoadModels | None, voltage: Planar, frozen: bool = False
    ) -> Planar:
        """`current`, in the form that the iteration works with."""
        current = _inverse_conjugate(voltage) * Planar.of(self.power).conj()
        if models is None:
            return current
        drawn = self._drawn(None if frozen else models, _across(models, voltage))
        return current - _at_nodes(models, len(voltage.real), drawn)

    def _drawn(self, models: LoadModels | None, across: Planar) -> Planar:
        load = Planar.of(self.element_load)
        if models is not None:
            p, q = models.response(jnp.sqrt(squared(across) + 1e-18) / models.v_nominal[:, None])
            load = Planar(load.real * p, load.imag * q)
        return _inverse_conjugate(across) * load.conj()

    def slope(self, network: Network, voltage: Array) -> "Slope":
        """The derivative of `current` with respect to the voltage."""
        inverse, models = _inverse_conjugate(Planar.of(voltage)), network.load_models
        own = -(inverse * inverse * Planar.of(self.power).conj())
        if models is None:
            return Slope(None, None, own, None)
        across = _across(models, Planar.of(voltage))
        _, change = jax.linearize(lambda u: -self._drawn(models, u), across)
        one, zero = jnp.ones_like(across.real), jnp.zeros_like(across.real)
        real, imaginary = change(Planar(one, zero)), change(Planar(zero, one))
        turned = Planar(-imaginary.imag, imaginary.real)
        elements = (real - turned).scaled(0.5), (real + turned).scaled(0.5)
        return Slope(models.node, models.return_node, own, elements)


class Slope(PyTree):
    """A linear map from voltage changes to changes of the injected currents."""

    node: Index | None = static()
    return_node: Index | None = static()
    own: Planar  #: multiplies the conjugate of each node's own change
    #: What multiplies the change across each load element, and what multiplies its conjugate.
    elements: tuple[Planar, Planar] | None

    def __call__(self, change: Planar, transposed: bool = False) -> Planar:
        current = (self.own.conj() if transposed else self.own) * change.conj()
        if self.elements is None:
            return current
        (plain, mirrored), across = self.elements, _across(self, change)
        through = plain * across + (mirrored.conj() if transposed else mirrored) * across.conj()
        return current + _at_nodes(self, len(change.real), through)

    def entries(self) -> tuple[Index, Index, Array]:
        """Rows, columns and blocks of the map as a matrix for `dopf.flow.sparse`."""
        nodes, own = np.arange(len(self.own.real)), self.own.joined()
        own = jnp.stack([jnp.zeros_like(own), own], axis=1)
        if self.elements is None or self.node is None or self.return_node is None:
            return nodes, nodes, own
        blocks = jnp.stack([part.joined() for part in self.elements], axis=1)
        delta = np.flatnonzero(self.return_node != GROUND)
        one, other = self.node[delta], self.return_node[delta]
        return (
            np.concatenate([nodes, self.node, other, one, other]),
            np.concatenate([nodes, self.node, other, other, one]),
            jnp.concatenate([own, blocks, blocks[delta], -blocks[delta], -blocks[delta]]),
        )


def _across(ends: LoadModels | Slope, voltage: Planar) -> Planar:
    """The voltage across each load element."""
    assert ends.return_node is not None
    delta = ends.return_node != GROUND
    if not delta.any():
        return voltage[ends.node]
    return voltage[ends.node] - voltage[ends.return_node * delta].where(delta[:, None], 0.0)


def _at_nodes(ends: LoadModels | Slope, size: int, through: Planar) -> Planar:
    """Each element's current, added at its node and taken from its return node."""
    assert ends.node is not None and ends.return_node is not None
    delta, total = np.flatnonzero(ends.return_node != GROUND), _summed(size, ends.node, through)
    return total - _summed(size, ends.return_node[delta], through[delta]) if len(delta) else total


def _summed(size: int, nodes: Index, rows: Planar) -> Planar:
    """The sum of the rows at each node."""
    return jax.tree.map(lambda x: jnp.zeros((size, x.shape[1]), x.dtype).at[nodes].add(x), rows)
