"""A radial operator's problem: the cheapest state, given the injections that buses offer.

It minimises the source's cost plus ``λ z + (z - x)^2 / 2c`` at each node, where ``z`` is the
injection that the flows need and ``x`` the offer. A primal-dual interior-point method solves it,
and goes on from where the last ADMM iteration left it. All is in the feeder's units.
"""

import jax.numpy as jnp
import numpy as np

from dopf.layers.admm.elimination import Elimination, apply
from dopf.layers.admm.feeder import SWITCH, Feeder
from dopf.layers.admm.roots import tiny
from dopf.pytree import Array, PyTree

#: The barrier's weight at a warm start, and the share of the way to a bound that a step may go.
_RESTART, _BOUNDARY = 1e-4, 0.995


class TreeIterate(PyTree):
    """The operator's iterate. The first limit of each branch is its cone, times its impedance."""

    flows: Array  #: (branches, 3): ``(l, P, Q)``
    nodes: Array  #: (nodes, 3): the squared voltage and the two prices
    slack: Array  #: (limits, branches)
    dual: Array

    @classmethod
    def flat(cls, feeder: Feeder) -> "TreeIterate":
        """No flow anywhere, and one price."""
        nodes = jnp.asarray(np.c_[feeder.held, np.ones(len(feeder.held)), 0 * feeder.held], float)
        cone = np.arange(1 + len(feeder.constant))[:, None] == np.zeros(len(feeder.parent))
        slack, dual = (jnp.asarray(np.where(cone, *x), float) for x in ((1e-2, 0.1), (1.0, 0.1)))
        return cls(jnp.zeros((len(feeder.parent), 3)), nodes, slack, dual)

    def eased(self) -> "TreeIterate":
        """Away from its bounds, so that it can follow a new problem."""
        slack = jnp.maximum(self.slack, _RESTART / jnp.maximum(self.dual, _RESTART**0.5))
        return self.replace(slack=slack, dual=jnp.maximum(self.dual, _RESTART / slack))

    def state(self, feeder: Feeder) -> Array:
        return jnp.concatenate([self.flows, self.nodes[feeder.parent, :1]], axis=1)

    def relaxation_gap(self, feeder: Feeder) -> Array:
        """The losses of the relaxation beyond those that its flows would cause."""
        return jnp.sum(jnp.maximum(-self._limits(feeder)[0][0], 0.0) * (feeder.size > SWITCH))

    def _limits(self, feeder: Feeder) -> tuple[Array, Array, Array]:
        """Each limit's value and gradient, and their curvature weighted by the duals."""
        state = self.state(feeder)
        current, p, q, voltage = state.T
        size, zero = np.maximum(feeder.size, SWITCH), jnp.zeros_like(p)
        factor, flow_sq = size / (feeder.near * voltage), p**2 + q**2
        cone = factor * flow_sq - size * current
        slope = jnp.stack(
            [zero - size, 2 * factor * p, 2 * factor * q, -factor * flow_sq / voltage], -1
        )
        bends = np.eye(4)[1:3] - np.eye(4)[3] * (state[:, 1:3] / voltage[:, None])[..., None]
        curvature = (2 * factor * self.dual[0])[:, None, None] * _outer(jnp.moveaxis(bends, 1, 0))
        values, slopes = apply(feeder.linear[..., None, :], state)[..., 0], feeder.linear
        if feeder.squared.any():
            hessians = 2 * feeder.squared.mT @ feeder.squared
            pull = apply(hessians, state)
            values, slopes = values + jnp.sum(pull * state, -1) / 2, slopes + pull
            curvature += jnp.sum(self.dual[1:, :, None, None] * hessians, axis=0)
        values = jnp.concatenate([cone[None], values + feeder.constant])
        return values, jnp.concatenate([slope[None], slopes]), curvature

    def _equal(self, feeder: Feeder) -> Array:
        """The limits that are equations. A cone without impedance would not be tight."""
        return (np.arange(len(self.dual)) == 0)[:, None] & (feeder.size <= SWITCH)

    def _room(self, feeder: Feeder) -> tuple[Array, Array]:
        """A dual's step is ``(barrier + weight * value) / room``, at the limit's new value."""
        equal = self._equal(feeder)
        weight = jnp.where(equal, 1.0, self.dual)
        return weight, jnp.where(equal, 0.0, self.slack) + tiny() * weight

    def factorised(self, feeder: Feeder, response: Array) -> Elimination:
        """The KKT matrix, given the slope of each injection in its prices, (nodes, 2, 2)."""
        (_, slopes, curvature), (weight, room) = self._limits(feeder), self._room(feeder)
        curvature += _outer(slopes, weight / room)
        return Elimination.of(feeder, curvature, response)

    def step(
        self, feeder: Feeder, offer: Array, inverse_rho: Array, barrier: Array
    ) -> tuple["TreeIterate", Array]:
        """One Newton step, and how far the result may be from the optimum.

        Each node injects ``offer``, (nodes, 2), plus ``inverse_rho`` times its prices' change.
        """
        state, prices, equal = self.state(feeder), self.nodes[:, 1:], self._equal(feeder)
        (values, slopes, _), (weight, room) = self._limits(feeder), self._room(feeder)
        aim = jnp.where(equal, 0.0, barrier)
        needed = jnp.concatenate([feeder.source_shunt, apply(feeder.taken, state)])
        needed = needed.at[feeder.parent].add(self.flows[:, 1:])
        duals = self.dual + (aim + weight * values) / room
        gradient = apply(jnp.moveaxis(slopes, 0, -1), duals.T)
        gradient += apply(feeder.taken.mT, prices[feeder.sources :])
        gradient += jnp.pad(prices[feeder.parent], ((0, 0), (1, 1)))
        system = self.factorised(feeder, inverse_rho[..., None] * np.eye(2))
        flows, nodes = system.solve(feeder, -gradient, offer - needed)

        change = TreeIterate(flows, nodes, self.slack, self.dual).state(feeder)
        reached = values + apply(slopes[..., None, :], change)[..., 0]
        dual = (aim + weight * reached) / room
        slack = jnp.where(equal, 0.0, tiny() * dual - reached - self.slack)
        shrink = jnp.where(equal, 0.0, jnp.minimum(slack / self.slack, dual / self.dual))
        length = _BOUNDARY / jnp.maximum(-shrink.min(), _BOUNDARY)
        after = TreeIterate(
            self.flows + length * flows,
            self.nodes + length * nodes,
            self.slack + length * slack,
            self.dual + length * dual,
        )
        return after, jnp.where(
            length < 1, jnp.inf, jnp.max(change[:, 1:3] ** 2 * feeder.size[:, None])
        )

    def gap(self, feeder: Feeder) -> Array:
        """The largest product of a slack and its dual."""
        return jnp.where(self._equal(feeder), 0.0, self.slack * self.dual).max()


def _outer(vectors: Array, weights: Array | None = None) -> Array:
    """The weighted sum, over the first axis, of each vector's outer product."""
    weighted = vectors if weights is None else weights[..., None] * vectors
    return sum(a[..., :, None] * b[..., None, :] for a, b in zip(weighted, vectors, strict=True))
