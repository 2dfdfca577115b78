"""A neural network that stands in for the optimal power flow."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.policies.economics import box
from dopf.policies.neural import Standardise, dense
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Proxy(Policy):
    """Dense layers from every load and availability to every set-point.

    An output of -1 or 1 is an edge of the device's box. Nothing keeps the grid's limits: train it
    with a penalty, or wrap it in `Projected`.
    """

    feedback = False

    def __init__(
        self, task: Task, data: Dataset, *, rngs: nnx.Rngs, hidden: tuple[int, ...] = (64, 64)
    ) -> None:
        inputs = np.asarray(_inputs(data[data.spread(4096)]))
        self.standardise = Standardise(inputs)
        widths = (inputs.shape[-1], *hidden)
        self.layers = nnx.List([dense(*pair, rngs) for pair in itertools.pairwise(widths)])
        zeros = nnx.initializers.zeros_init()
        self.output = dense(widths[-1], 2 * task.devices.size, rngs, kernel_init=zeros)

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        features = self.standardise(_inputs(observation.conditions))
        for layer in self.layers:
            features = jax.nn.silu(layer(features))
        share = self.output(features).reshape(*observation.conditions.shape, 2, task.devices.size)
        low, high = box(task, observation.limits)
        return Dispatch.of((low + high) / 2 + share * (high - low) / 2)


def _inputs(conditions: Conditions) -> Array:
    return jnp.concatenate([conditions.load_p, conditions.load_q, conditions.availability], -1)
