"""What the study measures besides the shared metrics."""

from typing import Any

import numpy as np

from dopf.devices import Storage
from dopf.errors import listing
from dopf.learn.hindsight import WIDENED
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy
from dopf.studies.case import Case
from dopf.studies.days import undelivered
from dopf.studies.plan import Findings
from dopf.studies.statistics import standard_error

#: An excess up to this, in p.u. or as a share of a rating, is no violation.
_TOLERANCE = 1e-6


def of_any_policy(case: Case, own: Evaluation) -> dict[str, float]:
    """The share of violating days, and the MWh by which storage and vehicles miss their goals."""
    fleet: Any = case.task.devices
    worst = own.per_episode(own.max_violation).max(axis=1)
    found = {"violating_days": float(np.mean(worst > _TOLERANCE))}
    for group, p in zip(fleet.groups, fleet.split(own.dispatch.p), strict=True):
        if isinstance(group, Storage):
            gained = own.per_episode(np.asarray(group.gain(p))).sum(axis=1)
            found["storage_error"] = float(np.abs(gained).max())
    return found | undelivered(case.task, case.test, own)


def of_stages(policy: Policy, own: Evaluation, reference: Evaluation) -> dict[str, Any]:
    """``device_violation`` is the most by which the devices had to cut what ADMM asked of them."""
    report = own.records
    cut = np.hypot(report.dispatch.p - own.dispatch.p, report.dispatch.q - own.dispatch.q)
    return {
        "iterations": float(report.iterations.mean()),
        "repaired": int(report.repaired.sum()),
        "unsolved": int((~report.converged).sum()),
        "device_violation": float(cut.max()),
    }


def of_programs(policy: Policy, own: Evaluation, reference: Evaluation) -> dict[str, Any]:
    report = own.records
    return {"repaired": int(report.repaired.sum()), "unsolved": int(report.fell_back.sum())}


def explore(case: Case, policies: dict[str, Any], evaluations: dict[str, Evaluation]) -> Findings:
    bound, notes = evaluations["hindsight"], []
    best, replayed = bound.memory.details, bound.per_episode(bound.records).sum(axis=1)
    if (whole := np.isfinite(replayed + bound.totals)).any():
        notes.append(
            "hindsight: its cost is the relaxation's lower bound, and its violations are those of "
            f"its dispatch on the AC flow with no repair. That costs {replayed[whole].mean():.5g} "
            f"a day, where the bound is {bound.totals[whole].mean():.5g}."
        )
    dates = np.array(case.test.index[case.test.episodes[:, 0]].strftime("%Y-%m-%d"))
    for days, cause in [
        (np.isnan(bound.totals), "its program was not solved, so there is no bound"),
        (best.excess.max(axis=1) > WIDENED, "no dispatch holds every limit, so it violates least"),
    ]:
        notes += [f"hindsight: on {listing(list(dates[days]))} {cause}."] * bool(days.any())
    for other in "dual-gnn", "stochastic-program":
        more = evaluations["dual-gnn-tuned"].totals - evaluations[other].totals
        if (error := standard_error(more := more[np.isfinite(more)])) is not None:
            seed = " of the first seed" if case.config.seeds > 1 else ""
            notes.append(
                f"dual-gnn-tuned{seed} costs {abs(more.mean()):.3g} a day "
                f"{'more' if more.mean() > 0 else 'less'} than {other}, with a standard error of "
                f"{error:.2g} over the days."
            )
    return Findings(notes=tuple(notes))
