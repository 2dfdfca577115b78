"""Several kinds of device as one group."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.devices.dynamics import FLAGS, PER_DEVICE, PER_STEP, Dynamics
from dopf.devices.wiring import Legs
from dopf.errors import InputError, listing
from dopf.grid import Cost, Limits
from dopf.pytree import Array, traced


class Fleet(Devices):
    """Several groups of devices as one. Make it with `Fleet.of`.

    Its devices are those of its groups, one group after another. Its state is a tuple of theirs,
    or None if no group has one.
    """

    groups: tuple[Devices, ...]  #: in the order given

    @classmethod
    def of(cls, *groups: Devices) -> "Fleet":
        """Join groups, whose devices must differ in name. Empty groups are left out."""
        if len(groups) == 1 and isinstance(groups[0], list | tuple):
            groups = tuple(groups[0])
        if others := [type(group).__name__ for group in groups if not isinstance(group, Devices)]:
            raise InputError(f"a fleet is made of groups of Devices, not of {listing(others)}")
        groups = tuple(group for group in groups if group.size)
        names = tuple(name for group in groups for name in group.names)
        if not names:
            raise InputError("a fleet needs at least one device")
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise InputError(f"more than one device is named {listing(twice)}")
        return cls(names, np.concatenate([group.node for group in groups]), groups)

    @property
    def legs(self) -> tuple[Legs, ...]:
        return tuple(own for group in self.groups for own in group.legs)

    @property
    def profiles(self) -> tuple[str | None, ...]:
        return tuple(profile for group in self.groups for profile in group.profiles)

    @property
    def described(self) -> bool:
        return all(group.described for group in self.groups)

    def split(self, values: Array) -> list[Array]:
        """An array (..., devices) as one for each group."""
        ends = np.cumsum([0, *(group.size for group in self.groups)])
        return [values[..., ends[k] : ends[k + 1]] for k in range(len(self.groups))]

    def members(self, conditions: Conditions, state: Any) -> list[tuple[Any, Conditions, Any]]:
        """Each group, with the conditions as it sees them, and its state."""
        views = [conditions.replace(availability=x) for x in self.split(conditions.availability)]
        states = [group.initial_state() for group in self.groups] if state is None else state
        return list(zip(self.groups, views, states, strict=True))

    def dynamics(self, conditions: Conditions, state: Any = None) -> Dynamics:
        parts = [group.dynamics(*given) for group, *given in self.members(conditions, state)]

        def each(name: str) -> list[Any]:
            return [getattr(part, name) for part in parts]

        fields: dict[str, Any] = {name: self._join(each(name)) for name in PER_STEP + PER_DEVICE}
        fields |= {name: self._join_limits(each(name)) for name in ("limits", "rating")}
        fields |= {name: np.concatenate(each(name)) for name in FLAGS}
        fields |= {name: join_costs(each(name)) for name in ("cost_p", "cost_q")}
        return Dynamics(**fields)

    def limits(self, conditions: Conditions, state: Any = None) -> Limits:
        members = self.members(conditions, state)
        return self._join_limits([group.limits(*given) for group, *given in members])

    def _join_limits(self, parts: list[Limits]) -> Limits:
        def side(name: str) -> Array:
            sides = (getattr(part, name) for part in parts)
            return self._join([jnp.inf if side is None else side for side in sides])

        limits = Limits(*map(side, ("p_min", "p_max", "q_min", "q_max")))
        if any(part.s_max is not None for part in parts):
            limits = limits.replace(s_max=side("s_max"))
        if most := max((part.cuts.shape[-2] for part in parts if part.cuts is not None), default=0):
            cuts = self._join([jnp.moveaxis(_padded(part.cuts, most), -3, -1) for part in parts])
            limits = limits.replace(cuts=jnp.moveaxis(cuts, -1, -3))
        return limits

    def cost(self, dispatch: Dispatch, conditions: Conditions, state: Any = None) -> Array:
        members = zip(self.members(conditions, state), self._shares(dispatch), strict=True)
        return self._join([group.cost(share, *given) for (group, *given), share in members])

    def initial_state(self) -> Any:
        states = tuple(group.initial_state() for group in self.groups)
        return states if any(state is not None for state in states) else None

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Any:
        if state is None:
            return None
        members = zip(self.members(conditions, state), self._shares(dispatch), strict=True)
        return tuple(group.transition(share, *given) for (group, *given), share in members)

    def _shares(self, dispatch: Dispatch) -> list[Dispatch]:
        return list(map(Dispatch, self.split(dispatch.p), self.split(dispatch.q)))

    def _join(self, parts: list[Array]) -> Array:
        """One array per group, as (..., devices)."""
        shape = jnp.broadcast_shapes(*(jnp.shape(part)[:-1] for part in parts))
        pairs = zip(parts, self.groups, strict=True)
        return jnp.concatenate([jnp.broadcast_to(x, (*shape, g.size)) for x, g in pairs], axis=-1)


def as_fleet(devices: Devices) -> Fleet:
    """Any devices as a fleet. The state of a wrapped group is ``(state,)``, or None."""
    return devices if isinstance(devices, Fleet) else Fleet.of(devices)


def groups_of(devices: Devices) -> tuple[Any, ...]:
    """The groups of one kind each that make up any devices, through fleets within fleets."""
    if not isinstance(devices, Fleet):
        return (devices,)
    return tuple(inner for group in devices.groups for inner in groups_of(group))


def members_of(
    devices: Devices, conditions: Conditions, state: Any = None, first: int = 0
) -> Iterator[tuple[Any, slice, Conditions, Any]]:
    """Each of `groups_of`, with its place among the devices, its conditions and its state."""
    if not isinstance(devices, Fleet):
        yield devices, slice(first, first + devices.size), conditions, state
        return
    for group, seen, own in devices.members(conditions, state):
        yield from members_of(group, seen, own, first)
        first += group.size


def join_costs(parts: list[Cost]) -> Cost:
    """Polynomials are padded with zeros, and segments by repeating the last."""
    space: Any = jnp if traced(*jax.tree.leaves(parts)) else np

    def join(name: str, mode: str) -> Array:
        tables = [getattr(part, name) for part in parts]
        width = max(table.shape[1] for table in tables)
        return space.vstack([space.pad(x, ((0, 0), (0, width - x.shape[1])), mode) for x in tables])

    return Cost(join("polynomial", "constant"), join("slopes", "edge"), join("intercepts", "edge"))


def _padded(cuts: Array | None, count: int) -> Array:
    """With cuts that cut nothing, up to ``count``."""
    cuts = jnp.zeros((1, 0, 3)) if cuts is None else cuts
    shape = (*cuts.shape[:-2], count - cuts.shape[-2], 3)
    return jnp.concatenate([cuts, jnp.broadcast_to(jnp.array([0.0, 0.0, jnp.inf]), shape)], -2)
