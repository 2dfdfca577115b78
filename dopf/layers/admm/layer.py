"""`ADMM`: the dispatch of one stage, agreed between the buses and the operator."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch, Fleet, Inverters
from dopf.devices.operation import check_nodes
from dopf.errors import InputError
from dopf.grid import Network
from dopf.layers.admm.feeder import Feeder, parabola
from dopf.layers.admm.iteration import Iterate, Progress, Rule
from dopf.layers.admm.native import Stage, cold_start, repriced, solve_stage
from dopf.layers.admm.repair import Repair
from dopf.layers.admm.sources import active_range, sources_of
from dopf.layers.admm.stores import in_units, stores_of
from dopf.opf.checks import feasibility_tolerance
from dopf.opf.samples import choose, finite, mapped
from dopf.opf.solution import Solution, Status
from dopf.pytree import Array


class Clearing(Solution):
    """A stage's dispatch. The prices are the relaxation's, per MW or Mvar for one step."""

    converged: Array  #: whether both residuals fell below the tolerance
    iterations: Array
    residuals: Array  #: (..., most iterations, 2): primal and dual; NaN after the last
    relaxation_gap: Array  #: the MVA that the relaxation loses with no current to match
    repaired: Array
    start: Iterate  #: for the next stage


class ADMM:
    """Dispatches the present stage on the SOCP relaxation, while each bus plans the rest of its day
    at given prices. The answer is checked on the AC flow, and repaired where it fails there.

    Works under ``jit``, ``vmap``, ``grad`` and ``scan``. The network and the devices are constants.
    The native subproblems are exact but for one term: a ramping unit takes the worth of its later
    reactive power as linear in its output, which it is within a box or, at no cost, a power factor.

    Args:
        network: A balanced radial feeder with constant-power loads, without the devices.
        devices: `Inverters`, `Ramping`, `Storage`, `Chargers` or `Consumers`, or a `Fleet` of them.
        rho: The penalty, in units of the stage's price per typical power.
        adaptive: Whether each bus's penalty then follows the slope of its offers.
        tolerance: On both residuals, in the same units. By default 1e-6, or 1e-3 in float32.
        iterations: The most that a stage may take.
        subproblems: ``"layers"`` solves both sides' problems with cvxpylayers.
        feasibility: The excess over a limit that is accepted. By default 1e-6, or 1e-4 in float32.
    """

    def __init__(
        self,
        network: Network,
        devices: Devices,
        *,
        rho: float = 0.1,
        adaptive: bool = True,
        tolerance: float | None = None,
        iterations: int = 400,
        subproblems: Literal["native", "layers"] = "native",
        feasibility: float | None = None,
    ) -> None:
        double = jnp.result_type(float) == jnp.float64
        tolerance = (1e-6 if double else 1e-3) if tolerance is None else tolerance
        feasibility = feasibility_tolerance() if feasibility is None else feasibility
        if not all(0 < x < np.inf for x in (rho, tolerance, iterations, feasibility)):
            raise InputError("rho, tolerance, iterations and feasibility must be positive")
        if subproblems not in ("native", "layers"):
            raise InputError(f"subproblems must be 'native' or 'layers', not '{subproblems}'")
        check_nodes(network, devices)
        # Copies: JAX remembers the precision in which it first saw an array.
        self.network, self.devices = network, devices = jax.tree.map(np.array, (network, devices))
        self.rule = Rule(rho, adaptive, tolerance, iterations)
        self._fleet = devices if isinstance(devices, Fleet) else Fleet.of(devices)
        unit = float(np.linalg.norm([network.load_p, network.load_q])) or network.base_mva
        self.feeder = Feeder.of(network, unit)
        self._reach = np.hstack([_checked_range(group) for group in self._fleet.groups])
        self._repair = Repair(network, devices, self.feeder, self._reach, feasibility)
        # Traced once, whatever the batches it is used on.
        self._relaxed = jax.jit(self._relax)
        self._layers: Callable[..., Any] | None = None
        if subproblems == "layers":
            from dopf.layers.admm.layered import Layered

            self._layers = Layered(network, devices, self.feeder)

    def first(self, shape: tuple[int, ...] = ()) -> Iterate:
        """A cold start: flat voltages and prices, and no power."""
        start = cold_start(self.feeder, self.devices.node, self.rule.rho)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape), start)

    def solve(
        self,
        day: Conditions,
        price_p: Array,
        price_q: Array,
        state: Any = None,
        *,
        start: Iterate | None = None,
    ) -> Clearing:
        """Dispatch the first step of ``day``, which is (..., steps).

        Args:
            day: The present conditions, followed by a forecast up to the end of the episode at
                least. Steps after that end have no effect.
            price_p, price_q: (..., steps, nodes): the prices that the buses plan with. Those of the
                first step are what ADMM finds, so they are not read.
            state: The devices', by default their initial one.
            start: The ``start`` of an earlier result.

        Returns:
            A `Solution` that also has ``converged``, ``iterations``, ``residuals``,
            ``relaxation_gap``, ``repaired``, and the ``start`` for the next stage.
        """
        shape, given = self._given(day, price_p, price_q, state)
        start = self.first(shape) if start is None else start
        usable = finite(given, shape)
        given = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0.0), given)
        found, progress, scale, gap = mapped(self._relaxed, shape, *given, start)
        now, state = given[0][..., 0, :], given[2]
        relaxed = Dispatch.of(self.feeder.unit * found.offered)
        checked, repaired = self._repair(relaxed, now, state)
        optimal = progress.converged & ~repaired & (gap < 1e2 * self.rule.tolerance)
        status = jnp.where(optimal & checked.feasible, Status.OPTIMAL, checked.status)
        prices = scale[..., None, None] * found.prices
        dispatch, objective, prices = choose(usable, (checked.dispatch, checked.objective, prices))
        converged = progress.converged & usable
        return Clearing(
            dispatch,
            objective,
            jnp.where(usable, checked.violation, jnp.inf),
            jnp.where(usable, status, Status.FAILED),
            prices[..., 0, :],
            prices[..., 1, :],
            converged,
            progress.iterations,
            progress.residuals,
            self.feeder.unit * gap,
            repaired,
            choose(converged, jax.lax.stop_gradient(found), self.first(shape)),
        )

    def repair(self, target: Dispatch, conditions: Conditions, state: Any = None) -> Solution:
        """``target`` if the AC flow finds it within the limits, and else the nearest dispatch that
        is. ``target`` must be within the devices' own limits. The prices are zero.
        """
        return self._repair(target, conditions, self._state(state, conditions.shape))[0]

    def respond(
        self, day: Conditions, price_p: Array, price_q: Array, state: Any = None
    ) -> Dispatch:
        """What the devices would do if the first step's prices were fixed too, with no network."""
        shape, given = self._given(day, price_p, price_q, state)

        def alone(day: Conditions, prices: Array, state: Any) -> Array:
            stage, scale = self._stage(day, prices, state)
            # A trace of a penalty settles ties, in favour of doing nothing.
            weight = jnp.full((2, self.devices.size), 1e2 * jnp.finfo(scale.dtype).eps ** 0.5)
            target = prices[0][:, stage.node] / (scale * weight)
            return stage.buses(0 * weight[0], target, weight)[0]

        return Dispatch.of(self.feeder.unit * mapped(alone, shape, *given))

    def _given(
        self, day: Conditions, p: Array, q: Array, state: Any
    ) -> tuple[tuple[int, ...], Any]:
        """The batch's shape, and the conditions, the prices and the state in that shape."""
        wanted = (*day.shape, self.network.size)
        try:
            prices = jnp.stack([jnp.broadcast_to(x, wanted) for x in (p, q)], -2).astype(float)
        except ValueError:
            raise InputError(
                f"the prices are {jnp.shape(p)} and {jnp.shape(q)}, where the conditions ask for "
                f"{wanted}"
            ) from None
        if not day.shape:
            raise InputError("the conditions must be (..., steps), with the present step first")
        needed = max(getattr(group, "steps", 1) for group in self._fleet.groups)
        if day.shape[-1] < needed:
            raise InputError(
                f"the devices plan {needed} steps ahead, but the conditions have {day.shape[-1]}"
            )
        day = jax.tree.map(lambda x: jnp.broadcast_to(x, (*day.shape, x.shape[-1])), day)
        return day.shape[:-1], (day, prices, self._state(state, day.shape[:-1]))

    def _state(self, state: Any, shape: tuple[int, ...]) -> Any:
        state = self.devices.initial_state() if state is None else state
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (*shape, x.shape[-1])), state)

    def _stage(self, day: Conditions, prices: Array, state: Any) -> tuple[Stage, Array]:
        """One sample's numbers, and the price that counts as one in them."""
        fleet, feeder, unit = self._fleet, self.feeder, self.feeder.unit
        slope, curvature = feeder.source_cost.T
        slope = slope + np.array([[1.0], [0.0]]) * day[0].tariff
        scale = jnp.maximum(jnp.abs(slope).max(), jnp.abs(prices[1:, 0]).sum() / prices[:, 0].size)
        scale = jax.lax.stop_gradient(jnp.where(scale > 0, scale, 1.0))
        state = state if fleet is self.devices or state is None else (state,)
        parts: list[Any] = []
        members, stores, stored = [], [], ()
        for (group, own, held), rows in zip(
            fleet.members(day, state), fleet.split(np.arange(fleet.size)), strict=True
        ):
            local = prices[:, :, group.node]
            if isinstance(group, Inverters):
                parts.append(sources_of(group, self._reach[:, rows], own, held, local, unit, scale))
                members.append(tuple(rows.tolist()))
            else:
                stores.append(stores_of(group, own, held, local))
                stored += tuple(rows.tolist())
        if stores:
            parts, members = [*parts, in_units(stores, unit, scale)], [*members, stored]
        costs = slope / scale, curvature * unit / scale
        return Stage(
            tuple(parts), tuple(members), fleet.node, feeder.injected(day[0]), *costs
        ), scale

    def _relax(
        self, day: Conditions, prices: Array, state: Any, start: Iterate
    ) -> tuple[Iterate, Progress, Array, Array]:
        stage, scale = self._stage(day, prices, state)
        start = repriced(start, stage.source_price[:, 0] - start.operator.nodes[0, 1:])
        start = jax.lax.stop_gradient(start.replace(compliance=self.first().compliance))
        if self._layers is not None:
            found, progress, gap = self._layers(
                self.rule, start, day, prices, state, stage.fixed, scale
            )
            return found, progress, scale, gap
        found, progress = solve_stage(self.feeder, self.rule, False, stage, start)
        return found, progress, scale, found.operator.invented(self.feeder)


def _checked_range(group: Devices) -> Array:
    """`active_range` of any group. Refuses one that has no subproblem."""
    if isinstance(group, Inverters):
        for cost in group.cost_p, group.cost_q:
            parabola(cost, group.names)
        return active_range(group)
    if stores_of.dispatch(type(group)) is stores_of.dispatch(object):
        raise InputError(f"ADMM has no subproblem for {type(group).__name__} devices")
    rating = getattr(group, "rating", None)
    if rating is not None and (rating.s_max is not None or rating.cuts is not None):
        raise InputError(f"ADMM takes batteries whose limits are a box, unlike {group.names[0]}'s")
    return np.array([[-np.inf], [np.inf]]) + np.zeros(group.size)
