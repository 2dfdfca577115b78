"""What the parts of a problem share while they are being stated."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch
from dopf.devices.operation import connected
from dopf.flow import FlowModel
from dopf.grid import Network
from dopf.opf.checks import host_flow
from dopf.opf.program import Expression, Inputs, Program
from dopf.pytree import Array

if TYPE_CHECKING:
    from dopf.opf.formulations.base import Formulation

#: States one part of a problem: some constraints, or a cost.
Part: TypeAlias = Callable[["Model"], None]


class Model:
    """A network and its devices, in one formulation and one program.

    ``p`` and ``q`` are the devices' set-points in MW and Mvar, (periods, devices). ``grid`` has
    the network's quantities. ``around`` holds the complex voltages at which a local solver starts
    and a linear model is taken; by default those of the network's own load.
    """

    def __init__(
        self,
        network: Network,
        devices: Devices,
        program: Program,
        formulation: Callable[["Model"], "Formulation"],
        parts: Iterable[Part] = (),
        around: Array | None = None,
    ) -> None:
        network = connected(network, devices)
        self.network, self.devices, self.program = network, devices, program
        self._around = around
        #: The MVA that the solver sees as 1. A file's base can be far from the powers in play.
        self.unit, sizes = _typical_powers(network, devices, program.nominal)
        #: The MVA that each node may typically draw or inject.
        self.node_power = np.hypot(network.load_p, network.load_q)
        owner, node, share = devices.wiring.ends
        np.add.at(self.node_power, node, sizes[owner] * share)
        self.p_per_unit = program.variable("p_per_unit", devices.size)
        self.q_per_unit = program.variable("q_per_unit", devices.size)
        self.p: Expression = self.unit * self.p_per_unit
        self.q: Expression = self.unit * self.q_per_unit
        self.grid = formulation(self)
        for part in parts:
            part(self)

    def constrain(self, constraint: Any, name: str | None = None) -> None:
        """Add a CVXPY constraint. Its multiplier is reported under ``name``."""
        self.program.constrain(name, constraint)

    def add_cost(self, cost: Expression) -> None:
        """Add the sum of an expression's entries to the objective."""
        self.program.costs.append(self.program.total(cost))

    def variable(self, name: str, size: int = 1) -> Expression:
        """A new unknown, (periods, size)."""
        return self.program.variable(name, size)

    def parameter(self, name: str, size: int = 1) -> Expression:
        """Numbers, (periods, size), that the caller gives by name with every solve."""
        self.program.nominal.extra[name] = np.zeros((self.program.periods, size))
        return self.program.parameter(name, size, lambda inputs: inputs.extra[name])

    @property
    def around(self) -> Array:
        if self._around is None:
            self._around = operating_point(FlowModel.of(self.network))
        return self._around

    def dispatch(self, values: dict[str, Array]) -> Dispatch:
        """The set-points among the values of the program's variables."""
        nothing = values["supply_p"][..., :0]
        return Dispatch(*(self.unit * values.get(f"{x}_per_unit", nothing) for x in "pq"))

    def source_power(self, values: dict[str, Array]) -> tuple[Array, Array]:
        """What the source delivers at each of its nodes, in MW and Mvar."""
        return self.unit * values["supply_p"], self.unit * values["supply_q"]


def nominal_inputs(network: Network, devices: Devices, periods: int = 1) -> Inputs:
    """The network's own load in every period."""
    return Inputs.nominal(Conditions.nominal(network, devices), devices, periods)


def operating_point(model: FlowModel) -> Array:
    """Complex voltages at the network's own load or, where that has no flow, at a share of it."""
    network = model.network
    for share in 1.0, 0.3, 0.0:
        loads = {"load_p": share * network.load_p, "load_q": share * network.load_q}
        if (flow := jax.device_get(host_flow(model, **loads))).converged:
            return np.asarray(flow.vm * np.exp(1j * np.deg2rad(flow.va)), complex)
    return np.exp(1j * np.deg2rad(network.source.va[0] - 120 * np.maximum(network.phase - 1, 0)))


def _typical_powers(network: Network, devices: Devices, nominal: Inputs) -> tuple[float, Array]:
    """One for the network as a whole, and one for each device."""
    load = np.linalg.norm([network.load_p, network.load_q])
    limits = devices.limits(nominal.conditions, nominal.state)
    sides = limits.p_min, limits.p_max, limits.q_min, limits.q_max
    box = np.abs([np.broadcast_to(side, nominal.target.p.shape) for side in sides])
    sizes = np.where(np.isfinite(box), box, 0.0).max(axis=0)
    size = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    # Files write a large number for "no limit", so the devices count only up to a point.
    unit = float(np.clip(size, load, 10 * load) or size or network.base_mva)
    return unit, np.minimum(box.max(axis=(0, 1)), 3 * unit)
