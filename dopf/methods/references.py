"""The references that gaps are measured from."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from dopf.cases.case import Case
from dopf.errors import listing, warn_of
from dopf.learn.sampling import in_stretches
from dopf.methods.base import (
    Findings,
    Method,
    needs_continuous_devices,
    needs_days,
    needs_the_present,
)
from dopf.methods.registry import register
from dopf.opf.solution import WIDENED
from dopf.policies.hindsight import Hindsight, Optimal, horizon_solver
from dopf.policies.optimum import Optimum
from dopf.pytree import Array
from dopf.sim.evaluation import Evaluation, evaluate
from dopf.sim.policy import Policy

if TYPE_CHECKING:
    from dopf.report.comparison import Comparison


def references(case: Case) -> tuple[str, ...]:
    """The methods that can be the case's reference, the best first."""
    if case.task.acts_ahead:
        return ("perfect-forecast",)
    planned = ("hindsight", "central") if case.test.episodic else ()
    return planned if _has_memory(case) and planned else ("optimum", *planned)


def horizon_model(case: Case) -> Any:
    """The study ``dual-gnn`` states its programs in the SOCP relaxation, as its paper does."""
    return "auto" if case.config.study == "dual-gnn" else "ac"


def _has_memory(case: Case) -> bool:
    return case.task.devices.initial_state() is not None


@register("optimum")
class StepOptimum(Method):
    """The AC optimum of each step: the reference where no device has a memory."""

    stored, alone, reducible = False, False, True

    def supports(self, case: Case) -> str | None:
        return needs_the_present(case)

    def quick(self, case: Case) -> bool:
        return references(case)[0] == self.name

    def build(self, case: Case, seed: int) -> Policy:
        return Optimum()

    def evaluate(self, case: Case, policy: Any, label: str | None) -> Evaluation:
        """Steps that do not depend on each other are solved in batches, and not day by day."""
        found = evaluate(case.task, policy, in_stretches(case.task, case.test), label=label)
        days = len(case.test.episodes) if case.test.episodic else None
        return dataclasses.replace(found, episodes=days)

    def explore(self, case: Case, comparison: "Comparison") -> Findings:
        """Warns of the rows on which even the optimum breaks a limit."""
        if not (beyond := int(comparison.evaluations[self.name].violating.sum())):
            return Findings()
        note = (
            f"On {beyond:,} of {len(case.test):,} test rows no dispatch was found that holds every "
            f"limit, so '{self.name}' is the least violating one there."
        )
        if not case.task.network.balanced and case.config.control_load is None:
            note += " Regulators may be set for a heavier load; see the key control_load."
        return Findings(notes=tuple(warn_of([note])))


@register("hindsight")
class HindsightOptimum(Method):
    """The optimum of each day with all of it known: the reference where devices have a memory."""

    needs = "whole days"
    stored, alone, reducible = False, False, True

    def supports(self, case: Case) -> str | None:
        return needs_continuous_devices(case) or needs_days(case)

    def quick(self, case: Case) -> bool:
        return references(case)[0] == self.name

    def build(self, case: Case, seed: int) -> Policy:
        return Hindsight(horizon_model(case))

    def evaluate(self, case: Case, policy: Any, label: str | None) -> Evaluation:
        """The cost is the program's if that is a relaxation, and NaN where it was not solved."""
        replay = super().evaluate(case, policy, "solving hindsight")
        cost = replay.memory.details.cost.ravel()
        if not horizon_solver(case.task, policy.model).relaxed:
            cost = np.where(np.isnan(cost), np.nan, replay.cost)
        return dataclasses.replace(replay, cost=cost, records=replay.cost)

    def explore(self, case: Case, comparison: "Comparison") -> Findings:
        own = comparison.evaluations[self.name]
        best, replayed = own.memory.details, own.per_episode(own.records).sum(axis=1)
        notes, whole = [], np.isfinite(replayed + own.totals)
        if not horizon_solver(case.task, horizon_model(case)).relaxed:
            notes.append(_certainty(own.totals, best))
        elif whole.any():
            notes.append(
                "hindsight: its cost is the relaxation's lower bound, and its violations are "
                "those of its dispatch on the AC flow with no repair. That costs "
                f"{replayed[whole].mean():.5g} a day, where the bound is "
                f"{own.totals[whole].mean():.5g}."
            )
        dates = np.array(case.test.index[case.test.episodes[:, 0]].strftime("%Y-%m-%d"))
        for days, cause in [
            (np.isnan(own.totals), "its program was not solved, so there is no bound"),
            (
                best.excess.max(axis=1) > WIDENED,
                "no dispatch holds every limit, so it violates least",
            ),
        ]:
            notes += [f"hindsight: on {listing(list(dates[days]))} {cause}."] * bool(days.any())
        return Findings(notes=tuple(notes))


def _certainty(costs: Array, best: Optimal) -> str:
    """How far the days' costs on the AC equations are known to be the least."""
    local = "hindsight: its cost is a local optimum of the AC problem"
    bound = np.nan if best.bound is None else best.bound.sum(axis=1)
    gaps = np.where(best.excess.max(axis=1) > WIDENED, np.nan, costs - bound)
    if np.isnan(gaps).all():
        return f"{local}, and no proven lower bound."
    tight = gaps <= 1e-5 * np.abs(best.cost).sum(axis=1)
    found = f"{local}. The SOCP relaxation proves it global on {tight.sum()} of {len(gaps)} days."
    if (loose := ~tight & np.isfinite(gaps)).any():
        found += f" On {loose.sum()} its bound is lower, by {gaps[loose].mean():.3g} on average."
    return found
