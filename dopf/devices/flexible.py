"""What an operator can buy a quarter of an hour ahead: curtailment, and shifts of consumption."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.devices.dynamics import Dynamics
from dopf.extremes import largest
from dopf.grid import Limits
from dopf.pytree import Array, Index, static

HOURS = 0.25  #: the length of a step
PRICE = "curtailment_price"  #: the signal with the price of a MWh that is curtailed or lost


class Curtailable(Devices):
    """Plants that take an upper limit on their power and a reactive set-point.

    ``rating`` is the P-Q polygon. It holds ``(p_max, 0)``, and its cuts only ever cap the power.
    """

    rating: Limits

    def potential(self, conditions: Conditions) -> Array:
        """The MW that the wind or the sun would give."""
        return self.rating.p_max * conditions.availability[..., : self.size]

    def limits(self, conditions: Conditions, state: Any = None) -> Limits:
        return self.rating.replace(p_max=self.potential(conditions))

    def instructed(self, asked: Dispatch) -> Dispatch:
        """The instruction within the polygon: the set-point holds, and the limit yields."""
        rating = self.rating
        p, q = rating.replace(cuts=None).project(asked.p, asked.q)
        if rating.cuts is None:
            return Dispatch(p, q)
        a, b, c = (rating.cuts[..., k] for k in range(3))
        most = jnp.where(a > 0, (c - b * q[..., None]) / jnp.where(a > 0, a, 1.0), jnp.inf)
        return Dispatch(jnp.minimum(p, -largest(-most)), q)

    def describe(self, conditions: Conditions, state: Any = None) -> Dynamics:
        price = HOURS * conditions.signals.get(PRICE, 0.0)
        limits = self.limits(conditions)
        return Dynamics(limits=limits, rating=self.rating, preferred=limits.p_max, price=price)


class FlexibleLoads(Devices):
    """Loads that, for a fee, follow a fixed modulation signal to its end.

    The set-point is the modulation of the coming step. An idle load is activated by asking for the
    first value of its signal. The state is the paper's ``flex``: the steps from the one just past
    to the signal's end, and zero for an idle load.
    """

    duration: Index = static()  #: steps (T_d)
    signal: Array  #: (loads, longest duration) MW added to the injection; the first is not zero
    fee: Array
    q_over_p: Array

    def initial_state(self) -> Array:
        return np.zeros(self.size)

    def idle(self, state: Array) -> Array:
        """One where a load can be activated, and zero where it is still active."""
        return 1 - jnp.minimum(state, 1)

    def running(self, state: Array) -> Array:
        """The modulation that earlier activations bring in the coming step."""
        position = jnp.where(state > 1, self.duration - state + 1, 0).astype(int)
        return jnp.where(state > 1, jnp.asarray(self.signal)[np.arange(self.size), position], 0.0)

    def granted(self, asked: Array, state: Array) -> Array:
        """The activations that are carried out: whole ones, of idle loads."""
        return (asked > 0.5) * self.idle(state)

    def activate(self, activation: Array, state: Array) -> Array:
        """The state after a step with these activations."""
        return jnp.maximum(state - 1, 0) + activation * self.duration

    def modulation(self, activation: Array, state: Array) -> Dispatch:
        """The set-points that stand for activations of one or zero."""
        p = self.running(state) + activation * self.signal[:, 0]
        return Dispatch(p, p * self.q_over_p)

    def activation(self, dispatch: Dispatch, state: Array) -> Array:
        """The inverse of `modulation`."""
        return (dispatch.p - self.running(state)) / self.signal[:, 0]

    def limits(self, conditions: Conditions, state: Any = None) -> Limits:
        state = self.initial_state() if state is None else state
        off, on = self.modulation(0.0, state), self.modulation(self.idle(state), state)
        return Limits(
            jnp.minimum(off.p, on.p),
            jnp.maximum(off.p, on.p),
            jnp.minimum(off.q, on.q),
            jnp.maximum(off.q, on.q),
        )

    def cost(self, dispatch: Dispatch, conditions: Conditions, state: Any = None) -> Array:
        state = self.initial_state() if state is None else state
        return self.fee * self.activation(dispatch, state)

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Array:
        return self.activate(self.granted(self.activation(dispatch, state), state), state)


class DivisibleLoads(FlexibleLoads):
    """The relaxation for training: a share of each load can be activated.

    The state, (..., loads, longest duration), holds the last steps' activations, latest first.
    """

    def initial_state(self) -> Array:
        return np.zeros(self.signal.shape)

    def idle(self, state: Array) -> Array:
        return 1 - jnp.sum(state * (np.arange(state.shape[-1]) < self.duration[:, None]), axis=-1)

    def running(self, state: Array) -> Array:
        return jnp.sum(state[..., :-1] * self.signal[:, 1:], axis=-1)

    def granted(self, asked: Array, state: Array) -> Array:
        idle = self.idle(state)
        return jnp.where(asked > idle + 1e-6, idle, jnp.where(asked < 0, 0.0, asked))

    def activate(self, activation: Array, state: Array) -> Array:
        return jnp.concatenate([activation[..., None], state[..., :-1]], axis=-1)
