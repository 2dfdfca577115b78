"""The volt-var curve of IEEE 1547."""

import itertools

import jax.numpy as jnp
import numpy as np

from dopf.devices import Dispatch
from dopf.policies.economics import box, cheapest
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Droop(Policy):
    """Reactive power follows the local voltage; active power stays at its cheapest.

    The defaults are the standard's for category B.

    Args:
        low, high: The dead band, in p.u.
        width: How far beyond the dead band reactive power reaches its limit, in p.u.
        rate: The share of the way to the curve that one step covers.
    """

    def __init__(
        self, low: float = 0.98, high: float = 1.02, width: float = 0.06, rate: float = 0.5
    ) -> None:
        self.low, self.high = np.array(low, float), np.array(high, float)
        self.width, self.rate = np.array(width, float), np.array(rate, float)

    @classmethod
    def candidates(cls, task: Task) -> list["Droop"]:
        """Settings to tune among: the standard's, and dead bands that end near the limits."""
        network, nodes = task.network, task.devices.node
        lowest, highest = max(network.v_min[nodes].max(), 0.8), min(network.v_max[nodes].min(), 1.2)
        grid = itertools.product(
            (0.1, 0.2, 0.4, 0.6, 0.8, 1.0), (0.01, 0.02, 0.06), (0.1, 0.3, 0.7)
        )
        half = (highest - lowest) / 2
        return [cls()] + [cls(lowest + s * half, highest - s * half, *rest) for s, *rest in grid]

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        assert observation.vm is not None
        vm, before = observation.vm[..., task.devices.node], observation.setpoint.q
        least, most = (Dispatch.of(end).q for end in box(task, observation.limits))
        raising = jnp.clip((self.low - vm) / self.width, 0, 1)
        lowering = jnp.clip((vm - self.high) / self.width, 0, 1)
        curve = raising * jnp.maximum(most, 0) + lowering * jnp.minimum(least, 0)
        own = Dispatch.of(cheapest(task, observation.conditions, observation.devices))
        return Dispatch(own.p, before + self.rate * (curve - before))
