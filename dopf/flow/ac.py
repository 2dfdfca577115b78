"""The AC power flow and its derivatives.

Without PV nodes the solver iterates ``v <- no_load + Z current(v)``, and hands the samples that do
not settle to Newton's method. The linear systems behind the derivatives are solved the same way.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from dopf.flow import admittance, newton
from dopf.flow.impedance import Impedance
from dopf.flow.implicit import implicit_tangent
from dopf.flow.injection import Injection, squared
from dopf.grid import Network
from dopf.pytree import Array, PyTree, static

_MOST_ITERATIONS = 40


class ACSolver(PyTree):
    """What is worked out once per network. It speeds the solve up, and carries no derivative."""

    impedance: Impedance | None  #: None for Newton's method alone
    start: Array  #: (nodes, 1); the no-load voltage wherever there is an ``impedance``
    tolerance: float = static()

    def __call__(
        self, network: Network, injection: Injection, guess: Array | None = None
    ) -> tuple[Array, Array]:
        """Complex voltages, and which samples converged. The others hold ``start``."""
        solver, guess = jax.lax.stop_gradient((self, guess))
        voltage, converged = _solve(solver, guess, network, injection)
        return admittance.with_slack(network, voltage), converged

    def solve_linearised(
        self, network: Network, injection: Injection, voltage: Array, x: Array, transposed: bool
    ) -> Array:
        """Solve with the Jacobian of `newton.residual` at ``voltage``, or with its transpose."""

        def direct(x: Array) -> Array:
            factors = newton.jacobian(network, injection, voltage)
            return factors.solve(jnp.where(admittance.free_nodes(network), x, 0), transposed)

        impedance = self.impedance
        if impedance is None:
            return direct(x)
        slope = injection.slope(network, voltage)

        def update(change: Array) -> Array:
            return impedance(x + slope(change, transposed) - impedance.omitted * change, transposed)

        first = impedance(x, transposed)
        change, settled = _settle(update, first, self.tolerance**2 * squared(first).max(0))
        # A loop and not a branch, because under vmap a branch would always run.
        return jax.lax.while_loop(
            lambda state: state[1],
            lambda state: (jnp.where(settled, state[0], direct(x)), False),
            (change, ~settled.all()),
        )[0]


def _settle(update: Callable[[Array], Array], x: Array, small: Array) -> tuple[Array, Array]:
    """Iterate each sample until its squared step is ``small``; it then stays as it is."""

    def iterate(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        x, size, count = state
        moved = jnp.where(size > small, update(x), x)
        return moved, squared(moved - x).max(0), count + 1

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        return jnp.any(state[1] > small) & (state[2] < _MOST_ITERATIONS)

    size = jnp.full(x.shape[1], jnp.inf, x.real.dtype)
    x, size, _ = jax.lax.while_loop(unfinished, iterate, (x, size, 0))
    # A maximum can lose a NaN on some back ends; a sum cannot.
    return x, (size <= small) & jnp.isfinite(squared(x).sum(0))


@jax.custom_jvp
def _solve(
    solver: ACSolver, guess: Array | None, network: Network, injection: Injection
) -> tuple[Array, Array]:
    impedance = solver.impedance
    start = jnp.broadcast_to(solver.start, injection.power.shape)
    voltage = start if guess is None else admittance.with_slack(network, guess)
    settled = jnp.zeros(start.shape[1], bool)
    if impedance is not None:

        def update(voltage: Array) -> Array:
            current = injection.current(network, voltage) - impedance.omitted * voltage
            return solver.start + impedance(current)

        voltage, settled = _settle(update, voltage, solver.tolerance**2)
        voltage = jnp.where(settled, voltage, start)
    voltage, converged = newton.solve(network, injection, voltage, ~settled, solver.tolerance)
    return jnp.where(converged, voltage, start), converged


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    solver, _, network, injection = primals
    voltage, converged = _solve(*primals)

    def sound(injection: Injection) -> Injection:
        """Without the failed samples' powers, whose NaN would spread through shared parameters."""
        return jax.tree.map(lambda power: jnp.where(converged, power, 0), injection)

    change = implicit_tangent(
        lambda v, given: jnp.where(converged, newton.residual(given[0], sound(given[1]), v), 0),
        voltage,
        (network, injection),
        tangents[2:],
        functools.partial(solver.solve_linearised, network, sound(injection), voltage),
    )
    unchanged = jax.custom_derivatives.zero_from_primal(converged, symbolic_zeros=True)
    return (voltage, converged), (jnp.where(converged, change, 0), unchanged)
