"""The risk that reserve policies really run, and the radius that makes them predict it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError
from dopf.opf.robust import ReservePolicy, RobustOPF
from dopf.pytree import Array, Index
from dopf.sim.batches import in_batches, score, take
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task
from dopf.uncertainty.ambiguity import Ambiguity, WassersteinBall, cvar
from dopf.uncertainty.persistence import error_paths
from dopf.uncertainty.radius import choose_radius


def forecast_errors(data: Dataset, periods: int = 1) -> Array:
    """The signal ``wind`` less the ``forecast`` held for some periods, (samples, periods, farms).

    No sample reaches across a gap, or from one episode into the next.
    """
    if not {"wind", "forecast"} <= data.signals.keys():
        raise InputError(f"{data.origin}: lacks the signals 'wind' and 'forecast'")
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
    network, grid = task.network, opf.grid

    def on_dc(rows: Index) -> Array:
        setpoints = np.stack([dispatch.p[rows], dispatch.q[rows]], axis=1)
        flows = grid.idle(conditions(rows)) + np.tensordot(setpoints, grid.slopes, ((1, 2), (1, 2)))
        return np.hstack([flows - grid.upper, grid.lower - flows])

    def on_ac(rows: Index) -> Array:
        outcome = score(task, take(dispatch, rows), conditions(rows), take(state, rows))
        low, high, overload = (np.asarray(x.value) for x in task.residuals(outcome).values())
        free = ~np.isin(np.arange(network.size), network.slack_nodes)
        found = np.hstack([low[:, free], high[:, free], overload])
        failed = ~np.asarray(outcome.flow.converged)[:, None]
        return np.where(failed & np.isfinite(found), 1.0, found)

    excess = in_batches(on_dc if opf.model == "dc" else on_ac, len(dispatch.p))
    return float(cvar(excess[:, np.isfinite(excess[0])], alpha, axis=0).max())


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
        given = self.conditions, self.task.devices.initial_state()
        conditions, state = jax.tree.map(lambda x: np.broadcast_to(x, (len(errors), len(x))), given)
        dispatch = take(reserves.dispatch(errors), np.s_[:, 0])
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
