"""The two proxies before any training, and the projection with no neural network before it.

python training/rivals/safe_proxy.py [CONFIG] [--set KEY=FILE]...
"""

import argparse

import jax
import pandas as pd
from flax import nnx

import dopf
from dopf.policies.economics import marginal_cost, scales


class CostMinimum(dopf.Policy):
    """The minimum of each device's quadratic cost, whatever its limits."""

    feedback = False

    def __call__(self, task: dopf.Task, observation: dopf.Observation) -> dopf.Dispatch:
        zero = 0 * observation.setpoint.stacked
        slope = marginal_cost(task, zero, observation.conditions, observation.devices)
        return dopf.Dispatch.of(-slope / scales(task).curvature)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config", nargs="?", default="safe-proxy")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=FILE")
    args = parser.parse_args()
    case = dopf.load_case(args.config, dict(setting.split("=", 1) for setting in args.set))
    untrained = dopf.Proxy(case.task, case.train, rngs=nnx.Rngs(case.config.seed))
    policies = {
        "proxy, untrained": untrained,
        "projected, untrained": dopf.Projected(untrained),
        "the cost's minimum, projected": dopf.Projected(CostMinimum()),
    }
    optimum = dopf.evaluate(case.task, dopf.Optimum(), case.test)
    rows = {
        name: dopf.evaluate(case.task, policy, case.test).metrics(optimum)
        for name, policy in policies.items()
    }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
