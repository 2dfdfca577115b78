"""What the devices do to a feeder, on the linear multiphase model of each step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Dispatch
from dopf.flow import Flow, admittance, branch_flows
from dopf.flow.impedance import factorise, no_load_voltage, respond
from dopf.flow.injection import squared
from dopf.grid import Network
from dopf.pytree import Array, Index, PyTree, static


class Rows(PyTree):
    """The quantities that the operator answers for, all in per unit.

    In order: voltage magnitudes, loadings of rated terminals, then the source's active and its
    reactive power on each phase.
    """

    nodes: Index = static()
    terminals: Index = static()
    sources: int = static()
    labels: tuple[str, ...] = static()

    @classmethod
    def of(cls, network: Network) -> "Rows":
        names, branches = network.node_names, network.branches
        nodes = np.setdiff1d(np.flatnonzero(network.watched), network.slack_nodes)
        terminals = np.flatnonzero(np.isfinite(branches.rating))
        labels = [f"the voltage at {names[node]}" for node in nodes]
        labels += [
            f"the loading of {branches.names[branches.terminal_branch[terminal]]} "
            f"at {names[branches.terminal_node[terminal]]}"
            for terminal in terminals
        ]
        for kind in "active", "reactive":
            labels += [f"the {kind} power at {names[node]}" for node in network.source.node]
        return cls(nodes, terminals, len(network.source.node), tuple(labels))

    def each(self, voltage: Array, loading: Array, active: Array, reactive: Array) -> Array:
        """One value per row, from one for each kind of row or one for each of its rows."""
        sizes = len(self.nodes), len(self.terminals), self.sources, self.sources
        parts = zip((voltage, loading, active, reactive), sizes, strict=True)
        return np.concatenate([np.broadcast_to(value, size) for value, size in parts])


class Coupling(PyTree):
    """The rows are ``offset + sum(slopes_p * p + slopes_q * q)``, with set-points in MW and Mvar.

    The slopes are the paper's K and G, and the offset holds its b and c and the effect of the load.
    """

    offset: Array  #: (steps, rows)
    slopes_p: Array  #: (devices, steps, rows)
    slopes_q: Array  #: (generators, steps, rows), for the first devices

    def __call__(self, dispatch: Dispatch) -> Array:
        """The rows, (steps, rows), under set-points (steps, devices)."""
        p, q = dispatch.p.T[..., None], dispatch.q.T[: len(self.slopes_q), :, None]
        return self.offset + (self.slopes_p * p).sum(0) + (self.slopes_q * q).sum(0)


def measure(network: Network, rows: Rows, flow: Flow) -> Array:
    """The rows of an AC flow."""
    loading = branch_flows(network, flow).loading[..., rows.terminals]
    supply = (power / network.base_mva for power in (flow.source_p, flow.source_q))
    return jnp.concatenate([flow.vm[..., rows.nodes], loading, *supply], axis=-1)


@functools.partial(jax.jit, static_argnums=3)
def linearise(
    network: Network, rows: Rows, node: Array, generators: int, dispatch: Dispatch, flow: Flow
) -> Coupling:
    """The fixed-point linearisation around each step's AC ``flow``, shifted to be exact there.

    ``node`` places the devices, of which the first ``generators`` have reactive power.
    """
    impedance, branches, source = factorise(network), network.branches, network.source.node
    voltage = admittance.phasor(flow.vm, flow.va).T
    no_load = no_load_voltage(network, impedance)
    unit = jax.nn.one_hot(node, network.size, axis=0) + 0j
    change = respond(network, impedance, unit)

    # Per unit of a device's current, a row changes by the real part of `weight` times `response`.
    supplied = admittance.source_outflow(network, change) - unit[source]
    response = jnp.concatenate(
        [change[rows.nodes], branches.currents(change)[rows.terminals], supplied, supplied]
    )
    level, current = no_load[rows.nodes], branches.currents(voltage)[rows.terminals]
    measured = measure(network, rows, flow)
    loading = measured.T[len(rows.nodes) :][: len(rows.terminals)]
    aligned = level.conj() / jnp.sqrt(squared(level) + 1e-18)
    weight = jnp.concatenate(
        [
            jnp.broadcast_to(aligned, (len(level), voltage.shape[1])),
            loading * current.conj() / (squared(current) + 1e-18),
            voltage[source].conj(),
            1j * voltage[source].conj(),
        ]
    )
    per_mw = 1 / (network.base_mva * voltage[node].conj())
    slopes = per_mw[:, :, None] * response.T[:, None, :] * weight.T
    coupling = Coupling(jnp.zeros_like(measured), slopes.real, slopes.imag[:generators])
    return coupling.replace(offset=measured - coupling(dispatch))
