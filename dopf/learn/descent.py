"""The one Adam loop: its schedule, its records and its validation."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from dopf import parallel
from dopf.errors import InputError
from dopf.learn.checkpoint import Checkpoint, Record
from dopf.progress import track
from dopf.pytree import Array

M = TypeVar("M", bound=nnx.Module)
#: ``loss(module, fixed, batch, progress)``: a mean over the batch, and further means by name.
#: ``progress`` runs from 0 to 1.
Loss = Callable[[Any, Any, Any, Array], tuple[Array, dict[str, Array]]]

_RECORDS, _VALIDATIONS = 100, 10
_DUAL_RATE = 0.03
_ADAM = optax.scale_by_adam(b2=0.99)


class Diverged(Exception):
    """Raised by ``adapt``, with the cause, to stop at the last good checkpoint."""


class Dual(nnx.Param):
    """A constraint's own variable. It has its own step size, and stays within ``bounds``."""


@dataclasses.dataclass(frozen=True)
class Training(Generic[M]):
    """A trained policy, and about a hundred records of how training went."""

    policy: M
    #: ``step``, and the means since the last record of what the loss measures. For `train`, that
    #: is ``cost``, ``violation`` and ``failed``, and under a chance constraint ``beta``.
    history: list[Record]


class _Progress(NamedTuple):
    variables: Any  #: the duals and the other parameters
    moments: Any
    best: Any  #: the variables that validated best


def minimise(
    loss: Loss,
    policy: M,
    fixed: Any,
    draw: Callable[[np.random.Generator], Any],
    *,
    steps: int,
    learning_rate: float,
    clip: float | None = None,
    validate: Callable[[M], float] | None = None,
    seed: int = 0,
    watch: Callable[[M], Record] | None = None,
    adapt: Callable[[Any, Record], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    settings: Sequence[Any] = (),
    label: str = "training",
) -> Training[M]:
    """Minimise any loss over a Flax module's parameters. ``policy`` itself is not changed.

    Args:
        loss: ``loss(policy, fixed, batch, progress)`` gives a mean over the batch, and a dictionary
            of further means for the history. ``progress`` runs from 0 to 1.
        fixed: A pytree that every step is given, such as the task.
        draw: Gives a batch: a pytree whose leaves have the samples on their first axis.
        learning_rate: Its peak: it rises briefly, then falls along a cosine.
        clip: The largest norm of a gradient.
        validate: Scores the policy before training and ten times during it. The lowest is returned.
        watch: Gives further numbers for each record of the history.
        adapt: Gives the ``fixed`` to go on with, from the last one and a record's means.
        checkpoint: An ``.npz`` file that is kept up to date, with the history beside it as
            ``.jsonl``. If it exists, training goes on from it, to the same result.
        settings: Whatever else a checkpoint must agree in, as JSON values.
        label: Names the progress bar.
    """
    check_count("steps", steps)
    check_count("seed", seed)
    check_number("learning_rate", learning_rate)
    if seed < 0:
        raise InputError(f"seed must not be negative, as {seed} is")
    if steps < 1 or not learning_rate > 0 or not (clip is None or clip > 0):
        raise InputError("steps, learning_rate and clip must be positive")
    parts: Any = nnx.split(policy, Dual, nnx.Param, ...)
    graph, *variables, rest = parts
    if not jax.tree.leaves(variables[1]):
        raise InputError(f"{type(policy).__name__} has no nnx.Param to train")

    def merged(variables: Any) -> M:
        return nnx.merge(graph, *parallel.local((*variables, rest)), copy=True)

    now = _Progress(variables, _start(variables), variables if validate else None)
    stored = Checkpoint(checkpoint, [steps, learning_rate, clip, seed, *settings], fixed)
    now, history = stored.restore(now)
    now, fixed, rest = parallel.placed((now, fixed, rest))
    fixed = functools.reduce(adapt, history, fixed) if adapt else fixed
    lowest = [record["best"] for record in history if "best" in record][-1:]
    if validate and not lowest:
        lowest = [_comparable(validate(policy))]

    good, gradient, measures = now, _Gradient(loss, graph), []
    every = max(steps // _RECORDS, 1)
    rarely = max(steps // every // _VALIDATIONS, 1)
    first = int(history[-1]["step"]) if history else 0
    for step in track(range(first, steps), label):
        batch, progress = draw(np.random.default_rng([seed, step])), step / steps
        shared = now.variables, rest, fixed, progress
        if step == first:
            parallel.check_memory(gradient, shared, batch, label)
        slopes, measured = parallel.over_batch(gradient, shared, batch)
        now, size = _step(now, slopes, progress, learning_rate, clip)
        measures.append(measured | {"size": size})
        if (step + 1) % every and step + 1 < steps:
            continue
        record = jax.tree.map(lambda *x: float(np.mean(x)), *jax.device_get(measures))
        try:
            if not np.isfinite(record.pop("size") + sum(record.values())):
                raise Diverged("a gradient is not finite")
            fixed, measures = adapt(fixed, record) if adapt else fixed, []
        except Diverged as cause:
            stored.keep(good, history, last=True)
            raise stored.divergence(label, step + 1, str(cause)) from None
        record = {"step": step + 1} | record | (watch(merged(now.variables)) if watch else {})
        if validate and (step + 1 == steps or (len(history) + 1) % rarely == 0):
            record["validation"] = _comparable(validate(merged(now.variables)))
            if record["validation"] < lowest[0]:
                now, lowest = now._replace(best=now.variables), [record["validation"]]
            record["best"] = lowest[0]
        good = now
        history.append(record)
        stored.keep(good, history, last=step + 1 == steps)
    return Training(merged(now.best or now.variables), history)


def check_count(name: str, value: Any) -> None:
    if not hasattr(value, "__index__"):
        raise InputError(f"{name} must be an integer, not {value!r}")


def check_number(name: str, value: Any) -> None:
    if np.asarray(value).dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise InputError(f"{name} must be a number, not {value!r}")


def _comparable(score: float) -> float:
    """NaN is the worst score."""
    return float(np.nan_to_num(float(score), nan=np.finfo(float).max))


@dataclasses.dataclass(frozen=True)
class _Gradient:
    """Equal for the same loss and structure, so that training again compiles nothing."""

    loss: Loss
    graph: Any

    def __call__(self, shared: Any, batch: Any) -> tuple[Any, dict[str, Array]]:
        variables, rest, fixed, progress = shared

        def loss(variables: Any) -> tuple[Array, dict[str, Array]]:
            module = nnx.merge(self.graph, *variables, rest, copy=True)
            total, measured = self.loss(module, fixed, batch, progress)
            return total, measured or {"loss": total}

        return jax.grad(loss, has_aux=True)(variables)


_start = jax.jit(_ADAM.init)


@jax.jit
def _step(
    now: _Progress, slopes: Any, progress: Array, learning_rate: Array, clip: Array | None
) -> tuple[_Progress, Array]:
    """One step of Adam, and the norm of the parameters after it."""
    if clip is not None:
        share = clip / jnp.maximum(optax.tree.norm(slopes[1]), clip)
        slopes = [slopes[0], jax.tree.map(lambda x: (share * x).astype(x.dtype), slopes[1])]
    moves, moments = _ADAM.update(slopes, now.moments)
    decay = 0.5 + 0.5 * jnp.cos(jnp.pi * progress)
    warm = jnp.minimum(0.02 + 50 * progress, 1)
    rates = _DUAL_RATE * (0.1 + 0.9 * decay), learning_rate * warm * decay
    duals, params = (
        jax.tree.map(lambda x, move, rate=rate: x - (rate * move).astype(x.dtype), *pair)
        for rate, *pair in zip(rates, now.variables, moves, strict=True)
    )
    duals = nnx.map_state(lambda _, x: x.replace(jnp.clip(x[...], *x.bounds)), duals)
    return _Progress([duals, params], moments, now.best), optax.tree.norm(params)
