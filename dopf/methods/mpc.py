"""Model predictive control over the rest of the day, on a forecast or on scenarios."""

import warnings
from typing import Any

from dopf.cases.case import Case
from dopf.errors import InputWarning
from dopf.methods.base import Method, needs_days, needs_the_present
from dopf.methods.dual_gnn import admm_of
from dopf.methods.registry import register
from dopf.policies.stochastic_program import StochasticProgram
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy


@register("forecast-mpc")
class ForecastMPC(Method):
    """At each step, the optimum of the rest of the day as it is forecast."""

    needs, keys, alone = "whole days", ("admm",), False

    def supports(self, case: Case) -> str | None:
        return needs_the_present(case) or needs_days(case)

    def build(self, case: Case, seed: int) -> Policy:
        return StochasticProgram(admm_of(case), case.train, scenarios=1)

    def metrics(
        self, case: Case, policy: Any, own: Evaluation, reference: Evaluation | None
    ) -> dict[str, Any]:
        report = own.records
        return {"repaired": int(report.repaired.sum()), "unsolved": int((~report.solved).sum())}


@register("stochastic-program")
class ScenarioMPC(ForecastMPC):
    """The same over several scenarios, which share the present decision."""

    keys = ("admm", "baselines.scenarios")

    def build(self, case: Case, seed: int) -> Policy:
        days, count = len(case.train.episodes), case.config.baselines.scenarios
        if days < count and case.train is not case.test:
            message = f"baselines.scenarios: {days} training days give no more scenarios than that"
            warnings.warn(message, InputWarning, stacklevel=2)
        return StochasticProgram(admm_of(case), case.train, scenarios=count)
