"""Training a policy without labels, by gradients through the closed loop."""

import dataclasses
import functools
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from dopf.devices import Conditions
from dopf.errors import InputError, NoSolutionError
from dopf.learn.constraints import ChanceConstraint, Constraint
from dopf.learn.sampling import Sampler
from dopf.learn.storage import P, fill, read_archive, save_tree, write_atomically
from dopf.policies.economics import scales
from dopf.progress import track
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Policy
from dopf.sim.rollout import rollout
from dopf.sim.task import Task

_RECORDS = 100
_DUAL_RATE = 0.03
_ADAM = optax.scale_by_adam(b2=0.99)


@dataclasses.dataclass(frozen=True)
class Training(Generic[P]):
    """A trained policy, and about a hundred records of how training went."""

    policy: P
    #: ``step``, and the means of ``cost``, ``violation`` and ``failed`` since the last record.
    #: Under a chance constraint, ``beta`` too.
    history: list[dict[str, float]]


class _Progress(NamedTuple):
    params: Any
    duals: Any
    moments: Any


def train(
    task: Task,
    policy: P,
    data: Dataset,
    *,
    constraint: Constraint = ChanceConstraint(),  # noqa: B008 (it is frozen)
    steps: int = 2000,
    batch: int = 32,
    horizon: int = 3,
    learning_rate: float = 1e-2,
    jitter: float = 0.75,
    seed: int = 0,
    watch: Callable[[P], dict[str, float]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    label: str = "training",
) -> Training[P]:
    """Minimise the mean cost under ``constraint`` with Adam. ``policy`` itself is not changed.

    Args:
        batch: Trajectories per step.
        horizon: The steps of the closed loop that follow the first, which is the policy's
            equilibrium where it has one. Zero trains on equilibria alone. A policy without
            feedback is trained on single rows.
        learning_rate: Its peak: it rises briefly, then falls along a cosine.
        jitter: Shifts each trajectory's loads at random, by this many times their spread about
            the data's main direction, so that the policy holds up on days unlike those it saw.
        watch: Gives further numbers for each record of the history.
        checkpoint: An ``.npz`` file that is kept up to date, with the history beside it as
            ``.jsonl``. If it exists, training goes on from it, to the same result.
        label: Names the progress bar.
    """
    if min(steps, batch) < 1 or horizon < 0 or not learning_rate > 0:
        raise InputError(
            "steps, batch and learning_rate must be positive, and horizon not negative"
        )
    if not policy.traceable:
        raise InputError(f"{type(policy).__name__} is not traceable, so it cannot be trained")
    graph, params, rest = parts(policy)
    if not jax.tree.leaves(params):
        raise InputError(f"{type(policy).__name__} has no nnx.Param to train")
    sample, length = Sampler.of(task, data), 1 + horizon if policy.feedback else 1
    duals = constraint.start(2 * task.network.size + len(task.rated), sample.stressed)
    now = _Progress(params, duals, jax.jit(_ADAM.init)((params, duals)))
    history: list[dict[str, float]] = []
    path = None if checkpoint is None else Path(checkpoint)
    settings = [repr(constraint), steps, batch, horizon, learning_rate, jitter, seed, len(data)]
    if path is not None and path.exists():
        arrays, about = read_archive(path)
        if about.get("settings") != settings:
            raise InputError(
                f"{path}: this checkpoint is from training with other settings or data"
            )
        now, history = fill(now, arrays, path), about["history"]

    thorough, *fixed = jax.device_put((task, rest, scales(task).cost))
    # Newton's fallback comes in only once flows have failed without it.
    taught = thorough if any(record["failed"] for record in history) else thorough.quick()
    done = int(history[-1]["step"]) if history else 0
    every, measures, saved = max(steps // _RECORDS, 1), [], time.monotonic()
    for step in track(range(done, steps), label):
        rng = np.random.default_rng([seed, step])
        rows, weights = sample(rng, batch, length)
        conditions = sample.conditions(rng, rows, jitter)
        pace = step / steps, learning_rate
        now, measured = _update(graph, constraint, now, taught, *fixed, conditions, weights, *pace)
        measures.append(measured)
        if (step + 1) % every and step + 1 < steps:
            continue
        cost, violation, failed, size = np.mean(jax.device_get(measures), axis=0).tolist()
        if not np.isfinite(cost + size) or (failed == 1 and taught is thorough):
            cause = "no flow converges" if np.isfinite(cost + size) else "a gradient is not finite"
            kept = f" The last good checkpoint is {path}." if path and path.exists() else ""
            raise NoSolutionError(
                f"{label} diverged before step {step + 1}: {cause}. "
                f"A lower learning rate may help.{kept}"
            )
        record = {"step": step + 1, "cost": cost, "violation": violation, "failed": failed}
        record |= {"beta": float(duals["beta"])} if "beta" in duals else {}
        history.append(record | (watch(nnx.merge(graph, now.params, rest)) if watch else {}))
        measures, taught = [], thorough if failed else taught
        if path is not None:
            write_atomically(
                path.with_suffix(".jsonl"), "".join(json.dumps(r) + "\n" for r in history)
            )
            if len(history) == 1 or step + 1 == steps or time.monotonic() > saved + 2:
                save_tree(path, now, {"settings": settings, "history": history})
                saved = time.monotonic()
    return Training(nnx.merge(graph, now.params, rest, copy=True), history)


def parts(policy: Policy) -> Any:
    """A policy's structure, its parameters, and its other arrays."""
    return nnx.split(policy, nnx.Param, ...)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _update(
    graph: Any,
    constraint: Constraint,
    now: _Progress,
    task: Task,
    rest: Any,
    cost_scale: Array,
    conditions: Conditions,
    importance: Array,
    progress: Array,
    learning_rate: Array,
) -> tuple[_Progress, Array]:
    def loss(params: Any, duals: Any) -> tuple[Array, Array]:
        outcome = rollout(task, nnx.merge(graph, params, rest), conditions, settled=True)
        solved = outcome.flow.converged.ravel()
        weights = (importance * outcome.flow.converged).ravel() / len(solved)
        cost, violation = (
            weights @ jnp.where(solved, x.ravel(), 0) for x in (outcome.cost, outcome.violation)
        )
        excess = jnp.maximum(outcome.excess.reshape(len(solved), -1), -1.0)
        total = cost / cost_scale + constraint.loss(duals, excess, weights[:, None], progress)
        return total, jnp.stack([cost, violation, 1 - solved.mean(dtype=cost.dtype)])

    gradients, measured = jax.grad(loss, (0, 1), has_aux=True)(now.params, now.duals)
    (weights, duals), moments = _ADAM.update(gradients, now.moments)
    decay = 0.5 + 0.5 * jnp.cos(jnp.pi * progress)
    rate = learning_rate * jnp.minimum(0.02 + 50 * progress, 1) * decay
    params = jax.tree.map(lambda x, step: x - (rate * step).astype(x.dtype), now.params, weights)
    dual_rate = _DUAL_RATE * (0.1 + 0.9 * decay)
    duals = constraint.clip(jax.tree.map(lambda x, step: x - dual_rate * step, now.duals, duals))
    return _Progress(params, duals, moments), jnp.append(measured, optax.tree.norm(params))
