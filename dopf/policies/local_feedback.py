"""The projected-gradient controller with a learned local term (Liang, Huang and Zhao, 2025)."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError
from dopf.layers.equilibrium import fixed_point
from dopf.policies import contraction
from dopf.policies.contraction import Gains
from dopf.policies.economics import marginal_cost, project, scales
from dopf.policies.neural import Affine, Standardise, generator
from dopf.policies.sensitivity import corner_sensitivities, usual_point, usual_sensitivity
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task

#: The gains are few and must travel far, so they move this much faster than the weights.
_PACE = 5.0


class LocalFeedback(Policy):
    """Each device steps down its own cost, corrected by what it measures at its own node:

        x <- project(x - alpha (grad f(x) + network(d) + k v))

    ``v`` is the squared voltage, and ``d`` the load and the availability. Whatever the weights,
    the gains ``k`` are scaled so that the loop contracts.

    Args:
        data: Sets the scale of the inputs, and the range over which contraction is ensured.
        hidden: The widths of each device's network.
        max_contraction: The largest contraction factor allowed.
    """

    def __init__(
        self,
        task: Task,
        data: Dataset,
        *,
        rngs: nnx.Rngs,
        hidden: tuple[int, ...] = (16, 16),
        max_contraction: float = 0.9,
    ) -> None:
        if not 0.5 < max_contraction < 1:
            raise InputError(f"max_contraction must be between 0.5 and 1, not {max_contraction}")
        if not task.devices.size:
            raise InputError(f"{task.network.name} has no device to control")
        nodes, sizes = task.devices.node, jax.device_get(scales(task))
        inputs = np.asarray(_local(task, data[data.spread(4096)]))
        self.standardise = Standardise(inputs)
        self.span, self.curvature = sizes.span, sizes.curvature
        self.max_contraction = np.array(max_contraction)

        squared, slope = usual_sensitivity(task, data)
        self.usual_voltage, self.slope = squared[nodes], slope[nodes]
        self.corners = corner_sensitivities(task, data)[:, nodes]
        # Start on the edge of the box at worst: beyond it the projection passes no gradient.
        x, conditions = usual_point(task, data)
        self.offset = x - np.asarray(_own_choice(task, conditions, self.curvature))

        self.gain_unit = contraction.unit_gain(self.slope, self.curvature)
        self.log_gain = _parameter(np.zeros((2, len(nodes))))
        self.rate_logit = _parameter(np.zeros(len(nodes)))
        rng = generator(rngs)
        widths = (inputs.shape[-1], *hidden)
        self.layers = nnx.List(
            [_layers(len(nodes), *pair, rng) for pair in itertools.pairwise(widths)]
        )
        self.output = _layers(len(nodes), widths[-1] + widths[0], 2, None)

    @jax.jit
    def gains(self) -> Gains:
        """The step sizes and voltage gains in force, with their contraction factor."""
        least = 2 * (1 - self.max_contraction)
        rate = least + (1 - least) * jax.nn.sigmoid(_PACE * self.rate_logit[...] - 1)
        gain = self.gain_unit * jnp.exp(_PACE * self.log_gain[...])
        return contraction.certify(rate, gain, self.corners, self.max_contraction)

    def start(self, task: Task, shape: tuple[int, ...]) -> Gains:
        return self.gains()

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        return self.act(task, observation, self.gains())[0]

    def act(self, task: Task, observation: Observation, memory: Gains) -> tuple[Dispatch, Gains]:
        assert observation.vm is not None
        aim = self._aim(task, observation.conditions, memory, observation.devices)
        squared = observation.vm[..., task.devices.node] ** 2
        return Dispatch.of(_step(observation.setpoint.stacked, squared, aim, memory)), memory

    def settle(self, task: Task, conditions: Conditions, memory: Gains) -> Dispatch:
        return self.equilibrium(task, conditions, gains=memory, tolerance=1e-4)[0]

    def equilibrium(
        self,
        task: Task,
        conditions: Conditions,
        *,
        gains: Gains | None = None,
        tolerance: float | None = None,
    ) -> tuple[Dispatch, Array]:
        """Where the loop comes to rest, with implicit gradients, and which samples got there.

        The devices are in their initial state.
        """
        gains = self.gains() if gains is None else gains
        if tolerance is None:
            tolerance = 1e-8 if jnp.result_type(float) == jnp.float64 else 1e-4
        aim = self._aim(task, conditions, gains)
        start = aim - gains.gain * self.usual_voltage
        given = task, conditions, aim, gains, self.slope
        flat = start.reshape(*conditions.shape, -1)
        free, converged = fixed_point(_on_grid, _on_line, tolerance, flat, given)
        return Dispatch.of(_limited(free, task, conditions)), converged

    def _aim(self, task: Task, conditions: Conditions, gains: Gains, state: Any = None) -> Array:
        """Every term of the update that is free of the set-point and the voltage, in MW."""
        inputs = self.standardise(_local(task, conditions))
        features = inputs = jnp.moveaxis(inputs.reshape(-1, *inputs.shape[-2:]), 1, 0)
        for layer in self.layers:
            features = jax.nn.relu(layer(features))
        learned = jnp.transpose(self.output(jnp.concatenate([features, inputs], -1)), (1, 2, 0))
        learned = 0.25 * self.span * learned.reshape(*conditions.shape, *self.span.shape)
        fixed = self.offset + gains.gain * self.usual_voltage
        return _own_choice(task, conditions, self.curvature, state) + fixed + learned


def _layers(devices: int, inputs: int, outputs: int, rng: np.random.Generator | None) -> Affine:
    """One layer per device, on (devices, samples, features). Zero without ``rng``."""
    shape = devices, inputs + 1, outputs
    both = np.zeros(shape) if rng is None else rng.normal(0, inputs**-0.5, shape)
    return Affine(both[:, 1:], both[:, :1])


def _parameter(value: Array) -> nnx.Param:
    return nnx.Param(jax.device_put(value))


@jax.jit
def _own_choice(task: Task, conditions: Conditions, curvature: Array, state: Any = None) -> Array:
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
    nodes = task.devices.node
    loads = conditions.load_p[..., nodes], conditions.load_q[..., nodes]
    return jnp.stack(jnp.broadcast_arrays(*loads, conditions.availability), axis=-1)


def _step(x: Array, squared: Array, aim: Array, gains: Gains) -> Array:
    """The update before its projection."""
    return x + gains.rate * (aim - gains.gain * squared[..., None, :] - x)


def _limited(free: Array, task: Task, conditions: Conditions) -> Array:
    limits = task.devices.limits(conditions, task.devices.initial_state())
    return project(limits, free.reshape(*free.shape[:-1], 2, -1))


def _on_grid(free: Array, given: Any) -> Array:
    task, conditions, aim, gains, _ = given
    x = _limited(free, task, conditions)
    squared = task.flow(Dispatch.of(x), conditions).vm[..., task.devices.node] ** 2
    return _step(x, squared, aim, gains).reshape(free.shape)


def _on_line(free: Array, given: Any) -> Array:
    task, conditions, aim, gains, slope = given
    x = _limited(free, task, conditions)
    squared = jnp.einsum("...cd,ncd->...n", x, slope, precision="highest")
    return _step(x, squared, aim, gains).reshape(free.shape)
