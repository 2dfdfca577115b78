"""The plan of a symmetric block elimination, worked out once per sparsity pattern.

`dopf.flow.elimination` accepts fill-in to shorten its scans, which suits scalar entries. Blocks of
four by four cost too much for that: this plan makes none on a tree, inverts each pivot once, and
keeps one triangle.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from dopf.flow.elimination import minimum_degree
from dopf.pytree import Index, Structure

#: Each pivot in order, with the neighbours that are eliminated after it.
_Pivots = list[tuple[int, list[int]]]
#: What a step of the scan costs on a CPU, in products of blocks.
_OVERHEAD = 3.0


class Schedule(NamedTuple):
    """Steps of three stages each: invert pivots, scale their columns, update what is left.

    Positions refer to the stored blocks: the diagonal, then the lower triangle with its fill-in.
    Padding reads the first block and writes past the end, which a scatter drops.
    """

    stored: dict[tuple[int, int], int]  #: the position of (row, column), in one triangle
    invert: Index  #: (steps, width): pivots
    scale: Index  #: (steps, 4, width): row, column, position, and where the pivot's inverse is
    update: Index  #: (steps, 3, width): block[target] -= scaled[left] @ block[right].T
    inverse_of: Index  #: where each pivot stands in ``invert``, flattened

    def locate(self, rows: Index, columns: Index) -> tuple[Index, Index]:
        """Which of these entries lie in the stored triangle, and at what positions."""
        pairs = zip(rows.tolist(), columns.tolist(), strict=True)
        position = np.array([self.stored.get(pair, -1) for pair in pairs], np.int32)
        return np.flatnonzero(position >= 0), position[position >= 0]


def schedule(size: int, rows: Index, columns: Index, late: int = 0) -> Schedule:
    """Plan the elimination of a symmetric matrix with these entries, pivoting on the diagonal.

    Each of the last ``late`` pivots waits until its neighbours among the others are gone.
    """
    return _schedule(Structure(size, rows, columns, late))


@functools.lru_cache(maxsize=32)
def _schedule(pattern: Structure) -> Schedule:
    pivots = _pivots(*pattern.values)
    degree = np.array([len(later) for _, later in pivots])
    shares = 1.0, degree.mean(), (degree * (degree + 1) / 2).mean()
    plans = [
        _pack(pivots, [max(1, round(width * share)) for share in shares])
        for width in (1, 2, 4, 8, 16)
    ]

    def cost(plan: Schedule) -> float:
        widths = plan.invert.shape[-1] + plan.scale.shape[-1] + plan.update.shape[-1]
        return len(plan.invert) * (_OVERHEAD + widths)

    return min(plans, key=cost)


def _pivots(size: int, rows: Index, columns: Index, late: int) -> _Pivots:
    """The pivots by minimum degree, each with its later neighbours in their own order."""
    pivots = minimum_degree(size, list(zip(rows.tolist(), columns.tolist(), strict=True)), 0, late)
    rank = {pivot: k for k, (pivot, _) in enumerate(pivots)}
    return [(pivot, sorted(later, key=rank.__getitem__)) for pivot, later in pivots]


class _Stage:
    """Operations of one kind, each put in the first step that it is ready for and fits in."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.steps: dict[int, list[tuple[int, ...]]] = {}
        self._full_until = 0

    def add(self, ready: int, *operation: int) -> tuple[int, int]:
        """The step that the operation is given, and its place among all the stage's results."""
        while len(self.steps.get(self._full_until, ())) == self.width:
            self._full_until += 1
        step = max(ready, self._full_until)
        while len(self.steps.setdefault(step, [])) == self.width:
            step += 1
        self.steps[step].append(operation)
        return step, step * self.width + len(self.steps[step]) - 1

    def table(self, length: int, *padding: int) -> Index:
        table = np.tile(np.array(padding, np.int32), (length, self.width, 1))
        for step, operations in self.steps.items():
            table[step, : len(operations)] = operations
        return table.transpose(0, 2, 1)


def _pack(pivots: _Pivots, widths: list[int]) -> Schedule:
    size = len(pivots)
    stored = {(node, node): node for node in range(size)}
    for pivot, later in pivots:
        stored.update({(node, pivot): len(stored) + k for k, node in enumerate(later)})
    invert, scale, update = map(_Stage, widths)
    final = [0] * len(stored)  # the first step at which a block has had all its updates
    inverse_of = np.zeros(size, np.int32)
    for pivot, later in pivots:
        inverted, inverse_of[pivot] = invert.add(final[pivot], pivot)
        scaled = {}
        for node in later:
            at = stored[node, pivot]
            scaled[node] = scale.add(max(inverted, final[at]), node, pivot, at, inverse_of[pivot])
        for column, row in itertools.combinations_with_replacement(later, 2):
            target, ready = stored[row, column], max(scaled[row][0], scaled[column][0])
            step, _ = update.add(ready, target, scaled[row][1], stored[column, pivot])
            final[target] = max(final[target], step + 1)
    length = max(invert.steps) + 1
    return Schedule(
        stored,
        invert.table(length, 0)[:, 0],
        scale.table(length, size, size, 0, 0),
        update.table(length, len(stored), 0, 0),
        inverse_of,
    )
