"""What the study finds beyond its table: the course of each method, and the race between them."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np

from dopf.errors import InputWarning, listing
from dopf.policies.coordinated import DistributedSchedule, ac_flow
from dopf.pytree import Array
from dopf.sim.batches import take
from dopf.sim.evaluation import Evaluation, evaluate
from dopf.studies.case import Case
from dopf.studies.consensus.settings import Settings
from dopf.studies.consensus.trial import Course, Trial
from dopf.studies.days import undelivered
from dopf.studies.plan import Findings
from dopf.studies.statistics import regret_share

DISTRIBUTED = ("consensus", "accelerated")


@dataclasses.dataclass(frozen=True)
class FirstDay:
    """What the figures show of the first test day."""

    trial: Trial
    courses: dict[str, Course]  #: of the policies as they ran
    race: dict[tuple[str, float], Course]  #: by policy and loss of links
    vm: dict[str, Array]  #: (steps, nodes), on the AC flow


def planning_metrics(_: Any, own: Evaluation, central: Evaluation) -> dict[str, Any]:
    """Of a distributed policy: the worst day's residual, and the means of the rest."""
    details, best = own.memory.details, central.memory.details.objective
    size = np.abs(best).sum()
    return {
        "coupling_residual": float(details.residual.max()),
        "iterations": float(details.iterations.mean()),
        "repairs": float(details.repairs.mean()),
        "model_gap": float(np.abs(details.objective - best).sum() / size) if size else None,
    }


def energy_metrics(case: Case, own: Evaluation) -> dict[str, Any]:
    """MWh over all the test days: what the policy leaves out, and what no stay had time for."""
    found = undelivered(case.task, case.test, own)
    return found and found | {"unreachable": float(case.test.signals["ev_unreachable"].sum())}


def explore(case: Case, policies: dict[str, Any], evaluations: dict[str, Evaluation]) -> Findings:
    config, rows = case.config, case.test.episodes[0]
    assert isinstance(config, Settings)
    trial = Trial.of(case.task, case.test, config.race)
    courses = {name: trial.run(policies[name].graph, policies[name].method) for name in DISTRIBUTED}
    vm = {
        name: ac_flow(case.task, take(each.dispatch, rows), case.test[rows]).vm
        for name, each in evaluations.items()
    }
    notes = [_binding(trial, evaluations["central"]), *_doubts(policies, evaluations)]
    metrics: dict[str, dict[str, Any]] = {name: {} for name in DISTRIBUTED}
    race = _race(trial, policies) if config.race.iterations else {}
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
    if config.race.loss != config.graph.loss:
        metrics["accelerated"]["lossy"] = lossy = _lossy(case, policies["accelerated"], evaluations)
        notes.append(_lossy_note(config.race.loss, lossy))
    return Findings(metrics, tuple(notes), FirstDay(trial, courses, race, vm))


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
    case: Case, policy: DistributedSchedule, evaluations: dict[str, Evaluation]
) -> dict[str, Any]:
    """The whole policy, repairs included, on every test day with the race's loss of links."""
    assert isinstance(case.config, Settings)
    graph = policy.graph.replace(loss=np.float64(case.config.race.loss))
    lossy = DistributedSchedule(graph, policy.method, repairs=policy.repairs)
    own, central = evaluate(case.task, lossy, case.test), evaluations["central"]
    regret = regret_share(own.totals, central.totals, evaluations["uncoordinated"].totals)
    return own.metrics(central) | regret | planning_metrics(lossy, own, central)


def _lossy_note(loss: float, metrics: dict[str, Any]) -> str:
    keys = "gap", "regret_share", "coupling_residual", "max_violation"
    found = [f"{key} {metrics[key]:.2g}" for key in keys if metrics[key] is not None]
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
    for name in "central", "accelerated":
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
