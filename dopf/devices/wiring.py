"""How devices are connected: to one node, or to several phases in wye or in delta.

A *leg* lies between a node and the ground or another node, and the legs of a device share its
set-point equally, as in OpenDSS. The flow takes powers at *ports*: first the nodes, to ground, and
then the pairs of nodes that `connect` has added to the network's `LoadModels`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from dopf.errors import InputError
from dopf.grid import GROUND, LoadModels, Network
from dopf.pytree import Array, Index, PyTree, static

#: The legs of one device, each as the positions of its node and of its other end, or `GROUND`.
Legs = tuple[tuple[int, int], ...]


class Wiring(PyTree):
    """The legs of some devices, one entry per leg. Get it from `Devices.wiring`."""

    owner: Index = static()  #: the device, in rising order
    node: Index = static()
    other: Index = static()

    @classmethod
    def of(cls, legs: Sequence[Legs]) -> "Wiring":
        rows = [(device, *leg) for device, own in enumerate(legs) for leg in own]
        return cls(*np.array(rows, int).reshape(-1, 3).T.copy())

    @classmethod
    def at(cls, nodes: Index) -> "Wiring":
        """One device from each of these nodes to the ground."""
        return cls(np.arange(len(nodes)), np.asarray(nodes, int), np.full(len(nodes), GROUND))

    @property
    def size(self) -> int:
        """The number of devices."""
        return int(self.owner.max(initial=-1)) + 1

    @property
    def plain(self) -> bool:
        """Whether each device is a single leg to the ground."""
        return len(self.owner) == self.size and not self.across.any()

    @property
    def across(self) -> Index:
        """A mask of the legs between two nodes."""
        return self.other != GROUND

    @property
    def share(self) -> Index:
        """Each leg's share of its device's power."""
        return 1 / np.bincount(self.owner)[self.owner]

    def ports(self, network: Network) -> Index:
        """The port of each leg."""
        port, models = self.node.copy(), network.load_models
        if self.across.any():
            pairs = [] if models is None else models.pairs
            known = {pair: network.size + k for k, pair in enumerate(pairs)}
            if not known.keys() >= set(_pairs(self)):
                raise InputError("devices in delta need a task of their own, from Task.of")
            port[self.across] = [known[pair] for pair in _pairs(self)]
        return port

    def at_ports(self, network: Network, power: Array) -> Array:
        """Powers (..., devices) as the flow takes them, (..., ports)."""
        size = network.ports if self.across.any() else network.size
        legs = power if self.plain else _of_each(power, self.owner) * self.share
        return _summed(size, self.ports(network), legs)

    def port_matrix(self, network: Network) -> sparse.csr_array:
        """The matrix (ports, devices) of `at_ports`."""
        places = self.ports(network), self.owner
        return sparse.csr_array((self.share, places), (network.ports, self.size))

    def at_nodes(self, size: int, power: Array) -> Array:
        """Powers (..., devices) per node, (..., size), with half of a delta leg's at each end."""
        if self.plain:
            return _summed(size, self.node, power)
        owner, node, weight = self.ends
        return _summed(size, node, _of_each(power, owner) * weight)

    def mean(self, values: Array, axis: int = -1) -> Array:
        """Values per node, such as voltages, as the mean over each device's nodes."""
        return self._gathered(values, axis, self.ends[2])

    def total(self, values: Array, axis: int = -1) -> Array:
        """Values per node, such as loads, as the sum over each device's nodes."""
        return self._gathered(values, axis, np.ones(len(self.ends[0])))

    @functools.cached_property
    def ends(self) -> tuple[Index, Index, Index]:
        """For each device and each of its nodes: the device, the node, and its share."""
        weights: dict[tuple[int, int], float] = {}
        for owner, *nodes, share in zip(self.owner, self.node, self.other, self.share, strict=True):
            live = [node for node in nodes if node != GROUND]
            for node in live:
                weights[owner, node] = weights.get((owner, node), 0.0) + share / len(live)
        owner, node = np.array(list(weights), int).reshape(-1, 2).T
        return owner, node, np.array(list(weights.values()))

    def _gathered(self, values: Array, axis: int, weight: Index) -> Array:
        if self.plain:
            return values.take(self.node, axis=axis)
        owner, node, _ = self.ends
        space: Any = np if isinstance(values, np.ndarray) else jnp
        # Padded by repeating a device's last node with no weight, so that infinite values survive.
        first, count = np.searchsorted(owner, np.arange(self.size)), np.bincount(owner)
        slot = np.arange(count.max())
        place = first[:, None] + np.minimum(slot, count[:, None] - 1)
        picked = space.moveaxis(values, axis, -1)[..., node[place]] * weight[place]
        return space.moveaxis(space.where(slot < count[:, None], picked, 0).sum(-1), -1, axis)


def connect(network: Network, wiring: Wiring) -> Network:
    """The network with a port for each pair of nodes that a leg lies between.

    A port is a load element of constant power that claims none of the network's load.
    """
    models = network.load_models
    known = [] if models is None else models.pairs
    if not (pairs := [pair for pair in dict.fromkeys(_pairs(wiring)) if pair not in known]):
        return network
    node, other = np.array(pairs).T
    zero = np.zeros(len(pairs))
    constant = np.outer(zero + 1, [0.0, 0.0, 1.0])
    added = LoadModels(node, other, zero, zero, zero + 1, constant, constant, ports=len(pairs))
    return network.replace(load_models=added if models is None else _appended(models, added))


def _appended(models: LoadModels, ports: LoadModels) -> LoadModels:
    """The ports' band is so wide that their constant power holds at any voltage."""
    optional: dict[str, Any] = {"exponent": 0, "band": [-2, -1, 1e3], "cutoff": -1}
    optional |= dict.fromkeys(("outside_p", "outside_q"), 0)
    fields = {}
    for name in ("node", "return_node", "share_p", "share_q", "v_nominal", "zip_p", "zip_q"):
        space: Any = np if isinstance(getattr(models, name), np.ndarray) else jnp
        fields[name] = space.concatenate([getattr(models, name), getattr(ports, name)])
    for name, row in optional.items():
        if (own := getattr(models, name)) is not None:
            space = np if isinstance(own, np.ndarray) else jnp
            more = np.broadcast_to(np.array(row, float), (ports.ports, *own.shape[1:]))
            fields[name] = space.concatenate([own, more])
    return models.replace(**fields, ports=models.ports + ports.ports)


def _pairs(wiring: Wiring) -> list[tuple[int, int]]:
    """The two nodes of each leg that is not grounded. Power does not depend on their order."""
    ends = np.sort([wiring.node[wiring.across], wiring.other[wiring.across]], axis=0)
    return list(zip(*ends.tolist(), strict=True))


def _of_each(power: Array, owner: Index) -> Array:
    """One number may stand for all the devices."""
    return power if jnp.shape(power)[-1:] in ((), (1,)) else power[..., owner]


def _summed(size: int, places: Index, power: Array) -> Array:
    return jnp.zeros((*jnp.shape(power)[:-1], size)).at[..., places].add(power)
