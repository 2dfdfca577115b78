"""The closed loop in continuous time, with inverters that lag their set-points."""

import diffrax
import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError
from dopf.pytree import Array, static
from dopf.sim.policy import Policy
from dopf.sim.task import State, Task, as_variant, within_limits


class ContinuousTask(Task, kw_only=True):
    """A task whose steps are integrated with Diffrax. Make one with `with_lag`.

    Where the discrete loop would jump from the set-point ``x`` to ``T(x, v)``, this one follows
    ``response dx/dt = T(x, v(y)) - x`` and ``lag dy/dt = x - y``, with ``y`` the inverters' output.
    So both have the same equilibria. A policy's memory relaxes as the set-point does. Conditions
    are held through a step, and the output at its end is scored.
    """

    step: Array  #: seconds per row of the conditions
    lag: Array  #: seconds
    response: Array  #: seconds
    tolerance: float = static()

    def advance(self, policy: Policy, state: State, conditions: Conditions) -> State:
        if not (policy.feedback and policy.traceable):
            return Task.advance(self, policy, state, conditions)
        scale = jax.lax.stop_gradient(jnp.abs(conditions.load_p).max() + 1e-6)
        solution = diffrax.diffeqsolve(
            # The task is not in ``args``, where Diffrax would warn of its complex arrays.
            diffrax.ODETerm(lambda time, state, _: _rates(self, policy, conditions, state)),
            diffrax.Bosh3(),
            t0=0.0,
            t1=self.step,
            dt0=jax.lax.stop_gradient(jnp.minimum(self.lag, self.response)) / 4,
            y0=state,
            stepsize_controller=diffrax.PIDController(self.tolerance, self.tolerance * scale),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=32),
            max_steps=100_000,
            throw=False,
        )
        # An integration that gave up leaves infinite outputs, which score as a failed flow.
        end = jax.tree.map(lambda leaf: leaf[-1], solution.ys)
        limits = self.devices.limits(conditions, state.devices)
        output = Dispatch(*limits.project(end.output.p, end.output.q))
        solved = solution.result == diffrax.RESULTS.successful
        output = jax.tree.map(lambda leaf: jnp.where(solved, leaf, jnp.nan), output)
        devices = self.devices.transition(output, conditions, state.devices)
        return end.replace(output=output, devices=devices)


def _rates(task: ContinuousTask, policy: Policy, conditions: Conditions, state: State) -> State:
    observation = task.observe(state, conditions)
    action, memory = policy.act(task, observation, state.memory)
    asked = within_limits(task, action, observation)
    goal = State(asked, observation.setpoint, state.devices, memory)
    pull = jax.tree.map(lambda goal, now: (goal - now) / task.response, goal, state)
    return pull.replace(output=jax.tree.map(lambda x: x * task.response / task.lag, pull.output))


def with_lag(
    task: Task, *, step: float, lag: float, response: float | None = None, tolerance: float = 1e-5
) -> ContinuousTask:
    """The task in continuous time, for `rollout`, `evaluate` and `train` alike.

    A subclass of `Task` keeps its behaviour, and so does a task from `with_simulator`. One with an
    `advance` of its own, such as `ManagementTask`, is refused, since the integration replaces that.

    Args:
        step: Seconds per row of the data.
        lag: The inverters' time constant, in seconds.
        response: The controllers' time constant, in seconds. By default one ``step``.
        tolerance: The integrator's relative tolerance.
    """
    times = {"step": step, "lag": lag, "response": step if response is None else response}
    for name, seconds in times.items():
        if not isinstance(seconds, jax.Array) and not seconds > 0:
            raise InputError(f"{name} must be a positive number of seconds, not {seconds}")
    leaves = {name: jnp.asarray(seconds, float) for name, seconds in times.items()}
    return as_variant(task, ContinuousTask, "advance", "with_lag", **leaves, tolerance=tolerance)
