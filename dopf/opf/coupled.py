"""The day-ahead problem of a feeder whose generators and vehicles have owners of their own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Chargers, Conditions, Devices, Dispatch, Fleet, Inverters, Vehicles
from dopf.devices.operation import check_nodes
from dopf.errors import InputError, NoSolutionError, listing
from dopf.flow import Flow
from dopf.grid import Limits, Network
from dopf.opf.coupling import Coupling, Rows, linearise
from dopf.pytree import Array, PyTree, static

OPERATOR = "operator"


class Weights(PyTree):
    """What each term of the objective is multiplied by."""

    energy: Array = 1.0  #: the price of what the source delivers
    voltage: Array = 1.0  #: the squared deviation from ``reference``, per node and step
    generation: Array = 1.0
    degradation: Array = 1.0
    reference: Array = 1.0  #: p.u.

    def total(self, terms: dict[str, Array]) -> Array:
        """The objective, from its terms by name."""
        return sum(getattr(self, name) * term for name, term in terms.items())


class Plants(PyTree):
    """What the generators' owners know. Arrays end in (generators, steps)."""

    limits: Limits
    #: (2, 3, ...): for active and for reactive power, the constant, linear and square coefficient.
    polynomial: Array


class Stays(PyTree):
    """What the vehicles' owners know, (chargers, steps). It holds for every step of a stay."""

    arrival: Array  #: the step, which tells stays apart; -1 with no vehicle
    most: Array  #: MW, the paper's pi y_max
    need: Array  #: the sum of the charging power over the stay, e / dt
    wear: Array  #: the cost of a step per squared MW

    @classmethod
    def of(cls, chargers: Chargers, conditions: Conditions) -> "Stays":
        """From the arrivals that conditions (steps,) announce."""
        _refuse_two_way(chargers)
        steps = np.arange(conditions.shape[0])
        new = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (len(steps), chargers.size)).T,
            Vehicles.arriving(conditions),
        )
        arrival = np.maximum.accumulate(np.where(new.stay > 0, steps, 0), axis=1)
        now = jax.tree.map(lambda leaf: np.take_along_axis(leaf, arrival, axis=1), new)
        present = steps < arrival + now.stay
        hours, capacity = chargers.hours, np.where(present, now.capacity, 1.0)
        rate, efficiency, degradation = (
            np.reshape(x, (-1, 1))
            for x in (-chargers.rating.p_min, chargers.charging, chargers.degradation)
        )
        need = np.maximum(now.target - now.energy, 0) / (hours * efficiency)
        wear = degradation * (hours / capacity) ** 2
        return cls(np.where(present, arrival, -1), present * rate, present * need, present * wear)

    @property
    def together(self) -> Array:
        """(chargers, steps, steps): whether two steps belong to the same stay."""
        return self.arrival[:, :, None] == self.arrival[:, None, :]

    @property
    def reachable(self) -> Array:
        """The greatest `need` that the stay can meet."""
        return (self.together * self.most[:, None, :]).sum(-1)


class Shortfall(NamedTuple):
    """A vehicle whose need cannot be met in its window."""

    charger: int
    arrival: int
    share: float  #: of its need that can
    message: str


def shortfalls(chargers: Chargers, conditions: Conditions) -> list[Shortfall]:
    """Those among the vehicles of conditions (steps,)."""
    stays, hours, found = Stays.of(chargers, conditions), chargers.hours, []
    first, reachable = stays.arrival == np.arange(conditions.shape[0]), stays.reachable
    for place in zip(*np.nonzero(first & (stays.need > reachable * (1 + 1e-9))), strict=True):
        charger, arrival = map(int, place)
        leaves = arrival + np.sum(stays.arrival[charger] == arrival)
        message = (
            f"the EV at {chargers.names[charger]} needs {1e3 * hours * stays.need[place]:.4g} kWh "
            f"between hours {arrival * hours:g} and {leaves * hours:g}, but can draw only "
            f"{1e3 * hours * reachable[place]:.4g} kWh at {1e3 * stays.most[place]:.4g} kW"
        )
        found.append(Shortfall(charger, arrival, reachable[place] / stays.need[place], message))
    return found


class CoupledProblem(PyTree):
    """One episode: each agent's own cost and limits, and the linear rows that couple them.

    Make one with `coupled_problem`, and solve it with `solve_central` or `negotiate`. For
    derivatives, `replace` the ``price`` or the ``weights``.
    """

    agents: tuple[str, ...] = static()  #: the operator, the generators, then the chargers
    rows: Rows
    coupling: Coupling
    low: Array  #: (rows,): the operator's limits, infinite where it has none
    high: Array
    reach: Array  #: (1, rows): more than the devices' ratings together can move a row
    price: Array  #: (steps,) per MWh at the source
    unit_energy: Array  #: the MWh in a step at one p.u. of power
    weights: Weights
    plants: Plants
    stays: Stays

    @classmethod
    def of(
        cls,
        network: Network,
        devices: Devices,
        conditions: Conditions,
        weights: Weights,
        around: tuple[Dispatch, Flow],
    ) -> "CoupledProblem":
        """For conditions (steps,), linearised ``around`` a dispatch and its AC flow.

        The devices are one group of `Inverters`, one of `Chargers`, or a `Fleet` of the two in
        that order. The conditions need the signal ``price``.
        """
        check_nodes(network, devices)
        generators, chargers = owners(devices)
        conditions, steps = jax.device_get(conditions), conditions.shape[0]
        units = network.generators.take(np.flatnonzero(network.generators.slack))
        if any(map(np.any, jax.tree.leaves((units.cost_p, units.cost_q)))):
            raise InputError(
                f"{network.name}: its source has a cost curve, but the operator pays the signal "
                "'price' alone; set the slack generators' costs to zero"
            )
        if "price" not in conditions.signals:
            raise InputError("the conditions have no signal 'price' for the source's energy")
        stays = Stays(np.zeros((0, steps), int), *np.zeros((3, 0, steps)))
        if chargers is not None:
            if unmet := shortfalls(chargers, conditions):
                cause = "; ".join(shortfall.message for shortfall in unmet)
                raise NoSolutionError(f"No schedule exists: {cause}.")
            stays = Stays.of(chargers, conditions)
        rows, plants = Rows.of(network), _plants(generators, conditions, network)
        v_min, v_max = (np.asarray(limit)[rows.nodes] for limit in (network.v_min, network.v_max))
        coupling = linearise(network, rows, devices.node, plants.polynomial.shape[2], *around)
        return cls(
            agents=(OPERATOR, *devices.names),
            rows=rows,
            coupling=coupling,
            low=rows.each(np.where(v_min > 0, v_min, -np.inf), -np.inf, -np.inf, -np.inf),
            high=rows.each(v_max, 1.0, np.inf, np.inf),
            reach=_reach(jax.device_get(coupling), generators, chargers, network),
            price=conditions.signals["price"][:, 0],
            unit_energy=np.max(conditions.signals.get("hours", 1.0)) * network.base_mva,
            weights=weights,
            plants=plants,
            stays=stays,
        )

    @property
    def generators(self) -> int:
        return len(self.coupling.slopes_q)

    def tightened(self, margin: float) -> "CoupledProblem":
        """With the operator's limits drawn in by ``margin`` p.u., or as far as they allow."""
        room = np.minimum(margin, (self.high - self.low) / 2)
        return self.replace(low=self.low + room, high=self.high - room)

    def terms(self, dispatch: Dispatch, rows: Array | None = None) -> dict[str, Array]:
        """The four terms of the objective, unweighted. ``rows`` default to the linear model's."""
        rows = self.coupling(dispatch) if rows is None else rows
        voltage, active = self.rows.each(1, 0, 0, 0), self.rows.each(0, 0, 1, 0)
        power = jnp.stack([dispatch.p.T, dispatch.q.T])[:, : self.generators]
        constant, slope, square = jnp.moveaxis(self.plants.polynomial, 1, 0)
        return {
            "energy": self.unit_energy * jnp.sum(self.price * (rows * active).sum(-1)),
            "voltage": jnp.sum(voltage[None] * (rows - self.weights.reference) ** 2),
            "generation": jnp.sum(constant + (slope + square * power) * power),
            "degradation": jnp.sum(self.stays.wear * dispatch.p.T[self.generators :] ** 2),
        }

    def objective(self, dispatch: Dispatch, rows: Array | None = None) -> Array:
        """The weighted sum of the `terms`, for set-points (steps, devices)."""
        return self.weights.total(self.terms(dispatch, rows))


def owners(devices: Devices) -> tuple[Inverters | None, Chargers | None]:
    """The generators and the chargers among some devices. Anything else is refused."""
    groups = devices.groups if isinstance(devices, Fleet) else (devices,)
    kinds = [type(group) for group in groups]
    if kinds not in ([Inverters], [Chargers], [Inverters, Chargers]):
        raise InputError(
            "the agents are one group of Inverters, then one of Chargers, and not "
            f"{listing([kind.__name__ for kind in kinds])}"
        )
    generators = groups[0] if isinstance(groups[0], Inverters) else None
    chargers = groups[-1] if isinstance(groups[-1], Chargers) else None
    return generators, chargers


def _refuse_two_way(chargers: Chargers) -> None:
    rating = chargers.rating
    sides = np.broadcast_arrays(rating.p_max, rating.q_min, rating.q_max, chargers.node)[:3]
    if len(wrong := np.flatnonzero(np.any(sides, axis=0))):
        raise InputError(
            f"{listing([chargers.names[k] for k in wrong])}: an agent's charger can neither "
            "discharge nor give reactive power, so its p_max and q_max must be 0"
        )


def _reach(
    coupling: Coupling, generators: Inverters | None, chargers: Chargers | None, network: Network
) -> Array:
    """From the ratings of the connections alone: the operator knows no availability and no stay."""
    p, q = [], []
    for group in generators, chargers:
        if group is None:
            continue
        rating = group.rating
        p.append(np.broadcast_to(np.maximum(-rating.p_min, rating.p_max), group.size))
        q.append(np.broadcast_to(np.maximum(-rating.q_min, rating.q_max), group.size))
    moves = [
        np.minimum(np.concatenate(most), _far(network))[: len(slopes)] @ np.abs(slopes).max(1)
        for most, slopes in ((p, coupling.slopes_p), (q, coupling.slopes_q))
    ]
    return 1e-4 + 1.1 * (moves[0] + moves[1])[None]


def _far(network: Network) -> float:
    """An agent's set must be bounded, and no generator usefully gives ten times the load."""
    return 10 * np.hypot(network.load_p, network.load_q).sum() or network.base_mva


def _plants(generators: Inverters | None, conditions: Conditions, network: Network) -> Plants:
    steps = conditions.shape[0]
    if generators is None:
        return Plants(Limits(*np.zeros((4, 0, steps))), np.zeros((2, 3, 0, steps)))
    shape = (steps, generators.size)
    own = conditions.replace(availability=conditions.availability[:, : generators.size])
    limits = jax.device_get(generators.limits(own))
    available = np.broadcast_to(limits.p_max, shape).T
    curves = [cost.parabolas(generators.names) for cost in (generators.cost_p, generators.cost_q)]
    polynomial = np.stack(curves)[..., None] + np.zeros(steps)
    pull = np.where(np.isfinite(available), np.reshape(generators.curtailment, (-1, 1)), 0.0)
    level = np.where(np.isfinite(available), available, 0.0)
    polynomial[0] += pull * np.stack([level**2, -2 * level, np.ones_like(level)])

    def spread(side: Array) -> Array:
        return np.broadcast_to(
            np.where(np.isinf(side), np.sign(side) * _far(network), side), shape
        ).T

    box = jax.tree.map(spread, limits.replace(cuts=None))
    if limits.cuts is None:
        return Plants(box, polynomial)
    cuts = np.broadcast_to(limits.cuts, (*shape, *limits.cuts.shape[-2:])).swapaxes(0, 1)
    return Plants(box.replace(cuts=cuts), polynomial)
