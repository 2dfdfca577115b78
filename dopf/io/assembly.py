"""Cost curves and element names, as a file or a config lists them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dopf.grid import Cost
from dopf.pytree import Array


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
