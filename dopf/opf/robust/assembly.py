"""From the devices' `Dynamics` on a linearised grid to a `RobustProblem`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from dopf.devices import Conditions, Devices, Dynamics
from dopf.devices.dynamics import PER_STEP
from dopf.flow.model import AC_METHODS
from dopf.opf.device_rows import DeviceRows
from dopf.opf.robust.grid import LinearGrid
from dopf.opf.robust.problem import Affine, RobustProblem
from dopf.opf.sparse import entries
from dopf.opf.statement import Statement, Values
from dopf.pytree import Array, Index

#: A circle becomes the 16-gon within it: every ``|a p + b q|`` is at most the radius.
_ANGLES = np.arange(1, 16, 2) * np.pi / 16
_POLYGON = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1) / np.cos(_ANGLES[0])


class Future(NamedTuple):
    """What the steps after a plan make of its last one. Each field is (..., devices)."""

    energy: Array  #: the value of a MWh in store
    output: Array  #: the value of a MW of output, from which a generator ramps on
    scheduled: Array  #: the MW at which those values hold
    stiffness: Array  #: the price of the square of the MW away from that


def assemble(
    grid: LinearGrid,
    devices: Devices,
    conditions: Conditions,
    state: Any,
    setpoints: Array,
    shifts: Conditions | None = None,
    future: Future | None = None,
    *,
    memory: int | None = None,
) -> RobustProblem:
    """The problem of as many periods as ``setpoints`` has rows, with the grid linearised at those.

    ``shifts``, (sources, periods), are how the conditions move per unit of each error.
    """
    periods, sources = len(setpoints), 0 if shifts is None else shifts.shape[0]
    dynamics, moves = jax.tree.map(np.asarray, _described(devices, conditions, state, shifts))
    steps = {name: getattr(dynamics, name) for name in ("limits", *PER_STEP)}
    dynamics = dynamics.replace(**jax.tree.map(lambda x: x[:periods], steps))
    if future is None:  # deferred load is charged at the end of the plan, if not before
        due = dynamics.due.copy()
        due[-1] += (dynamics.surplus > 0) & ~due.any(axis=0)
        dynamics = dynamics.replace(due=due)
    statement, reactive = Statement(periods, sources), grid.model.method != "dc"
    stated = DeviceRows(statement, devices.names, dynamics, moves[:, :, :periods], reactive)
    p, q = stated.p, stated.q

    tangent, effects = grid.tangent(conditions, setpoints, shifts)
    rows = statement.uncertain(tangent.offset, effects)
    rows += p.mixed(tangent.slopes[:, :, 0]) + q.mixed(tangent.slopes[:, :, 1])
    on_grid = statement.limit(rows, grid.lower, grid.upper, grid.labels, tangent.converged[:, None])
    source = statement.inputs(np.ones((periods, 1), bool))
    more = np.zeros((0, periods)) if shifts is None else shifts.load_p.sum(-1)
    demand = statement.uncertain(grid.demand(conditions)[:periods, None], more[..., None])
    supply = p.mixed(np.ones((periods, 1, devices.size))) + source
    balance = statement.limit(supply - demand, 0.0, 0.0, [("the balance", "MW")])
    floors, links = stated.ranges(), _further_limits_and_costs(stated, future)
    supplied = _source(statement, source, grid, conditions)
    widths = dynamics.limits.p_max - dynamics.limits.p_min
    matrices, (first, last) = statement.matrices(), np.hstack(statement.spans)
    lower, upper, direct, period = map(np.concatenate, zip(*statement.limits, strict=True))
    one, other, factor = matrices.squares
    return RobustProblem(
        periods=periods,
        sources=sources,
        input_since=first,
        input_period=last,
        curvature=sparse.csr_array((2.0 * factor, (one, other)), (statement.size,) * 2),
        slope=matrices.cost,
        constant=float(statement.constant),
        setpoints=_setpoints(p, q, statement.size),
        quantities=Affine(matrices.linear, direct),
        lower=lower,
        upper=upper,
        period=period,
        labels=statement.labels,
        grid_rows=on_grid,
        source_rows=np.hstack([balance, supplied]),
        link_rows=links,
        floors=floors,
        ranges=np.where(dynamics.stores | dynamics.ramping, widths.max(axis=0), 0.0),
        memory=memory,
    )


def _further_limits_and_costs(stated: DeviceRows, future: Future | None) -> Index:
    """Gives the rows that link each period's energy and output to the next period."""
    statement, dynamics, p, q = stated.statement, stated.dynamics, stated.p, stated.q
    if (radius := dynamics.limits.s_max) is not None:
        for a, b in _POLYGON if q.weights.any() else [(1.0, 0.0)]:
            stated.limit("apparent power", "MVA", p * a + q * b, -radius, radius)
    for values, cost in (p, dynamics.cost_p), (q, dynamics.cost_q):
        assert cost is not None
        fixed, linear, square = cost.parabolas(stated.names, dynamics.stores & (values is p))
        statement.add_cost(values, square, linear)
        statement.constant += fixed.sum() * statement.periods
    statement.add_cost(stated.discharged, linear=stated.wear)
    statement.add_cost(stated.preferred - p, dynamics.weight * dynamics.scale**2, dynamics.price)
    period = np.arange(statement.periods)[:, None]
    links, last = np.full((2, *dynamics.kept.shape), -1), period == statement.periods - 1
    if dynamics.ramping.any():
        links[1, :-1] = stated.ramps()[1:]
    if dynamics.stores.any():
        # The first period's range of power is that which the energy allows.
        energy, links[0] = stated.stores(bounded=period > 0)
        statement.add_cost(energy, linear=0.0 if future is None else -future.energy * last)
    if future is not None:
        statement.add_cost(p + -future.scheduled, future.stiffness * last, -future.output * last)
    return links


def _setpoints(p: Values, q: Values, size: int) -> Affine:
    """In the order (periods, 2, devices), for so many inputs."""
    direct = np.hstack([p.direct, q.direct])
    place = np.arange(np.prod(direct.shape[:2])).reshape(len(direct), 2, -1, 1)
    rows, columns, weights = entries([(place[:, 0], *p.term), (place[:, 1], *q.term)], 3)
    matrix = sparse.csr_array((weights, (rows, columns)), (place.size, size))
    return Affine(matrix, direct.reshape(place.size, -1))


@jax.jit
def _described(
    devices: Devices, conditions: Conditions, state: Any, shifts: Conditions | None
) -> tuple[Dynamics, Array]:
    """With the slopes of ``p_min``, ``p_max`` and ``preferred``, (3, sources, periods, devices).

    The first limits of a store are those that its energy allows.
    """

    def described(conditions: Conditions) -> tuple[Array, Dynamics]:
        found, now = devices.dynamics(conditions, state), devices.limits(conditions[0], state)
        first = found.stores & (np.arange(conditions.shape[0])[:, None] == 0)
        low = jnp.where(first, now.p_min, found.limits.p_min)
        high = jnp.where(first, now.p_max, found.limits.p_max)
        found = found.replace(limits=found.limits.replace(p_min=low, p_max=high))
        return jnp.stack([low, high, found.preferred]), found

    if shifts is None:
        bounds, found = described(conditions)
        return found, bounds[:, None][:, :0]
    _, slopes, found = jax.linearize(described, conditions, has_aux=True)
    return found, jax.vmap(slopes, out_axes=1)(shifts)


def _source(statement: Statement, p: Values, grid: LinearGrid, conditions: Conditions) -> Index:
    """The source as one generator, whose nodes share its active power equally."""
    network = grid.model.network
    units = network.generators.take(np.flatnonzero(network.generators.slack))
    fixed, linear, square = units.cost_p.parabolas(units.names).sum(axis=1)
    count, low, high = len(network.source.node), -np.inf, np.inf
    if len(units.names) == count and grid.model.method not in AC_METHODS:
        low, high = np.sum(units.limits.p_min), np.sum(units.limits.p_max)
    price = linear / count + conditions.tariff[: statement.periods]
    statement.add_cost(p, square / count**2, price)
    statement.constant += fixed * statement.periods
    return statement.limit(p, low, high, [("the p of the source", "MW")])
