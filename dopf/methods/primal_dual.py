"""Centralised online primal-dual control."""

from typing import Any

from dopf.cases.case import Case
from dopf.methods.registry import register
from dopf.methods.rules import Tuned
from dopf.policies.primal_dual import PrimalDual
from dopf.sim.policy import Policy


@register("primal-dual")
class OnlinePrimalDual(Tuned):
    """Centralised feedback on every node's voltage, with tuned step sizes."""

    def build(self, case: Case, seed: int) -> Policy:
        return PrimalDual(case.task, case.train)

    def describe(self, case: Case, policy: Any) -> str:
        return (
            f"Tuned to a primal rate of {policy.rate:.2g}, a dual gain of {policy.gain:.3g}, a "
            f"leak of {policy.leak:.2g} and a voltage margin of {policy.margin:.2g} p.u."
        )
