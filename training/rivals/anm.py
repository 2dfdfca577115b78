"""The learned policy of anm against its untrained self, and a one-step program on the AC flow.

python training/rivals/anm.py [CONFIG] [--set KEY=FILE]...

The program has what the learned policy has, the processes and the AC flow, and learns nothing.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from flax import nnx

import dopf
from dopf.report.returns import discounted


class OneStepProgram(dopf.Policy):
    """Maximises the coming step's mean reward over samples of it, and activates no load.

    Args:
        samples: How many outcomes of the step are drawn.
        iterations, step: Adam's, which solves the program. The step is a share of a plant's rating.
    """

    feedback = False

    def __init__(self, samples: int = 40, iterations: int = 100, step: float = 0.03) -> None:
        self.samples, self.iterations, self.step = samples, iterations, np.array(step)

    def start(self, task: dopf.ManagementTask, shape: tuple[int, ...]) -> jax.Array:
        return jax.random.PRNGKey(0)

    def act(
        self, task: dopf.ManagementTask, observation: dopf.Observation, memory: jax.Array
    ) -> tuple[dopf.Dispatch, jax.Array]:
        def repeated(leaf: jax.Array) -> jax.Array:
            return jnp.broadcast_to(leaf, (self.samples, *leaf.shape))

        task, rating = task.quick(), task.plants.rating.p_max
        key, memory = jax.random.split(memory)
        history, devices = jax.tree.map(
            repeated, (task.history(observation.conditions), observation.devices)
        )
        coming = task.injections.conditions(task.injections.advance(key, history))
        # A limit has a gradient only while it curtails some sample, so it is held below this.
        highest = task.plants.potential(coming).max(axis=0) / rating - 1e-6

        def loss(x: jax.Array) -> jax.Array:
            """``x`` is the limits, then the reactive set-points, as shares of the ratings."""
            delivered = task.apply(task.action(observation, *(x * rating)), devices, coming).output
            return -task.reward(task.score(delivered, coming, devices)).mean(axis=0).sum()

        # The penalty's slope is far above the cost's, so Adam must forget it quickly.
        adam = optax.adam(lambda k: self.step * 0.02 ** (k / self.iterations), b1=0.7, b2=0.9)

        def descend(_: int, carry: tuple) -> tuple:
            x, state = carry
            change, state = adam.update(jax.grad(loss)(x), state)
            return (x + change).at[0].min(highest), state

        x = jnp.stack([highest, jnp.zeros_like(highest)])
        limit, reactive = jax.lax.fori_loop(0, self.iterations, descend, (x, adam.init(x)))[0]
        # As in the lookahead, a limit that curtails no sample is not sent.
        limit = jnp.where(limit < highest, limit, 1.0)
        return task.action(observation, limit * rating, reactive * rating), memory


def returns(task: dopf.ManagementTask, policy: dopf.Policy, data: dopf.Dataset) -> pd.DataFrame:
    """A row per run."""
    cost, penalty = discounted(task, dopf.evaluate(task, policy, data))
    return pd.DataFrame({"return": -cost - penalty, "cost": cost, "penalty": penalty})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config", nargs="?", default="anm")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=FILE")
    args = parser.parse_args()
    case = dopf.load_case(args.config, dict(setting.split("=", 1) for setting in args.set))
    task, seed, training = case.task, case.config.seed, case.config.training
    start = dopf.NeuralManagement(task, case.train, rngs=nnx.Rngs(seed), hidden=training.hidden)
    options = training.model_dump(exclude={"hidden", "precision"})
    policies = {
        "learned": dopf.train_management(task, start, case.validation, seed=seed, **options).policy,
        "learned, untrained": start,
        "one-step program": OneStepProgram(),
    }
    runs = {name: returns(task, policy, case.test) for name, policy in policies.items()}
    for name, own in runs.items():
        own["learned less this"] = runs["learned"]["return"] - own["return"]
        print(name, own.agg(["mean", "sem"]).round(1).to_string(), sep="\n", end="\n\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
