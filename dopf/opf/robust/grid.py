"""The network's limited quantities, as affine functions of the set-points and the errors."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from dopf.devices import Conditions, Devices, Dispatch
from dopf.devices.wiring import Wiring
from dopf.errors import InputError
from dopf.flow import Flow, FlowModel, linear
from dopf.flow.injection import Injection
from dopf.flow.model import AC_METHODS
from dopf.grid import Network, PiBranches, radial_tree
from dopf.opf.linearisation import Linearisation, Quantities, linearise
from dopf.pytree import Array, Index

Model = Literal["auto", "ac", "dc", "lindistflow", "linear"]
#: The AC flows that are linearised at a time, so that one compilation serves every horizon.
_BATCH = 4
#: The model ``ac`` stays so far within each limit, for the error of its linearisation.
_ROOM = {"p.u.": 3e-4, "of its rating": 3e-3}


def choose_model(network: Network, model: str) -> str:
    """For wind alone, ``auto`` is ``linear`` on a radial or multiphase network, and else ``dc``."""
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
    quantities: Callable[[Network, Flow], Array]
    wiring: Wiring  #: of the devices
    picked: Index  #: the limited ones among the ``quantities``
    lower: Array
    upper: Array
    room: Array  #: by how much those are within the network's limits
    labels: tuple[tuple[str, str], ...]  #: name and unit

    @classmethod
    def of(
        cls, network: Network, devices: Devices, model: str, one_way: Sequence[tuple[str, str]]
    ) -> Self:
        if model != "ac" and len({network.bus_names[node] for node in network.source.node}) > 1:
            raise InputError(f"{network.name} has several slack buses, so it needs the model 'ac'")
        if one_way and model != "dc":
            raise InputError(f"a line can be limited one way only on the dc model, not on {model}")
        flows = FlowModel.of(network, "auto" if model == "ac" else model, fallback=False)  # type: ignore[arg-type]
        if flows.expansion is not None and not flows.expansion.solved:
            raise InputError(f"{network.name} has no power flow at its own load to linearise at")
        limits = _flow_limits(network, one_way) if model == "dc" else _voltage_limits(flows)
        quantities, lower, upper, labels = limits
        picked = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        named = tuple(labels[k] for k in picked)
        room = np.array([_ROOM[unit] if model == "ac" else 0.0 for _, unit in named])
        bounds = lower[picked] + room, upper[picked] - room
        return cls(flows, quantities, devices.wiring, picked, *bounds, room, named)

    def around(self, conditions: Conditions, devices: Devices, setpoints: Array) -> Self:
        """The model ``linear``, built on the AC flow of set-points (2, devices) if there is one."""
        model, solved = jax.device_get(_expanded(self.model, devices, setpoints, conditions))
        if not solved:
            return self
        return dataclasses.replace(self, model=model, quantities=_voltage_limits(model)[0])

    def tangent(
        self, conditions: Conditions, setpoints: Array, shifts: Conditions | None = None
    ) -> tuple[Linearisation, Array]:
        """At the first periods of some conditions, and at set-points (periods, 2, devices).

        ``shifts``, (sources, periods), are how the conditions move per unit of each error. The
        second result is their effect through the loads, (sources, periods, quantities).
        """
        loads = np.stack([conditions.load_p, conditions.load_q], axis=1)[None, : len(setpoints)]
        moves = loads[:0] if shifts is None else np.stack([shifts.load_p, shifts.load_q], axis=2)
        moving = moves.any(axis=(1, 2, 3))
        loads = np.vstack([loads, loads + moves[moving]])
        points = np.concatenate(
            [np.broadcast_to(setpoints, (*loads.shape[:3], self.wiring.size)), loads], -1
        )
        offset, slopes, converged = self._linearised(points)
        values = offset + (slopes * setpoints[:, None]).sum((-2, -1))
        effects = np.zeros((len(moves), *offset.shape[1:]))
        effects[moving] = (values[1:] - values[0]) * converged[1:, :, None]
        return Linearisation(offset[0], slopes[0], slopes[0, ..., :0], converged[0]), effects

    def _linearised(self, points: Array) -> list[Array]:
        """For (..., 2, devices + nodes) of set-points and loads. Each distinct one is done once."""
        flat, size = points.reshape(-1, *points.shape[-2:]), self.wiring.size
        first: dict[bytes, int] = {}
        same = [first.setdefault(point.tobytes(), k) for k, point in enumerate(flat)]
        distinct, back = np.unique(same, return_inverse=True)
        parts, batch = [], _BATCH if self.model.method in AC_METHODS else 1
        for rows in np.resize(distinct, (-(-len(distinct) // batch), batch)):
            p, q = flat[rows].swapaxes(0, 1)
            given = Dispatch(p[:, :size], q[:, :size]), Conditions(p[:, size:], q[:, size:], 0.0)
            found = linearise(*self._on_device, *given)
            parts.append([np.asarray(x) for x in (found.offset, found.slopes, found.converged)])
        offset, slopes, converged = map(np.concatenate, zip(*parts, strict=True))
        offset, slopes = offset[:, self.picked], slopes[:, self.picked]
        offset[~converged], slopes[~converged] = 0.0, 0.0
        # Rounding leaves noise where a device has no effect, which would make the rows dense.
        slopes[np.abs(slopes) < 1e-11 * np.abs(slopes).max(initial=1e-3)] = 0.0
        return [x[back.reshape(points.shape[:-2])] for x in (offset, slopes, converged)]

    @functools.cached_property
    def _on_device(self) -> tuple[Any, ...]:
        return jax.device_put((self.model, self.quantities, self.wiring))

    def demand(self, conditions: Conditions) -> Array:
        """The MW that the devices and the source must deliver, without losses."""
        network, units = self.model.network, self.model.network.generators
        fixed = network.base_mva * np.sum(network.shunt_g) - np.sum(units.p[~units.slack])
        return np.sum(conditions.load_p, axis=-1) + fixed


_Limits = tuple[Callable[[Network, Flow], Array], Array, Array, list[tuple[str, str]]]


def _flow_limits(network: Network, one_way: Sequence[tuple[str, str]]) -> _Limits:
    names = linear.lossless(network).branches.names
    rating = np.reshape(network.branches.rating, (2, -1)).min(axis=0)
    way = np.zeros(len(names))
    for near, far in one_way:
        way += branches_between(network, near, far)
    lower, upper = np.where(way > 0, -np.inf, -rating), np.where(way < 0, np.inf, rating)
    return Partial(_line_flows), lower, upper, [(f"the flow on {name}", "MW") for name in names]


def _line_flows(network: Network, flow: Flow) -> Array:
    return network.base_mva * linear.dc_branch_power(network, jnp.deg2rad(flow.va).T).T


def _voltage_limits(model: FlowModel) -> _Limits:
    watched = Quantities.of(model.network, "polygon")
    lower, upper, voltage = watched.lower, watched.upper, watched.kinds == "voltage"
    units = np.where(voltage, "p.u.", "of its rating").tolist()
    quantities: Callable[[Network, Flow], Array] = watched
    if model.method == "lindistflow":
        quantities = Partial(_squared, watched)
        lower, upper = (np.where(voltage, x * np.abs(x) / 2, x) for x in (lower, upper))
    elif model.method == "linear":
        quantities = Partial(_along_expansion, watched, model.expansion)
    return quantities, lower, upper, list(zip(watched.labels, units, strict=True))


def _squared(watched: Quantities, network: Network, flow: Flow) -> Array:
    """Half the squared voltage is linear in LinDistFlow, and moves as the voltage does."""
    rows = watched(network, flow)
    return jnp.where(watched.kinds == "voltage", rows**2 / 2, rows)


def _along_expansion(
    watched: Quantities, point: linear.Expansion, network: Network, flow: Flow
) -> Array:
    """The model's own magnitude is along the no-load voltage, and too low wherever power has
    turned the angle. Along the voltage that the model is built on, it is exact there.
    """
    angles, live = jnp.deg2rad(flow.va), jnp.abs(point.no_load.T) > 1e-2
    own, built = (
        jnp.where(live, jnp.cos(angles - jnp.angle(x.T)), 1.0)
        for x in (point.no_load, point.around)
    )
    rows = watched(network, flow.replace(vm=flow.vm / own))
    return rows.at[:, : len(watched.nodes)].multiply(built[:, watched.nodes])


@jax.jit
def _expanded(
    model: FlowModel, devices: Devices, setpoints: Array, conditions: Conditions
) -> tuple[FlowModel, Array]:
    assert model.expansion is not None
    p, q = devices.wiring.at_ports(model.network, setpoints)[..., None]
    load = conditions.load_p + 1j * conditions.load_q
    injection = Injection.of(model.network, p + 1j * q, load[:, None])
    voltage, solved = model.solver(model.network, injection)
    return model.replace(expansion=model.expansion.replace(around=voltage)), solved.all()
