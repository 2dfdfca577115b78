"""Day-ahead schedules from the linear multiphase model, repaired until they hold on the AC flow."""

import abc
import dataclasses
from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError, NoSolutionError
from dopf.flow import Flow
from dopf.layers.consensus import AgentGraph, LinkADMM, negotiate
from dopf.layers.consensus.method import Method
from dopf.opf.coupled import CoupledProblem, Weights
from dopf.opf.coupling import measure
from dopf.progress import track
from dopf.pytree import Array, PyTree
from dopf.sim.batches import score_all, stack
from dopf.sim.schedule import Scheduled
from dopf.sim.task import Task

#: p.u. by which the limits are drawn in, so that a small residual breaks none.
MARGIN = 1e-4


class Planning(PyTree):
    """How an episode's schedule came about."""

    objective: Array  #: of the first schedule, on the first linear model
    residual: Array  #: of the last solve
    iterations: Array  #: of all the solves
    converged: Array  #: whether the last solve met its stopping rule
    repairs: Array = 0  #: the solves after the first
    binding: Array = False  #: (rows,): which are at a limit in some step of the last solve
    holds: Array = False  #: whether the AC flow is within every limit


def ac_flow(task: Task, dispatch: Dispatch, conditions: Conditions) -> Flow:
    """Of an episode, by the program that is compiled for scoring anyway."""
    state = jax.tree.map(
        lambda leaf: np.broadcast_to(leaf, conditions.shape + leaf.shape),
        task.devices.initial_state(),
    )
    return score_all(task, dispatch, conditions, state).flow


def coupled_problem(
    task: Task, conditions: Conditions, around: Dispatch | None = None
) -> CoupledProblem:
    """An episode's problem, linearised at the AC flow of a schedule; by default of idle devices.

    The weights are those of a `WeightedTask`. Any other task has no cost of voltage deviation.
    """
    if len(conditions.shape) != 1:
        raise InputError(f"the conditions must be one episode, (steps,), not {conditions.shape}")
    if around is None:
        around = Dispatch(*np.zeros((2, *conditions.shape, task.devices.size)))
    flow = ac_flow(task, around, conditions)
    if not flow.converged.all():
        step = int(np.argmin(flow.converged))
        raise NoSolutionError(
            f"{task.network.name} has no power flow to linearise at in step {step}: its load of "
            f"{conditions.load_p[step].sum():.4g} MW is beyond the point of voltage collapse under "
            "the schedule to linearise at, which by default leaves every device idle."
        )
    weights = getattr(task, "weights", Weights(voltage=0.0))
    return CoupledProblem.of(task.network, task.devices, conditions, weights, (around, flow))


class _Repaired(Scheduled, abc.ABC):
    """Solves, checks on the AC flow, corrects the linear model, and solves again.

    The first repair linearises anew at the schedule. Later ones keep those slopes and only shift
    the rows to the AC flow: with nearly linear costs, new slopes would flip the schedule for ever.
    """

    traceable = False

    def __init__(self, repairs: int) -> None:
        self.repairs = repairs

    @abc.abstractmethod
    def solve(
        self, problem: CoupledProblem, earlier: Any, draw: int
    ) -> tuple[Dispatch, Planning, Any]:
        """A schedule, how it was found, and what the next solve may go on from.

        ``draw`` numbers the solves of one call of `schedule`.
        """

    def schedule(self, task: Task, conditions: Conditions) -> tuple[Dispatch, Planning]:
        shape = conditions.shape[:-1]
        days: list[tuple[Dispatch, Planning]] = []
        for index in track(list(np.ndindex(shape)), None):
            try:
                days.append(self._episode(task, jax.device_get(conditions[index]), len(days)))
            except NoSolutionError as error:
                where = f"Episode {len(days) + 1}: " if shape else ""
                raise NoSolutionError(f"{where}{error}") from None
        return stack(days, shape)

    def _episode(
        self, task: Task, conditions: Conditions, number: int
    ) -> tuple[Dispatch, Planning]:
        problem, earlier, solves = coupled_problem(task, conditions), None, []
        for repair in range(self.repairs + 1):
            tight, draw = problem.tightened(MARGIN), number * (self.repairs + 1) + repair
            dispatch, planning, earlier = self.solve(tight, earlier, draw)
            solves.append(planning)
            flow = ac_flow(task, dispatch, conditions)
            actual = np.asarray(measure(task.network, problem.rows, flow))
            planned = np.asarray(problem.coupling(dispatch))
            error = actual - planned
            holds = flow.converged.all() and np.all(
                (problem.low <= actual) & (actual <= problem.high)
            )
            # A model that is too cautious is corrected as well.
            exact = np.abs(error[:, : -2 * problem.rows.sources]).max(initial=0) <= 10 * MARGIN
            if (holds and exact) or repair == self.repairs or not flow.converged.all():
                break
            if repair == 0:
                problem = coupled_problem(task, conditions, dispatch)
            else:
                coupling = problem.coupling.replace(offset=problem.coupling.offset + error)
                problem = problem.replace(coupling=coupling)
        binding = (np.minimum(planned - tight.low, tight.high - planned) < MARGIN / 10).any(axis=0)
        total = sum(solve.iterations for solve in solves)
        return dispatch, planning.replace(
            objective=solves[0].objective,
            iterations=total,
            repairs=repair,
            binding=binding,
            holds=holds,
        )


class CentralSchedule(_Repaired):
    """The optimum of each episode on the linear multiphase model, by one solver that knows all."""

    def __init__(self, *, repairs: int = 10) -> None:
        super().__init__(repairs)

    def solve(
        self, problem: CoupledProblem, earlier: Any, draw: int
    ) -> tuple[Dispatch, Planning, Any]:
        from dopf.opf.central import solve_central

        found = solve_central(problem)
        return found.dispatch, Planning(found.objective, 0.0, 0, True), None


@dataclasses.dataclass(frozen=True, eq=False)
class _Setup:
    """Keeps these out of the policy's stored state."""

    graph: AgentGraph
    method: Method


class DistributedSchedule(_Repaired):
    """What the agents agree on over a graph. Each repair goes on from the multipliers they have."""

    def __init__(
        self, graph: AgentGraph, method: Method | None = None, *, repairs: int = 10
    ) -> None:
        super().__init__(repairs)
        method = LinkADMM() if method is None else method
        self.setup = _Setup(graph, method)
        self.tuned = nnx.Variable(
            np.array([getattr(method, name) for name in method.tunable], float)
        )

    @property
    def graph(self) -> AgentGraph:
        return self.setup.graph

    @property
    def method(self) -> Method:
        method = self.setup.method
        return method.replace(**dict(zip(method.tunable, self.tuned[...].tolist(), strict=True)))

    def solve(
        self, problem: CoupledProblem, earlier: Any, draw: int
    ) -> tuple[Dispatch, Planning, Any]:
        # Each solve loses other links.
        seed = np.random.SeedSequence([int(self.graph.seed), draw]).generate_state(1)[0]
        found = negotiate(problem, self.graph.replace(seed=seed), self.method, start=earlier)
        objective = problem.objective(found.dispatch)
        planning = Planning(objective, found.residual, found.iterations, found.converged)
        return jax.device_get(found.dispatch), jax.device_get(planning), found.state
