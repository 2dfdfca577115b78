"""A task that is scored by the objective of a `CoupledProblem`, on the AC flow."""

import dataclasses

from dopf.opf.coupled import Weights
from dopf.sim.objective import Objective
from dopf.sim.task import Task, check_task


class WeightedTask(Task):
    """A step costs the weighted sum of energy, voltage deviation, generation and degradation."""

    @classmethod
    def around(cls, task: Task, **weights: float) -> "WeightedTask":
        """The same task with an `Objective` of those four terms.

        The weights ``energy``, ``voltage``, ``generation`` and ``degradation``, and the
        ``reference`` voltage, are 1 unless given.
        """
        check_task(task)
        parts = {field.name: getattr(task, field.name) for field in dataclasses.fields(Task)}
        parts["objective"] = Objective(discount=task.objective.discount)
        return cls(**parts).replace(weights=Weights(**weights))
