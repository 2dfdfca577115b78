"""The network's limited quantities as affine functions of the set-points."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices
from dopf.errors import InputError
from dopf.flow import FlowModel, linear
from dopf.flow.impedance import Impedance
from dopf.flow.injection import Injection
from dopf.grid import Network, PiBranches, radial_tree
from dopf.opf.robust.dynamics import polygon
from dopf.pytree import Array, Index

Model = Literal["auto", "dc", "lindistflow", "linear"]


def choose_model(network: Network, model: str) -> str:
    """``auto`` is ``linear`` on a radial or multiphase network, and ``dc`` on any other."""
    if model not in get_args(Model):
        raise InputError(f"unknown linear model '{model}'; use one of {get_args(Model)}")
    feeder = not network.balanced or radial_tree(network) is not None
    return model if model != "auto" else "linear" if feeder else "dc"


def branches_between(network: Network, near: str, far: str) -> Array:
    """Per branch: 1 if it runs from one bus to the other, -1 if it runs back, and else 0."""
    branches = network.branches
    if not isinstance(branches, PiBranches):
        raise InputError(f"{network.name} is multiphase, so its lines keep their own ratings")
    (a,), (b,) = network.nodes_of(near), network.nodes_of(far)
    forward, back = (
        (branches.from_node == x) & (branches.to_node == y) for x, y in ((a, b), (b, a))
    )
    if not (forward | back).any():
        raise InputError(f"{network.name} has no branch between the buses {near} and {far}")
    return forward.astype(int) - back


@dataclasses.dataclass(frozen=True, eq=False)
class LinearGrid:
    """Line flows in MW on the DC model. On the others, voltages in p.u. and shares of ratings."""

    model: FlowModel
    node: Index  #: of each device
    picked: Index  #: the limited ones among all that `_quantities` gives
    scale: Array
    lower: Array
    upper: Array
    labels: tuple[tuple[str, str], ...]  #: name and unit

    @classmethod
    def of(
        cls, network: Network, devices: Devices, model: str, one_way: Sequence[tuple[str, str]]
    ) -> "LinearGrid":
        if len({network.bus_names[node] for node in network.source.node}) > 1:
            raise InputError(f"{network.name} has several slack buses; robust dispatch needs one")
        if one_way and model != "dc":
            raise InputError(f"a line can be limited one way only on the dc model, not on {model}")
        limits = _flow_limits(network, one_way) if model == "dc" else _feeder_limits(network, model)
        scale, lower, upper, labels = limits
        picked = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        flows = FlowModel.of(network, model, fallback=False)  # type: ignore[arg-type]
        if flows.expansion is not None and not flows.expansion.solved:
            raise InputError(f"{network.name} has no power flow at its own load to linearise at")
        named = tuple(labels[k] for k in picked)
        return cls(flows, devices.node, picked, scale[picked], lower[picked], upper[picked], named)

    def around(self, conditions: Conditions, node: Index, power: Array) -> "LinearGrid":
        """Built on the AC flow with some complex powers injected, if there is one."""
        added = np.zeros(self.model.network.size, complex)
        np.add.at(added, node, power)
        model, solved = _expanded(self.model, added, conditions.load_p + 1j * conditions.load_q)
        return dataclasses.replace(self, model=jax.device_get(model)) if solved else self

    @functools.cached_property
    def slopes(self) -> Array:
        """(quantities, 2, devices), per MW and Mvar."""
        nodes = np.arange(self.model.network.size)
        nothing = 0j * nodes
        probes = [nothing + unit * (nodes == at) for unit in (1, 1j) for at in self.node]
        changes = np.array([self._at(x, nothing) for x in probes]) - self._at(nothing, nothing)
        # Rounding leaves noise where a device has no effect, which would make the rows dense.
        changes[np.abs(changes) < 1e-11 * max(np.abs(changes).max(initial=0.0), 1e-3)] = 0.0
        return changes.T.reshape(len(self.picked), 2, len(self.node))

    def idle(self, conditions: Conditions) -> Array:
        """The quantities (rows, quantities) with every device at zero."""
        loads, rows = np.unique(
            conditions.load_p + 1j * conditions.load_q, axis=0, return_inverse=True
        )
        return np.array([self._at(0 * load, load) for load in loads])[rows.ravel()]

    def demand(self, conditions: Conditions) -> Array:
        """The MW that the devices and the source must deliver, without losses."""
        network, units = self.model.network, self.model.network.generators
        fixed = network.base_mva * np.sum(network.shunt_g) - np.sum(units.p[~units.slack])
        return np.sum(conditions.load_p, axis=-1) + fixed

    def _at(self, added: Array, load: Array) -> Array:
        return np.asarray(_quantities(self.model, added, load))[self.picked] * self.scale


_Limits = tuple[Array, Array, Array, list[tuple[str, str]]]


def _flow_limits(network: Network, one_way: Sequence[tuple[str, str]]) -> _Limits:
    names = linear.lossless(network).branches.names
    rating = np.reshape(network.branches.rating, (2, -1)).min(axis=0)
    way = np.zeros(len(names))
    for near, far in one_way:
        way += branches_between(network, near, far)
    lower, upper = np.where(way > 0, -np.inf, -rating), np.where(way < 0, np.inf, rating)
    return np.ones(len(names)), lower, upper, [(f"the flow on {name}", "MW") for name in names]


def _feeder_limits(network: Network, model: str) -> _Limits:
    free = ~np.isin(np.arange(network.size), network.slack_nodes)
    low = np.where(free & (network.v_min > 0), network.v_min, -np.inf)
    high, scale = np.where(free, network.v_max, np.inf), np.ones(network.size)
    if model == "lindistflow":  # half the squared voltage moves as the voltage does
        low, high, scale = low * np.abs(low) / 2, high**2 / 2, scale / 2
    branches, sides = network.branches, len(polygon())
    rating = np.repeat(branches.rating, sides)
    limit = np.where(np.isfinite(rating), 1.0, np.inf)
    labels = [(f"the voltage at {name}", "p.u.") for name in network.node_names]
    labels += [
        (f"the loading of {branches.names[branch]}", "of its rating")
        for branch in np.repeat(branches.terminal_branch, sides)
    ]
    return np.r_[scale, 1 / rating], np.r_[low, -limit], np.r_[high, limit], labels


@jax.jit
def _expanded(model: FlowModel, added: Array, load: Array) -> tuple[FlowModel, Array]:
    assert model.expansion is not None
    injection = Injection.of(model.network, added[:, None], load[:, None])
    voltage, solved = model.solver(model.network, injection)
    return model.replace(expansion=model.expansion.replace(around=voltage)), solved.all()


@jax.jit
def _quantities(model: FlowModel, added: Array, load: Array) -> Array:
    network, impedance, point = model.network, model.solver.impedance, model.expansion
    assert isinstance(impedance, Impedance)
    injection = Injection.of(network, added[:, None], load[:, None])
    if point is None:
        angles = linear.dc(network, impedance, injection)[0]
        return network.base_mva * linear.dc_branch_power(network, angles)[:, 0]
    if model.method == "lindistflow":
        level, _, voltage = linear.lindistflow(network, impedance, point, injection)
    else:
        # The model's own magnitude is along the no-load voltage, and too low wherever power has
        # turned the angle. Along the voltage that it is built on, it is exact there.
        voltage = linear.multiphase(network, impedance, point, injection)[1]
        level = (voltage * jnp.exp(-1j * jnp.angle(point.around))).real
    held = point.around[network.branches.terminal_node]
    held = held if network.branches.rated == "power" else jnp.exp(1j * jnp.angle(held))
    power = network.base_mva * held * network.branches.currents(voltage).conj()
    sides = jnp.hstack([power.real, power.imag]) @ polygon().T
    return jnp.concatenate([level[:, 0], sides.ravel()])
