"""The backward and forward sweep: the iteration of `dopf.flow.ac` on a balanced radial network.

It takes one node at a time, so it is linear in the nodes, and it needs no factorisation. Voltages
are referred to their values at no load, which removes the transformers. Shunts do not fit a sweep,
so they count as injections. Loads are of constant power.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from dopf.flow import loops
from dopf.flow.admittance import free_nodes
from dopf.flow.injection import squared
from dopf.flow.planar import Planar
from dopf.grid import Network, PiBranches, Tree
from dopf.pytree import Array, Index, PyTree, static


class Sweep(PyTree):
    """A tree with its referred impedances. None of this is differentiated."""

    order: Index = static()  #: the nodes below the slack nodes, each after its parent
    parent: Index = static()  #: of each node of ``order``
    series: Array  #: (nodes, 1): from each node to its parent; zero at a slack node
    shunt: Planar

    @classmethod
    def of(cls, network: Network, tree: Tree) -> tuple["Sweep", Array]:
        """The sweep, and the voltages at no load that it is referred to, (nodes, 1)."""
        branches, source = network.branches, network.source
        assert isinstance(branches, PiBranches)
        order, parent = tree.order.astype(np.int32), tree.parent[tree.order].astype(np.int32)
        log_tap = (jnp.log(branches.ratio) + 1j * jnp.deg2rad(branches.shift))[tree.branch]
        at_source = jnp.log(source.vm) + 1j * jnp.deg2rad(source.va)
        steps = (log_tap * np.where(tree.downward, -1, 1)).at[source.node].set(at_source)
        no_load = jnp.exp(loops.accumulate(steps[:, None], order, parent))
        level = squared(no_load[:, 0])
        series = 1 / (branches.series_admittance() * level[branches.to_node])[tree.branch]
        series = series[:, None] * free_nodes(network)
        near = (branches.g_from + 1j * branches.b_from) / branches.ratio**2
        ends = jnp.concatenate([near, branches.g_to + 1j * branches.b_to])
        shunt = jnp.asarray(network.shunt_g + 1j * network.shunt_b)
        shunt = (shunt.at[branches.terminal_node].add(ends) * level)[:, None]
        return cls(order, parent, series, Planar.of(shunt)), no_load

    def voltage(self, power: Planar, stop: loops.Stop) -> loops.Attempt:
        """The referred voltages at constant ``power``."""
        return loops.widening(functools.partial(_voltage, stop))(self, power)

    def change(self, slope: Planar, current: Planar, stop: loops.Stop) -> loops.Attempt:
        """The change ``x`` of the referred voltages that ``current + slope conj(x)`` causes."""
        return loops.widening(functools.partial(_change, stop))(self, (slope, current))


def _voltage(stop: loops.Stop, sweep: Sweep, power: Planar) -> loops.Attempt:
    def update(voltage: Planar) -> Planar:
        # Two divisions take less time than a pass over memory to store one.
        current = jax.tree.map(lambda part: part / squared(voltage), voltage * power.conj())
        return _rise(sweep, current, voltage) + 1.0

    flat = Planar(jnp.ones_like(power.real), jnp.zeros_like(power.real))
    return loops.settle(update, flat, stop)


def _change(stop: loops.Stop, sweep: Sweep, samples: tuple[Planar, Planar]) -> loops.Attempt:
    slope, current = samples
    nothing = jax.tree.map(jnp.zeros_like, current)
    return loops.settle(lambda x: _rise(sweep, current + slope * x.conj(), x), nothing, stop)


def _rise(sweep: Sweep, current: Planar, voltage: Planar) -> Planar:
    """How far each node is above its slack node, when the shunts are at ``voltage``."""
    injected = (current - voltage * sweep.shunt).joined()
    through = loops.accumulate(injected, sweep.parent[::-1], sweep.order[::-1])
    return Planar.of(loops.accumulate(sweep.series * through, sweep.order, sweep.parent))
