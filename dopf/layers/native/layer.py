"""`ACLayer`: the public face of the search and its derivatives."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch
from dopf.errors import InputError
from dopf.flow import FlowModel
from dopf.grid import Network
from dopf.layers.native.derivatives import conclude
from dopf.layers.native.problem import Samples
from dopf.layers.native.ratings import Ratings
from dopf.layers.native.search import Search, where
from dopf.opf.checks import flatten_samples
from dopf.opf.solution import Solution
from dopf.pytree import Array, PyTree


class ACSolution(Solution):
    """A `Solution` of the `ACLayer`."""

    steps: Array  #: how many interior-point steps the sample took


class ACLayer(PyTree):
    """Projection and single-period optimal power flow on the AC equations, with derivatives."""

    model: FlowModel
    devices: Devices
    smoothing: Array
    ratings: Ratings

    @classmethod
    def of(cls, network: Network, devices: Devices, *, smoothing: float = 0.0) -> "ACLayer":
        if not isinstance(smoothing, jax.core.Tracer) and not 0 <= smoothing < math.inf:
            raise InputError(f"smoothing must be zero or a positive number, not {smoothing}")
        return cls(
            FlowModel.of(network), devices, jnp.asarray(smoothing, float), Ratings.of(network)
        )

    @property
    def network(self) -> Network:
        return self.model.network

    def solve(
        self, conditions: Conditions, *, state: Any = None, start: Solution | Dispatch | None = None
    ) -> ACSolution:
        """The cheapest dispatch within every limit."""
        return _run(self, conditions, None, state, start)

    def project(
        self,
        target: Dispatch,
        conditions: Conditions,
        *,
        state: Any = None,
        start: Solution | Dispatch | None = None,
    ) -> ACSolution:
        """The dispatch within every limit that is nearest to ``target``."""
        return _run(self, conditions, target, state, start)


@jax.jit
def _run(
    layer: ACLayer, conditions: Conditions, target: Dispatch | None, state: Any, start: Any
) -> ACSolution:
    shape, conditions, flat = flatten_samples(layer.network, layer.devices, conditions, target)
    samples = Samples(conditions, state, None if target is None else flat)
    count = math.prod(shape)
    usable = jnp.all(
        jnp.stack([jnp.isfinite(x).reshape(count, -1).all(1) for x in jax.tree.leaves(samples)]), 0
    )
    samples = where(usable, samples, jax.tree.map(jnp.zeros_like, samples))
    search = Search(
        *jax.tree.map(jnp.asarray, (layer.model, layer.devices, layer.smoothing)), layer.ratings
    )
    found = Search.run(*jax.lax.stop_gradient((search, samples)), usable)
    size = search.chunk(count)
    chunks = -(-count // size)

    def stacked(leaf: Array) -> Array:
        padding = [(0, chunks * size - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(chunks, size, *leaf.shape[1:])

    pieces = jax.lax.map(lambda x: conclude(search, *x), jax.tree.map(stacked, (samples, found)))
    solution = jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], pieces)
    solution = ACSolution(
        **{k: v for k, v in vars(solution).items() if k[0] != "_"}, steps=found.steps
    )
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), solution)
