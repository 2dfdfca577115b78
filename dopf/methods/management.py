"""The learned policy for active network management."""

import timeit
from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf.cases.case import Case
from dopf.methods.base import Job, Method, on_test_bed
from dopf.methods.registry import register
from dopf.methods.training import fit
from dopf.policies.management import NeuralManagement
from dopf.sim.batches import take
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy


@register("learned")
class LearnedManagement(Method):
    """A neural network that curtails plants and activates flexible loads, a step ahead."""

    needs = "a test bed"
    keys = fitting_keys = tuple(
        f"training.{key}"
        for key in ("steps", "batch", "horizon", "learning_rate", "hidden", "precision")
    )
    learned, alone = True, False

    def supports(self, case: Case) -> str | None:
        if on_test_bed(case):
            return None
        return "its inputs are the state of a test bed's stochastic processes; use 'recurrent' here"

    def quick(self, case: Case) -> bool:
        return on_test_bed(case)

    def build(self, case: Case, seed: int) -> Policy:
        task: Any = case.task
        hidden = case.config.training.hidden
        return NeuralManagement(task, case.train, rngs=nnx.Rngs(seed), hidden=hidden)

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        return fit(case, policy, job)

    def metrics(
        self, case: Case, policy: Any, own: Evaluation, reference: Evaluation | None
    ) -> dict[str, Any]:
        """The time of a decision in a compiled loop, one after another.

        ``decision_ms`` is that of a call from Python, most of which is the call.
        """
        task, data = case.task, case.test
        rows = data.spread(200)
        state = task.reset(policy, (len(rows),)).replace(devices=take(own.devices, rows))
        seen = task.observe(state, data[rows], False).replace(limits=None)
        decide = jax.jit(lambda seen: jax.lax.map(lambda one: policy(task, one), seen))
        seconds = timeit.repeat(lambda: jax.block_until_ready(decide(seen)), number=1, repeat=21)
        return {"loop_decision_ms": 1e3 * float(np.median(seconds)) / len(rows)}
