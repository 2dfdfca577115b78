"""The linear system of the operator's Newton step, solved along the tree in linear time.

A branch's block has eight unknowns: its child's two prices, its ``(l, P, Q)``, and then its
parent's squared voltage and two prices. The first five are eliminated, from the leaves inwards.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.layers.admm.feeder import Feeder
from dopf.pytree import Array, PyTree

_OWN = 5


def apply(matrix: Array, vector: Array) -> Array:
    """A product of small matrices and vectors, in a form that XLA fuses."""
    return sum(matrix[..., k] * vector[..., None, k] for k in range(vector.shape[-1]))


def invert(matrix: Array) -> Array:
    """The inverses of matrices (..., 2, 2)."""
    (a, b), (c, d) = jnp.moveaxis(matrix, (-2, -1), (0, 1))
    adjugate = jnp.stack([jnp.stack([d, -b], -1), jnp.stack([-c, a], -1)], -2)
    return adjugate / (a * d - b * c)[..., None, None]


def _to_child(feeder: Feeder) -> Array:
    """(branches, 3, 8): the child's squared voltage and prices, from its branch's unknowns."""
    prices = np.broadcast_to(np.eye(2, 8), (len(feeder.parent), 2, 8))
    return np.concatenate([np.pad(feeder.far, ((0, 0), (2, 2)))[:, None], prices], axis=1)


def _add_at(buffer: Array, row: Array, change: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(buffer, _row(buffer, row) + change, row, 0)


def _row(buffer: Array, row: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(buffer, row, keepdims=False, allow_negative_indices=False)


def _links(feeder: Feeder) -> tuple[Array, Array]:
    child = feeder.sources + np.arange(len(feeder.parent))
    return child.astype(np.uint32), feeder.parent.astype(np.uint32)


class Elimination(PyTree):
    """The factors of the system."""

    swept: Array  #: (branches, 8, 8): each block after the sweep operator has taken its own five
    source: Array  #: (sources, 2, 2): the inverse of what is left at each

    @classmethod
    def of(cls, feeder: Feeder, curvature: Array, response: Array) -> "Elimination":
        """From the Lagrangian's curvature in each branch's state, (branches, 4, 4), and the slope
        of each node's injection in its prices, (nodes, 2, 2).
        """
        coupling = np.zeros((len(feeder.parent), 8, 8))
        coupling[:, :2, 2:6], coupling[:, 6:, 3:5] = feeder.taken, np.eye(2)
        blocks = jnp.pad(curvature, ((0, 0), (2, 2), (2, 2))) + (coupling + coupling.mT)
        # Each unknown enters just one of the child's three.
        which = np.array([1, 2, 0, 0, 0, 0, 0, 0])
        weight = _to_child(feeder).sum(axis=1)

        def eliminate(below: Array, branch: tuple[Array, ...]) -> tuple[Array, Array]:
            child, parent, block, weights = branch
            block += weights * _row(below, child)[which[:, None], which]
            for k in range(_OWN):
                pivot = np.arange(8) == k
                column = jnp.where(pivot, -1.0, block[k])
                block = jnp.where(pivot[:, None] | pivot, 0.0, block) - (
                    column[:, None] * column / block[k, k]
                )
            return _add_at(below, parent, block[_OWN:, _OWN:]), block

        start = jnp.pad(-response, ((0, 0), (1, 0), (1, 0)))
        branches = *_links(feeder), blocks, weight[:, :, None] * weight[:, None]
        below, swept = jax.lax.scan(eliminate, start, branches, reverse=True)
        return cls(swept, invert(below[: feeder.sources, 1:, 1:]))

    def solve(self, feeder: Feeder, on_states: Array, on_prices: Array) -> tuple[Array, Array]:
        """Solve for right-hand sides (branches, 4) and (nodes, 2). Linear in those.

        Returns the change of each branch's ``(l, P, Q)``, and of each node's voltage and prices.
        """
        to_child, links, sources = _to_child(feeder), _links(feeder), feeder.sources
        inverse, across = -self.swept[:, :_OWN, :_OWN], self.swept[:, :_OWN, _OWN:]
        own, side = to_child[..., :_OWN], jnp.pad(on_states, ((0, 0), (2, 2)))
        # How the child's three follow the parent's, when nothing else pushes.
        follows = to_child[..., _OWN:] - apply(across.mT[:, None], own)

        def inwards(pushed: Array, branch: tuple[Array, ...]) -> tuple[Array, None]:
            child, parent, follows, push = branch
            return _add_at(pushed, parent, push + apply(follows.mT, _row(pushed, child))), None

        def outwards(moved: Array, branch: tuple[Array, ...]) -> tuple[Array, None]:
            child, parent, follows = branch
            return _add_at(moved, child, apply(follows, _row(moved, parent))), None

        push = side[:, _OWN:] - apply(across.mT, side[:, :_OWN])
        pushed = jnp.pad(on_prices, ((0, 0), (1, 0)))
        pushed = jax.lax.scan(inwards, pushed, (*links, follows, push), reverse=True)[0]
        alone = apply(inverse, side[:, :_OWN] + apply(own.mT, pushed[sources:]))
        top = jnp.pad(apply(self.source, pushed[:sources, 1:]), ((0, 0), (1, 0)))
        moved = jnp.concatenate([top, apply(own, alone)])
        moved = jax.lax.scan(outwards, moved, (*links, follows))[0]
        return (alone - apply(across, moved[feeder.parent]))[:, 2:], moved
