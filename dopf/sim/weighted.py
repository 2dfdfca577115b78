"""A task that is scored by the objective of a `CoupledProblem`, on the AC flow."""

from typing import Any

import jax.numpy as jnp

from dopf.devices import Conditions, Dispatch, source_cost
from dopf.flow import Flow
from dopf.opf.coupled import Weights, owners
from dopf.opf.coupling import Rows
from dopf.pytree import Array
from dopf.sim.task import Outcome, Task


class WeightedTask(Task):
    """A step costs the weighted sum of energy, voltage deviation, generation and degradation."""

    weights: Weights
    rows: Rows

    @classmethod
    def around(cls, task: Task, **weights: float) -> "WeightedTask":
        """The same network and devices, which must be generators, then chargers.

        The weights ``energy``, ``voltage``, ``generation`` and ``degradation``, and the
        ``reference`` voltage, are 1 unless given.
        """
        owners(task.devices)
        return cls(
            task.model, task.devices, task.ratings, Weights(**weights), Rows.of(task.network)
        )

    def terms(
        self, dispatch: Dispatch, conditions: Conditions, flow: Flow, devices: Any = None
    ) -> dict[str, Array]:
        """The four terms of each step, unweighted. Degradation includes any shortfall's penalty."""
        network, (generators, _) = self.network, owners(self.devices)
        deviation = flow.vm[..., self.rows.nodes] - self.weights.reference
        own, count = (
            self.devices.cost(dispatch, conditions, devices),
            getattr(generators, "size", 0),
        )
        return {
            "energy": source_cost(network, flow.source_p, flow.source_q, conditions),
            "voltage": jnp.sum(deviation**2, axis=-1),
            "generation": own[..., :count].sum(-1),
            "degradation": own[..., count:].sum(-1),
        }

    def score(self, dispatch: Dispatch, conditions: Conditions, devices: Any = None) -> Outcome:
        outcome = super().score(dispatch, conditions, devices)
        terms = self.terms(dispatch, conditions, outcome.flow, devices)
        return outcome.replace(cost=self.weights.total(terms))
