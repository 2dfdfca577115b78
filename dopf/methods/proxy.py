"""A neural OPF proxy, trained with a penalty or through a feasibility layer."""

from typing import Any

from flax import nnx

from dopf.cases.case import Case
from dopf.devices.storage import for_guard
from dopf.learn.constraints import Penalty
from dopf.methods.base import Job, Method, needs_the_present
from dopf.methods.registry import register
from dopf.methods.training import fit, stretches
from dopf.policies.projected import Projected
from dopf.policies.proxy import Proxy
from dopf.sim.policy import Policy


@register("proxy")
class PenalisedProxy(Method):
    """A neural network from the loads to the set-points, trained with a penalty."""

    keys: tuple[str, ...] = ("proxy", "training")
    fitting_keys = keys
    learned, alone, reducible = True, False, True

    def build(self, case: Case, seed: int) -> Policy:
        return Proxy(case.task, case.train, rngs=nnx.Rngs(seed), hidden=case.config.proxy.hidden)

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        penalty = Penalty(case.config.proxy.penalty)
        return fit(case, policy, job, data=stretches(case, case.train), constraint=penalty)


@register("projected")
class ProjectedProxy(PenalisedProxy):
    """That network, trained through the safety layer that keeps it feasible."""

    keys = ("proxy", "training", "layer")

    def supports(self, case: Case) -> str | None:
        _layer(case)
        return needs_the_present(case)

    def runs_alone(self, case: Case) -> bool:
        return _layer(case) is not None or super().runs_alone(case)

    def build(self, case: Case, seed: int) -> Policy:
        return Projected(super().build(case, seed), _layer(case))

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        smooth = Projected(policy.policy, _layer(case), smoothing=case.config.layer.smoothing)
        trained: Any = fit(
            case, smooth, job, data=stretches(case, case.train), constraint=Penalty(0.0)
        )
        return Projected(trained.policy, _layer(case))


def _layer(case: Case) -> Any:
    """None stands for the native one."""
    task, settings = case.task, case.config.layer
    if settings.kind == "native":
        return None
    from dopf.layers.convex import ConvexLayer

    devices = for_guard(task.devices)
    return case.shared(settings, lambda: ConvexLayer(task.network, devices, settings.model))
