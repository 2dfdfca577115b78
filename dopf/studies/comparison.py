"""Fitting or loading every policy of a plan, and measuring them on the test data."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from dopf.errors import InputWarning
from dopf.learn.storage import load_policy, save_policy
from dopf.progress import side_by_side
from dopf.sim.evaluation import Evaluation, decision_timer, evaluate
from dopf.sim.policy import Policy
from dopf.studies.case import Case
from dopf.studies.folder import RunFolder
from dopf.studies.plan import Job, Plan

#: Over several seeds these are the worst and the total; every other metric is the mean.
_COMBINED: dict[str, Any] = {"max_violation": max, "contraction": max, "failed_flows": sum}


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The outcome of a study. Evaluations and histories are those of the first seed."""

    case: Case
    plan: Plan
    metrics: dict[str, dict[str, Any]]
    evaluations: dict[str, Evaluation]
    histories: dict[str, list[dict[str, float]]]
    notes: list[str]
    train_seconds: float


@dataclasses.dataclass(frozen=True)
class _Trial:
    policy: Policy
    evaluation: Evaluation
    timer: Callable[[], float]
    further: Callable[[Evaluation], dict[str, float]]
    trained: tuple[float, float]  #: from when to when


def compare(
    case: Case, plan: Plan, folder: RunFolder, source: RunFolder | None = None
) -> Comparison:
    """Fit the policies that ``folder`` does not hold yet, or take them all from ``source``."""

    def trial(name: str, repeat: int) -> _Trial:
        entry, seed, began = plan.entries[name], case.config.seed + repeat, time.perf_counter()
        label = f"{name}, seed {seed}" if entry.learned and case.config.seeds > 1 else name
        policy, stored = entry.build(seed), folder.policy(name, repeat)
        if entry.fit is not None and (source is not None or stored.exists()):
            policy = load_policy((source or folder).policy(name, repeat), policy, case.task)
        elif entry.fit is not None:
            policy = entry.fit(policy, Job(label, seed, folder.checkpoint(name, repeat)))
        if entry.fit is not None and not stored.exists():
            save_policy(stored, policy, case.task)
        trained = began, time.perf_counter() if entry.learned and source is None else began
        evaluation = evaluate(case.task, policy, case.test, label=f"evaluating {label}")
        if repeat == 0:
            folder.write_dispatch(name, case, evaluation.dispatch)
        timer = decision_timer(case.task, policy, case.test, evaluation)
        further = entry.measure(policy, evaluation) if entry.measure else lambda _: {}
        return _Trial(policy, evaluation, timer, further, trained)

    # Training and the reference take longest, so they start first.
    names = sorted(plan.entries, key=lambda n: (not plan.entries[n].learned, n != plan.reference))
    repeats = {name: case.config.seeds if plan.entries[name].learned else 1 for name in names}
    jobs = [(name, repeat) for name in names for repeat in range(repeats[name])]
    simulated = case.config.training.simulator is not None
    entries = plan.entries
    alone = [
        job for job in jobs if entries[job[0]].alone or (simulated and entries[job[0]].learned)
    ]
    shared = [job for job in jobs if job not in alone]
    results = side_by_side([functools.partial(trial, *job) for job in shared])
    done = dict(zip(shared, results, strict=True)) | {job: trial(*job) for job in alone}
    trials = {name: [done[name, k] for k in range(repeats[name])] for name in plan.entries}

    reference = trials[plan.reference][0].evaluation
    metrics, notes = {}, list(case.notes)
    for name, entry in plan.entries.items():
        rows = [
            each.evaluation.metrics(reference)
            | {"decision_ms": each.timer()}
            | each.further(reference)
            for each in trials[name]
        ]
        metrics[name] = _over_seeds(rows)
        if entry.describe is not None:
            notes.append(f"{name}: {entry.describe(trials[name][0].policy)}")
    if (beyond := int((reference.max_violation > 1e-5).sum())) > 0:
        notes.append(
            f"On {beyond:,} of {len(case.test):,} test rows no dispatch was found that holds every "
            f"limit, so '{plan.reference}' is the least violating one there."
        )
        if not case.task.network.balanced and case.config.control_load is None:
            notes[-1] += " Regulators may be set for a heavier load; see the key control_load."
        warnings.warn(notes[-1], InputWarning, stacklevel=2)
    return Comparison(
        case,
        plan,
        metrics,
        evaluations={name: each[0].evaluation for name, each in trials.items()},
        histories={name: found for name in names if (found := (source or folder).history(name))},
        notes=notes,
        train_seconds=_covered([each.trained for each in done.values()]),
    )


def _covered(spans: list[tuple[float, float]]) -> float:
    """The time within any of the spans, which may overlap."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0.0), max(reached, end)
    return total


def _over_seeds(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """With several seeds, ``ci95`` holds the half-widths of the means' Student intervals."""
    if len(rows) == 1:
        return rows[0]
    summary, widths = dict(rows[0]), {}
    for key in (key for key in rows[0] if all(row.get(key) is not None for row in rows)):
        values = [row[key] for row in rows]
        summary[key] = _COMBINED[key](values) if key in _COMBINED else float(np.mean(values))
        if key not in _COMBINED:
            error = np.std(values, ddof=1) / np.sqrt(len(rows))
            widths[key] = float(special.stdtrit(len(rows) - 1, 0.975) * error)
    return summary | {"ci95": widths, "seeds": rows}
