"""The methods that any other gives rise to: ``<name>-untrained`` and ``<name>-projected``."""

from typing import Any

from dopf.cases.case import Case
from dopf.methods.base import Job, Method, needs_the_present
from dopf.policies.projected import Projected
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy


class Variant(Method):
    def __init__(self, name: str, inner: Method) -> None:
        self.name, self.inner = name, inner
        self.keys, self.fitting_keys = inner.keys, inner.fitting_keys
        self.reducible = inner.reducible

    def supports(self, case: Case) -> str | None:
        return self.inner.supports(case)

    @property
    def seeded(self) -> bool:
        return self.inner.seeded

    def runs_alone(self, case: Case) -> bool:
        return self.inner.runs_alone(case)


class Untrained(Variant):
    """A learned method at its initial weights."""

    def supports(self, case: Case) -> str | None:
        reason = super().supports(case)
        return reason or (None if self.inner.learned else f"'{self.inner.name}' has no weights")

    def build(self, case: Case, seed: int) -> Policy:
        return self.inner.build(case, seed)

    def metrics(
        self, case: Case, policy: Any, own: Evaluation, reference: Evaluation | None
    ) -> dict[str, Any]:
        return self.inner.metrics(case, policy, own, reference)


class Guarded(Variant):
    """A method as it was fitted, behind the safety layer."""

    def stores(self, case: Case) -> bool:
        return self.inner.stores(case)

    def supports(self, case: Case) -> str | None:
        return super().supports(case) or needs_the_present(case)

    def build(self, case: Case, seed: int) -> Policy:
        return Projected(self.inner.build(case, seed))

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        return Projected(job.fitted(self.inner.name))


VARIANTS: dict[str, type[Variant]] = {"untrained": Untrained, "projected": Guarded}
