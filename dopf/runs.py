"""Running a study from its config to its report, and opening a finished run."""

import dataclasses
import importlib.metadata
import json
import os
import platform
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dopf
from dopf import parallel
from dopf.errors import InputError, InputWarning, listing
from dopf.learn.storage import FORMAT, load_policy, write_atomically
from dopf.report.page import render_report
from dopf.report.table import as_text
from dopf.sim.policy import Policy
from dopf.sim.task import Task
from dopf.studies.case import Case, read_case
from dopf.studies.cluster import runtime
from dopf.studies.comparison import compare
from dopf.studies.config import load_config, study_module
from dopf.studies.folder import RunFolder
from dopf.studies.plan import Plan, with_own_policies

PathLike = str | os.PathLike[str]
_TRAINING_KEYS = ("seed", "seeds", "training", "data.train", "data.validation")


@dataclasses.dataclass(frozen=True, repr=False)
class Run:
    """A finished run. Printing it gives the comparison table."""

    folder: Path
    results: dict[str, Any]  #: the content of results.json

    def __repr__(self) -> str:
        return f"{as_text(self.results['policies'])}\n\nReport: {RunFolder(self.folder).report}"

    def load(self, name: str, settings: Mapping[str, Any] | None = None) -> tuple[Task, Policy]:
        """The run's task, and one of its policies as it was fitted.

        With ``jax_enable_x64`` on, its outputs are exactly those of the run.
        """
        folder = RunFolder(self.folder)
        case = read_case(folder.read_config(settings), training=False)
        entries = _plan(case).entries
        if name not in entries:
            raise InputError(
                f"{self.folder}: no policy '{name}'; there are {listing(list(entries))}"
            )
        policy = entries[name].build(case.config.seed)
        if entries[name].fit is not None:
            policy = load_policy(folder.policy(name), policy, case.task)
        return case.task, policy


def open_run(folder: PathLike) -> Run:
    """A finished run, from its folder."""
    return Run(Path(folder), RunFolder(Path(folder)).read_results())


def run(
    config: PathLike,
    settings: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    resume: bool = False,
) -> Run:
    """Train, evaluate and report, as ``dopf run`` does, in float64.

    Args:
        config: The name of a built-in config, or the path of a TOML file.
        settings: Overrides by dotted key, such as ``{"training.beta": 0.3}``.
        out: The run folder. By default a new one under ``runs``.
        resume: Continue the run in ``out``, or else the config's newest unfinished one.
    """
    began, name = time.perf_counter(), Path(config).stem
    checked = load_config(config, settings)

    def prepare() -> str:
        named = RunFolder(Path(out)) if out is not None else latest or RunFolder.fresh(name)
        (named.resume if resume else named.begin)(case)
        return str(named.path)

    with runtime(checked.parallel):
        parallel.once(
            lambda: None if out is None or resume else RunFolder(Path(out)).check_unused()
        )
        latest = RunFolder.latest(name) if resume and out is None else None
        case = read_case(checked)
        plan = _plan(case)
        folder = RunFolder(Path(parallel.once(prepare)))
        return (
            open_run(folder.path) if folder.finished else _finish(case, plan, folder, None, began)
        )


def evaluate_run(
    folder: PathLike, settings: Mapping[str, Any] | None = None, *, out: PathLike | None = None
) -> Run:
    """A finished run's policies on other data, as ``dopf evaluate`` does, in a new folder."""
    began, source = time.perf_counter(), RunFolder(Path(folder))
    source.read_results()
    settings = dict(settings or {})
    ignored = tuple(f"{key}." for key in _TRAINING_KEYS + source.read_config().training_keys)
    if fixed := [key for key in settings if f"{key}.".startswith(ignored)]:
        message = f"{listing(fixed)}: ignored, because nothing is trained here"
        warnings.warn(message, InputWarning, stacklevel=2)
    config = source.read_config({k: v for k, v in settings.items() if k not in fixed})
    if config.tests_on_fitted_data:
        message = "the policies were fitted to this test data, so the metrics flatter"
        warnings.warn(f"{config.data.test.series}: {message}", InputWarning, stacklevel=2)

    def prepare() -> str:
        named = (
            RunFolder.fresh(f"{config.study}-evaluation") if out is None else RunFolder(Path(out))
        )
        named.begin(case)
        return str(named.path)

    with runtime(config.parallel):
        parallel.once(lambda: None if out is None else RunFolder(Path(out)).check_unused())
        case = read_case(config, training=False)
        plan = _plan(case)
        for name, entry in plan.entries.items():
            if entry.fit is not None:
                load_policy(source.policy(name), entry.build(config.seed), case.task)
        return _finish(case, plan, RunFolder(Path(parallel.once(prepare))), source, began)


def _plan(case: Case) -> Plan:
    return with_own_policies(study_module(case.config.study).plan(case), case)


def _finish(
    case: Case, plan: Plan, folder: RunFolder, source: RunFolder | None, began: float
) -> Run:
    comparison = compare(case, plan, folder, source)
    packages = ("jax", "flax", "optax", "numpy", "diffrax", "cvxpy", "cvxpylayers", "casadi")
    versions = {"dopf": dopf.__version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in packages}
    parallel.once(lambda: write_atomically(folder.report, render_report(comparison, versions)))
    results = {
        "format": FORMAT,
        "config": case.config.plain(),
        "versions": versions,
        "seconds": {"total": time.perf_counter() - began, "train": comparison.train_seconds},
        "policies": comparison.metrics,
        "notes": comparison.notes,
    }
    text = json.dumps(results, indent=2, allow_nan=False) + "\n"
    parallel.once(lambda: write_atomically(folder.results, text))
    return Run(folder.path, results)
