"""The learned local controller, and the measures of its stability."""

from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf.cases.case import Case
from dopf.devices import Conditions
from dopf.errors import listing
from dopf.methods.base import Job, Method
from dopf.methods.registry import register
from dopf.methods.rules import left_to_own_rule, settles
from dopf.methods.training import fit, stretches, training_task
from dopf.policies.contraction import factor, tracking
from dopf.policies.economics import scales
from dopf.policies.local_feedback import LocalFeedback
from dopf.policies.sensitivity import corner_sensitivities
from dopf.policies.uncontrolled import storing
from dopf.pytree import Array
from dopf.sim.batches import in_batches
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy
from dopf.sim.task import Task


@register("local-feedback")
class LearnedFeedback(Method):
    """A learned controller at each inverter, which measures its own node alone."""

    fitting_keys = ("controller", "training")
    keys = (*fitting_keys, "feedback")
    learned, alone, reducible = True, False, True

    def supports(self, case: Case) -> str | None:
        training_task(case)  # A simulator that cannot be used is refused before any work.
        return None

    def quick(self, case: Case) -> bool:
        return not case.test.episodic

    def build(self, case: Case, seed: int) -> Policy:
        # With a black box, even the sensitivities behind the gains are measured on it.
        known = training_task(case) if case.config.training.simulator else case.task
        options = case.config.controller.model_dump()
        return LocalFeedback(
            known, case.train, rngs=nnx.Rngs(seed), settled=settles(case), **options
        )

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        def watch(policy: LocalFeedback) -> dict[str, float]:
            return {"contraction": float(policy.gains().factor)}

        return fit(case, policy, job, data=stretches(case, case.train), watch=watch)

    def metrics(
        self, case: Case, policy: Any, own: Evaluation, reference: Evaluation | None
    ) -> dict[str, Any]:
        test, gains = case.test, policy.gains()
        if case.train is test:
            # A stored controller keeps its gains, but the grid and the loads may be others now.
            corners = case.task.devices.wiring.mean(corner_sensitivities(case.task, test), axis=1)
            gains = gains.replace(factor=factor(gains.rate, gains.gain, gains.weight, corners))
        found = {"contraction": float(gains.factor)}
        # The bound is that of the discrete loop through time, of devices that all take part.
        stepwise = test.timed and not (policy.settled or case.task.has_lag)
        if reference is None or not stepwise or storing(case.task.devices, test[0]).any():
            return found
        rest = in_batches(lambda rows: _equilibrium(case.task, policy, test[rows]), len(test))
        actual, best = (np.asarray(each.dispatch.stacked) for each in (own, reference))
        return found | tracking(gains, actual, rest, best, test.episode)

    def describe(self, case: Case, policy: Any) -> str:
        task, controlled = case.task, ~storing(case.task.devices, case.test[0])
        if not controlled.any():
            return left_to_own_rule(case).strip()
        alpha = (np.asarray(policy.gains().rate) / policy.curvature)[:, controlled]
        added = np.asarray(scales(task).regulariser) * controlled
        text = f"Its step sizes alpha are {alpha.min():.3g} to {alpha.max():.3g}."
        text += " It settles within each step." * policy.settled
        terms = [
            f"{added[row, device] / 2:.3g} {'pq'[row]}^2 for {task.devices.names[device]}"
            for row, device in zip(*np.nonzero(added), strict=True)
        ]
        if terms:
            text += (
                f" Its updates, but not its scores, regularise linear costs by {listing(terms)}."
            )
        return text + left_to_own_rule(case)


@jax.jit
def _equilibrium(task: Task, policy: LocalFeedback, conditions: Conditions) -> Array:
    return policy.equilibrium(task, conditions)[0].stacked
