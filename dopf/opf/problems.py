"""Problems, each as the list of its parts. The equations are the formulations' and the devices'."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dopf.devices import Devices, Inverters
from dopf.opf import resources  # noqa: F401 (it registers the devices with a memory)
from dopf.opf.members import groups
from dopf.opf.model import Model, Part
from dopf.opf.units import add_curves, device_constraints, device_cost


def device_limits(model: Model) -> None:
    """The devices stay within what they can do."""
    device_constraints(model.devices, model)


def held_voltages(model: Model) -> None:
    """The source and the regulating generators hold their voltages, as in a power flow."""
    model.grid.hold(np.concatenate([model.network.slack_nodes, model.network.regulated_nodes]))


def unlimited_sources_held(model: Model) -> None:
    """The voltage of a balanced network's slack node is free between its limits, if it has both."""
    network, nodes = model.network, model.network.slack_nodes
    limited = (network.v_min[nodes] > 0) & np.isfinite(network.v_max[nodes]) & network.balanced
    model.grid.hold(nodes[~limited])


def voltage_limits(model: Model) -> None:
    model.grid.limit_voltages()


def branch_ratings(model: Model) -> None:
    model.grid.limit_branches()


def angle_limits(model: Model) -> None:
    model.grid.limit_angles()


def source_limits(model: Model) -> None:
    """The slack generators stay within their limits."""
    model.grid.limit_source()


class CostWeights(NamedTuple):
    """What each term of a step's cost counts. The terms are those of `dopf.Objective`."""

    energy: float = 1.0
    generation: float = 1.0
    degradation: float = 1.0
    voltage: float = 0.0
    losses: float = 0.0
    reference: float = 1.0  #: p.u., from which ``voltage`` counts

    def of(self, group: Devices) -> float:
        """The weight of one kind of device."""
        return self.generation if isinstance(group, Inverters) else self.degradation


UNWEIGHTED = CostWeights()


def operating_cost(model: Model, weights: CostWeights = UNWEIGHTED) -> None:
    """What the devices and the source charge. The terms that need a flow are left out."""
    program = model.program
    sizes: list[float] = []

    def add(weight: float, cost: Callable[[Model], list[float]], own: Model) -> None:
        first = len(program.costs)
        sizes.extend(weight * size for size in cost(own) if weight)
        program.costs[first:] = [weight * term for term in program.costs[first:]]

    for own in groups(model):
        add(weights.of(own.devices), functools.partial(device_cost, own.devices), own)
    add(weights.energy, _source_cost, model)
    program.cost_unit = float(np.median(sizes)) if sizes else 1.0


def _source_cost(model: Model) -> list[float]:
    units, p, q = model.grid.slack_generators()
    free = np.full(len(units.names), -np.inf)
    sizes = add_curves(model, "source_p", units.names, units.cost_p, p, units.limits.p_min)
    sizes += add_curves(model, "source_q", units.names, units.cost_q, q, free)
    program, sources = model.program, len(model.network.source.node)
    tariff = program.parameter("source_price", sources, lambda inputs: inputs.conditions.tariff)
    program.costs.append(program.total(program.times(tariff, model.grid.source_p)))
    return sizes


def total_generation(model: Model) -> None:
    """The active power of the devices and the source: the load plus the losses."""
    program = model.program
    program.cost_unit = model.unit
    program.costs += [program.total(model.p), program.total(model.grid.source_p)]


def distance_to_target(model: Model) -> None:
    """Half the squared distance to the target dispatch, less its constant term."""
    program, size = model.program, model.devices.size
    program.cost_unit = model.unit**2
    targets = (
        program.parameter("target_p", size, lambda inputs: inputs.target.p),
        program.parameter("target_q", size, lambda inputs: inputs.target.q),
    )
    for power, target in zip((model.p_per_unit, model.q_per_unit), targets, strict=True):
        program.costs.append(program.powers(np.full(size, model.unit**2 / 2), power, 2))
        program.costs.append(-model.unit * program.total(program.times(target, power)))


#: The dispatches that a power flow finds within the limits.
FEASIBLE: tuple[Part, ...] = (device_limits, held_voltages, voltage_limits, branch_ratings)
#: The cheapest of them.
DISPATCH: tuple[Part, ...] = (*FEASIBLE, operating_cost)
#: The nearest of them.
PROJECTION: tuple[Part, ...] = (*FEASIBLE, distance_to_target)
_CASE_LIMITS: tuple[Part, ...] = (
    device_limits,
    source_limits,
    unlimited_sources_held,
    voltage_limits,
    branch_ratings,
    angle_limits,
)
#: MATPOWER's optimal power flow.
CASE: tuple[Part, ...] = (*_CASE_LIMITS, operating_cost)
#: The same for a network with no costs.
UNPRICED_CASE: tuple[Part, ...] = (*_CASE_LIMITS, total_generation)
