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

    def available(self, conditions: Conditions) -> Limits:
        """The limits that hold whatever the last output was."""
        return super().limits(conditions)

    def ramps(self, conditions: Conditions) -> tuple[Array, Array]:
        """The MW that the output can fall and rise into each of some consecutive steps, all finite.

        Nothing is known of the first step, nor of one that starts an episode.
        """
        free = self.available(conditions)
        low, high = jnp.broadcast_arrays(free.p_min, free.p_max)
        linked = jnp.arange(len(low))[:, None] * conditions.signals.get("step", 1) > 0
        span = jnp.clip(2 * (jnp.abs(self.rating.p_min) + jnp.abs(self.rating.p_max)), max=1e6)
        ramp = jnp.where(linked, jnp.minimum(self.ramp, span), span)
        forced = jnp.roll(high, 1, axis=0) - high, low - jnp.roll(low, 1, axis=0)
        return jnp.fmax(ramp, forced[0]), jnp.fmax(ramp, forced[1])

    def describe(self, conditions: Conditions, state: Any = None) -> Dynamics:
        return self._within(self.available(conditions), conditions).replace(
            output=self.initial if state is None else state, ramp_down=self.ramp, ramp_up=self.ramp
        )

    def limits(self, conditions: Conditions, state: Any = None) -> Limits:
        return self.describe(conditions, state).allowed()

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Array:
        return dispatch.p
