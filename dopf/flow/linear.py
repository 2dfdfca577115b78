"""Linear power-flow models: LinDistFlow, the fixed-point multiphase model, and DC."""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.errors import InputError
from dopf.flow.ac import ACSolver
from dopf.flow.angle import angle
from dopf.flow.impedance import Impedance, factorise, respond
from dopf.flow.injection import Injection, squared
from dopf.grid import Network, PiBranches
from dopf.pytree import Array, PyTree


class Expansion(PyTree):
    """The voltages that a linear model is built on, each (nodes, 1)."""

    no_load: Array
    around: Array  #: where powers turn into currents
    solved: Array

    @classmethod
    def of(cls, network: Network, solver: ACSolver, loaded: bool) -> "Expansion":
        """Around the network's own AC flow if ``loaded``, and else around no load."""
        own = Injection.of(network, 0.0, (network.load_p + 1j * network.load_q)[:, None])
        shares = np.array([0.0, 1.0] if loaded else [0.0])
        voltage, solved = solver(network, jax.tree.map(lambda power: power * shares, own))
        return cls(voltage[:, :1], voltage[:, -1:], solved.all())

    def respond(
        self, network: Network, impedance: Impedance, current: Array
    ) -> tuple[Array, Array, Array]:
        """The complex voltage, its change as a share of no load, and where that share has meaning.

        It has none at a neutral, which has next to no voltage.
        """
        change, live = respond(network, impedance, current), squared(self.no_load) > 1e-4
        return self.no_load + change, change * (1 / jnp.where(live, self.no_load, 1.0)), live


def lindistflow(
    network: Network, impedance: Impedance, point: Expansion, injection: Injection
) -> tuple[Array, Array, Array]:
    """Squared magnitude, angle in radians, and the complex voltage to first order.

    The squared magnitude is expanded around no load. On a radial network that is
    ``v = v0 + R p + X q``, where the entries are twice the shared path's resistance or reactance.
    """
    current = injection.current(network, point.around, frozen=True)
    voltage, relative, live = point.respond(network, impedance, current)
    vm_sq = squared(point.no_load) * (1 + 2 * relative.real)
    vm_sq = jnp.where(live, vm_sq, squared(voltage) + 1e-30)
    return vm_sq, angle(point.no_load) + relative.imag, voltage


def multiphase(
    network: Network, impedance: Impedance, point: Expansion, injection: Injection
) -> tuple[Array, Array]:
    """Magnitude and complex voltage of the fixed-point linearisation.

    With ``h`` the no-load voltage and ``M = Z diag(conj(around))^-1``, the voltage is
    ``h + M conj(s)`` and its magnitude ``|h| + |h| Re(M conj(s) / h)``.
    """
    current = injection.current(network, point.around)
    voltage, relative, live = point.respond(network, impedance, current)
    level, own = (jnp.sqrt(squared(v) + 1e-30) for v in (point.no_load, voltage))
    return jnp.where(live, level * (1 + relative.real), own), voltage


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


def dc_branch_power(network: Network, theta: Array) -> Array:
    """Per-unit active power into each branch's from end, for angles in radians."""
    bare, branches = lossless(network).branches, network.branches
    assert isinstance(branches, PiBranches) and isinstance(bare, PiBranches)
    across = theta[bare.from_node] - theta[bare.to_node] - jnp.deg2rad(branches.shift)[:, None]
    return -bare.series_admittance().imag[:, None] * across


def dc(network: Network, impedance: Impedance, injection: Injection) -> tuple[Array, Array]:
    """Angles in radians and the source's per-unit power; ``impedance`` is that of `lossless`."""
    source = network.source
    net = injection.current(network, jnp.ones((network.size, 1), complex), frozen=True).real
    net = net - network.shunt_g[:, None]

    def surplus(theta: Array) -> Array:
        sent = dc_branch_power(network, theta)
        return net.at[network.branches.terminal_node].add(jnp.concatenate([-sent, sent]))

    theta = jnp.zeros((network.size, 1)).at[source.node].set(jnp.deg2rad(source.va)[:, None])
    theta = theta + respond(lossless(network), impedance, surplus(theta) + 0j).imag
    return theta, -surplus(theta)[source.node]


@jax.jit
def ptdf(network: Network) -> Array:
    """Power transfer distribution factors of the DC model, (branches, nodes).

    An entry is the MW that enter a branch's from end per MW injected at a node and taken by the
    slack.
    """
    bare = lossless(network)
    impedance = factorise(jax.lax.stop_gradient(bare))
    theta = respond(bare, impedance, jnp.eye(network.size, dtype=complex)).imag
    return dc_branch_power(bare, theta)
