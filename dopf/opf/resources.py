"""The equations of devices with a memory, which link the periods of a program.

Batteries are relaxed: the energy gained in a period lies in the convex hull of `Battery.gain`,
which is what charging and discharging by turns within the period could reach.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Chargers, Conditions, Consumers, Devices, Dispatch, Ramping, Storage
from dopf.devices.storage import Battery
from dopf.grid import Limits
from dopf.opf.members import MemberProgram, once
from dopf.opf.model import Model
from dopf.opf.program import Expression, Inputs
from dopf.opf.units import add_limits, device_constraints, device_cost
from dopf.pytree import Array


@functools.singledispatch
def previous(program: Any, name: str, expression: Expression) -> Expression:
    """An expression's value one period earlier, and zero in the first period."""
    if program.periods == 1:
        return program.constant(np.zeros(expression.shape[1]))
    return np.eye(program.periods, k=-1) @ expression


@previous.register
def _(program: MemberProgram, name: str, expression: Expression) -> Expression:
    return previous(program.whole, program.named(name), expression)


@jax.jit
def _idle_states(devices: Devices, conditions: Conditions, state: Any) -> Any:
    def step(state: Any, now: Conditions) -> tuple[Any, Any]:
        return devices.transition(Dispatch.of(jnp.zeros((2, devices.size))), now, state), state

    return jax.lax.scan(step, devices.initial_state() if state is None else state, conditions)[1]


def _idle(devices: Devices, inputs: Inputs) -> Any:
    """The state ahead of each period if the devices did nothing. Its clocks hold in any case."""
    return _idle_states(devices, inputs.conditions, inputs.state)


def _first(inputs: Inputs) -> Array:
    return np.arange(inputs.conditions.shape[0])[:, None] == 0


def _add_limits(model: Model, later: Callable[[Inputs], Limits]) -> None:
    """The first period has the limits of the given state, and the others those of any state."""
    devices = model.devices

    def limits(inputs: Inputs) -> Limits:
        now, wide = devices.limits(inputs.conditions[0], inputs.state), later(inputs)
        return wide.replace(
            p_min=jnp.where(_first(inputs), now.p_min, wide.p_min),
            p_max=jnp.where(_first(inputs), now.p_max, wide.p_max),
        )

    add_limits(model, limits)


@device_constraints.register
def _(devices: Ramping, model: Model) -> None:
    program, rows = model.program, np.flatnonzero(np.isfinite(devices.ramp))
    _add_limits(model, lambda inputs: devices.available(inputs.conditions))
    if not len(rows):
        return
    p = program.take(model.p_per_unit, rows)
    rise = p - previous(program, "output", p)
    for side, (name, sign) in enumerate((("ramp_down", -1), ("ramp_up", 1))):

        def most(inputs: Inputs, side: int = side) -> Array:
            return devices.ramps(inputs.conditions)[side][:, rows] / model.unit

        program.at_most(name, sign * rise - program.parameter(name, len(rows), most))


def _add_gain(devices: Battery, model: Model, gain: Expression) -> None:
    """Tie the energy gained, in ``model.unit`` times an hour, to the set-point."""
    program, p = model.program, model.p_per_unit
    slope, offset = (np.asarray(x) for x in devices.chord())
    below = program.times(slope, p) + program.constant(offset / model.unit) - gain
    lossy = np.flatnonzero(offset < 0)
    program.equal("gain", program.take(below, np.flatnonzero(offset >= 0)))
    if not len(lossy):
        return
    program.at_most("least_gain", program.take(below, lossy))
    for name, rate in ("charging", devices.charging), ("discharging", 1 / devices.discharging):
        above = gain + program.times(devices.hours * np.asarray(rate), p)
        program.at_most(name, program.take(above, lossy))


def _add_squares(model: Model, weights: Array, per_unit: Expression) -> list[float]:
    """Add ``weights`` times the square of a power or an energy, and return the terms' sizes."""
    program, weights = model.program, np.asarray(weights) * model.unit**2
    if len(rows := np.flatnonzero(weights)):
        program.costs.append(program.powers(weights[rows], program.take(per_unit, rows), 2))
    return weights[rows].tolist()


@device_constraints.register
def _(devices: Storage, model: Model) -> None:
    program, unit = model.program, model.unit
    _add_limits(model, lambda _: devices.rating)
    energy = program.variable("energy", devices.size)

    def reachable(side: int, inputs: Inputs) -> Array:
        return devices.reachable(_idle(devices, inputs).left - 1)[side] / unit

    program.bound("energy", energy, *(functools.partial(reachable, side) for side in (0, 1)))
    start = program.parameter(
        "start", devices.size, lambda x: _first(x) * _idle(devices, x).energy / unit
    )
    _add_gain(devices, model, energy - previous(program, "energy", energy) - start)


@device_cost.register
def _(devices: Storage, model: Model) -> list[float]:
    return _add_squares(model, devices.wear(1.0, devices.capacity), model.p_per_unit)


def _vehicles(devices: Chargers, inputs: Inputs) -> Any:
    return devices.present(inputs.conditions, _idle(devices, inputs))


def _vehicle_energy(model: Model) -> Expression:
    """What the vehicle at each point holds after each period."""
    return once(model, "energy", lambda: model.program.variable("energy", model.devices.size))


@device_constraints.register
def _(devices: Chargers, model: Model) -> None:
    program, size, energy = model.program, devices.size, _vehicle_energy(model)

    def plugged(inputs: Inputs) -> Limits:
        present = _vehicles(devices, inputs).stay > 0
        return jax.tree.map(lambda side: present * side, devices.rating)

    def staying(inputs: Inputs) -> Array:
        arriving = inputs.conditions.signals.get("ev_stay", 0.0) > 0
        return (_idle(devices, inputs).stay > 0) & ~(_first(inputs) | arriving)

    def brought(inputs: Inputs) -> Array:
        return ~staying(inputs) * _vehicles(devices, inputs).energy / model.unit

    _add_limits(model, plugged)
    program.bound(
        "energy", energy, lambda _: 0.0, lambda x: _vehicles(devices, x).capacity / model.unit
    )
    kept = program.parameter("staying", size, staying)
    before = program.times(kept, previous(program, "energy", energy))
    _add_gain(devices, model, energy - before - program.parameter("brought", size, brought))


@device_cost.register
def _(devices: Chargers, model: Model) -> list[float]:
    program, size = model.program, devices.size

    def due(inputs: Inputs) -> Array:
        vehicles = _vehicles(devices, inputs)
        return (vehicles.stay == 1) * vehicles.target / model.unit

    def cycles(inputs: Inputs) -> Array:
        capacity = _vehicles(devices, inputs).capacity
        return devices.hours / jnp.where(capacity > 0, capacity, jnp.inf)

    lacking = program.variable("lacking", size)
    program.bound("lacking", lacking, lambda inputs: -due(inputs), due)
    program.at_most("due", program.parameter("due", size, due) - _vehicle_energy(model) - lacking)
    _add_squares(model, devices.shortfall, lacking)
    if np.any(devices.degradation):
        moved = program.times(program.parameter("cycles", size, cycles), model.p_per_unit)
        _add_squares(model, devices.degradation, moved)
    # Far less than a typical power is ever lacking, so these terms say nothing of the scale.
    return []


@device_constraints.register
def _(devices: Consumers, model: Model) -> None:
    def box(inputs: Inputs) -> Limits:
        return devices.limits(inputs.conditions).replace(q_min=-np.inf, q_max=np.inf, cuts=None)

    add_limits(model, box)
    follows = model.program.times(np.asarray(devices.reactive), model.p_per_unit)
    model.program.equal("power_factor", model.q_per_unit - follows)


@device_cost.register
def _(devices: Consumers, model: Model) -> list[float]:
    program, size = model.program, devices.size

    def parameter(name: str, read: Callable[[Any, Array], Array]) -> Expression:
        return program.parameter(name, size, lambda x: read(_idle(devices, x), _first(x)))

    backlog = program.variable("backlog", size)
    kept = parameter("same_day", lambda state, _: state.left < devices.steps)
    before = program.times(kept, previous(program, "backlog", backlog))
    before += parameter("backlog_start", lambda state, first: first * state.unserved / model.unit)
    program.equal("backlog", backlog - before - devices.hours * model.p_per_unit)
    last = parameter("last", lambda state, _: state.left == 1)
    _add_squares(model, devices.unserved, program.times(last, backlog))
    return _add_squares(model, devices.shifting * devices.hours**2, model.p_per_unit)
