"""The centralised online primal-dual controller of Dall'Anese and Simonetto."""

import copy
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.devices import Dispatch
from dopf.errors import InputError
from dopf.flow import Flow
from dopf.policies.economics import marginal_cost, price_curvature, project, scales, usual_tariff
from dopf.policies.sensitivity import branch_powers, usual_sensitivity
from dopf.policies.uncontrolled import or_own_choice, own_choice, storing
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task

#: Of the lower and upper voltage limits, (..., 2, nodes), and of the ratings, (..., terminals, 2).
Multipliers = tuple[Array, Array]
#: The largest gain of the multipliers' loop. It oscillates from 2 on, and slopes vary with load.
_LOOP_GAIN = 1.7


class PrimalDual(Policy):
    """Multipliers integrate the excess over every voltage limit and branch rating, and the devices
    descend on them. Batteries, vehicles and consumers are left to their own rule.

    Args:
        rate: The primal step, as a share of the inverse of the cost's curvature.
        gain: The dual step. At 1, one step cancels an excess at the most sensitive node.
        leak: The share of each multiplier that a step forgets: the dual regularisation.
        margin: How far inside the voltage limits the controller aims, in p.u. It keeps ten times
            that share of each rating free.
        iterations: Rounds of measuring and updating in each step. A real controller makes many
            where a step lasts minutes.
    """

    def __init__(
        self,
        task: Task,
        data: Dataset,
        *,
        rate: float = 1.0,
        gain: float = 0.1,
        leak: float = 0.0,
        margin: float = 0.0,
        iterations: int = 1,
    ) -> None:
        if iterations < 1:
            raise InputError(f"iterations must be at least 1, not {iterations}")
        curvature = np.asarray(scales(task).curvature)
        limits = task.devices.limits(data[0], task.devices.initial_state())
        if limits.s_max is not None or limits.cuts is not None:
            # A projection that couples p and q finds the optimum only if their steps are equal.
            curvature = np.broadcast_to(curvature.max(axis=0), curvature.shape)
        self.curvature, self.iterations = np.array(curvature), iterations
        self.priced: Any = nnx.data(np.ones(()) if usual_tariff(data) else None)
        slopes = usual_sensitivity(task, data)
        self.slope = slopes.voltage
        self.branch_slope: Any = nnx.data(slopes.branch if len(task.rated) else None)
        self.rate, self.gain = np.array(rate, float), np.array(gain, float)
        self.leak, self.margin = np.array(leak, float), np.array(margin, float)

    def candidates(self, task: Task) -> list["PrimalDual"]:
        """Settings to tune among."""
        gains, margins = (0.03, 0.06, 0.125, 0.25, 0.5, 1.0), (0.0, 3e-4, 1e-3, 3e-3)
        grid: Any = (0.5, 1.0), gains, (0.0, 1e-3), margins
        if self.iterations > 1:
            # Each trial is dear, and near the equilibrium the rate and the leak matter little.
            grid = (1.0,), gains, (0.0,), (1e-3, 3e-3)
        found = []
        for settings in itertools.product(*grid):
            other = copy.copy(self)
            other.rate, other.gain, other.leak, other.margin = map(np.array, settings)
            found.append(other)
        return found

    def start(self, task: Task, shape: tuple[int, ...]) -> Multipliers:
        return jnp.zeros((*shape, 2, task.network.size)), jnp.zeros((*shape, len(task.rated), 2))

    def act(
        self, task: Task, observation: Observation, memory: Multipliers
    ) -> tuple[Dispatch, Multipliers]:
        conditions, state = observation.conditions, observation.devices
        own = own_choice(task, conditions, state).stacked
        # A price makes the cost nearly linear, and the iteration circles without a regulariser.
        priced = 0.0 if self.priced is None else self.priced
        regulariser = priced * price_curvature(task, conditions.tariff)
        step = ~storing(task.devices, conditions) / (self.curvature + regulariser)

        def update(_: int, now: tuple[Array, Multipliers]) -> tuple[Array, Multipliers]:
            x, (of_voltages, of_ratings) = now
            vm, gradient = observation.vm, regulariser * (x - own)
            watches = len(task.rated) and self.branch_slope is not None
            if watches or self.iterations > 1:
                flow = task.flow(Dispatch.of(x), conditions)
                vm = vm if self.iterations == 1 else task.sensors.read(flow)
            if watches:
                of_ratings = self._price_ratings(task, flow, of_ratings, step)
                gradient += _weighted("...tk,tkcd->...cd", of_ratings, self.branch_slope)
            of_voltages = self._price_voltages(task, vm, of_voltages, step)
            net = of_voltages[..., 1, :] - of_voltages[..., 0, :]
            gradient += _weighted("...n,ncd->...cd", net, self.slope)
            gradient += marginal_cost(task, x, conditions, state)
            x = or_own_choice(task, x - self.rate * step * gradient, conditions, state)
            return project(observation.limits, x), (of_voltages, of_ratings)

        first = observation.setpoint.stacked, memory
        x, memory = jax.lax.fori_loop(0, self.iterations, update, first)
        return Dispatch.of(x), memory

    def _price_voltages(self, task: Task, vm: Array, multipliers: Array, step: Array) -> Array:
        network = task.network
        low, high = jnp.maximum(network.v_min + self.margin, 0), network.v_max - self.margin
        excess = jnp.stack([low**2 - vm**2, jnp.maximum(vm**2 - high**2, -1.0)], axis=-2)
        excess = jnp.where(vm[..., None, :] > 0, excess, 0.0)
        rate = self._dual_step(self.slope, step)
        if self.iterations > 1:
            rate = jnp.minimum(rate, self._stable_step((excess > 0) | (multipliers > 0), step))
        return jnp.maximum((1 - self.leak) * multipliers + rate * excess, 0)

    def _stable_step(self, active: Array, step: Array) -> Array:
        """The dual step per node, (..., 1, nodes), up to which the ``active`` limits settle.

        Their multipliers all act on the same devices, so the more there are, the less each may
        move. This is Gershgorin's bound on the loop's gain.
        """
        size = jnp.abs(self.slope)
        together = _weighted("...n,ncd->...cd", active.sum(axis=-2).astype(size.dtype), size)
        response = _weighted("...cd,ncd->...n", step * together, size)
        return _LOOP_GAIN / jnp.maximum(response, 1e-30)[..., None, :]

    def _price_ratings(self, task: Task, flow: Flow, multipliers: Array, step: Array) -> Array:
        """A multiplier is a vector in the P-Q plane, so it holds for a flow in any direction."""
        rate = self._dual_step(self.branch_slope.reshape(-1, *self.slope.shape[1:]), step)
        moved = (1 - self.leak) * multipliers + rate * branch_powers(task, flow)
        length = jnp.sqrt(jnp.sum(moved**2, axis=-1, keepdims=True) + 1e-30)
        allowed = (1 - 10 * self.margin) * task.network.branches.rating[task.rated, None]
        shrunk = moved * jnp.maximum(1 - rate * allowed / length, 0)
        return jnp.where(flow.converged[..., None, None], shrunk, multipliers)

    def _dual_step(self, slope: Array, step: Array) -> Array:
        """(..., 1, 1), for the slopes (rows, 2, devices) of one kind of limit."""
        response = _weighted("...cd,ncd->...n", step, slope**2).max(-1)[..., None, None]
        return jnp.where(response > 0, self.gain / jnp.where(response > 0, response, 1.0), 0.0)


def _weighted(pattern: str, weights: Array, slope: Array) -> Array:
    return jnp.einsum(pattern, weights, slope, precision="highest")
