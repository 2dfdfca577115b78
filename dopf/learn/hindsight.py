"""Supervised training on what would have been best with hindsight."""

import dataclasses
import math
import os
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from dopf.devices import Conditions, Devices, Dispatch
from dopf.errors import InputError, InputWarning, NoSolutionError, listing
from dopf.learn.archives import fill, read_archive, save_tree
from dopf.learn.descent import Loss, Training, minimise
from dopf.opf.solution import WIDENED
from dopf.policies.bus_features import price_level
from dopf.policies.direct import Direct
from dopf.policies.dual_gnn import OUTPUT_SCALE, DualGNN
from dopf.policies.hindsight import Optimal, solve_hindsight
from dopf.policies.priced import copper_plate
from dopf.pytree import Array, digest
from dopf.sim.batches import take
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task
from dopf.uncertainty.forecast import from_step, position

P = TypeVar("P", DualGNN, Direct)
#: Errors in what sets a node's price apart from the source's count this much more than others.
#: They are far smaller, but unlike the market's surprises they can be learned.
_NODAL = 30.0
_WEIGHT_DECAY = 1e-4
#: The most examples that validation looks at.
_VALIDATED = 1024
#: Beyond so many bytes of examples, each day gives only some of its steps.
_MEMORY = 1e9


@dataclasses.dataclass(frozen=True, eq=False)
class HindsightLabels:
    """Days, and the optimum of each with its LMPs, as `Hindsight` finds them."""

    task: Task
    days: Conditions  #: (days, steps)
    best: Optimal

    @classmethod
    def of(
        cls, task: Task, data: Dataset, *, cache: str | os.PathLike[str] | None = None
    ) -> "HindsightLabels":
        """Solve the days in parallel. ``cache`` is a folder in which each answer is kept, under a
        fingerprint of the task and the data.

        A day that is not solved, or on which the limits cannot be held, has no prices to learn
        from. It is left out, with a warning. If that leaves none, the solved days stay, and
        only the prices of their steps within the limits are learned.
        """
        days = data[data.episodes]
        best = _cached(task, days, None if cache is None else Path(cache))
        solved = np.isfinite(best.cost).all(axis=1)
        usable = solved & (best.excess.max(axis=1) <= WIDENED)
        if not usable.all():
            dates = listing([data.place(row)[:10] for row in data.episodes[~usable, 0]])
            message = f"{data.origin}: hindsight finds no dispatch within the limits on {dates}"
            if not solved.any():
                raise NoSolutionError(f"{message}, which leaves no day to learn from")
            lost = "they" if usable.any() else "the steps beyond them"
            warnings.warn(f"{message}, so {lost} give no labels", InputWarning, stacklevel=2)
            usable = usable if usable.any() else solved
        return cls(task, *take((days, best), usable))


def _cached(task: Task, days: Conditions, folder: Path | None) -> Optimal:
    if folder is None:
        return solve_hindsight(task, days, label="hindsight")
    branches, version = task.network.branches, metadata.version("dopf")
    structure = task.devices.legs, branches.terminal_node, task.network.source.node, branches.rated
    key = digest((version, task.network, task.devices, structure, days))
    path = folder / f"hindsight-{key[:16]}.npz"
    if not path.exists():
        save_tree(path, best := _cached(task, days, None), {})
        return best
    powers, costs = days.availability, days.load_p[..., 0]
    like = Optimal(Dispatch(powers, powers), np.stack([days.load_p] * 2, -2), costs, costs)
    try:
        return jax.device_get(fill(like, read_archive(path)[0], path))
    except InputError as error:
        raise InputError(f"{error}; delete it to solve these days again") from None


def _seen(policy: Any, devices: Devices, day: Conditions, best: Optimal) -> tuple[Conditions, Any]:
    """At each step of one day, the forecast from then on, and the state that hindsight leads to."""

    def step(carried: tuple[Array, Any], now: tuple[Conditions, Dispatch]) -> tuple[Any, Any]:
        (belief, state), (conditions, wanted) = carried, now
        belief, limits = (
            policy.forecast.update(belief, conditions),
            devices.limits(conditions, state),
        )
        applied = wanted.replace(p=jnp.clip(wanted.p, limits.p_min, limits.p_max))
        after = devices.transition(applied, conditions, state)
        return (belief, after), (policy.forecast.ahead(belief, conditions), state)

    start = policy.forecast.start(), devices.initial_state()
    return jax.lax.scan(step, start, (day, best.dispatch))[1]


@jax.jit
def _dual_examples(policy: DualGNN, day: Conditions, best: Optimal) -> tuple[Array, ...]:
    ahead, state = _seen(policy, policy.admm.devices, day, best)
    step, steps = position(day), np.arange(policy.steps)
    true = from_step(best.prices.reshape(1, len(steps), -1), step).reshape(-1, *best.prices.shape)
    scale = OUTPUT_SCALE * price_level(policy.admm, ahead)[..., None]
    wanted = (true - copper_plate(policy.admm, ahead)) / scale
    later = (steps > 0) & (steps + step[:, None] < len(steps))
    later &= from_step(best.excess[None, :, None], step)[..., 0] <= WIDENED
    inputs = policy.inputs(ahead, state, jnp.roll(best.prices, 1, axis=0))
    return inputs.astype(jnp.float32), wanted.astype(jnp.float32), later


def _decay(policy: nnx.Module) -> Array:
    return _WEIGHT_DECAY * sum(jnp.sum(x**2) for x in jax.tree.leaves(nnx.state(policy, nnx.Param)))


def _dual_loss(policy: DualGNN, _: Task | None, batch: Any, progress: Array) -> tuple[Array, Any]:
    inputs, wanted, later = batch
    error = policy.premiums(inputs.astype(float)) - wanted
    shared = error[..., :1, policy.admm.network.source.node[0], None]
    nodal = error - shared * np.array([[1.0], [0.0]])
    losses = optax.huber_loss(shared)[..., 0, 0] + _NODAL * optax.huber_loss(nodal, delta=0.3).mean(
        (-2, -1)
    )
    loss = jnp.mean(later * losses)
    return loss + _decay(policy), {"loss": loss}


@jax.jit
def _dispatch_examples(policy: Direct, day: Conditions, best: Optimal) -> tuple[Array, ...]:
    inputs = policy.inputs(*_seen(policy, policy.admm.devices, day, best))
    return inputs.astype(jnp.float32), best.dispatch.stacked / policy.admm.unit


def _dispatch_loss(
    policy: Direct, _: Task | None, batch: Any, progress: Array
) -> tuple[Array, Any]:
    inputs, wanted = batch
    # In shares of each device's range: a small device's error can cost as much as a large one's.
    span = inputs[:, None, :, -2] - inputs[:, None, :, -3] + 1e-2
    error = (policy.set_points(inputs.astype(float)) - wanted) / span
    loss = 100 * optax.huber_loss(error, delta=0.05).mean()
    return loss + _decay(policy), {"loss": loss}


def fit_duals(
    policy: DualGNN,
    train: HindsightLabels,
    validation: HindsightLabels | None = None,
    **options: Any,
) -> Training[DualGNN]:
    """Train the GNN to predict, at each step, the multipliers of all the later ones.

    ``options`` are ``batch`` and those of `minimise`. With ``validation``, the weights that predict
    its days best are returned.
    """
    return _regress(_dual_loss, _dual_examples, policy, train, validation, **options)


def imitate(
    policy: Direct,
    train: HindsightLabels,
    validation: HindsightLabels | None = None,
    **options: Any,
) -> Training[Direct]:
    """Train a network to give the set-points of hindsight. The arguments are as for `fit_duals`."""
    return _regress(_dispatch_loss, _dispatch_examples, policy, train, validation, **options)


_measured = jax.jit(
    lambda loss, policy, batch: loss(policy, None, batch, 1.0)[1]["loss"], static_argnums=0
)


def _regress(
    loss: Loss,
    examples: Any,
    policy: P,
    train: HindsightLabels,
    validation: HindsightLabels | None,
    *,
    batch: int = 32,
    steps: int = 1000,
    learning_rate: float = 3e-3,
    **options: Any,
) -> Training[P]:
    def rows(labelled: HindsightLabels) -> Any:
        both, count, found = (labelled.days, labelled.best), labelled.days.shape[0], []
        for day in range(count):
            own = jax.device_get(examples(policy, *take(both, day)))
            stride = min(math.ceil(count * sum(x.nbytes for x in own) / _MEMORY), len(own[0]))
            found.append([x[day % stride :: stride].copy() for x in own])
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    pool = rows(train)
    if validation is not None:
        held = rows(validation)
        held = take(held, np.random.default_rng(0).permutation(len(held[0]))[:_VALIDATED])
        options.setdefault("validate", lambda policy: float(_measured(loss, policy, held)))
    return minimise(
        loss,
        policy,
        train.task,
        lambda rng: take(pool, rng.integers(len(pool[0]), size=batch)),
        steps=steps,
        learning_rate=learning_rate,
        settings=[batch, digest(train.days)],
        **options,
    )
