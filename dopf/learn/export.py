"""A policy as a compiled function that needs JAX, and not dopf."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError
from dopf.learn.archives import write_atomically
from dopf.pytree import Array
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task

_OWN = ("load_p", "load_q", "availability")


class _Measured(Policy):
    """A policy whose voltages are given, so that no flow is solved for them."""

    feedback = False

    def __init__(self, policy: Policy, vm: Array | None) -> None:
        self.policy, self.vm = policy, vm

    def act(self, task: Task, observation: Observation, memory: Any) -> tuple[Dispatch, Any]:
        return self.policy.act(task, observation.replace(vm=self.vm), memory)


def export_policy(
    path: str | os.PathLike[str],
    policy: Policy,
    task: Task,
    like: Conditions,
    *,
    platforms: Sequence[str] = ("cpu", "cuda"),
) -> None:
    """Write one decision as a `jax.export` file: ``call(inputs, state) -> (p, q, state)``.

    ``inputs`` is a dictionary of ``load_p``, ``load_q``, ``availability`` and any signals, with the
    shapes that they have in ``like``, and of the measured ``vm`` if the policy has feedback.
    ``state`` is a vector, all zeros at the start of an episode.
    """
    name = type(policy).__name__
    if policy.foresight or not policy.traceable:
        cause = "needs to see the future" if policy.foresight else "runs on the host"
        raise InputError(f"{name} {cause}, so it cannot be exported")
    start, unravel = ravel_pytree(task.reset(policy, like.shape))

    def decide(inputs: dict[str, Array], carried: Array) -> tuple[Array, Array, Array]:
        signals = {key: inputs[key] for key in like.signals}
        conditions = Conditions(*(inputs[key] for key in _OWN), signals)  # type: ignore[call-arg]
        state = unravel(jnp.where(carried[0] > 0, carried[1:], start))
        state = task.advance(_Measured(policy, inputs.get("vm")), state, conditions)
        carried = jnp.concatenate([jnp.ones(1, start.dtype), ravel_pytree(state)[0]])
        return state.setpoint.p, state.setpoint.q, carried

    inputs = {key: getattr(like, key) for key in _OWN} | like.signals
    inputs |= {"vm": like.load_p} if policy.feedback else {}
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(jnp.shape(x), start.dtype), (inputs, jnp.append(start, 0))
    )
    try:
        exported = jax.export.export(jax.jit(decide), platforms=platforms)(*shapes)
    except (NotImplementedError, ValueError) as error:
        if "callback" not in str(error):
            raise
        raise InputError(f"{name} calls back to the host, so it cannot be exported") from None
    write_atomically(Path(path), bytes(exported.serialize()))
