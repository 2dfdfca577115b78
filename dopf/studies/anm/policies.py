"""The policies of ``anm``, and how the learned one is fitted."""

import functools

from flax import nnx

from dopf.learn.management import train_management
from dopf.policies.lookahead import Lookahead, PerfectForecast
from dopf.policies.management import NeuralManagement, Unmanaged
from dopf.sim.management import ManagementTask
from dopf.sim.policy import Policy
from dopf.studies.anm import findings
from dopf.studies.anm.settings import Settings
from dopf.studies.case import Case
from dopf.studies.fitting import in_precision
from dopf.studies.plan import Entry, Job, Plan


def plan(case: Case) -> Plan:
    config, task = case.config, case.task
    assert isinstance(config, Settings) and isinstance(task, ManagementTask)
    options = config.lookahead.model_dump(exclude={"scenarios"})
    options["seed"] = config.seed

    def solving(policy: Lookahead) -> Entry:
        # Alone, since its time limit and its decision times are by the clock.
        return Entry(
            lambda _: policy, alone=True, measure=lambda _, own, __: findings.solver_metrics(own)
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
        measure=lambda policy, own, _: findings.loop_metrics(task, case.test, policy, own),
    )
    entries["perfect-forecast"] = solving(PerfectForecast(task, **options))
    return Plan(
        "Active network management",
        entries,
        reference="perfect-forecast",
        featured="learned",
        measure=functools.partial(findings.return_metrics, task, case.test),
        explore=functools.partial(findings.explore, case),
        fit=fit,
    )
