"""Fitting or loading every policy of a plan, and measuring them on the test data."""

import collections
import dataclasses
import functools
import json
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dopf import parallel
from dopf.errors import InputWarning
from dopf.learn.storage import read_policy, save_policy, write_policy
from dopf.progress import side_by_side
from dopf.sim.evaluation import Evaluation, evaluate
from dopf.sim.policy import Policy
from dopf.sim.timing import decision_timer
from dopf.studies.case import Case
from dopf.studies.folder import RunFolder
from dopf.studies.plan import Findings, Job, Plan
from dopf.studies.slack import slack_notes
from dopf.studies.statistics import over_seeds, regret_share


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The outcome of a study. Policies, evaluations and histories are those of the first seed."""

    case: Case
    plan: Plan
    metrics: dict[str, dict[str, Any]]
    policies: dict[str, Any]
    evaluations: dict[str, Evaluation]
    histories: dict[str, list[dict[str, float]]]
    findings: Any  #: `Findings.data`
    notes: list[str]
    train_seconds: float


@dataclasses.dataclass(frozen=True)
class _Trial:
    policy: Policy
    evaluation: Evaluation
    timer: Callable[[], float]


class _Trials:
    """Fits each policy once per seed, whichever thread asks for it first."""

    def __init__(self, case: Case, plan: Plan, folder: RunFolder, source: RunFolder | None) -> None:
        self.case, self.plan, self.folder, self.source = case, plan, folder, source
        self.training: list[tuple[float, float]] = []  #: from when to when
        self._policies: dict[tuple[str, int], Policy] = {}
        self._locks: dict[tuple[str, int], Any] = collections.defaultdict(threading.Lock)

    def label(self, name: str, repeat: int) -> str:
        several = self.plan.entries[name].learned and self.case.config.seeds > 1
        return f"{name}, seed {self.case.config.seed + repeat}" if several else name

    def fitted(self, name: str, repeat: int) -> Policy:
        key = name, repeat if self.plan.entries[name].learned else 0
        with self._locks[key]:
            if key not in self._policies:
                self._policies[key] = self._fit(*key)
            return self._policies[key]

    def _fit(self, name: str, repeat: int) -> Policy:
        entry, seed = self.plan.entries[name], self.case.config.seed + repeat
        began = time.monotonic()
        policy, stored, task = entry.build(seed), self.folder.policy(name, repeat), self.case.task
        if entry.fit is None:
            return policy
        if parallel.once(lambda: "stored" if stored.exists() else None):
            return read_policy(stored, policy, task)[0]
        if self.source is not None:
            policy, code = read_policy(self.source.policy(name, repeat), policy, task)
            parallel.once(lambda: write_policy(stored, policy, task, code))
            return policy
        others = functools.partial(self.fitted, repeat=repeat)
        job = Job(self.label(name, repeat), seed, self.folder.checkpoint(name, repeat), others)
        policy = entry.fit(policy, job)
        self.training += [(began, time.monotonic())] if entry.learned else []
        parallel.once(lambda: save_policy(stored, policy, task))
        return policy

    def run(self, name: str, repeat: int) -> _Trial:
        case, policy, own = self.case, self.fitted(name, repeat), self.plan.entries[name].evaluate
        label = f"evaluating {self.label(name, repeat)}"
        evaluation = own(policy) if own else evaluate(case.task, policy, case.test, label=label)
        if repeat == 0:
            parallel.once(lambda: self.folder.write_dispatch(name, case, evaluation.dispatch))
        return _Trial(policy, evaluation, decision_timer(case.task, policy, case.test, evaluation))

    def run_all(self) -> dict[str, list[_Trial]]:
        entries, config = self.plan.entries, self.case.config
        # Training and the reference take longest, so they start first.
        names = sorted(entries, key=lambda n: (not entries[n].learned, n != self.plan.reference))
        repeats = {name: config.seeds if entries[name].learned else 1 for name in names}
        jobs = [(name, repeat) for name in names for repeat in range(repeats[name])]

        def alone(name: str) -> bool:
            simulated = config.training.simulator is not None and entries[name].learned
            # Devices must meet each other's collective operations in one order.
            return entries[name].alone or simulated or parallel.shards() > 1

        shared = [job for job in jobs if not alone(job[0])]
        results = side_by_side([functools.partial(self.run, *job) for job in shared])
        done = dict(zip(shared, results, strict=True))
        done |= {job: self.run(*job) for job in jobs if alone(job[0])}
        return {name: [done[name, k] for k in range(repeats[name])] for name in entries}


def compare(
    case: Case, plan: Plan, folder: RunFolder, source: RunFolder | None = None
) -> Comparison:
    """Fit the policies that ``folder`` does not hold yet, or take them all from ``source``."""
    work = _Trials(case, plan, folder, source)
    trials = work.run_all()
    policies = {name: each[0].policy for name, each in trials.items()}
    evaluations = {name: each[0].evaluation for name, each in trials.items()}
    found = plan.explore(policies, evaluations) if plan.explore else Findings()
    metrics, notes = {}, list(case.notes)
    for name, entry in plan.entries.items():
        rows = [_metrics(plan, name, trial, evaluations) for trial in trials[name]]
        metrics[name] = _finite(over_seeds(_finite(rows)) | found.metrics.get(name, {}))
        if entry.describe is not None:
            notes.append(f"{name}: {entry.describe(policies[name])}")
    if plan.reference is not None and not case.test.episodic:
        notes += _infeasible(case, plan.reference, evaluations[plan.reference])
    notes += slack_notes(case, {n: [t.evaluation for t in each] for n, each in trials.items()})
    histories = {name: records for name in trials if (records := (source or folder).history(name))}
    notes += found.notes
    return Comparison(
        case,
        plan,
        metrics,
        policies,
        evaluations,
        histories,
        found.data,
        notes,
        _covered(work.training),
    )


def _metrics(plan: Plan, name: str, trial: _Trial, others: dict[str, Evaluation]) -> dict[str, Any]:
    own, measure = trial.evaluation, plan.entries[name].measure
    reference = None if plan.reference is None else others[plan.reference]
    row = own.metrics(reference)
    if reference is not None and plan.baseline is not None:
        row |= regret_share(own.totals, reference.totals, others[plan.baseline].totals)
    row |= plan.measure(own) if plan.measure else {}
    row |= measure(trial.policy, own, reference) if measure else {}
    return row if "decision_ms" in row else row | {"decision_ms": trial.timer()}


def _finite(tree: Any) -> Any:
    """With None for each number that is not finite, which JSON could not hold."""
    return json.loads(json.dumps(tree, default=lambda x: x.item()), parse_constant=lambda _: None)


def _infeasible(case: Case, name: str, reference: Evaluation) -> list[str]:
    """Warns of the rows on which even the reference breaks a limit."""
    if not (beyond := int((reference.max_violation > 1e-5).sum())):
        return []
    note = (
        f"On {beyond:,} of {len(case.test):,} test rows no dispatch was found that holds every "
        f"limit, so '{name}' is the least violating one there."
    )
    if not case.task.network.balanced and case.config.control_load is None:
        note += " Regulators may be set for a heavier load; see the key control_load."
    warnings.warn(note, InputWarning, stacklevel=2)
    return [note]


def _covered(spans: list[tuple[float, float]]) -> float:
    """The time within any of the spans, which may overlap."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0.0), max(reached, end)
    return total
