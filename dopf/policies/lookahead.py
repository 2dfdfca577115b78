"""Stochastic programming over the next few hours, solved anew at every step."""

import functools
import time
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError
from dopf.opf.lookahead import NetworkModel, Planner, Verdict
from dopf.pytree import Array
from dopf.sim.management import HISTORY, ManagementTask
from dopf.sim.policy import Observation, Policy
from dopf.uncertainty.injections import InjectionModel
from dopf.uncertainty.tree import ScenarioTree


class Deliberation(NamedTuple):
    """How a decision came about. It is what `Evaluation.records` holds."""

    verdict: Array  #: see `Verdict`
    timed_out: Array
    seconds: Array  #: for sampling, clustering and solving
    limit: Array  #: (plants,) MW; infinite where none was sent
    potential: Array  #: (scenarios, horizon): the plants' total MW; NaN for a scenario not used

    @property
    def solved(self) -> Array:
        """Whether a solver ran."""
        return self.verdict != Verdict.IDLE

    @property
    def fell_back(self) -> Array:
        return self.verdict == Verdict.FALLBACK


class _Memory(NamedTuple):
    future: Conditions | None = None  #: what is left of the episodes, if they are known
    last: Deliberation | None = None


class Lookahead(Policy):
    """Samples trajectories, clusters them into scenarios, and applies the first optimal action.

    Args:
        task: Gives the network, the devices, the reward and the processes that are sampled.
        scenarios: How many clusters the samples are reduced to.
        model: Of the network: ``"milp"`` (HiGHS), ``"misocp"`` (SCIP) or ``"minlp"`` (Bonmin).
        horizon: The steps that are planned.
        samples: The trajectories that are drawn for each decision.
        seed: The samples depend on this and on the state alone.
        **solver: ``gap`` (0.01) is the relative optimality gap at which the solver stops. After
            ``time_limit`` (600) seconds the best point so far is applied, or else a safe action.
            ``loss_scale`` (3) multiplies the price of losses in ``"misocp"``, to keep its cones
            tight.
    """

    feedback = False
    traceable = False

    def __init__(
        self,
        task: ManagementTask,
        scenarios: int = 3,
        model: NetworkModel = "milp",
        *,
        horizon: int = 10,
        samples: int = 100,
        seed: int = 0,
        **solver: float,
    ) -> None:
        if not isinstance(task, ManagementTask):
            raise InputError("a lookahead needs a ManagementTask")
        if not (1 <= scenarios <= samples and horizon >= 1):
            raise InputError("a lookahead needs 1 <= scenarios <= samples, and a positive horizon")
        self.scenarios, self.horizon, self.samples, self.seed = scenarios, horizon, samples, seed
        reward = {"discount": float(task.discount), "penalty": float(task.constraints.price)}
        self.planner = Planner(task.network, task.plants, task.loads, model, **reward, **solver)

    def start(self, task: Any, shape: tuple[int, ...]) -> _Memory:
        return _Memory()

    def record(self, memory: _Memory) -> Deliberation | None:
        return memory.last

    def act(self, task: Any, observation: Observation, memory: _Memory) -> tuple[Dispatch, _Memory]:
        history, started = jax.device_get(
            (observation.conditions.signals[HISTORY], observation.devices[1])
        )
        shape = history.shape[:-1]
        made: list[Any] = []
        for at in np.ndindex(shape):
            known = task, history[at], memory.future and memory.future[at]
            if memory.last is None and not made:
                self._tree(*known)  # compiles the sampling, which is no part of a decision's time
            began = time.perf_counter()
            tree = self._tree(*known)
            decision = self.planner.decide(tree, started[at])
            seconds = time.perf_counter() - began
            potential = np.full((self.scenarios, self.horizon), np.nan)
            plants = self.planner.plants.potential(tree.outcomes)
            potential[: len(plants)] = plants.sum(-1)
            how = int(decision.verdict), decision.timed_out, seconds, decision.limit, potential
            made.append((decision[:3], Deliberation(*how)))
        action, last = jax.tree.map(lambda *x: np.reshape(x, shape + np.shape(x[0])), *made)
        future = memory.future and memory.future[..., 1:, :]
        return _action(task, observation, *action), _Memory(future, last)

    def _tree(self, task: ManagementTask, history: Array, future: Any) -> ScenarioTree:
        seed = np.uint32(zlib.crc32(history.astype(np.float32).tobytes(), self.seed))
        samples = jax.device_get(
            _sample(task.injections, seed, history, self.samples, self.horizon)
        )
        injections = np.concatenate([samples.load_p, self.planner.plants.potential(samples)], -1)
        return ScenarioTree.by_ward(samples, injections, self.scenarios)


class PerfectForecast(Lookahead):
    """The lookahead over the future that comes true. Past an episode's end, its last step holds.

    The ``options`` are those of `Lookahead`.
    """

    foresight = True

    def __init__(self, task: ManagementTask, model: NetworkModel = "milp", **options: Any) -> None:
        super().__init__(task, 1, model, **options)

    def foresee(self, task: Any, conditions: Conditions) -> _Memory:
        return _Memory(jax.device_get(conditions))

    def _tree(self, task: ManagementTask, history: Array, future: Any) -> ScenarioTree:
        steps = np.minimum(np.arange(self.horizon), future.shape[0] - 1)
        return ScenarioTree(future[steps[None]], np.ones(1))


_action = jax.jit(ManagementTask.action)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _sample(model: InjectionModel, seed: Array, flat: Array, count: int, steps: int) -> Conditions:
    history = model.unflatten(jnp.broadcast_to(flat, (count, len(flat))))
    return model.conditions(model.trajectory(jax.random.key(seed), history, steps))
