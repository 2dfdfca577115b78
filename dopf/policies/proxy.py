"""A neural network that stands in for the optimal power flow."""

import itertools

import jax
import numpy as np
from flax import nnx

from dopf.devices import Dispatch
from dopf.policies.economics import box
from dopf.policies.features import Context, grid_features
from dopf.policies.neural import Standardise, dense
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Proxy(Policy):
    """Dense layers from every load and availability to every set-point.

    Where the task has prices, a time of day or devices with a state, it sees those too.

    An output of -1 or 1 is an edge of the device's box. Nothing keeps the grid's limits: train it
    with a penalty, or wrap it in `Projected`.
    """

    feedback = False

    def __init__(
        self, task: Task, data: Dataset, *, rngs: nnx.Rngs, hidden: tuple[int, ...] = (64, 64)
    ) -> None:
        inputs = np.asarray(grid_features(data[data.spread(4096)]))
        self.standardise = Standardise(inputs)
        widths = (inputs.shape[-1], *hidden)
        self.layers = nnx.List([dense(*pair, rngs) for pair in itertools.pairwise(widths)])
        zeros = nnx.initializers.zeros_init()
        self.output = dense(widths[-1], 2 * task.devices.size, rngs, kernel_init=zeros)
        self.context = nnx.data(Context.of(task, data, [*hidden, 2 * task.devices.size][0], rngs))

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        features = self.standardise(grid_features(observation.conditions))
        first, *later = *self.layers, self.output
        features = first(features)
        if self.context is not None:
            features += self.context(task, observation)
        for layer in later:
            features = layer(jax.nn.silu(features))
        share = features.reshape(*observation.conditions.shape, 2, task.devices.size)
        low, high = box(task, observation.limits)
        return Dispatch.of((low + high) / 2 + share * (high - low) / 2)
