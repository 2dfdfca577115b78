"""The risk that reserve policies really run, and the radius that makes them predict it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dopf.devices import Conditions, Dispatch, operate
from dopf.errors import InputError
from dopf.opf.linearisation import Quantities
from dopf.opf.robust import ReservePolicy, RobustOPF
from dopf.pytree import Array, Index
from dopf.sim.batches import in_batches, score, take
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task
from dopf.uncertainty.ambiguity import Ambiguity, WassersteinBall, cvar
from dopf.uncertainty.persistence import error_paths
from dopf.uncertainty.radius import choose_radius
from dopf.uncertainty.sources import ErrorSources


def forecast_errors(data: Dataset, periods: int = 1) -> Array:
    """The errors of a forecast for the next periods, (samples, periods, sources).

    With the signals ``wind`` and ``forecast``, they are the first less the second, in MW. Without,
    they are those of the loads and the availabilities that a `RobustOPF` fits to the same data.
    No sample reaches across a gap, or from one episode into the next.
    """
    if not {"wind", "forecast"} & data.signals.keys():
        return ErrorSources.of(data).samples(data, periods)[1]
    if not {"wind", "forecast"} <= data.signals.keys():
        raise InputError(f"{data.origin}: lacks one of the signals 'wind' and 'forecast'")
    return error_paths(data.signals["wind"], data.signals["forecast"], data.episode, periods)


def measured_risk(
    task: Task,
    opf: RobustOPF,
    dispatch: Dispatch,
    conditions: Callable[[Index], Conditions],
    alpha: float,
    state: Any = None,
) -> float:
    """The CVaR, over the rows of a dispatch, of the excess over the network's riskiest limit.

    Line flows in MW are those of the DC model. Otherwise it is the AC flow's voltages in p.u., and
    its loadings as a share of the rating.
    """
    grid, watched = opf.grid, Quantities.of(task.network)
    lower, upper = (grid.lower, grid.upper) if opf.model == "dc" else (watched.lower, watched.upper)

    def excess(rows: Index) -> Array:
        given = take(dispatch, rows), conditions(rows)
        if opf.model == "dc":
            flow = _operate(grid.model, task.devices, *given)
            values = np.asarray(grid.quantities(task.network, flow))[:, grid.picked]
        else:
            flow = score(task, *given, take(state, rows)).flow
            values = np.asarray(_watch(watched, task.network, flow))
        found = np.hstack([lower - values, values - upper])[:, np.isfinite(np.r_[lower, upper])]
        return np.where(np.asarray(flow.converged)[:, None], found, 1.0)

    return float(cvar(in_batches(excess, len(dispatch.p)), alpha, axis=0).max())


_operate, _watch = jax.jit(operate), jax.jit(Quantities.__call__)


def predicted_risk(reserves: ReservePolicy) -> float:
    """The CVaR that a plan expects of the network's riskiest limit in its first period."""
    return float(reserves.risk[reserves.on_grid & (reserves.period == 0)].max(initial=-np.inf))


def _on_model(reserves: ReservePolicy, errors: Array, alpha: float) -> float:
    return float(cvar(reserves.excess(errors)[:, reserves.on_grid], alpha, axis=0).max())


class RiskCheck:
    """Decides for one period under fixed conditions, and measures the risk on other errors."""

    def __init__(self, task: Task, opf: RobustOPF, conditions: Conditions) -> None:
        self.task, self.opf, self.conditions = task, opf, jax.tree.map(np.asarray, conditions)
        self.problem = opf.problem(conditions)
        if not self.problem.on_grid.any():
            what = "rated line" if opf.model == "dc" else "voltage limit and no rated line"
            raise InputError(f"{task.network.name} has no {what}, so there is no risk to measure")

    def decide(self, ambiguity: Ambiguity, strict: bool = False) -> ReservePolicy:
        return self.opf.solve(self.problem, ambiguity.take(periods=1), strict=strict)

    def measure(self, reserves: ReservePolicy, errors: Array, alpha: float) -> float:
        """As `measured_risk`."""
        errors = errors[:, :1]
        if self.opf.model == "dc":
            return _on_model(reserves, errors, alpha)
        devices, conditions = self.task.devices, self.opf.realised(self.conditions, errors[:, 0])
        state = jax.tree.map(lambda x: np.tile(x, (len(errors), 1)), devices.initial_state())
        dispatch = take(reserves.dispatch(errors), np.s_[:, 0])
        if self.opf.sources is not None:  # no inverter delivers more than the sun gives, or under 0
            dispatch = Dispatch(*devices.limits(conditions, state).project(dispatch.p, dispatch.q))
        return measured_risk(self.task, self.opf, dispatch, conditions.__getitem__, alpha, state)

    def radius(
        self,
        ball: WassersteinBall,
        *,
        splits: int = 40,
        confidence: float = 1.0,
        size: int | None = None,
        seed: int = 0,
    ) -> float:
        """The smallest that passes cross-validation on the ball's own samples.

        These are halved at random, ``splits`` times. A radius passes if, in a share ``confidence``
        of them, the risk predicted from one half is no lower than that measured on the other.
        With ``size``, the radius is for balls of that many samples: so many predict, and the rest
        measure. Both are on the linear model, whose own error no radius can cure.
        """
        tolerance = self.tolerance(ball)

        def trial(half: WassersteinBall, other: Array) -> float:
            reserves = self.decide(half)
            lacking = _on_model(reserves, other[:, :1], ball.alpha) - tolerance - reserves.risk
            growth = np.abs(reserves.limits[:, 1:]).max(axis=1) / ball.alpha
            return float((lacking / np.maximum(growth, 1e-300))[reserves.on_grid].min())

        with np.errstate(over="ignore"):
            return choose_radius(
                ball, trial, splits=splits, confidence=confidence, size=size, seed=seed
            )

    def tolerance(self, ambiguity: Ambiguity) -> float:
        """Risks that differ by less are the same to the solver."""
        return 1e-6 * float(ambiguity.flat.std() * self.problem.reach[self.problem.on_grid].max())
