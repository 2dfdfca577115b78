"""From linear devices on a linear grid to a `RobustProblem`."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dopf.devices import Conditions, Devices, Fleet
from dopf.devices.wind import WindFarms
from dopf.errors import InputError
from dopf.opf.robust.dynamics import Dynamics, dynamics, source_dynamics
from dopf.opf.robust.grid import LinearGrid
from dopf.opf.robust.problem import Affine, RobustProblem
from dopf.pytree import Array, Index


class _Limited(NamedTuple):
    values: Affine
    lower: Array
    upper: Array
    period: Index
    labels: list[tuple[str, str]]


def wind_farms(devices: Devices) -> WindFarms:
    """The group whose output is uncertain."""
    groups = devices.groups if isinstance(devices, Fleet) else ()
    if len(found := [group for group in groups if isinstance(group, WindFarms)]) != 1:
        raise InputError("robust dispatch needs a Fleet of devices with one group of WindFarms")
    return found[0]


class _Group:
    """A group's states, as affine functions of all the problem's inputs."""

    def __init__(self, system: Dynamics, periods: int, first: int) -> None:
        self.system, (self.forced, self.free) = system, system.unrolled(periods)
        exists = np.broadcast_to(system.control.any(1), (periods, *system.control.shape[::2]))
        self.column = first + np.cumsum(exists).reshape(exists.shape) - 1
        self.input_period = np.nonzero(exists)[0]

    def read(self, weights: Array, shape: tuple[int, int]) -> Affine:
        """``weights @ state`` for each period and device. ``shape`` is that of a policy."""
        weights = np.broadcast_to(weights, self.free.shape[1:])
        forced = np.einsum("tdsui,ds->tdui", self.forced, weights)
        period, device, when, which = entries = np.nonzero(forced)
        places = period * len(weights) + device, self.column[when, device, which]
        direct = np.zeros((forced[..., 0, 0].size, shape[1]))
        direct[:, 0] = (self.free * weights).sum(-1).ravel()
        return Affine(sparse.csr_array((forced[entries], places), (len(direct), shape[0])), direct)


def assemble(grid: LinearGrid, devices: Fleet, conditions: Conditions, state: Any) -> RobustProblem:
    """The problem for conditions (periods,), whose signal ``forecast`` is the expected wind."""
    (periods,), farms, reactive = conditions.shape, wind_farms(devices), grid.model.method != "dc"
    systems = [
        None if group is farms else dynamics(group, seen, own, reactive)
        for group, seen, own in devices.members(conditions, state)
    ]
    groups: list[_Group] = []
    for system in [*filter(None, systems), source_dynamics(grid.model.network, conditions)]:
        groups.append(_Group(system, periods, sum(len(group.input_period) for group in groups)))
    input_period = np.concatenate([group.input_period for group in groups])
    shape = len(input_period), 1 + periods * farms.size

    forecast = farms.signal(conditions, "forecast").reshape(-1, 1)
    none = sparse.csr_array((len(forecast), shape[0]))
    wind = np.hstack([forecast, np.eye(len(forecast))])
    powers = [[g.read(row, shape) for row in np.eye(g.free.shape[-1])[:2]] for g in groups]
    source = powers.pop()[0]
    powers.insert(systems.index(None), [Affine(none, wind), Affine(none, 0 * wind)])
    parts = [pair[kind] for kind in range(2) for pair in powers]
    when = np.concatenate([np.repeat(np.arange(periods), len(x.direct) // periods) for x in parts])
    setpoints = Affine.stack(parts).take(np.argsort(when, kind="stable"))

    limited = _network_limits(grid, setpoints, source, conditions)
    curvature, slope = sparse.csr_array((shape[0], shape[0])), np.zeros(shape[0])
    constant = sum(group.system.fixed_cost for group in groups)
    for group in groups:
        names = group.system.names
        for reading in group.system.readings:
            lower, upper, square, linear = (
                np.broadcast_to(x, (periods, len(names))).ravel()
                for x in (reading.lower, reading.upper, reading.square, reading.linear)
            )
            bounded, costly = np.isfinite(lower) | np.isfinite(upper), square.any() or linear.any()
            if not (bounded.any() or costly):
                continue
            values = group.read(reading.weights, shape)
            if costly:
                level = values.direct[:, 0]
                curvature += values.inputs.T @ (values.inputs * 2 * square[:, None])
                slope += values.inputs.T @ (2 * square * level + linear)
                constant += (square * level + linear) @ level
            rows = np.flatnonzero(bounded & (np.diff(values.inputs.indptr) > 0))
            period, device = np.divmod(rows, len(names))
            labels = [(f"the {reading.name} of {names[k]}", reading.unit) for k in device]
            limited.append(_Limited(values.take(rows), lower[rows], upper[rows], period, labels))
    quantities, *columns, names_of = zip(*limited, strict=True)
    lower, upper, period = map(np.concatenate, columns)
    return RobustProblem(
        periods=periods,
        farms=farms.size,
        input_period=input_period,
        curvature=sparse.csr_array(curvature),
        slope=slope,
        constant=float(constant),
        setpoints=setpoints,
        quantities=Affine.stack(quantities),
        lower=lower,
        upper=upper,
        period=period,
        on_grid=np.arange(len(lower)) < periods * len(grid.lower),
        labels=[label for part in names_of for label in part],
    )


def _network_limits(
    grid: LinearGrid, setpoints: Affine, source: Affine, conditions: Conditions
) -> list[_Limited]:
    """The grid's quantities, and then the balance."""
    (periods,), size = conditions.shape, grid.slopes.shape[-1]

    def each_period(slopes: Array, offsets: Array) -> Affine:
        matrix = sparse.kron(sparse.eye_array(periods), sparse.csr_array(slopes), format="csr")
        direct = matrix @ setpoints.direct
        direct[:, 0] += offsets.ravel()
        return Affine(matrix @ setpoints.inputs, direct)

    flows = each_period(grid.slopes.reshape(-1, 2 * size), grid.idle(conditions))
    net = each_period(np.repeat([[1.0, 0.0]], size, axis=1), -grid.demand(conditions))
    balance, steps = Affine(net.inputs + source.inputs, net.direct), np.arange(periods)
    lower, upper = np.tile(grid.lower, periods), np.tile(grid.upper, periods)
    return [
        _Limited(flows, lower, upper, np.repeat(steps, len(grid.lower)), [*grid.labels] * periods),
        _Limited(balance, 0.0 * steps, 0.0 * steps, steps, [("the balance", "MW")] * periods),
    ]
