"""Any policy, made safe by a feasibility layer."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.devices.storage import for_guard, has_priced_target
from dopf.layers.native import ACLayer
from dopf.layers.repair import nearest
from dopf.sim.observation import within
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class Projected(Policy):
    """Applies the dispatch nearest to ``policy``'s that holds every limit on the AC flow.

    Gradients pass through the projection. Where no dispatch is feasible, the least violating one
    is applied, and the metrics show it.

    Batteries with a ``target_price`` keep their reserve and their way back, unless no dispatch
    within those holds the network's limits.

    Args:
        layer: An `ACLayer` or a `ConvexLayer`. By default the `ACLayer` of whichever task the
            policy is run on.
        smoothing: That default layer's smoothing.
    """

    def __init__(self, policy: Policy, layer: Any = None, *, smoothing: float = 0.0) -> None:
        self.policy, self.smoothing = policy, smoothing
        self.layer = nnx.data(layer) if isinstance(layer, ACLayer) else nnx.static(layer)

    @property
    def feedback(self) -> bool:  # type: ignore[override]
        return self.policy.feedback

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return self.policy.traceable

    @property
    def foresight(self) -> bool:  # type: ignore[override]
        return self.policy.foresight

    def foresee(self, task: Task, conditions: Conditions) -> Any:
        return self.policy.foresee(task, conditions)

    def record(self, memory: Any) -> Any:
        return self.policy.record(memory)

    def start(self, task: Task, shape: tuple[int, ...]) -> Any:
        return self.policy.start(task, shape)

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        return self.act(task, observation, self.start(task, observation.conditions.shape))[0]

    def act(self, task: Task, observation: Observation, memory: Any) -> tuple[Dispatch, Any]:
        target, memory = self.policy.act(task, observation, memory)
        target = jax.tree.map(lambda x: jnp.broadcast_to(x, observation.setpoint.p.shape), target)
        layer = self.layer or task.layer(self.smoothing)
        if isinstance(layer, ACLayer):
            return nearest(layer, target, observation.conditions, observation.devices), memory
        if has_priced_target(task.devices):
            kept = for_guard(task.devices, yielding=False, reserving=True)
            target = within(kept.limits(observation.conditions, observation.devices), target)
        state = {} if observation.devices is None else {"state": observation.devices}
        return layer.project(target, observation.conditions, **state).dispatch, memory
