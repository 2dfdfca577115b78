"""The local controller before any training, and stronger baselines than those of a run.

python training/rivals/local_feedback.py [CONFIG] [--set KEY=FILE]... [--front]

The baselines are tuned as a run tunes its own, on the validation data. --front also tries every
setting of primal-dual on the test data, to show the most that any tuning could get from the grid.
"""

import argparse
import copy
import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from flax import nnx

import dopf
from dopf.policies.economics import box, cheapest


class DroopPQ(dopf.Policy):
    """Volt-var and volt-watt control on one curve. Like `LocalFeedback`, it sees only its own bus.

    Args:
        low, high: The dead band, in p.u.
        width: How far beyond the dead band the response is full, in p.u.
        rate: The share of the way to the curve that one step covers.
        active: The share of the active power's range that a full response takes.
    """

    def __init__(self, low: float, high: float, width: float, rate: float, active: float) -> None:
        self.low, self.high, self.width, self.rate = map(np.array, (low, high, width, rate))
        self.shares = np.array([[active], [1.0]])

    def start(self, task: dopf.Task, shape: tuple[int, ...]) -> jax.Array:
        """Each device's response, from -1 (lower the voltage) to 1 (raise it)."""
        return jnp.zeros((*shape, 1, task.devices.size))

    def act(
        self, task: dopf.Task, observation: dopf.Observation, memory: jax.Array
    ) -> tuple[dopf.Dispatch, jax.Array]:
        vm = observation.vm[..., None, task.devices.node]
        curve = jnp.clip((jnp.clip(vm, self.low, self.high) - vm) / self.width, -1, 1)
        response = memory + self.rate * (curve - memory)
        own = cheapest(task, observation.conditions, observation.devices)
        least, most = box(task, observation.limits)
        room = jnp.where(response > 0, most - own, own - least)
        return dopf.Dispatch.of(own + self.shares * response * room), response


def droops(task: dopf.Task) -> Iterator[DroopPQ]:
    nodes = task.devices.node
    low, high = task.network.v_min[nodes].max(), task.network.v_max[nodes].min()
    insets = (high - low) / 2 * np.array([0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0])
    widths, rates, actives = (0.005, 0.01, 0.02, 0.06, 0.2), (0.1, 0.3, 0.7), (0.25, 0.5, 1.0)
    for inset, *rest in itertools.product(insets, widths, rates, actives):
        yield DroopPQ(low + inset, high - inset, *rest)


def finer_grid(policy: dopf.PrimalDual) -> Iterator[dopf.PrimalDual]:
    """It includes every setting that a run tries."""
    gains = 0.03, 0.06, 0.125, 0.18, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4
    margins = 0.0, 5e-5, 1e-4, 2e-4, 3e-4, 5e-4, 1e-3, 3e-3
    for settings in itertools.product((0.5, 0.75, 1.0), gains, (0.0, 1e-3), margins):
        other = copy.copy(policy)
        other.rate, other.gain, other.leak, other.margin = map(np.array, settings)
        yield other


def front(case: dopf.Case, policy: dopf.PrimalDual, optimum: dopf.Evaluation) -> pd.DataFrame:
    """The settings that no other beats in both gap and violation, on the test data."""
    rows = [
        {key: float(getattr(each, key)) for key in ("rate", "gain", "leak", "margin")}
        | dopf.evaluate(case.task, each, case.test).metrics(optimum)
        for each in finer_grid(policy)
    ]
    table = pd.DataFrame(rows).sort_values("gap")
    return table[table.violation < table.violation.cummin().shift(fill_value=np.inf)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config", nargs="?", default="local-feedback")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=FILE")
    parser.add_argument("--front", action="store_true")
    args = parser.parse_args()
    case = dopf.load_case(args.config, dict(setting.split("=", 1) for setting in args.set))
    task, central = case.task, dopf.PrimalDual(case.task, case.train)
    droop = dopf.tune(task, list(droops(task)), case.validation)
    finer = dopf.tune(task, list(finer_grid(central)), case.validation)
    print(
        f"droop: dead band {droop.low:.4g} to {droop.high:.4g}, width {droop.width}, "
        f"rate {droop.rate}, active share {droop.shares[0, 0]}\n"
        f"finer grid: rate {finer.rate}, gain {finer.gain}, leak {finer.leak}, "
        f"margin {finer.margin}"
    )
    policies = {
        "droop on P and Q": droop,
        "primal-dual": dopf.tune(task, central.candidates(task), case.validation),
        "primal-dual, finer grid": finer,
        "local-feedback, untrained": dopf.LocalFeedback(
            task, case.train, rngs=nnx.Rngs(case.config.seed)
        ),
    }
    optimum = dopf.evaluate(task, dopf.Optimum(), case.test)
    rows = {
        name: dopf.evaluate(task, policy, case.test).metrics(optimum)
        for name, policy in policies.items()
    }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))
    if args.front:
        print(front(case, central, optimum).to_string(index=False, float_format="{:.4g}".format))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
