"""Hosting capacity: how far the solar fleet can grow under a policy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dopf.devices import Devices, Fleet, Inverters, groups_of
from dopf.errors import InputError
from dopf.pytree import Array, Index
from dopf.sim.arguments import as_dataset
from dopf.sim.constraints import TOLERANCE
from dopf.sim.dataset import Dataset
from dopf.sim.evaluation import Evaluation, evaluate
from dopf.sim.measures import curtailment, renewable_peaks
from dopf.sim.policy import Policy
from dopf.sim.task import Task

#: The search widens by this factor at a time, and no further than from 1/64 to 64 times the fleet.
_STRIDE, _FURTHEST = 4.0, 64.0


class HostingCapacity(NamedTuple):
    """The largest solar fleet that was found acceptable, and what stops a larger one."""

    scale: float  #: times the fleet as it is; 0 if even 1/64 of it is not acceptable
    mw: float  #: the sum of its ``p_max``
    #: ``voltage``, ``rating``, ``curtailment`` or ``flow`` (which has no solution). None if nothing
    #: binds at 64 times the fleet, so that the capacity is at least that.
    binds: str | None
    element: str | None = None  #: the node or the branch of a limit
    time: str | None = None  #: when that limit is broken most
    value: float | None = None  #: there, in p.u. or as a share of the rating or of the energy


def hosting_capacity(
    task: Task,
    policy: Policy | Callable[[Task], Policy],
    data: Dataset,
    *,
    curtailed: float = 0.05,
    precision: float = 0.01,
) -> HostingCapacity:
    """Scale every solar plant alike until a limit breaks, or too much of their energy is curtailed.

    The inverters grow with their plants, and all else stays. The search is a bisection from the
    fleet as it is, so it assumes that what is too large stays too large.

    Args:
        policy: It is not fitted again. For one that holds its own model of the devices, such as
            `ForecastMPC`, give a function that builds it for a task.
        curtailed: The share of the available solar energy that may go unused over all the data.
        precision: The share by which the true capacity may exceed the one that is found.
    """
    build = (lambda _: policy) if isinstance(policy, Policy) else policy
    data = as_dataset(task, build(task), data)
    return search(task, data, lambda x: evaluate(x, build(x), data), curtailed, precision)


def search(
    task: Task, data: Dataset, run: Callable[[Task], Evaluation], curtailed: float, precision: float
) -> HostingCapacity:
    """`hosting_capacity`, with a function that evaluates the policy on a scaled task."""
    if not 0 <= curtailed <= 1 or not precision >= 1e-6:
        raise InputError("curtailed must be a share from 0 to 1, and precision at least 1e-6")
    if not (solar := solar_plants(task, data)).any():
        raise InputError(f"{task.network.name} has no solar plant among its devices to scale")
    peaks = renewable_peaks(task, data) * solar
    held, broken, obstacle, scale = 0.0, math.inf, {"binds": None}, 1.0
    while broken > held * (1 + precision) and 1 / _FURTHEST <= scale <= _FURTHEST:
        own = run(task.replace(devices=scaled(task.devices, np.where(solar, scale, 1.0))))
        if found := _obstacle(own, _curtailed_share(scale * peaks, own, data), curtailed):
            broken, obstacle = scale, found
        else:
            held = scale
        if held and broken < math.inf:
            scale = math.sqrt(held * broken)
        else:
            scale = scale * _STRIDE if held else scale / _STRIDE
    return HostingCapacity(held, held * float(peaks[0].sum()), **obstacle)


def solar_plants(task: Task, data: Dataset) -> Index:
    """A mask of the inverters whose availability the data sets, but for those that follow wind."""
    devices = task.devices
    inverters = [np.full(group.size, isinstance(group, Inverters)) for group in groups_of(devices)]
    wind = np.array(["wind" in (name or "").casefold() for name in devices.profiles])
    return (renewable_peaks(task, data)[0] > 0) & np.hstack(inverters) & ~wind


def scaled(devices: Any, factors: Array) -> Devices:
    """With each inverter's set of powers enlarged by its factor."""
    if isinstance(devices, Fleet):
        return devices.replace(groups=tuple(map(scaled, devices.groups, devices.split(factors))))
    if not isinstance(devices, Inverters):
        return devices
    rating = devices.rating
    sides = {k: getattr(rating, k) for k in ("p_min", "p_max", "q_min", "q_max", "s_max")}
    rating = rating.replace(**{k: x * factors for k, x in sides.items() if x is not None})
    if rating.cuts is not None:
        offsets = np.where(np.arange(3) == 2, factors[:, None, None], 1.0)
        rating = rating.replace(cuts=rating.cuts * offsets)
    return devices.replace(rating=rating)


def _curtailed_share(peaks: Array, own: Evaluation, data: Dataset) -> float:
    shares = np.clip(data.gathers[2](data.values), 0.0, 1.0)
    available, unused = curtailment(peaks, own.dispatch, data[0].replace(availability=shares))
    return float(unused.sum() / available.sum()) if available.any() else 0.0


def _obstacle(own: Evaluation, share: float, allowed: float) -> dict[str, Any] | None:
    """The limit that is broken on most steps, or else the curtailment, if it is too much."""
    if broken := [(k, x) for k, x in own.limits.items() if (x["worst"] or 0) > TOLERANCE]:
        kind, worst = max(broken, key=lambda item: item[1]["share"])
        return {"binds": kind} | {key: worst[key] for key in ("element", "time", "value")}
    if not own.converged.all():
        return {"binds": "flow"}
    return {"binds": "curtailment", "value": share} if share > allowed + TOLERANCE else None
