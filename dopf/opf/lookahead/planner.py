"""Solving the lookahead problem (48) to (53) for its first action."""

import dataclasses
import time
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np

from dopf.devices.flexible import Curtailable, FlexibleLoads
from dopf.errors import InputError
from dopf.grid import Network
from dopf.opf.lookahead import solvers
from dopf.opf.lookahead.actions import Actions, Outlook, control_effect
from dopf.opf.lookahead.linear import LinearGrid
from dopf.opf.lookahead.nonlinear import ACGrid, ConeGrid
from dopf.opf.solution import Status
from dopf.opf.sparse import SparseProgram
from dopf.pytree import Array
from dopf.uncertainty.tree import ScenarioTree

NetworkModel = Literal["milp", "misocp", "minlp"]


class Plan(NamedTuple):
    """The first action of a plan, and where it came from."""

    limit: Array  #: MW per plant; infinite where it is not curtailed
    reactive: Array
    activation: Array
    #: ``INFEASIBLE`` if the excess had to be priced as in the reward; ``FAILED`` for the fallback.
    status: Status
    objective: float = np.nan
    timed_out: bool = False
    solved: bool = True  #: whether a solver had to run


class Planner:
    """The lookahead problem of one network, for any tree of `Conditions`.

    ``discount`` and ``penalty`` are those of the reward. `Lookahead` describes the other options.
    """

    def __init__(
        self,
        network: Network,
        plants: Curtailable,
        loads: FlexibleLoads,
        model: NetworkModel = "milp",
        *,
        discount: float,
        penalty: float,
        gap: float = 0.01,
        time_limit: float = 600.0,
        loss_scale: float = 3.0,
    ) -> None:
        if model not in get_args(NetworkModel):
            raise InputError(f"unknown network model '{model}'; use {get_args(NetworkModel)}")
        if not (gap >= 0 and time_limit > 0 and loss_scale >= 0):
            raise InputError(
                "a lookahead needs a positive time_limit, and a gap and a loss_scale that are not "
                "negative"
            )
        network, self.plants, self.loads = jax.tree.map(np.asarray, (network, plants, loads))
        self.discount, self.penalty = discount, penalty
        self.gap, self.time_limit = gap, time_limit
        self._controls = control_effect(network, self.plants, self.loads)
        self._linear = LinearGrid.of(network, self._controls)
        self._grid: Any = self._linear
        self._solve = solvers.highs
        if model == "misocp":
            solvers.import_scip()
            self._grid, self._solve = ConeGrid(network, self._controls, loss_scale), solvers.scip
        elif model == "minlp":
            self._grid = ACGrid(network, self._controls, 1.0, self._linear.no_load)
            self._solve = solvers.bonmin

    def decide(self, tree: ScenarioTree, state: Array) -> Plan:
        """The first action of the cheapest plan. ``state`` is that of the flexible loads."""
        outlook = Outlook.of(tree, self.plants, self.loads, state, self.discount)
        passive = np.zeros(self.plants.size), np.zeros(self.loads.size)
        # The linear model has no losses to save, and no action costs less than none.
        if self._grid is self._linear and (self._linear.slack(outlook.power) >= 0).all():
            return Plan(passive[0] + np.inf, *passive, Status.OPTIMAL, 0.0, solved=False)
        decision, deadline = tree.decisions(), time.perf_counter() + self.time_limit
        for penalty in None, self.penalty:
            program, outlook = SparseProgram(), dataclasses.replace(outlook, penalty=penalty)
            actions = Actions.of(program, outlook, decision, self.plants, self.loads)
            self._grid.state(program, outlook, actions)
            problem = program.matrices()
            status, x = self._solve(problem, self.gap, max(deadline - time.perf_counter(), 1e-6))
            late = status != Status.OPTIMAL and time.perf_counter() >= deadline
            if x is not None:
                status = status if penalty is None else Status.INFEASIBLE
                return Plan(
                    *self._first(x, actions, outlook), status, float(problem.cost @ x), late
                )
            if status != Status.INFEASIBLE:
                break
        return Plan(self._safe_limit(outlook), *passive, Status.FAILED, timed_out=late)

    def _first(self, x: Array, actions: Actions, outlook: Outlook) -> tuple[Array, Array, Array]:
        """Rule (64): a limit that curtails in no scenario is not sent."""
        limit, highest = x[actions.limit[0]], outlook.potential[:, 0].max(axis=0)
        _, given, taken = x[actions.controls[0, 0, : 3 * self.plants.size]].reshape(3, -1)
        limit = np.where(limit < highest - 1e-5, np.maximum(limit, 0.0), np.inf)
        return limit, given - taken, x[actions.activation[0]].round()

    def _safe_limit(self, outlook: Outlook) -> Array:
        """The highest common share of the plants' ratings that leaves the least excess in the
        linear model, were every plant to reach it in the coming step.
        """
        limits = np.linspace(1, 0, 51)[:, None] * self.plants.rating.p_max
        curtailed = outlook.potential[:, 0] - limits[:, None]
        power = outlook.power[:, 0] + curtailed @ self._controls[: self.plants.size]
        excess = np.maximum(-self._linear.slack(power), 0.0) @ self._linear.unit
        return limits[np.argmin(excess.max(axis=1))]
