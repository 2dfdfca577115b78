"""Active network management: lookahead policies against one trained through the simulator."""

import functools
from typing import Any

import numpy as np
from flax import nnx

from dopf.learn.management import train_management
from dopf.policies.lookahead import Lookahead, PerfectForecast
from dopf.policies.management import NeuralManagement, Unmanaged
from dopf.sim.evaluation import Evaluation
from dopf.sim.management import ManagementTask
from dopf.sim.policy import Policy
from dopf.studies.anm import returns
from dopf.studies.anm.case import read_case
from dopf.studies.anm.settings import Settings
from dopf.studies.case import Case
from dopf.studies.plan import Entry, Findings, Job, Plan, in_precision
from dopf.studies.statistics import standard_error

__all__ = ["Settings", "plan", "read_case"]


def plan(case: Case) -> Plan:
    config, task = case.config, case.task
    assert isinstance(config, Settings) and isinstance(task, ManagementTask)
    options = config.lookahead.model_dump(exclude={"scenarios"})
    options["seed"] = config.seed

    def solving(policy: Lookahead) -> Entry:
        # Alone, since its time limit and its decision times are by the clock.
        return Entry(
            lambda _: policy, alone=True, measure=lambda _, own, __: returns.solver_metrics(own)
        )

    def neural(seed: int) -> NeuralManagement:
        return NeuralManagement(
            task, case.train, rngs=nnx.Rngs(seed), hidden=config.training.hidden
        )

    def fit(policy: Policy, job: Job) -> Policy:
        settings = config.training.model_dump(exclude={"hidden", "precision"}) | job.options

        def trainer(task: ManagementTask, policy: Policy) -> Policy:
            return train_management(task, policy, case.validation, **settings).policy

        return in_precision(config.training.precision, trainer, task, policy)

    entries = {"none": Entry(lambda _: Unmanaged())}
    for count in config.lookahead.scenarios:
        entries[f"lookahead-{count}"] = solving(Lookahead(task, count, **options))
    entries["learned"] = Entry(
        neural,
        fit,
        learned=True,
        measure=lambda policy, own, _: returns.loop_metrics(task, case.test, policy, own),
    )
    entries["perfect-forecast"] = solving(PerfectForecast(task, **options))
    return Plan(
        "Active network management",
        entries,
        reference="perfect-forecast",
        featured="learned",
        measure=functools.partial(returns.return_metrics, task, case.test),
        explore=functools.partial(_paired, case),
        fit=fit,
    )


def _paired(case: Case, policies: dict[str, Any], evaluations: dict[str, Evaluation]) -> Findings:
    """All policies meet the same runs, so their differences are known better than their returns."""
    ledgers = {name: returns.ledger(case.task, case.test, e) for name, e in evaluations.items()}
    earned = {name: -np.add(*returns.discounted(case.task, x)) for name, x in ledgers.items()}
    metrics = {
        name: {
            "returns": own.tolist(),
            "ahead_of": {
                other: {"mean": float(np.mean(own - theirs)), "se": standard_error(own - theirs)}
                for other, theirs in earned.items()
                if other != name
            },
        }
        for name, own in earned.items()
    }
    note = "The figures, `returns` and `ahead_of` are those of the first seed."
    return Findings(metrics, (note,) if case.config.seeds > 1 else (), ledgers)
