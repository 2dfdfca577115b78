"""Training a policy for network management by gradients through the simulator."""

import os
from typing import Any

import jax
import numpy as np

from dopf.devices import Dispatch
from dopf.errors import InputError
from dopf.learn.constraints import Batch, Measured, Priced
from dopf.learn.descent import Training
from dopf.learn.trainer import Lagrangian, Validation, descend
from dopf.policies.management import NeuralManagement
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.management import ManagementTask
from dopf.sim.policy import Observation, P, Policy
from dopf.sim.task import Task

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
    if batch < 1 or horizon < (longest := task.loads.duration.max(initial=1)):
        raise InputError(
            f"batch must be positive, and horizon at least the longest signal, {longest}"
        )
    count = max(min(steps * batch, _POOL // horizon), 1)
    key = jax.random.fold_in(jax.random.key(seed), 1)
    pool = jax.device_get(task.sample(key, horizon, (count,)))
    ends = np.arange(horizon)[:, None] + task.loads.duration <= horizon

    def draw(rng: np.random.Generator) -> Batch:
        noise = np.where(ends, rng.logistic(size=(batch, *ends.shape)), -1e4)
        drawn = pool[rng.integers(count, size=batch)]
        return drawn.replace(signals=drawn.signals | {"noise": noise}), np.ones((batch, 1))

    options: dict[str, Any] = {"steps": steps, "learning_rate": learning_rate, "seed": seed}
    options |= {"checkpoint": checkpoint, "settings": [batch, horizon], "label": label}
    start, held = Lagrangian(policy, _Annealed(), {}), Validation.on_episodes(task, validation)
    return descend(task.quick().relaxed(), start, draw, held, **options)


class _Annealed(Priced):
    """The return of a policy whose activations harden as training goes on."""

    def objective(self, task: Task, policy: Policy, batch: Batch, *rest: Any) -> Measured:
        if isinstance(policy, NeuralManagement):
            policy = _Relaxed(policy, temperature=_COLDEST ** rest[-1])
        return super().objective(task, policy, batch)


class _Relaxed(Policy):
    """A `NeuralManagement` with activations from the binary concrete distribution."""

    feedback = False

    def __init__(self, manager: NeuralManagement, temperature: Array) -> None:
        self.manager, self.temperature = manager, temperature

    def __call__(self, task: Any, observation: Observation) -> Dispatch:
        noise, heat = observation.conditions.signals["noise"], self.temperature
        return self.manager.decide(task, observation, lambda x: jax.nn.sigmoid(x / heat + noise))
