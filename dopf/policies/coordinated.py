"""Day-ahead schedules from a linear model, repaired until they hold on the AC flow."""

import abc
import dataclasses
from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf.devices import Conditions, Devices, Dispatch
from dopf.errors import InputError, NoSolutionError, warn_of
from dopf.flow import Flow
from dopf.layers.consensus import AgentGraph, LinkADMM, negotiate
from dopf.layers.consensus.method import Method
from dopf.layers.repair import Repair
from dopf.opf.checks import feasibility_tolerance
from dopf.opf.coupled import CoupledProblem, fits_paper, sizes
from dopf.opf.fixed_point import fixed_point_model
from dopf.opf.linearisation import Quantities, linearise
from dopf.progress import track
from dopf.pytree import Array, PyTree
from dopf.sim.batches import score_all, stack
from dopf.sim.schedule import Scheduled
from dopf.sim.task import Task

#: p.u. by which the limits are drawn in, so that a small residual breaks none.
MARGIN = 1e-4
#: How many of the first repairs linearise anew, in the paper's model and in the general one.
_ANEW = {True: 1, False: 6}


class Planning(PyTree):
    """How an episode's schedule came about."""

    objective: Array  #: of the first schedule, on the first linear model
    residual: Array  #: of the last solve
    iterations: Array  #: of all the solves
    converged: Array  #: whether the last solve met its stopping rule
    attainable: Array  #: false if that solve found the limits out of reach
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
    task: Task,
    conditions: Conditions,
    around: Dispatch | None = None,
    *,
    paper: bool | None = None,
) -> CoupledProblem:
    """An episode's problem, linearised at the AC flow of a schedule; by default of idle devices.

    The *paper's model* has the fixed-point linearisation, and each vehicle must get exactly its
    energy. It is the default where it applies: to `Inverters` followed by one-way `Chargers`
    without reactive power, with no PV bus, and a source that charges the signal ``price`` alone.
    The *general model* (``paper=False``) takes any devices and network. It has the AC flow's
    Jacobian, the curvature of the losses, and the task's own price of a vehicle's shortfall.
    """
    network, devices = task.network, task.devices
    if len(conditions.shape) != 1:
        raise InputError(f"the conditions must be one episode, (steps,), not {conditions.shape}")
    if any(np.any(task.objective.weights.get(term, 0)) for term in ("losses", "priced_losses")):
        warn_of(
            ["The agents' model has no term for the losses, so they are scored but not planned."]
        )
    fits = paper is not False and fits_paper(network, devices, conditions)
    if paper and not fits:
        raise InputError(
            "the paper's model needs Inverters, then one-way Chargers without reactive power, no "
            "PV bus, and a source that charges the signal 'price' alone; leave `paper` unset"
        )
    if around is None:
        around = Dispatch(*np.zeros((2, *conditions.shape, devices.size)))
    rows = Quantities.of(network, "magnitude" if fits else "components")
    if fits:
        flow = ac_flow(task, around, conditions)
        coupling = fixed_point_model(network, rows, devices.wiring, around, flow)
    else:
        coupling = linearise(task.quick().model, rows, devices.wiring, around, conditions)
        if not coupling.converged.all():
            coupling = linearise(task.model, rows, devices.wiring, around, conditions)
    if not coupling.converged.all():
        step = int(np.argmin(coupling.converged))
        raise NoSolutionError(
            f"{network.name} has no power flow to linearise at in step {step}: its load of "
            f"{conditions.load_p[step].sum():.4g} MW is beyond the point of voltage collapse under "
            "the schedule to linearise at, which by default leaves every device idle."
        )
    return CoupledProblem.of(
        network, devices, conditions, task.weights, rows, coupling, around, fits
    )


_measure = jax.jit(Quantities.__call__)


@jax.jit
def _followed(
    devices: Devices, plan: Dispatch, conditions: Conditions, repair: Repair | None = None
) -> Dispatch:
    """A schedule as the devices carry it out: within their own limits, or each step repaired."""

    def step(state: Any, given: tuple[Dispatch, Conditions]) -> tuple[Any, Dispatch]:
        asked, now = given
        asked = asked if repair is None else repair(asked, now, state).dispatch
        done = Dispatch(*devices.limits(now, state).project(asked.p, asked.q))
        return devices.transition(done, now, state), done

    return jax.lax.scan(step, devices.initial_state(), (plan, conditions))[1]


def _settled(problem: CoupledProblem, plan: Dispatch) -> bool:
    """Whether the losses that the coupling lacks cost next to nothing, for such devices."""
    size = np.asarray(sizes(problem.dynamics))
    worth = problem.typical_curvature * size.mean() * size.sum() * len(plan.p)
    return problem.further_losses(plan) <= 1e-5 * worth


def _one_way(problem: CoupledProblem, plan: Dispatch, done: Dispatch) -> CoupledProblem:
    """A store that could not follow its plan must keep to each step's direction.

    The plan wasted energy by charging and discharging within a step, which no set-point does.
    """
    own, least = problem.dynamics, 2e-3 * np.asarray(sizes(problem.dynamics))
    wasteful = (own.discharging > own.charging) & (abs(plan.p - done.p).max(0) > least)
    limits = own.limits.replace(
        p_min=np.where(
            wasteful & (plan.p > least / 10), own.limits.p_min.clip(0), own.limits.p_min
        ),
        p_max=np.where(
            wasteful & (plan.p < -least / 10), own.limits.p_max.clip(max=0), own.limits.p_max
        ),
    )
    return problem.replace(dynamics=own.replace(limits=limits))


class _Repaired(Scheduled, abc.ABC):
    """Solves, checks on the AC flow, corrects the linear model, and solves again.

    The first repairs linearise anew at the schedule. Later ones keep those slopes and only shift
    the rows to the AC flow: with nearly linear costs, new slopes would flip the schedule for ever.
    """

    traceable = False

    def __init__(self, repairs: int, paper: bool | None) -> None:
        self.repairs, self.paper = repairs, paper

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
        problem = coupled_problem(task, conditions, paper=self.paper)
        rows, paper, earlier, solves, worst = problem.rows, problem.paper, None, [], [np.inf]
        for repair in range(self.repairs + 1):
            tight, draw = problem.tightened(MARGIN), number * (self.repairs + 1) + repair
            plan, planning, earlier = self.solve(tight, earlier, draw)
            solves.append(planning)
            solved = planning.converged and planning.attainable
            dispatch = plan if paper else jax.device_get(_followed(task.devices, plan, conditions))
            flow = ac_flow(task, dispatch, conditions)
            actual, planned = np.asarray(_measure(rows, task.network, flow)), problem.coupling(plan)
            worst.append(rows.excess(actual).max() if flow.converged.all() else np.inf)
            # A model that is too cautious is corrected as well.
            exact = np.abs(actual - planned)[:, : -2 * rows.sources].max(initial=0) <= 10 * MARGIN
            exact &= repair >= _ANEW[paper] or _settled(problem, plan)
            # More solves would not help where the limits cannot be met, or the method is too slow.
            stalled = not (paper or solved) and worst[-1] > 0.8 * max(worst[-2], 0)
            if (
                (worst[-1] <= 0 and exact)
                or stalled
                or repair == self.repairs
                or worst[-1] == np.inf
            ):
                break
            if not paper and planning.converged:
                problem = _one_way(problem, plan, dispatch)
            if repair < _ANEW[paper]:
                anew = coupled_problem(task, conditions, dispatch, paper=paper)
                problem = anew.replace(dynamics=problem.dynamics)
            else:
                problem = problem.replace(coupling=problem.coupling.through(dispatch, actual))
        if worst[-1] > 0 and self.repairs and planning.attainable and not paper:
            projection = Repair.of(task.network, task.devices)
            dispatch = jax.device_get(_followed(task.devices, dispatch, conditions, projection))
            flow = ac_flow(task, dispatch, conditions)
            beyond = rows.excess(_measure(rows, task.network, flow)).max() - feasibility_tolerance()
            worst.append(beyond if flow.converged.all() else np.inf)
        binding = (tight.rows.excess(planned) > -MARGIN / 10).any(axis=0)
        total = sum(solve.iterations for solve in solves)
        return dispatch, planning.replace(
            objective=solves[0].objective,
            iterations=total,
            repairs=repair,
            binding=binding,
            holds=worst[-1] <= 0,
        )


class CentralSchedule(_Repaired):
    """The optimum of each episode on a linear model, by one solver that knows all.

    ``paper`` chooses the model, as in `coupled_problem`.
    """

    def __init__(self, *, repairs: int = 10, paper: bool | None = None) -> None:
        super().__init__(repairs, paper)

    def solve(
        self, problem: CoupledProblem, earlier: Any, draw: int
    ) -> tuple[Dispatch, Planning, Any]:
        from dopf.opf.central import solve_central

        found = solve_central(problem, widen=not problem.paper)
        attainable = problem.rows.excess(problem.coupling(found.dispatch)).max() < MARGIN
        return found.dispatch, Planning(found.objective, 0.0, 0, True, attainable), None


@dataclasses.dataclass(frozen=True, eq=False)
class _Setup:
    """Keeps these out of the policy's stored state."""

    graph: AgentGraph
    method: Method


class DistributedSchedule(_Repaired):
    """What the agents agree on over a graph. Each repair goes on from the multipliers they have.

    ``paper`` chooses the model, as in `coupled_problem`.
    """

    def __init__(
        self,
        graph: AgentGraph,
        method: Method | None = None,
        *,
        repairs: int = 10,
        paper: bool | None = None,
    ) -> None:
        super().__init__(repairs, paper)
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
        outcome = found.converged, ~found.state.given_up
        planning = Planning(objective, found.residual, found.iterations, *outcome)
        return jax.device_get(found.dispatch), jax.device_get(planning), found.state
