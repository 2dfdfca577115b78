"""A neural OPF proxy trained through a feasibility layer, against one trained with a penalty."""

import functools
from typing import Any, Literal, Self

import pydantic
from flax import nnx
from pydantic import NonNegativeFloat, PositiveInt

from dopf.learn.constraints import Penalty
from dopf.policies.optimum import Optimum
from dopf.policies.projected import Projected
from dopf.policies.proxy import Proxy
from dopf.studies.case import Case
from dopf.studies.fitting import fit, training_task
from dopf.studies.plan import Entry, Job, Plan
from dopf.studies.schema import Section, StepConfig


class ProxySettings(Section):
    hidden: tuple[PositiveInt, ...] = (64, 64)
    penalty: NonNegativeFloat = 10.0


class Layer(Section):
    kind: Literal["native", "convex"] = "native"
    model: Literal["socp", "lindistflow", "linear", "dc"] = "socp"
    smoothing: NonNegativeFloat = 0.0

    @pydantic.model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if self.smoothing if self.kind == "convex" else self.model != "socp":
            raise ValueError("should have `smoothing` only if native, and `model` only if convex")
        return self


class Settings(StepConfig):
    training_keys = ("proxy",)

    proxy: ProxySettings = ProxySettings()
    layer: Layer = Layer()


def plan(case: Case) -> Plan:
    config, task, taught = case.config, case.task, training_task(case)
    assert isinstance(config, Settings)
    layer: Any = None
    if config.layer.kind == "convex":
        from dopf.layers.convex import ConvexLayer

        layer = ConvexLayer(task.network, task.devices, model=config.layer.model)

    def proxy(seed: int) -> Proxy:
        return Proxy(task, case.train, rngs=nnx.Rngs(seed), hidden=config.proxy.hidden)

    def through_layer(policy: Projected, job: Job) -> Projected:
        smooth = Projected(policy.policy, layer, smoothing=config.layer.smoothing)
        trained: Any = fit(case, taught, smooth, job, constraint=Penalty(0.0))
        return Projected(trained.policy, layer)

    penalised = functools.partial(fit, case, taught, constraint=Penalty(config.proxy.penalty))
    entries = {
        "proxy": Entry(proxy, penalised, learned=True),
        "projected": Entry(
            lambda seed: Projected(proxy(seed), layer),
            through_layer,
            learned=True,
            alone=layer is not None,
        ),
        "optimum": Entry(lambda _: Optimum()),
    }
    return Plan("Safe OPF proxy", entries, reference="optimum", featured="projected")
