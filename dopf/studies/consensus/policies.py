"""The four schedules of ``consensus``, and how the two distributed ones are tuned."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from dopf.errors import InputError, NoSolutionError
from dopf.layers.consensus import AgentGraph, DualSubgradient, LinkADMM
from dopf.opf.coupled import OPERATOR
from dopf.policies.coordinated import CentralSchedule, DistributedSchedule
from dopf.policies.uncoordinated import Uncoordinated
from dopf.sim.evaluation import Evaluation, evaluate
from dopf.studies.case import Case
from dopf.studies.consensus.findings import energy_metrics, explore, planning_metrics
from dopf.studies.consensus.settings import Accelerated, Plain, Settings
from dopf.studies.consensus.trial import Trial
from dopf.studies.plan import Entry, Job, Plan


def plan(case: Case) -> Plan:
    config, task = case.config, case.task
    assert isinstance(config, Settings)
    plain, fast = config.consensus, config.accelerated
    _graph(case, config, config.seed)  # A faulty one is refused before any work.

    @functools.cache
    def trial() -> Trial:
        with _explained("the first day of the validation data"):
            return Trial.of(task, case.validation, config.race)

    @functools.cache
    def central() -> Evaluation:
        with _explained("data.test"):
            return evaluate(task, CentralSchedule(), case.test)

    def tune_plain(policy: Any, job: Job) -> DistributedSchedule:
        if not any(free := (plain.step == "tuned", plain.restart == "tuned")):
            return policy
        method = trial().tune_plain(policy.graph, policy.method, *free, f"tuning {job.label}")
        return DistributedSchedule(policy.graph, method, repairs=plain.repairs)

    def tune_fast(policy: Any, job: Job) -> DistributedSchedule:
        if fast.penalty != "tuned":
            return policy
        method = trial().tune_accelerated(policy.graph, policy.method, f"tuning {job.label}")
        return DistributedSchedule(policy.graph, method, repairs=fast.repairs)

    def on_test_days(policy: Any) -> Evaluation:
        central()  # Agents cannot tell that a day has no solution, and would try for long.
        return evaluate(task, policy, case.test)

    def distributed(kind: Any, keys: Plain | Accelerated, tune: Any) -> Entry:
        given = keys.model_dump(exclude={"repairs"})
        method = kind(**{key: value for key, value in given.items() if value != "tuned"})
        return Entry(
            lambda seed: DistributedSchedule(
                _graph(case, config, seed), method, repairs=keys.repairs
            ),
            tune,
            learned=True,
            alone=True,
            measure=planning_metrics,
            evaluate=on_test_days,
            describe=_describe,
        )

    entries = {
        "uncoordinated": Entry(lambda _: Uncoordinated()),
        "consensus": distributed(DualSubgradient, plain, tune_plain),
        "accelerated": distributed(LinkADMM, fast, tune_fast),
        "central": Entry(lambda _: CentralSchedule(), alone=True, evaluate=lambda _: central()),
    }
    return Plan(
        "Distributed day-ahead OPF",
        entries,
        reference="central",
        featured="accelerated",
        baseline="uncoordinated",
        measure=functools.partial(energy_metrics, case),
        explore=functools.partial(explore, case),
    )


def _graph(case: Case, config: Settings, seed: int) -> AgentGraph:
    agents, links = (OPERATOR, *case.task.devices.names), config.graph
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


def _describe(policy: DistributedSchedule) -> str:
    method = policy.method
    numbers = ", ".join(f"{name} {getattr(method, name):.6g}" for name in method.tunable)
    return (
        f"{numbers}; {len(policy.graph.agents)} agents, with {len(policy.graph.ends)} links in "
        f"{policy.graph.period} turns."
    )
