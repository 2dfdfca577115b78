"""The eight policies of the study, and how each is fitted."""

import dataclasses
import functools
import threading
import warnings
from pathlib import Path
from typing import Any

from flax import nnx

from dopf.errors import InputWarning
from dopf.layers.admm import ADMM
from dopf.learn.hindsight import HindsightLabels, fit_duals, imitate
from dopf.learn.realised import fine_tune
from dopf.policies.direct import Direct
from dopf.policies.dual_gnn import DualGNN
from dopf.policies.hindsight import Hindsight
from dopf.policies.myopic import Myopic
from dopf.policies.network_blind import NetworkBlind
from dopf.policies.receding import StochasticProgram
from dopf.sim.evaluation import Evaluation, evaluate
from dopf.sim.policy import Policy
from dopf.studies.case import Case
from dopf.studies.dual_gnn import findings
from dopf.studies.dual_gnn.settings import Settings
from dopf.studies.plan import Entry, Job, Plan, as_built


def plan(case: Case) -> Plan:
    config, task, train = case.config, case.task, case.train
    assert isinstance(config, Settings)
    if (count := len(train.episodes)) < config.baselines.scenarios and train is not case.test:
        message = f"baselines.scenarios: {count} training days give no more scenarios than that"
        warnings.warn(message, InputWarning, stacklevel=2)
    coordination = functools.partial(ADMM, task.network, task.devices, **config.admm.model_dump())
    admm, solving = coordination(), threading.Lock()
    rough = coordination(tolerance=config.tuning.tolerance, feasibility=config.tuning.tolerance)

    @functools.cache
    def labelled(folder: Path) -> list[HindsightLabels]:
        return [HindsightLabels.of(task, days, cache=folder) for days in (train, case.validation)]

    def supervised(trainer: Any, settings: Any, policy: Policy, job: Job) -> Policy:
        with solving:
            days = labelled(job.checkpoint.parent)
        options = settings.model_dump(exclude={"width", "tuning_steps"}) | job.options
        return trainer(policy, *days, **options).policy

    def direct(policy: Direct, job: Job) -> Policy:
        """Imitation's errors pile up over a day, so it is given the GNN's fine-tuning too."""
        if not (steps := config.direct.tuning_steps):
            return supervised(imitate, config.direct, policy, job)
        first = job.checkpoint.with_suffix(".imitation.npz")
        start = supervised(
            imitate, config.direct, policy, dataclasses.replace(job, checkpoint=first)
        )
        options: dict[str, Any] = {"steps": steps, "batch": 8, "learning_rate": 2e-3} | job.options
        return fine_tune(task, start, train, case.validation, **options).policy

    def gnn(seed: int, admm: ADMM = admm) -> DualGNN:
        return DualGNN(admm, train, rngs=nnx.Rngs(seed), width=config.gnn.width)

    def tuned(policy: DualGNN, job: Job) -> DualGNN:
        start = gnn(job.seed, rough)
        nnx.update(start, nnx.state(job.fitted("dual-gnn"), nnx.Param))
        options = config.tuning.model_dump(exclude={"tolerance"}) | job.options
        found = fine_tune(task, start, train, case.validation, **options).policy
        nnx.update(policy, nnx.state(found, nnx.Param))
        return policy

    def program(scenarios: int) -> Entry:
        return Entry(
            lambda _: StochasticProgram(task, train, scenarios=scenarios, model="socp"),
            as_built,
            measure=findings.of_programs,
        )

    def bound(policy: Policy) -> Evaluation:
        replay = evaluate(task, policy, case.test, label="solving hindsight")
        cost = replay.memory.details.cost.ravel()
        return dataclasses.replace(replay, cost=cost, records=replay.cost)

    steps, persistence = case.test.episodes.shape[1], config.baselines.persistence
    # Host callbacks must not run beside another thread.
    cleared: dict[str, Any] = {
        "measure": findings.of_stages,
        "alone": config.admm.subproblems == "layers",
    }
    entries = {
        "network-blind": Entry(lambda _: NetworkBlind(admm, train), as_built),
        "myopic": Entry(lambda _: Myopic(admm, steps, persistence=persistence), **cleared),
        "forecast-mpc": program(1),
        "stochastic-program": program(config.baselines.scenarios),
        "direct": Entry(
            lambda seed: Direct(admm, train, rngs=nnx.Rngs(seed), width=config.direct.width),
            direct,
            learned=True,
        ),
        "dual-gnn": Entry(
            gnn, functools.partial(supervised, fit_duals, config.gnn), learned=True, **cleared
        ),
        "dual-gnn-tuned": Entry(gnn, tuned, learned=True, **cleared),
        "hindsight": Entry(lambda _: Hindsight(), evaluate=bound),
    }
    return Plan(
        "Sequential OPF with predicted prices",
        entries,
        reference="hindsight",
        featured="dual-gnn-tuned",
        baseline="myopic",
        measure=functools.partial(findings.of_any_policy, case),
        explore=functools.partial(findings.explore, case),
    )
