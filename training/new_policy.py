"""A new Flax policy, made safe by the feasibility layer, beside the built-in ones.

python training/new_policy.py
"""

import jax
import jax.numpy as jnp
import pandas as pd
from flax import nnx

import dopf


class SunAndLoad(dopf.Policy):
    """Curtailment and reactive power from two numbers: the sun, and the feeder's total load."""

    feedback = False

    def __init__(self, task: dopf.Task, *, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(2, 32, rngs=rngs)
        self.output = nnx.Linear(32, 2 * task.devices.size, rngs=rngs)

    def __call__(self, task: dopf.Task, observation: dopf.Observation) -> dopf.Dispatch:
        now, limits = observation.conditions, observation.limits
        load = now.load_p.sum(-1) / task.network.load_p.sum()
        features = 4 * jnp.stack([now.availability.mean(-1), load], axis=-1) - 2
        cut, absorb = jnp.split(self.output(nnx.tanh(self.hidden(features))), 2, axis=-1)
        p = limits.p_max * (1 - nnx.sigmoid(cut - 3))
        return dopf.Dispatch(p, limits.q_min * nnx.sigmoid(absorb - 3))


def main() -> None:
    case = dopf.load_case("safe-proxy")
    task, rngs = case.task, nnx.Rngs(0)
    # The layer holds every limit. The constraint bounds how often it has to step in.
    start, rarely = dopf.Projected(SunAndLoad(task, rngs=rngs)), dopf.ChanceConstraint(beta=0.02)
    mine = dopf.train(task, start, case.train, constraint=rarely, steps=1000).policy
    proxy, penalty = dopf.Proxy(task, case.train, rngs=rngs), dopf.Penalty()
    policies = {
        "none": dopf.Uncontrolled(),
        "droop": dopf.tune(task, dopf.Droop.candidates(task), case.validation),
        "proxy": dopf.train(task, proxy, case.train, constraint=penalty, learning_rate=3e-3).policy,
        "mine, without its layer": mine.policy,
        "mine": mine,
        "optimum": dopf.Optimum(),
    }
    done = {name: dopf.evaluate(task, p, case.test, label=name) for name, p in policies.items()}
    table = pd.DataFrame({name: each.metrics(done["optimum"]) for name, each in done.items()})
    print(table.T.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with dopf.show_progress():
        main()
