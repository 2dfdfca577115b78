"""The distributionally robust optimal power flow of a network and its devices."""

import dataclasses
from collections.abc import Sequence
from typing import Any, get_args

import jax
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch
from dopf.devices.operation import check_nodes
from dopf.errors import InputError
from dopf.grid import Network
from dopf.opf.robust import generation
from dopf.opf.robust.assembly import assemble, wind_farms
from dopf.opf.robust.grid import LinearGrid, Model, choose_model
from dopf.opf.robust.problem import Form, ReservePolicy, RobustProblem
from dopf.uncertainty.ambiguity import Ambiguity, WassersteinBall


class RobustOPF:
    """Finds causal affine policies that balance every forecast error at the least cost and risk.

    Args:
        network: The grid. Its source takes part as a generator.
        devices: A `Fleet` with one group of `WindFarms`, whose output is what is uncertain.
        model: ``"dc"`` limits line flows. ``"lindistflow"`` and ``"linear"`` limit voltages and
            loadings, and set reactive power too. ``"auto"`` is ``"linear"`` on a feeder.
        form: ``"constraint"`` holds the CVaR of the excess over every limit at or below zero.
            ``"penalty"`` adds ``rho`` times each to the cost, ``"excess"`` only those above zero.
        rho: The price of risk, per MW, MWh or p.u. of CVaR.
        one_way: Pairs of buses. A rating between them holds only from the first to the second.
        memory: A set-point responds to the errors of this many periods, up to its own. By default
            it responds to all so far, which over a long horizon is slow and overfits.
        around: The model ``"linear"`` is built on the AC flow of the best dispatch for these
            conditions of one period. By default it is built on the network's own flow.
    """

    def __init__(
        self,
        network: Network,
        devices: Devices,
        *,
        model: Model = "auto",
        form: Form = "constraint",
        rho: float | None = None,
        one_way: Sequence[tuple[str, str]] = (),
        memory: int | None = None,
        around: Conditions | None = None,
    ) -> None:
        if form not in get_args(Form):
            raise InputError(f"unknown form of the risk '{form}'; use one of {get_args(Form)}")
        if form == "constraint" and rho is not None:
            raise InputError("the form 'constraint' puts no price on risk, so it takes no rho")
        if form != "constraint" and not (rho is not None and 0 <= rho < np.inf):
            raise InputError(f"the form '{form}' needs rho, a price of 0 or more, not {rho}")
        if memory is not None and memory < 1:
            raise InputError(f"memory counts the present period, so it is at least 1, not {memory}")
        if not jax.config.read("jax_enable_x64"):
            raise InputError('robust dispatch needs jax.config.update("jax_enable_x64", True)')
        check_nodes(network, devices)
        network, self.devices = jax.device_get((network, devices))
        self.farms, self.model = wind_farms(self.devices), choose_model(network, model)
        self.form, self.rho, self.memory = form, rho or 0.0, memory
        self.grid = LinearGrid.of(network, self.devices, self.model, one_way)
        if around is not None and self.model == "linear":
            # First around the wind alone, and then around the dispatch that this makes the best.
            wind = self.farms.signal(around, "forecast")
            self.grid = self.grid.around(around, self.farms.node, wind)
            best = self.without_errors(around)
            self.grid = self.grid.around(around, self.devices.node, best.p + 1j * best.q)

    def without_errors(self, conditions: Conditions) -> Dispatch:
        """The best, or else the least violating, dispatch of one period if the forecast holds."""
        certain = WassersteinBall(np.zeros((2, 1, self.farms.size)), alpha=1.0)
        reserves = generation.solve(self.problem(conditions), certain, "constraint", 0.0, False)
        return Dispatch.of(reserves.setpoints[0, ..., 0])

    def problem(self, conditions: Conditions, state: Any = None) -> RobustProblem:
        """The problem for one period, or for as many as the conditions have rows."""
        conditions, state = jax.tree.map(np.asarray, (conditions, state))
        if len(conditions.shape) > 1:
            raise InputError(f"the conditions must have a row per period, not {conditions.shape}")
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((conditions, state))):
            raise InputError("the conditions or the devices' state hold a value that is not finite")
        periods = conditions.shape or (1,)
        conditions = jax.tree.map(lambda x: np.broadcast_to(x, (*periods, x.shape[-1])), conditions)
        problem = assemble(self.grid, self.devices, conditions, state)
        return dataclasses.replace(problem, memory=self.memory)

    def solve(
        self,
        conditions: Conditions | RobustProblem,
        ambiguity: Ambiguity,
        state: Any = None,
        *,
        strict: bool = True,
        rho: float | None = None,
    ) -> ReservePolicy:
        """The optimal policy around the signal ``forecast``, from the devices' ``state`` on.

        For many solves under the same conditions, pass their `problem`. An infeasible case raises
        `NoSolutionError`, or without ``strict`` gives the least violating policy. ``rho`` stands
        in for the usual price of risk.

        ``ambiguity`` is a `WassersteinBall` or `GaussianErrors`. The result has the ``objective``,
        the ``expected_cost`` and the ``risk`` of each limit. For errors (..., periods, farms), its
        methods ``dispatch``, ``cost`` and ``excess`` give what the policy does.
        """
        problem = conditions
        if not isinstance(problem, RobustProblem):
            problem = self.problem(problem, state)
        if rho is not None and not (0 <= rho < np.inf if self.form != "constraint" else rho == 0):
            raise InputError(f"the form '{self.form}' cannot have a rho of {rho}")
        price = self.rho if rho is None else rho
        return generation.solve(problem, ambiguity, self.form, price, strict)
