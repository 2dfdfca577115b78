"""Every method on three kinds of network, each with solar, batteries and EVs, at two step lengths.

    python benchmarks/matrix.py [--out DIR] [CASE]...

A CASE is a network and a step, such as radial-1h or ieee123-15min. By default all but IEEE 123,
whose script is named by the variable DOPF_IEEE123. Runs that DIR holds already are not repeated.
"""

import argparse
import os
from pathlib import Path

import pandas as pd

import dopf
from dopf import resources
from dopf.startup import configure_jax

METHODS = [
    *("none", "droop", "ieee1547", "primal-dual", "local-feedback", "projected", "recurrent"),
    *("recurrent-untrained", "forecast-mpc", "stochastic-program", "lookahead-3", "dual-gnn"),
    *("dual-gnn-untrained", "accelerated", "wasserstein", "hindsight"),
]
#: Per network: the voltage limits, then the buses and the MW of solar, batteries and chargers.
EQUIPMENT = {
    "radial": ((0.93, 1.05), ("18 25 33", 1.8), ("17 32", 0.4), ("14 30", 0.15)),
    "meshed": ((0.95, 1.05), ("18 25 33", 3.0), ("17 32", 0.4), ("14 30", 0.15)),
    "ieee13": (
        (0.95, 1.06),
        ("675.1 675.2 611.3", 1.0),
        ("675.3 652.1", 0.15),
        ("634.1 645.2", 0.05),
    ),
    "ieee123": ((0.94, 1.07), ("83.1 96.2 104.3", 0.8), ("65.3 114.1", 0.15), ("47.1 76.2", 0.05)),
}


def network(name: str, folder: Path) -> str:
    """The meshed one is case33bw with its five tie lines closed."""
    if name == "meshed":
        text = (resources.folder("datasets") / "networks/case33bw.m").read_text("utf-8")
        (path := folder / "meshed33.m").write_text(text.replace("\t0\t-360\t", "\t1\t-360\t"))
        return str(path)
    return (
        os.environ["DOPF_IEEE123"] if name == "ieee123" else {"radial": "case33bw"}.get(name, name)
    )


def settings(name: str, step: str) -> dict[str, object]:
    (low, high), (sunny, sun), (storing, store), (charging, charge) = EQUIPMENT[name]
    battery = {"p_max": store, "capacity": 3 * store, "degradation": 10 * store}
    plant = {"p_max": sun, "availability": "pv", "curtailment": 3.0, "cost_q": [0.0, 0.0, 1.0]}
    charger = {"p_min": -charge, "shortfall": 200 / charge}
    return {
        "voltage": {"min": low, "max": high},
        "devices": [{"bus": bus, **plant} for bus in sunny.split()],
        "storage": [{"bus": bus, **battery} for bus in storing.split()],
        "chargers": [{"bus": bus, **charger} for bus in charging.split()],
        "storage_target.hard": True,
        "hosting.methods": [],
        "sessions.vehicles": round(charge / 0.007),
        "data.train.start": "2016-06-21",
        "data.test.end": "2016-07-19",
        "data.train.step": step,
        "data.test.step": step,
        "training.steps": 200,
        "training.batch": 4,
        "settings.projected.training.steps": 20,
        "baselines.scenarios": 3,
    }


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--out", type=Path, default=Path("runs/matrix"))
    options, columns = parser.parse_args(), {}
    options.out.mkdir(parents=True, exist_ok=True)
    configure_jax()
    usual = [
        f"{name}-{step}" for name in ("radial", "ieee13", "meshed") for step in ("1h", "15min")
    ]
    for case in options.cases or usual:
        name, step = case.split("-")
        with dopf.show_progress():
            given = network(name, options.out), METHODS, settings(name, step)
            table = dopf.compare(*given, out=options.out / case, resume=True)
        columns[case] = {
            method: f"{row.cost:.1f}"
            + f" ({row.max_violation:.0e})" * bool(row.max_violation > 1e-6)
            for method, row in table.iterrows()
        }
    print("Cost per day, and in brackets the worst violation if it is above 1e-6.")
    print(pd.DataFrame(columns).reindex(METHODS).fillna("skipped").to_string())


if __name__ == "__main__":
    main()
