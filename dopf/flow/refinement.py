"""Mixed precision, for float32 flows on networks whose admittance matrix float32 cannot hold.

Beside a switch's 1e7 p.u., a line's admittance is lost in the sum, and a floating delta winding is
grounded by 1e-7 p.u. or less. The LU factors and the no-load voltage have no such differences in
them. So those are worked out in float64, and the iteration runs on them in float32. Its last steps,
any Newton steps, and the branch currents are in float64 again.

Arrays that pass through JAX's transformations stay float32, and no float64 code is differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.flow import admittance
from dopf.flow.impedance import Impedance, respond
from dopf.flow.implicit import solve_linear
from dopf.grid import CoupledBranches, Network
from dopf.pytree import Array, PyTree, traced

#: The voltage error, in p.u., that rounded admittances may cause before no flow counts as solved.
_MOST_ERROR = 2e-5


def single_precision() -> bool:
    return jnp.result_type(float) == jnp.float32


def needs_refinement(network: Network) -> bool:
    """Whether float32 is in use, and the network is not seen to be well conditioned.

    A current is an admittance times a difference of voltages that are good to 1e-7 p.u. With
    admittances below 1e4 times the load, it is good to a thousandth of that load.
    """
    branches = network.branches
    if not single_precision():
        return False
    if isinstance(branches, CoupledBranches) or traced(branches.r, branches.x):
        return True
    least = np.hypot(np.asarray(branches.r), np.asarray(branches.x)).min(initial=np.inf)
    load = 0.0 if traced(network.load_p) else np.abs(np.asarray(network.load_p)).sum()
    return bool(least < max(1e-5, 1e-4 * network.base_mva / (load or network.base_mva)))


def in_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, worked out in float64 between float32 arguments and results.

    It must take every array as an argument, and has no derivative.
    """

    @jax.custom_batching.custom_vmap
    @jax.jit  # keeps the constants inside, where a `cond` under `vmap` cannot map them
    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            result = function(*_cast(arguments, jnp.float64, jnp.complex128))
            return _cast(result, jnp.float32, jnp.complex64)

    @call.def_vmap
    def _(size: int, mapped: list[Any], *arguments: Any) -> tuple[Any, Any]:
        """JAX's own rules would run outside the context, and fall back to float32."""
        leaves, structure = jax.tree.flatten(arguments)
        axes = [0 if is_mapped else None for is_mapped in jax.tree.leaves(mapped)]
        each = jax.vmap(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), axes)
        result = in_float64(each)(*leaves)
        return result, jax.tree.map(lambda _: True, result)

    return call


def _cast(tree: Any, real: Any, complex_: Any) -> Any:
    def cast(leaf: Array) -> Array:
        kind = jnp.result_type(leaf).kind
        return leaf if kind == "b" else jnp.asarray(leaf).astype(complex_ if kind == "c" else real)

    return jax.tree.map(cast, tree)


def unrounded(network: Network) -> Network:
    """Within `in_float64`: with the digits of the admittances that JAX has dropped."""
    if isinstance(network.branches, CoupledBranches):
        return network.replace(branches=network.branches.unrounded()[0])
    return network


class Refinement(PyTree):
    """The float64 impedance and starting voltage of a network, each as two float32 terms."""

    high: tuple[Impedance, Array]
    low: tuple[Impedance, Array]
    error: Array  #: what admittances that were only ever known in float32 may do to a voltage, p.u.

    @classmethod
    def of(
        cls, network: Network, prepare: Callable[[Network], tuple[Impedance, Array]]
    ) -> "Refinement":
        """``prepare`` gives a network's impedance, and its starting voltage (nodes, 1)."""

        def split(network: Network) -> "Refinement":
            exact = prepare(unrounded(network))
            high = jax.tree.map(_rounded, exact)
            low = jax.tree.map(jnp.subtract, exact, high)
            return cls(high, low, _rounding_error(network, *exact))

        return in_float64(split)(network)

    @property
    def trusted(self) -> Array:
        return self.error <= _MOST_ERROR

    def parts(self) -> tuple[Impedance, Array]:
        """Within `in_float64`: the impedance and the starting voltage."""
        return jax.tree.map(jnp.add, self.high, self.low)

    def branch_currents(self, network: Network, injected: Array) -> Array:
        """The currents (terminals, samples) that the ``injected`` ones (nodes, samples) drive.

        Float32 voltages cannot tell the current in a switch. So the currents are unknowns beside
        the voltages, as in sparse tableau analysis, and have the derivatives of that linear system.
        """
        free, silent = admittance.free_nodes(network), admittance.without_source(network)

        # Under `shard_map`, a linear solve needs what it closes over to vary as the samples do.
        *fixed, _ = jax.lax.optimization_barrier(jax.lax.stop_gradient((self, silent, injected)))

        def tableau(unknown: Array) -> Array:
            voltage, current = jnp.split(unknown, [network.size])
            balance = jnp.where(free, admittance.outflow(silent, voltage, current), voltage)
            return jnp.concatenate([balance, current - silent.branches.currents(voltage)])

        def solve(right: Array, transposed: bool) -> Array:
            return in_float64(functools.partial(_solve_tableau, transposed))(*fixed, right)

        none = jnp.zeros((len(network.branches.terminal_node), injected.shape[1]), injected.dtype)
        injected -= admittance.outflow(network, jnp.zeros_like(injected), none)
        right = jnp.concatenate([admittance.with_slack(network, injected), none])
        return solve_linear(tableau, right, solve)[network.size :]


def _solve_tableau(
    transposed: bool, refinement: Refinement, network: Network, right: Array
) -> Array:
    network, impedance = unrounded(network), refinement.parts()[0]
    currents = network.branches.currents

    def solve(right: Array) -> Array:
        at_nodes, at_terminals = jnp.split(right, [network.size])
        slack = jnp.where(admittance.free_nodes(network), 0, at_nodes)
        leaving = admittance.outflow(network, slack, at_terminals + currents(slack))
        voltage = slack + respond(network, impedance, at_nodes - leaving)
        return jnp.concatenate([voltage, at_terminals + currents(voltage)])

    return jax.vjp(solve, right)[1](right)[0] if transposed else solve(right)


def _rounded(x: Array) -> Array:
    """To float32's digits. A cast there and back is something that XLA may leave out."""
    if jnp.iscomplexobj(x):
        return jax.lax.complex(_rounded(x.real), _rounded(x.imag))
    return jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=23)


def _rounding_error(network: Network, impedance: Impedance, voltage: Array) -> Array:
    """How far the voltages move when each admittance of unknown digits moves by a rounding error.

    The errors are random, in four draws, but equal for entries of equal size, as real ones are.
    """
    branches = network.branches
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
