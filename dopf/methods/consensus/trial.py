"""One day's first linear model with its optimum known: for tuning, and for counting iterations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy import special

from dopf.devices import Dispatch
from dopf.layers.consensus import AgentGraph, DualSubgradient, LinkADMM, negotiate
from dopf.layers.consensus.loop import Trace
from dopf.layers.consensus.method import Method
from dopf.methods.settings import Race
from dopf.opf.coupled import CoupledProblem
from dopf.policies.coordinated import MARGIN, coupled_problem
from dopf.policies.uncontrolled import Uncontrolled
from dopf.progress import track
from dopf.pytree import Array, Index
from dopf.sim.dataset import Dataset
from dopf.sim.evaluation import evaluate
from dopf.sim.task import Task

if TYPE_CHECKING:
    from dopf.opf.central import Central

_MARKS = 100
_STEPS = 10.0 ** np.arange(1, 6.1, 0.5)
#: A search tries a value times and over this, and goes on in the better direction.
_FACTOR, _TRIES = 3.0, 6


@dataclasses.dataclass(frozen=True)
class ConvergenceTrace:
    """How near a run was at each of its marks."""

    method: Any
    trace: Trace
    gap: Array
    regret_share: Array
    residual: Array
    #: The product of the factors by which the three miss their targets: 1 if none does.
    miss: Array
    #: The distance from the optimal cost, plus the residual at the optimal multipliers' prices.
    merit: Array
    restart: Array | None = None  #: the best one for each mark, where it was chosen in hindsight

    @property
    def reached(self) -> int | None:
        """The iteration from which every target is met at all the marks to the end."""
        met = np.logical_and.accumulate(self.miss[::-1] <= 1)[::-1]
        return int(self.trace.iteration[met.argmax()]) if met.any() else None


@dataclasses.dataclass(frozen=True)
class Trial:
    problem: CoupledProblem
    central: "Central"
    baseline: float  #: the objective of uncoordinated operation
    targets: Race

    @classmethod
    def of(cls, task: Task, data: Dataset, targets: Race, paper: bool | None = None) -> "Trial":
        """On the first day of ``data``."""
        from dopf.opf.central import solve_central

        day = data.take(data.episodes[0])
        problem = coupled_problem(task, day[:], paper=paper).tightened(MARGIN)
        baseline = problem.objective(evaluate(task, Uncontrolled(), day).dispatch)
        return cls(
            problem, solve_central(problem, widen=not problem.paper), float(baseline), targets
        )

    @property
    def has_regret(self) -> bool:
        """As in the table, there is no share of a baseline that costs less, nor such a target."""
        return self.baseline > self.central.objective

    @property
    def watched(self) -> Index:
        """The step and row of the largest multiplier of a voltage, and of the source's power."""
        size = np.abs(self.central.multipliers)
        kinds = (self.problem.rows.kinds == kind for kind in ("voltage", "source_p"))
        return np.array([np.unravel_index(np.argmax(size * kind), size.shape) for kind in kinds])

    def run(self, graph: AgentGraph, method: Method) -> ConvergenceTrace:
        marks = np.geomspace(1, float(method.iterations), _MARKS).round().astype(int)
        found = negotiate(self.problem, graph, method, marks=marks, watch=self.watched)
        trace = jax.device_get(found.trace)
        return ConvergenceTrace(method, trace, *self._judge(trace.dispatch, trace.rows))

    def at_best_restart(
        self, graph: AgentGraph, method: DualSubgradient, by: str = "miss"
    ) -> ConvergenceTrace:
        """The paper's method, with the restart that gives each mark the least miss or merit.

        A restart changes only the averages, so one run without it gives them for every restart.
        """
        trace = self.run(graph, method.replace(restart=np.inf, settled=0.0, tolerance=0.0)).trace
        # Marks, and with them the start; the steps up to iteration k sum to a harmonic number.
        count = np.append(0, trace.iteration)
        weight = special.digamma(count + 1.0) + np.euler_gamma
        sums = jax.tree.map(
            lambda x: weight[:, None, None] * np.concatenate([x[:1], x]),
            (trace.dispatch, trace.rows),
        )
        best = []
        for end in range(1, len(count)):
            starts = np.where(count < count[end], np.arange(len(count)), 0)
            span = (weight[end] - weight[starts])[:, None, None]
            judged = self._judge(
                *jax.tree.map(
                    lambda x, end=end, at=starts, span=span: (x[end] - x[at]) / span, sums
                )
            )
            chosen = np.argmin(judged[-1 if by == "merit" else -2])
            best.append([*(values[chosen] for values in judged), count[starts[chosen]]])
        return ConvergenceTrace(method, trace, *np.transpose(best))

    def _judge(self, dispatch: Dispatch, rows: Array) -> tuple[Array, ...]:
        cost, apart = jax.device_get(_costs_and_residuals(self.problem, dispatch, rows))
        residual, priced = apart.max((1, 2)), (apart * abs(self.central.multipliers)).sum((1, 2))
        best, targets = float(self.central.objective), self.targets
        gap = np.abs(cost - best) / max(abs(best), 1e-12)
        regret = np.abs(cost - best) / (self.baseline - best if self.has_regret else np.nan)
        shares = np.nan_to_num(regret) / targets.regret_share
        ratios = gap / targets.gap, shares, residual / targets.residual
        scores = np.maximum(ratios, 1).prod(0), np.abs(cost - best) + priced
        return gap, regret, residual, *np.nan_to_num(scores, nan=np.inf)

    def tune_plain(
        self, graph: AgentGraph, method: DualSubgradient, step: bool, restart: bool, label: str
    ) -> DualSubgradient:
        """The step, the restart or both that end with the least merit."""
        run: Any = functools.partial(self.at_best_restart, by="merit") if restart else self.run
        steps = _STEPS.tolist() if step else [method.step]
        traces = [run(graph, method.replace(step=each)) for each in track(steps, label)]
        best = min(traces, key=lambda found: found.merit[-1])
        return (
            best.method if best.restart is None else best.method.replace(restart=best.restart[-1])
        )

    def fastest_plain(
        self, graph: AgentGraph, method: DualSubgradient, label: str
    ) -> ConvergenceTrace:
        """With the step and the restart that meet the targets first, or else end nearest."""

        def attempt(step: float, _: ConvergenceTrace | None) -> ConvergenceTrace:
            return self.at_best_restart(graph, method.replace(step=step))

        return _climb(attempt, method.step, lambda c: (c.reached or np.inf, c.miss[-1]), label)

    def tune_accelerated(self, graph: AgentGraph, method: LinkADMM, label: str) -> LinkADMM:
        """The penalty that stops first with the targets met, or else ends nearest to them."""

        def attempt(penalty: float, best: ConvergenceTrace | None) -> ConvergenceTrace:
            most = best.trace.iteration[-1] if best and best.miss[-1] <= 1 else method.iterations
            return self.run(graph, method.replace(penalty=penalty, iterations=most))

        best = _climb(attempt, method.penalty, lambda c: (c.miss[-1], c.trace.iteration[-1]), label)
        return method.replace(penalty=best.method.penalty)


@dataclasses.dataclass(frozen=True)
class FirstDay:
    """What the figures show of the first test day."""

    trial: Trial
    traces: dict[str, ConvergenceTrace]  #: of the policies as they ran
    benchmark: dict[tuple[str, float], ConvergenceTrace]  #: by policy and loss of links
    vm: dict[str, Array]  #: (steps, nodes), on the AC flow


def _climb(
    attempt: Callable[[float, ConvergenceTrace | None], ConvergenceTrace],
    value: float,
    score: Callable[[ConvergenceTrace], tuple[float, float]],
    label: str,
) -> ConvergenceTrace:
    """The run with the least score, found once both neighbours of its value are worse."""
    best, factor, known = attempt(value, None), _FACTOR, False
    for _ in track(range(_TRIES), label):
        if factor == 1:
            continue
        found = attempt(value * factor, best)
        if score(found) < score(best):
            best, value = found, value * factor
        else:
            factor = 1 if known else 1 / factor
        known = True
    return best


@jax.jit
def _costs_and_residuals(problem: CoupledProblem, dispatch: Dispatch, rows: Array) -> tuple:
    """The cost is that of the devices' schedule, whatever the operator's own variables say."""
    actual = jax.vmap(problem.coupling)(dispatch)
    return jax.vmap(problem.objective)(dispatch, actual), abs(actual - rows)
