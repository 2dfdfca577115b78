"""Learning to optimise: a neural network that gives the set-points themselves."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.layers.admm import ADMM
from dopf.policies.bus_features import bus_features, device_features
from dopf.policies.neural import dense
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.observation import within
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task
from dopf.uncertainty.forecast import Forecast


class Direct(Policy):
    """Dense layers that all devices share, with a learned code for each. Train it with `imitate`.

    A device sees what `DualGNN` sees at its bus, its own state, and the feeder's mean. The devices
    cut the answer to their limits, and nothing keeps those of the network.
    """

    feedback = False

    def __init__(self, admm: ADMM, data: Dataset, *, rngs: nnx.Rngs, width: int = 48) -> None:
        days = data[data.episodes]
        self.admm, self.forecast = nnx.static(admm), nnx.data(Forecast.of(days))
        inputs = jax.eval_shape(self.inputs, days[0], admm.devices.initial_state()).shape[-1]
        self.codes = nnx.Param(0.3 * jax.random.normal(rngs.params(), (admm.devices.size, width)))
        self.first = dense(inputs, width, rngs)
        self.hidden = nnx.List([dense(n, width, rngs) for n in (2 * width, width)])
        self.output = dense(width, 2, rngs, kernel_init=nnx.initializers.zeros_init())

    def inputs(self, day: Conditions, state: Any) -> Array:
        """(..., devices, features), from a day that `Forecast.ahead` gave."""
        now, admm = day[..., 0, :], self.admm
        own = device_features(admm, now, state).mT
        span = own[..., -2:-1] - own[..., -3:-2]
        local = admm.devices.wiring.mean(bus_features(admm, day, state), axis=-2)
        return jnp.concatenate([local, jnp.arcsinh(own / (span + 1e-2)), own], axis=-1)

    def set_points(self, inputs: Array) -> Array:
        """(..., 2, devices) in ADMM's unit. Outputs of zero keep commitments steadily."""
        features = jax.nn.relu(self.first(inputs) + self.codes[...])
        pooled = jnp.broadcast_to(features.mean(axis=-2, keepdims=True), features.shape)
        features = jnp.concatenate([features, pooled], axis=-1)
        for layer in self.hidden:
            features = jax.nn.relu(layer(features))
        p, q = jnp.moveaxis(self.output(features), -1, 0)
        steady, low, high, most = jnp.moveaxis(inputs[..., -4:], -1, 0)
        return jnp.stack([jnp.clip(steady, low, high) + p * (high - low) / 2, q * most], axis=-2)

    def start(self, task: Task, shape: tuple[int, ...]) -> Array:
        return self.forecast.start(shape)

    def act(self, task: Task, observation: Observation, memory: Array) -> tuple[Dispatch, Array]:
        belief = self.forecast.update(memory, observation.conditions)
        day = self.forecast.ahead(belief, observation.conditions)
        powers = self.set_points(self.inputs(day, observation.devices))
        return within(observation.limits, Dispatch.of(self.admm.unit * powers)), belief
