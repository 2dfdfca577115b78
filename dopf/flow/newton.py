"""The AC equations as a residual, and Newton's method on them with a sparse Jacobian.

Distribution networks use the current mismatch and rectangular steps, which hold for floating delta
windings and for neutrals near zero volts. Networks with PV nodes use the power mismatch and polar
steps, which converge from further away on transmission grids.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.flow import admittance, loops, sparse
from dopf.flow.injection import Injection, squared
from dopf.grid import Network
from dopf.pytree import Array


def residual(network: Network, injection: Injection, voltage: Array) -> Array:
    """Zero at a solution: the current mismatch of each free node.

    At a PV node the real part is the active mismatch and the imaginary part the voltage error.
    """
    voltage = admittance.with_slack(network, voltage)
    mismatch = _mismatch(network, injection, voltage)
    held = network.regulated_nodes
    if len(held):
        units = network.generators
        setter = np.zeros(network.size, int)
        setter[units.node[units.regulating]] = np.flatnonzero(units.regulating)
        magnitude = jnp.abs(voltage[held])
        active = (voltage[held].conj() * mismatch[held]).real / magnitude
        error = _stiffness(network) * (magnitude - units.v_set[setter[held], None])
        mismatch = mismatch.at[held].set(jax.lax.complex(active, error))
    return mismatch


def _mismatch(network: Network, injection: Injection, voltage: Array) -> Array:
    mismatch = admittance.outflow(network, voltage) - injection.current(network, voltage)
    return jnp.where(admittance.free_nodes(network), mismatch, 0)


def _stiffness(network: Network) -> Array:
    """The scale of each PV node's row, which its voltage equation is given too."""
    rows, _, values = admittance.entries(jax.lax.stop_gradient(network))
    return jnp.zeros(network.size).at[rows].add(jnp.abs(values))[network.regulated_nodes, None]


def jacobian(network: Network, injection: Injection, voltage: Array) -> sparse.Factors:
    """The factorised derivative of `residual`, with the identity at the slack nodes."""
    rows, columns, values = admittance.free_entries(network)
    linear = jnp.stack([values, jnp.zeros_like(values)], axis=1)[..., None]
    slope, held = injection.slope(network, voltage), network.regulated_nodes
    if len(held):
        turning = _mismatch(network, injection, voltage) / voltage.conj()
        slope = slope.replace(own=slope.own - turning)
    load_rows, load_columns, blocks = slope.entries()
    free = admittance.free_nodes(network)[:, 0]
    kept = np.flatnonzero(free[load_rows] & free[load_columns])
    rows = np.concatenate([rows, load_rows[kept]])
    columns = np.concatenate([columns, load_columns[kept]])
    linear = jnp.broadcast_to(linear, (len(linear), 2, voltage.shape[1]))
    blocks = jnp.concatenate([linear, -blocks[kept]])
    if len(held):
        direction = voltage / jnp.abs(voltage)
        along = jnp.stack([direction.conj(), direction], axis=1) / 2
        active = sparse.compose(along[rows], blocks)
        blocks = jnp.where(np.isin(rows, held)[:, None, None], active, blocks)
        blocks = blocks.at[held].add(1j * _stiffness(network)[..., None] * along[held])
    return sparse.Factors.of(network.size, rows, columns, blocks)


def solve(
    network: Network, injection: Injection, voltage: Array, wanted: Array, tolerance: float
) -> tuple[Array, Array]:
    """Iterate on the ``wanted`` samples from ``voltage``. Returns it, and which converged."""
    # Convergence is quadratic, so the last step may be far larger than the error it leaves.
    small = max(tolerance**2, 1e-4 * tolerance)

    def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        voltage, size, count = state
        step = -jacobian(network, injection, voltage).solve(residual(network, injection, voltage))
        if len(network.regulated_nodes):
            relative = step / voltage
            moved = voltage * (1 + relative.real) * jnp.exp(1j * relative.imag)
        else:
            moved = voltage + step
        going = size > small
        return (
            jnp.where(going, moved, voltage),
            jnp.where(going, loops.sample_max(squared(step)), size),
            count + 1,
        )

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        return jnp.any(state[1] > small) & (state[2] < 30)

    size = jnp.where(wanted, jnp.inf, 0.0).astype(voltage.real.dtype)
    # A power whose square overflows would give a step of zero, and pass for converged.
    powers = squared(jnp.concatenate(jax.tree.leaves(injection)))
    size = jnp.where(jnp.isfinite(powers).all(0), size, jnp.nan)
    voltage, size, _ = jax.lax.while_loop(unfinished, improve, (voltage, size, 0))
    return voltage, size <= small
