"""Training a policy for network management by gradients through the simulator."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError
from dopf.learn.descent import Training, minimise
from dopf.learn.pricing import priced_loss, validator
from dopf.learn.trainer import check_trainable
from dopf.policies.management import NeuralManagement
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.management import ManagementTask
from dopf.sim.policy import Observation, P, Policy

#: Episodes are drawn from a pool of this many steps in all, which is sampled once.
_POOL = 200_000
_COLDEST = 0.25


def train_management(
    task: ManagementTask,
    policy: P,
    validation: Dataset | None = None,
    *,
    steps: int = 800,
    batch: int = 16,
    horizon: int = 48,
    learning_rate: float = 5e-3,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    label: str = "training",
) -> Training[P]:
    """Maximise the return on sampled episodes. ``policy`` itself is not changed.

    Activations are fractions in training. Those of a `NeuralManagement` are noisy sigmoids of its
    logits, which harden as training goes on.

    Args:
        validation: Episodes on which the policy is scored with whole activations, now and then.
            The best is returned.
        batch: Episodes per step.
        horizon: Their length. A `NeuralManagement` may only activate a load whose signal ends
            within it, or it would learn to take the cheap half of a signal.
        checkpoint: See `train`.
    """
    check_trainable(policy)
    if batch < 1 or horizon < (longest := task.loads.duration.max(initial=1)):
        raise InputError(
            f"batch must be positive, and horizon at least the longest signal, {longest}"
        )
    count = max(min(steps * batch, _POOL // horizon), 1)
    key = jax.random.fold_in(jax.random.key(seed), 1)
    pool = jax.device_get(task.sample(key, horizon, (count,)))
    ends = np.arange(horizon)[:, None] + task.loads.duration <= horizon

    def draw(rng: np.random.Generator) -> tuple[Conditions, Array]:
        noise = rng.logistic(size=(batch, *ends.shape))
        return pool[rng.integers(count, size=batch)], np.where(ends, noise, -1e4)

    return minimise(
        _loss,
        policy,
        task.quick().relaxed(),
        draw,
        steps=steps,
        learning_rate=learning_rate,
        validate=validator(task.quick(), validation),
        seed=seed,
        checkpoint=checkpoint,
        settings=[batch, horizon],
        label=label,
    )


class _Relaxed(Policy):
    """A `NeuralManagement` with activations from the binary concrete distribution."""

    feedback = False

    def __init__(self, manager: NeuralManagement) -> None:
        self.manager = manager

    def __call__(self, task: Any, observation: Observation) -> Dispatch:
        noise, heat = (observation.conditions.signals[name] for name in ("noise", "temperature"))
        return self.manager.decide(task, observation, lambda x: jax.nn.sigmoid(x / heat + noise))


def _loss(policy: Policy, task: ManagementTask, batch: Any, progress: Array) -> tuple[Array, dict]:
    conditions, noise = batch
    if isinstance(policy, NeuralManagement):
        heat = jnp.full((*conditions.shape, 1), _COLDEST**progress)
        signals = conditions.signals | {"noise": noise, "temperature": heat}
        policy, conditions = _Relaxed(policy), conditions.replace(signals=signals)
    return priced_loss(task, policy, conditions)
