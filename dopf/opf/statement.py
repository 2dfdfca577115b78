"""Limits and costs of values over periods and items, which forecast errors may move."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from dopf.opf.sparse import SparseProgram, Term
from dopf.pytree import Array, Index


@dataclasses.dataclass(frozen=True)
class Values:
    """Values (periods, items): ``(weights * inputs[columns]).sum(-1) + direct @ (1, errors)``."""

    columns: Index
    weights: Array
    direct: Array

    @classmethod
    def given(cls, direct: Array) -> "Values":
        """Values that no input changes."""
        none = np.zeros((*direct.shape[:2], 0), int)
        return cls(none, none, direct)

    def __add__(self, other: "Values | Array") -> "Values":
        if not isinstance(other, Values):
            other = Values.given(np.zeros_like(self.direct))._with_level(other)
        columns = np.concatenate([self.columns, other.columns], axis=-1)
        weights = np.concatenate([self.weights, other.weights], axis=-1)
        return Values(columns, weights, self.direct + other.direct)

    def __sub__(self, other: "Values") -> "Values":
        return self + other * -1.0

    def __mul__(self, factor: Array) -> "Values":
        factor = np.asarray(factor)[..., None]
        return Values(self.columns, self.weights * factor, self.direct * factor)

    def _with_level(self, level: Array) -> "Values":
        self.direct[..., 0] = level
        return self

    def __getitem__(self, where: Any) -> "Values":
        return Values(self.columns[where], self.weights[where], self.direct[where])

    @property
    def term(self) -> Term:
        return self.columns, self.weights

    @property
    def errors(self) -> "Values":
        """The part that the errors make."""
        return Values.given(np.where(np.arange(self.direct.shape[-1]) > 0, self.direct, 0.0))

    def at(self, inputs: Array) -> Array:
        """Without errors."""
        return (self.weights * inputs[self.columns]).sum(-1) + self.direct[..., 0]

    def earlier(self, start: Array) -> "Values":
        """Those of the period before, which are ``start`` ahead of the first."""
        later = np.arange(len(self.direct))[:, None] > 0
        moved = Values(*(np.roll(x, 1, axis=0) for x in (self.columns, self.weights, self.direct)))
        return moved * later + ~later * start

    def mixed(self, matrix: Array) -> "Values":
        """``matrix @ values`` in each period, for a matrix (periods, rows, items)."""
        weights = (matrix[..., None] * self.weights[:, None]).reshape(*matrix.shape[:2], -1)
        columns = np.broadcast_to(self.columns.reshape(len(matrix), 1, -1), weights.shape)
        return Values(columns, weights, matrix @ self.direct)


class Statement(SparseProgram):
    """Limits and costs broadcast to the values that they are for.

    As a `SparseProgram` it is the problem without errors. The rest makes a `RobustProblem` of it.
    """

    def __init__(self, periods: int, sources: int = 0) -> None:
        super().__init__()
        self.periods, self.sources, self.constant = periods, sources, 0.0
        #: Per block of inputs: the first and the last period whose errors each responds to.
        self.spans: list[Index] = []
        #: Per block of rows: their bounds, their `Values.direct` and their periods.
        self.limits: list[tuple[Array, Array, Array, Index]] = []
        self.labels: list[tuple[str, str]] = []  #: per row: its name and unit

    def uncertain(self, level: Array, slopes: Array) -> Values:
        """``level`` (periods, items), moved by each period's own errors along ``slopes``.

        Those are (sources, periods, items).
        """
        own = np.einsum("kti,tu->tiuk", slopes, np.eye(self.periods)).reshape(*level.shape, -1)
        return Values.given(np.concatenate([level[..., None], own], axis=-1))

    def inputs(self, where: Index, remembering: bool = False) -> Values:
        """New inputs where a mask says so. ``remembering`` ones respond to all earlier errors."""
        period = np.nonzero(where)[0]
        columns = np.zeros(where.shape, int)
        columns[where] = self.variables(period.shape)
        self.spans.append(np.stack([period * (not remembering), period]))
        direct = np.zeros((*where.shape, 1 + self.periods * self.sources))
        return Values(columns[..., None], 1.0 * where[..., None], direct)

    def limit(
        self,
        values: Values,
        lower: Array,
        upper: Array,
        labels: Sequence[tuple[str, str]] = (),
        where: Index | None = None,
    ) -> Index:
        """Gives each value's row, or -1 if it has none.

        By default it has one if an input can change it.
        """
        where = values.weights.any(axis=-1) if where is None else where
        where, lower, upper, _ = np.broadcast_arrays(where, lower, upper, values.direct[..., 0])
        where = where & (np.isfinite(lower) | np.isfinite(upper))
        rows, (period, item) = np.full(where.shape, -1), np.nonzero(where)
        if len(period):
            own, low, high = values[where], lower[where], upper[where]
            rows[where] = self.rows(period.shape, low=low, high=high, offset=own.direct[:, 0])
            self.add(rows[where, None], own.term)
            self.limits.append((low, high, own.direct, period))
            self.labels += [labels[k] if labels else ("a cost", "MW") for k in item.tolist()]
        return rows

    def add_cost(self, values: Values, square: Array = 0.0, linear: Array = 0.0) -> None:
        """Add ``square * value**2 + linear * value`` to the cost."""
        square, linear, _ = np.broadcast_arrays(square, linear, values.direct[..., 0])
        where = (square != 0) | (linear != 0)
        # The cost is one of the inputs alone, so a value that errors move becomes an input itself.
        if (moved := where & values.direct[..., 1:].any(axis=-1)).any():
            named = self.inputs(moved)
            self.limit(named - values, 0.0, 0.0, where=moved)
            values = values * ~moved + named
        if where.any():
            (columns, weights), level = values[where].term, values.direct[where, :1]
            square, linear = square[where, None], linear[where, None]
            products = (square * weights)[..., None] * weights[:, None]
            self.charge((columns, (2 * square * level + linear) * weights))
            self.charge((columns[..., None], columns[:, None], products))
            self.constant += np.sum((square * level + linear) * level)
