"""What links an agent's steps: its state equation, its ramps, and the segments of its cost.

No closed form solves a day with all of those. So the agent keeps *copies* of its set-point, energy,
charging, discharging and rise, each of which has one simple limit or cost. Every iteration makes
one Douglas-Rachford step between those and the linear equations that tie the copies together. With
`LinkADMM` that step is part of the same splitting as the links', so it converges as that does.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Dynamics
from dopf.layers.consensus import local
from dopf.opf.coupled import CoupledProblem, stored
from dopf.pytree import Array, Index, PyTree, static

#: The set-point, the charging, the discharging, the energy, the rise, and the set-point again.
COPIES = 6
_RELAXATION = 1.5
#: Beside the set-point's, the firmness of an energy that has a target, and of the charging.
_PINNED, _CHARGING = 10.0, 0.3


def linked_devices(problem: CoupledProblem) -> Index:
    """The devices that keep copies. The paper's chargers need none; see `local.charge`."""
    own = problem.dynamics
    segments = (problem.generates | (not problem.paper)) & (own.cost_p.slopes.shape[1] > 1)
    return np.flatnonzero(segments | (own.stores | own.ramping) & (not problem.paper))


class Splitting(PyTree):
    """Copies are (`COPIES`, steps, linked devices), in MW; the energy in MW times a step."""

    devices: Index = static()
    own: Dynamics  #: of those devices, with their weights in their costs
    firmness: Array  #: the cost per squared MW of a copy's distance from its anchor
    decay: Array  #: (devices, steps, steps): the share of a step's gain that a later one still has
    idle: Array  #: the copies without any charging or discharging
    inverse: Array  #: (devices, 2 steps, 2 steps): of the normal equations of `project`

    @classmethod
    def of(cls, problem: CoupledProblem, firmness: Array) -> "Splitting":
        """``firmness`` is that of each device's set-point, (devices,)."""
        devices, whole = linked_devices(problem), problem.dynamics
        weights, steps = problem.device_weights[devices], len(whole.kept)
        rest = whole.replace(limits=whole.limits.replace(cuts=None), cost_p=None, cost_q=None)
        own = jax.tree.map(lambda x: jnp.asarray(x)[..., devices], rest.replace(rating=None))
        unit = jnp.where(own.charging > 0, own.charging, 1.0)
        energies = "energy", "inflow", "energy_min", "energy_max", "target"
        own = own.replace(
            **{x: getattr(own, x) / unit for x in (*energies, "charging", "discharging")},
            **{x: getattr(own, x) * weights * unit**2 for x in ("shortfall", "surplus")},
            cost_p=jax.tree.map(lambda x: weights[:, None] * x[devices], whole.cost_p),
        )
        # The energy's bounds hold at few steps, and elsewhere its copy only slows the others.
        pinned = (own.due > 0) | (own.energy_min == own.energy_max)
        level = whole.stores[devices] * jnp.where(pinned, _PINNED, 1 / steps)
        parts = (
            1.0,
            _CHARGING,
            _CHARGING,
            level,
            whole.ramping[devices],
            own.cost_p.slopes.shape[1] > 1,
        )
        shares = jnp.stack([jnp.broadcast_to(x, level.shape) for x in parts]) + 1e-9
        empty, pulses = (
            own.replace(energy=0 * unit, inflow=0.0),
            jnp.eye(steps)[..., None] + 0 * unit,
        )
        decay = jax.vmap(lambda gain: stored(empty, gain))(pulses).T
        idle = (
            jnp.zeros_like(shares).at[3].set(stored(own, 0 * own.inflow)).at[4, 0].set(-own.output)
        )
        firm = jax.lax.stop_gradient(firmness[devices] * shares)
        partial = cls(devices, own, firm, decay, idle, None)
        units = jnp.eye(2 * steps).reshape(-1, 2, steps, 1) + 0 * unit
        normal = jax.vmap(lambda x: partial._gathered(partial._copies(x)))(units)
        return partial.replace(inverse=jnp.linalg.inv(normal.reshape(2 * steps, 2 * steps, -1).T))

    def advance(self, anchors: Array, p: Array) -> Array:
        """The next anchors, given the set-points ``p`` that answered ``anchors[0]``."""
        own, firm = self.own, self.firmness
        most = jnp.maximum(jnp.stack([-own.limits.p_min, own.limits.p_max]), 0.0)
        bend = 2 * own.due * jnp.where(anchors[3] < own.target, own.shortfall, own.surplus)
        energy = (firm[3] * anchors[3] + bend * own.target) / (firm[3] + bend)
        copies = [
            p,
            *local.within_triangle(anchors[1:3], most),
            local.clip(energy, own.energy_min, own.energy_max),
            local.clip(anchors[4], -own.ramp_down, own.ramp_up),
            local.on_segments(own.cost_p, lambda more: anchors[5] - more / firm[5]),
        ]
        nearest = jnp.stack(copies)
        return anchors + _RELAXATION * (self.project(2 * nearest - anchors) - nearest)

    def project(self, copies: Array) -> Array:
        """The nearest copies that satisfy the linear equations."""
        pull = self._gathered(copies - self.idle)
        flat = pull.reshape(-1, pull.shape[-1]).T
        powers = jnp.einsum("dij,dj->di", self.inverse, flat, precision="highest")
        return self.idle + self._copies(powers.T.reshape(pull.shape))

    def _copies(self, powers: Array) -> Array:
        """What charging and discharging, (2, steps, devices), add to the copies."""
        (charge, discharge), own = powers, self.own
        p, gain = discharge - charge, own.charging * charge - own.discharging * discharge
        energy = jnp.einsum("dts,sd->td", self.decay, gain, precision="highest")
        return jnp.stack([p, charge, discharge, energy, jnp.diff(p, axis=0, prepend=0 * p[:1]), p])

    def _gathered(self, copies: Array) -> Array:
        """The transpose of `_copies`, weighted by their firmness."""
        return jax.linear_transpose(self._copies, copies[:2])(self.firmness * copies)[0]
