"""The operator of a balanced radial feeder, whose steps take time linear in the buses."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions
from dopf.layers.admm.feeder import Feeder
from dopf.layers.admm.interior import TreeIterate
from dopf.layers.admm.iteration import Iterate, Progress, Rule, barrier_step, iterate
from dopf.layers.admm.roots import tiny
from dopf.layers.admm.stage import Stage
from dopf.pytree import Array


class RadialOperator(NamedTuple):
    """An `Operator` on the SOCP relaxation."""

    feeder: Feeder

    def flat(self) -> TreeIterate:
        return TreeIterate.flat(self.feeder)

    def injected(self, now: Conditions) -> Array:
        return (self.feeder.fixed - jnp.stack([now.load_p, now.load_q])) / self.feeder.unit

    def relaxation_gap(self, memory: TreeIterate) -> Array:
        return memory.relaxation_gap(self.feeder)

    def solve(self, rule: Rule, stage: Stage, start: Iterate) -> tuple[Iterate, Progress]:
        feeder, source = self.feeder, self._source_response(stage)
        cost = self._on_sources(stage.source_price)

        def operator(
            now: TreeIterate, offer: Array, inverse_rho: Array, _: Array, residual: Array
        ) -> tuple[Array, Array, TreeIterate]:
            offer = offer.T[feeder.nodes] + source * (now.nodes[:, 1:] - cost)
            sent = feeder, offer, inverse_rho.T[feeder.nodes] + source
            step = functools.partial(now.step, *sent)
            now, error = barrier_step(step, lambda point: point.gap(feeder), now, residual)
            return now.nodes[np.argsort(feeder.nodes), 1:].T, error, now

        nodes = start.operator.nodes.at[:, 1:].set(start.prices.T[feeder.nodes])
        start = start.replace(operator=start.operator.replace(nodes=nodes).eased())
        return iterate(stage.buses, operator, stage.node, stage.fixed, start, rule)

    def price_change(
        self, found: Iterate, usable: Array, stage: Stage, change: Stage, own: Array, slopes: Array
    ) -> Array:
        feeder, source = self.feeder, self._source_response(stage)
        slopes = slopes[feeder.nodes] + (source + 1e2 * tiny())[..., None] * np.eye(2)
        system = found.operator.factorised(feeder, slopes)
        system = jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0.0), system)
        push = (change.fixed.T + own)[feeder.nodes] - source * self._on_sources(change.source_price)
        moved = system.solve(feeder, jnp.zeros((len(feeder.parent), 4)), push)[1]
        return moved[np.argsort(feeder.nodes), 1:]

    def _source_response(self, stage: Stage) -> Array:
        """(nodes, 2): the slope of the source's power in its prices, as of one more device."""
        return self._on_sources(1 / jnp.maximum(stage.source_curvature, 1e2 * tiny()))

    def _on_sources(self, values: Array) -> Array:
        return jnp.pad(values.T, ((0, len(self.feeder.parent)), (0, 0)))
