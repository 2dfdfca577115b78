"""The references that gaps are measured from."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from dopf.cases.case import Case
from dopf.errors import listing, warn_of
from dopf.learn.hindsight import WIDENED
from dopf.methods.base import Findings, Method, needs_days, needs_the_present
from dopf.methods.registry import register
from dopf.policies.hindsight import Hindsight
from dopf.policies.optimum import Optimum
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy

if TYPE_CHECKING:
    from dopf.report.comparison import Comparison


def references(case: Case) -> tuple[str, ...]:
    """The methods that can be the case's reference, the best first."""
    if case.task.acts_ahead:
        return ("perfect-forecast",)
    planned = ("hindsight", "central") if case.test.episodic else ()
    return planned if _has_memory(case) and planned else ("optimum", *planned)


def _has_memory(case: Case) -> bool:
    return case.task.devices.initial_state() is not None


@register("optimum")
class StepOptimum(Method):
    """The AC optimum of each step: the reference where no device has a memory."""

    stored = alone = False

    def supports(self, case: Case) -> str | None:
        return needs_the_present(case)

    def quick(self, case: Case) -> bool:
        return references(case)[0] == self.name

    def build(self, case: Case, seed: int) -> Policy:
        return Optimum()

    def explore(self, case: Case, comparison: "Comparison") -> Findings:
        """Warns of the rows on which even the optimum breaks a limit."""
        if not (beyond := int((comparison.evaluations[self.name].max_violation > 1e-5).sum())):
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
    stored = alone = False

    def supports(self, case: Case) -> str | None:
        if case.task.acts_ahead:
            return "flexible loads are switched, so the day is not convex; use 'perfect-forecast'"
        return needs_days(case)

    def quick(self, case: Case) -> bool:
        return references(case)[0] == self.name

    def build(self, case: Case, seed: int) -> Policy:
        return Hindsight()

    def evaluate(self, case: Case, policy: Any, label: str) -> Evaluation:
        replay = super().evaluate(case, policy, "solving hindsight")
        cost = replay.memory.details.cost.ravel()
        return dataclasses.replace(replay, cost=cost, records=replay.cost)

    def explore(self, case: Case, comparison: "Comparison") -> Findings:
        bound, notes = comparison.evaluations[self.name], []
        best, replayed = bound.memory.details, bound.per_episode(bound.records).sum(axis=1)
        if (whole := np.isfinite(replayed + bound.totals)).any():
            notes.append(
                "hindsight: its cost is the relaxation's lower bound, and its violations are "
                "those of its dispatch on the AC flow with no repair. That costs "
                f"{replayed[whole].mean():.5g} a day, where the bound is "
                f"{bound.totals[whole].mean():.5g}."
            )
        dates = np.array(case.test.index[case.test.episodes[:, 0]].strftime("%Y-%m-%d"))
        for days, cause in [
            (np.isnan(bound.totals), "its program was not solved, so there is no bound"),
            (
                best.excess.max(axis=1) > WIDENED,
                "no dispatch holds every limit, so it violates least",
            ),
        ]:
            notes += [f"hindsight: on {listing(list(dates[days]))} {cause}."] * bool(days.any())
        return Findings(notes=tuple(notes))
