"""Do the guarded methods hold every limit on each day on which hindsight does?

    python benchmarks/safe_all_day.py [--out DIR] [--methods a,b] [--set KEY=VALUE]... [GRID]...

Three low-voltage grids of SimBench with their own solar plants, batteries and profiles, at Dutch
day-ahead prices and hourly steps. Training is kept short, since safety must not depend on it.
Methods whose result DIR holds already are not run again.
"""

import argparse
import json
import time
import tomllib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import dopf
from dopf.devices.storage import with_storage
from dopf.methods.base import Job
from dopf.methods.registry import find
from dopf.report.days import day_metrics
from dopf.startup import configure_jax

#: SimBench's batteries start empty. With this after a grid's name, they start and end half full.
HALF_FULL = "+half-full"
#: The transformer binds on the first, and cables on the second. No grid of this size reaches
#: SimBench's own voltage limits, so the third is held within 0.02 p.u. of its source.
GRIDS: dict[str, dict[str, Any]] = {
    "1-LV-rural1--2-sw": {},
    "1-LV-semiurb4--2-sw": {},
    "1-LV-rural2--2-sw": {"voltage": {"min": 1.005, "max": 1.045}},
    f"1-LV-rural1--2-sw{HALF_FULL}": {},
}
#: The first three have no guard, and show that the limits bind.
METHODS = [
    *("none", "self-consumption", "network-blind", "hindsight", "self-consumption-projected"),
    *("network-blind-projected", "recurrent-projected", "projected", "myopic"),
    *("dual-gnn-untrained", "dual-gnn", "dual-gnn-tuned", "forecast-mpc", "lookahead-2"),
    "stochastic-program",
]
SERIES = {"series": ["network", "nl-prices"], "step": "1h"}
SETTINGS = {
    "data.train": SERIES | {"start": "2016-06-01", "end": "2016-07-10"},
    "data.test": SERIES | {"start": "2016-07-11", "end": "2016-10-08"},
    "training": {"steps": 10, "batch": 2},
    "gnn.steps": 100,
    "tuning.steps": 2,
    "baselines.scenarios": 2,
}
TOLERANCE = 1e-6


def read(grid: str, more: dict[str, Any]) -> dopf.Case:
    network = {"network": f"simbench:{grid.removesuffix(HALF_FULL)}"}
    case = dopf.load_case("compare", network | SETTINGS | GRIDS.get(grid, {}) | more)
    if not grid.endswith(HALF_FULL):
        return case
    devices = with_storage(case.task.devices, lambda x: x.replace(initial=x.capacity / 2))
    task = case.task.replace(devices=devices)
    return dopf.Case.of(task, case.train, case.test, case.validation).with_config(case.config)


def run(case: dopf.Case, name: str, folder: Path, fitted: dict[str, Any]) -> dict[str, Any]:
    """Each day's cost and worst excess under a method, and what its batteries missed."""

    def policy(name: str) -> Any:
        if name not in fitted:
            method, job = find(name, {}), Job(name, 0, folder / f"{name}.npz", policy)
            fitted[name] = method.fit(case, method.build(case, 0), job)
        return fitted[name]

    began = time.process_time()
    own = dopf.evaluate(case.task, policy(name), case.test)
    missed = day_metrics(case, own)
    return {
        "cost": own.totals.tolist(),
        "excess": own.per_episode(own.max_violation).max(axis=1).tolist(),
        "missed": missed["target_shortfall_mwh"] + missed["target_surplus_mwh"],
        "seconds": time.process_time() - began,
    }


def summary(results: dict[str, dict[str, Any]]) -> pd.DataFrame:
    best = results["hindsight"]
    held, rows = np.array(best["excess"]) <= TOLERANCE, {}
    for name, own in results.items():
        excess = np.array(own["excess"])[held]
        rows[name] = {
            "days hindsight holds": held.sum(),
            "violating": (excess > TOLERANCE).sum(),
            "worst excess": f"{excess.max(initial=0):.1e}",
            "cost above hindsight": f"{np.subtract(own['cost'], best['cost'])[held].mean():.2f}",
            "MWh missed": f"{own['missed']:.4f}",
            "seconds": round(own["seconds"]),
        }
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("grids", nargs="*")
    parser.add_argument("--out", type=Path, default=Path("runs/safe-all-day"))
    parser.add_argument("--methods", default=",".join(METHODS))
    parser.add_argument("--set", action="append", default=[])
    options = parser.parse_args()
    configure_jax()
    jax.config.update("jax_enable_x64", True)
    pairs = (pair.partition("=") for pair in options.set)
    more = {key: tomllib.loads(f"value = {value}")["value"] for key, _, value in pairs}
    for grid in options.grids or GRIDS:
        folder, case, fitted = options.out / grid, None, {}
        folder.mkdir(parents=True, exist_ok=True)
        for name in dict.fromkeys(["hindsight", *options.methods.split(",")]):
            if not (path := folder / f"{name}.json").exists():
                case = case or read(grid, more)
                path.write_text(json.dumps(run(case, name, folder, fitted)))
        paths = sorted(folder.glob("*.json"), key=lambda x: [*METHODS, x.stem].index(x.stem))
        print(
            grid, summary({x.stem: json.loads(x.read_text()) for x in paths}).to_string(), sep="\n"
        )
        jax.clear_caches()


if __name__ == "__main__":
    main()
