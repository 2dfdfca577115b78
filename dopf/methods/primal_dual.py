"""Centralised online primal-dual control."""

from typing import Any

from dopf.cases.case import Case
from dopf.methods.registry import register
from dopf.methods.rules import Tuned, left_to_own_rule, settles
from dopf.policies.primal_dual import PrimalDual
from dopf.sim.policy import Policy


@register("primal-dual")
class OnlinePrimalDual(Tuned):
    """Centralised feedback on every voltage and rated branch, with tuned step sizes."""

    keys = ("feedback",)

    def build(self, case: Case, seed: int) -> Policy:
        rounds = max(round((case.test.step or 0) / 60), 5) if settles(case) else 1
        return PrimalDual(case.task, case.train, iterations=rounds)

    def describe(self, case: Case, policy: Any) -> str:
        rounds = f" It makes {policy.iterations} rounds a step." * (policy.iterations > 1)
        return (
            (
                f"Tuned to a primal rate of {policy.rate:.2g}, a dual gain of {policy.gain:.3g}, a "
                f"leak of {policy.leak:.2g} and a voltage margin of {policy.margin:.2g} p.u."
            )
            + rounds
            + left_to_own_rule(case)
        )
