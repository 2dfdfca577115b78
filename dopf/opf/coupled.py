"""The day-ahead problem of a network whose devices have owners of their own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Chargers, Conditions, Devices, Dispatch, Dynamics, Inverters, groups_of
from dopf.devices.fleet import join_costs
from dopf.devices.wiring import Wiring
from dopf.errors import InputError, NoSolutionError, listing
from dopf.flow.impedance import factorise, no_load_voltage
from dopf.grid import Cost, Network
from dopf.grid.limits import wedge
from dopf.opf.linearisation import Linearisation, Quantities
from dopf.opf.needs import shortfalls, with_needs_met
from dopf.pytree import Array, Index, PyTree, static

OPERATOR = "operator"


class Weights(PyTree):
    """What each term of the objective is multiplied by."""

    energy: Array = 1.0  #: the cost of what the source delivers
    voltage: Array = 1.0  #: the squared deviation from ``reference``, per node and step
    generation: Array = 1.0  #: the cost of generators and inverters
    degradation: Array = 1.0  #: that of all other devices
    reference: Array = 1.0  #: p.u.

    def total(self, terms: dict[str, Array]) -> Array:
        """The objective, from its terms by name."""
        return sum(getattr(self, name) * term for name, term in terms.items())


class CoupledProblem(PyTree):
    """One episode: each agent's own cost and limits, and the linear rows that couple them.

    Make one with `coupled_problem`, and solve it with `solve_central` or `negotiate`. For
    derivatives, `replace` the ``price`` or the ``weights``.
    """

    agents: tuple[str, ...] = static()  #: the operator, then the devices
    paper: bool = static()  #: whether this is the paper's model; see `coupled_problem`
    generates: Index = static()  #: which devices are generators or inverters
    rows: Quantities  #: what the operator answers for, with its limits
    coupling: Linearisation  #: (steps, ...)
    reach: Array  #: (1, rows): more than the devices' ratings together can move a row
    price: Array  #: (steps,) per MWh at the source
    unit_energy: Array  #: the MWh in a step at one p.u. of power
    source_cost: Cost  #: of the last rows, the source's P and Q, in p.u.
    weights: Weights
    dynamics: Dynamics  #: what the owners know. Its limits are finite, and hold any power factor.
    around: Dispatch  #: where the ``coupling`` is exact
    #: (steps, devices): the cost of the losses that the coupling lacks, per squared MVA from there.
    loss_curvature: Array
    #: A typical cost of a MW for a step, over a typical device's MW. It scales the agents' steps.
    typical_curvature: Array

    @classmethod
    def of(
        cls,
        network: Network,
        devices: Devices,
        conditions: Conditions,
        weights: Weights,
        rows: Quantities,
        coupling: Linearisation,
        around: Dispatch,
        paper: bool,
    ) -> "CoupledProblem":
        """For conditions (steps,), and a ``coupling`` that was taken ``around`` a dispatch."""
        conditions, coupling = jax.device_get((conditions, coupling))
        dynamics, source_cost = described(network, devices, conditions)
        generates = generators(devices)
        if paper and not generates.all():
            if unmet := shortfalls(groups_of(devices)[-1], conditions):
                cause = "; ".join(shortfall.message for shortfall in unmet)
                raise NoSolutionError(f"No schedule exists: {cause}.")
            dynamics = with_needs_met(dynamics, ~generates)

        # An agent's set must be bounded, and no device usefully gives ten times the load.
        far = 10 * np.hypot(network.load_p, network.load_q).sum() or network.base_mva
        # From the ratings alone: the operator knows no availability and no stay.
        rating = dynamics.rating
        most = np.maximum([-rating.p_min, -rating.q_min], [rating.p_max, rating.q_max]).clip(0, far)
        reach = 1e-4 + 1.1 * (np.abs(coupling.slopes).max(0) * most).sum((1, 2))

        steps, dynamics = conditions.shape[0], _bounded(dynamics, far)
        price = np.broadcast_to(conditions.signals.get("price", 0.0), (steps, 1))[:, 0]
        unit_energy = np.max(conditions.signals.get("hours", 1.0)) * network.base_mva
        size = np.minimum(np.asarray(sizes(dynamics)), far / 10)
        marginal = _marginal(source_cost, coupling.offset[:, -2 * rows.sources :])
        tariff = (
            np.abs(unit_energy * price + marginal[:, : rows.sources].mean(1)) / network.base_mva
        )
        own = np.abs(_marginal(dynamics.cost_p, size)) + dynamics.weight * size
        typical = weights.energy * tariff.mean() or np.median(own) or 1.0
        losses = np.zeros(devices.size) if paper else _loss_curvature(network, devices.wiring, size)
        return cls(
            agents=(OPERATOR, *devices.names),
            paper=paper,
            generates=generates,
            rows=rows,
            coupling=coupling,
            reach=reach[None],
            price=price,
            unit_energy=unit_energy,
            source_cost=source_cost,
            weights=weights,
            dynamics=dynamics,
            around=around,
            loss_curvature=np.outer(tariff, losses),
            typical_curvature=typical / size.mean(),
        )

    @property
    def device_weights(self) -> Array:
        """(devices,): what each one's cost is multiplied by."""
        return jnp.where(self.generates, self.weights.generation, self.weights.degradation)

    def tightened(self, margin: float) -> "CoupledProblem":
        """With the operator's limits drawn in by ``margin`` p.u., or as far as they allow."""
        rows = self.rows
        room = np.minimum(margin, (rows.upper - rows.lower) / 2)
        return self.replace(rows=rows.replace(lower=rows.lower + room, upper=rows.upper - room))

    def terms(self, dispatch: Dispatch, rows: Array | None = None) -> dict[str, Array]:
        """The four terms of the objective, unweighted. ``rows`` default to the linear model's."""
        return _terms(self, dispatch, self.coupling(dispatch) if rows is None else rows)

    def objective(self, dispatch: Dispatch, rows: Array | None = None) -> Array:
        """The weighted sum of the `terms`, for set-points (steps, devices)."""
        return self.weights.total(self.terms(dispatch, rows))

    def further_losses(self, dispatch: Dispatch) -> Array:
        """The cost of the losses that the coupling lacks, which is part of the term ``energy``."""
        away = (dispatch.p - self.around.p) ** 2 + (dispatch.q - self.around.q) ** 2
        return (self.loss_curvature * away).sum()

    def parabolas(self) -> tuple[Array, Array]:
        """The objective's linear and square coefficients: the operator's and the devices'.

        They are (2, steps, rows) and (2, 2, steps, devices), with P and Q on the second axis. What
        a piecewise-linear cost adds to its first segment is left out, as are the stores' targets.
        """
        weights, kinds, curve = self.weights, self.rows.kinds, self.source_cost
        source = jnp.stack([curve.polynomial[:, 1] + curve.slopes[:, 0], curve.polynomial[:, 2]])
        source = jnp.pad(source, ((0, 0), (len(kinds) - source.shape[1], 0)))
        tariff = jnp.outer(self.price * self.unit_energy, kinds == "source_p")
        voltage = jnp.outer(jnp.array([-2 * weights.reference, 1.0]), kinds == "voltage")
        operator = weights.energy * (source[:, None] + jnp.stack([tariff, 0 * tariff]))
        at = jnp.stack([self.around.p, self.around.q])
        losses = weights.energy * self.loss_curvature[None, None] * jnp.stack([-2 * at, 0 * at + 1])
        own = self.dynamics.parabolas().swapaxes(0, 1)[1:] * self.device_weights[None, None, None]
        return operator + weights.voltage * voltage[:, None], own + losses


def described(network: Network, devices: Devices, conditions: Conditions) -> tuple[Any, Cost]:
    """The devices' `Dynamics` and the source's cost, or an `InputError`, if not convex."""
    dynamics = jax.device_get(_dynamics(devices, conditions))
    source = _source_cost(network)
    _refuse_other_costs(source, (f"the source of {network.name}",) * len(source.slopes))
    _refuse_other_costs(dynamics.cost_p, devices.names)
    _refuse_other_costs(dynamics.cost_q, devices.names)
    return dynamics, source


def generators(devices: Devices) -> Index:
    """A mask of the generators and inverters."""
    return np.concatenate([np.full(x.size, isinstance(x, Inverters)) for x in groups_of(devices)])


def fits_paper(network: Network, devices: Devices, conditions: Conditions) -> bool:
    """Whether the paper's model describes a case; see `coupled_problem`."""
    groups, cost = groups_of(devices), _source_cost(network)
    if [type(group) for group in groups] not in ([Inverters], [Chargers], [Inverters, Chargers]):
        return False
    lacking = [network.regulated_nodes.size, cost.polynomial, cost.slopes]
    if isinstance(last := groups[-1], Chargers):
        lacking += [last.rating.p_max, last.rating.q_min, last.rating.q_max]
    return "price" in conditions.signals and not any(map(np.any, lacking))


@jax.jit
def sizes(dynamics: Dynamics) -> Array:
    """(devices,): each one's largest MW or Mvar in any step, and above zero."""
    limits = dynamics.limits
    most = abs(jnp.stack([limits.p_min, limits.p_max, limits.q_min, limits.q_max])).max((0, 1))
    return jnp.maximum(most, 1e-4 * most.max() + 1e-9)


def stored(dynamics: Dynamics, gain: Array) -> Array:
    """The MWh in each store after each step, (steps, devices), if the steps add ``gain``."""

    def step(energy: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        return (given[0] * energy + given[1],) * 2

    return jax.lax.scan(step, dynamics.energy, (dynamics.kept, dynamics.inflow + gain))[1]


_dynamics = jax.jit(lambda devices, conditions: devices.dynamics(conditions))


@jax.jit
def _terms(problem: CoupledProblem, dispatch: Dispatch, rows: Array) -> dict[str, Array]:
    dynamics, kinds, (p, q) = problem.dynamics, problem.rows, (dispatch.p, dispatch.q)
    own = dynamics.cost(p, q, stored(dynamics, dynamics.gain(p))).sum(0)
    bought = problem.unit_energy * jnp.sum(problem.price * rows[:, kinds.rows("source_p")].sum(1))
    curve = problem.source_cost(rows[:, -2 * kinds.sources :]).sum()
    return {
        "energy": bought + curve + problem.further_losses(dispatch),
        "voltage": jnp.sum((rows[:, kinds.rows("voltage")] - problem.weights.reference) ** 2),
        "generation": jnp.where(problem.generates, own, 0.0).sum(),
        "degradation": jnp.where(problem.generates, 0.0, own).sum(),
    }


def _refuse_other_costs(cost: Cost, names: tuple[str, ...]) -> None:
    polynomial = np.asarray(cost.polynomial)
    if len(wrong := np.flatnonzero(polynomial[:, 3:].any(1) | (polynomial[:, 2] < 0))):
        raise InputError(
            f"{listing(sorted({names[k] for k in wrong}))}: this method needs linear or convex "
            "quadratic costs, which may have linear segments added; with a concave or cubic term, "
            "an agent's problem may not be convex"
        )


def _source_cost(network: Network) -> Cost:
    """The slack generators' curves for P at each node of the source, then for Q, by p.u."""
    units = network.generators.take(np.flatnonzero(network.generators.slack))
    place, base = network.source.node[:, None] == units.node, network.base_mva
    cost = join_costs(jax.tree.map(lambda x: place @ np.asarray(x), [units.cost_p, units.cost_q]))
    powers = base ** np.arange(cost.polynomial.shape[1])
    return cost.replace(polynomial=powers * cost.polynomial, slopes=base * cost.slopes)


def _marginal(cost: Cost, power: Array) -> Array:
    """Roughly the derivative of some curves."""
    return cost.polynomial[:, 1] + 2 * cost.polynomial[:, 2] * power + cost.slopes.mean(1)


def _bounded(dynamics: Dynamics, far: float) -> Dynamics:
    """With ``far`` MW for each infinite limit, and each fixed power factor as two cuts."""
    limits = dynamics.limits
    cuts, box = limits.cuts, limits.replace(cuts=None)
    box = jax.tree.map(lambda side: np.where(np.isinf(side), np.sign(side) * far, side), box)
    if dynamics.tied.any():
        tie = np.array(wedge(dynamics.q_per_p, dynamics.q_per_p))
        tie[~dynamics.tied] = 0, 0, np.inf
        tie = np.broadcast_to(tie, (*box.p_min.shape, 2, 3))
        cuts = tie if cuts is None else np.concatenate([cuts, tie], axis=-2)
    return dynamics.replace(limits=box.replace(cuts=cuts))


@jax.jit
def _loss_curvature(network: Network, wiring: Wiring, size: Array) -> Array:
    """MW lost per squared MVA of each device: a diagonal that dominates the real part of Z-bus."""
    # Each leg's current, turned as at no load where a device has several.
    factors, nodes = factorise(network), np.arange(network.size)[:, None]
    legs = (nodes == wiring.node) - 1.0 * (nodes == wiring.other) + 0j
    if not wiring.plain:
        across = legs.T @ no_load_voltage(network, factors)[:, 0]
        legs = (legs * wiring.share / across.conj()) @ np.eye(wiring.size)[wiring.owner]
    impedance = legs.conj().T @ factors(legs)
    return jnp.abs(impedance.real) @ size / (size * network.base_mva)
