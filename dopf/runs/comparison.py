"""From the methods' trials to the table, the notes and the sections of the report."""

import json
from typing import Any

from dopf.errors import listing
from dopf.methods.base import Findings, Method, on_test_bed
from dopf.methods.references import references
from dopf.report.comparison import Comparison
from dopf.report.days import day_metrics
from dopf.report.returns import paired_returns, return_metrics
from dopf.report.statistics import over_seeds, regret_share
from dopf.runs.folder import RunFolder
from dopf.runs.hosting import hosting_findings
from dopf.runs.selection import Selection
from dopf.runs.slack import slack_notes
from dopf.runs.trials import Trial, Trials
from dopf.sim.evaluation import Evaluation

#: The first of these in the table has a ``regret_share`` of 1.
_BASELINES = ("myopic", "uncoordinated")


def compare_methods(
    chosen: Selection, folder: RunFolder, source: RunFolder | None = None
) -> Comparison:
    """Fit and evaluate the methods. Those that ``folder`` has results of are not run again."""
    case = chosen.case
    earlier = folder.read_results() if folder.finished else {"policies": {}, "notes": []}
    kept = {}
    for name in earlier["policies"]:
        repeats = range(len(earlier["policies"][name].get("seeds", [None])))
        if all(stored := [folder.read_evaluation(name, k, case) for k in repeats]):
            kept[name] = list(filter(None, stored))
    work = Trials(chosen, folder, source)
    trials = work.run([name for name in chosen.methods if name not in kept])
    fresh = {name: [trial.evaluation for trial in each] for name, each in trials.items()}
    records = {
        name: (kept | fresh)[name] for name in [*kept, *chosen.methods] if name in kept | fresh
    }
    first = {name: each[0] for name, each in records.items()}
    reference = next(filter(first.__contains__, references(case)), None)
    baseline = next((first[name] for name in _BASELINES if name in first), None)

    def relative(own: Evaluation) -> dict[str, Any]:
        row = own.metrics(first[reference] if reference else None)
        if reference is not None and baseline is not None:
            row |= regret_share(own.totals, first[reference].totals, baseline.totals)
        return row

    metrics = {}
    for name, each in records.items():
        before = earlier["policies"].get(name, {})
        rows = (
            before.get("seeds", [before])
            if name in kept
            else [_measured(chosen, name, x, first.get(reference or "")) for x in trials[name]]
        )
        rows = [row | relative(own) for own, row in zip(each, rows, strict=True)]
        metrics[name] = before | over_seeds(_finite(rows))
        if name in trials:
            metrics[name]["foresight"] = bool(trials[name][0].policy.foresight)

    comparison = Comparison(
        case,
        reference,
        baseline,
        featured=_featured(chosen, list(first), reference),
        policies={name: each[0].policy for name, each in trials.items()},
        evaluations=first,
        histories={name: past for name in first if (past := (source or folder).history(name))},
        metrics=metrics,
        skipped={k: x for k, x in (chosen.skipped | work.failed).items() if k not in first},
        notes=[*earlier["notes"], *case.notes],
        sections=[],
        train_seconds=work.train_seconds,
    )
    for name, policy in comparison.policies.items():
        if sentence := chosen.methods[name].describe(chosen.case_for(name), policy):
            comparison.notes.append(f"{name}: {sentence}")
        if chosen.methods[name].cost_only and not case.task.objective.plain:
            note = "it plans for the operating cost alone, and is scored on the weighted objective."
            comparison.notes.append(f"{name}: {note}")
    comparison.notes.extend(_reduction_notes(chosen, list(trials)))
    comparison.notes.extend(slack_notes(case, fresh) if fresh else ())
    findings = [
        method.explore(chosen.case_for(method.name), comparison)
        for method in _distinct([chosen.methods[name] for name in trials], "explore")
    ]
    if on_test_bed(case) and first:
        findings.append(Findings(*paired_returns(case, first)))
    findings.append(hosting_findings(chosen, folder, comparison.policies))
    for found in findings:
        for name in found.metrics.keys() & metrics.keys():
            metrics[name] |= found.metrics[name]
        comparison.notes.extend(found.notes)
        comparison.sections.extend(found.sections)
    metrics.update(_finite(metrics))
    comparison.notes[:] = dict.fromkeys(comparison.notes)
    return comparison


def _reduction_notes(chosen: Selection, names: list[str]) -> list[str]:
    sizes = {name: chosen.case_for(name).task.network.size for name in names}
    whole = chosen.case.task.network.size
    if not (reduced := [name for name in names if sizes[name] < whole]):
        return []
    return [
        f"{listing(reduced, most=12)}: fitted, run and timed on a Kron reduction to "
        f"{sizes[reduced[0]]:,} nodes, and scored on all {whole:,} (key kron_reduction)."
    ]


def _featured(chosen: Selection, names: list[str], reference: str | None) -> str:
    """The last method that learns or samples, a built-in one before a user's."""

    def rank(name: str) -> tuple[bool, ...]:
        method = chosen.methods.get(name) or Method(name)
        return method.seeded, name != reference, name not in chosen.own, method.learned

    return max(reversed(names), key=rank, default="")


def _measured(
    chosen: Selection, name: str, trial: Trial, reference: Evaluation | None
) -> dict[str, Any]:
    """The metrics of the case, those that any of the methods asks for, and the method's own."""
    case, own = chosen.case, trial.evaluation
    row = own.grid_metrics()
    row |= return_metrics(case, own) if on_test_bed(case) else day_metrics(case, own)
    for method in _distinct(list(chosen.methods.values()), "measure_any"):
        row |= method.measure_any(chosen.case_for(method.name), own)
    row |= chosen.methods[name].metrics(chosen.case_for(name), trial.policy, own, reference)
    return {"batch_ms": None} | row if "decision_ms" in row else row | trial.timer()


def _distinct(methods: list[Method], function: str) -> list[Method]:
    """One method for each definition of a function."""
    return list({getattr(type(method), function): method for method in methods}.values())


def _finite(tree: Any) -> Any:
    """With None for each number that is not finite, which JSON could not hold."""
    return json.loads(json.dumps(tree, default=lambda x: x.item()), parse_constant=lambda _: None)
