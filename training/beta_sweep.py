"""Cost against violation as the chance constraint loosens, with and without gradients.

    python training/beta_sweep.py [--network FILE --train FILE --test FILE] [--out DIR]

Without a network it uses case33bw with solar inverters and the built-in series.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from flax import nnx
from matplotlib.figure import Figure

import dopf


def as_black_box(task: dopf.Task) -> dopf.Task:
    """The same feeder behind a function of NumPy arrays. Put your own simulator here.

    This one iterates on the bus impedance matrix of a balanced feeder without PV buses.
    """
    network = task.network
    terminal, column = network.branches.pattern
    admittance = np.diag(network.shunt_g + 1j * network.shunt_b)
    rows = network.branches.terminal_node[terminal]
    np.add.at(admittance, (rows, column), np.asarray(network.branches.admittance()))
    slack = network.source.node
    free = np.setdiff1d(np.arange(network.size), slack)
    held = network.source.vm * np.exp(1j * np.deg2rad(network.source.va))
    impedance = np.linalg.inv(admittance[np.ix_(free, free)])
    no_load = -impedance @ admittance[np.ix_(free, slack)] @ held

    def simulator(
        load_p: np.ndarray, load_q: np.ndarray, p: np.ndarray, q: np.ndarray
    ) -> np.ndarray:
        power = (p - load_p + 1j * (q - load_q))[:, free] / network.base_mva
        voltage = no_load
        for _ in range(50):
            voltage, before = no_load + np.conj(power / voltage) @ impedance.T, voltage
            if (settled := np.abs(voltage - before).max(axis=1) < 1e-8).all():
                break
        vm = np.empty(p.shape)
        vm[:, slack], vm[:, free] = np.abs(held), np.abs(voltage)
        return np.where(settled[:, None], vm, np.nan)

    return dopf.with_simulator(task, simulator)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("network", "train", "test"):
        parser.add_argument(f"--{name}")
    parser.add_argument("--betas", type=float, nargs="+", default=[0.01, 0.1, 0.3, 0.7])
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("runs/beta-sweep"))
    args = parser.parse_args()
    if args.out.exists():
        parser.error(f"{args.out} exists; choose another --out")
    given = {"network": args.network, "data.train": args.train, "data.test": args.test}
    case = dopf.load_case("local-feedback", {key: path for key, path in given.items() if path})

    task, records = case.task, []
    optimum = dopf.evaluate(task, dopf.Optimum(), case.test, label="optimum")
    for method, taught in {"gradient-based": task, "gradient-free": as_black_box(task)}.items():
        start = dopf.LocalFeedback(taught, case.train, rngs=nnx.Rngs(0))
        for beta in args.betas:
            options = {
                "steps": args.steps,
                "batch": 8,
                "horizon": 1,
                "label": f"{method}, beta {beta}",
            }
            constraint = dopf.ChanceConstraint(beta, lambda_=5e-4)
            policy = dopf.train(taught, start, case.train, constraint=constraint, **options).policy
            record = dopf.evaluate(task, policy, case.test)
            often = {"violating_steps": np.mean(record.violation > 0)}
            records.append({"method": method, "beta": beta} | record.metrics(optimum) | often)

    table, figure = pd.DataFrame(records), Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for (method, rows), (style, shift) in zip(
        table.groupby("method"), [("o-", -12), ("x--", 6)], strict=True
    ):
        (line,) = axes.plot(rows["violation"], rows["cost"], style, label=method)
        for row in rows.itertuples():
            where = {"xytext": (5, shift), "textcoords": "offset points", "color": line.get_color()}
            axes.annotate(f"$\\beta$ = {row.beta:g}", (row.violation, row.cost), **where)
    axes.axhline(optimum.cost.mean(), color="grey", linestyle=":", label="optimum")
    axes.set(
        xlabel="mean violation (p.u.)", ylabel="mean cost", xscale="log", xmargin=0.2, ymargin=0.1
    )
    axes.legend()
    args.out.mkdir(parents=True)
    table.to_csv(args.out / "sweep.csv", index=False)
    figure.savefig(args.out / "sweep.png", dpi=150)
    print(table.to_string(index=False), f"Figure: {args.out / 'sweep.png'}", sep="\n\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with dopf.show_progress():
        main()
