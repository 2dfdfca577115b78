"""What the network asks of batteries: a way back that it can carry, and a reserve.

Both come from the training days. For each time of day, the power flow tells how fast the batteries
can charge together under the heaviest load, and discharge under the lightest. Where they cannot
even stay idle, that rate is negative. Summed backwards from the target, the rates give a corridor
for the state of charge, from within which each of those days can be run to its end.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Dispatch, Storage, members_of, source_cost
from dopf.devices.storage import has_priced_target, with_storage
from dopf.errors import warn_of
from dopf.pytree import Array
from dopf.sim.batches import in_batches, score
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task

#: So many of the hardest days are tried at each time of day.
_DAYS = 3
#: A coming day may be harder than those by this share of each load, and so many hours off.
_MARGIN, _EARLY_OR_LATE = 0.1, 1.0
#: The batteries' power as a share of their rating, from the wanted direction to its opposite.
_SHARES = np.linspace(1.0, -1.0, 21)
#: How the other devices may help: their active and their reactive power, as shares of its range.
_HELP = np.array(list(itertools.product((1.0, 0.5, 0.0), (0.5, 1.0, 0.0))))
#: By default a missed MWh costs this many times the most that missing it could have gained.
_DETERRENCE = 5.0


def with_priced_target(
    task: Task, price: float | None, past: Sequence[Dataset], test: Dataset
) -> tuple[Task, float | None, list[str]]:
    """The task with a ``target_price``, by default from the past; that price; and notes."""
    weights = {name: float(x) for name, x in task.objective.weights.items()}
    if not (counted := weights.get("degradation", 0.0)):
        return (
            task,
            price,
            ["The batteries' costs have no weight, so their target cannot give way."],
        )
    share = counted / max(weights.values())
    if price is None:
        dearest = max(_most_gained(task, data) for data in past) / share
        price = float(f"{_DETERRENCE * dearest:.2g}") or 1.0
    notes = [
        "A battery ends each day with its initial charge, unless the network's limits forbid it. "
        f"Each MWh above or below that costs {price:g} (key storage_target.price)."
    ]
    if price < (gained := _most_gained(task, test) / share):
        notes += warn_of(
            [
                f"storage_target.price: on the test days a stored MWh is worth up to {gained:.4g}, "
                f"so at {price:g} it can pay to miss the target."
            ]
        )
    devices = with_storage(task.devices, lambda x: x.replace(target_price=np.full(x.size, price)))
    return task.replace(devices=devices), price, notes


def _most_gained(task: Task, data: Dataset) -> float:
    """A bound on what a stored MWh is worth: the steepest cost of the source plus a device's."""
    return float(_steepest(task, _without_vehicles(data[data.episodes.ravel()])))


@jax.jit
def _steepest(task: Task, rows: Conditions) -> Array:
    peak, limits = jnp.abs(rows.load_p).sum(-1).max(), task.devices.limits(rows)
    supply = jnp.ones((*rows.shape, len(task.network.source.node)))
    ends = [
        jnp.where(jnp.isfinite(x), x, peak * jnp.sign(x)) + 0 * rows.availability
        for x in (limits.p_min, limits.p_max)
    ]
    own = jax.grad(lambda p: task.devices.cost(Dispatch(p, 0 * p), rows).sum())
    bought = jax.grad(lambda p: source_cost(task.network, p, 0 * p, rows).sum())
    per_mw = jnp.abs(bought(peak * supply / supply.shape[-1])).max()
    per_mw += jnp.abs(jnp.stack([own(p) for p in ends])).max()
    gains = [
        x.gain(-1.0).min() for x, *_ in members_of(task.devices, rows) if isinstance(x, Storage)
    ]
    return per_mw / jnp.stack(gains).min()


def with_reserve(task: Task, past: Sequence[Dataset]) -> Task:
    """The task with a corridor for the batteries whose target has a price, fitted to past days."""
    if not (has_priced_target(task.devices) and all(data.episodic for data in past)):
        return task
    days = [jax.device_get(_without_vehicles(data[data.episodes])).broadcast() for data in past]
    days = jax.tree.map(lambda *parts: np.concatenate(parts), *days)
    # The flows of these devices have been compiled already.
    plain = with_storage(task.devices, lambda x: x.replace(target_price=None, _corridor=None))
    charge, discharge = (_carried(task.replace(devices=plain), days, sign) for sign in (-1, 1))

    def fitted(group: Storage) -> Storage:
        if group.target_price is None or group.steps != len(charge):
            return group
        most, least = (
            np.asarray(group.gain(_power(group, x[:, None]))) for x in (-charge, discharge)
        )
        low, high = (np.tile(np.asarray(group.initial, float), (group.steps, 1)) for _ in range(2))
        for step in range(group.steps - 1, 0, -1):
            needed, room = low[step] - most[step], high[step] - least[step]
            # One day's need for energy may cross another's for room.
            middle = (needed + room) / 2
            before = np.minimum(needed, middle), np.maximum(room, middle)
            low[step - 1], high[step - 1] = np.clip(before, group.floor, group.capacity)
        return group.replace(_corridor=np.stack([low, high]))

    return task.replace(devices=with_storage(task.devices, fitted))


def _without_vehicles(rows: Conditions) -> Conditions:
    """A vehicle can always stop charging, so it asks nothing of the batteries."""
    signals = {k: x for k, x in rows.signals.items() if not k.startswith(("ev_", "calendar"))}
    return rows.replace(signals=signals)


def _power(group: Storage, share: Array) -> Array:
    """MW at a share of the rating, which is positive for discharging."""
    return share * jnp.where(share > 0, group.rating.p_max, -group.rating.p_min)


def _carried(task: Task, days: Conditions, sign: int) -> Array:
    """(steps,): the share of their rating at which the network lets all batteries discharge, or
    with a ``sign`` of -1 charge.
    """
    limits = jax.device_get(_limits(task, days))
    # Generation helps charging as far as it is available, and hinders discharging if it must run.
    generation = np.clip(limits.p_max if sign < 0 else limits.p_min, -1e6, 1e6)
    pressure = sign * ((generation + 0 * days.availability).sum(-1) - days.load_p.sum(-1))
    hardest = np.argsort(-pressure, axis=0)[:_DAYS]
    rows = days[hardest, np.arange(days.shape[1])].reshape(-1)
    harder = 1 - sign * _MARGIN * np.sign(rows.load_p)
    rows = rows.replace(load_p=harder * rows.load_p, load_q=harder * rows.load_q)

    share = np.ones(rows.shape)
    if len(binding := np.flatnonzero(_least_excess(task, rows, sign * _SHARES[:1]) > 0)):
        excess = _least_excess(task, rows[binding], sign * _SHARES)
        best, idle = excess.min(axis=1), excess[:, len(_SHARES) // 2]
        # An excess that the batteries cannot even halve is not theirs to mend.
        allowed = np.where(best <= idle / 2, best, np.inf)
        share[binding] = _SHARES[np.argmax(excess <= allowed[:, None], axis=1)]
    share = share.reshape(hardest.shape).min(axis=0)
    near = int(_EARLY_OR_LATE / np.mean(days.signals["hours"]) + 1e-9)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(share, near, "edge"), 2 * near + 1)
    return windows.min(axis=1)


_limits = jax.jit(lambda task, rows: task.devices.limits(rows))


def _least_excess(task: Task, rows: Conditions, shares: Array) -> Array:
    """(rows, shares): the worst excess with the batteries at each share, under the best `_HELP`."""
    shape = rows.shape[0], len(shares), len(_HELP)

    def excess(index: Array) -> Array:
        row, share, help_ = np.unravel_index(index, shape)
        now = rows[row]
        return score(task, _trial(task, now, shares[share], _HELP[help_]), now).max_violation

    return np.maximum(in_batches(excess, int(np.prod(shape))).reshape(shape).min(axis=2), 0.0)


@jax.jit
def _trial(task: Task, now: Conditions, share: Array, help_: Array) -> Dispatch:
    """The batteries at a share of their rating, and all else at some place within its limits."""
    parts, peak = [], jnp.abs(now.load_p).sum(-1, keepdims=True)
    for group, _, seen, _ in members_of(task.devices, now):
        stores = isinstance(group, Storage)
        own = group.rating if stores else group.limits(seen)
        p, q = (
            (1 - place) * jnp.where(jnp.isfinite(low), low, -peak)
            + place * jnp.where(jnp.isfinite(high), high, peak)
            + 0 * seen.availability
            for place, low, high in [
                (help_[:, :1], own.p_min, own.p_max),
                (help_[:, 1:], own.q_min, own.q_max),
            ]
        )
        if stores:
            p = _power(group, share[:, None])
            if own.s_max is not None:
                room = jnp.sqrt(jnp.maximum(own.s_max**2 - p**2, 0.0))
                q = jnp.clip(q, -room, room)
        parts.append(jnp.stack(own.project(p, q), axis=-2))
    return Dispatch.of(jnp.concatenate(parts, axis=-1))
