"""The fixed-point linearisation of a multiphase feeder, which the consensus paper uses."""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Dispatch
from dopf.devices.wiring import Wiring
from dopf.flow import Flow, admittance
from dopf.flow.impedance import factorise, no_load_voltage, respond
from dopf.flow.injection import Injection, squared
from dopf.grid import Network
from dopf.opf.linearisation import Linearisation, Quantities
from dopf.pytree import Array


@jax.jit
def fixed_point_model(
    network: Network, rows: Quantities, wiring: Wiring, around: Dispatch, flow: Flow
) -> Linearisation:
    """The derivative of one Z-bus step from each step's AC ``flow``, shifted to be exact there.

    The slopes are the paper's K and G. Unlike those of `linearise`, they hold every other current
    constant, so they leave out part of the marginal losses, and know nothing of PV buses.
    """
    impedance, source = factorise(network), network.source.node
    voltage, measured = admittance.phasor(flow.vm, flow.va).T, rows(network, flow)
    bare = network.replace(generators=network.generators.take(np.zeros(0, int)))
    no_load = no_load_voltage(network, impedance)[rows.nodes]

    def step(change: Array) -> Array:
        added = jax.lax.complex(*wiring.at_ports(network, change))[:, None]
        current = Injection.of(bare, added, np.zeros((network.size, 1))).current(bare, voltage)
        moved = voltage + respond(network, impedance, current)
        level = (moved[rows.nodes] * no_load.conj()).real / jnp.sqrt(squared(no_load) + 1e-18)
        # A loading changes by the same share as its current.
        carried = squared(network.branches.currents(moved)[rows.terminals]) + 1e-18
        loading = measured.T[rows.rows("rating")] * jnp.log(carried) / 2
        supplied = admittance.source_outflow(network, moved) - current[source]
        supply = voltage[source] * supplied.conj()
        return jnp.concatenate([level, loading, supply.real, supply.imag]).T

    slopes = jax.jacfwd(step)(jnp.zeros((2, wiring.size)))
    return Linearisation(measured, slopes, slopes[..., :0], flow.converged).through(
        around, measured
    )
