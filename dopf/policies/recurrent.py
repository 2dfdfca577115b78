"""A general policy with a memory."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Dispatch
from dopf.errors import InputError
from dopf.policies.economics import box
from dopf.policies.features import Context, grid_features
from dopf.policies.neural import Standardise, dense, within
from dopf.policies.uncontrolled import own_rule
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task

#: The share of a device's range per unit of output.
_PACE = 0.25


class Recurrent(Policy):
    """A gated recurrent unit (GRU) from all that can be known now to every set-point.

    It sees the loads, the availabilities, every signal of the data (such as the price and the time
    of day) and the devices' state. Its output corrects the devices' own rule, so before training it
    acts as `Uncontrolled`. `train` backpropagates through the simulator. Nothing keeps the grid's
    limits but that training, unless it is wrapped in `Projected`.

    Args:
        data: Sets the scale of the inputs, and which signals there are.
        hidden: The size of the memory.
    """

    def __init__(self, task: Task, data: Dataset, *, rngs: nnx.Rngs, hidden: int = 48) -> None:
        if not isinstance(hidden, int | np.integer) or hidden < 1:
            raise InputError(f"hidden must be a positive whole number, not {hidden!r}")
        inputs = np.asarray(grid_features(data[data.spread(4096)]))
        self.standardise = Standardise(inputs)
        # The loads are many and move together, so they share the weight of a few inputs.
        self.standardise.weight[: 2 * task.network.size] /= task.network.size**0.5
        self.encoder = dense(inputs.shape[-1], hidden, rngs)
        self.context = nnx.data(Context.of(task, data, hidden, rngs))
        self.gates, self.candidate = (dense(2 * hidden, n * hidden, rngs) for n in (2, 1))
        zeros = nnx.initializers.zeros_init()
        self.output = dense(2 * hidden, 2 * task.devices.size, rngs, kernel_init=zeros)

    def start(self, task: Task, shape: tuple[int, ...]) -> Array:
        return jnp.zeros((*shape, self.encoder.out_features))

    def act(self, task: Task, observation: Observation, memory: Array) -> tuple[Dispatch, Array]:
        features = self.encoder(self.standardise(grid_features(observation.conditions)))
        if self.context is not None:
            features += self.context(task, observation)
        features = jax.nn.silu(features)

        def beside(memory: Array) -> Array:
            return jnp.concatenate([features, memory], axis=-1)

        reset, update = jnp.split(jax.nn.sigmoid(self.gates(beside(memory))), 2, axis=-1)
        memory += update * (jnp.tanh(self.candidate(beside(reset * memory))) - memory)

        own = own_rule(task, observation).stacked
        low, high = box(task, observation.limits)
        share = self.output(beside(memory)).reshape(own.shape)
        return Dispatch.of(within(own + _PACE * share * (high - low), low, high)), memory
