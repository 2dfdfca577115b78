"""The branch ratings as constraints, and the terminals whose current is an unknown of its own.

A current is a large admittance times a small difference of voltages. Written that way, an active
rating on a near-zero impedance, such as a switch, would cancel every digit of the Newton system.
Such a terminal gets a *gauge*: a slot that holds its current.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.grid import Network
from dopf.layers.native.precision import precision
from dopf.pytree import Array, Index, PyTree, static

#: The curvature, per squared p.u. of voltage, that rounding may add to the Newton system.
_TOLERABLE = 40.0


class Ratings(PyTree):
    terminal: Index = static()  #: those that may have a rating, the gauged ones last
    gauges: int = static()
    #: (terminals, 1): how much of a rating is left unused, to cover rounding in the AC check.
    margin: Array
    damping: Array  #: the least yielding of each row that the Newton system can resolve

    @classmethod
    def of(cls, network: Network) -> "Ratings":
        """Traced ratings are all kept, and traced admittances get no gauge."""
        branches, eps = network.branches, np.finfo(jnp.result_type(float)).eps
        terminal = np.arange(len(branches.rating))
        if not isinstance(branches.rating, jax.core.Tracer):
            terminal = np.flatnonzero(np.isfinite(branches.rating))
        if not len(terminal):
            return cls(terminal, 0, np.zeros((0, 1)), np.zeros((0, 1)))
        with jax.ensure_compile_time_eval():
            gain = _gain(jax.lax.stop_gradient(network))[terminal]
            damping = eps * gain**2 / _TOLERABLE
            gauged = np.zeros(len(terminal), bool)
            if not isinstance(gain, jax.core.Tracer):
                gauged = np.asarray(damping) > precision().gauge
        order = np.argsort(gauged, kind="stable")
        margin, damping = jnp.minimum(2 * eps * gain, 0.1), jnp.where(gauged, 0.0, damping)
        return cls(terminal[order], int(gauged.sum()), margin[order, None], damping[order, None])

    @property
    def gauged(self) -> Index:
        return self.terminal[len(self.terminal) - self.gauges :]

    def scale(self, network: Network) -> Array:
        """From per-unit power or current to a share of the rating; zero where there is none."""
        rating = jnp.asarray(network.branches.rating)[self.terminal, None]
        return network.base_mva * (1 + self.margin) / rating


@jax.jit
def _gain(network: Network) -> Array:
    """The change of each terminal's loading per p.u. of voltage."""
    branches = network.branches
    largest = jnp.zeros(len(branches.rating)).at[branches.pattern[0]]
    return largest.max(jnp.abs(branches.admittance())) * network.base_mva / branches.rating
