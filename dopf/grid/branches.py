"""What joins the nodes: pi branches on balanced networks, admittance blocks on multiphase ones.

Both kinds are seen through their *terminals*. A terminal is one conductor of one branch where it
meets a node, and its current is counted into the branch.
"""

from typing import Literal

import jax.numpy as jnp
import numpy as np

from dopf.pytree import Array, Index, PyTree, static


class PiBranches(PyTree):
    """Lines, switches and transformers of a balanced network, in per unit.

    As in MATPOWER, an ideal transformer ``ratio * exp(j shift) : 1`` sits at the from end, ahead
    of the pi section. The terminals are all the from ends, then all the to ends.
    """

    names: tuple[str, ...] = static()
    from_node: Index = static()
    to_node: Index = static()
    r: Array
    x: Array
    g_from: Array
    b_from: Array
    g_to: Array
    b_to: Array
    ratio: Array
    shift: Array  #: degrees
    rating: Array  #: MVA per terminal, infinite where there is none; see ``rated``
    angle_min: Array  #: degrees, on the from angle minus the to angle; infinite where free
    angle_max: Array
    #: Whether a rating bounds apparent power, or current (given as MVA at 1 p.u. voltage).
    rated: Literal["power", "current"] = static(default="power")

    @property
    def terminal_node(self) -> Index:
        return np.concatenate([self.from_node, self.to_node])

    @property
    def terminal_branch(self) -> Index:
        return np.tile(np.arange(len(self.names)), 2)

    @property
    def pattern(self) -> tuple[Index, Index]:
        """The terminal and the node of each entry of `admittance`."""
        near, far = np.split(np.arange(2 * len(self.names)), 2)
        return np.concatenate([near, near, far, far]), np.tile(self.terminal_node, 2)

    def tap(self) -> Array:
        """The complex turns ratio."""
        return self.ratio * jnp.exp(1j * jnp.deg2rad(self.shift))

    def series_admittance(self) -> Array:
        """``1 / (r + jx)``. A branch with no impedance gets the least that rounding can resolve."""
        impedance = jnp.asarray(self.r) + 1j * jnp.asarray(self.x)
        least = 1e-10 if impedance.dtype == jnp.complex128 else 1e-5
        return 1 / (impedance + jnp.where(jnp.abs(impedance) < least, 1j * least, 0))

    def admittance(self) -> Array:
        """Entries of the sparse matrix that maps node voltages to terminal currents."""
        series, tap = self.series_admittance(), self.tap()
        near = (series + self.g_from + 1j * self.b_from) / self.ratio**2
        far = series + self.g_to + 1j * self.b_to
        return jnp.concatenate([near, -series / tap.conj(), -series / tap, far])

    def currents(self, voltage: Array) -> Array:
        """Terminal currents (terminals, samples) at complex voltages (nodes, samples)."""
        tap = self.tap()[:, None]
        near, far = voltage[self.from_node] * (1 / tap), voltage[self.to_node]
        # Subtracting the voltages first keeps near-zero impedances accurate.
        through = self.series_admittance()[:, None] * (near - far)
        into_near = (through + (self.g_from + 1j * self.b_from)[:, None] * near) * (1 / tap.conj())
        return jnp.concatenate([into_near, (self.g_to + 1j * self.b_to)[:, None] * far - through])

    def losses(self, voltage: Array) -> Array:
        """The active power that all the branches absorb, per sample."""
        turn = 1 / self.tap()[:, None]
        (a, b), (c, d) = (
            (voltage.real[n], voltage.imag[n]) for n in (self.from_node, self.to_node)
        )
        across = (a * turn.real - b * turn.imag - c) ** 2 + (a * turn.imag + b * turn.real - d) ** 2
        shunt = jnp.concatenate([self.g_from / self.ratio**2, self.g_to])
        shunt = jnp.zeros(len(voltage)).at[self.terminal_node].add(shunt)
        level = voltage.real**2 + voltage.imag**2
        return _dot(self.series_admittance().real, across) + _dot(shunt, level)


class CoupledBranches(PyTree):
    """Multiphase lines, transformers, capacitors and reactors, each as its primitive admittance.

    Entry ``k`` adds ``(g[k] + j b[k]) * voltage[entry_node[k]]`` to the current of terminal
    ``entry_terminal[k]``, in per unit. Grounded conductors have no terminal.
    """

    names: tuple[str, ...] = static()
    terminal_node: Index = static()
    terminal_branch: Index = static()
    entry_terminal: Index = static()
    entry_node: Index = static()
    g: Array
    b: Array
    rating: Array  #: per terminal: the current limit as MVA at 1 p.u. voltage, or infinite
    rated: Literal["power", "current"] = static(default="current")
    #: (entries, 2, 2): ``g`` and ``b`` in float32, then what that rounding drops. The entries
    #: nearly cancel, so float32 flows need those digits, which JAX would drop at its boundary.
    _digits: Array | None = None

    def __post_init__(self) -> None:
        if all(isinstance(x, np.ndarray) and x.dtype == np.float64 for x in (self.g, self.b)):
            values = np.stack([self.g, self.b], axis=-1)
            with np.errstate(all="ignore"):
                rounded = values.astype(np.float32).astype(float)
                vars(self)["_digits"] = np.stack([rounded, values - rounded], axis=1)

    def unrounded(self) -> tuple["CoupledBranches", Array]:
        """For entries that have been through float32: with their digits, and which have any."""
        if self._digits is None or len(self._digits) != len(self.g):
            return self, jnp.zeros(len(self.g), bool)
        rounded, dropped = self._digits[:, 0], self._digits[:, 1]
        known = (rounded[:, 0] == self.g) & (rounded[:, 1] == self.b)
        g, b = jnp.where(known, dropped.T, 0.0)
        return self.replace(g=self.g + g, b=self.b + b), known

    @property
    def pattern(self) -> tuple[Index, Index]:
        """The terminal and the node of each entry of `admittance`."""
        return self.entry_terminal, self.entry_node

    def admittance(self) -> Array:
        """Entries of the sparse matrix that maps node voltages to terminal currents."""
        return jnp.asarray(self.g) + 1j * jnp.asarray(self.b)

    def currents(self, voltage: Array) -> Array:
        """Terminal currents (terminals, samples) at complex voltages (nodes, samples)."""
        parts = self.admittance()[:, None] * voltage[self.entry_node]
        empty = jnp.zeros((len(self.terminal_node), parts.shape[1]), parts.dtype)
        return empty.at[self.entry_terminal].add(parts)

    def losses(self, voltage: Array) -> Array:
        """The active power that all the branches absorb, per sample."""
        return jnp.sum((voltage[self.terminal_node].conj() * self.currents(voltage)).real, axis=0)


Branches = PiBranches | CoupledBranches


def _dot(weights: Array, rows: Array) -> Array:
    return jnp.matmul(weights, rows, precision="highest")
