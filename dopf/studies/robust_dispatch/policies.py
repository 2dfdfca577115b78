"""The three policies of ``robust-dispatch``, and how each gets its samples."""

import functools
from typing import Any

import numpy as np

from dopf.errors import NoSolutionError
from dopf.policies.risk import RiskCheck, measured_risk
from dopf.policies.robust_dispatch import RobustDispatch
from dopf.sim.evaluation import Evaluation
from dopf.studies.case import Case
from dopf.studies.plan import Entry, Job, Plan
from dopf.studies.robust_dispatch.case import robust_opf
from dopf.studies.robust_dispatch.findings import explore
from dopf.studies.robust_dispatch.sampling import METHODS, TrainingSets
from dopf.studies.robust_dispatch.settings import Settings


def plan(case: Case) -> Plan:
    config, task = case.config, case.task
    assert isinstance(config, Settings)
    opf = robust_opf(config, task, case.train)
    check = RiskCheck(task, opf, case.train.mean())
    sampler = TrainingSets(config, case.train, check)

    def build(method: str, seed: int, radius: float = 0.0) -> RobustDispatch:
        samples = sampler.draw(config.errors.samples, seed)
        return RobustDispatch(opf, sampler.view(method, samples, radius), case.train)

    def fit(method: str, policy: RobustDispatch, job: Job) -> RobustDispatch:
        try:
            if method == "wasserstein":
                policy = build(method, job.seed, sampler.radius(policy.ambiguity.samples, job.seed))
            check.decide(policy.ambiguity, strict=True)
        except NoSolutionError as error:
            radius = policy.radius.get_value()
            where = f"on {task.network.name}" + (f" at a radius of {radius:.3g} MW" * bool(radius))
            raise NoSolutionError(f"{job.label}, {where}: {error}") from None
        return policy

    def on_test(evaluation: Evaluation) -> dict[str, Any]:
        rows, alpha = case.test.__getitem__, config.risk.alpha
        risk = measured_risk(task, opf, evaluation.dispatch, rows, alpha, evaluation.devices)
        return {"cvar_test": risk}

    entries = {
        method: Entry(
            functools.partial(build, method),
            functools.partial(fit, method),
            learned=True,
            alone=True,  # it is all Python and Clarabel, which a second thread only slows
            measure=_predictions,
            describe=_radius if method == "wasserstein" else None,
        )
        for method in METHODS
    }
    return Plan(
        "Distributionally robust dispatch",
        entries,
        reference=None,
        featured="wasserstein",
        measure=on_test,
        explore=lambda *_: explore(sampler, case.test),
    )


def _predictions(policy: RobustDispatch, evaluation: Evaluation, _: Any) -> dict[str, Any]:
    """Where the plan changes from step to step, the prediction is that of the riskiest step."""
    risk, solved = evaluation.records["risk"], evaluation.records["solved"]
    return {
        "cvar_predicted": float(np.max(risk)),
        "radius": float(policy.radius.get_value()),
    } | ({} if solved.all() else {"infeasible_steps": int(np.sum(~solved))})


def _radius(policy: RobustDispatch) -> str:
    count = len(policy.samples.get_value())
    return f"its ball has a radius of {policy.radius.get_value():.3g} MW around {count} samples."
