"""Running a policy through time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.devices.operation import check_shapes
from dopf.errors import InputError
from dopf.sim.arguments import check_policy
from dopf.sim.policy import Policy
from dopf.sim.task import Outcome, State, Task, check_task


class Step(NamedTuple):
    """What is kept of a step."""

    dispatch: Dispatch
    devices: Any  #: their state before it
    record: Any = None  #: see `Policy.record`


def rollout(
    task: Task, policy: Policy, conditions: Conditions, *, settled: bool = False
) -> Outcome:
    """Run episodes whose steps lie along the last leading axis of ``conditions``.

    Works under ``jit``, ``vmap`` and ``grad`` if the policy is traceable. Set-points start from
    zero. With ``settled``, the first step is the policy's equilibrium instead, where it has one.
    """
    check_task(task)
    check_policy(policy)
    check_shapes(task.network, task.devices, None, conditions)
    conditions = conditions.broadcast()
    if not conditions.shape or not conditions.shape[-1]:
        raise InputError("the conditions have no steps; give several rows, such as data[:100]")
    axis = len(conditions.shape) - 1
    state = begin(task, policy, conditions)
    settled = settled and not task.acts_ahead
    first = policy.settle(task, conditions[..., 0, :], state.memory) if settled else None
    if first is None:
        steps = drive(task, policy, state, conditions)[1]
        return task.score(steps.dispatch, conditions, steps.devices)
    history = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, axis), (first, state.devices))
    if conditions.shape[-1] > 1:
        devices = task.devices.transition(first, conditions[..., 0, :], state.devices)
        state = state.replace(setpoint=first, output=first, devices=devices)
        rest = drive(task, policy, state, conditions[..., 1:, :])[1][:2]
        history = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), history, rest)
    return task.score(history[0], conditions, history[1])


def begin(task: Task, policy: Policy, conditions: Conditions) -> State:
    """The state at the start of episodes (..., steps). Only a policy with foresight sees them."""
    state = task.reset(policy, conditions.shape[:-1])
    return state.replace(memory=policy.foresee(task, conditions)) if policy.foresight else state


def drive(task: Task, policy: Policy, state: State, conditions: Conditions) -> tuple[State, Step]:
    """Close the loop from ``state``, without scoring it. Returns the last state and the steps."""
    axis = len(conditions.shape) - 1

    def step(state: State, now: Conditions) -> tuple[State, Step]:
        after = task.advance(policy, state, now)
        return after, Step(after.output, state.devices, policy.record(after.memory))

    if policy.traceable:
        steps = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), conditions)
        state, history = jax.lax.scan(step, state, steps)
        return state, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, axis), history)
    records = []
    for index in range(conditions.shape[-1]):
        state, record = step(state, conditions[..., index, :])
        records.append(record)
    return state, jax.tree.map(lambda *parts: np.stack(parts, axis), *records)
