"""Limits and costs of generators and devices, for any program.

A device that `Dynamics` cannot describe plugs in here: it registers its cost with `device_cost`
and, if more binds it than `Devices.limits`, its equations with `device_constraints`.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from dopf.devices import Devices
from dopf.errors import InputError
from dopf.grid import Cost, Limits
from dopf.opf.model import Model
from dopf.opf.program import Expression, Inputs
from dopf.pytree import Array


@functools.singledispatch
def device_constraints(devices: Devices, model: Model) -> None:
    """State what the devices can do. `dopf.opf.resources` has the default."""
    raise InputError(f"expected Devices, not {type(devices).__name__}")


def add_limits(model: Model, limits: Callable[[Inputs], Limits]) -> None:
    """Keep the set-points within boxes, circles and half-planes that may change between solves."""
    program, unit, devices = model.program, model.unit, model.devices
    for name, variable in ("p", model.p_per_unit), ("q", model.q_per_unit):
        lower, upper = (_field(limits, f"{name}_{side}", unit) for side in ("min", "max"))
        program.bound(name, variable, lower, upper)
    nominal = limits(program.nominal)

    def finite(values: Array) -> Array:
        return np.flatnonzero(np.isfinite(program.evaluate(lambda _: values, devices.size)).all(0))

    if nominal.s_max is not None and len(circled := finite(nominal.s_max)):
        read = _field(limits, "s_max", unit)
        radius = program.parameter(
            "s_max", len(circled), lambda x: program.evaluate(read, devices.size, x)[:, circled]
        )
        parts = [program.take(x, circled) for x in (model.p_per_unit, model.q_per_unit)]
        program.within("s_max", parts, radius)
    if nominal.cuts is None:
        return
    shape = (program.periods, devices.size, *nominal.cuts.shape[-2:])
    rows, cuts = np.nonzero(np.isfinite(np.broadcast_to(nominal.cuts, shape)[..., 2]).all(0))

    def coefficient(k: int) -> Expression:
        def read(inputs: Inputs) -> Array:
            return jnp.broadcast_to(jnp.asarray(limits(inputs).cuts), shape)[:, rows, cuts, k]

        return program.parameter(f"cut_{'abc'[k]}", len(rows), read)

    if len(rows):
        p, q = (program.take(x, rows) for x in (model.p_per_unit, model.q_per_unit))
        side = program.times(coefficient(0), p) + program.times(coefficient(1), q)
        program.at_most("cuts", side - coefficient(2) * (1 / unit))


def _field(limits: Callable[[Inputs], Limits], name: str, unit: float) -> Callable[[Inputs], Array]:
    return lambda inputs: getattr(limits(inputs), name) / unit


@functools.singledispatch
def device_cost(devices: Devices, model: Model) -> list[float]:
    """Add `Devices.cost` to the program, and return the typical size of each of its terms."""
    raise InputError(
        f"the cost of {type(devices).__name__} devices has no algebraic form; define their "
        "method `describe`"
    )


def add_curves(
    model: Model, name: str, units: tuple[str, ...], cost: Cost, power: Expression, least: Array
) -> list[float]:
    """Add the cost of ``power``, given in ``model.unit`` and no less than ``least`` MW or Mvar.

    Returns what each unit with a cost charges for a typical power. Constant terms are left out.
    """
    program, unit = model.program, model.unit
    slopes, intercepts = np.asarray(cost.slopes) * unit, np.asarray(cost.intercepts)
    polynomial = np.asarray(cost.polynomial) * unit ** np.arange(cost.polynomial.shape[1])
    sizes = np.abs(polynomial[:, 1:]).sum(1) + np.abs(slopes).max(1)
    bent = np.ptp(slopes, axis=1) > 0
    polynomial[:, 1] += np.where(bent, 0.0, slopes[:, 0])
    for degree in range(1, polynomial.shape[1]):
        weights = polynomial[:, degree]
        concave = (weights < 0) | ((weights > 0) & (degree % 2 == 1) & (np.asarray(least) < 0))
        if model.grid.convex and degree > 1 and concave.any():
            raise InputError(
                f"{model.network.name}: the term of degree {degree} in the cost of "
                f"{units[np.argmax(concave)]} is not convex; only the AC model can take it"
            )
        if len(rows := np.flatnonzero(weights)):
            program.costs.append(program.powers(weights[rows], program.take(power, rows), degree))
    if len(rows := np.flatnonzero(bent)):
        # A repeated segment would leave the multipliers without a unique value.
        lines = np.broadcast_arrays(np.arange(len(rows))[:, None], slopes[rows], intercepts[rows])
        owner, slope, offset = np.unique(np.stack(lines, axis=-1).reshape(-1, 3), axis=0).T
        owner = owner.astype(int)
        size = sizes[rows][owner]
        height = program.variable(f"{name}_cost", len(rows))
        line = program.times(slope / size, program.take(power, rows[owner]))
        line += program.constant(offset / size)
        program.at_most(f"{name}_segments", line - program.take(height, owner))
        program.costs.append(program.powers(sizes[rows], height, 1))
    return sizes[sizes > 0].tolist()
