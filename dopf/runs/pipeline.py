"""A run from its config to its report."""

import contextlib
import importlib.metadata
import json
import os
import platform
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import dopf
from dopf import parallel
from dopf.cases.case import Case
from dopf.cases.equivalent import reduces_alike
from dopf.cases.reader import compared_with_training, read_case
from dopf.errors import listing, reopening, warn_of
from dopf.io.files import read_text
from dopf.learn.archives import FORMAT, write_atomically
from dopf.learn.storage import read_policy
from dopf.methods.base import Method
from dopf.methods.registry import list_methods
from dopf.methods.settings import Config
from dopf.report.page import render_report
from dopf.runs.cluster import runtime
from dopf.runs.comparison import compare_methods
from dopf.runs.config import load_config
from dopf.runs.edits import OLD_RESULTS, OLD_WEIGHTS, code_of, edit_notes
from dopf.runs.folder import RunFolder
from dopf.runs.resumption import lacks_results, take_up
from dopf.runs.selection import (
    Selection,
    check_keys,
    own_methods,
    quick_methods,
    select,
    stored_form,
    unread_notes,
    within,
)
from dopf.runs.stored import Run, open_run
from dopf.runs.upgrade import as_begun, with_fitted_devices

PathLike = str | os.PathLike[str]
_VERSIONED = (
    "jax flax optax numpy scipy diffrax cvxpy cvxpylayers clarabel highspy casadi scikit-learn"
)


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
    with reopening(resume):
        checked = load_config(config, settings)
    return run_config(checked, Path(config).stem, out, resume)


def run_config(
    config: Config,
    name: str,
    out: PathLike | None,
    resume: bool,
    given: Mapping[str, Method] | None = None,
    case: Case | None = None,
    report: bool = True,
) -> Run:
    """`run`, with methods that are ``given`` in Python, and perhaps a ``case`` that is read."""
    began, own = time.perf_counter(), own_methods(config) | dict(given or {})
    check_keys(config, own)
    with runtime(config.parallel), reopening(resume), contextlib.ExitStack() as claim:
        folder = None if out is None else RunFolder(Path(out))
        if resume:
            folder = folder or RunFolder.latest(name)
        elif folder is not None:
            parallel.once(folder.check_unused)
        case, names = case or read_case(config), config.methods
        if resume and folder is not None and folder.config.exists():
            case, earlier = as_begun(case, config, folder), folder.read_config().methods or []
            if folder.finished:
                # An addition that was given up is not tried again, unless it is named.
                done = folder.read_results()
                ran = {*done["policies"], *done.get("skipped", ()), "lookahead"}
                earlier = [name for name in earlier if name in ran]
            names = list(dict.fromkeys([*earlier, *(names or ())]))
        names = quick_methods(case) if names is None else names
        reduces = case.config.kron_reduction and (config.study != "compare" or reduces_alike(case))
        resolved = {"methods": names, "kron_reduction": reduces}
        case = case.with_config(case.config.model_copy(update=resolved))
        chosen, code = select(case, own, names, stored=resume), code_of(case.config)
        if any(within("training.batch", method.keys) for method in chosen.methods.values()):
            parallel.check_batch(config.training.batch)
        notes = unread_notes(chosen)

        def prepare() -> str:
            named = folder or RunFolder.fresh(name)
            claim.enter_context(named.claimed())
            if resume and named.config.exists():
                take_up(named, chosen)
            else:
                named.begin(chosen.case, stored_form(chosen))
            named.record_code(code if lacks_results(named, chosen) else {})
            return str(named.path)

        folder = RunFolder(Path(parallel.once(prepare)))
        unfinished = lacks_results(folder, chosen)
        notes += edit_notes(
            folder.code(), code, folder.path, OLD_WEIGHTS if unfinished else OLD_RESULTS
        )
        if not unfinished:
            return open_run(folder.path)
        return _finish(chosen.noting(notes), folder, None, began, report)


def evaluate_run(
    folder: PathLike, settings: Mapping[str, Any] | None = None, *, out: PathLike | None = None
) -> Run:
    """A finished run's policies on other data, as ``dopf evaluate`` does, in a new folder."""
    began, source = time.perf_counter(), RunFolder(Path(folder))
    results, settings = source.read_results(), dict(settings or {})
    with reopening():
        ignored = _fitting_keys(source.read_config())
    if fixed := [key for key in settings if within(key, ignored)]:
        warn_of([f"{listing(fixed)}: ignored, because nothing is trained here"])
    settings = {key: value for key, value in settings.items() if key not in fixed}
    with reopening(not any(key.startswith("voltage") for key in settings)):
        config = source.read_config(settings)

    def prepare() -> str:
        named = (
            RunFolder.fresh(f"{config.study}-evaluation") if out is None else RunFolder(Path(out))
        )
        claim.enter_context(named.claimed())
        named.begin(chosen.case, stored_form(chosen))
        named.record_code(source.code())
        return str(named.path)

    with runtime(config.parallel), contextlib.ExitStack() as claim:
        parallel.once(lambda: None if out is None else RunFolder(Path(out)).check_unused())
        with reopening(not any(key.startswith("data") for key in settings)):
            case = read_case(config, training=False)
            case = case if "network" in settings else with_fitted_devices(case, config, source)
            case = compared_with_training(case)
        chosen = select(
            case, own_methods(config), config.methods or (), stored="methods" not in settings
        )
        for name, method in list(chosen.methods.items()):
            if method.stores(case) and name not in results["policies"]:
                del chosen.methods[name]
                chosen.skipped[name] = f"it was not fitted in {source.path}"
            elif method.stores(case):
                own = chosen.case_for(name)
                read_policy(source.policy(name), method.build(own, config.seed), own.task)
        chosen = chosen.noting(edit_notes(source.code(), code_of(config), source.path, OLD_WEIGHTS))
        return _finish(chosen, RunFolder(Path(parallel.once(prepare))), source, began)


def _fitting_keys(config: Config) -> list[str]:
    """Some policies are built on the training data, so data that has moved can be named again."""
    keys = ["seed", "seeds", "training", "processes", "alternate_weeks"]
    keys += [key for method in list_methods().values() for key in method.fitting_keys]
    for period in ("train", "validation"):
        source = getattr(config.data, period)
        paths = map(Path, np.ravel(source.series if source else []))
        if not any(path.is_absolute() and not path.exists() for path in paths):
            keys.append(f"data.{period}")
    return keys


def _finish(
    chosen: Selection,
    folder: RunFolder,
    source: RunFolder | None,
    began: float,
    report: bool = True,
) -> Run:
    adding = folder.finished and folder.report.exists()
    before = folder.read_results()["seconds"] if folder.finished else {"total": 0.0, "train": 0.0}
    comparison, config = compare_methods(chosen, folder, source), stored_form(chosen)
    versions = {"dopf": dopf.__version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _VERSIONED.split()}

    def write_report() -> None:
        earlier = read_text(folder.report) if adding else ""
        write_atomically(folder.report, render_report(comparison, config, versions, earlier))

    if report:
        parallel.once(write_report)
    seconds = {"total": time.perf_counter() - began, "train": comparison.train_seconds}
    results = {
        "format": FORMAT,
        "config": config,
        "versions": versions,
        "seconds": {key: value + before[key] for key, value in seconds.items()},
        "policies": comparison.metrics,
        "skipped": comparison.skipped,
        "verdict": comparison.verdict._asdict(),
        "shown_in": comparison.units._asdict(),
        "notes": comparison.notes,
    }
    finished, text = (
        Run(folder.path, results),
        json.dumps(results, indent=2, allow_nan=False) + "\n",
    )
    table = finished.table.reset_index()
    parallel.once(lambda: folder.write_table("results.csv", table))
    parallel.once(lambda: write_atomically(folder.results, text))
    return finished
