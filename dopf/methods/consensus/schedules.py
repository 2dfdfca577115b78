"""Day-ahead schedules on the linear model: one central, and two that agents agree on."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from dopf.cases.case import Case
from dopf.errors import InputError, NoSolutionError
from dopf.layers.consensus import AgentGraph, DualSubgradient, LinkADMM
from dopf.methods.base import Findings, Job, Method, needs_days, needs_the_present
from dopf.methods.consensus.findings import doubts, explore, planning_metrics
from dopf.methods.consensus.trial import Trial
from dopf.methods.registry import register
from dopf.opf.coupled import OPERATOR, described
from dopf.policies.coordinated import CentralSchedule, DistributedSchedule
from dopf.sim.evaluation import Evaluation, evaluate
from dopf.sim.policy import Policy

if TYPE_CHECKING:
    from dopf.report.comparison import Comparison


class _DayAhead(Method):
    needs = "whole days, known beforehand, and convex costs"

    def supports(self, case: Case) -> str | None:
        if reason := needs_the_present(case) or needs_days(case):
            return reason
        try:
            described(case.task.network, case.task.devices, case.test[case.test.episodes[0]])
        except InputError as error:
            return str(error)
        return None

    def explore(self, case: Case, comparison: "Comparison") -> Findings:
        if _in_depth(case):
            return explore(case, comparison, _central(case), _paper(case))
        return Findings(notes=tuple(doubts(comparison.policies, comparison.evaluations)))


class _Distributed(_DayAhead):
    random = True
    kind: Any

    def supports(self, case: Case) -> str | None:
        _graph(case, case.config.seed)  # A faulty one is refused before any work.
        return super().supports(case)

    def build(self, case: Case, seed: int) -> Policy:
        keys = getattr(case.config, self.name)
        given = keys.model_dump(exclude={"repairs"})
        method = self.kind(**{key: value for key, value in given.items() if value != "tuned"})
        return DistributedSchedule(
            _graph(case, seed), method, repairs=keys.repairs, paper=_paper(case)
        )

    def evaluate(self, case: Case, policy: Any, label: str | None) -> Evaluation:
        if _in_depth(case):
            _central(case)  # Agents cannot tell that a day has no solution, and would try for long.
        return evaluate(case.task, policy, case.test)

    def metrics(
        self, case: Case, policy: Any, own: Evaluation, reference: Evaluation | None
    ) -> dict[str, Any]:
        return planning_metrics(own, _central(case) if _in_depth(case) else None)

    def describe(self, case: Case, policy: Any) -> str:
        method, graph = policy.method, policy.graph
        numbers = ", ".join(f"{name} {getattr(method, name):.6g}" for name in method.tunable)
        tuned = (
            "tuned" in dict(getattr(case.config, self.name)).values()
            and case.train is not case.test
        )
        return (
            f"{numbers}; {len(graph.agents)} agents, with {len(graph.ends)} links in "
            f"{graph.period} turns."
        ) + tuned * f" Tuning used one day, {case.validation.index[0]:%Y-%m-%d}."


@register("consensus")
class DualConsensus(_Distributed):
    """Agents agree on the day's schedule by dual subgradients over a changing graph."""

    kind, keys = DualSubgradient, ("graph", "consensus", "race")
    fitting_keys = ("consensus.step", "consensus.restart")

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        keys = case.config.consensus
        if not any(free := (keys.step == "tuned", keys.restart == "tuned")):
            return policy
        method = _trial(case).tune_plain(policy.graph, policy.method, *free, f"tuning {job.label}")
        return DistributedSchedule(policy.graph, method, repairs=keys.repairs, paper=_paper(case))


@register("accelerated")
class ConsensusADMM(_Distributed):
    """The same by ADMM on the graph's links, which needs far fewer iterations."""

    kind, keys = LinkADMM, ("graph", "accelerated", "race")
    fitting_keys = ("accelerated.penalty",)

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        keys = case.config.accelerated
        if keys.penalty != "tuned":
            return policy
        method = _trial(case).tune_accelerated(policy.graph, policy.method, f"tuning {job.label}")
        return DistributedSchedule(policy.graph, method, repairs=keys.repairs, paper=_paper(case))


@register("central")
class CentralOptimum(_DayAhead):
    """The schedule that those agents seek, by one solver that knows all."""

    stored = False

    def build(self, case: Case, seed: int) -> Policy:
        return CentralSchedule(paper=_paper(case))

    def evaluate(self, case: Case, policy: Any, label: str | None) -> Evaluation:
        return _central(case)


def _paper(case: Case) -> bool | None:
    """The paper's model is for its own placement, whose sessions were cut to what can be served."""
    return None if case.config.placement == "agents" else False


def _in_depth(case: Case) -> bool:
    """Whether the agents' convergence to the central schedule is traced, which takes a while."""
    benchmark = case.config.race
    return case.config.placement == "agents" or bool(benchmark.iterations or benchmark.loss)


def _trial(case: Case) -> Trial:
    with _explained("the first day of the validation data"):
        race = case.config.race
        return case.shared(race, lambda: Trial.of(case.task, case.validation, race, _paper(case)))


def _central(case: Case) -> Evaluation:
    with _explained("data.test"):
        policy = CentralSchedule(paper=_paper(case))
        return case.shared("central", lambda: evaluate(case.task, policy, case.test))


def _graph(case: Case, seed: int) -> AgentGraph:
    agents, links = (OPERATOR, *case.task.devices.names), case.config.graph
    try:
        if links.turns is None:
            return AgentGraph.alternating(agents, loss=links.loss, seed=seed)
        return AgentGraph.of(agents, links.turns, loss=links.loss, seed=seed)
    except InputError as error:
        raise InputError(f"the config's graph: {error}") from None


@contextlib.contextmanager
def _explained(where: str) -> Iterator[None]:
    try:
        yield
    except NoSolutionError as error:
        raise NoSolutionError(
            f"In {where}: {error} See the keys data.load_scale, voltage.min, voltage.max, "
            "generators.share and control_load."
        ) from None
