"""How a trained dual-gnn fares at other ADMM penalties, and on data unlike its training data.

dopf run dual-gnn --out RUN
python training/rho_and_bias.py RUN [--rhos 0.01 0.1 1] [--out DIR]
"""

import argparse
import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dopf


def biased(data: dopf.Dataset) -> dict[str, dopf.Dataset]:
    """The same days, changed in ways that neither the forecast nor the GNN has seen."""
    price = data.signals["price"]
    later = np.roll(price[data.episodes], max(data.episodes.shape[1] // 12, 1), axis=1)
    return {
        "none": data,
        "loads and weather +10%": dataclasses.replace(data, values=1.1 * data.values),
        "prices doubled": data.with_signals(price=2 * price),
        "prices 2 h late": data.with_signals(price=later.ravel()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path)
    parser.add_argument("--rhos", type=float, nargs="+", default=[0.01, 0.1, 1.0])
    parser.add_argument("--out", type=Path, default=Path("runs/rho-and-bias"))
    args = parser.parse_args()
    if args.out.exists():
        parser.error(f"{args.out} exists; choose another --out")
    run = dopf.open_run(args.run)
    test = dopf.load_case(args.run / "config.toml").test

    def measure(task: dopf.Task, policy: dopf.Policy, data: dopf.Dataset) -> dict[str, float]:
        own = dopf.evaluate(task, policy, data)
        return {
            "cost": own.totals.mean(),
            "worst excess": own.max_violation.max(),
            "iterations": own.records.iterations.mean(),
            "unconverged": np.mean(~own.records.converged),
        }

    task, policy = run.load("dual-gnn-tuned")
    rows = {}
    for name, data in biased(test).items():
        bound = dopf.evaluate(task, dopf.Hindsight(), data).memory.details.cost.sum(axis=1).mean()
        found = measure(task, policy, data)
        rows[name] = found | {"above hindsight": (found["cost"] - bound) / abs(bound)}
    bias, rows = pd.DataFrame(rows).T.rename_axis("bias"), {}
    for rho in args.rhos:
        fixed = {"admm.rho": rho, "admm.adaptive": False}
        rows[rho] = measure(*run.load("dual-gnn-tuned", fixed), test)
    sweep = pd.DataFrame(rows).T.rename_axis("rho")

    figure = Figure(figsize=(10, 3), layout="constrained")
    *panels, bars = figure.subplots(1, 3)
    for panel, key in zip(panels, ("iterations", "cost"), strict=True):
        panel.plot(sweep[key], "o-", label="fixed")
        panel.axhline(bias[key]["none"], color="grey", linestyle=":", label="as in the run")
        panel.set(xlabel=r"$\rho$", ylabel=key, xscale="log")
        panel.set_ylim(min(0, 1.1 * sweep[key].min()), max(0, 1.1 * sweep[key].max()))
    panels[0].legend()
    bars.barh(bias.index, 100 * bias["above hindsight"])
    bars.set_xlabel("cost above hindsight (%)")
    args.out.mkdir(parents=True)
    sweep.to_csv(args.out / "rho.csv")
    bias.to_csv(args.out / "bias.csv")
    figure.savefig(args.out / "sweep.png", dpi=150)
    print(sweep.to_string(), bias.to_string(), f"Figure: {args.out / 'sweep.png'}", sep="\n\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with dopf.show_progress():
        main()
