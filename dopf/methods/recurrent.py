"""A general policy with a memory."""

from typing import Any

from flax import nnx

from dopf.cases.case import Case
from dopf.methods.base import Job, Method, on_test_bed
from dopf.methods.registry import register
from dopf.methods.training import fit, stretches
from dopf.policies.recurrent import Recurrent
from dopf.sim.policy import Policy


@register("recurrent")
class RecurrentNetwork(Method):
    """A GRU on loads, prices, time and the devices' state, trained through the simulator."""

    needs = "continuous set-points"
    keys = fitting_keys = ("recurrent", "training")
    learned, alone, reducible = True, False, True

    def supports(self, case: Case) -> str | None:
        if on_test_bed(case):
            return "a flexible load is on or off, which has no gradient; `learned` relaxes that"
        return None

    def quick(self, case: Case) -> bool:
        return case.test.episodic and not case.task.acts_ahead

    def build(self, case: Case, seed: int) -> Policy:
        hidden = case.config.recurrent.hidden
        return Recurrent(case.task, case.train, rngs=nnx.Rngs(seed), hidden=hidden)

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        own = case.config.recurrent.model_dump(exclude={"hidden"})
        data, held = stretches(case, case.train), stretches(case, case.validation)
        return fit(case, policy, job, data=data, validation=held, **own)
