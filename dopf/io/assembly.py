"""Small pieces that the network readers share."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dopf.errors import InputError, InputWarning, listing
from dopf.grid import Cost
from dopf.pytree import Array, Index


class Curve(NamedTuple):
    """One unit's cost: a polynomial, plus a piecewise-linear curve through some points."""

    polynomial: Array = ()  #: the constant first
    points: Array = ()  #: (points, 2): power, rising, and cost


def cost_of(curves: Sequence[Curve]) -> Cost:
    """The curves of several units, padded to one width."""
    terms = max([3, *(len(curve.polynomial) for curve in curves)])
    segments = max([1, *(len(curve.points) - 1 for curve in curves)])
    polynomial = np.zeros((len(curves), terms))
    slopes, intercepts = np.zeros((2, len(curves), segments))
    for row, curve in enumerate(curves):
        polynomial[row, : len(curve.polynomial)] = curve.polynomial
        if len(curve.points):
            slope, (power, cost) = _slopes(curve), curve.points[:-1].T
            slopes[row] = np.resize(slope, segments)
            intercepts[row] = np.resize(cost - slope * power, segments)
    return Cost(polynomial, slopes, intercepts)


def is_convex(curve: Curve) -> bool:
    """Whether the piecewise-linear part bends only upwards, to the rounding of a typed table."""
    if len(curve.points) < 3:
        return True
    slopes = _slopes(curve)
    return bool((np.diff(slopes) >= -1e-4 * np.abs(slopes).max()).all())


def _slopes(curve: Curve) -> Array:
    run, rise = np.diff(curve.points, axis=0).T
    return rise / run


def unique_names(names: Iterable[str]) -> tuple[str, ...]:
    """The names, with "#2", "#3" and so on after the repeats."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return tuple(unique)


def shares(power: Array, node: Index, names: Sequence[str], origin: str) -> tuple[Array, Array]:
    """The load of each node, and each element's share of it: equal ones where there is none."""
    total = np.bincount(node, power, len(names)).astype(float)
    gross = np.bincount(node, np.abs(power), len(names))
    if cancelled := [names[i] for i in np.flatnonzero(np.abs(total) < 1e-9 * gross).tolist()]:
        raise InputError(
            f"{origin}: the voltage-dependent loads at {listing(cancelled)} cancel exactly, so "
            "they are no shares of the node's load; change one of them slightly"
        )
    idle = gross[node] == 0
    return total, np.where(idle, 1, power) / np.where(idle, np.bincount(node)[node], total[node])


def components(size: int, pairs: Index) -> Index:
    """A label per vertex, equal where the (edges, 2) ``pairs`` connect them."""
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)[1]


def reachable(size: int, pairs: Index, roots: Index) -> Index:
    """Which vertices have a path to a root."""
    label = components(size, pairs)
    return np.isin(label, label[roots])


def leave_out_unsupplied(
    origin: str,
    names: Sequence[str],
    live: Index,
    wired: Index,
    stranded: Mapping[str, int],
    notes: list[str],
) -> None:
    """Account for the nodes that are not ``live``, and for the elements ``stranded`` on them.

    A node is ``wired`` if it would be supplied with every switch closed and everything in
    service. An element that is switched off is a warning; one that nothing leads to is an error.
    """
    if lost := {name: node for name, node in stranded.items() if not wired[node]}:
        where = listing(list(dict.fromkeys(names[node] for node in lost.values())))
        raise InputError(
            f"{origin}: bus {where}: in an island without a source, with {listing(list(lost))}"
        )
    if dead := [names[i] for i in np.flatnonzero(~live).tolist()]:
        along = f", and with them {listing(list(stranded))}" if stranded else ""
        notes.append(f"No source supplies {listing(dead)}; these are left out{along}.")
    if stranded:
        warnings.warn(f"{origin}: {notes[-1]}", InputWarning, stacklevel=2)


class Refusals:
    """Collects the elements that are not modelled, so that one message names them all."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self.names: dict[str, list[str]] = {}

    def add(self, what: str, names: Iterable[str]) -> None:
        for name in names:
            self.names.setdefault(what, []).append(name)

    def raise_any(self) -> None:
        if self.names:
            groups = [f"{what}: {listing(names, most=50)}" for what, names in self.names.items()]
            raise InputError(f"{self.origin}: dopf does not model " + "; ".join(groups))
