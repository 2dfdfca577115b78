"""Running a study from its config to its report, and opening a finished run."""

import contextlib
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

import numpy as np

import dopf
from dopf import parallel
from dopf.errors import InputError, InputWarning, listing, reopening, warn_of
from dopf.io.resampling import first_release
from dopf.learn.archives import FORMAT, write_atomically
from dopf.learn.storage import read_policy
from dopf.report.page import render_report
from dopf.report.table import as_text
from dopf.sim.policy import Policy
from dopf.sim.task import Task
from dopf.studies.case import Case, compared_with_training, read_case
from dopf.studies.cluster import runtime
from dopf.studies.comparison import compare
from dopf.studies.config import load_config, study_module
from dopf.studies.edits import code_of, edit_notes
from dopf.studies.folder import RunFolder
from dopf.studies.own_policies import with_own_policies
from dopf.studies.plan import Plan
from dopf.studies.schema import Config

PathLike = str | os.PathLike[str]
_VERSIONED = (
    "jax flax optax numpy scipy diffrax cvxpy cvxpylayers clarabel highspy casadi scikit-learn"
)
#: What follows from an edit of the user's code, for each use of a stored run.
_OLD_RESULTS = "these are the results of the earlier code; choose another --out to run it anew"
_OLD_WEIGHTS = "the weights that it stored were fitted with the earlier code"
#: What release 9b0875a did to a run's data, and to its network and devices.
_RESAMPLED = "resampled prices, energies and changing steps wrongly"
_UNLIMITED = "left out the voltage limits and capability curves of pandapower's generators"


@dataclasses.dataclass(frozen=True, repr=False)
class Run:
    """A finished run. Printing it gives the comparison table."""

    folder: Path
    results: dict[str, Any]  #: the content of results.json

    def __repr__(self) -> str:
        return f"{as_text(self.results['policies'])}\n\nReport: {RunFolder(self.folder).report}"

    @reopening()
    def load(
        self, name: str, settings: Mapping[str, Any] | None = None, *, seed: int | None = None
    ) -> tuple[Task, Policy]:
        """The run's task, and one of its policies as it was fitted; by default the first seed's.

        With ``jax_enable_x64`` on, its outputs are exactly those of the run.
        """
        folder = RunFolder(self.folder)
        if name not in (names := list(self.results["policies"])):
            raise InputError(f"{self.folder}: no policy '{name}'; there are {listing(names)}")
        config = folder.read_config(settings)
        # No code of a user's is imported but this policy's.
        own = {key: policy for key, policy in config.policies.items() if key == name}
        config = config.model_copy(update={"policies": own})
        case = _as_begun(read_case(config, training=False), config, folder, training=False)
        entry, repeat = _plan(case).entries[name], 0 if seed is None else seed - config.seed
        if not 0 <= repeat < (config.seeds if entry.learned else 1):
            raise InputError(f"{self.folder}: '{name}' was not fitted with the seed {seed}")
        policy = entry.build(config.seed + repeat)
        if entry.fit is not None:
            policy = read_policy(folder.policy(name, repeat), policy, case.task)[0]
        if (then := folder.code()) and (own or entry.learned):
            edit_notes(then, code_of(case.config), self.folder, _OLD_WEIGHTS)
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
    with reopening(resume):
        checked = load_config(config, settings)
    checked.check()

    def prepare() -> str:
        named = RunFolder(Path(out)) if out is not None else latest or RunFolder.fresh(name)
        claim.enter_context(named.claimed())
        (named.resume if resume else named.begin)(case)
        named.record_code(code)
        return str(named.path)

    with runtime(checked.parallel), reopening(resume), contextlib.ExitStack() as claim:
        parallel.once(
            lambda: None if out is None or resume else RunFolder(Path(out)).check_unused()
        )
        if checked.descends or checked.policies:
            parallel.check_batch(checked.training.batch)
        latest = RunFolder.latest(name) if resume and out is None else None
        case = read_case(checked)
        if resume and (begun := RunFolder(Path(out)) if out is not None else latest):
            case = _as_begun(case, checked, begun)
        plan, code = _plan(case), code_of(case.config)
        folder = RunFolder(Path(parallel.once(prepare)))
        effect = _OLD_RESULTS if folder.finished else _OLD_WEIGHTS
        case = _noted(case, edit_notes(folder.code(), code, folder.path, effect))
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
    with reopening():
        ignored = tuple(f"{key}." for key in _training_keys(source.read_config()))
    if fixed := [key for key in settings if f"{key}.".startswith(ignored)]:
        message = f"{listing(fixed)}: ignored, because nothing is trained here"
        warnings.warn(message, InputWarning, stacklevel=2)
    settings = {key: value for key, value in settings.items() if key not in fixed}
    with reopening(not any(key.startswith("voltage") for key in settings)):
        config = source.read_config(settings)

    def prepare() -> str:
        named = (
            RunFolder.fresh(f"{config.study}-evaluation") if out is None else RunFolder(Path(out))
        )
        claim.enter_context(named.claimed())
        named.begin(case)
        named.record_code(source.code())
        return str(named.path)

    with runtime(config.parallel), contextlib.ExitStack() as claim:
        parallel.once(lambda: None if out is None else RunFolder(Path(out)).check_unused())
        with reopening(not any(key.startswith("data") for key in settings)):
            case = compared_with_training(read_case(config, training=False))
        plan = _plan(case)
        for name, entry in plan.entries.items():
            if entry.fit is not None:
                read_policy(source.policy(name), entry.build(config.seed), case.task)
        case = _noted(case, edit_notes(source.code(), code_of(config), source.path, _OLD_WEIGHTS))
        return _finish(case, plan, RunFolder(Path(parallel.once(prepare))), source, began)


def _as_begun(case: Case, config: Config, folder: RunFolder, training: bool = True) -> Case:
    """The case as it was read when the run began. Without ``training``, only its task counts."""

    def changes(case: Case) -> list[str]:
        return [key for key in folder.changed_inputs(case) if training or "data" not in key]

    if not (folder.of_first_release and (changed := changes(case))):
        return case
    try:
        with first_release(), warnings.catch_warnings(action="ignore", category=InputWarning):
            earlier = read_case(config, training)
    except InputError:
        return case
    if changes(earlier):
        return case
    faults = dict.fromkeys(_RESAMPLED if "data" in key else _UNLIMITED for key in changed)
    doubt = (
        f"{folder.path}: was begun by a release that {' and '.join(faults)}, and keeps its "
        f"{listing(changed)} as they were then. For corrected results, evaluate the finished run "
        "or run it anew."
    )
    return _noted(earlier, warn_of([doubt]))


def _training_keys(config: Config) -> list[str]:
    """Some policies are built on the training data, so data that has moved can be named again."""
    keys = ["seed", "seeds", "training", *config.training_keys]
    for period in ("train", "validation"):
        source = getattr(config.data, period)
        paths = map(Path, np.ravel(source.series if source else []))
        if not any(path.is_absolute() and not path.exists() for path in paths):
            keys.append(f"data.{period}")
    return keys


def _noted(case: Case, notes: list[str]) -> Case:
    return dataclasses.replace(case, notes=(*case.notes, *notes))


def _plan(case: Case) -> Plan:
    return with_own_policies(study_module(case.config.study).plan(case), case)


def _finish(
    case: Case, plan: Plan, folder: RunFolder, source: RunFolder | None, began: float
) -> Run:
    comparison = compare(case, plan, folder, source)
    versions = {"dopf": dopf.__version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _VERSIONED.split()}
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
