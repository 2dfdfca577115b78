"""Kron reduction of a multiphase network to the buses that matter.

A feeder that is drawn from a map has a bus at every bend of its cables. Such a bus injects nothing,
so eliminating it changes no other voltage. Only buses whose own limits follow from their
neighbours' are eliminated: dead ends, and those between two lines of one construction. A dead end
has its neighbour's voltage, and the other kind a weighted mean of its two neighbours' phasors.
"""

from typing import NamedTuple

import numpy as np

from dopf.grid.branches import CoupledBranches
from dopf.grid.equipment import Equipment
from dopf.grid.loads import GROUND
from dopf.grid.network import Network
from dopf.pytree import Array, Index

#: The share of a line's series admittance up to which a difference counts as none.
_NEGLIGIBLE = 1e-7
#: A network's arrays per node.
_INJECTING = ("load_p", "load_q", "shunt_g", "shunt_b")
_DESCRIBING = ("phase", "base_kv", "v_min", "v_max", "start_vm", "start_va", "coordinates")


class _Element(NamedTuple):
    """One branch, as the matrix from its nodes' voltages to its terminals' currents."""

    name: str
    node: Index
    admittance: Array
    rating: Array

    @property
    def series(self) -> Array:
        half = len(self.node) // 2
        return -self.admittance[:half, half:]

    def from_bus(self, nodes: Index) -> "_Element | None":
        """A line with its conductors in the order of ``nodes``, which are one whole end of it."""
        half = len(self.node) // 2
        for near, far in np.arange(2 * half).reshape(2, -1)[[[0, 1], [1, 0]]]:
            if np.array_equal(np.sort(self.node[near]), nodes):
                conductor = np.argsort(self.node[near])
                at = np.r_[near[conductor], far[conductor]]
                return _Element(
                    self.name, self.node[at], self.admittance[at][:, at], self.rating[at]
                )
        return None


def kron_reduced(network: Network, needed: Index) -> tuple[Network, Index]:
    """The equivalent network, and the positions that its nodes have in ``network``.

    It keeps the buses of the ``needed`` nodes, and all with a source, a generator, a load or a
    shunt. Lines in series become one, with the name and the rating of the weakest.
    """
    if not isinstance(network.branches, CoupledBranches) or network._released is not None:
        return network, np.arange(network.size)
    bus = np.unique(network.bus_names, return_inverse=True)[1]
    elements = dict(enumerate(_elements(network.branches)))
    lines = {key for key, element in elements.items() if _is_line(network, bus, element)}
    at_bus: list[set[int]] = [set() for _ in range(bus.max() + 1)]
    for key, element in elements.items():
        for own in bus[element.node]:
            at_bus[own].add(key)
    free = set(bus) - set(bus[np.r_[needed, _occupied(network)].astype(int)])
    waiting, kept = sorted(free), np.ones(network.size, bool)
    while waiting:
        here = waiting.pop()
        keys, nodes = sorted(at_bus[here]), np.flatnonzero(bus == here)
        if here not in free or len(keys) not in (1, 2) or not lines.issuperset(keys):
            continue
        meeting = [line for key in keys if (line := elements[key].from_bus(nodes))]
        beyond = [bus[line.node[-1]] for line in meeting]
        if len(set(beyond)) < len(keys) or not _alike(meeting[0].series, meeting[-1].series):
            continue
        merged = _without_bus(meeting)
        if len(keys) == 2:
            elements[keys[0]] = merged
            at_bus[beyond[1]].add(keys[0])
        else:
            # What is left of a dead end is its charging, which another line there takes over.
            others = sorted(at_bus[beyond[0]] & lines - {*keys})
            hosts = [key for key in others if {*merged.node} <= {*elements[key].node}]
            if not hosts:
                continue
            place = [elements[hosts[0]].node.tolist().index(node) for node in merged.node]
            elements[hosts[0]].admittance[np.ix_(place, place)] += merged.admittance
        del elements[keys[-1]]
        at_bus[beyond[-1]].remove(keys[-1])
        free.remove(here)
        kept[nodes] = False
        waiting += beyond
    return _with_nodes(network, np.flatnonzero(kept), [*elements.values()]), np.flatnonzero(kept)


def renumbering(kept: Index, size: int) -> Index:
    """The new position of each kept node among ``size``. Indexed by `GROUND`, it gives that."""
    position = np.full(size + 1, GROUND)
    position[kept] = np.arange(len(kept))
    return position


def _occupied(network: Network) -> Index:
    values = [getattr(network, name) for name in _INJECTING]
    nodes = [np.flatnonzero(np.any(values, axis=0)), network.source.node, network.generators.node]
    if (models := network.load_models) is not None:
        nodes += [models.node, models.return_node[models.return_node != GROUND]]
    return np.concatenate(nodes)


def _elements(branches: CoupledBranches) -> list[_Element]:
    found, entries = [], np.asarray(branches.g) + 1j * np.asarray(branches.b)
    owner = branches.terminal_branch[branches.entry_terminal]
    for branch, name in enumerate(branches.names):
        terminals, own = np.flatnonzero(branches.terminal_branch == branch), owner == branch
        node = branches.terminal_node[terminals]
        rows = np.searchsorted(terminals, branches.entry_terminal[own])
        columns = np.argmax(branches.entry_node[own, None] == node, axis=1)
        matrix = np.zeros((len(node), len(node)), complex)
        np.add.at(matrix, (rows, columns), entries[own])
        found.append(_Element(name, node, matrix, np.asarray(branches.rating)[terminals]))
    return found


def _is_line(network: Network, bus: Index, element: _Element) -> bool:
    """Whether it is a series impedance between two buses that have the same voltage limits."""
    if len(element.node) % 2 or not len(element.node):
        return False
    near, far = np.split(element.node, 2)
    if len({*bus[near]}) > 1 or len({*bus[far]}) > 1 or bus[near[0]] == bus[far[0]]:
        return False
    limits, series = np.stack([network.v_min, network.v_max]), element.series
    shunt = element.admittance - np.block([[series, -series], [-series, series]])
    negligible = np.abs(shunt).max() < _NEGLIGIBLE * np.abs(series).max()
    conducts = np.linalg.matrix_rank(series) == len(near)
    return bool(negligible and conducts) and np.array_equal(limits[:, near], limits[:, far])


def _alike(one: Array, other: Array) -> bool:
    """Whether two lines' admittances differ only as their lengths do."""
    return np.abs(one / np.abs(one).max() - other / np.abs(other).max()).max() < _NEGLIGIBLE


def _without_bus(lines: list[_Element]) -> _Element:
    """One element between the far ends of lines that start at the same bus."""
    count = len(lines[0].node) // 2
    whole = np.zeros((count * (1 + len(lines)),) * 2, complex)
    for k, line in enumerate(lines, 1):
        at = np.r_[:count, k * count : (k + 1) * count]
        whole[np.ix_(at, at)] += line.admittance
    inner, outer = np.s_[:count], np.s_[count:]
    through = whole[outer, inner] @ np.linalg.solve(whole[inner, inner], whole[inner, outer])
    rating = np.reshape([line.rating for line in lines], (-1, count)).min(axis=0)
    nodes = np.concatenate([line.node[outer] for line in lines])
    name = min(lines, key=lambda line: line.rating.min()).name
    return _Element(name, nodes, whole[outer, outer] - through, np.tile(rating, len(lines)))


def _with_nodes(network: Network, kept: Index, elements: list[_Element]) -> Network:
    position, models = renumbering(kept, network.size), network.load_models
    counts = np.array([len(element.node) for element in elements])
    entries = np.concatenate([element.admittance.ravel() for element in elements])
    columns = np.concatenate([np.tile(element.node, len(element.node)) for element in elements])
    branches = network.branches.replace(
        names=tuple(element.name for element in elements),
        terminal_node=position[np.concatenate([element.node for element in elements])],
        terminal_branch=np.repeat(np.arange(len(elements)), counts),
        entry_terminal=np.repeat(np.arange(counts.sum()), np.repeat(counts, counts))[entries != 0],
        entry_node=position[columns[entries != 0]],
        g=entries.real[entries != 0],
        b=entries.imag[entries != 0],
        rating=np.concatenate([element.rating for element in elements]),
    )
    if models is not None:
        models = models.replace(
            node=position[models.node], return_node=position[models.return_node]
        )
    values = {name: getattr(network, name) for name in (*_INJECTING, *_DESCRIBING)}
    return network.replace(
        **{name: np.asarray(x)[kept] for name, x in values.items() if x is not None},
        node_names=tuple(network.node_names[node] for node in kept),
        branches=branches,
        source=network.source.replace(node=position[network.source.node]),
        generators=network.generators.replace(node=position[network.generators.node]),
        load_models=models,
        # The units' names and kinds still hold, unlike their nodes.
        equipment=Equipment(tuple(x._replace(legs=(), netted=()) for x in network.equipment.units)),
    )
