"""Training a policy without labels, by gradients through the closed loop."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Conditions
from dopf.errors import InputError, NoSolutionError
from dopf.learn.checkpoint import Record, stored_settings
from dopf.learn.constraints import BOUNDS, ChanceConstraint, Constraint, Penalty
from dopf.learn.descent import Diverged, Dual, Training, check_count, check_number, minimise
from dopf.learn.pricing import PRICE, at_price, cost_range, validation_loss
from dopf.learn.sampling import Sampler
from dopf.memory import batch_bytes, check_fits
from dopf.policies.economics import scales
from dopf.policies.projected import Projected
from dopf.pytree import Array
from dopf.sim.arguments import as_dataset
from dopf.sim.dataset import Dataset
from dopf.sim.policy import P, Policy
from dopf.sim.rollout import rollout
from dopf.sim.task import Task

#: The trajectories that validate a policy, unless the data is in whole episodes.
_VALIDATED = 256


class Lagrangian(nnx.Module):
    """A policy, and the variables of the constraint that it is trained under."""

    def __init__(self, policy: Policy, constraint: Constraint, duals: dict[str, Array]) -> None:
        self.policy, self.constraint = policy, nnx.static(constraint)
        self.duals = nnx.data({name: Dual(x, bounds=BOUNDS[name]) for name, x in duals.items()})

    def loss(
        self, fixed: tuple[Task, Array], batch: tuple[Conditions, Array], progress: Array
    ) -> tuple[Array, dict[str, Array]]:
        (task, cost_scale), (conditions, importance) = fixed, batch
        duals = {name: dual[...] for name, dual in self.duals.items()}
        outcome = rollout(task, self.policy, conditions, settled=True)
        solved = outcome.flow.converged.ravel()
        weights = (importance * outcome.flow.converged).ravel() / len(solved)
        cost, violation = (
            weights @ jnp.where(solved, x.ravel(), 0) for x in (outcome.cost, outcome.violation)
        )
        if isinstance(self.policy, Projected) and self.constraint != Penalty(0.0):
            # After the projection every limit holds, and one that binds has no gradient.
            outcome = rollout(task, self.policy.policy, conditions, settled=True)
        excess = jnp.maximum(outcome.excess.reshape(len(solved), -1), -1.0)
        total = cost / cost_scale + self.constraint.loss(duals, excess, weights[:, None], progress)
        measured = {
            "cost": cost,
            "violation": violation,
            "failed": 1 - solved.mean(dtype=cost.dtype),
        }
        return total, measured | ({"beta": duals["beta"]} if "beta" in duals else {})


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
    if not hasattr(constraint, "loss") or isinstance(constraint, type):
        raise InputError(f"constraint must be a ChanceConstraint or a Penalty, not {constraint!r}")
    if min(steps, batch) < 1 or horizon < 0 or not learning_rate > 0:
        raise InputError(
            "steps, batch and learning_rate must be positive, and horizon not negative"
        )
    check_trainable(policy)
    length = _length(policy, data, horizon)
    size = batch_bytes(int(batch) * length, task.network.size)
    check_fits(f"batch = {batch:,}, in trajectories of {length:,} steps,", size)
    sample = Sampler.of(task, data)
    duals = constraint.start(task.constraint_count, sample.stressed)
    settings, scale = [repr(constraint), batch, horizon, jitter, data.digest()], scales(task).cost
    if stored_settings(checkpoint)[-1:] == settings[-1:]:
        # A checkpoint whose settings end there was begun without regard to prices and episodes.
        sample = dataclasses.replace(sample, by_rows=True)
    elif data.episodic or "price" in data.signals:
        settings, scale = [*settings, "by prices and episodes"], cost_range(task, data)
    thorough, cost_scale = jax.device_put((task, scale))

    def draw(rng: np.random.Generator) -> tuple[Conditions, Array]:
        rows, weights = sample(rng, batch, length)
        return sample.conditions(rng, rows, jitter), weights

    solved, current, validate = False, (thorough.quick(), cost_scale), None
    if validation is not None:
        held = as_dataset(task, policy, validation)
        given = _held_out(task, held, _length(policy, held, horizon))
        settings.append(f"validated on {held.digest()}")

        def validate(both: Lagrangian) -> float:
            priced = at_price(current[0], PRICE * cost_scale)
            return validation_loss(priced, both.policy, **given, settled=True)

    def adapt(fixed: Any, record: Record) -> Any:
        """Newton's fallback, which is slow to compile, comes in once flows fail without it."""
        nonlocal solved, current
        solved |= record["failed"] < 1
        if not solved and fixed[0] is thorough:
            raise NoSolutionError(
                f"{label}: {task.network.name} has no power flow under the first dispatches of "
                f"{type(policy).__name__}, so there is no gradient to follow. A transmission grid "
                "has none with idle generators, from which feedback controllers start; `Projected` "
                "finds one"
            )
        if record["failed"] == 1 and fixed[0] is thorough:
            raise Diverged("no flow converges")
        current = (thorough, cost_scale) if record["failed"] else fixed
        return current

    training = minimise(
        Lagrangian.loss,
        Lagrangian(policy, constraint, duals),
        current,
        draw,
        steps=steps,
        learning_rate=learning_rate,
        validate=validate,
        seed=seed,
        watch=(lambda both: watch(both.policy)) if watch else None,  # type: ignore[arg-type]
        adapt=adapt,
        checkpoint=checkpoint,
        settings=settings,
        label=label,
    )
    return Training(training.policy.policy, training.history)  # type: ignore[arg-type]


def check_trainable(policy: Policy) -> None:
    if not policy.traceable:
        raise InputError(f"{type(policy).__name__} is not traceable, so it cannot be trained")
    if not jax.tree.leaves(nnx.state(policy, nnx.Param)):
        raise InputError(f"{type(policy).__name__} has no nnx.Param to train")


def _length(policy: Policy, data: Dataset, horizon: int) -> int:
    """The steps of a trajectory."""
    return data.episodes.shape[1] if data.episodic else 1 + horizon if policy.feedback else 1


def _held_out(task: Task, data: Dataset, length: int) -> dict[str, Any]:
    """Every episode, or else trajectories that are the same at each validation."""
    if data.episodic:
        return {"episodes": data[data.episodes]}
    rows, weights = Sampler.of(task, data)(np.random.default_rng(0), _VALIDATED, length)
    return {"episodes": data[rows], "weights": weights[:, 0]}
