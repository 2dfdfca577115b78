"""Running a policy through time."""

from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Dispatch
from dopf.sim.policy import Policy
from dopf.sim.task import Outcome, State, Task


def rollout(
    task: Task, policy: Policy, conditions: Conditions, *, settled: bool = False
) -> Outcome:
    """Run episodes whose steps lie along the last leading axis of ``conditions``.

    Works under ``jit``, ``vmap`` and ``grad`` if the policy is traceable. Set-points start from
    zero. With ``settled``, the first step is the policy's equilibrium instead, where it has one.
    """
    axis = len(conditions.shape) - 1
    state = task.reset(policy, conditions.shape[:-1])
    first = policy.settle(task, conditions[..., 0, :], state.memory) if settled else None
    if first is None:
        dispatch, devices = drive(task, policy, state, conditions)[1]
        return task.score(dispatch, conditions, devices)
    history = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, axis), (first, state.devices))
    if conditions.shape[-1] > 1:
        state = state.replace(setpoint=first, output=first)
        rest = drive(task, policy, state, conditions[..., 1:, :])[1]
        history = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), history, rest)
    return task.score(history[0], conditions, history[1])


def drive(
    task: Task, policy: Policy, state: State, conditions: Conditions
) -> tuple[State, tuple[Dispatch, Any]]:
    """Close the loop from ``state``, without scoring it.

    Returns the last state, and for every step the dispatch and the devices' state before it.
    """
    axis = len(conditions.shape) - 1

    def step(state: State, now: Conditions) -> tuple[State, tuple[Dispatch, Any]]:
        after = task.advance(policy, state, now)
        return after, (after.output, state.devices)

    steps = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), conditions)
    if policy.traceable:
        state, history = jax.lax.scan(step, state, steps)
    else:
        records = []
        for index in range(conditions.shape[-1]):
            state, record = step(state, steps[index])
            records.append(record)
        history = jax.tree.map(lambda *parts: jnp.stack(parts), *records)
    return state, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, axis), history)
