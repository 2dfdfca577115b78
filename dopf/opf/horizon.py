"""Multi-period optimal power flow, for one future or for a fan of scenarios."""

from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch
from dopf.devices.operation import connected
from dopf.errors import InputError, listing
from dopf.grid import Network, radial_tree
from dopf.opf.formulations.branch_flow import BranchFlow
from dopf.opf.periods import Fan, Period
from dopf.opf.problems import FEASIBLE, UNWEIGHTED, CostWeights
from dopf.opf.sequential import Iterate, SequentialProgram
from dopf.opf.solution import WIDENED, Status
from dopf.pytree import Array

HorizonModel = Literal["auto", "socp", "ac"]


class Trajectory(NamedTuple):
    """The optimum of consecutive periods. Arrays are (scenarios, periods, ...)."""

    dispatch: Dispatch
    price_p: Array  #: the LMP: the cost of another MW drawn at each node, for a period (λ)
    price_q: Array  #: of another Mvar (μ)
    cost: Array
    excess: Array  #: by how much the network's limits had to be widened, in p.u.
    status: Status  #: in the solver's own model of the network

    @property
    def solved(self) -> bool:
        return self.status != Status.FAILED


def is_relaxed(network: Network, model: HorizonModel, weights: CostWeights) -> bool:
    """Whether a model is the SOCP. ``"auto"`` is, where that relaxation can be exact."""
    if model not in get_args(HorizonModel):
        raise InputError(f"unknown model '{model}'; use {listing(get_args(HorizonModel))}")
    if (on_flow := weights.voltage or weights.losses) and model == "socp":
        raise InputError("an objective with voltages or losses needs the model 'ac'")
    exact = radial_tree(network) is not None and network.load_models is None and not on_flow
    return exact if model == "auto" else model == "socp"


class HorizonSolver:
    """Minimises the cost of consecutive periods. It may be called from several threads at once.

    The ``model`` ``"socp"`` is the relaxation of a balanced network, whose cost is a lower bound.
    ``"ac"`` gives a local optimum of the AC problem on any network; see `SequentialProgram`.
    ``"auto"`` is the first on a radial feeder with constant-power loads, and else the second.

    Where the network's limits cannot be held they are exceeded as little as possible, so that one
    hopeless scenario does not void a program.
    """

    def __init__(
        self,
        network: Network,
        devices: Devices,
        model: HorizonModel = "auto",
        weights: CostWeights = UNWEIGHTED,
    ) -> None:
        network = connected(network, devices)
        network, devices = jax.device_get((network, devices))
        self.relaxed = is_relaxed(network, model, weights)
        if self.relaxed:
            self._period = Period(network, devices, BranchFlow, FEASIBLE, weights)
        else:
            self._sequential = SequentialProgram(network, devices, weights)
            self._period = self._sequential.period

    def solve(
        self,
        scenarios: Conditions,
        state: Any = None,
        periods: int | None = None,
        *,
        probability: Array | None = None,
        tolerance: float = 1e-7,
        horizon: int | None = None,
        start: Dispatch | None = None,
    ) -> Trajectory:
        """The dispatch with the least mean cost over ``scenarios``, which are (scenarios, periods).

        All scenarios share one decision for the first period, whose conditions are those of the
        first scenario.

        Args:
            state: The devices' ahead of the first period.
            periods: Only so many count.
            probability: Of each scenario; by default they are alike.
            horizon: In the AC model, the periods after so many have no network: no losses and no
                limits. They give what the devices are left with its value.
            start: Where the AC model's iteration sets out, broadcastable to the dispatch.
        """
        if len(scenarios.shape) != 2:
            raise InputError(f"the conditions must be (scenarios, periods), not {scenarios.shape}")
        count, periods = scenarios.shape[0], periods or scenarios.shape[1]
        probability = np.full(count, 1 / count) if probability is None else probability
        scenarios, period = jax.device_get(scenarios), self._period
        fan = period.fan(scenarios, state, periods, probability)
        if self.relaxed:
            found = self._relaxation(fan, tolerance)
        else:
            first = np.zeros((count, periods, len(period.powers)))
            first += 0.0 if start is None else np.concatenate([start.p, start.q], axis=-1)
            found = self._sequential.solve(fan, scenarios, tolerance, horizon or periods, first)
        widths = period.size, 2 * scenarios.load_p.shape[-1], 1
        blank = (np.zeros((len(fan.weight), width)) for width in widths)
        status, x, prices, further = found or Iterate(Status.FAILED, *blank)
        p, q = np.split(period.unit * x[:, period.powers][fan.copy], 2, axis=-1)
        price_p, price_q = np.split(prices[fan.copy], 2, axis=-1)
        excess = x[:, period.excess].sum(axis=1)
        return Trajectory(
            Dispatch(p, q),
            price_p,
            price_q,
            (period.cost(fan, x) + np.ravel(further))[fan.copy],
            excess[fan.copy],
            Status.INFEASIBLE if excess.max() > WIDENED else status,
        )

    def _relaxation(self, fan: Fan, tolerance: float) -> Iterate | None:
        loads, copies = self._period.slopes("load_p", "load_q"), len(fan.weight)
        priced = np.diff(loads.indptr) > 0
        if not (found := self._period.optimum(fan.program, np.tile(priced, copies), tolerance)):
            return None
        slopes = found[1].reshape(copies, -1) @ loads[priced]
        return Iterate(Status.OPTIMAL, found[0], -fan.scale / fan.weight[:, None] * slopes)
