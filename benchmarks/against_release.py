"""The tuned kernels beside those of another checkout, such as the last release, in one run.

    git archive 9b0875a --prefix release/ | tar -x -C /some/folder
    python benchmarks/against_release.py /some/folder/release

Each checkout runs in a process of its own, three times and in turns, through public names alone.
A time is the least processor time of the repeats, without compilation.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import dopf

REPEATS = 20


def kernels() -> Iterator[tuple[str, Callable[[], Any]]]:
    case = dopf.load_case("safe-proxy")
    task, rows = case.task, jax.device_put(case.test[case.test.spread(1024)])
    p_max = task.devices.rating.p_max + 0 * rows.availability
    full, flow = dopf.Dispatch(p_max, 0 * p_max), jax.jit(dopf.Task.flow)
    yield "power flow, 1,024 samples", lambda: flow(task, full, rows)
    sunny = rows[:64].replace(availability=np.ones_like(p_max[:64]))
    project = jax.jit(lambda task, x, now: task.layer().project(x, now))
    target = dopf.Dispatch(p_max[:64], 0 * p_max[:64])
    yield "native projection, 64 samples", lambda: project(task, target, sunny)

    days = dopf.load_case("dual-gnn", {"data.train.start": "2016-11-08"})
    ahead, admm = days.test[days.test.episodes], dopf.ADMM(days.task.network, days.task.devices)
    prices = ahead.tariff + 0 * ahead.load_p
    stage = jax.jit(lambda ahead, prices: admm.solve(ahead, prices, 0 * prices).dispatch)
    yield "tree ADMM, 30 stages", lambda: stage(ahead, prices)

    windy = dopf.load_case("robust-dispatch")
    opf = dopf.RobustOPF(windy.task.network, windy.task.devices, form="penalty", rho=1.0)
    ball, usual = (
        dopf.WassersteinBall(dopf.forecast_errors(windy.train)[:100], 8.0),
        windy.train.mean(),
    )
    problem = opf.problem(usual)
    yield "robust dispatch, constraint generation", lambda: opf.solve(problem, ball).objective
    yield "robust dispatch, stating the problem", lambda: opf.problem(usual).periods

    agents = dopf.load_case("consensus", {"network": "case33bw"})
    coupled = dopf.coupled_problem(agents.task, agents.test[agents.test.episodes[0]])
    graph = dopf.AgentGraph.alternating(coupled.agents)
    for name, kind in {"subgradient": dopf.DualSubgradient, "ADMM": dopf.LinkADMM}.items():
        method = kind(iterations=200, tolerance=1e-14)
        yield (
            f"consensus by {name}, 200 iterations",
            lambda method=method: dopf.negotiate(coupled, graph, method).dispatch,
        )


def measure() -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dopf.InputWarning)
    found = {}
    for name, call in kernels():
        times = []
        for _ in range(1 + REPEATS):
            began = time.process_time()
            jax.block_until_ready(call())
            times.append(1e3 * (time.process_time() - began))
        found[name] = min(times[1:])
    return found


def in_checkout(folder: Path) -> dict[str, float]:
    command, env = [sys.executable, __file__], os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    from timing import table

    folders = Path(sys.argv[1]).resolve(), Path(__file__).resolve().parents[1]
    runs = [in_checkout(folder) for folder in 3 * folders]
    best = {name: [min(run[name] for run in runs[k::2]) for k in (0, 1)] for name in runs[0]}
    rows = [[name, then, now, now / then] for name, (then, now) in best.items()]
    print(table(["kernel", "there, ms", "here, ms", "ratio"], rows))


if __name__ == "__main__":
    main() if sys.argv[1:] else print(json.dumps(measure()))
