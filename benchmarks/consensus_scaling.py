"""Time and memory of both distributed methods with up to 1,000 EVs, each size in a fresh process.

    python benchmarks/consensus_scaling.py path/to/IEEE123Master.dss

Without a path it takes IEEE 123 from the folder that DOPF_REFERENCE_DATA names. The EVs are real
sessions of many days, moved to one. "arrays" is what the compiled program holds at once, and "peak"
the whole process, with Python, JAX and the compiler; the smaller method runs first.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import timing

import dopf

SIZES = (100, 500, 1000)
#: The time is the difference between runs of these lengths, which leaves out the set-up.
LENGTHS = (20, 40)


def problem_of(path: str, vehicles: int) -> dopf.CoupledProblem:
    sessions = dopf.read_sessions("acn").head(6 * vehicles)
    shift = sessions["arrival"].dt.normalize() - sessions["arrival"][0].normalize()
    moved = {name: sessions[name] - shift for name in ("arrival", "departure")}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", dopf.InputWarning)
        file = Path(folder) / "sessions.csv"
        sessions.assign(**moved).rename(columns={"energy": "MWh"}).to_csv(file, index=False)
        settings = {"network": path, "sessions.file": file}
        settings |= {"vehicles.count": vehicles, "vehicles.one_a_day": True}
        case = dopf.load_case("consensus", settings)
    task, day = case.task, case.test[case.test.episodes[0]]
    if np.count_nonzero(day.signals["ev_stay"]) != vehicles:
        raise SystemExit("some chargers have no EV")
    return dopf.coupled_problem(task, day, paper=True)


def measure(path: str, vehicles: int) -> list[list[float]]:
    jax.config.update("jax_enable_x64", True)
    problem, found = jax.device_put(problem_of(path, vehicles)), []
    graph = dopf.AgentGraph.alternating(problem.agents)
    for kind in dopf.DualSubgradient, dopf.LinkADMM:
        method = kind(iterations=1, tolerance=0.0)
        run = jax.jit(lambda *given: dopf.negotiate(*given).dispatch).lower(problem, graph, method)
        run = run.compile()
        calls = {
            str(n): functools.partial(run, problem, graph, method.replace(iterations=n))
            for n in LENGTHS
        }
        short, long = (time.cpu for time in timing.compare(calls, rounds=1).values())
        each = (long - short) / (LENGTHS[1] - LENGTHS[0])
        held = run.memory_analysis()
        arrays = held.argument_size_in_bytes + held.temp_size_in_bytes + held.output_size_in_bytes
        sizes = [len(problem.agents), problem.coupling.offset.size]
        found.append([*sizes, 1e3 * each, arrays / 1e6, timing.peak_megabytes()])
    return found


def main() -> None:
    if sys.argv[2:]:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
        return
    folder = os.environ.get("DOPF_REFERENCE_DATA")
    if len(sys.argv) < 2 and not folder:
        raise SystemExit(__doc__)
    path = sys.argv[1] if sys.argv[1:] else f"{folder}/opendss/123Bus/IEEE123Master.dss"
    commands = [[sys.executable, __file__, path, str(size)] for size in SIZES]
    found = np.array([json.loads(subprocess.check_output(command)) for command in commands])
    rows = []
    for name, sizes in zip(("consensus", "accelerated"), found.swapaxes(0, 1), strict=True):
        rows += [[name, count, *row] for count, row in zip(SIZES, sizes.tolist(), strict=True)]
        for count, row in zip(SIZES[:-1], sizes, strict=False):
            rows.append([name, f"growth from {count}", *(sizes[-1] / row).tolist()])
    header = ["method", "EVs", "agents", "coupling rows", "CPU ms per iteration"]
    print(timing.setting(), timing.table([*header, "arrays (MB)", "peak (MB)"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
