"""Training a policy without labels, by backpropagation through the closed loop."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from dopf.errors import InputError, NoSolutionError
from dopf.learn.archives import BY_SIGNALS, as_first_built
from dopf.learn.checkpoint import Record, stored_settings
from dopf.learn.constraints import (
    BOUNDS,
    PRICE,
    Batch,
    ChanceConstraint,
    Constraint,
    Measured,
    Priced,
    at_price,
    cost_range,
)
from dopf.learn.descent import Diverged, Dual, Training, check_count, check_number, minimise
from dopf.learn.sampling import Sampler
from dopf.memory import batch_bytes, check_fits
from dopf.policies.economics import scales
from dopf.pytree import Array
from dopf.sim.arguments import as_dataset
from dopf.sim.dataset import Dataset
from dopf.sim.policy import P, Policy
from dopf.sim.task import Task

#: The steps that validate a policy, unless the data is in whole episodes.
_VALIDATED = 1536
#: `fine_tune`'s price, in days' costs. So an excess of 0.01 p.u. at one node, or of 1% of a rating
#: at one end of a branch, for one step counts as much as a tenth of the day's cost.
_DAYS = 10.0


class Lagrangian(nnx.Module):
    """A policy, and the variables of the constraint that it is trained under."""

    def __init__(
        self, policy: Policy, constraint: Constraint, duals: dict[str, Array], scale: Array = 1.0
    ) -> None:
        self.policy, self.constraint, self.scale = policy, nnx.static(constraint), scale
        self.duals = nnx.data({name: Dual(x, bounds=BOUNDS[name]) for name, x in duals.items()})

    def loss(self, task: Task, batch: Batch, progress: Array) -> Measured:
        duals = {name: dual[...] for name, dual in self.duals.items()}
        return self.constraint.objective(task, self.policy, batch, duals, self.scale, progress)


class Validation(NamedTuple):
    """Held-out trajectories, and what a policy's score on them is."""

    task: Task
    batch: Batch
    score: Priced = Priced()

    @classmethod
    def on_episodes(cls, task: Task, data: Dataset | None, *score: Priced) -> "Validation | None":
        if data is None:
            return None
        return cls(task, (data[data.episodes], np.ones((len(data.episodes), 1))), *score)


_score = jax.jit(Priced.objective, static_argnums=0)


def descend(
    task: Task,
    start: Lagrangian,
    draw: Callable[[np.random.Generator], Batch],
    validation: Validation | None,
    **options: Any,
) -> Training[Any]:
    """The one trainer through the rollout. ``options`` are those of `minimise`, for the policy.

    Newton's fallback is slow to compile. If the task has it, it comes in once flows fail without.
    """
    name, label = type(start.policy).__name__, options.get("label", "training")
    if not start.policy.traceable:
        raise InputError(f"{name} is not traceable, so it cannot be trained")
    if not jax.tree.leaves(nnx.state(start.policy, nnx.Param)):
        raise InputError(f"{name} has no nnx.Param to train")
    thorough = jax.device_put(task)
    solved, current = False, thorough.quick()

    def adapt(before: Task, record: Record) -> Task:
        nonlocal solved, current
        solved |= record.get("failed", 0) < 1
        if not solved and before is thorough:
            raise NoSolutionError(
                f"{label}: {task.network.name} has no power flow under the first dispatches of "
                f"{name}, so there is no gradient to follow. A transmission grid has none with "
                "idle generators, from which feedback controllers start; `Projected` finds one"
            )
        if record.get("failed") == 1 and before is thorough:
            raise Diverged("no flow converges")
        current = thorough if record.get("failed") else before
        return current

    def validate(policy: Policy) -> float:
        assert validation is not None
        own = validation.task.replace(model=current.model)
        return float(_score(validation.score, own, policy, validation.batch)[0])

    options = {"adapt": adapt, "validate": validation and validate} | options
    for key in ("validate", "watch"):
        if given := options.get(key):
            options[key] = lambda both, given=given: given(both.policy)
    training = minimise(Lagrangian.loss, start, current, draw, **options)
    return Training(training.policy.policy, training.history)


def train(
    task: Task,
    policy: P,
    data: Dataset,
    *,
    validation: Dataset | None = None,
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
        data: A `Dataset`, or whatever else `evaluate` takes.
        validation: Data on which the policy is scored before training and ten times during it,
            by its cost plus its violations at the price that `tune` has. The best is returned.
        constraint: For a `Projected` policy it is on the dispatch before the layer, and so limits
            how often the layer has to step in. ``Penalty(0.0)`` leaves everything to the layer.
        batch: Trajectories per step.
        horizon: The steps of the closed loop that follow the first, which is the policy's
            equilibrium where it has one. Zero trains on equilibria alone. A policy without
            feedback is trained on single rows, and any policy on whole episodes if the data is
            in those.
        learning_rate: Its peak: it rises briefly, then falls along a cosine.
        jitter: Shifts each trajectory's loads at random, by this many times their spread about
            the data's main direction, so that the policy holds up on days unlike those it saw.
            Unless it is zero, each day also gets the EV sessions of a random other one.
        watch: Gives further numbers for each record of the history.
        checkpoint: An ``.npz`` file that is kept up to date, with the history beside it as
            ``.jsonl``. If it exists, training goes on from it, to the same result.
        label: Names the progress bar.
    """
    data = as_dataset(task, policy, data)
    for name, count in {"steps": steps, "batch": batch, "horizon": horizon}.items():
        check_count(name, count)
    check_number("learning_rate", learning_rate)
    check_number("jitter", jitter)
    if not isinstance(constraint, Constraint):
        raise InputError(f"constraint must be a ChanceConstraint or a Penalty, not {constraint!r}")
    if min(steps, batch) < 1 or horizon < 0 or not learning_rate > 0:
        raise InputError(
            "steps, batch and learning_rate must be positive, and horizon not negative"
        )
    length = 1 + horizon if policy.feedback else 1
    longest = data.episodes.shape[1] if data.episodic else length
    size = batch_bytes(int(batch) * longest, task.network.size)
    check_fits(f"batch = {batch:,}, in trajectories of {longest:,} steps,", size)
    sample, held = Sampler.of(task, data), None
    settings, scale = [repr(constraint), batch, horizon, jitter, data.digest()], scales(task).cost
    if data.signals or task.devices.initial_state() is not None:
        if stored_settings(checkpoint)[-1:] == settings[-1:]:
            # A checkpoint whose settings end there was begun without regard to prices and episodes.
            sample, policy = dataclasses.replace(sample, by_rows=True), as_first_built(policy)
        else:
            settings, scale = [*settings, BY_SIGNALS], cost_range(task, data)
    if validation is not None:
        validation = as_dataset(task, policy, validation)
        settings.append(f"validated on {validation.digest()}")
        rows, weights = Sampler.of(task, validation).fixed(1 + _VALIDATED // length, length)
        priced = at_price(task, PRICE * scale)
        held = Validation(priced, (validation[rows], weights), Priced(settled=True))

    def draw(rng: np.random.Generator) -> Batch:
        rows, weights = sample(rng, batch, length)
        return sample.conditions(rng, rows, jitter), weights

    duals = constraint.start(task.constraint_count, sample.stressed)
    options: dict[str, Any] = {"steps": steps, "learning_rate": learning_rate, "seed": seed}
    options |= {"watch": watch, "checkpoint": checkpoint, "settings": settings, "label": label}
    return descend(task, Lagrangian(policy, constraint, duals, scale), draw, held, **options)


def fine_tune(
    task: Task,
    policy: P,
    train: Dataset,
    validation: Dataset | None = None,
    *,
    batch: int = 16,
    steps: int = 20,
    learning_rate: float = 7e-4,
    **options: Any,
) -> Training[P]:
    """Descend on the mean cost of whole days on the AC flow, plus a penalty on any violation.

    Voltage limits and branch ratings both count. The gradient passes through every decision and
    through the devices' state. With ``validation``, the weights that do best on its days are
    returned, which may be those that ``policy`` has. ``options`` are those of `minimise`.
    """
    task, rows, priced = at_price(task.quick(), _DAYS), train.episodes, Priced(relative=True)
    tariff = np.abs(train[rows].tariff * train[rows].load_p).sum() / len(rows)
    # A day with a price spike must not outweigh all the others.
    options.setdefault("clip", 0.02 * float(tariff) or None)

    def draw(rng: np.random.Generator) -> Batch:
        days = rng.choice(len(rows), batch, replace=batch > len(rows))
        return train[rows[days]], np.ones((batch, 1))

    options |= {"steps": steps, "learning_rate": learning_rate, "settings": [batch, train.digest()]}
    held = Validation.on_episodes(task, validation, priced)
    return descend(task, Lagrangian(policy, priced, {}), draw, held, **options)
