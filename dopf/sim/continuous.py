"""The closed loop in continuous time, with inverters that lag their set-points."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Devices, Dispatch
from dopf.devices.storage import for_guard
from dopf.errors import InputError
from dopf.pytree import Array, PyTree, static
from dopf.sim.observation import Observation, State, followed, within
from dopf.sim.task import Task, check_inherits


class Lag(PyTree):
    """The part of a plant whose steps are integrated with Diffrax. `with_lag` adds one.

    Where the discrete loop would jump from the set-point ``x`` to ``T(x, v)``, this one follows
    ``response dx/dt = T(x, v(y)) - x`` and ``lag dy/dt = x - y``, with ``y`` the inverters' output.
    So both have the same equilibria. A policy's memory relaxes as the set-point does. Conditions
    are held through a step, and the output at its end is scored.
    """

    step: Array  #: seconds per row of the conditions
    lag: Array  #: seconds
    response: Array  #: seconds
    tolerance: float = static()

    def integrate(
        self,
        decide: Callable[[State], tuple[Observation, Dispatch, Any]],
        devices: Devices,
        state: State,
        conditions: Conditions,
    ) -> State:
        """The state after a step. ``decide`` gives what is seen, the action and the memory."""

        def rates(time: Array, now: State, _: None) -> State:
            seen, action, memory = decide(now)
            goal = State(followed(devices, action, seen), seen.setpoint, now.devices, memory)
            pull = jax.tree.map(lambda goal, now: (goal - now) / self.response, goal, now)
            output = jax.tree.map(lambda x: x * self.response / self.lag, pull.output)
            return pull.replace(output=output)

        scale = jax.lax.stop_gradient(jnp.abs(conditions.load_p).max() + 1e-6)
        solution = diffrax.diffeqsolve(
            # The task is not in ``args``, where Diffrax would warn of its complex arrays.
            diffrax.ODETerm(rates),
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
        output = within(for_guard(devices).limits(conditions, state.devices), end.output)
        solved = solution.result == diffrax.RESULTS.successful
        output = jax.tree.map(lambda leaf: jnp.where(solved, leaf, jnp.nan), output)
        after = devices.transition(output, conditions, state.devices)
        return end.replace(output=output, devices=after)


def with_lag(
    task: Task, *, step: float, lag: float, response: float | None = None, tolerance: float = 1e-5
) -> Task:
    """The task in continuous time, for `rollout`, `evaluate` and `train` alike.

    Its class and its other parts stay. A task that acts one step ahead is refused, and so is a
    subclass with an `advance` of its own.

    Args:
        step: Seconds per row of the data.
        lag: The inverters' time constant, in seconds.
        response: The controllers' time constant, in seconds. By default one ``step``.
        tolerance: The integrator's relative tolerance.
    """
    check_inherits(task, "advance", "with_lag")
    times = {"step": step, "lag": lag, "response": step if response is None else response}
    for name, seconds in times.items():
        if not isinstance(seconds, jax.Array) and not seconds > 0:
            raise InputError(f"{name} must be a positive number of seconds, not {seconds}")
    leaves = {name: jnp.asarray(seconds, float) for name, seconds in times.items()}
    return task.replace(plant=task.plant.replace(lag=Lag(**leaves, tolerance=tolerance)))
