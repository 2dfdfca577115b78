"""Beyond the table: the course of each method, and the race between them."""

import functools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from dopf.cases.case import Case
from dopf.errors import InputWarning, listing
from dopf.methods.base import Findings
from dopf.methods.consensus.trial import Course, FirstDay, Trial
from dopf.policies.coordinated import DistributedSchedule, ac_flow
from dopf.report.statistics import regret_share
from dopf.sim.batches import take
from dopf.sim.evaluation import Evaluation, evaluate

if TYPE_CHECKING:
    from dopf.report.comparison import Comparison

DISTRIBUTED = ("consensus", "accelerated")


def planning_metrics(own: Evaluation, central: Evaluation) -> dict[str, Any]:
    """Of a distributed policy: the worst day's residual, and the means of the rest."""
    details, best = own.memory.details, central.memory.details.objective
    size = np.abs(best).sum()
    return {
        "coupling_residual": float(details.residual.max()),
        "iterations": float(details.iterations.mean()),
        "repairs": float(details.repairs.mean()),
        "model_gap": float(np.abs(details.objective - best).sum() / size) if size else None,
    }


def explore(case: Case, comparison: "Comparison", central: Evaluation) -> Findings:
    config, policies, evaluations = case.config, comparison.policies, comparison.evaluations
    trial, rows = Trial.of(case.task, case.test, config.race), case.test.episodes[0]
    ran = [name for name in DISTRIBUTED if name in policies]
    courses = {name: trial.run(policies[name].graph, policies[name].method) for name in ran}
    vm = {
        name: ac_flow(case.task, take(each.dispatch, rows), case.test[rows]).vm
        for name, each in evaluations.items()
    }
    notes = [_binding(trial, central), *_doubts(policies, evaluations)]
    metrics: dict[str, dict[str, Any]] = {name: {} for name in ran}
    race = _race(trial, policies) if config.race.iterations and len(ran) == 2 else {}
    for (name, loss), course in race.items():
        metrics[name].setdefault("race", []).append(_result(loss, course))
        notes.append(_verdict(name, loss, course))
    for loss in dict.fromkeys(loss for _, loss in race):
        slow, fast = (race[name, loss] for name in DISTRIBUTED)
        if fast.reached:
            ratio = (slow.reached or config.race.iterations) / fast.reached
            result = next(each for each in metrics["accelerated"]["race"] if each["loss"] == loss)
            result["speedup"] = ratio
            notes.append(
                f"Race, {loss:.0%} of the links lost: 'consensus' needs "
                f"{'' if slow.reached else 'more than '}{ratio:.3g} times the iterations."
            )
    if not trial.has_regret:
        notes.append("Ignoring the limits is cheaper on the first test day, so it has no regret.")
    if config.race.loss != config.graph.loss and "accelerated" in ran:
        lossy = _lossy(case, policies["accelerated"], central, comparison.baseline)
        metrics["accelerated"]["lossy"] = lossy
        notes.append(_lossy_note(config.race.loss, lossy))
    from dopf.methods.consensus.figures import sections

    return Findings(metrics, tuple(notes), sections(FirstDay(trial, courses, race, vm)))


def _race(trial: Trial, policies: dict[str, Any]) -> dict[tuple[str, float], Course]:
    """The paper's method has the advantage: its step and restart are chosen on this very day."""
    graph, most = policies["consensus"].graph, trial.targets.iterations
    plain, fast = (policies[name].method.replace(iterations=most) for name in DISTRIBUTED)
    race: dict[tuple[str, float], Course] = {}
    for loss in dict.fromkeys([float(graph.loss), trial.targets.loss]):
        links = graph.replace(loss=np.float64(loss))
        label = f"racing, with {loss:.0%} of the links lost"
        # The step is searched for once, because each try is a run of full length.
        search = functools.partial(trial.fastest_plain, label=label)
        race["consensus", loss] = (trial.at_best_restart if race else search)(links, plain)
        plain = race["consensus", loss].method
        race["accelerated", loss] = trial.run(links, fast)
    return race


def _result(loss: float, course: Course) -> dict[str, Any]:
    mark = np.searchsorted(course.trace.iteration, course.reached) if course.reached else -1
    found = {"gap": course.gap, "regret_share": course.regret_share, "residual": course.residual}
    head = {"loss": loss, "reached": course.reached is not None}
    head |= {"iterations": int(course.trace.iteration[mark])}
    head |= {"stopped": int(course.trace.iteration[-1])}
    return head | {k: None if np.isnan(x[mark]) else float(x[mark]) for k, x in found.items()}


def _verdict(name: str, loss: float, course: Course) -> str:
    result = _result(loss, course)
    found = [f"{k} {result[k]:.2g}" for k in ("gap", "regret_share", "residual") if result[k]]
    return (
        f"Race, {loss:.0%} of the links lost: '{name}' {'meets' if course.reached else 'misses'} "
        f"the targets after {result['iterations']:,} iterations ({', '.join(found)})."
    )


def _lossy(
    case: Case, policy: DistributedSchedule, central: Evaluation, baseline: Evaluation | None
) -> dict[str, Any]:
    """The whole policy, repairs included, on every test day with the race's loss of links."""
    graph = policy.graph.replace(loss=np.float64(case.config.race.loss))
    lossy = DistributedSchedule(graph, policy.method, repairs=policy.repairs)
    own = evaluate(case.task, lossy, case.test)
    regret = regret_share(own.totals, central.totals, baseline.totals) if baseline else {}
    return own.metrics(central) | regret | planning_metrics(own, central)


def _lossy_note(loss: float, metrics: dict[str, Any]) -> str:
    keys = "gap", "regret_share", "coupling_residual", "max_violation"
    found = [f"{key} {metrics[key]:.2g}" for key in keys if metrics.get(key) is not None]
    return (
        f"With {loss:.0%} of the links lost on all days, 'accelerated' has {', '.join(found)}, "
        f"after {metrics['iterations']:,.0f} iterations a day."
    )


def _binding(trial: Trial, central: Evaluation) -> str:
    rows, binding = trial.problem.rows, central.memory.details.binding.any(axis=0)
    if not binding.any():
        return "No limit binds in the central schedule."
    labels = [rows.labels[row] for row in np.flatnonzero(binding)]
    return f"In the central schedule a limit binds on {listing(labels, 12)}."


def _doubts(policies: dict[str, Any], evaluations: dict[str, Evaluation]) -> list[str]:
    """Warns of the days on which a method that should have finished has not."""
    found = []
    for name in sorted({"central", "accelerated"} & policies.keys(), reverse=True):
        details = evaluations[name].memory.details
        if days := int(np.sum(~details.converged)):
            found.append(f"'{name}' ran out of iterations on {days} of the test days.")
        if (days := int(np.sum(~details.holds))) and policies[name].repairs:
            found.append(
                f"After {policies[name].repairs} repairs, '{name}' still breaks a limit on the AC "
                f"flow on {days} of the test days."
            )
    for note in found:
        warnings.warn(note, InputWarning, stacklevel=2)
    return found
