"""Volt-var control, and the steady state of inverters that follow their local voltages."""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from dopf.devices import Chargers, Consumers, Dispatch, members_of
from dopf.layers.equilibrium import fixed_point
from dopf.policies.economics import box, project
from dopf.policies.uncontrolled import own_rule
from dopf.pytree import Array
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Droop(Policy):
    """Reactive power follows the local voltage; active power follows each device's own rule.

    The defaults are the volt-var curve of IEEE 1547 for category B, scaled to a device's reactive
    limits. Vehicles and consumers are left to their own rule.

    Args:
        low, high: The dead band, in p.u.
        width: How far beyond the dead band reactive power reaches its limit, in p.u.
        rate: The share of the way to the curve that one step covers.
        settled: Whether the inverters reach their steady state within each step instead, as they
            do where a step lasts minutes.
    """

    settled = False

    def __init__(
        self,
        low: float = 0.98,
        high: float = 1.02,
        width: float = 0.06,
        rate: float = 0.5,
        *,
        settled: bool = False,
    ) -> None:
        self.low, self.high = np.array(low, float), np.array(high, float)
        self.width, self.rate = np.array(width, float), np.array(rate, float)
        self.settled = settled

    @property
    def feedback(self) -> bool:  # type: ignore[override]
        return not self.settled

    @classmethod
    def candidates(cls, task: Task, *, settled: bool = False) -> list["Droop"]:
        """Settings to tune among: the standard's, and dead bands that end near the limits."""
        lowest, highest = voltage_band(task)
        rates = (1.0,) if settled else (0.1, 0.3, 0.7)
        grid = itertools.product((0.1, 0.2, 0.4, 0.6, 0.8, 1.0), (0.01, 0.02, 0.06), rates)
        half, make = (highest - lowest) / 2, functools.partial(cls, settled=settled)
        return [make()] + [make(lowest + s * half, highest - s * half, *rest) for s, *rest in grid]

    def curve(self, task: Task, observation: Observation, own: Dispatch, vm: Array) -> Dispatch:
        """The set-points that go with the voltages at the devices, (..., devices)."""
        least, most = (Dispatch.of(end).q for end in box(task, observation.limits))
        raising = jnp.clip((self.low - vm) / self.width, 0, 1)
        lowering = jnp.clip((vm - self.high) / self.width, 0, 1)
        q = raising * jnp.maximum(most, 0) + lowering * jnp.minimum(least, 0)
        follows = np.ones(task.devices.size, bool)
        for group, rows, *_ in members_of(task.devices, observation.conditions):
            follows[rows] = not isinstance(group, Chargers | Consumers)
        return Dispatch(own.p, jnp.where(follows, q, own.q))

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        if self.settled:
            return steady_state(self, task, observation)
        assert observation.vm is not None
        own = own_rule(task, observation)
        goal = self.curve(task, observation, own, task.devices.wiring.mean(observation.vm))
        before = observation.setpoint.q
        return Dispatch(goal.p, before + self.rate * (goal.q - before))


def voltage_band(task: Task) -> tuple[float, float]:
    """The narrowest limits at the devices' nodes, in p.u., and finite."""
    network, nodes = task.network, task.devices.wiring.ends[1]
    if not network.watched[nodes].any():
        # Without a ground, the limits are on their buses' line-to-line voltages.
        nodes = np.flatnonzero(np.isin(network.bus_names, np.array(network.bus_names)[nodes]))
    return network.v_min[nodes].max(initial=0.8), network.v_max[nodes].min(initial=1.2)


def steady_state(policy: Any, task: Task, observation: Observation) -> Dispatch:
    """The set-points that lie on the policy's ``curve`` at the voltages that they bring about.

    The power flow stands for the grid here: each device still reads only its own voltage.
    """
    own = own_rule(task, observation)
    tolerance = 1e-7 if jnp.result_type(float) == jnp.float64 else 1e-4
    start = own.stacked.reshape(*own.p.shape[:-1], -1)
    x, _ = fixed_point(_respond, None, tolerance, start, (policy, task.quick(), observation, own))
    return Dispatch.of(x.reshape(own.stacked.shape))


def _respond(x: Array, given: Any) -> Array:
    policy, task, observation, own = given
    flow = task.flow(Dispatch.of(x.reshape(own.stacked.shape)), observation.conditions)
    goal = policy.curve(task, observation, own, task.devices.wiring.mean(flow.vm))
    return project(observation.limits, goal.stacked).reshape(x.shape)
