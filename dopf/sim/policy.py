"""What a policy must answer."""

from typing import Any, ClassVar, TypeVar

from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.sim.observation import Observation
from dopf.sim.task import Task


class Policy(nnx.Module):
    """Base class of all policies. Define ``__call__``, or `start` and `act` to keep a memory.

    Every method must accept any leading batch axes. Training changes the `nnx.Param` variables.
    """

    #: Whether decisions depend on earlier ones or on measured voltages. If not, no voltage is
    #: measured, and the steps of data that is not in whole episodes are evaluated as one batch.
    feedback: ClassVar[bool] = True
    #: Whether JAX can trace the policy. If not, it is called from a loop on the host.
    traceable: ClassVar[bool] = True
    #: Whether the policy is shown each whole episode beforehand, through `foresee`.
    foresight: ClassVar[bool] = False

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        """The set-points for now. The devices cut them to their limits."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__ or act")

    def start(self, task: Task, shape: tuple[int, ...]) -> Any:
        """The memory at the start of a batch of episodes: any pytree."""
        return None

    def foresee(self, task: Task, conditions: Conditions) -> Any:
        """With `foresight`, the memory at the start of episodes with conditions (..., steps)."""
        raise NotImplementedError(f"{type(self).__name__} has foresight, so must define foresee")

    def act(self, task: Task, observation: Observation, memory: Any) -> tuple[Dispatch, Any]:
        """The set-points for now, and the memory for the next step."""
        return self(task, observation), memory

    def record(self, memory: Any) -> Any:
        """What to keep of the memory after each step, for `Evaluation.records`: any pytree."""
        return None

    def settle(self, task: Task, conditions: Conditions, memory: Any) -> Dispatch | None:
        """Where the loop comes to rest under constant conditions, if the policy can tell."""
        return None


P = TypeVar("P", bound=Policy)
