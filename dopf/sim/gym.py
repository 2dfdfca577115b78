"""Any `Task` as a Gymnasium environment. This module can be imported without Gymnasium."""

from typing import TYPE_CHECKING

from dopf.errors import require
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task

if TYPE_CHECKING:
    import gymnasium


def gym_env(
    task: Task,
    data: Dataset | None = None,
    *,
    steps: int | None = None,
    penalty: float | None = None,
) -> "gymnasium.Env":
    """A task as a Gymnasium environment. docs/gymnasium.md describes its spaces.

    Args:
        data: Episodes are drawn from it at random. A `ManagementTask` needs none.
        steps: Per episode: by default those of the data's episodes, or else 96.
        penalty: The price of an excess over a voltage limit (p.u.) or a rating (share of it), by
            default 10,000. A `ManagementTask` has its own reward.
    """
    require("gymnasium", "gym", "A Gymnasium environment")
    from dopf.sim.environments import Single, Vector

    return Single(Vector(task, data, 1, steps, penalty))


def gym_vector_env(
    task: Task,
    data: Dataset | None = None,
    *,
    num_envs: int,
    steps: int | None = None,
    penalty: float | None = None,
) -> "gymnasium.vector.VectorEnv":
    """As `gym_env`, for environments that step together in one compiled call."""
    require("gymnasium", "gym", "A Gymnasium environment")
    from dopf.sim.environments import Vector

    return Vector(task, data, num_envs, steps, penalty)
