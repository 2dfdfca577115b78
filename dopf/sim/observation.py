"""What a policy sees, and when: the sensors and the timing of a task."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Devices, Dispatch
from dopf.devices.storage import for_guard, has_priced_target
from dopf.flow import Flow
from dopf.grid import Limits, Network
from dopf.pytree import Array, PyTree


class Observation(PyTree):
    """The present, and nothing of the future. Leading axes are a batch."""

    conditions: Conditions
    #: The set-points that the devices can follow now. A battery with a ``target_price`` also
    #: follows those that leave its way back, which are not among them.
    limits: Limits
    setpoint: Dispatch  #: the previous one, within today's limits; zero at the start
    #: (..., nodes) p.u., under the new conditions and the old set-point. None without `feedback`.
    vm: Array | None
    devices: Any  #: the devices' state


class State(PyTree):
    """What the loop carries from step to step."""

    setpoint: Dispatch  #: what the policy asked for, within the limits
    output: Dispatch  #: what the devices deliver; it differs only where they lag
    devices: Any
    memory: Any  #: the policy's
    past: Conditions | None = None  #: the loads and availabilities that `StepAhead` shows next


class Sensors(PyTree):
    """A voltmeter at every node. Only what a policy sees goes through them, and not its score."""

    error: Array | None = None  #: p.u. that a reading is too high by: one number, or (..., nodes)

    def read(self, flow: Flow) -> Array:
        """The voltage magnitudes (..., nodes), which are zero where the flow failed."""
        if self.error is None:
            return flow.vm
        return jnp.where(flow.converged[..., None], flow.vm + self.error, 0.0)


class Timing(PyTree):
    """The usual timing: a policy sees the conditions of a step, and then acts in that step."""

    ahead: ClassVar[bool] = False

    def start(self, network: Network, devices: Devices, idle: State) -> State:
        """The state at the start of an episode, from one in which every set-point is zero."""
        return idle

    def observe(
        self, devices: Devices, state: State, conditions: Conditions
    ) -> tuple[Observation, Dispatch]:
        """What is seen but for the voltages, and the output under which those are measured."""
        limits = devices.limits(conditions, state.devices)
        setpoint, output = within(limits, state.setpoint), within(limits, state.output)
        return Observation(conditions, limits, setpoint, None, state.devices), output

    def apply(
        self, devices: Devices, action: Dispatch, seen: Observation, conditions: Conditions
    ) -> State:
        """The state after a step, without the policy's memory."""
        applied = followed(devices, action, seen)
        return State(applied, applied, devices.transition(applied, conditions, seen.devices), None)


class StepAhead(Timing):
    """A policy acts before it sees the loads and the availabilities of the step.

    It is shown those of the step before, and at first the network's own. Signals, such as prices
    and EV sessions, count as known for the coming step. A generator's ``p`` is an upper limit: it
    may be anything up to the rating, and the generator delivers as much of it as is available.
    """

    ahead: ClassVar[bool] = True

    def start(self, network: Network, devices: Devices, idle: State) -> State:
        return idle.replace(past=_kept(Conditions.nominal(network, devices), idle.setpoint.p))

    def observe(
        self, devices: Devices, state: State, conditions: Conditions
    ) -> tuple[Observation, Dispatch]:
        assert state.past is not None
        past = state.past.replace(signals=conditions.signals)
        limits = devices.limits(fully_available(past), state.devices)
        output = within(devices.limits(past, state.devices), state.output)
        setpoint = within(limits, state.setpoint)
        return Observation(past, limits, setpoint, None, state.devices), output

    def apply(
        self, devices: Devices, action: Dispatch, seen: Observation, conditions: Conditions
    ) -> State:
        setpoint = followed(
            devices, action, seen.replace(conditions=fully_available(seen.conditions))
        )
        output = within(for_guard(devices).limits(conditions, seen.devices), setpoint)
        after = devices.transition(output, conditions, seen.devices)
        return State(setpoint, output, after, None, _kept(conditions, setpoint.p))


def fully_available(conditions: Conditions) -> Conditions:
    """The same conditions, with every device able to deliver its rating."""
    return conditions.replace(availability=jnp.ones_like(conditions.availability))


@jax.jit
def within(limits: Limits, dispatch: Dispatch) -> Dispatch:
    """The nearest dispatch within the limits."""
    return Dispatch(*limits.project(dispatch.p, dispatch.q))


def followed(devices: Devices, action: Dispatch, seen: Observation) -> Dispatch:
    """An action as the devices follow it: in the shape of the batch, and within their limits."""
    like, limits = seen.setpoint.p, seen.limits
    if has_priced_target(devices):
        limits = for_guard(devices).limits(seen.conditions, seen.devices)
    p, q = (jnp.broadcast_to(x, like.shape).astype(like.dtype) for x in (action.p, action.q))
    return within(limits, Dispatch(p, q))


def _kept(conditions: Conditions, like: Array) -> Conditions:
    """The loads and availabilities, in the batch and the precision of set-points ``like``."""
    loads = (*like.shape[:-1], conditions.load_p.shape[-1])
    p, q, available = conditions.load_p, conditions.load_q, conditions.availability
    shaped = (p, loads), (q, loads), (available, like.shape)
    p, q, available = (jnp.broadcast_to(x, shape).astype(like.dtype) for x, shape in shaped)
    return Conditions(p, q, available)
