"""The distributionally robust optimal power flow of a network and its devices."""

import warnings
from collections.abc import Sequence
from typing import Any, get_args

import jax
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch
from dopf.devices.operation import connected
from dopf.devices.wind import wind_farms
from dopf.errors import InputError, InputWarning
from dopf.grid import Network
from dopf.opf.robust import generation, schedule
from dopf.opf.robust.assembly import Future, assemble
from dopf.opf.robust.grid import LinearGrid, Model, choose_model
from dopf.opf.robust.problem import Form, ReservePolicy, RobustProblem
from dopf.opf.robust.schedule import Schedule
from dopf.pytree import Array
from dopf.uncertainty.ambiguity import Ambiguity
from dopf.uncertainty.forecast import Forecaster
from dopf.uncertainty.persistence import error_paths
from dopf.uncertainty.sources import ErrorSources, Series, channels, with_channels

#: The AC flow is linearised up to so many times for one plan.
_ROUNDS = 3


class RobustOPF:
    """Finds causal affine policies that balance every forecast error at the least cost and risk.

    Args:
        network: The grid. Its source takes part as a generator.
        devices: Any that have a description with quadratic costs. The output of `WindFarms` among
            them is uncertain.
        data: Training data. With it the loads and the availabilities are uncertain: their forecast
            and the principal components of its errors are fitted to it.
        forecaster: A `Forecaster` to use with ``data``, in place of the fitted one.
        model: ``"dc"`` limits line flows. The others limit voltages and loadings, and set reactive
            power too: ``"ac"`` linearises the AC flow at each plan, and ``"lindistflow"`` and
            ``"linear"`` are fixed. ``"auto"`` is ``"ac"`` with ``data``, and otherwise
            ``"linear"`` on a feeder and ``"dc"`` on a meshed network.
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
        data: Series | None = None,
        forecaster: Forecaster | None = None,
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
        network = connected(network, devices)
        network, self.devices = jax.device_get((network, devices))
        self.farms = farms = wind_farms(self.devices)
        if farms is None and data is None:
            raise InputError(
                "robust dispatch needs something uncertain: `data` for the errors of the loads and "
                "the availabilities, or one group of WindFarms among the devices"
            )
        if forecaster is not None and not (data is not None and data.timed):
            raise InputError("a forecaster needs `data` in time, on which its errors are measured")
        self.sources = None if data is None else ErrorSources.of(data, forecaster)
        self.model = choose_model(network, "ac" if model == "auto" and self.sources else model)
        self.form, self.rho, self.memory = form, rho or 0.0, memory
        self.grid = LinearGrid.of(network, self.devices, self.model, one_way)
        self._point = np.zeros((2, devices.size))
        if around is not None and self.model == "linear":
            # First around the wind alone, and then around the dispatch that this makes the best.
            is_farm = np.isin(devices.names, farms.names if farms else ())
            self._point[0, is_farm] = self.wind(around)
            self.grid = self.grid.around(around, self.devices, self._point)
            self._point = self.schedule(around).setpoints[0]
            self.grid = self.grid.around(around, self.devices, self._point)
        if data is not None:  # devices and costs that cannot be stated are refused here
            first, state = self._expected(data[0]), jax.device_get(devices.initial_state())
            self._problem(first, state, self._point[None], self._shifts(first))

    def wind(self, conditions: Conditions, signal: str = "forecast") -> Array:
        """A signal of the wind farms, (..., farms) in MW. There may be none."""
        none = np.zeros((*conditions.shape, 0))
        return none if self.farms is None else self.farms.signal(conditions, signal)

    def errors(self, data: Series, periods: int = 1) -> Array:
        """The errors in any data, as this problem counts them: (samples, periods, sources).

        The wind farms' come first, in MW. Those of the loads and of the availabilities follow, in
        standard deviations.
        """
        rows = data[:]
        wind = self.wind(rows, "wind"), self.wind(rows)
        if self.sources is None:
            return error_paths(*wind, data.episode, periods)
        first, others = self.sources.samples(data, periods)
        missed = wind[0][first[:, None] + np.arange(periods)] - wind[1][first, None]
        return np.concatenate([missed, others], axis=-1)

    def realised(self, conditions: Conditions, errors: Array) -> Conditions:
        """The conditions of one period after each of some errors, (samples, sources)."""
        conditions = self._expected(conditions)
        found = jax.tree.map(
            lambda x, by: x + errors @ by[:, 0], conditions, self._shifts(conditions)
        )
        return found.replace(availability=np.clip(found.availability, 0.0, 1.0))

    def schedule(
        self,
        conditions: Conditions,
        state: Any = None,
        guess: Schedule | None = None,
        margin: Array | None = None,
    ) -> Schedule:
        """The best, or else the least violating, dispatch if the forecast holds.

        It has the periods of the ``guess``, at which the grid is linearised, or all the conditions.
        ``margin`` is (2, quantities): by how much to stay above and below the network's limits.
        """
        conditions, rounds = self._expected(conditions, state), 1
        if guess is None:
            guess = Schedule.idle(conditions.shape[0], self._point, len(self.grid.lower))
            rounds = _ROUNDS if self.model == "ac" else 1
        for _ in range(rounds):
            problem = assemble(self.grid, self.devices, conditions, state, self._points(guess))
            guess = schedule.solve(problem, margin, guess.binding)
        return guess

    def problem(self, conditions: Conditions, state: Any = None) -> RobustProblem:
        """The problem for one period, or for as many as the conditions have rows.

        The model ``"ac"`` is linearised at the best dispatch without errors.
        """
        conditions = self._expected(conditions, state)
        points = np.broadcast_to(self._point, (*conditions.shape, *self._point.shape))
        if self.model == "ac":
            points = self.schedule(conditions, state).setpoints
        return self._problem(conditions, state, points, self._shifts(conditions))

    def solve(
        self,
        conditions: Conditions | RobustProblem,
        ambiguity: Ambiguity,
        state: Any = None,
        *,
        strict: bool = True,
        rho: float | None = None,
    ) -> ReservePolicy:
        """The optimal policy around the forecast, from the devices' ``state`` on.

        The conditions are what is forecast, with the signal ``forecast`` for any wind farms. For
        many solves under the same conditions, pass their `problem`. An infeasible case raises
        `NoSolutionError`, or without ``strict`` gives the least violating policy. ``rho`` stands
        in for the usual price of risk.

        ``ambiguity`` is a `WassersteinBall` or `GaussianErrors`. The result has the ``objective``,
        the ``expected_cost`` and the ``risk`` of each limit. For errors (..., periods, sources),
        its methods ``dispatch``, ``cost`` and ``excess`` give what the policy does.
        """
        if rho is not None and not (0 <= rho < np.inf if self.form != "constraint" else rho == 0):
            raise InputError(f"the form '{self.form}' cannot have a rho of {rho}")
        if isinstance(conditions, Conditions) and self.model == "ac":
            near = self.schedule(conditions, state)
            return self.solve_near(near, conditions, ambiguity, state, strict=strict, rho=rho)[0]
        if isinstance(conditions, Conditions):
            conditions = self.problem(conditions, state)
        price = self.rho if rho is None else rho
        return generation.solve(conditions, ambiguity, self.form, price, strict)

    def solve_near(
        self,
        near: Schedule,
        conditions: Conditions,
        ambiguity: Ambiguity,
        state: Any,
        *,
        future: Future | None = None,
        spread: Array | None = None,
        strict: bool = False,
        rho: float | None = None,
    ) -> tuple[ReservePolicy, RobustProblem, float]:
        """`solve` from a schedule of the conditions' periods. Gives the problem and its error too.

        The model ``"ac"`` is linearised at the schedule, and anew at the policy's own set-points
        until it agrees there with the AC flow. ``spread`` replaces that of the sources.
        """
        conditions, points = self._expected(conditions, state), self._points(near)
        shifts, price = self._shifts(conditions, spread), self.rho if rho is None else rho
        for _ in range(_ROUNDS):
            problem = self._problem(conditions, state, points, shifts, future)
            likely = ~problem.on_grid
            likely[problem.grid_rows[near.binding & (problem.grid_rows >= 0)]] = True
            start = likely[problem.sides.quantity]
            reserves = generation.solve(problem, ambiguity, self.form, price, strict, start)
            points = reserves.setpoints[..., 0]
            error = self._model_error(problem, reserves, conditions) if self.model == "ac" else 0.0
            if error <= 1:
                break
        else:
            warnings.warn(_INACCURATE, InputWarning, stacklevel=2)
        return reserves, problem, error

    def _model_error(
        self, problem: RobustProblem, reserves: ReservePolicy, conditions: Conditions
    ) -> float:
        """How far the AC flow is from the model at the forecast, in the room that is left for that.

        It is the worst of the limits that bind on either.
        """
        points, on_grid = reserves.setpoints[..., 0], reserves.on_grid
        true = self.grid.tangent(conditions, points)[0]
        if not true.converged.all() or (problem.grid_rows < 0).any():
            return np.inf
        quantity, sign, bound = (x[on_grid] for x in problem.sides)
        place = np.unravel_index(quantity, problem.grid_rows.shape)
        missed = sign * true(Dispatch.of(points))[place] - bound - reserves.limits[on_grid, 0]
        binding = reserves.risk[on_grid] + np.maximum(missed, 0.0) > -1e-6
        return float(np.abs(missed / self.grid.room[place[1]])[binding].max(initial=0.0))

    def _points(self, near: Schedule) -> Array:
        fixed = np.broadcast_to(self._point, near.setpoints.shape)
        return near.setpoints if self.model == "ac" else fixed

    def _problem(self, *given: Any) -> RobustProblem:
        return assemble(self.grid, self.devices, *given, memory=self.memory)

    def _expected(self, conditions: Conditions, state: Any = None) -> Conditions:
        """Checked, with a row per period, and with the wind that is forecast."""
        if len(conditions.shape) > 1:
            raise InputError(f"the conditions must have a row per period, not {conditions.shape}")
        if self.farms is not None:
            conditions = conditions.replace(
                signals=conditions.signals | {"wind": self.wind(conditions)}
            )
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((conditions, state))):
            raise InputError("the conditions or the devices' state hold a value that is not finite")
        periods = conditions.shape or (1,)
        return jax.tree.map(lambda x: np.zeros((*periods, 1)) + np.asarray(x), conditions)

    def _shifts(self, conditions: Conditions, spread: Array | None = None) -> Conditions:
        """How conditions (periods,) move with a unit of each error: (sources, periods)."""
        forecast, farms = channels(conditions), self.wind(conditions).shape[-1]
        moves = np.zeros((farms, *forecast.shape))
        if self.sources is not None:
            spread = self.sources.spread(forecast) if spread is None else spread
            moves = np.vstack([moves, self.sources.directions[:, None] * spread])
        still = jax.tree.map(lambda x: np.zeros((len(moves), *x.shape)), conditions)
        if farms:
            still.signals["wind"][:farms] = np.eye(farms)[:, None]
        return with_channels(still, moves)


_INACCURATE = (
    "The linearised network does not agree with the AC flow at a robust dispatch, or that has no "
    "power flow. Its predicted risk is not to be relied on."
)
