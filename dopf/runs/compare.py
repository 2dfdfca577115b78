"""Any methods on any case, in one table."""

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import pandas as pd

from dopf.cases.case import Case
from dopf.errors import InputError, listing, reopening, warn_of
from dopf.methods.base import Method, on_test_bed
from dopf.methods.own import method_of
from dopf.methods.registry import check_name, find
from dopf.methods.settings import TABLES, Config
from dopf.methods.training import with_new_flow
from dopf.runs.config import config_of, overridden
from dopf.runs.pipeline import PathLike, run_config
from dopf.runs.selection import within
from dopf.runs.stored import Run


def compare(
    case: Case | PathLike,
    methods: Sequence[Any] | Mapping[str, Any] | str | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    resume: bool = False,
) -> pd.DataFrame:
    """Fit and evaluate methods on a case, in float64, as ``dopf compare`` does.

    Args:
        case: A `Case`, a network as `read_network` takes it, or a config.
        methods: Their names. Among them, or as the values of a dictionary by name, may be
            subclasses of `Policy` or `Method`, and policies that are ready. By default the
            config's `methods`, or else those that apply and are quick.
        settings: Overrides by dotted key, such as ``{"training.steps": 300}``.
        out: A run folder for the policies and the report. Without one, nothing is kept.
        resume: Continue the run in ``out``, or add methods to it if it is finished.

    Returns:
        A row per policy and a column per metric. A method that does not apply gets a warning and
        no row, and ``attrs["skipped"]`` holds its reason.
    """
    if resume and out is None:
        raise InputError("resume needs the run's folder as `out`")
    with contextlib.ExitStack() as stack:
        folder = out or stack.enter_context(tempfile.TemporaryDirectory())
        table = compared(case, methods, settings, folder, resume, kept=out is not None).table
    warn_of([f"{name} was skipped: {reason}" for name, reason in table.attrs["skipped"].items()])
    return table


def compared(
    case: Case | PathLike,
    methods: Any,
    settings: Mapping[str, Any] | None,
    out: PathLike | None,
    resume: bool,
    kept: bool = True,
) -> Run:
    """The run behind `compare`. Unless its folder is ``kept``, it has no report."""
    names, own = _named(methods)
    settings = dict(settings or {}) | ({} if names is None else {"methods": names})
    if not isinstance(case, Case):
        if not isinstance(case, str | os.PathLike):
            raise InputError(
                "case must be a Case, a network's name or path, or a config, "
                f"not {type(case).__name__}"
            )
        with reopening(resume):
            config = config_of(case, settings)
        return run_config(config, "compare", out, resume, own, report=kept)

    # A test bed's runs are drawn with the seed.
    free = (*TABLES, *_OF_THE_RUN, *(() if on_test_bed(case) else ("seed",)))
    if fixed := [key for key in settings if not within(key, free)]:
        raise InputError(f"{listing(fixed)}: the case has been read; give such keys to load_case")
    if case.config is None and kept:
        raise InputError("out: a run folder describes its case by a config, and this case has none")
    data = {"train": case.train.origin, "test": case.test.origin}
    config = case.config or Config.model_validate({"network": case.task.network.name, "data": data})
    config, task = overridden(config, settings, "settings"), case.task
    if not jax.config.read("jax_enable_x64"):
        with jax.enable_x64(True):
            task = jax.device_get(with_new_flow(jax.device_get(task)))
    case = dataclasses.replace(case, config=config, task=task)
    return run_config(config, "compare", out, resume, own, case, kept)


#: The keys, beside the methods' tables, that do not change the case.
_OF_THE_RUN = ("methods", "policies", "settings", "seeds", "parallel", "hosting")


def _named(methods: Any) -> tuple[list[str] | None, dict[str, Method]]:
    """All the names in order, and the methods that are given as objects."""
    if methods is None:
        return None, {}
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        pairs = [(x if isinstance(x, str) else _name_of(x), x) for x in listed]
    names, own = [name for name, _ in pairs], {}
    for name, given in pairs:
        check_name(name)
        if isinstance(given, str) and given != name:
            raise InputError(f"'{name}': a registered method keeps its own name, '{given}'")
        if not isinstance(given, str):
            if names.count(name) > 1:
                raise InputError(f"two methods are called '{name}'; give a dictionary by name")
            if find(name, {}) not in (None, given):
                raise InputError(f"'{name}' is a registered method; give yours another name")
            own[name] = method_of(name, given, {})
    return names, own


def _name_of(given: Any) -> str:
    return (
        given.name
        if isinstance(given, Method)
        else getattr(given, "__name__", type(given).__name__)
    )
