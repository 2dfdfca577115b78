"""The centralised online primal-dual controller of Dall'Anese and Simonetto."""

import copy
import itertools

import jax.numpy as jnp
import numpy as np

from dopf.devices import Dispatch
from dopf.policies.economics import marginal_cost, scales
from dopf.policies.sensitivity import usual_sensitivity
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class PrimalDual(Policy):
    """Multipliers integrate the voltage excess of every node, and the devices descend on them.

    Args:
        rate: The primal step, as a share of the inverse of the cost's curvature.
        gain: The dual step. At 1, one step cancels an excess at the most sensitive node.
        leak: The share of each multiplier that a step forgets: the dual regularisation.
        margin: How far inside the voltage limits the controller aims, in p.u.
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
    ) -> None:
        curvature = np.asarray(scales(task).curvature)
        limits = task.devices.limits(data[0], task.devices.initial_state())
        if limits.s_max is not None or limits.cuts is not None:
            # A projection that couples p and q finds the optimum only if their steps are equal.
            curvature = np.broadcast_to(curvature.max(axis=0), curvature.shape)
        self.curvature = np.array(curvature)
        self.slope = usual_sensitivity(task, data)[1]
        self.rate, self.gain = np.array(rate, float), np.array(gain, float)
        self.leak, self.margin = np.array(leak, float), np.array(margin, float)

    def candidates(self, task: Task) -> list["PrimalDual"]:
        """Settings to tune among."""
        gains, margins = (0.03, 0.06, 0.125, 0.25, 0.5, 1.0), (0.0, 3e-4, 1e-3, 3e-3)
        found = []
        for settings in itertools.product((0.5, 1.0), gains, (0.0, 1e-3), margins):
            other = copy.copy(self)
            other.rate, other.gain, other.leak, other.margin = map(np.array, settings)
            found.append(other)
        return found

    def start(self, task: Task, shape: tuple[int, ...]) -> Array:
        return jnp.zeros((*shape, 2, task.network.size))

    def act(self, task: Task, observation: Observation, memory: Array) -> tuple[Dispatch, Array]:
        network, vm = task.network, observation.vm
        assert vm is not None
        low, high = jnp.maximum(network.v_min + self.margin, 0), network.v_max - self.margin
        excess = jnp.stack([low**2 - vm**2, jnp.maximum(vm**2 - high**2, -1.0)], axis=-2)
        excess = jnp.where(vm[..., None, :] > 0, excess, 0.0)
        stiffness = jnp.max(jnp.sum(self.slope**2 / self.curvature, axis=(1, 2))) + 1e-30
        multipliers = jnp.maximum((1 - self.leak) * memory + self.gain / stiffness * excess, 0)
        net = multipliers[..., 1, :] - multipliers[..., 0, :]
        x = observation.setpoint.stacked
        gradient = marginal_cost(task, x, observation.conditions, observation.devices)
        gradient += jnp.einsum("...n,ncd->...cd", net, self.slope, precision="highest")
        return Dispatch.of(x - self.rate * gradient / self.curvature), multipliers
