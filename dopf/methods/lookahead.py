"""Stochastic programming over the next few steps."""

from typing import Any

import numpy as np

from dopf.cases.case import Case
from dopf.methods.base import Method
from dopf.methods.registry import register
from dopf.opf.lookahead import Verdict
from dopf.policies.lookahead import Lookahead, PerfectForecast
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy


@register("lookahead-N")
class ScenarioLookahead(Method):
    """At each step, a program over a limited horizon and N clustered scenarios."""

    # It runs alone, since its time limit and its decision times are by the clock.
    keys, stored = ("lookahead",), False

    def supports(self, case: Case) -> str | None:
        return None if case.task.acts_ahead else "it samples a test bed's stochastic processes"

    def options(self, case: Case) -> dict[str, Any]:
        return case.config.lookahead.model_dump(exclude={"scenarios"}) | {"seed": case.config.seed}

    def build(self, case: Case, seed: int) -> Policy:
        task: Any = case.task
        return Lookahead(task, int(self.name.rpartition("-")[2]), **self.options(case))

    def metrics(
        self, case: Case, policy: Any, own: Evaluation, reference: Evaluation | None
    ) -> dict[str, Any]:
        """Over every decision of the test runs."""
        how = own.records
        milliseconds, solved = 1e3 * how.seconds, how.solved
        return {
            "decision_ms": float(np.median(milliseconds)),
            "mean_decision_ms": float(milliseconds.mean()),
            "solve_ms": float(np.median(milliseconds[solved])) if solved.any() else None,
            "solves": int(solved.sum()),
            "time_limit_hits": int(how.timed_out.sum()),
            "relaxed": int((how.verdict == Verdict.RELAXED).sum()),
            "unproven": int((how.verdict == Verdict.UNPROVEN).sum()),
            "fallbacks": int(how.fell_back.sum()),
        }


@register("perfect-forecast")
class KnownFuture(ScenarioLookahead):
    """That program over the future that comes true: the reference on a test bed."""

    def build(self, case: Case, seed: int) -> Policy:
        task: Any = case.task
        return PerfectForecast(task, **self.options(case))
