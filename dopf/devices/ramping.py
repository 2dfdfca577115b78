"""Generators that cannot change their output at will."""

from typing import Any

import jax.numpy as jnp

from dopf.devices.base import Conditions, Dispatch
from dopf.devices.generator import Inverters
from dopf.grid import Limits
from dopf.pytree import Array


class Ramping(Inverters, kw_only=True):
    """Sources whose active power moves by at most ``ramp`` a step. The state is its last value.

    Where availability falls faster than that, availability wins.
    """

    ramp: Array  #: MW per step, up or down; may be infinite
    initial: Array  #: MW, ahead of the first step

    def initial_state(self) -> Array:
        return jnp.asarray(self.initial, float)

    def limits(self, conditions: Conditions, state: Any = None) -> Limits:
        last, free = self.initial if state is None else state, super().limits(conditions)
        low, high = (jnp.clip(last + x, free.p_min, free.p_max) for x in (-self.ramp, self.ramp))
        return free.replace(p_min=low, p_max=high)

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Array:
        return dispatch.p
