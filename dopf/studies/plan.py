"""What a study asks for: its policies, how each is fitted, and what else to measure."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy


@dataclasses.dataclass(frozen=True)
class Job:
    """One fitting of one policy."""

    label: str
    seed: int
    checkpoint: Path  #: an .npz file; caches may go beside it
    #: Another policy of the plan, fitted with the same seed. It is fitted now if it has not been.
    fitted: Callable[[str], Any]

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that every trainer takes."""
        return {"seed": self.seed, "checkpoint": self.checkpoint, "label": f"training {self.label}"}


def as_built(policy: Policy, job: Job) -> Policy:
    """The fitting of a policy that takes what it needs from the training data when it is built."""
    return policy


@dataclasses.dataclass(frozen=True)
class Entry:
    """One row of the comparison."""

    build: Callable[[int], Policy]  #: from a seed; stored arrays are loaded into this
    fit: Callable[[Any, Job], Policy] | None = None
    learned: bool = False  #: if so, it is fitted once per seed
    alone: bool = False  #: it runs code that may not be safe beside another thread
    #: Further metrics, from the policy, its evaluation and the reference's. A ``decision_ms``
    #: among them stands in for the usual timing.
    measure: Callable[[Any, Evaluation, Any], dict[str, Any]] | None = None
    #: Stands in for `evaluate` on the test data, as for a lower bound that no dispatch attains.
    evaluate: Callable[[Any], Evaluation] | None = None
    describe: Callable[[Any], str] | None = None  #: a sentence on the fitted policy


@dataclasses.dataclass(frozen=True)
class Findings:
    """What a study's further experiments found."""

    metrics: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)  #: per policy
    notes: tuple[str, ...] = ()
    data: Any = None  #: for the study's figures


@dataclasses.dataclass(frozen=True)
class Plan:
    title: str
    entries: dict[str, Entry]
    reference: str | None  #: the policy that gaps are measured from
    featured: str  #: the policy that the study is about
    baseline: str | None = None  #: the policy whose ``regret_share`` is 1
    #: Further metrics of every policy, a user's own included.
    measure: Callable[[Evaluation], dict[str, Any]] | None = None
    #: Trains a user's own policies, where `train` with the config's `training` does not suit.
    fit: Callable[[Any, Job], Policy] | None = None
    #: Further experiments, given the first seed's policies and evaluations by name.
    explore: Callable[[dict[str, Any], dict[str, Evaluation]], Findings] | None = None
