"""The schedule of a sparse Gaussian elimination, worked out once per sparsity pattern.

Operations that do not depend on each other are packed into rows of equal width. A scan over the
rows then factorises or solves, with a compile time that does not grow with the network.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from dopf.pytree import Index, Structure


class Schedule(NamedTuple):
    """Positions refer to the stored entries: the diagonal, then the rest with its fill-in.

    Padding writes to a position past the end, which a scatter drops.
    """

    position: Index  #: where each given entry is stored
    mirror: Index  #: where the transposed entry of each stored one is
    factor: Index  #: (rows, 4, width): target -= left * inverse(pivot) * right
    substitute: Index  #: (rows, 3, width): x[target] -= entry * inverse(pivot) * x[pivot]


def schedule(size: int, rows: Index, columns: Index, serial: bool = False) -> Schedule:
    """Plan the elimination of a matrix with these entries, pivoting on the diagonal.

    A ``serial`` plan has the fewest operations, and the other kind the fewest rows.
    """
    return _schedule(Structure(size, rows, columns, serial))


@functools.lru_cache(maxsize=32)
def _schedule(pattern: Structure) -> Schedule:
    size, rows, columns, serial = pattern.values
    given = list(zip(rows.tolist(), columns.tolist(), strict=True))
    stored = {(node, node): node for node in range(size)}
    level = [0] * size
    factor: dict[int, list[tuple[int, ...]]] = {}
    forward: dict[int, list[tuple[int, ...]]] = {}
    pivots = minimum_degree(size, given, allowance=0 if serial else 1)
    for pivot, later in pivots:
        for node in later:
            stored[node, pivot] = len(stored)
            stored[pivot, node] = len(stored)
            level[node] = max(level[node], level[pivot] + 1)
    backward: dict[int, list[tuple[int, ...]]] = {}
    for pivot, later in pivots:
        for node in later:
            forward.setdefault(level[pivot], []).append((node, stored[node, pivot], pivot))
            backward.setdefault(-level[node], []).append((pivot, stored[pivot, node], node))
        factor.setdefault(level[pivot], []).extend(
            (stored[row, column], stored[row, pivot], pivot, stored[pivot, column])
            for row, column in itertools.product(later, later)
        )
    passes = [stage[key] for stage in (forward, backward) for key in sorted(stage)]
    return Schedule(
        position=np.array([stored[entry] for entry in given], np.int32),
        mirror=np.array([stored[column, row] for row, column in stored], np.int32),
        factor=_pack([factor[key] for key in sorted(factor)], 4, len(stored)),
        substitute=_pack(passes, 3, size),
    )


def minimum_degree(
    size: int, entries: list[tuple[int, int]], allowance: int, late: int = 0
) -> list[tuple[int, list[int]]]:
    """Each pivot in order, with its remaining neighbours.

    Every round removes an independent set of nodes of nearly the least degree. Allowing one more
    than the least halves a chain per round, so a long feeder takes few rounds. The last
    ``late`` nodes wait until all their first neighbours are gone.
    """
    neighbours: dict[int, set[int]] = {node: set() for node in range(size)}
    for row, column in entries:
        if row != column:
            neighbours[row].add(column)
            neighbours[column].add(row)
    waits = {node: set(neighbours[node]) for node in range(size - late, size)}
    pivots = []
    while neighbours:
        ready = [n for n in neighbours if n not in waits or neighbours.keys().isdisjoint(waits[n])]
        most = min(len(neighbours[node]) for node in ready) + allowance
        sparse = [node for node in ready if len(neighbours[node]) <= most]
        touched: set[int] = set()
        for pivot in sorted(sparse, key=lambda node: len(neighbours[node])):
            if pivot in touched:
                continue
            later = neighbours.pop(pivot)
            touched |= later
            for node in later:
                neighbours[node] |= later
                neighbours[node] -= {node, pivot}
            pivots.append((pivot, sorted(later)))
    return pivots


def _pack(stages: list[list[tuple[int, ...]]], arity: int, spare: int) -> Index:
    """Cut each stage into rows of the width that costs least, counting a row's overhead as 4."""
    counts = np.array([len(stage) for stage in stages], int)
    width = min((2**k for k in range(1, 10)), key=lambda w: np.ceil(counts / w).sum() * (w + 4))
    padding = (spare,) + (0,) * (arity - 1)
    flat = [op for stage in stages for op in stage + [padding] * (-len(stage) % width)]
    return np.array(flat, np.int32).reshape(-1, width, arity).transpose(0, 2, 1)
