"""A graph neural network predicts the nodal prices of the rest of the day, and ADMM clears now."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Conditions
from dopf.grid import Network
from dopf.grid.topology import links
from dopf.layers.admm import ADMM
from dopf.policies.bus_features import bus_features, price_level
from dopf.policies.neural import dense
from dopf.policies.priced import Memory, Priced, copper_plate
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation
from dopf.uncertainty.forecast import Forecast, position

#: The share of the price level that an output of one stands for.
OUTPUT_SCALE = 0.1


class GraphNetwork(nnx.Module):
    """Two graph convolutions, then three dense layers at each node. No weight belongs to a node.

    The dense layers also see the mean over all nodes, since a price depends on the whole network.
    """

    def __init__(self, inputs: int, outputs: int, width: int, *, rngs: nnx.Rngs) -> None:
        self.convolutions = nnx.List([dense(n, 2 * width, rngs) for n in (inputs, width)])
        self.hidden = nnx.List([dense(n, width, rngs) for n in (2 * width, width)])
        self.output = dense(width, outputs, rngs, kernel_init=nnx.initializers.zeros_init())

    def __call__(self, network: Network, features: Array) -> Array:
        """From (..., nodes, inputs) to (..., nodes, outputs)."""
        here, there = np.unique(links(network)[1:], axis=1)
        degree = np.bincount(here)
        weight = (degree[here] * degree[there])[:, None] ** -0.5
        for layer in self.convolutions:
            own, sent = jnp.split(layer(features), 2, axis=-1)
            features = jax.nn.relu(own.at[..., here, :].add(weight * sent[..., there, :]))
        pooled = jnp.broadcast_to(features.mean(axis=-2, keepdims=True), features.shape)
        features = jnp.concatenate([features, pooled], axis=-1)
        for layer in self.hidden:
            features = jax.nn.relu(layer(features))
        return self.output(features)


class DualGNN(Priced):
    """The policy of Tsaousoglou and others (2024). Train it with `fit_duals`, then `fine_tune`.

    The network gives each node's prices as their distance from a forecast of the source's price,
    which is fitted to ``data``. So an untrained policy plans with that forecast alone.
    """

    def __init__(self, admm: ADMM, data: Dataset, *, rngs: nnx.Rngs, width: int = 48) -> None:
        days = data[data.episodes]
        super().__init__(admm, days.shape[1])
        self.forecast = nnx.data(Forecast.of(days))
        state, last = admm.devices.initial_state(), np.zeros((2, admm.network.size))
        inputs = jax.eval_shape(self.inputs, days[0], state, last).shape[-1]
        self.network = GraphNetwork(inputs, 2 * self.steps, width, rngs=rngs)

    def first_belief(self, shape: tuple[int, ...]) -> Array:
        return self.forecast.start(shape)

    def inputs(self, day: Conditions, state: Any, last: Array) -> Array:
        """Each bus's features, and by how much its ``last`` prices differed from the source's."""
        premium = last - copper_plate(self.admm, day)[..., -1, :, :]
        premium /= OUTPUT_SCALE * price_level(self.admm, day)
        premium = jnp.where(position(day[..., 0, :])[..., None, None] > 0, premium, 0.0)
        own = jnp.clip(jnp.arcsinh(premium), -4.0, 4.0).mT
        return jnp.concatenate([bus_features(self.admm, day, state), own], axis=-1)

    def premiums(self, inputs: Array) -> Array:
        """The network's output as (..., steps, 2, nodes)."""
        outputs = self.network(self.admm.network, inputs).mT
        return outputs.reshape(*inputs.shape[:-2], self.steps, 2, -1)

    def outlook(self, observation: Observation, memory: Memory) -> tuple[Conditions, Array, Array]:
        belief = self.forecast.update(memory.belief, observation.conditions)
        day = self.forecast.ahead(belief, observation.conditions)
        premiums = self.premiums(self.inputs(day, observation.devices, memory.report.prices))
        scale = OUTPUT_SCALE * price_level(self.admm, day)[..., None]
        return day, copper_plate(self.admm, day) + scale * premiums, belief
