"""The GNN of dual-gnn before any training, beside MPC and hindsight on the same test days.

python training/rivals/dual_gnn.py

The untrained network's output is zero, so its buses plan with the forecast of the source's price.
"""

import argparse

import jax
import numpy as np
import pandas as pd
from flax import nnx

import dopf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config", nargs="?", default="dual-gnn")
    case = dopf.load_case(parser.parse_args().config)
    task, config = case.task, case.config
    admm = dopf.ADMM(task.network, task.devices, **config.admm.model_dump())
    policies = {
        "forecast-mpc": dopf.MPC(task, case.train, model="socp"),
        "dual-gnn, untrained": dopf.DualGNN(admm, case.train, rngs=nnx.Rngs(config.seed)),
    }
    done = {name: dopf.evaluate(task, policy, case.test) for name, policy in policies.items()}
    bound = dopf.evaluate(task, dopf.Hindsight(), case.test).memory.details.cost.sum(axis=1)
    rows = {"hindsight": {"cost a day": bound.mean()}}
    for name, own in done.items():
        dearer = own.totals - done["forecast-mpc"].totals
        rows[name] = {
            "cost a day": own.totals.mean(),
            "gap": np.abs(own.totals - bound).sum() / np.abs(bound).sum(),
            "worst excess": own.max_violation.max(),
            "above MPC": dearer.mean(),
            "standard error": pd.Series(dearer).sem(),
        }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.6g}".format, na_rep=""))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
