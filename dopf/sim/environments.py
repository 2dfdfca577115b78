"""The classes behind `gym_env` and `gym_vector_env`."""

from typing import Any, ClassVar

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError
from dopf.pytree import Array, Index
from dopf.sim.dataset import Dataset
from dopf.sim.management import ManagementTask
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import State, Task

_STEPS = 96
#: Stands for an observation without a bound.
_LARGE = 1e9


class Vector(gymnasium.vector.VectorEnv):
    """All episodes end together, and start again on the step after their last."""

    metadata: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP
    }

    def __init__(
        self,
        task: Task,
        data: Dataset | None,
        num_envs: int,
        steps: int | None,
        penalty: float | None,
    ) -> None:
        managed = isinstance(task, ManagementTask)
        if data is None and not managed:
            raise InputError("this task cannot draw its own episodes; give it a Dataset")
        if managed and penalty is not None:
            raise InputError("a ManagementTask has its own penalty; set reward.penalty")
        if penalty is not None:
            task = task.replace(constraints=task.constraints.replace(price=penalty))
        whole = data.episodes.shape[1] if data is not None and data.episodic else None
        self._steps = (whole or _STEPS) if steps is None else steps
        if min(self._steps, num_envs) < 1:
            raise InputError("steps and num_envs must be positive")
        self._task, self._data, self.num_envs = jax.device_put(task), data, num_envs
        self._terminates = self._steps == whole and not managed
        self._starts = None if data is None else _starts(data, self._steps)
        self._step: int | None = None
        first = self._draw(np.random.default_rng(0))[:, 0]
        seen = jax.eval_shape(_reset, self._task, first)[1].shape[1:]
        controls = 2 * task.devices.size - (
            task.loads.size if isinstance(task, ManagementTask) else 0
        )
        self.single_observation_space = gymnasium.spaces.Box(-_LARGE, _LARGE, seen)
        self.single_action_space = gymnasium.spaces.Box(-1.0, 1.0, (controls,))
        batched = gymnasium.vector.utils.batch_space
        self.observation_space = batched(self.single_observation_space, num_envs)
        self.action_space = batched(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        if options:
            raise InputError("reset takes no options")
        super().reset(seed=seed)
        self._episodes, self._step = self._draw(self.np_random), 0
        self._state, seen = _reset(self._task, self._episodes[:, 0])
        return np.array(seen), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict]:
        if self._step is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        actions, no = np.asarray(actions, float), np.zeros(self.num_envs, bool)
        if actions.shape != self.action_space.shape or np.isnan(actions).any():
            raise InputError(
                f"an action is {self.single_action_space.shape} numbers per environment"
            )
        if self._step == self._steps:
            return self.reset()[0], np.zeros(self.num_envs), no, no.copy(), {}
        now, following = self._episodes[:, self._step], self._episodes[:, self._step + 1]
        self._state, *found = _step(self._task, self._state, actions, now, following)
        seen, reward, info = jax.tree.map(np.array, found)
        self._step += 1
        over = self._step == self._steps
        terminated, truncated = (
            no | (over and self._terminates),
            no | (over and not self._terminates),
        )
        return seen, reward, terminated, truncated, info | {f"_{key}": ~no for key in info}

    def _draw(self, rng: np.random.Generator) -> Conditions:
        """Episodes (environments, steps + 1). The last row is only observed."""
        task, data, shape = self._task, self._data, (self.num_envs, self._steps + 1)
        if data is None or self._starts is None:
            key = jax.random.key(rng.integers(2**31))
            return jax.device_get(task.sample(key, shape[1], shape[:1]))
        if not data.timed:
            return data[rng.integers(len(data), size=shape)]
        first = rng.choice(self._starts, (self.num_envs, 1))
        last = np.searchsorted(data.episode, data.episode[first], "right") - 1
        return data[np.minimum(first + np.arange(shape[1]), last)]


class Single(gymnasium.Env):
    """A `Vector` of one, without its batch axis and its resetting."""

    def __init__(self, one: Vector) -> None:
        self._one, self._running = one, False
        self.observation_space = self._one.single_observation_space
        self.action_space = self._one.single_action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        super().reset(seed=seed)
        self._one.np_random, self._running = self.np_random, True
        return self._one.reset(options=options)[0][0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict]:
        if not self._running:
            raise gymnasium.error.ResetNeeded("call reset before an episode's first step")
        seen, reward, terminated, truncated, info = self._one.step(np.asarray(action)[None])
        self._running = not (terminated[0] or truncated[0])
        own = {key: value[0].item() for key, value in info.items() if not key.startswith("_")}
        return seen[0], float(reward[0]), bool(terminated[0]), bool(truncated[0]), own


def _starts(data: Dataset, steps: int) -> Index:
    """The rows where an episode can begin."""
    rows = data.episodes[:, 0] if data.episodic else np.arange(len(data))
    if data.timed:
        rows = rows[rows + steps <= len(data)]
        rows = rows[data.episode[rows] == data.episode[rows + steps - 1]]
    if not len(rows):
        raise InputError(f"{data.origin}: has no {steps} steps in a row; ask for fewer `steps`")
    return rows


class _Agent(Policy):
    """Its memory is the action, which runs from -1 to 1 across what the devices can do now."""

    def act(self, task: Task, observation: Observation, memory: Array) -> tuple[Dispatch, Array]:
        share = (jnp.clip(memory, -1.0, 1.0) + 1) / 2
        if isinstance(task, ManagementTask):
            rating, count = task.plants.rating, task.plants.size
            p, q, activation = jnp.split(share, [count, 2 * count], axis=-1)
            q = rating.q_min + q * (rating.q_max - rating.q_min)
            return task.action(observation, p * rating.p_max, q, activation > 0.5), memory
        limits = observation.limits
        circle = jnp.inf if limits.s_max is None else limits.s_max
        demand = jnp.abs(task.network.load_p).sum() + 1

        def within(share: Array, *bounds: Array) -> Array:
            cut = (jnp.clip(bound, -circle, circle) for bound in bounds)
            low, high = (jnp.where(jnp.isfinite(x), x, jnp.sign(x) * demand) for x in cut)
            return low + share * (high - low)

        p, q = jnp.split(share, 2, axis=-1)
        p, q = within(p, limits.p_min, limits.p_max), within(q, limits.q_min, limits.q_max)
        return Dispatch(p, q), memory


def _seen(task: Task, state: State, conditions: Conditions) -> Array:
    seen = task.observe(state, conditions)
    parts = jax.tree.leaves((seen.conditions, seen.setpoint, seen.vm, seen.devices))
    flat = jnp.concatenate([part.reshape(len(part), part[0].size) for part in parts], axis=1)
    return jnp.clip(jnp.nan_to_num(flat), -_LARGE, _LARGE).astype(jnp.float32)


@jax.jit
def _reset(task: Task, conditions: Conditions) -> tuple[State, Array]:
    state = task.reset(_Agent(), conditions.shape)
    return state, _seen(task, state, conditions)


@jax.jit
def _step(
    task: Task, state: State, action: Array, now: Conditions, following: Conditions
) -> tuple[State, Array, Array, dict[str, Array]]:
    after = task.advance(_Agent(), state.replace(memory=action), now).replace(memory=None)
    outcome = task.score(after.output, now, state.devices)
    penalty = task.penalty(outcome)
    info = {"cost": outcome.cost, "penalty": penalty, "max_violation": outcome.max_violation}
    info["converged"] = outcome.flow.converged
    return after, _seen(task, after, following), -outcome.cost - penalty, info
