"""The eight policies of the study, and how each is fitted."""

import dataclasses
import functools
import threading
from pathlib import Path
from typing import Any

import numpy as np
from flax import nnx

from dopf.errors import InputError
from dopf.layers.admm import ADMM
from dopf.learn.hindsight import Labelled, fit_duals, imitate
from dopf.learn.realised import fine_tune
from dopf.policies.direct import Direct
from dopf.policies.dual_gnn import DualGNN
from dopf.policies.priced import Myopic, NetworkBlind
from dopf.policies.receding import Hindsight, StochasticProgram
from dopf.sim.evaluation import Evaluation, evaluate
from dopf.sim.policy import Policy
from dopf.studies.case import Case
from dopf.studies.dual_gnn.settings import Settings
from dopf.studies.plan import Entry, Findings, Job, Plan
from dopf.studies.schema import Training

#: An excess up to this, in p.u. or as a share of a rating, is no violation.
TOLERANCE = 1e-6


def plan(case: Case) -> Plan:
    config, task, train = case.config, case.task, case.train
    assert isinstance(config, Settings)
    if config.training != Training() and not config.policies:
        raise InputError(
            "the table `training` is for your own `policies`; this study's networks are trained "
            "in float64 as the tables `gnn`, `direct` and `tuning` say"
        )
    coordination = functools.partial(ADMM, task.network, task.devices, **config.admm.model_dump())
    admm, solving = coordination(), threading.Lock()
    rough = coordination(tolerance=config.tuning.tolerance, feasibility=config.tuning.tolerance)

    @functools.cache
    def labelled(folder: Path) -> list[Labelled]:
        return [Labelled.of(task, days, cache=folder) for days in (train, case.validation)]

    def supervised(trainer: Any, settings: Any, policy: Policy, job: Job) -> Policy:
        with solving:
            days = labelled(job.checkpoint.parent)
        options = settings.model_dump(exclude={"width", "tuning_steps"}) | _of(job)
        return trainer(policy, *days, **options).policy

    def direct(policy: Direct, job: Job) -> Policy:
        """Imitation's errors pile up over a day, so it is given the GNN's fine-tuning too."""
        if not (steps := config.direct.tuning_steps):
            return supervised(imitate, config.direct, policy, job)
        first = job.checkpoint.with_suffix(".imitation.npz")
        start = supervised(imitate, config.direct, policy, dataclasses.replace(job, checkpoint=first))
        options = {"steps": steps, "batch": 8, "learning_rate": 2e-3} | _of(job)
        return fine_tune(task, start, train, case.validation, **options).policy

    def gnn(seed: int, admm: ADMM = admm) -> DualGNN:
        return DualGNN(admm, train, rngs=nnx.Rngs(seed), width=config.gnn.width)

    def tuned(policy: DualGNN, job: Job) -> DualGNN:
        start = gnn(job.seed, rough)
        nnx.update(start, nnx.state(job.fitted("dual-gnn"), nnx.Param))
        options = config.tuning.model_dump(exclude={"tolerance"}) | _of(job)
        found = fine_tune(task, start, train, case.validation, **options).policy
        nnx.update(policy, nnx.state(found, nnx.Param))
        return policy

    def program(scenarios: int) -> Entry:
        return Entry(lambda _: StochasticProgram(admm, train, scenarios=scenarios), _stored, measure=_programs)

    def bound(policy: Policy) -> Evaluation:
        replay = evaluate(task, policy, case.test, label="solving hindsight")
        cost = replay.memory.details.cost.ravel()
        return dataclasses.replace(replay, cost=cost, records=replay.cost)

    steps, persistence = case.test.episodes.shape[1], config.baselines.persistence
    # Host callbacks must not run beside another thread.
    cleared: dict[str, Any] = {"measure": _stages, "alone": config.admm.subproblems == "layers"}
    entries = {
        "network-blind": Entry(lambda _: NetworkBlind(admm, train), _stored),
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
        measure=_violating_days,
        explore=_findings,
    )


def _of(job: Job) -> dict[str, Any]:
    return {"seed": job.seed, "checkpoint": job.checkpoint, "label": f"training {job.label}"}


def _stored(policy: Policy, job: Job) -> Policy:
    """A policy with a forecast is stored, so that other data meets the same forecast."""
    return policy


def _violating_days(own: Evaluation) -> dict[str, float]:
    return {"violating_days": float(np.mean(own.per_episode(own.max_violation).max(1) > TOLERANCE))}


def _stages(policy: Policy, own: Evaluation, reference: Evaluation) -> dict[str, Any]:
    report = own.records
    counts = {"repaired": int(report.repaired.sum()), "unsolved": int((~report.converged).sum())}
    return {"iterations": float(report.iterations.mean())} | counts


def _programs(policy: Policy, own: Evaluation, reference: Evaluation) -> dict[str, Any]:
    return {
        "repaired": int(own.records.repaired.sum()),
        "unsolved": int((~own.records.solved).sum()),
    }


def _findings(policies: dict[str, Any], evaluations: dict[str, Evaluation]) -> Findings:
    bound, own = evaluations["hindsight"], evaluations["dual-gnn-tuned"]
    replayed = np.nansum(bound.records) / len(bound.totals)
    notes = [
        f"hindsight: its cost is the relaxation's lower bound. Replayed on the AC flow without "
        f"repair, its dispatch costs {replayed:.5g} a day, and its violations are that replay's."
    ]
    if widened := int((bound.memory.details.excess.max(axis=1) > TOLERANCE).sum()):
        notes.append(
            f"On {widened} of {len(bound.totals)} test days not even the relaxation can hold every "
            "limit, so 'hindsight' is the least violating dispatch there, and no bound."
        )
    more = own.totals - evaluations["stochastic-program"].totals
    if len(more := more[np.isfinite(more)]) > 1:
        means = np.random.default_rng(0).choice(more, (4000, len(more))).mean(axis=1)
        low, high = np.quantile(means, [0.025, 0.975])
        word = 'more' if more.mean() > 0 else 'less'
        notes.append(
            f"dual-gnn-tuned costs {abs(more.mean()):.3g} a day {word} than stochastic-program "
            f"(the difference's 95% interval is {low:.3g} to {high:.3g})."
        )
    return Findings(notes=tuple(notes))
