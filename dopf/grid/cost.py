"""Separable cost curves."""

import numpy as np
import numpy.typing as npt

from dopf.errors import InputError, listing
from dopf.extremes import largest
from dopf.pytree import Array, PyTree


class Cost(PyTree):
    """One curve per unit: a polynomial plus the maximum of some straight lines.

    The argument is in MW or Mvar. A convex piecewise-linear curve is the maximum of its segments;
    a row with fewer segments than the widest repeats one, and a row with none holds zeros.
    `Cost.quadratic` makes the usual kind.
    """

    polynomial: Array  #: (units, degree + 1), the constant first; at least three columns
    slopes: Array  #: (units, segments), cost per MW or Mvar; at least one column
    intercepts: Array  #: (units, segments), each line's cost at zero

    @classmethod
    def quadratic(cls, square: npt.ArrayLike, linear: npt.ArrayLike = 0.0) -> "Cost":
        """``square * x**2 + linear * x``, with one entry of ``square`` per unit."""
        polynomial = np.column_stack(np.broadcast_arrays(0.0, linear, square)).astype(float)
        return cls(polynomial, np.zeros((len(polynomial), 1)), np.zeros((len(polynomial), 1)))

    def __call__(self, power: Array) -> Array:
        """The cost of each unit, for MW or Mvar of shape (..., units)."""
        total = largest(self.slopes * power[..., None] + self.intercepts)
        smooth = 0.0
        for coefficient in self.polynomial.T[::-1]:
            smooth = smooth * power + coefficient
        return total + smooth

    def take(self, units: Array) -> "Cost":
        """The curves of some of the units, by position."""
        return Cost(self.polynomial[units], self.slopes[units], self.intercepts[units])

    def times(self, factor: npt.ArrayLike) -> "Cost":
        """Each curve times a factor that is not negative: one for all, or one per unit."""
        factor = np.asarray(factor, float)[..., None]
        return Cost(factor * self.polynomial, factor * self.slopes, factor * self.intercepts)

    @property
    def kink(self) -> Array:
        """(units,): how much steeper than its first segment a curve is above zero.

        That is a battery's wear. It is zero for a curve that bends anywhere else.
        """
        at_zero = (self.intercepts == 0).all(1) & (self.slopes[:, 0] == self.slopes.min(1))
        return at_zero * (self.slopes.max(1) - self.slopes[:, 0])

    def parabolas(self, names: tuple[str, ...], kinked: Array = False) -> Array:
        """The constant, linear and square coefficients, (3, units).

        Any curve that is no convex parabola or line is an `InputError`, with its unit's name. The
        units that may be ``kinked`` can have a `kink` beside that.
        """
        polynomial, slopes = np.asarray(self.polynomial), np.asarray(self.slopes)
        bent = (np.ptp(slopes, axis=1) > 0) & ~(kinked & (np.asarray(self.kink) > 0))
        other = polynomial[:, 3:].any(1) | (polynomial[:, 2] < 0) | bent
        if other.any():
            raise InputError(
                f"{listing([names[unit] for unit in np.flatnonzero(other)])}: this method needs "
                "linear or convex quadratic costs, not piecewise, concave or higher ones"
            )
        line = np.stack([np.max(self.intercepts, axis=1), slopes[:, 0], 0 * slopes[:, 0]])
        return polynomial[:, :3].T + line
