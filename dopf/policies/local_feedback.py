"""The projected-gradient controller with a learned local term (Liang, Huang and Zhao, 2025)."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError
from dopf.grid import Limits
from dopf.layers.equilibrium import fixed_point
from dopf.policies import contraction
from dopf.policies.contraction import Gains
from dopf.policies.economics import marginal_cost, price_curvature, project, scales, usual_tariff
from dopf.policies.neural import Affine, Standardise, generator
from dopf.policies.sensitivity import corner_sensitivities, usual_point, usual_sensitivity
from dopf.policies.uncontrolled import or_own_choice, own_choice, storing
from dopf.pytree import Array, PyTree
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task

#: The gains are few and must travel far, so they move this much faster than the weights.
_PACE = 5.0


class LocalFeedback(Policy):
    """Each device steps down its own cost, corrected by what it measures at its own node:

        x <- project(x - alpha (grad f(x) + network(d) + k v))

    ``v`` is the squared voltage, and ``d`` the load and the availability. Whatever the weights,
    the gains ``k`` are scaled so that the loop contracts. Batteries, vehicles and consumers are
    left to their own rule.

    Args:
        data: Sets the scale of the inputs, and the range over which contraction is ensured.
        hidden: The widths of each device's network.
        max_contraction: The largest contraction factor allowed.
        settled: Whether the loop reaches its equilibrium within each step, as it does where a step
            lasts minutes. Otherwise a step is one update.
    """

    def __init__(
        self,
        task: Task,
        data: Dataset,
        *,
        rngs: nnx.Rngs,
        hidden: tuple[int, ...] = (16, 16),
        max_contraction: float = 0.9,
        settled: bool = False,
    ) -> None:
        if not 0.5 < max_contraction < 1:
            raise InputError(f"max_contraction must be between 0.5 and 1, not {max_contraction}")
        if not task.devices.size:
            raise InputError(f"{task.network.name} has no device to control")
        wiring, sizes = task.devices.wiring, jax.device_get(scales(task))
        inputs = np.asarray(_local(task, data[data.spread(4096)]))
        self.standardise = Standardise(inputs)
        self.span, self.curvature = sizes.span, sizes.curvature
        self.max_contraction, self.settled = np.array(max_contraction), settled

        x, conditions = usual_point(task, data)
        controlled, usual = ~storing(task.devices, conditions), usual_sensitivity(task, data)
        # The loop leaves out the devices that do not respond to their voltage.
        loop = controlled[:, None, None] * controlled
        self.usual_voltage = wiring.mean(usual.squared)
        self.slope = loop * wiring.mean(usual.voltage, axis=0)
        self.corners = loop * wiring.mean(corner_sensitivities(task, data), axis=1)
        # Start on the edge of the box at worst: beyond it the projection passes no gradient.
        self.offset = x - np.asarray(_model_minimum(task, conditions, self.curvature))
        self.gain_unit = contraction.unit_gain(self.slope, self.curvature)
        # A price moves that minimum far beyond the box, so the own rule takes its place, and these
        # gains that of `gain_unit`.
        tariff = usual_tariff(data)
        dearer = np.array([[1.0], [0.0]]) * np.asarray(price_curvature(task, np.array([tariff])))
        priced = contraction.unit_gain(self.slope, self.curvature + dearer)
        self.priced: Any = nnx.data(priced if tariff else None)

        self.log_gain = _parameter(np.zeros((2, wiring.size)))
        self.rate_logit = _parameter(np.zeros(wiring.size))
        rng = generator(rngs)
        widths = (inputs.shape[-1], *hidden)
        self.layers = nnx.List(
            [_layers(wiring.size, *pair, rng) for pair in itertools.pairwise(widths)]
        )
        self.output = _layers(wiring.size, widths[-1] + widths[0], 2, None)

    @property
    def feedback(self) -> bool:  # type: ignore[override]
        return not self.settled

    @jax.jit
    def gains(self) -> Gains:
        """The step sizes and voltage gains in force, with their contraction factor."""
        least = 2 * (1 - self.max_contraction)
        rate = least + (1 - least) * jax.nn.sigmoid(_PACE * self.rate_logit[...] - 1)
        unit = self.gain_unit
        if self.priced is not None:
            unit = jnp.where(self.priced > 0, self.priced, unit)
        gain = unit * jnp.exp(_PACE * self.log_gain[...])
        return contraction.certify(rate, gain, self.corners, self.max_contraction)

    def start(self, task: Task, shape: tuple[int, ...]) -> Gains:
        return self.gains()

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        return self.act(task, observation, self.gains())[0]

    def act(self, task: Task, observation: Observation, memory: Gains) -> tuple[Dispatch, Gains]:
        conditions, state = observation.conditions, observation.devices
        if self.settled:
            return self.equilibrium(task, conditions, state=state, gains=memory)[0], memory
        assert observation.vm is not None
        aim = self._aim(task, conditions, memory, state)
        squared = task.devices.wiring.mean(observation.vm**2)
        x = _step(observation.setpoint.stacked, squared, aim, memory)
        return Dispatch.of(or_own_choice(task, x, conditions, state)), memory

    def settle(self, task: Task, conditions: Conditions, memory: Gains) -> Dispatch | None:
        if self.settled or storing(task.devices, conditions).any():
            return None
        return self.equilibrium(task, conditions, gains=memory, tolerance=1e-4)[0]

    def equilibrium(
        self,
        task: Task,
        conditions: Conditions,
        *,
        state: Any = None,
        gains: Gains | None = None,
        tolerance: float | None = None,
    ) -> tuple[Dispatch, Array]:
        """Where the loop comes to rest, with implicit gradients, and which samples got there.

        ``state`` is the devices', by default their initial one.
        """
        gains = self.gains() if gains is None else gains
        if tolerance is None:
            tolerance = 1e-8 if jnp.result_type(float) == jnp.float64 else 1e-4
        state = task.devices.initial_state() if state is None else state
        aim = self._aim(task, conditions, gains, state)
        start = aim - gains.gain * self.usual_voltage
        limits = task.devices.limits(conditions, state)
        own = or_own_choice(task, aim, conditions, state)
        loop = _Loop(task, conditions, limits, own, aim, gains, self.slope)
        flat = start.reshape(*conditions.shape, -1)
        free, converged = fixed_point(_on_grid, _on_line, tolerance, flat, loop)
        return Dispatch.of(loop.limited(free)), converged

    def _aim(self, task: Task, conditions: Conditions, gains: Gains, state: Any = None) -> Array:
        """Every term of the update that is free of the set-point and the voltage, in MW."""
        inputs = self.standardise(_local(task, conditions))
        features = inputs = jnp.moveaxis(inputs.reshape(-1, *inputs.shape[-2:]), 1, 0)
        for layer in self.layers:
            features = jax.nn.relu(layer(features))
        learned = jnp.transpose(self.output(jnp.concatenate([features, inputs], -1)), (1, 2, 0))
        learned = 0.25 * self.span * learned.reshape(*conditions.shape, *self.span.shape)
        aim = _model_minimum(task, conditions, self.curvature, state) + self.offset
        if self.priced is not None:
            aim = jnp.where(self.priced > 0, own_choice(task, conditions, state).stacked, aim)
        return aim + gains.gain * self.usual_voltage + learned


def _layers(devices: int, inputs: int, outputs: int, rng: np.random.Generator | None) -> Affine:
    """One layer per device, on (devices, samples, features). Zero without ``rng``."""
    shape = devices, inputs + 1, outputs
    both = np.zeros(shape) if rng is None else rng.normal(0, inputs**-0.5, shape)
    return Affine(both[:, 1:], both[:, :1])


def _parameter(value: Array) -> nnx.Param:
    return nnx.Param(jax.device_put(value))


@jax.jit
def _model_minimum(
    task: Task, conditions: Conditions, curvature: Array, state: Any = None
) -> Array:
    """The minimum of the cost's quadratic model: ``x - grad f(x) / curvature`` at any x.

    The cost is that of the devices' ``state``, by default their initial one.
    """
    first = task.devices.initial_state()
    state = first if state is None else state
    zero = jnp.zeros((*conditions.shape, 2, task.devices.size))
    anchor = project(task.devices.limits(conditions, first), zero)
    return anchor - marginal_cost(task, anchor, conditions, state) / curvature


@jax.jit
def _local(task: Task, conditions: Conditions) -> Array:
    """What each device knows besides its voltage, (..., devices, 3)."""
    loads = map(task.devices.wiring.total, (conditions.load_p, conditions.load_q))
    return jnp.stack(jnp.broadcast_arrays(*loads, conditions.availability), axis=-1)


def _step(x: Array, squared: Array, aim: Array, gains: Gains) -> Array:
    """The update before its projection."""
    return x + gains.rate * (aim - gains.gain * squared[..., None, :] - x)


class _Loop(PyTree):
    """What stays constant while the loop settles."""

    task: Task
    conditions: Conditions
    limits: Limits
    own: Array  #: the set-points of the devices that are left to their own rule
    aim: Array
    gains: Gains
    slope: Array

    def limited(self, free: Array) -> Array:
        x = project(self.limits, free.reshape(*free.shape[:-1], 2, -1))
        return jnp.where(storing(self.task.devices, self.conditions), self.own, x)


def _on_grid(free: Array, loop: _Loop) -> Array:
    x, task = loop.limited(free), loop.task
    squared = task.devices.wiring.mean(task.flow(Dispatch.of(x), loop.conditions).vm ** 2)
    return _step(x, squared, loop.aim, loop.gains).reshape(free.shape)


def _on_line(free: Array, loop: _Loop) -> Array:
    x = loop.limited(free)
    squared = jnp.einsum("...cd,ncd->...n", x, loop.slope, precision="highest")
    return _step(x, squared, loop.aim, loop.gains).reshape(free.shape)
