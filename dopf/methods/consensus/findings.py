"""Beyond the table: how each method converges, and the benchmark of their iterations."""

import functools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from dopf.cases.case import Case
from dopf.errors import InputWarning, listing
from dopf.methods.base import Findings
from dopf.methods.consensus.trial import ConvergenceTrace, FirstDay, Trial
from dopf.policies.coordinated import DistributedSchedule, ac_flow
from dopf.report.statistics import regret_share
from dopf.sim.batches import take
from dopf.sim.evaluation import Evaluation, evaluate

if TYPE_CHECKING:
    from dopf.report.comparison import Comparison

DISTRIBUTED = ("consensus", "accelerated")


def planning_metrics(own: Evaluation, central: Evaluation | None) -> dict[str, Any]:
    """Of a distributed policy: the worst day's residual, and the means of the rest."""
    details = own.memory.details
    found: dict[str, Any] = {
        "coupling_residual": float(details.residual.max()),
        "iterations": float(details.iterations.mean()),
        "repairs": float(details.repairs.mean()),
    }
    if central is not None:
        best = central.memory.details.objective
        size = np.abs(best).sum()
        found["model_gap"] = float(np.abs(details.objective - best).sum() / size) if size else None
    return found


def explore(
    case: Case, comparison: "Comparison", central: Evaluation, paper: bool | None
) -> Findings:
    config, policies, evaluations = case.config, comparison.policies, comparison.evaluations
    trial, rows = Trial.of(case.task, case.test, config.race, paper), case.test.episodes[0]
    ran = [name for name in DISTRIBUTED if name in policies]
    traces = {name: trial.run(policies[name].graph, policies[name].method) for name in ran}
    vm = {
        name: ac_flow(case.task, take(each.dispatch, rows), case.test[rows]).vm
        for name, each in evaluations.items()
    }
    notes = [_binding(trial, central), *doubts(policies, evaluations)]
    metrics: dict[str, dict[str, Any]] = {name: {} for name in ran}
    benchmark = _benchmark(trial, policies) if config.race.iterations and len(ran) == 2 else {}
    for (name, loss), run in benchmark.items():
        metrics[name].setdefault("race", []).append(_result(loss, run))
        notes.append(_verdict(name, loss, run))
    for loss in dict.fromkeys(loss for _, loss in benchmark):
        slow, fast = (benchmark[name, loss] for name in DISTRIBUTED)
        if fast.reached:
            ratio = (slow.reached or config.race.iterations) / fast.reached
            result = next(each for each in metrics["accelerated"]["race"] if each["loss"] == loss)
            result["speedup"] = ratio
            notes.append(
                f"Benchmark, {loss:.0%} of the links lost: 'consensus' needs "
                f"{'' if slow.reached else 'more than '}{ratio:.3g} times the iterations."
            )
    if not trial.has_regret:
        notes.append("Ignoring the limits is cheaper on the first test day, so it has no regret.")
    if config.race.loss != config.graph.loss and "accelerated" in ran:
        lossy = _lossy(case, policies["accelerated"], central, comparison.baseline)
        metrics["accelerated"]["lossy"] = lossy
        notes.append(_lossy_note(config.race.loss, lossy))
    from dopf.methods.consensus.figures import sections

    return Findings(metrics, tuple(notes), sections(FirstDay(trial, traces, benchmark, vm)))


def _benchmark(trial: Trial, policies: dict[str, Any]) -> dict[tuple[str, float], ConvergenceTrace]:
    """The paper's method has the advantage: its step and restart are chosen on this very day."""
    graph, most = policies["consensus"].graph, trial.targets.iterations
    plain, fast = (policies[name].method.replace(iterations=most) for name in DISTRIBUTED)
    benchmark: dict[tuple[str, float], ConvergenceTrace] = {}
    for loss in dict.fromkeys([float(graph.loss), trial.targets.loss]):
        links = graph.replace(loss=np.float64(loss))
        label = f"counting iterations, with {loss:.0%} of the links lost"
        # The step is searched for once, because each try is a run of full length.
        search = functools.partial(trial.fastest_plain, label=label)
        benchmark["consensus", loss] = (trial.at_best_restart if benchmark else search)(
            links, plain
        )
        plain = benchmark["consensus", loss].method
        benchmark["accelerated", loss] = trial.run(links, fast)
    return benchmark


def _result(loss: float, run: ConvergenceTrace) -> dict[str, Any]:
    mark = np.searchsorted(run.trace.iteration, run.reached) if run.reached else -1
    found = {"gap": run.gap, "regret_share": run.regret_share, "residual": run.residual}
    head = {"loss": loss, "reached": run.reached is not None}
    head |= {"iterations": int(run.trace.iteration[mark])}
    head |= {"stopped": int(run.trace.iteration[-1])}
    return head | {k: None if np.isnan(x[mark]) else float(x[mark]) for k, x in found.items()}


def _verdict(name: str, loss: float, run: ConvergenceTrace) -> str:
    result = _result(loss, run)
    found = [f"{k} {result[k]:.2g}" for k in ("gap", "regret_share", "residual") if result[k]]
    return (
        f"Benchmark, {loss:.0%} of the links lost: '{name}' {'meets' if run.reached else 'misses'} "
        f"the targets after {result['iterations']:,} iterations ({', '.join(found)})."
    )


def _lossy(
    case: Case, policy: DistributedSchedule, central: Evaluation, baseline: Evaluation | None
) -> dict[str, Any]:
    """The whole policy, repairs included, on every test day with the benchmark's loss of links."""
    graph = policy.graph.replace(loss=np.float64(case.config.race.loss))
    lossy = DistributedSchedule(graph, policy.method, repairs=policy.repairs, paper=policy.paper)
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


def doubts(policies: dict[str, Any], evaluations: dict[str, Evaluation]) -> list[str]:
    """Warns of the days on which a method that should have finished has not."""
    found = []
    for name in sorted({"central", "accelerated"} & policies.keys(), reverse=True):
        details = evaluations[name].memory.details
        if days := int(np.sum(~details.converged & details.attainable)):
            found.append(f"'{name}' ran out of iterations on {days} of the test days.")
        if days := int(np.sum(~details.attainable)):
            found.append(f"'{name}' found the limits out of reach on {days} of the test days.")
        if (days := int(np.sum(~details.holds & details.attainable))) and policies[name].repairs:
            found.append(
                f"After {policies[name].repairs} repairs, '{name}' still breaks a limit on the AC "
                f"flow on {days} of the test days."
            )
    for note in found:
        warnings.warn(note, InputWarning, stacklevel=2)
    return found
