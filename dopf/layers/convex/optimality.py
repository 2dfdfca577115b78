"""The optimality conditions of a cone program: how well a point meets them, and their Jacobian.

The program is ``min x'Px / 2 + q'x`` with ``s = b - Ax`` in a product of a zero cone, an orthant
and second-order cones. At its optimum ``Px + q + A'z = 0``, and the Jordan product of ``z`` and
``s`` is zero.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dopf.host import on_host
from dopf.opf.program import selection
from dopf.pytree import Array, Index

#: Added to the Jacobian's diagonal, for a variable or an equality that nothing determines.
_REGULARISATION = 1e-14
_INSIDE = 1e-13
_POLISHED = 1e-8
_MOST_STEPS = 4


class Data(NamedTuple):
    """The numbers of one sample. A matrix is given by its entries."""

    P: Array
    A: Array
    q: Array
    b: Array


class Optimality:
    """For programs that share the ``(rows, columns)`` of P and A, and the cone."""

    def __init__(
        self,
        size: int,
        p_pattern: tuple[Index, Index],
        a_pattern: tuple[Index, Index],
        zero: int,
        positive: int,
        second_order: Sequence[int],
    ) -> None:
        self.size, self._P, self._A = size, p_pattern, a_pattern
        sizes = np.array([1] * (zero + positive) + list(second_order), int)
        #: For each row, the first row of its cone.
        self._head = head = np.repeat(np.cumsum(sizes) - sizes, sizes)
        rows = np.arange(len(head))
        self._equality, self._leg = rows < zero, head != rows
        legs = rows[self._leg]
        #: The Jordan product of ``u`` and ``v`` adds ``u[factor] * v[column]`` to ``row``.
        self._row = np.concatenate([rows, head[legs], legs])
        self._column = np.concatenate([rows, legs, head[legs]])
        self._factor = np.concatenate([head, legs, legs])
        self._plan_jacobian()

    def lagrangian(self, data: Data, x: Array, z: Array) -> Array:
        return x @ (self._curved(data, x) / 2 + data.q) - z @ self._slack(data, x)

    def error(self, data: Data, x: Array, z: Array) -> Array:
        """The worst of primal and dual infeasibility and the duality gap, each relative."""
        curved, pushed, slack = self._curved(data, x), self._pushed(data, z), self._slack(data, x)
        terms = jnp.stack([x @ curved, data.q @ x, data.b @ z])
        errors = [
            jnp.where(self._equality, jnp.abs(slack), self._outside(slack)).max() / _scale(x),
            jnp.where(self._equality, 0.0, self._outside(z)).max() / _scale(z),
            jnp.abs(curved + data.q + pushed).max() / _scale(curved, data.q, pushed),
            jnp.abs(terms.sum()) / _scale(terms),
        ]
        worst = jnp.stack(errors).max()
        return jnp.where(jnp.isfinite(x.sum() + z.sum() + worst), worst, jnp.inf)

    def residual(self, point: Array, data: Data) -> Array:
        """The conditions, at ``x`` and ``z`` in one vector."""
        x, z = jnp.split(point, [self.size])
        slack = self._slack(data, x)
        product = jnp.zeros_like(z).at[self._row].add(z[self._factor] * slack[self._column])
        stationarity = self._curved(data, x) + data.q + self._pushed(data, z)
        return jnp.concatenate([stationarity, jnp.where(self._equality, slack, product)])

    def polish(self, data: Data, x: Array, z: Array, s: Array, wanted: Array) -> tuple[Array, ...]:
        """Newton's method on the conditions, mostly one step; kept unless it spoils the `error`.

        On a curved cone an interior-point method is only as accurate as the square root of its
        gap, which shows as noise in finite differences. Each step squares that error.
        """

        def unfinished(state: tuple[tuple[Array, ...], Array, Array]) -> Array:
            return wanted & (state[1] > _POLISHED) & (state[2] < _MOST_STEPS)

        def step(state: tuple[tuple[Array, ...], Array, Array]) -> tuple[Any, Array, Array]:
            x, z, s = state[0]
            point = jnp.concatenate([x, z])
            point -= self.solve(data, z, s, unfinished(state), self.residual(point, data), False)
            x, z = jnp.split(point, [self.size])
            moved = x, self._inside(z), self._inside(self._slack(data, x))
            return moved, self.error(data, x, z), state[2] + 1

        start = (x, z, s), jnp.asarray(jnp.inf, float), jnp.asarray(0, int)
        polished, error, _ = jax.lax.while_loop(unfinished, step, start)
        kept = error <= jnp.maximum(self.error(data, x, z), _POLISHED)
        return tuple(jnp.where(kept, *pair) for pair in zip(polished, (x, z, s), strict=True))

    def solve(
        self, data: Data, z: Array, s: Array, wanted: Array, vector: Array, transposed: bool
    ) -> Array:
        """Solve with the Jacobian of `residual`, or its transpose; zero unless ``wanted``.

        An interior-point answer has ``z`` and ``s`` strictly inside their cones, which makes the
        Jacobian regular even where the solution is not unique, so no active set need be guessed.
        """

        def solved(*arrays: Array) -> Array:
            flat = (a.reshape(arrays[-2].size, a.shape[-1]) for a in arrays)
            return self._solve(transposed, *flat).reshape(arrays[-1].shape)

        arrays = jax.lax.stop_gradient((data.P, data.A, z, s, wanted[None]))
        result = jax.ShapeDtypeStruct(vector.shape, vector.dtype)
        return on_host(solved, result, *arrays, vector)

    def _curved(self, data: Data, x: Array) -> Array:
        return sparse_product(self._P, data.P, x, self.size)

    def _pushed(self, data: Data, z: Array) -> Array:
        return sparse_product(self._A[::-1], data.A, z, self.size)

    def _slack(self, data: Data, x: Array) -> Array:
        return data.b - sparse_product(self._A, data.A, x, len(data.b))

    def _outside(self, point: Array) -> Array:
        """At the first row of each cone, how far the point is outside it."""
        legs = jnp.zeros_like(point).at[self._head].add(jnp.where(self._leg, point**2, 0.0))
        return jnp.where(self._leg, 0.0, jnp.sqrt(legs) - point)

    def _inside(self, point: Array) -> Array:
        """The point moved just inside its cones."""
        shift = jnp.maximum(self._outside(point), 0.0) + _INSIDE
        return point + jnp.where(self._equality | self._leg, 0.0, shift)

    def _plan_jacobian(self) -> None:
        """Where each term of ``[[P, A'], [-Z A, S]]`` goes, ordered for a sparse LU."""
        size, (a_row, a_column) = self.size, self._A
        total, cone_rows = size + len(self._head), len(self._head)
        meets = selection(self._column, cone_rows) @ selection(a_row, cone_rows).T
        self._term, self._entry = meets.tocoo().coords
        diagonal = np.arange(total)
        rows = [self._P[0], a_column, size + self._row[self._term], size + self._row, diagonal]
        columns = [self._P[1], size + a_row, a_column[self._entry], size + self._column, diagonal]
        row, column = np.concatenate(rows), np.concatenate(columns)
        pattern = sparse.csc_array((np.ones(len(row)), (row, column)), (total, total))
        self._rank = splu(pattern + len(row) * sparse.eye_array(total, format="csc")).perm_c
        places, place = np.unique(self._rank[column] * np.int64(total) + row, return_inverse=True)
        self._gather = selection(place, len(places)).T.tocsr()
        starts = np.searchsorted(places, np.arange(total + 1) * total)
        self._pattern = (places % total).astype(np.int32), starts.astype(np.int32)

    def _solve(
        self, transposed: bool, p: Array, a: Array, z: Array, s: Array, wanted: Array, vector: Array
    ) -> Array:
        result = np.zeros_like(vector)
        samples = np.flatnonzero(wanted[:, 0] & vector.any(axis=1))
        p, a, z, s = p[samples], a[samples], z[samples], s[samples]
        z, s = np.where(self._equality, 1.0, z), np.where(self._equality, _REGULARISATION, s)
        # Each cone's rows are scaled to size one, for the pivoting.
        weight = 1 / (z + s)[:, self._head]
        z, s = (weight * z)[:, self._factor], (weight * s)[:, self._factor]
        weight = np.concatenate([np.ones((len(samples), self.size)), weight], axis=1)
        ridge = np.where(np.arange(weight.shape[1]) < self.size, _REGULARISATION, 0 * weight)
        terms = np.concatenate([p, a, -z[:, self._term] * a[:, self._entry], s, ridge], axis=1)
        entries, order = np.ascontiguousarray((self._gather @ terms.T).T), np.argsort(self._rank)
        for k, values, scale in zip(samples, entries, weight, strict=True):
            matrix = sparse.csc_array((values, *self._pattern), (len(scale), len(scale)))
            try:
                factors = splu(matrix, permc_spec="NATURAL", relax=1, panel_size=1)
            except RuntimeError:  # exactly singular: the sample has no derivative
                continue
            if transposed:
                result[k] = scale * factors.solve(vector[k, order], "T")
            else:
                result[k] = factors.solve(scale * vector[k])[self._rank]
        return result


def sparse_product(pattern: Sequence[Index], entries: Array, x: Array, size: int) -> Array:
    """A matrix of ``size`` rows, given by its entries at ``(rows, columns)``, times a vector."""
    return jnp.zeros(size).at[pattern[0]].add(entries * x[pattern[1]])


def _scale(*parts: Array) -> Array:
    return jnp.abs(jnp.concatenate(parts)).max(initial=1.0)
