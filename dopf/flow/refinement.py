"""Mixed precision, for float32 flows on networks whose admittance matrix float32 cannot hold.

Beside a switch's 1e7 p.u., a line's admittance is lost in the sum, and a floating delta winding is
grounded by 1e-7 p.u. or less. The LU factors and the no-load voltage have no such differences in
them. So those are worked out in float64, and the iteration runs on them in float32. Its last steps,
any Newton steps, and the branch currents are in float64 again.

Arrays that pass through JAX's transformations stay float32, and no float64 code is differentiated.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.flow import admittance
from dopf.flow.impedance import Impedance, respond
from dopf.flow.implicit import solve_linear
from dopf.grid import CoupledBranches, Network
from dopf.pytree import Array, PyTree

#: The voltage error, in p.u., that rounded admittances may cause before no flow counts as solved.
_MOST_ERROR = 2e-5


def single_precision() -> bool:
    return jnp.result_type(float) == jnp.float32


def double_precision() -> Any:
    """The context in which to work on what `widened` and `exact` return."""
    return jax.enable_x64(True)


def needs_refinement(network: Network) -> bool:
    """Whether float32 is in use, and the network is not seen to be well conditioned.

    A current is an admittance times a difference of voltages that are good to 1e-7 p.u. With
    admittances below 1e4 times the load, it is good to a thousandth of that load.
    """
    branches = network.branches
    if not single_precision():
        return False
    if isinstance(branches, CoupledBranches) or _traced(branches.r, branches.x):
        return True
    least = np.hypot(np.asarray(branches.r), np.asarray(branches.x)).min(initial=np.inf)
    load = 0.0 if _traced(network.load_p) else np.abs(np.asarray(network.load_p)).sum()
    return bool(least < max(1e-5, 1e-4 * network.base_mva / (load or network.base_mva)))


def _traced(*arrays: Array) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def widened(tree: Any) -> Any:
    """The leaves in float64 or complex128. Flags stay as they are."""
    return _cast(tree, jnp.float64, jnp.complex128)


def narrowed(tree: Any) -> Any:
    """The leaves in float32 or complex64."""
    return _cast(tree, jnp.float32, jnp.complex64)


def _cast(tree: Any, real: Any, complex_: Any) -> Any:
    def cast(leaf: Array) -> Array:
        kind = jnp.result_type(leaf).kind
        return leaf if kind == "b" else jnp.asarray(leaf).astype(complex_ if kind == "c" else real)

    return jax.tree.map(cast, tree)


def exact(network: Network) -> Network:
    """The network in float64, with the digits of its admittances that JAX has dropped."""
    wide = widened(network)
    if isinstance(wide.branches, CoupledBranches):
        return wide.replace(branches=wide.branches.unrounded()[0])
    return wide


class Refinement(PyTree):
    """The float64 impedance and starting voltage of a network, each as two float32 terms."""

    high: tuple[Impedance, Array]
    low: tuple[Impedance, Array]
    error: Array  #: what admittances that were only ever known in float32 may do to a voltage, p.u.

    @classmethod
    def of(cls, network: Network, impedance: Impedance, start: Array) -> "Refinement":
        """From the float32 ``network``, and what was worked out from its `exact` twin."""
        high = jax.tree.map(_rounded, (impedance, start))
        low = jax.tree.map(jnp.subtract, (impedance, start), high)
        return narrowed(cls(high, low, _rounding_error(network, impedance, start)))

    @property
    def trusted(self) -> Array:
        return self.error <= _MOST_ERROR

    def parts(self) -> tuple[Impedance, Array]:
        """The impedance and the starting voltage, under `double_precision`."""
        return jax.tree.map(jnp.add, widened(self.high), widened(self.low))

    def branch_currents(self, network: Network, injected: Array) -> Array:
        """The currents (terminals, samples) that the ``injected`` ones (nodes, samples) drive.

        Float32 voltages cannot tell the current in a switch. So the currents are unknowns beside
        the voltages, as in sparse tableau analysis, and have the derivatives of that linear system.
        """
        free, silent = admittance.free_nodes(network), admittance.without_source(network)

        def tableau(unknown: tuple[Array, Array]) -> tuple[Array, Array]:
            voltage, current = unknown
            balance = jnp.where(free, admittance.outflow(silent, voltage, current), voltage)
            return balance, current - silent.branches.currents(voltage)

        def solve(right: tuple[Array, Array], transposed: bool) -> tuple[Array, Array]:
            with double_precision():
                grid, impedance = exact(silent), self.parts()[0]

                def forward(right: tuple[Array, Array]) -> tuple[Array, Array]:
                    fixed = jnp.where(free, 0, right[0])
                    driven = admittance.outflow(
                        grid, fixed, right[1] + grid.branches.currents(fixed)
                    )
                    voltage = fixed + respond(grid, impedance, right[0] - driven)
                    return voltage, right[1] + grid.branches.currents(voltage)

                right = widened(right)
                if transposed:
                    return narrowed(jax.vjp(forward, right)[1](right)[0])
                return narrowed(forward(right))

        none = jnp.zeros((len(network.branches.terminal_node), injected.shape[1]), injected.dtype)
        supplied = -admittance.outflow(network, jnp.zeros_like(injected), none)
        return solve_linear(
            tableau, (admittance.with_slack(network, injected + supplied), none), solve
        )[1]


def _rounded(x: Array) -> Array:
    """To float32's digits. A cast there and back is something that XLA may leave out."""
    if jnp.iscomplexobj(x):
        return jax.lax.complex(_rounded(x.real), _rounded(x.imag))
    return jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=23)


def _rounding_error(network: Network, impedance: Impedance, voltage: Array) -> Array:
    """How far the voltages move when each admittance of unknown digits moves by a rounding error.

    The errors are random, in four draws, but equal for entries of equal size, as real ones are.
    """
    branches = widened(network.branches)
    if not isinstance(branches, CoupledBranches):
        return jnp.zeros(())
    known = branches.unrounded()[1]

    def error(draw: Array) -> Array:
        g, b = (
            jnp.where(known, 0.0, 6e-8 * x * jnp.sin(draw * jnp.log(jnp.abs(x) + 1e-30)))
            for x in (branches.g, branches.b)
        )
        leaking = branches.replace(g=g, b=b).currents(voltage)
        return jnp.zeros_like(voltage).at[branches.terminal_node].add(leaking)[:, 0]

    return jnp.abs(impedance(jax.vmap(error, out_axes=1)(1e8 * jnp.arange(1.0, 5.0)))).max()
