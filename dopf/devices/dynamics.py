"""The one description of a device, which the simulator and every optimiser read."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from dopf.grid import Cost, Limits
from dopf.grid.limits import wedge
from dopf.pytree import Array, Index, PyTree, static

#: The arrays of `Dynamics` that may change from step to step, and those that may not.
PER_STEP = (
    *("preferred", "scale", "price", "kept", "inflow", "energy_min", "energy_max"),
    *("target", "due", "ramp_down", "ramp_up", "band_min", "band_max", "band_price"),
)
PER_DEVICE = (
    *("weight", "charging", "discharging", "shortfall", "surplus"),
    *("energy", "output", "q_per_p"),
)
#: The flags of `Dynamics`, each with the field whose presence it records.
FLAGS = {"stores": "energy", "ramping": "output", "tied": "q_per_p", "banded": "band_price"}
#: MWh outside a band that are only the rounding of a set-point, and have no price or gradient.
_ROUNDING = 1e-12


class Dynamics(PyTree, kw_only=True):
    """The limits, the linear state equation and the convex cost of a group of devices.

    In a step, the set-point ``(p, q)`` lies within ``limits``, and the stored energy moves from
    ``energy`` to ``e``::

        e = kept * energy + inflow + charging * max(-p, 0) - discharging * max(p, 0)
        energy_min <= e <= energy_max
        -ramp_down <= p - output <= ramp_up
        q = q_per_p * p

    The step costs::

        cost_p(p) + cost_q(q) + price * (preferred - p) + weight * (scale * (preferred - p))**2
        + due * (shortfall * max(target - e, 0)**2 + surplus * max(e - target, 0)**2)
        + band_price * (max(band_min - e, 0) + max(e - band_max, 0))

    `Devices.describe` gives this for one step, with only the fields that apply, by keyword. Without
    ``energy``, ``output`` or ``q_per_p``, the lines that name them fall away. `Devices.dynamics`
    gives it for consecutive steps, with every field filled in: those marked *per step* are then
    (steps, devices), and the others (devices,). Only fields per step may depend on the conditions
    or on the clocks in the state, and only ``energy`` and ``output`` on earlier set-points.
    """

    limits: Limits  #: per step: MW and Mvar, whatever the ``energy`` and the ``output`` are
    #: Limits that contain those of every step. A store with losses needs them if ``limits`` vary.
    rating: Limits | None = None
    q_per_p: Array = None  #: Mvar per MW, at a fixed power factor

    cost_p: Cost | Any = None
    cost_q: Cost | Any = None
    preferred: Array = 0.0  #: per step: MW
    price: Array = 0.0  #: per step
    scale: Array = 1.0  #: per step
    weight: Array = 0.0

    energy: Array = None  #: MWh ahead of the (first) step: the state of charge
    kept: Array = 1.0  #: per step: a share; zero where the store starts afresh
    inflow: Array = 0.0  #: per step: MWh that arrive, such as those in a new vehicle
    charging: Array = 0.0  #: MWh gained per MW drawn
    discharging: Array = 0.0  #: MWh lost per MW injected; no less than ``charging``
    energy_min: Array = -np.inf  #: per step: MWh after it
    energy_max: Array = np.inf  #: per step
    target: Array = 0.0  #: per step: MWh
    due: Array = 0.0  #: per step: one where the ``target`` counts, and else zero
    shortfall: Array = 0.0
    surplus: Array = 0.0
    band_min: Array = 0.0  #: per step: MWh after it, which unlike ``energy_min`` can give way
    band_max: Array = 0.0  #: per step
    band_price: Array = 0.0  #: per step: per MWh outside the band

    output: Array = None  #: MW ahead of the (first) step
    ramp_down: Array = np.inf  #: per step: MW. Where ``limits`` move faster, they win.
    ramp_up: Array = np.inf  #: per step

    #: Which devices have an ``energy``, an ``output``, a ``q_per_p`` and a ``band_price``;
    #: `Devices.dynamics` sets these flags, and gives zeros for the fields of the others.
    stores: Index = static(default=None)
    ramping: Index = static(default=None)
    tied: Index = static(default=None)
    banded: Index = static(default=None)

    def gives(self, *names: str) -> bool:
        """Whether `Devices.describe` gave any of these fields, whatever its value is at present."""
        return any(getattr(self, name) is not getattr(Dynamics, name) for name in names)

    @property
    def linked(self) -> bool:
        """Whether, by `Devices.describe`, a set-point bears on later steps."""
        return self.gives("energy", "output")

    @property
    def span(self) -> Array:
        """A finite ramp that never binds, in MW."""
        rating = self.rating or self.limits
        return jnp.minimum(2 * (abs(rating.p_min) + abs(rating.p_max)), 1e6)

    def gain(self, p: Array) -> Array:
        """The MWh that a step at ``p`` MW adds to the store."""
        return -p * jnp.where(p < 0, self.charging, self.discharging)

    def power(self, gain: Array) -> Array:
        """The inverse of `gain`."""
        return -gain / jnp.where(gain > 0, self.charging, self.discharging)

    def after(self, p: Array) -> Array:
        """The MWh stored after a single step at ``p`` MW."""
        return self.kept * self.energy + self.inflow + self.gain(p)

    def allowed(self) -> Limits:
        """The set-points of a single step that keep the energy and the ramp within their bounds.

        Where ``limits`` hold no such set-point, the one that comes closest.
        """
        limits = self.limits

        def narrowed(low: Array, high: Array) -> Limits:
            low, high = (jnp.clip(x, limits.p_min, limits.p_max) for x in (low, high))
            return limits.replace(p_min=jnp.minimum(low, high), p_max=high)

        if self.output is not None:
            limits = narrowed(self.output - self.ramp_down, self.output + self.ramp_up)
        if self.energy is not None and self.gives("energy_min", "energy_max"):
            idle = self.kept * self.energy + self.inflow
            limits = narrowed(*(self.power(x - idle) for x in (self.energy_max, self.energy_min)))
        if self.q_per_p is not None:
            cuts = wedge(self.q_per_p, self.q_per_p)
            both = cuts if limits.cuts is None else jnp.concatenate([limits.cuts, cuts], axis=-2)
            limits = limits.replace(cuts=both)
        return limits

    def cost(self, p: Array, q: Array, energy: Array | None = None) -> Array:
        """The cost of each step. ``energy`` is the MWh after it; by default, after a single one."""
        away = self.preferred - p
        total = self.price * away + self.weight * (self.scale * away) ** 2
        for curve, power in (self.cost_p, p), (self.cost_q, q):
            total = total if curve is None else total + curve(power)
        if self.energy is None:
            return total
        energy = self.after(p) if energy is None else energy
        if self.gives("band_price"):
            outside = jnp.maximum(self.band_min - energy, energy - self.band_max)
            total += self.band_price * jnp.where(outside > _ROUNDING, outside, 0.0)
        lacking = self.target - energy
        return total + self.due * jnp.where(lacking > 0, self.shortfall, self.surplus) * lacking**2

    def parabolas(self) -> Array:
        """(2, 3, steps, devices): the constant, linear and square coefficients of the cost of ``p``
        and of ``q``. It is all of their cost if `Cost.parabolas` accepts ``cost_p`` and ``cost_q``.
        """
        square, at = self.weight * self.scale**2, self.preferred
        own = jnp.stack([(self.price + square * at) * at, -self.price - 2 * square * at, square])
        curves = [
            jnp.asarray(x.polynomial).T[:3].at[0].add(x.intercepts.max(1)).at[1].add(x.slopes[:, 0])
            for x in (self.cost_p, self.cost_q)
        ]
        return jnp.stack(curves)[:, :, None] + jnp.stack([own, jnp.zeros_like(own)])

    def chord(self) -> tuple[Array, Array]:
        """The slope and the offset of the line that joins `gain` at full charge and full discharge.

        The convex hull of `gain` lies between it and this line, and is what charging and
        discharging by turns within a step could reach. Without a kink in range, the offset is 0.
        """
        rating, kink = self.rating or self.limits, self.discharging - self.charging
        low, high = (
            jnp.where(kink > 0, x, 0.0)
            for x in (jnp.minimum(rating.p_min, 0.0), jnp.maximum(rating.p_max, 0.0))
        )
        width = jnp.where(high > low, high - low, 1.0)
        return -self.charging - kink * high / width, kink * low * high / width

    def filled(self, steps: int, size: int, linked: Array) -> Self:
        """The description of consecutive steps, from that of each of them in its idle state.

        The ramps hold only into the steps that are ``linked`` to the one before.
        """

        def full(value: Any, *shape: int) -> Array:
            return jnp.broadcast_to(jnp.asarray(0.0 if value is None else value, float), shape)

        def spread(limits: Limits, *shape: int) -> Limits:
            box = jax.tree.map(lambda x: full(x, *shape), limits.replace(cuts=None))
            if (cuts := limits.cuts) is None:
                return box
            return box.replace(cuts=full(cuts, *shape, *np.shape(cuts)[-2:]))

        fields = {name: full(getattr(self, name), steps, size) for name in PER_STEP}
        fields |= {name: full(getattr(self, name), size) for name in PER_DEVICE}
        limits, free = spread(self.limits, steps, size), Cost.quadratic(np.zeros(size))
        low, high = (jnp.vstack([fields["output"], x]) for x in (limits.p_min, limits.p_max))
        for name, forced in ("ramp_down", high[:-1] - high[1:]), ("ramp_up", low[1:] - low[:-1]):
            fields[name] = jnp.where(linked, jnp.fmax(fields[name], forced), jnp.inf)
        fixed = all(np.ndim(x) < 2 for x in (self.limits.p_min, self.limits.p_max))
        active = (self.limits.p_min, self.limits.p_max) if fixed else (-np.inf, np.inf)
        if not fixed and self.charging is not self.discharging:
            # The `chord` of a store that may have losses needs a finite range.
            active = limits.p_min.min(axis=0), limits.p_max.max(axis=0)
        return self.replace(
            limits=limits,
            rating=spread(self.rating or Limits(active[0], active[1], -np.inf, np.inf), size),
            cost_p=self.cost_p or free,
            cost_q=self.cost_q or free,
            **fields,
            **{name: np.full(size, self.gives(field)) for name, field in FLAGS.items()},
        )
