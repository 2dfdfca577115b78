"""The voltage support of IEEE 1547-2018."""

import itertools

import jax.numpy as jnp
import numpy as np

from dopf.devices import Dispatch, Inverters, Storage
from dopf.errors import InputError
from dopf.grid import Limits
from dopf.policies.droop import steady_state, voltage_band
from dopf.policies.net_metering import nameplate
from dopf.pytree import Array
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class IEEE1547(Policy):
    """Volt-var with volt-watt control, with the standard's defaults for category B.

    It sets generators, inverters and the reactive power of batteries. All else follows its own
    rule. Reactive power has priority within ``s_max``. The standard's response times are seconds,
    so each step is scored in the steady state of the curves on the AC flow.

    Args:
        volt_var: V1 to V4, in p.u. Injection is full at V1, zero from V2 to V3, and absorption is
            full at V4.
        volt_watt: The cap on active power falls from its rating at the first of these voltages to
            the lesser of ``p_min`` and a fifth of the rating at the second.
        reactive: Full reactive power, as a share of ``s_max`` or else of ``p_max``. A device's own
            limits hold too.
    """

    feedback = False

    def __init__(
        self,
        volt_var: tuple[float, float, float, float] = (0.92, 0.98, 1.02, 1.08),
        volt_watt: tuple[float, float] = (1.06, 1.10),
        reactive: float = 0.44,
    ) -> None:
        self.volt_var, self.volt_watt = np.array(volt_var, float), np.array(volt_watt, float)
        self.reactive = np.array(reactive, float)
        if len(volt_var) != 4 or not volt_var[0] < volt_var[1] <= volt_var[2] < volt_var[3]:
            raise InputError(f"volt_var must be voltages V1 < V2 <= V3 < V4, not {volt_var}")
        if len(volt_watt) != 2 or not volt_watt[0] < volt_watt[1]:
            raise InputError(f"volt_watt must be two rising voltages, not {volt_watt}")
        if not 0 <= reactive <= 1:
            raise InputError(f"reactive is a share of the rating, from 0 to 1, not {reactive}")

    @classmethod
    def candidates(cls, task: Task) -> list["IEEE1547"]:
        """Settings to tune among: the standard's, and curves that end near the voltage limits."""
        low, high = voltage_band(task)
        insets = (high - low) * np.array([0.1, 0.25, 0.45])
        volt_var = [(low + x - 0.02, low + x, high - x, high - x + 0.02) for x in insets]
        ends = (0.0, 0.02), (-0.01, 0.01), (-0.01, 0.0), (-0.02, 0.0), (-0.04, -0.01)
        volt_watt = [(high + first, high + last) for first, last in ends]
        own = cls()
        grid = itertools.product([tuple(own.volt_var), *volt_var], [own.volt_watt, *volt_watt])
        return [cls(*curves) for curves in grid]

    def curve(self, task: Task, observation: Observation, own: Dispatch, vm: Array) -> Dispatch:
        """The set-points that go with the voltages at the devices, (..., devices)."""
        follows, rating = nameplate(task, Inverters | Storage)
        limits, (v1, v2, v3, v4) = observation.limits, self.volt_var
        least = jnp.clip(rating.p_min, 0, 0.2 * rating.p_max)
        cap = rating.p_max - (rating.p_max - least) * _ramp(vm, *self.volt_watt)
        p = jnp.maximum(jnp.minimum(own.p, cap), limits.p_min)
        q = self.reactive * rating.s_max * (_ramp(vm, v2, v1) - _ramp(vm, v3, v4))
        q = jnp.clip(q, *_reactive_range(limits, p))
        if limits.s_max is not None:
            room = jnp.sqrt(jnp.maximum(limits.s_max**2 - q**2, 1e-30))
            p = jnp.clip(p, -room, room)
        return Dispatch(jnp.where(follows, p, own.p), jnp.where(follows, q, own.q))

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        return steady_state(self, task, observation)


def _ramp(vm: Array, zero: Array, one: Array) -> Array:
    return jnp.clip((vm - zero) / (one - zero), 0, 1)


def _reactive_range(limits: Limits, p: Array) -> tuple[Array, Array]:
    """The Mvar that the box and the cuts, such as a least power factor, allow at ``p`` MW."""
    if limits.cuts is None:
        return limits.q_min, limits.q_max
    a, b, c = jnp.moveaxis(limits.cuts, -1, 0)
    edge = (c - a * p[..., None]) / jnp.where(b == 0, 1.0, b)
    low, high = jnp.where(b < 0, edge, -jnp.inf), jnp.where(b > 0, edge, jnp.inf)
    return jnp.maximum(limits.q_min, low.max(-1)), jnp.minimum(limits.q_max, high.min(-1))
