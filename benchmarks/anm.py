"""Steps per second of the decision process against gym-anm.

    taskset -c 0 python benchmarks/anm.py

It needs ``pip install gym-anm``.
"""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from gym_anm.envs import ANM6Easy
from timing import once, setting, table

import dopf

BATCH, STEPS, PEER_STEPS = 256, 192, 20


def throughput(task: dopf.ManagementTask) -> str:
    """Both take random actions, and work out the observation and the reward of every step."""
    process, plants = dopf.DecisionProcess(task.quick()), task.plants

    @jax.jit
    def ours(key: jax.Array, carry: tuple, shares: jax.Array) -> tuple:
        def step(carry: tuple, drawn: tuple) -> tuple:
            (state, observation), (key, share) = carry, drawn
            p, q, activation = jnp.split(share, [plants.size, 2 * plants.size], axis=-1)
            action = task.action(observation, p * plants.rating.p_max, 2 * q - 1, activation > 0.9)
            state, observation, reward, outcome = process.step(key, state, action)
            return (state, observation), (reward, outcome.flow.converged)

        return jax.lax.scan(step, carry, (jax.random.split(key, STEPS), shares))

    key, rng = jax.random.key(0), np.random.default_rng(0)
    start = jax.jit(process.reset, static_argnums=1)(key, (BATCH,))
    shares = jax.device_put(rng.random((STEPS, BATCH, task.devices.size + plants.size)))
    peer = ANM6Easy()
    peer.reset(seed=0)
    peer.action_space.seed(0)

    def theirs() -> np.ndarray:
        """Wall and processor seconds of its steps alone, without the resets after a collapse."""
        spent = np.zeros(2)
        for _ in range(PEER_STEPS):
            action, began = peer.action_space.sample(), (time.perf_counter(), time.process_time())
            collapsed = peer.step(action)[2]
            spent += np.subtract((time.perf_counter(), time.process_time()), began)
            if collapsed:
                peer.reset()
        return spent

    assert ours(key, start, shares)[1][1].all(), "a flow failed"
    theirs()
    rounds = [(once(lambda: ours(key, start, shares)), theirs()) for _ in range(7)]
    fast, slow = [[BATCH * STEPS], [PEER_STEPS]] / np.median(rounds, axis=0)
    rows = zip(["wall time", "processor time"], fast, slow, fast / slow, strict=True)
    return table(["steps per second of", "dopf, 33 buses", "gym-anm, 6 buses", "ratio"], rows)


def main() -> None:
    task = dopf.load_case("anm-33", {"runs.steps": 1}).task
    print(setting("gym-anm"), throughput(task), sep="\n\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="gym_anm|cvxpy|scipy")
    main()
