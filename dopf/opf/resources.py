"""The `Dynamics` of any device as the equations and the cost of a program.

Stores are relaxed: the energy gained in a period lies in the convex hull of `Dynamics.gain`, which
is what charging and discharging by turns within the period could reach.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Devices, Dynamics
from dopf.devices.base import idle_states
from dopf.errors import InputError
from dopf.grid import Cost, Limits
from dopf.opf.members import MemberProgram, once
from dopf.opf.model import Model
from dopf.opf.program import Expression, Inputs, Read
from dopf.opf.units import add_curves, add_limits, device_constraints, device_cost
from dopf.pytree import Array

#: In ``model.unit`` times an hour, this stands for no bound on a store's energy.
_FAR = 1e3


@functools.singledispatch
def previous(program: Any, name: str, expression: Expression) -> Expression:
    """An expression's value one period earlier, and zero in the first period."""
    if program.periods == 1:
        return program.constant(np.zeros(expression.shape[1]))
    return np.eye(program.periods, k=-1) @ expression


@previous.register
def _(program: MemberProgram, name: str, expression: Expression) -> Expression:
    return previous(program.whole, program.named(name), expression)


def has_own_constraints(model: Model) -> bool:
    """Whether more binds the devices than `Devices.limits` does in each period."""
    if device_constraints.dispatch(type(model.devices)) is not add_dynamics:
        return True
    return model.devices.described and _nominal(model).linked


def _described(devices: Devices, inputs: Inputs) -> Dynamics:
    return devices.describe(
        inputs.conditions, idle_states(devices, inputs.conditions, inputs.state)
    )


def _nominal(model: Model) -> Dynamics:
    """Shows which fields the devices give, and has those that are the same in every step."""
    return once(model, "dynamics", lambda: _described(model.devices, model.program.nominal))


def _constant(model: Model, name: str) -> Array:
    return np.broadcast_to(np.asarray(getattr(_nominal(model), name), float), model.devices.size)


def _reading(model: Model, get: Callable[[Dynamics], Array]) -> Read:
    return lambda inputs: get(_described(model.devices, inputs))


def _parameter(model: Model, name: str, get: Callable[[Dynamics], Array]) -> Expression:
    return model.program.parameter(name, model.devices.size, _reading(model, get))


def _first(inputs: Inputs) -> Array:
    return np.arange(inputs.conditions.shape[0])[:, None] == 0


def _energy(model: Model) -> Expression:
    """What each store holds after each period, in ``model.unit`` times an hour."""
    return once(model, "energy", lambda: model.program.variable("energy", model.devices.size))


@device_constraints.register
def add_dynamics(devices: Devices, model: Model) -> None:
    """Devices without a description have their `Devices.limits` in every period."""
    if not devices.described:
        add_limits(model, lambda inputs: devices.limits(inputs.conditions, inputs.state))
        return
    nominal = _nominal(model)

    def limits(inputs: Inputs) -> Limits:
        wide = _described(devices, inputs).limits
        if nominal.q_per_p is not None:
            wide = wide.replace(q_min=-np.inf, q_max=np.inf)
        if not nominal.linked:
            return wide
        # The first period is the one that is applied, so its limits are not relaxed.
        now = devices.limits(inputs.conditions[0], inputs.state)
        return wide.replace(
            p_min=jnp.where(_first(inputs), now.p_min, wide.p_min),
            p_max=jnp.where(_first(inputs), now.p_max, wide.p_max),
        )

    add_limits(model, limits)
    if nominal.q_per_p is not None:
        follows = model.program.times(_constant(model, "q_per_p"), model.p_per_unit)
        model.program.equal("power_factor", model.q_per_unit - follows)
    if nominal.output is not None:
        _add_ramps(model)
    if nominal.energy is not None:
        _add_state_equation(model)


_dynamics = jax.jit(Devices.dynamics)


def _add_ramps(model: Model) -> None:
    program, devices = model.program, model.devices
    tightest = _reading(model, lambda x: np.minimum(x.ramp_down, x.ramp_up))
    if not len(rows := np.flatnonzero(np.isfinite(program.evaluate(tightest, devices.size)[0]))):
        return
    p = program.take(model.p_per_unit, rows)
    rise = p - previous(program, "output", p)
    for name, sign in ("ramp_down", -1), ("ramp_up", 1):

        def most(inputs: Inputs, name: str = name) -> Array:
            steps = _dynamics(devices, inputs.conditions, inputs.state)
            ramp = jnp.minimum(jnp.where(_first(inputs), np.inf, getattr(steps, name)), steps.span)
            return ramp[:, rows] / model.unit

        program.at_most(name, sign * rise - program.parameter(name, len(rows), most))


def _add_state_equation(model: Model) -> None:
    program, devices, unit, energy = model.program, model.devices, model.unit, _energy(model)

    def inflow(inputs: Inputs) -> Array:
        own = _described(devices, inputs)
        return (own.inflow + _first(inputs) * own.kept * own.energy) / unit

    low, high = (
        _reading(model, lambda x: x.energy_min / unit),
        _reading(model, lambda x: x.energy_max / unit),
    )
    program.bound("energy", energy, low, high)
    before = previous(program, "energy", energy)
    if _nominal(model).gives("kept"):
        before = program.times(_parameter(model, "kept", lambda x: x.kept), before)
    gain, p = energy - before - program.parameter("inflow", devices.size, inflow), model.p_per_unit
    slope, offset = _chord(model)
    below = program.times(slope, p) + program.constant(offset / unit) - gain
    program.equal("gain", program.take(below, np.flatnonzero(offset >= 0)))
    if len(lossy := np.flatnonzero(offset < 0)):
        program.at_most("least_gain", program.take(below, lossy))
        for name in "charging", "discharging":
            above = gain + program.times(_constant(model, name), p)
            program.at_most(name, program.take(above, lossy))


def _chord(model: Model) -> Array:
    line = [np.asarray(x) + np.zeros(model.devices.size) for x in _nominal(model).chord()]
    if np.ndim(line[0]) > 1 and np.any(
        _constant(model, "charging") != _constant(model, "discharging")
    ):
        raise InputError(
            f"{type(model.devices).__name__}: a store with losses whose limits vary must give a "
            "`rating` in its description"
        )
    return [np.atleast_2d(x)[0] for x in line]


def _add_squares(model: Model, weights: Array, per_unit: Expression) -> None:
    """Add ``weights`` times the square of a power or an energy."""
    program, weights = model.program, weights * model.unit**2
    if len(rows := np.flatnonzero(weights)):
        program.costs.append(program.powers(weights[rows], program.take(per_unit, rows), 2))


@device_cost.register
def _(devices: Devices, model: Model) -> list[float]:
    """What the set-points cost at zero is left out."""
    if not devices.described:
        return device_cost.dispatch(object)(devices, model)
    program, nominal, weight = model.program, _nominal(model), _constant(model, "weight")
    free, rating = Cost.quadratic(np.zeros(devices.size)), nominal.rating or nominal.limits
    cost_p, cost_q = nominal.cost_p or free, nominal.cost_q or free
    if nominal.gives("price") or (nominal.gives("preferred") and weight.any()):
        pull = _parameter(model, "pull", lambda x: -x.price - 2 * weight * x.scale**2 * x.preferred)
        program.costs.append(program.total(program.times(pull, model.p)))
    if not nominal.gives("scale"):
        cost_p = cost_p.replace(polynomial=np.array(cost_p.polynomial, float))
        cost_p.polynomial[:, 2] += weight
    elif weight.any():
        scale = _parameter(model, "scale", lambda x: x.scale)
        _add_squares(model, weight, program.times(scale, model.p_per_unit))
    if nominal.energy is not None:
        # Far less than a typical power is ever lacking, so these terms say nothing of the scale.
        _add_target(model)
    if nominal.energy is not None and nominal.gives("band_price"):
        _add_band(model)
    return [
        *add_curves(model, "p", devices.names, cost_p, model.p_per_unit, rating.p_min),
        *add_curves(model, "q", devices.names, cost_q, model.q_per_unit, rating.q_min),
    ]


def _beyond(
    model: Model, name: str, sign: int, level: Callable[[Dynamics], Array], *, signed: bool = False
) -> Expression:
    """A variable no less than the stored energy's distance below ``level``, or with a ``sign`` of
    -1 above it. An infinite level does not count. Unless ``signed``, it is at least zero.
    """
    program, unit = model.program, model.unit

    def levels(own: Dynamics) -> tuple[Array, Array]:
        """The least that the energy times ``sign`` should be, and the least that it can."""
        least = jnp.maximum(sign * (own.energy_min if sign > 0 else own.energy_max) / unit, -_FAR)
        return jnp.maximum(sign * level(own) / unit, least), least

    room = _reading(model, lambda own: jnp.subtract(*levels(own)))
    missed = program.variable(name, model.devices.size)
    program.bound(name, missed, lambda inputs: -room(inputs) if signed else 0.0, room)
    wanted = _parameter(model, f"{name}_level", lambda own: levels(own)[0])
    program.at_most(name, wanted - sign * _energy(model) - missed)
    return missed


def _add_band(model: Model) -> None:
    """The cost of the stored energy's distance from its band."""
    program = model.program
    below = _beyond(model, "below", 1, lambda x: jnp.where(x.band_price > 0, x.band_min, -np.inf))
    above = _beyond(model, "above", -1, lambda x: jnp.where(x.band_price > 0, x.band_max, np.inf))
    price = _parameter(model, "band_price", lambda x: x.band_price * model.unit)
    program.costs.append(program.total(program.times(price, below + above)))


def _add_target(model: Model) -> None:
    """The cost of the stored energy's distance from its target."""
    program, unit, energy = model.program, model.unit, _energy(model)
    shortfall, surplus = _constant(model, "shortfall"), _constant(model, "surplus")
    if (both := np.minimum(shortfall, surplus)).any():
        away = program.times(_parameter(model, "due", lambda x: x.due), energy)
        if _nominal(model).gives("target"):
            away -= _parameter(model, "target", lambda x: x.due * x.target / unit)
        _add_squares(model, both, away)

    for name, sign, weights in ("shortfall", 1, shortfall - both), ("surplus", -1, surplus - both):

        def target(own: Dynamics, sign: int = sign) -> Array:
            return jnp.where(own.due > 0, own.target, -sign * np.inf)

        if weights.any():
            _add_squares(model, weights, _beyond(model, name, sign, target, signed=True))
