"""Inputs, limits and costs, collected as arrays over periods and devices into a `RobustProblem`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dopf.opf.robust.problem import Affine, RobustProblem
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


class Statement:
    """Limits and costs broadcast to the values that they are for."""

    def __init__(self, periods: int, sources: int) -> None:
        self.periods, self.sources, self.size = periods, sources, 0
        self._inputs: list[Index] = []
        self._limits: list[tuple[Values, Index, Array, Array]] = []
        self._costs: list[tuple[Values, Index, Array, Array]] = []
        self._labels: list[tuple[str, str]] = []
        self.constant = 0.0

    def uncertain(self, level: Array, slopes: Array) -> Values:
        """``level`` (periods, items), moved by each period's own errors along ``slopes``.

        Those are (sources, periods, items).
        """
        own = np.einsum("kti,tu->tiuk", slopes, np.eye(self.periods)).reshape(*level.shape, -1)
        return Values.given(np.concatenate([level[..., None], own], axis=-1))

    def inputs(self, where: Index, remembering: bool = False) -> Values:
        """New inputs where a mask says so. ``remembering`` ones respond to all earlier errors."""
        period = np.nonzero(where)[0]
        columns = self.size + np.cumsum(where).reshape(where.shape) - 1
        self._inputs.append(np.stack([period * (not remembering), period]))
        self.size += len(period)
        direct = np.zeros((*where.shape, 1 + self.periods * self.sources))
        return Values(columns[..., None], 1.0 * where[..., None], direct)

    def limit(
        self,
        values: Values,
        lower: Array,
        upper: Array,
        labels: Sequence[tuple[str, str]],
        where: Index | None = None,
    ) -> Index:
        """Gives each value's position among the quantities, or -1 if it is not one of them.

        By default it is one if an input can change it.
        """
        where = values.weights.any(axis=-1) if where is None else where
        where, lower, upper, _ = np.broadcast_arrays(where, lower, upper, values.direct[..., 0])
        where = where & (np.isfinite(lower) | np.isfinite(upper))
        rows = np.where(where, len(self._labels) + np.cumsum(where).reshape(where.shape) - 1, -1)
        if where.any():
            self._limits.append((values, where, lower[where], upper[where]))
            self._labels += [labels[item] for item in np.nonzero(where)[1].tolist()]
        return rows

    def charge(self, values: Values, square: Array = 0.0, linear: Array = 0.0) -> None:
        """Add ``square * value**2 + linear * value`` to the cost."""
        square, linear, _ = np.broadcast_arrays(square, linear, values.direct[..., 0])
        where = (square != 0) | (linear != 0)
        # The cost is one of the inputs alone, so a value that errors move becomes an input itself.
        if (moved := where & values.direct[..., 1:].any(axis=-1)).any():
            named = self.inputs(moved)
            self.limit(named - values, 0.0, 0.0, [("a cost", "MW")] * moved.shape[1], moved)
            values = values * ~moved + named
        self._costs.append((values, where, square[where], linear[where]))

    def problem(self, setpoints: Sequence[Values], **fields: Any) -> RobustProblem:
        """``setpoints`` are p and q, and ``fields`` those that limits and costs do not give."""
        costs, _, square, linear = self._joined(self._costs)
        quantities, period, lower, upper = self._joined(self._limits)
        level, every = costs.direct[:, 0], np.ones(setpoints[0].direct.shape[:2], bool)
        powers, when = self._joined([(values, every) for values in setpoints])
        first, last = np.hstack(self._inputs)
        return RobustProblem(
            periods=self.periods,
            sources=self.sources,
            input_since=first,
            input_period=last,
            curvature=sparse.csr_array(costs.inputs.T @ (costs.inputs * (2 * square[:, None]))),
            slope=costs.inputs.T @ (2 * square * level + linear),
            constant=float(self.constant + (square * level + linear) @ level),
            setpoints=powers.take(np.argsort(when, kind="stable")),
            quantities=quantities,
            lower=lower,
            upper=upper,
            period=period,
            labels=self._labels,
            **fields,
        )

    def _joined(self, parts: Sequence[Any]) -> tuple[Any, ...]:
        """From values with a mask and further columns: the rows, their periods, and the columns."""
        pieces = []
        for values, where, *columns in parts:
            weights = values.weights[where]
            used = weights != 0
            entries = weights[used], values.columns[where][used], used.sum(axis=1)
            pieces.append((*entries, values.direct[where], np.nonzero(where)[0], *columns))
        weights, inputs, counts, direct, *rest = map(np.concatenate, zip(*pieces, strict=True))
        starts = np.r_[0, np.cumsum(counts)]
        matrix = sparse.csr_array((weights, inputs, starts), (len(counts), self.size), dtype=float)
        matrix.sum_duplicates()
        return Affine(matrix, direct), *rest
