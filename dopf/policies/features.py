"""The inputs of a neural policy that sees the whole grid."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputWarning, listing
from dopf.policies.economics import box, project
from dopf.policies.neural import Standardise, dense
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.management import ManagementTask
from dopf.sim.policy import Observation
from dopf.sim.task import Task

#: The harmonics of the time of day.
_HARMONICS = np.arange(1, 4)


def grid_features(conditions: Conditions) -> Array:
    """Every load and availability, (..., features)."""
    return jnp.concatenate([conditions.load_p, conditions.load_q, conditions.availability], -1)


class Context(nnx.Module):
    """A linear layer on the signals, such as the price, the time of day, and the devices' state
    and limits. Its inputs are standardised on runs with random set-points.
    """

    def __init__(self, task: Task, data: Dataset, width: int, rngs: nnx.Rngs) -> None:
        self.signals, self.usual = tuple(sorted(data.signals)), nnx.data(data.mean().signals)
        self.steps = data.episodes.shape[1] if data.episodic else 0
        length = self.steps or min(len(data), 96)
        starts = data.episodes[:, 0] if self.steps else np.arange(len(data) - length + 1)
        starts = starts[np.linspace(0, len(starts) - 1, 32).astype(int)]
        conditions = data[starts + np.arange(length)[:, None]]
        # Each run leans to one side, so that the stores also fill and empty.
        rng, size = np.random.default_rng(0), (len(starts), 2, task.devices.size)
        shares = rng.uniform(0, 0.5, size) + rng.uniform(0, 0.5, (length, *size))
        samples = np.asarray(_explore(self.signals, self.steps, task, conditions, shares))
        self.standardise = Standardise(samples.reshape(-1, samples.shape[-1]))
        self.layer = dense(samples.shape[-1], width, rngs, use_bias=False)

    @classmethod
    def of(cls, task: Task, data: Dataset, width: int, rngs: nnx.Rngs) -> "Context | None":
        """None where the data has no signal and the devices have no state.

        Also for a `ManagementTask`, which is trained on a relaxation with another state.
        """
        bare = not data.signals and task.devices.initial_state() is None
        return None if bare or isinstance(task, ManagementTask) else cls(task, data, width, rngs)

    def __call__(self, task: Task, observation: Observation) -> Array:
        conditions, state = observation.conditions, observation.devices
        if missing := [name for name in self.signals if name not in conditions.signals]:
            message = f"the conditions lack the signals {listing(missing)}, which the policy reads"
            warnings.warn(f"{message}; it takes their mean", InputWarning, stacklevel=2)
            conditions = conditions.replace(signals=self.usual | conditions.signals)
        inputs = self.standardise(_inputs(self.signals, self.steps, task, conditions, state))
        # A price spike must not swamp the other inputs.
        return self.layer(jnp.arcsinh(inputs))


def _inputs(
    signals: tuple[str, ...], steps: int, task: Task, conditions: Conditions, state: Any
) -> Array:
    first, shape = task.devices.initial_state(), conditions.shape
    state = first if state is None else state
    parts = [conditions.signals[name] for name in signals]
    if steps:
        angle = 2 * np.pi * _HARMONICS * conditions.signals["step"] / steps
        parts += [jnp.sin(angle), jnp.cos(angle)]
    parts = [jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
    for leaf, like in zip(jax.tree.leaves(state), jax.tree.leaves(first), strict=True):
        parts.append(
            jnp.broadcast_to(leaf, shape + jnp.shape(like)).reshape(*shape, jnp.size(like))
        )
    for end in box(task, task.devices.limits(conditions, state)):
        parts.append(jnp.broadcast_to(end[..., 0, :], (*shape, task.devices.size)))
    return jnp.concatenate(parts, axis=-1).astype(float)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _explore(
    signals: tuple[str, ...], steps: int, task: Task, conditions: Conditions, shares: Array
) -> Array:
    """The inputs along runs (steps, runs), with the set-points at ``shares`` of their ranges."""
    devices = task.devices

    def step(state: Any, now: tuple[Conditions, Array]) -> tuple[Any, Array]:
        limits = devices.limits(now[0], state)
        low, high = box(task, limits)
        dispatch = Dispatch.of(project(limits, low + now[1] * (high - low)))
        inputs = _inputs(signals, steps, task, now[0], state)
        return devices.transition(dispatch, now[0], state), inputs

    runs = conditions.shape[1:]
    first = jax.tree.map(
        lambda x: jnp.broadcast_to(x, runs + jnp.shape(x)), devices.initial_state()
    )
    return jax.lax.scan(step, first, (conditions, shares))[1]
