"""Linear power-flow models: LinDistFlow, the fixed-point multiphase model, and DC."""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.errors import InputError
from dopf.flow import admittance
from dopf.flow.impedance import Impedance
from dopf.flow.implicit import solve_linear
from dopf.flow.injection import Injection, squared
from dopf.grid import Network, PiBranches
from dopf.pytree import Array


def _through(network: Network, impedance: Impedance, voltage: Array) -> Array:
    """The outflow of the free nodes, in the network that ``impedance`` inverts."""
    outflow = admittance.outflow(network, voltage) - impedance.omitted * voltage
    return jnp.where(admittance.free_nodes(network), outflow, 0)


def respond(network: Network, impedance: Impedance, current: Array) -> Array:
    """``impedance(current)``, differentiable in the current and in the network."""
    free = admittance.free_nodes(network)
    silent = network.replace(source=network.source.replace(vm=0 * network.source.vm))
    return solve_linear(
        lambda voltage: _through(silent, impedance, jnp.where(free, voltage, 0)),
        jnp.where(free, current, 0),
        jax.lax.stop_gradient(impedance),
    )


def no_load_voltage(network: Network, impedance: Impedance) -> Array:
    """The voltages with no injection anywhere, (nodes, 1)."""

    def refine(voltage: Array, _: None) -> tuple[Array, None]:
        return voltage - respond(network, impedance, _through(network, impedance, voltage)), None

    # Repeating the solve removes the rounding that near-zero impedances cause in the factors.
    start = admittance.with_slack(network, jnp.zeros((network.size, 1), complex))
    return jax.lax.scan(refine, start, length=3)[0]


def lindistflow(
    network: Network, impedance: Impedance, injection: Injection
) -> tuple[Array, Array, Array]:
    """Squared magnitude, angle in radians, and the complex voltage to first order.

    The squared magnitude is expanded around no load. On a radial network that is
    ``v = v0 + R p + X q``, where the entries are twice the shared path's resistance or reactance.
    """
    base = no_load_voltage(network, impedance)
    current = injection.current(network, base, frozen=True) - impedance.omitted * base
    change = respond(network, impedance, current)
    relative = change / base
    return squared(base) * (1 + 2 * relative.real), jnp.angle(base) + relative.imag, base + change


def multiphase(
    network: Network, impedance: Impedance, injection: Injection, around: Array
) -> tuple[Array, Array]:
    """Magnitude and complex voltage of the fixed-point linearisation at the voltages ``around``.

    With ``h`` the no-load voltage and ``M = Z diag(conj(around))^-1``, the voltage is
    ``h + M conj(s)`` and its magnitude ``|h| + |h| Re(M conj(s) / h)``.
    """
    base = no_load_voltage(network, impedance)
    change = respond(network, impedance, injection.current(network, around))
    return jnp.abs(base) * (1 + (change / base).real), base + change


def lossless(network: Network) -> Network:
    """The network of the DC model: reactances alone, with the taps folded into them."""
    branches = network.branches
    if not isinstance(branches, PiBranches) or not network.source.stiff:
        raise InputError(
            f"{network.name} is a multiphase network; the DC model needs a balanced one"
        )
    zero, nothing = np.zeros(len(branches.names)), np.zeros(network.size)
    unused = dict.fromkeys(("r", "g_from", "b_from", "g_to", "b_to", "shift"), zero)
    bare = branches.replace(x=branches.x * branches.ratio, ratio=zero + 1, **unused)
    return network.replace(branches=bare, shunt_g=nothing, shunt_b=nothing)


def dc_branch_power(network: Network, angle: Array) -> Array:
    """Per-unit active power into each branch's from end, for angles in radians."""
    bare, branches = lossless(network).branches, network.branches
    assert isinstance(branches, PiBranches) and isinstance(bare, PiBranches)
    across = angle[bare.from_node] - angle[bare.to_node] - jnp.deg2rad(branches.shift)[:, None]
    return -bare.series_admittance().imag[:, None] * across


def dc(network: Network, impedance: Impedance, injection: Injection) -> tuple[Array, Array]:
    """Angles in radians and the source's per-unit power; ``impedance`` is that of `lossless`."""
    source = network.source
    net = injection.current(network, jnp.ones((network.size, 1), complex), frozen=True).real
    net = net - network.shunt_g[:, None]

    def surplus(angle: Array) -> Array:
        sent = dc_branch_power(network, angle)
        return net.at[network.branches.terminal_node].add(jnp.concatenate([-sent, sent]))

    angle = jnp.zeros((network.size, 1)).at[source.node].set(jnp.deg2rad(source.va)[:, None])
    angle = angle + respond(lossless(network), impedance, surplus(angle) + 0j).imag
    return angle, -surplus(angle)[source.node]
