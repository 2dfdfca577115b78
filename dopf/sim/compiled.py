"""The closed loop called from the host, with as little to compile as possible."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Dispatch
from dopf.pytree import Index
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.rollout import Step, begin, drive
from dopf.sim.task import State, Task


class _Watched(Policy):
    """A policy that also remembers whether a voltage measurement has failed."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def act(self, task: Task, observation: Observation, memory: Any) -> tuple[Dispatch, Any]:
        action, inner = self.policy.act(task, observation, memory[0])
        assert observation.vm is not None
        return action, (inner, memory[1] + jnp.any(observation.vm.max(-1) == 0))

    def record(self, memory: Any) -> Any:
        return self.policy.record(memory[0])


@jax.jit
def _drive_quickly(task: Task, policy: Policy, state: State, conditions: Conditions) -> Any:
    state = state.replace(memory=(state.memory, jnp.zeros(())))
    state, history = drive(task.quick(), _Watched(policy), state, conditions)
    return state.replace(memory=state.memory[0]), history, state.memory[1]


def compiled_drive(
    task: Task, policy: Policy, state: State, conditions: Conditions
) -> tuple[State, Step]:
    """`drive` from the host, which compiles Newton's fallback only if a measurement needs it."""
    if not policy.traceable:
        return drive(task, policy, state, conditions)
    if policy.feedback:
        after, history, failures = _drive_quickly(task, policy, state, conditions)
        if not failures:
            return after, history
    return jax.jit(drive)(task, policy, state, conditions)


@functools.partial(jax.jit, static_argnums=2)
def _reset(task: Task, policy: Policy, shape: tuple[int, ...]) -> State:
    return task.reset(policy, shape)


def compiled_reset(task: Task, policy: Policy, shape: tuple[int, ...]) -> State:
    return _reset(task, policy, shape) if policy.traceable else task.reset(policy, shape)


def compiled_begin(task: Task, policy: Policy, data: Dataset, rows: Index) -> State:
    """`begin` for rows (episodes, steps), which only a policy with foresight needs gathered."""
    if not policy.foresight:
        return compiled_reset(task, policy, (len(rows),))
    return (jax.jit(begin) if policy.traceable else begin)(task, policy, data[rows])
