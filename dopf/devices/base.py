"""What every kind of controllable device has in common."""

import abc
import copy
import dataclasses
import functools
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices.arrays import as_array, check_share, common_axes
from dopf.devices.dynamics import Dynamics
from dopf.devices.wiring import Legs, Wiring
from dopf.errors import InputError, listing, warn_of
from dopf.grid import GROUND, Limits, Network
from dopf.pytree import Array, Index, PyTree, static


class Conditions(PyTree):
    """What no policy controls. Leading axes are steps, episodes or samples.

    Index a `Dataset` to get some, or give the fields below in their order.
    """

    load_p: Array  #: (..., nodes) MW, consumption positive
    load_q: Array  #: (..., nodes) Mvar
    availability: Array  #: (..., devices): the share of its ``p_max`` that a device can deliver
    #: Further data by name, each (..., columns). ``price`` is per MWh at the source, ``hours`` is
    #: the length of the step, and ``step`` its position in the episode.
    signals: dict[str, Array] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        _make_arrays(self)
        if isinstance(self.signals, dict):
            signals = {k: as_array(f"the signal '{k}'", x) for k, x in self.signals.items()}
            vars(self)["signals"] = signals
        # Without loads, this is a description of conditions, such as the axes for `jax.vmap`.
        if hasattr(self.load_p, "shape"):
            check_share("availability", self.availability, "a share of p_max", signed=True)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        if "availability" in changes:
            return super().replace(**changes)
        # What is kept is not checked again, since a gradient has this type too.
        changed = super().replace(**changes, availability=None)
        vars(changed)["availability"] = self.availability
        return changed

    @classmethod
    def nominal(cls, network: Network, devices: "Devices") -> "Conditions":
        """The network's own load, with every device fully available."""
        if not (isinstance(network, Network) and isinstance(devices, Devices)):
            raise InputError("give a Network and Devices, such as task.network and task.devices")
        return cls(network.load_p, network.load_q, np.ones(devices.size))

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes."""
        return self.load_p.shape[:-1]

    @property
    def tariff(self) -> Array:
        """(..., 1): what a MW from the source costs for this step, by the signal ``price``."""
        return self.signals.get("price", np.zeros(1)) * self.signals.get("hours", 1.0)

    def __getitem__(self, index: Any) -> "Conditions":
        """Index the leading axes."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def broadcast(self) -> "Conditions":
        """With the same leading axes in every field."""
        fields = {name: getattr(self, name) for name in ("load_p", "load_q", "availability")}
        shape = common_axes({name: np.shape(x) for name, x in fields.items()})

        def full(name: str, leaf: Array) -> Array:
            own = np.shape(leaf)
            if own[: len(shape)] == shape and (len(own) > len(shape) or name not in fields):
                return leaf
            space: Any = jnp if isinstance(leaf, jax.Array) else np
            try:
                return space.broadcast_to(leaf, shape + (own[-1:] or (1,)))
            except ValueError:
                raise InputError(f"{name} has shape {own}, but the loads {shape} rows") from None

        signals = {
            name: jax.tree.map(functools.partial(full, f"the signal '{name}'"), signal)
            for name, signal in self.signals.items()
        }
        leaves = [full(name, x) for name, x in fields.items()]
        changed = copy.copy(self)
        vars(changed).update(zip(fields, leaves, strict=True), signals=signals)
        return changed

    def reshape(self, *shape: int) -> "Conditions":
        """With other leading axes, of which one may be -1."""
        shape, axes = np.broadcast_to(0, self.shape).reshape(shape).shape, len(self.shape)
        return jax.tree.map(lambda x: np.reshape(x, (*shape, math.prod(np.shape(x)[axes:]))), self)


class Dispatch(PyTree):
    """The set-points of a group of devices: ``Dispatch(p, q)``. Injection is positive."""

    p: Array  #: (..., devices) MW
    q: Array  #: (..., devices) Mvar

    def __post_init__(self) -> None:
        _make_arrays(self)

    @classmethod
    def of(cls, stacked: Array) -> "Dispatch":
        """From an array (..., 2, devices)."""
        stacked = as_array("stacked", stacked)
        if np.shape(stacked)[-2:-1] != (2,):
            raise InputError(f"stacked has shape {np.shape(stacked)}, not (..., 2, devices)")
        return cls(stacked[..., 0, :], stacked[..., 1, :])

    @property
    def stacked(self) -> Array:
        """Active and reactive power in one array, (..., 2, devices)."""
        return jnp.stack(jnp.broadcast_arrays(self.p, self.q), axis=-2)


class Devices(PyTree, abc.ABC):
    """A group of controllable devices: limits, cost and transition.

    ``state`` is whatever the group carries from step to step, and None where it carries nothing.
    In `limits`, `cost` and `describe`, None also stands for the initial state. A subclass is a
    frozen dataclass and a pytree, and lists its arrays as fields. If it defines `describe`, its
    limits and cost follow from that, and every optimiser takes it. If it defines `limits` and
    `cost` instead, it can be simulated, projected and learned on.
    """

    names: tuple[str, ...] = static()  #: one per device
    node: Index = static()  #: the position of each device's node, as `Network.nodes_of` gives it
    #: For units on several phases or in delta: per device, the legs that share its set-point
    #: equally, as `Network.terminals_of` gives them. ``node`` is then that of its first leg.
    terminals: tuple[Legs, ...] | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _make_arrays(self)
        if isinstance(self.names, list):
            vars(self)["names"] = tuple(self.names)
        if isinstance(self.node, list | tuple):
            # `Network.nodes_of` gives an array for each bus.
            vars(self)["node"] = np.hstack(self.node) if self.node else np.zeros(0, int)
        if isinstance(self.node, np.ndarray) and self.node.size != self.size:
            raise InputError(f"there are {self.size} names, but node has {self.node.size} entries")
        if self.terminals is not None:
            vars(self)["terminals"] = _as_legs(self.terminals, self.node)

    @property
    def size(self) -> int:
        """The number of devices."""
        return len(self.names)

    @property
    def legs(self) -> tuple[Legs, ...]:
        """The ``terminals``; without any, one leg from each device's node to the ground."""
        return self.terminals or tuple(((int(node), GROUND),) for node in self.node)

    @functools.cached_property
    def wiring(self) -> Wiring:
        """Maps the devices' powers to the network, and its voltages to the devices."""
        return Wiring.of(self.legs)

    @property
    def profiles(self) -> tuple[str | None, ...]:
        """The series column that holds each device's availability, where it names one."""
        return (None,) * self.size

    @property
    def described(self) -> bool:
        """Whether the devices have a description for the optimisers."""
        return type(self).describe is not Devices.describe

    def describe(self, conditions: Conditions, state: Any = None) -> Dynamics:
        """The `Dynamics` of one step. The conditions and the state may have leading axes."""
        raise InputError(
            f"{listing(self.names)}: {type(self).__name__} devices have no description; define "
            "their method `describe`"
        )

    def dynamics(self, conditions: Conditions, state: Any = None) -> Dynamics:
        """The `Dynamics` of consecutive steps, under conditions (steps,) and from ``state`` on.

        Ramps are widened where the limits move faster, and are infinite into a new episode.
        """
        if len(conditions.shape) != 1:
            raise InputError(f"the conditions must be (steps,), not {conditions.shape}")
        _check_described(type(self))
        steps = conditions.shape[0]
        linked = (np.arange(steps)[:, None] == 0) | (conditions.signals.get("step", 1) > 0)
        each = self.describe(conditions, idle_states(self, conditions, state))
        first = self.describe(conditions[0], state)
        each = each.replace(energy=first.energy, output=first.output)
        return each.filled(steps, self.size, linked)

    def limits(self, conditions: Conditions, state: Any = None) -> Limits:
        """The set-points that can be applied now, in MW and Mvar."""
        return self.describe(conditions, state).allowed()

    def cost(self, dispatch: Dispatch, conditions: Conditions, state: Any = None) -> Array:
        """The cost of one step, (..., devices)."""
        return self.describe(conditions, state).cost(dispatch.p, dispatch.q)

    def initial_state(self) -> Any:
        """The state ahead of an episode's first step."""
        return None

    def transition(self, dispatch: Dispatch, conditions: Conditions, state: Any) -> Any:
        """The state after a step."""
        return state


def _as_legs(terminals: Any, nodes: Index) -> tuple[Legs, ...] | None:
    """As nested tuples, or None if each device lies between its node and the ground."""
    try:
        legs = tuple(tuple((int(near), int(far)) for near, far in own) for own in terminals)
        fits = [own[0][0] for own in legs] == list(nodes)
    except (TypeError, ValueError, IndexError):
        fits = False
    if not fits or any(near == far for own in legs for near, far in own):
        raise InputError(
            "terminals must give each device's legs as Network.terminals_of does, with the first "
            f"leg at the device's node; they are {terminals}"
        )
    return None if Wiring.of(legs).plain else legs


def _check_described(kind: type) -> None:
    """Warn if a subclass changes what the simulator does, but keeps its base's description."""
    for own in itertools.takewhile(lambda base: "describe" not in vars(base), kind.__mro__):
        changed = [name for name in ("limits", "cost", "transition") if name in vars(own)]
        if changed and not own.__module__.startswith("dopf."):
            warn_of(
                [
                    f"{own.__name__} has its own {listing(changed)} but no `describe`, so this "
                    "optimiser plans for the devices of its base class"
                ]
            )


def idle_states(devices: Devices, conditions: Conditions, state: Any) -> Any:
    """The state ahead of each step if the devices did nothing. Its clocks hold in any case."""
    state = devices.initial_state() if state is None else state
    if state is None or conditions.shape[0] == 1:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], state)
    return _idle_states(devices, conditions, state)


@jax.jit
def _idle_states(devices: Devices, conditions: Conditions, state: Any) -> Any:
    def step(state: Any, now: Conditions) -> tuple[Any, Any]:
        return devices.transition(Dispatch.of(jnp.zeros((2, devices.size))), now, state), state

    return jax.lax.scan(step, state, conditions)[1]


def _make_arrays(tree: Any) -> None:
    """Turn the lists that were given for fields of the type `Array` into arrays."""
    held = vars(tree)
    for field in dataclasses.fields(tree):
        if field.type is Array and not field.metadata.get("static"):
            value = held[field.name]
            # A device of the user's may hold a list of other things.
            if not isinstance(tree, Devices) or _holds_numbers(value):
                held[field.name] = as_array(field.name, value)


def _holds_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(x, int | float | np.number) for x in value)
    return hasattr(value, "to_numpy")
