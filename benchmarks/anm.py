"""Steps per second of the decision process against gym-anm, and the time of a decision.

    taskset -c 0 python benchmarks/anm.py

It needs ``pip install gym-anm``.
"""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from gym_anm.envs import ANM6Easy
from timing import compare, setting, table

import dopf

BATCH, STEPS, PEER_STEPS = 1024, 48, 20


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

    def theirs() -> None:
        for _ in range(PEER_STEPS):
            if peer.step(peer.action_space.sample())[2]:
                peer.reset()

    times = compare({"ours": lambda: ours(key, start, shares), "theirs": theirs})
    assert ours(key, start, shares)[1][1].all(), "a flow failed"
    rows = []
    for clock in "wall", "cpu":
        fast = BATCH * STEPS / getattr(times["ours"], clock)
        slow = PEER_STEPS / getattr(times["theirs"], clock)
        rows.append((clock, fast, slow, fast / slow))
    return table(["steps per second of", "dopf, 33 buses", "gym-anm, 6 buses", "ratio"], rows)


def decisions(case: dopf.Case) -> list[tuple]:
    """Processor time per decision, over the same states. Weights do not change a network's time."""
    task, lookahead = case.task, dopf.Lookahead(case.task, 3)
    learned = dopf.NeuralManagement(task, case.train, rngs=nnx.Rngs(0))
    conditions = case.train[case.train.spread(100)]
    seen = task.observe(task.reset(learned, conditions.shape), conditions, False)
    seen = seen.replace(limits=None)  # neither policy reads them, and they have no batch axis
    each = [jax.tree.map(lambda x, k=k: np.asarray(x)[k], seen) for k in range(100)]

    def solve(observation: dopf.Observation) -> tuple[float, int]:
        began = time.process_time()
        memory = lookahead.act(task, observation, lookahead.start(task, ()))[1]
        return time.process_time() - began, lookahead.record(memory).solved

    solve(each[0])
    seconds, solved = np.array([solve(observation) for observation in each]).T
    decide, each = jax.jit(lambda observation: learned(task, observation)), jax.device_put(each)
    in_turn = jax.jit(lambda seen: jax.lax.map(decide, seen))
    calls = {
        "one call from Python each": lambda: [jax.block_until_ready(decide(one)) for one in each],
        "one at a time in a compiled loop": lambda: in_turn(seen),
        "a batch of 100": lambda: decide(seen),
    }
    slow = np.array([np.median(seconds), seconds.mean(), np.median(seconds[solved > 0])])
    spent = " / ".join(f"{1e3 * x:.3g}" for x in slow)
    return [
        (task.network.name, spent, name, 1e4 * timing.cpu, *(100 * slow / timing.cpu).tolist())
        for name, timing in compare(calls, rounds=15).items()
    ]


def main() -> None:
    cases = [dopf.load_case("anm", {"network": bed}) for bed in ("anm5", "anm33")]
    print(setting("gym-anm", "highspy"), throughput(cases[1].task), sep="\n\n", end="\n\n")
    header = ["bed", "lookahead-3, ms: median / mean / median of solves", "learned", "µs"]
    header += ["median / it", "mean / it", "solves / it"]
    print(table(header, [row for case in cases for row in decisions(case)]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="gym_anm|cvxpy|scipy")
    main()
