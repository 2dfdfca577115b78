"""The check of a dispatch on the AC flow, and the nearest one that passes it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch
from dopf.flow import FlowModel
from dopf.grid import Network
from dopf.layers.admm.feeder import Feeder
from dopf.layers.admm.iteration import Rule
from dopf.layers.admm.native import Stage, cold_start, repriced, solve_stage
from dopf.layers.admm.sources import Sources, in_unit
from dopf.opf.checks import assess
from dopf.opf.samples import choose, finite, mapped
from dopf.opf.solution import Solution, Status
from dopf.pytree import Array


class Repair:
    """``reach`` is the devices' `active_range`, and ``feasibility`` the excess that is accepted."""

    def __init__(
        self, network: Network, devices: Devices, feeder: Feeder, reach: Array, feasibility: float
    ) -> None:
        self.devices, self.feeder, self.reach = devices, feeder, reach
        self.feasibility, self._flow = feasibility, FlowModel.of(network, fallback=False)
        # Traced once, whatever the batches it is used on.
        self._nearest = jax.jit(self._project)

    def __call__(self, target: Dispatch, now: Conditions, state: Any) -> tuple[Solution, Array]:
        """The dispatch to apply, with prices of zero, and which targets were repaired."""

        def check(dispatch: Dispatch) -> tuple[Dispatch, Array, Array]:
            cost, excess = assess(self._flow, self.devices, dispatch, now, None, state)
            return dispatch, cost, excess

        def repair() -> tuple[Dispatch, Array, Array]:
            nearest = Dispatch.of(mapped(self._nearest, now.shape, target.stacked, now, state))
            return check(choose(broken & finite(nearest, now.shape), nearest, target))

        checked = check(target)
        broken = checked[2] > self.feasibility / 2
        dispatch, cost, excess = jax.lax.cond(broken.any(), repair, lambda: checked)
        status = jnp.where(excess <= self.feasibility, Status.FEASIBLE, Status.INFEASIBLE)
        status, zero = jnp.where(jnp.isfinite(excess), status, Status.FAILED), 0 * now.load_p
        return Solution(dispatch, cost, excess, status, zero, zero), broken

    def _project(self, target: Array, now: Conditions, state: Any) -> Array:
        """ADMM's iteration with the AC equations, in which each device wants its target."""
        feeder, node, target = self.feeder, self.devices.node, target / self.feeder.unit
        limits = in_unit(self.devices.limits(now, state), self.reach, feeder.unit)
        ends, free = jnp.stack([limits.p_min, limits.p_max]), jnp.zeros((2, feeder.sources))
        part = Sources(limits, -target, jnp.ones_like(target), ends, 0 * ends)
        stage = Stage((part,), (tuple(range(len(node))),), node, feeder.injected(now), free, free)
        rule = Rule(1.0, True, self.feasibility / 10, 300)
        start = repriced(cold_start(feeder, node, rule.rho), np.array([-1.0, 0.0]))
        operator = start.operator.replace(dual=start.operator.dual.at[0].set(1e-2))
        start = start.replace(asked=target, compliance=jnp.ones_like(target), operator=operator)
        return feeder.unit * solve_stage(feeder, rule, True, stage, start)[0].offered
