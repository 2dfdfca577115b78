"""The grid of the network-management paper: beds, levels, network models and scenarios.

    python training/anm_grid.py [--workers N] [--beds anm5 FOLDER ...] [--models milp] [--out DIR]

Every finished run is a file in DIR, so the same command goes on where it was stopped. The whole
grid is 81 cells of 50 runs of 288 steps, and takes a cluster.
"""

import argparse
import functools
import itertools
import json
import multiprocessing
import os
from concurrent import futures
from pathlib import Path

import jax
import pandas as pd

import dopf

CELL = ["bed", "level", "model", "scenarios"]


@functools.lru_cache(1)
def case_of(bed: str, level: str, runs: int, steps: int) -> dopf.Case:
    jax.config.update("jax_enable_x64", True)
    settings = {"network": bed, "flexibility": level, "runs.count": runs, "runs.steps": steps}
    return dopf.load_case("anm", settings)


def one_run(job: dict, runs: int, path: Path) -> None:
    case = case_of(job["bed"], job["level"], runs, job["steps"])
    task, options = case.task, {"model": job["model"], "time_limit": job["time_limit"]}
    if job["scenarios"] == "perfect":
        policy = dopf.PerfectForecast(task, **options)
    else:
        policy = dopf.Lookahead(task, int(job["scenarios"]), **options)
    data = case.test.take(case.test.episodes[job["run"]])
    done = dopf.evaluate(task, policy, data)
    outcome = jax.jit(dopf.ManagementTask.score)(task, done.dispatch, data[:], done.devices)
    cost, penalty = (float(task.discounted(x)) for x in (outcome.cost, task.penalty(outcome)))
    record = job | {"return": -cost - penalty, "cost": cost, "penalty": penalty}
    record["mean_s"], record["worst_s"] = done.records.seconds.mean(), done.records.seconds.max()
    record["time_limit_hits"] = int(done.records.timed_out.sum())
    record["fallbacks"] = int(done.records.fell_back.sum())
    path.with_suffix(".partial").write_text(json.dumps(record))
    path.with_suffix(".partial").replace(path)


def summary(paths: list[Path]) -> pd.DataFrame:
    cells = pd.DataFrame(json.loads(path.read_text()) for path in paths).groupby(CELL, sort=False)
    how = dict.fromkeys(["cost", "penalty", "mean_s"], "mean") | {"worst_s": "max"}
    how |= dict.fromkeys(["time_limit_hits", "fallbacks"], "sum")
    returns = cells["return"].agg(runs="count", mean_return="mean", se="sem")
    return returns.join(cells.agg(how))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--beds", nargs="+", default=["anm5", "anm33", "anm77"])
    for name, choices in (("levels", "low medium high"), ("models", "milp misocp minlp")):
        parser.add_argument(
            f"--{name}", nargs="+", choices=choices.split(), default=choices.split()
        )
    parser.add_argument("--scenarios", nargs="+", default=["perfect", "1", "3"])
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--steps", type=int, default=288)
    parser.add_argument("--time-limit", type=float, default=600.0)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path, default=Path("runs/anm-grid"))
    args = parser.parse_args()
    if not all(each == "perfect" or each.isdecimal() for each in args.scenarios):
        parser.error("--scenarios takes numbers and 'perfect'")
    if len({Path(bed).name for bed in args.beds}) < len(args.beds):
        parser.error("--beds must differ in their names")
    args.out.mkdir(parents=True, exist_ok=True)

    jobs, settings = {}, {"steps": args.steps, "time_limit": args.time_limit}
    for *cell, run in itertools.product(
        args.beds, args.levels, args.models, args.scenarios, range(args.runs)
    ):
        path = args.out / f"{'-'.join([Path(cell[0]).name, *cell[1:]])}-{run}.json"
        jobs[path] = job = dict(zip(CELL, cell, strict=True)) | {"run": run} | settings
        if path.exists() and not job.items() <= json.loads(path.read_text()).items():
            parser.error(f"{path} was run with other settings; choose another --out")
    left = [path for path in jobs if not path.exists()]
    with futures.ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        started = [pool.submit(one_run, jobs[path], args.runs, path) for path in left]
        try:
            for count, future in enumerate(
                futures.as_completed(started), len(jobs) - len(left) + 1
            ):
                future.result()
                print(f"{count} of {len(jobs)} runs", end="\r", flush=True)
        except dopf.InputError as error:
            parser.error(str(error))
        finally:
            pool.shutdown(cancel_futures=True)
    table = summary(list(jobs))
    table.to_csv(args.out / "grid.csv")
    print("\n" + table.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
