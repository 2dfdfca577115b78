"""No control, and the local rules that need no model of the grid."""

from typing import Any

from dopf.cases.case import Case
from dopf.learn.tuning import tune
from dopf.methods.base import Job, Method
from dopf.methods.registry import register
from dopf.policies.droop import Droop
from dopf.policies.uncontrolled import Uncontrolled
from dopf.policies.uncoordinated import Uncoordinated
from dopf.sim.policy import Policy


class Tuned(Method):
    """A policy whose settings are chosen among its `candidates`, on the validation data."""

    alone = False

    def quick(self, case: Case) -> bool:
        return True

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        candidates = policy.candidates(case.task)
        return tune(case.task, candidates, case.validation, label=f"tuning {job.label}")


@register("none")
class NoControl(Method):
    """Every device follows its own rule, whatever that does to the grid."""

    stored = alone = False

    def quick(self, case: Case) -> bool:
        return True

    def build(self, case: Case, seed: int) -> Policy:
        return Uncontrolled()


@register("uncoordinated")
class NoCoordination(Method):
    """Generators follow the price, and vehicles charge at once."""

    stored = alone = False

    def build(self, case: Case, seed: int) -> Policy:
        return Uncoordinated()


@register("droop")
class VoltVar(Tuned):
    """A tuned volt-var curve, which moves reactive power alone."""

    def build(self, case: Case, seed: int) -> Policy:
        return Droop()

    def describe(self, case: Case, policy: Any) -> str:
        return (
            f"Tuned to a dead band of {policy.low:.4g} to {policy.high:.4g} p.u., full reactive "
            f"power {policy.width:.3g} p.u. beyond it, and a rate of {policy.rate:.2g} per step."
        )
