"""The learned local controller against droop, primal-dual control and the optimum."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from flax import nnx
from pydantic import Field, PositiveInt

from dopf.devices import Conditions
from dopf.errors import listing
from dopf.learn.tuning import tune
from dopf.policies.contraction import factor, tracking
from dopf.policies.droop import Droop
from dopf.policies.economics import scales
from dopf.policies.local_feedback import LocalFeedback
from dopf.policies.optimum import Optimum
from dopf.policies.primal_dual import PrimalDual
from dopf.policies.sensitivity import corner_sensitivities
from dopf.policies.uncontrolled import Uncontrolled
from dopf.pytree import Array
from dopf.sim.batches import in_batches
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy
from dopf.sim.task import Task
from dopf.studies.case import Case
from dopf.studies.fitting import fit, training_task
from dopf.studies.plan import Entry, Job, Plan
from dopf.studies.schema import Section, StepConfig


class Controller(Section):
    hidden: tuple[PositiveInt, ...] = (16, 16)
    max_contraction: float = Field(default=0.9, gt=0.5, lt=1)


class Settings(StepConfig):
    training_keys = ("controller",)

    controller: Controller = Controller()


def plan(case: Case) -> Plan:
    config, task, taught = case.config, case.task, training_task(case)
    assert isinstance(config, Settings)
    # With a black box, even the sensitivities behind the gains are measured on it.
    known = taught if config.training.simulator else task

    def controller(seed: int) -> LocalFeedback:
        options = config.controller.model_dump()
        return LocalFeedback(known, case.train, rngs=nnx.Rngs(seed), **options)

    def tuned(policy: Droop | PrimalDual, job: Job) -> Policy:
        candidates: Sequence[Policy] = policy.candidates(task)
        return tune(task, candidates, case.validation, label=f"tuning {job.label}")

    learned = Entry(
        controller,
        functools.partial(fit, case, taught, watch=_contraction),
        learned=True,
        measure=functools.partial(_stability, case),
        describe=functools.partial(_describe_controller, task),
    )
    entries = {
        "none": Entry(lambda _: Uncontrolled()),
        "droop": Entry(lambda _: Droop(), tuned, describe=_describe_droop),
        "primal-dual": Entry(
            lambda _: PrimalDual(task, case.train), tuned, describe=_describe_dual
        ),
        "local-feedback": learned,
        "optimum": Entry(lambda _: Optimum()),
    }
    return Plan("Local feedback", entries, reference="optimum", featured="local-feedback")


def _contraction(policy: LocalFeedback) -> dict[str, float]:
    return {"contraction": float(policy.gains().factor)}


@jax.jit
def _equilibrium(task: Task, policy: LocalFeedback, conditions: Conditions) -> Array:
    return policy.equilibrium(task, conditions)[0].stacked


def _stability(
    case: Case, policy: LocalFeedback, own: Evaluation, optimum: Evaluation
) -> dict[str, float]:
    test, gains = case.test, policy.gains()
    if case.train is test:
        # A stored controller keeps its gains, but the grid and the loads may be others now.
        corners = corner_sensitivities(case.task, test)[:, case.task.devices.node]
        gains = gains.replace(factor=factor(gains.rate, gains.gain, gains.weight, corners))
    found = {"contraction": float(gains.factor)}
    # The bound is that of the discrete loop through time.
    if not test.timed or type(case.task) is not Task:
        return found
    rest = in_batches(lambda rows: _equilibrium(case.task, policy, test[rows]), len(test))
    actual, best = (np.asarray(each.dispatch.stacked) for each in (own, optimum))
    return found | tracking(gains, actual, rest, best, test.episode)


def _describe_controller(task: Task, policy: LocalFeedback) -> str:
    alpha, added = (
        np.asarray(policy.gains().rate) / policy.curvature,
        np.asarray(scales(task).regulariser),
    )
    text = f"Its step sizes alpha are {alpha.min():.3g} to {alpha.max():.3g}."
    terms = [
        f"{added[row, device] / 2:.3g} {'pq'[row]}^2 for {task.devices.names[device]}"
        for row, device in zip(*np.nonzero(added), strict=True)
    ]
    if not terms:
        return text
    return f"{text} Its updates, but not its scores, regularise linear costs by {listing(terms)}."


def _describe_droop(policy: Droop) -> str:
    return (
        f"Tuned to a dead band of {policy.low:.4g} to {policy.high:.4g} p.u., full reactive power "
        f"{policy.width:.3g} p.u. beyond it, and a rate of {policy.rate:.2g} per step."
    )


def _describe_dual(policy: PrimalDual) -> str:
    return (
        f"Tuned to a primal rate of {policy.rate:.2g}, a dual gain of {policy.gain:.3g}, a leak of "
        f"{policy.leak:.2g} and a voltage margin of {policy.margin:.2g} p.u."
    )
