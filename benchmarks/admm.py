"""One stage of ADMM with the built-in resources and with ten times as many, beside Clarabel.

    python benchmarks/admm.py

Each resource is split into ten, which go to ten different buses. ADMM is given the prices of
hindsight and starts cold, so it must find the dispatch that Clarabel finds for the rest of the day.
"""

import functools
from typing import Any

import jax
import numpy as np
import timing

import dopf
from dopf.opf.horizon import HorizonSolver

#: How each key of a resource goes with its size.
POWERS = {
    1: ("p_max", "q_max", "ramp", "capacity", "floor", "degradation", "flexibility"),
    -1: ("shortfall", "shifting", "unserved"),
}


def split(case: dopf.Case, parts: int) -> dopf.Case:
    config, network = case.config.plain(), case.task.network
    buses = [network.node_names[node] for node in np.flatnonzero(network.load_p)]

    def part(unit: dict[str, Any], k: int) -> dict[str, Any]:
        scaled = {key: unit[key] / parts**n for n in POWERS for key in POWERS[n] if key in unit}
        if "cost_p" in unit:
            scaled["cost_p"] = [c * parts ** (n - 1) for n, c in enumerate(unit["cost_p"])]
        bus = buses[(buses.index(unit["bus"]) + 3 * k) % len(buses)]
        return {key: unit[key] for key in unit if key != "name"} | scaled | {"bus": bus}

    kinds = "devices", "storage", "chargers", "consumers"
    lists = {kind: [part(unit, k) for unit in config[kind] for k in range(parts)] for kind in kinds}
    vehicles = config["sessions"]["vehicles"] / parts
    return dopf.load_case("dual-gnn", lists | {"sessions.vehicles": vehicles})


def measure(case: dopf.Case, noon: int = 12) -> list[Any]:
    """At noon of the first ten test days, with the devices as they begin the day."""
    network, devices = case.task.network, case.task.devices
    central, solve = HorizonSolver(network, devices), jax.jit(dopf.ADMM(network, devices).solve)
    start, rows = jax.device_get(devices.initial_state()), []
    state = tuple(x.replace(left=x.left - noon) if hasattr(x, "left") else x for x in start)
    for steps in case.test.episodes[:10]:
        day = case.test[np.roll(steps, -noon)]
        whole = functools.partial(central.solve, day[None], state, len(steps) - noon)
        best = whole(tolerance=1e-9)
        prices = (np.pad(x[0], ((0, noon), (0, 0))) for x in (best.price_p, best.price_q))
        stage = functools.partial(solve, *jax.device_put((day, *prices, state)))
        found, times = stage(), timing.compare({"admm": stage, "central": whole}, rounds=3)
        error = float(np.abs(found.dispatch.p - best.dispatch.p[0, 0]).max())
        rows.append(
            [found.iterations, 1e3 * times["admm"].wall, 1e3 * times["central"].wall, error]
        )
    iterations, own, peer, _ = np.median(rows, axis=0).tolist()
    return [devices.size, iterations, own, peer, peer / own, max(row[-1] for row in rows)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    built_in = dopf.load_case("dual-gnn")
    header = "resources", "iterations", "ADMM, ms", "Clarabel, ms", "ratio", "largest error, MW"
    print(timing.setting("clarabel"), end="\n\n")
    print(timing.table(header, [measure(built_in), measure(split(built_in, 10))]))
