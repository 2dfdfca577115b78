"""Generators that cannot change their output at will."""

from typing import Any

import jax.numpy as jnp

from dopf.devices.base import Conditions, Dispatch
from dopf.devices.dynamics import Dynamics
from dopf.devices.generator import Inverters
from dopf.grid import Limits
from dopf.pytree import Array


class Ramping(Inverters, kw_only=True):
    """`Inverters` whose active power moves by at most ``ramp`` a step. The state is its last value.

    Where availability falls faster than that, availability wins. The arguments are those of
    `Inverters`, and two more by keyword.

    Args:
        ramp: MW per step, up or down. It may be infinite.
        initial: The MW ahead of the first step.
    """

    ramp: Array
    initial: Array

    def initial_state(self) -> Array:
        return jnp.asarray(self.initial, float)

    def describe(self, conditions: Conditions, state: Any = None) -> Dynamics:
        return self._within(super().limits(conditions), conditions).replace(
            output=self.initial if state is None else state, ramp_down=self.ramp, ramp_up=self.ramp
        )

    def limits(self, conditions: Conditions, state: Any = None) -> Limits:
        return self.describe(conditions, state).allowed()

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Array:
        return dispatch.p
