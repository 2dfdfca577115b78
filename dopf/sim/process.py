"""Network management as a Markov decision process, in two pure functions."""

import jax

from dopf.devices import Dispatch
from dopf.pytree import Array, PyTree
from dopf.sim.management import ManagementTask
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Outcome, State
from dopf.uncertainty.injections import History


class ProcessState(PyTree):
    """The paper's state: its parts (1) and (3) are the history, and (2) is the loop's."""

    history: History
    loop: State


class DecisionProcess(PyTree):
    """`reset` and `step` work under ``jit``, ``vmap``, ``scan`` and ``grad``. It never ends."""

    task: ManagementTask

    def reset(self, key: Array, shape: tuple[int, ...] = ()) -> tuple[ProcessState, Observation]:
        """A random state without curtailment or active loads; with a ``shape``, a batch of them."""
        state = ProcessState(self.task.first_history(key, shape), self.task.reset(Policy(), shape))
        return state, self._observe(state, measure=True)

    def step(
        self, key: Array, state: ProcessState, action: Dispatch
    ) -> tuple[ProcessState, Observation, Array, Outcome]:
        """The next state, what a policy sees of it, the reward, and the step's outcome."""
        task = self.task
        history = task.injections.advance(key, jax.lax.stop_gradient(state.history))
        conditions = task.row(state.history, history)
        after = ProcessState(history, task.apply(action, state.loop.devices, conditions))
        outcome = task.score(after.loop.output, conditions, state.loop.devices)
        observation = self._observe(after).replace(vm=outcome.flow.vm)
        return after, observation, task.reward(outcome), outcome

    def _observe(self, state: ProcessState, measure: bool = False) -> Observation:
        return self.task.observe(state.loop, self.task.row(state.history, state.history), measure)
