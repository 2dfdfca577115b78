"""Model predictive control over the rest of the day, on a forecast or on scenarios."""

import warnings
from typing import Any

from dopf.cases.case import Case
from dopf.errors import InputWarning
from dopf.methods.base import Method, needs_continuous_devices, needs_days
from dopf.methods.references import horizon_model
from dopf.methods.registry import register
from dopf.policies.receding import MPC, StochasticProgram
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy


@register("forecast-mpc")
class ForecastMPC(Method):
    """At each step, the optimum of the rest of the day as it is forecast."""

    needs, alone = "whole days", False

    def supports(self, case: Case) -> str | None:
        return needs_continuous_devices(case) or needs_days(case)

    def build(self, case: Case, seed: int) -> Policy:
        return MPC(case.task, case.train, model=horizon_model(case))

    def metrics(
        self, case: Case, policy: Any, own: Evaluation, reference: Evaluation | None
    ) -> dict[str, Any]:
        report = own.records
        return {"repaired": int(report.repaired.sum()), "unsolved": int(report.fell_back.sum())}


@register("stochastic-program")
class ScenarioMPC(ForecastMPC):
    """The same over several scenarios, which share the present decision."""

    keys = ("baselines.scenarios",)

    def build(self, case: Case, seed: int) -> Policy:
        days, count = len(case.train.episodes), case.config.baselines.scenarios
        if days < count and case.train is not case.test:
            message = f"baselines.scenarios: {days} training days give no more scenarios than that"
            warnings.warn(message, InputWarning, stacklevel=2)
        return StochasticProgram(case.task, case.train, scenarios=count, model=horizon_model(case))
