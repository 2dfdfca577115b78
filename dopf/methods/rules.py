"""No control, and the local rules that need no model of the grid."""

from typing import Any

from dopf.cases.case import Case
from dopf.devices import Inverters, Storage
from dopf.errors import listing
from dopf.learn.sampling import in_stretches
from dopf.learn.tuning import tune
from dopf.methods.base import LONG_DAY, Job, Method, is_large, needs_the_present
from dopf.methods.registry import register
from dopf.policies.droop import Droop
from dopf.policies.ieee1547 import IEEE1547
from dopf.policies.net_metering import ExportLimit, SelfConsumption, beside_generation, nameplate
from dopf.policies.uncontrolled import Uncontrolled, storing
from dopf.pytree import Index
from dopf.sim.policy import Policy

#: In a step of this many seconds or more, a feedback controller has time to settle.
_SETTLING = 300
_ACTIVE = "the active power of "


def settles(case: Case) -> bool:
    """Whether feedback controllers reach their steady state within each step."""
    if case.task.acts_ahead or case.task.has_lag:
        return False
    if case.config.feedback.settled == "auto":
        return (case.test.step or 0) >= _SETTLING
    return case.config.feedback.settled


def left_to_own_rule(case: Case, left: Index | None = None, what: str = "") -> str:
    """A further sentence on the devices of a mask, by default those that store energy."""
    left = storing(case.task.devices, case.test[0]) if left is None else left
    return f" It leaves {what}{_names(case, left)} to their own rule." if left.any() else ""


def _names(case: Case, mask: Index) -> str:
    return listing([name for name, kept in zip(case.task.devices.names, mask, strict=True) if kept])


class Tuned(Method):
    """A policy whose settings are chosen among its `candidates`, on the validation data."""

    stored, alone, reducible = True, False, True

    def quick(self, case: Case) -> bool:
        return True

    def candidates(self, case: Case, policy: Any) -> list[Any]:
        return policy.candidates(case.task)

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        candidates, data = self.candidates(case, policy), case.validation
        data, large = in_stretches(case.task, data, LONG_DAY), is_large(case)
        return tune(case.task, candidates, data, halving=large, label=f"tuning {job.label}")


@register("none")
class NoControl(Method):
    """Every device follows its own rule, whatever that does to the grid."""

    stored, alone, reducible = False, False, True

    def quick(self, case: Case) -> bool:
        return True

    def build(self, case: Case, seed: int) -> Policy:
        return Uncontrolled()


@register("uncoordinated")
class NoCoordination(NoControl):
    """The same as `none`: generators follow the price, and vehicles charge at once."""

    def quick(self, case: Case) -> bool:
        return False


@register("droop")
class VoltVar(Tuned):
    """A tuned volt-var curve, which moves reactive power alone."""

    keys = ("feedback",)

    def build(self, case: Case, seed: int) -> Policy:
        return Droop(settled=settles(case))

    def candidates(self, case: Case, policy: Any) -> list[Any]:
        return Droop.candidates(case.task, settled=policy.settled)

    def describe(self, case: Case, policy: Any) -> str:
        pace = "settled in each step" if policy.settled else f"a rate of {policy.rate:.2g} per step"
        return (
            f"Tuned to a dead band of {policy.low:.4g} to {policy.high:.4g} p.u., full reactive "
            f"power {policy.width:.3g} p.u. beyond it, and {pace}."
        ) + left_to_own_rule(case, what=_ACTIVE)


class LocalRule(NoControl):
    """A rule that responds within the step."""

    needs = "decisions taken within the step"

    def supports(self, case: Case) -> str | None:
        return needs_the_present(case)


@register("ieee1547")
class SmartInverter(LocalRule):
    """Volt-var with volt-watt control, with the defaults of IEEE 1547 for category B."""

    def build(self, case: Case, seed: int) -> Policy:
        return IEEE1547()

    def describe(self, case: Case, policy: Any) -> str:
        var, watt = (
            ", ".join(f"{x:.4g}" for x in xs) for xs in (policy.volt_var, policy.volt_watt)
        )
        text = f"Its volt-var curve turns at {var} p.u., and its volt-watt curve at {watt} p.u."
        return text + left_to_own_rule(case, ~nameplate(case.task, Inverters)[0], _ACTIVE)


@register("ieee1547-tuned")
class TunedSmartInverter(Tuned, SmartInverter):
    """Those curves, tuned to the case's voltage limits."""


@register("export-limit")
class CappedExport(LocalRule):
    """Each unit's net export is capped at 70% of its rating."""

    def build(self, case: Case, seed: int) -> Policy:
        return ExportLimit()

    def describe(self, case: Case, policy: Any) -> str:
        text = f"A node exports at most {policy.share:.0%} of its generators' rating."
        return text + left_to_own_rule(case, ~nameplate(case.task, Inverters)[0])


@register("export-limit-tuned")
class TunedCappedExport(Tuned, CappedExport):
    """That cap, at a tuned share."""

    def quick(self, case: Case) -> bool:
        return False


@register("self-consumption")
class HomeBattery(LocalRule):
    """Each battery stores the surplus at its bus, and covers the load there."""

    def quick(self, case: Case) -> bool:
        return bool(nameplate(case.task, Storage)[0].any())

    def build(self, case: Case, seed: int) -> Policy:
        return SelfConsumption()

    def describe(self, case: Case, policy: Any) -> str:
        batteries = nameplate(case.task, Storage)[0]
        text = "It sets the batteries." if batteries.any() else "There is no battery to set."
        if (alone := batteries & ~beside_generation(case.task)).any():
            text += (
                f" There is no generator at the bus of {_names(case, alone)}, so only a negative "
                "load gives a surplus to store there."
            )
        return text + left_to_own_rule(case, ~batteries)
