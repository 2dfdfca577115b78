"""What a method is: a way to get a policy for a case, and what to report of it."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dopf.cases.case import Case
from dopf.sim.evaluation import Evaluation, evaluate
from dopf.sim.management import ManagementTask
from dopf.sim.policy import Policy

if TYPE_CHECKING:
    from dopf.report.comparison import Comparison, Section

#: Days of more steps than this are fitted on in stretches, unless a device has a memory.
LONG_DAY = 96


@dataclasses.dataclass(frozen=True)
class Job:
    """One fitting of one policy."""

    label: str
    seed: int
    checkpoint: Path  #: an .npz file; caches may go beside it
    #: Another method's policy, fitted with the same seed. It is fitted now if it has not been.
    fitted: Callable[[str], Any]

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that every trainer takes."""
        return {"seed": self.seed, "checkpoint": self.checkpoint, "label": f"training {self.label}"}


@dataclasses.dataclass(frozen=True)
class Findings:
    """What a method's further experiments found, and its sections of the report."""

    metrics: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)  #: per policy
    notes: tuple[str, ...] = ()
    sections: tuple["Section", ...] = ()


class Method:
    """Base class of the rows of a comparison. Define `build`, and `register` the class.

    The first line of its docstring is shown by ``dopf list``. Each call gets the case, whose
    ``config`` has this method's own `settings` applied.
    """

    #: What a case must have, in a few words.
    needs: str = "any case"
    #: The config's keys that it reads, beside those of the case.
    keys: tuple[str, ...] = ()
    #: Those among them that only fitting reads, which ``dopf evaluate`` therefore ignores.
    fitting_keys: tuple[str, ...] = ()
    #: Whether `fit` trains weights. The method then also exists as ``<name>-untrained``.
    learned: bool = False
    #: Whether the result depends on the seed even so, as where it draws samples.
    random: bool = False
    #: Whether `fit` is called and its result stored. If not, `build` must not read training data.
    stored: bool = True
    #: Whether it runs code that may not be safe beside another thread, such as a host callback.
    alone: bool = True
    #: Whether it may be given the case on a Kron reduction of the network, which has fewer nodes.
    reducible: bool = False
    #: Whether it minimises the devices' and the source's cost alone, whatever the task's objective.
    cost_only: bool = False

    def __init__(self, name: str) -> None:
        self.name = name

    @property
    def seeded(self) -> bool:
        """Whether it is fitted once per seed."""
        return self.learned or self.random

    def supports(self, case: Case) -> str | None:
        """Why the method does not apply to the case, or None if it does."""
        return None

    def quick(self, case: Case) -> bool:
        """Whether it runs where no methods are named."""
        return False

    def stores(self, case: Case) -> bool:
        return self.stored

    def runs_alone(self, case: Case) -> bool:
        return self.alone or (self.learned and case.config.training.simulator is not None)

    def build(self, case: Case, seed: int) -> Policy:
        """The policy before any fitting. Stored arrays are loaded into this."""
        raise NotImplementedError(f"{type(self).__name__} must define build")

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        """The policy after training or tuning; by default as it was built."""
        return policy

    def evaluate(self, case: Case, policy: Any, label: str | None) -> Evaluation:
        """The policy's record on the test data."""
        return evaluate(case.task, policy, case.test, label=label)

    def metrics(
        self, case: Case, policy: Any, own: Evaluation, reference: Evaluation | None
    ) -> dict[str, Any]:
        """Its further metrics. A ``decision_ms`` among them stands in for the usual timing."""
        return {}

    def describe(self, case: Case, policy: Any) -> str | None:
        """A sentence on the fitted policy, such as which devices it leaves to their own rule."""
        return None

    def measure_any(self, case: Case, evaluation: Evaluation) -> dict[str, Any]:
        """Further metrics of every policy that it is compared with."""
        return {}

    def explore(self, case: Case, comparison: "Comparison") -> Findings:
        """Further experiments and figures. Methods that share this function call it once."""
        return Findings()


def is_large(case: Case) -> bool:
    """Whether the network has so many nodes that fitting takes short cuts, as no preset's does."""
    return case.config.study == "compare" and case.task.network.size > 200


def needs_days(case: Case) -> str | None:
    """The reason of a method that plans over time, on a case whose steps are scored one by one."""
    if case.test.episodic:
        return None
    if case.test.timed and not case.config.days:
        return "it plans over a day, and this case scores each step by itself; set days = true"
    return "it plans over a day, and the data is not in whole days"


def on_test_bed(case: Case) -> bool:
    return isinstance(case.task, ManagementTask)


def needs_the_present(case: Case) -> str | None:
    """The reason of a method that solves the flow of the step that it decides."""
    if case.task.acts_ahead:
        return "it needs the step's injections, and here a decision is taken before they are known"
    return None


def needs_continuous_devices(case: Case) -> str | None:
    """The reason of a method that solves a continuous program."""
    if isinstance(case.task, ManagementTask):
        return "flexible loads are switched, which takes the mixed-integer program of a lookahead"
    return None
