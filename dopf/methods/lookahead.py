"""Stochastic programming over the next few steps."""

from typing import Any

import numpy as np

from dopf.cases.case import Case
from dopf.methods.base import Method, needs_days, on_test_bed
from dopf.methods.registry import register
from dopf.opf.solution import Status
from dopf.policies.lookahead import Lookahead, PerfectForecast
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy


@register("lookahead-N")
class ScenarioLookahead(Method):
    """At each step, a program over a limited horizon and N clustered scenarios."""

    # It runs alone, since its time limit and its decision times are by the clock.
    needs, keys = "whole days, or a test bed", ("lookahead",)

    def supports(self, case: Case) -> str | None:
        return needs_days(case)

    def stores(self, case: Case) -> bool:
        """A test bed has its own processes. Elsewhere the forecaster is fitted to past days."""
        return not on_test_bed(case)

    def options(self, case: Case) -> dict[str, Any]:
        own = case.config.lookahead.model_dump(exclude={"scenarios"})
        if on_test_bed(case):
            return own | {"seed": case.config.seed}
        return {name: own[name] for name in ("horizon", "samples")}

    def build(self, case: Case, seed: int) -> Policy:
        count, data = int(self.name.rpartition("-")[2]), case.train if self.stores(case) else None
        return Lookahead(case.task, count, data=data, **self.options(case))

    def metrics(
        self, case: Case, policy: Any, own: Evaluation, reference: Evaluation | None
    ) -> dict[str, Any]:
        """Over every decision of the test runs."""
        how = own.records
        milliseconds, solved = 1e3 * how.seconds, how.solved
        return {
            "decision_ms": float(np.median(milliseconds)),
            "batch_ms": float(milliseconds.mean()),
            "mean_decision_ms": float(milliseconds.mean()),
            "solve_ms": float(np.median(milliseconds[solved])) if solved.any() else None,
            "solves": int(solved.sum()),
            "time_limit_hits": int(how.timed_out.sum()),
            "relaxed": int((how.status == Status.INFEASIBLE).sum()),
            "unproven": int(((how.status == Status.FEASIBLE) & ~how.timed_out).sum()),
            "fallbacks": int(how.fell_back.sum()),
        }


@register("perfect-forecast")
class KnownFuture(ScenarioLookahead):
    """That program over the future that comes true: the reference on a test bed."""

    def stores(self, case: Case) -> bool:
        return False

    def build(self, case: Case, seed: int) -> Policy:
        return PerfectForecast(case.task, **self.options(case))
