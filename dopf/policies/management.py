"""Policies for network management that need no solver."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.policies.neural import Affine, Standardise, generator
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.management import ManagementTask
from dopf.sim.policy import Observation, Policy
from dopf.uncertainty.mixture import QUARTERS


class NeuralManagement(Policy):
    """Dense layers that first activate loads, and then set limits and reactive power to suit.

    They see the time, the wind, the expected injections of the coming step, and the modulation that
    is under way. Train them with `train_management`.
    """

    feedback = False

    def __init__(
        self,
        task: ManagementTask,
        data: Dataset,
        *,
        rngs: nnx.Rngs,
        hidden: tuple[int, ...] = (64, 64),
    ) -> None:
        inputs = np.asarray(jax.jit(_inputs)(task, data[data.spread(4096)]))
        self.standardise = Standardise(inputs)
        self.load_spread = np.asarray(max(inputs[:, 0].std(), 1e-3))
        rng = generator(rngs)
        count, widths = task.loads.size, (inputs.shape[-1] + 2, *hidden)
        self.layers = nnx.List([_layer(*pair, rng) for pair in itertools.pairwise(widths)])
        self.switches = _layer(widths[-1], count)
        self.setpoints = _layer(widths[-1] + widths[0] + count + 1, 2 * task.plants.size)

    def __call__(self, task: Any, observation: Observation) -> Dispatch:
        return self.decide(task, observation, lambda logit: logit > 0)

    def decide(
        self, task: ManagementTask, observation: Observation, switch: Callable[[Array], Array]
    ) -> Dispatch:
        """The action, where ``switch`` turns each load's logit into its activation."""
        loads, rating, started = task.loads, task.plants.rating, observation.devices[1]
        idle, running = loads.idle(started), loads.running(started)
        under_way = running.sum(-1) / self.load_spread, (1 - idle).sum(-1) / max(loads.size, 1)
        seen = self.standardise(_inputs(task, observation.conditions))
        features = seen = jnp.concatenate([seen, jnp.stack(under_way, -1)], -1)
        for layer in self.layers:
            features = jax.nn.silu(layer(features))
        activation = idle * switch(4 * self.switches(features) - 3)
        shift = (running + activation * loads.signal[:, 0]) / self.load_spread
        known = jnp.concatenate([features, seen, shift, shift.sum(-1, keepdims=True)], -1)
        limit, reactive = jnp.split(self.setpoints(known), 2, axis=-1)
        # A limit has a gradient only where it curtails, so it starts out low.
        limit = rating.p_max * (0.6 + 0.1 * limit)
        return task.action(
            observation, limit, 0.1 * (rating.q_max - rating.q_min) * reactive, activation
        )


def _layer(inputs: int, outputs: int, rng: np.random.Generator | None = None) -> Affine:
    """Zero without ``rng``. Unlike Flax's, it may have no outputs."""
    shape = inputs, outputs
    kernel = np.zeros(shape) if rng is None else rng.normal(size=shape) / inputs**0.5
    return Affine(kernel, np.zeros(outputs))


def _inputs(task: ManagementTask, conditions: Conditions) -> Array:
    """The expected total load first."""
    history = task.history(conditions)
    coming = task.injections.conditions(task.injections.expected(history))
    angle = 2 * np.pi / QUARTERS * history.quarter[..., None] * np.array([1.0, 2.0])
    parts = [
        coming.load_p.sum(-1, keepdims=True),
        coming.load_p,
        task.plants.potential(coming),
        history.wind,
        *coming.signals.values(),
        jnp.sin(angle),
        jnp.cos(angle),
    ]
    return jnp.concatenate(parts, axis=-1)
