"""`ADMM`: the dispatch of one stage, agreed between the buses and the operator."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch, Dynamics, Fleet, as_fleet
from dopf.devices.operation import connected
from dopf.devices.storage import for_guard
from dopf.errors import InputError, listing
from dopf.grid import Network
from dopf.layers.admm.feeder import Feeder
from dopf.layers.admm.iteration import Iterate, Progress, Rule
from dopf.layers.admm.linearised import LinearisedOperator, connections
from dopf.layers.admm.radial import RadialOperator
from dopf.layers.admm.sources import active_range, sources_of
from dopf.layers.admm.stage import Operator, Stage, solve_stage
from dopf.layers.admm.stores import stores_of
from dopf.layers.repair import Repair
from dopf.opf.checks import feasibility_tolerance
from dopf.opf.samples import choose, finite, mapped
from dopf.opf.solution import Solution, Status
from dopf.pytree import Array

#: Where the source's price is negative, the losses cost this share of the stage's price level.
_LEAST_PRICE = 0.05


class Clearing(Solution):
    """A stage's dispatch. The prices are the operator's LMPs, per MW or Mvar for one step."""

    converged: Array  #: whether both residuals fell below the tolerance
    iterations: Array
    residuals: Array  #: (..., most iterations, 2): primal and dual; NaN after the last
    relaxation_gap: Array  #: MVA: the relaxation's losses beyond those of the AC equations
    repaired: Array
    start: Iterate  #: for the next stage


class ADMM:
    """Dispatches the present stage, while each bus plans the rest of its day at given prices.

    On a balanced radial feeder with constant-power loads and no PV bus, the operator has the SOCP
    relaxation. On any other network it has the AC equations, by repeated linearisation. The answer
    is checked on the AC flow, and repaired where it fails there.

    Works under ``jit``, ``vmap``, ``grad`` and ``scan``. The network and the devices are constants.
    The native subproblems are exact but for one term: a ramping unit takes the worth of its later
    reactive power as linear in its output, which it is within a box or, at no cost, a power factor.

    Args:
        network: The grid, without the devices.
        devices: Any with a description (`Devices.describe`) whose costs are at most quadratic.
        rho: The penalty, in units of the stage's price per typical power.
        adaptive: Whether each bus's penalty then follows the slope of its offers.
        tolerance: On both residuals, in the same units. By default 1e-6, or 1e-3 in float32.
        iterations: The most that a stage may take.
        subproblems: ``"layers"`` solves both sides' problems with cvxpylayers, on the relaxation.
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
        network = connected(network, devices)
        # Copies: JAX remembers the precision in which it first saw an array.
        self.network, self.devices = network, devices = jax.tree.map(np.array, (network, devices))
        # The buses keep the batteries' reserve, and the network's limits come before it.
        self._planning = devices = for_guard(devices, reserving=True)
        self.rule = Rule(rho, adaptive, tolerance, iterations)
        self._fleet = as_fleet(devices)
        #: The MVA that the iteration sees as 1.
        self.unit = float(np.linalg.norm([network.load_p, network.load_q])) or network.base_mva
        self._source_cost = _source_cost(network)
        members = self._fleet.members(Conditions.nominal(network, devices), None)
        models = [(group, group.describe(own)) for group, own, _ in members]
        self._reach = np.hstack([_checked_range(*pair) for pair in models])
        stores = [np.full(group.size, model.gives("energy")) for group, model in models]
        self._stores = np.flatnonzero(np.hstack(stores))
        self._site, self._several = connections(network, devices)
        self._layers: Callable[..., Any] | None = None
        self._operator: Operator
        if Feeder.describes(network):
            feeder = Feeder.of(network, self.unit)
            self._operator = RadialOperator(feeder)
            if subproblems == "layers":
                from dopf.layers.admm.layered import Layered

                self._layers = Layered(network, devices, feeder)
        elif subproblems == "layers":
            raise InputError(
                f"{network.name}: subproblems='layers' needs the SOCP relaxation, and so a "
                "balanced radial feeder with constant-power loads and no PV bus"
            )
        else:
            self._operator = LinearisedOperator.of(network, self._site, self._several, self.unit)
        # Traced once, whatever the batches it is used on.
        self._relaxed = jax.jit(self._relax)
        self._repair = Repair.of(network, self.devices, tolerance=feasibility, fallback=False)

    def first(self, shape: tuple[int, ...] = ()) -> Iterate:
        """A cold start: flat voltages and prices, and no power."""
        node, zero = self._site, jnp.zeros((2, self.devices.size))
        prices = jnp.zeros((2, self.network.size + self._several.size)).at[0].set(1.0)
        inverse_rho = zero + 1 / (self.rule.rho * np.bincount(node)[node])
        start = Iterate(zero, zero, zero, inverse_rho, prices, zero[0], self._operator.flat())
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
        found, progress, prices, gap = mapped(self._relaxed, shape, *given, start)
        now, state = given[0][..., 0, :], given[2]
        relaxed = Dispatch.of(self.unit * found.offered)
        checked = self._repair(relaxed, now, state)
        optimal = progress.converged & ~checked.repaired & (gap < 1e2 * self.rule.tolerance)
        status = jnp.where(optimal & checked.feasible, Status.OPTIMAL, checked.status)
        prices = prices[..., : self.network.size]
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
            self.unit * gap,
            checked.repaired,
            choose(converged, jax.lax.stop_gradient(found), self.first(shape)),
        )

    def repair(self, target: Dispatch, conditions: Conditions, state: Any = None) -> Solution:
        """``target`` if the AC flow finds it within the limits, and else the nearest dispatch that
        is. The prices are zero.
        """
        return self._repair(target, conditions, self._state(state, conditions.shape))

    def respond(
        self, day: Conditions, price_p: Array, price_q: Array, state: Any = None
    ) -> Dispatch:
        """What the devices would do if the first step's prices were fixed too, with no network."""
        shape, given = self._given(day, price_p, price_q, state)

        def alone(day: Conditions, prices: Array, state: Any) -> Array:
            stage, scale = self._stage(self.devices, day, prices, state)
            # A trace of a penalty settles ties, in favour of doing nothing.
            weight = jnp.full((2, self.devices.size), 1e2 * jnp.finfo(scale.dtype).eps ** 0.5)
            return stage.buses(0 * weight[0], 0 * weight, weight)[0]

        return Dispatch.of(self.unit * mapped(alone, shape, *given))

    def source_price(self, day: Conditions) -> Array:
        """(..., 1): what a MW from the source costs for a step. That is the signal ``price`` or,
        without one, the slack generator's marginal cost when it supplies the whole load.
        """
        if "price" in day.signals:
            return day.tariff
        slope, curvature = self._source_cost[:, 0]
        return slope.mean() + curvature.mean() / len(slope) * day.load_p.sum(-1, keepdims=True)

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

    def _stage(
        self, devices: Devices, day: Conditions, prices: Array, state: Any
    ) -> tuple[Stage, Array]:
        """One sample's numbers, and the price that counts as one in them.

        The devices earn the first step's ``prices`` beside those that ADMM finds.
        """
        fleet, unit, (slope, curvature) = as_fleet(devices), self.unit, self._source_cost
        slope = slope + np.array([[1.0], [0.0]]) * day[0].tariff
        scale = jnp.maximum(jnp.abs(slope).max(), jnp.abs(prices[1:, 0]).sum() / prices[:, 0].size)
        scale = jax.lax.stop_gradient(jnp.where(scale > 0, scale, 1.0))
        state = state if fleet is devices or state is None else (state,)
        members = fleet.members(day, state), fleet.split(np.arange(fleet.size))
        parts: list[tuple[Any, Array]] = []
        stores = []
        for (group, own, held), rows in zip(*members, strict=True):
            if rows[0] in self._stores:
                stores.append((group, held))
                continue
            given = group.dynamics(own, held), group.limits(own[0], held), self._reach[:, rows]
            parts.append((sources_of(*given, group.wiring.mean(prices), unit, scale), rows))
        if stores:
            (groups, held), own = zip(*stores, strict=True), day.availability[:, self._stores]
            group, own = Fleet.of(*groups), day.replace(availability=own)
            last = jnp.roll(day.signals.get("step", 1) + 0 * day.load_p[:, :1], -1, axis=0) == 0
            model, now = group.dynamics(own, held), group.limits(own[0], held)
            parts.append(
                (stores_of(model, now, last, group.wiring.mean(prices), unit, scale), self._stores)
            )
        kinds, places = zip(*((part, tuple(rows.tolist())) for part, rows in parts), strict=True)
        fixed, costs = self._operator.injected(day[0]), (slope / scale, curvature * unit / scale)
        return Stage(kinds, places, self._site, fixed, *costs), scale

    def _relax(
        self, day: Conditions, prices: Array, state: Any, start: Iterate
    ) -> tuple[Iterate, Progress, Array, Array]:
        """One sample's last iterate, its progress, its LMPs and the gap of the relaxation."""
        # Every MW is dearer by the lift at the source, and earns that much less at a device. The
        # two cancel but for the losses.
        lift, first = self._lift(day, prices), np.arange(len(prices))[:, None] == 0
        prices = prices.at[0].set(-lift * np.array([[1.0], [0.0]]))
        if "price" in day.signals:
            price = day.signals["price"] + first * lift / day.signals.get("hours", 1.0)
            day = day.replace(signals=day.signals | {"price": price})
        stage, scale = self._stage(self._planning, day, prices, state)
        change = stage.source_price[:, 0] - start.prices[:, self.network.source.node[0]]
        shifted = start.prices + change[:, None]
        start = start.replace(prices=shifted, inverse_rho=self.first().inverse_rho)
        if self._layers is not None:
            given = jax.lax.stop_gradient(start), day, prices, state, stage.fixed, scale
            found, progress, gap = self._layers(self.rule, *given)
        else:
            found, progress = solve_stage(self._operator, self.rule, stage, start)
            gap = self._operator.relaxation_gap(found.operator)
        return found, progress, scale * found.prices + prices[0, :, :1], gap

    def _lift(self, day: Conditions, prices: Array) -> Array:
        """What is added to a negative price of the losses. At such a price the relaxation would
        burn all the power that the limits let it, and mean nothing.
        """
        if "price" not in day.signals or not isinstance(self._operator, RadialOperator):
            return jnp.zeros(())
        slope, curvature = self._source_cost[:, 0].mean(axis=-1)
        price = day[0].tariff[0] + slope + curvature * day.load_p[0].sum()
        level = jnp.maximum(-price, jnp.abs(prices[1:, 0]).sum() / prices[:, 0].size)
        return jnp.where(price < 0, _LEAST_PRICE * level - price, 0.0)


def _source_cost(network: Network) -> Array:
    """(2, 2, sources): the slope at zero and the curvature, each for P and for Q."""
    units = network.generators.take(np.flatnonzero(network.generators.slack))
    terms = np.stack([cost.parabolas(units.names)[1:] for cost in (units.cost_p, units.cost_q)], 1)
    return (
        np.array([1.0, 2.0])[:, None, None] * terms @ (units.node[:, None] == network.source.node)
    )


def _checked_range(group: Devices, model: Dynamics) -> Array:
    """`active_range` of a group. Refuses one whose own problem has no closed form."""
    for cost in filter(None, (model.cost_p, model.cost_q)):
        cost.parabolas(group.names, model.gives("energy") and cost is model.cost_p)
    if model.gives("energy") and (model.gives("output") or model.limits.cuts is not None):
        raise InputError(
            f"{listing(group.names)}: ADMM solves a store's day by one value of its energy, which "
            "needs limits that are a box or a circle, and no ramp"
        )
    rating = model.rating or model.limits
    sides = {k: getattr(rating, k) + np.zeros(group.size) for k in ("p_min", "p_max")}
    return active_range(rating.replace(**sides))
