"""The outcome of a run, as its report and the methods' experiments see it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from dopf.cases.case import Case
from dopf.report.units import Units
from dopf.report.verdict import Verdict, choice, ranked, verdict_on
from dopf.sim.evaluation import Evaluation

#: Of a report: a title, a caption, and what draws the Matplotlib figure.
Section = tuple[str, str, Callable[["Comparison"], Any]]


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Policies, evaluations and histories are those of the first seed.

    Where methods are added to a finished run, ``policies`` has only those. The evaluations of the
    others have no ``records`` and no ``memory``.
    """

    case: Case
    reference: str | None  #: the policy that gaps are measured from
    baseline: Evaluation | None  #: that of the policy whose ``regret_share`` is 1
    featured: str  #: the policy that the figures put forward
    policies: dict[str, Any]
    evaluations: dict[str, Evaluation]
    histories: dict[str, list[dict[str, float]]]
    metrics: dict[str, dict[str, Any]]
    skipped: dict[str, str]
    notes: list[str]
    sections: list[Section]  #: the methods' own
    train_seconds: float

    @property
    def units(self) -> Units:
        return Units.of(self.case)

    @property
    def ranked(self) -> list[str]:
        """The policies that held the limits, the cheapest first, and then the others."""
        return ranked(self.metrics)

    @property
    def choice(self) -> str | None:
        """The policy that the verdict names, if there is one."""
        return choice(self.metrics, self.reference)

    @property
    def best(self) -> str:
        """That policy or, without one, the nearest to it that is not the reference."""
        return self.choice or min(self.ranked, key=lambda name: name == self.reference)

    @property
    def verdict(self) -> Verdict:
        return verdict_on(self.metrics, self.reference, self.units)
