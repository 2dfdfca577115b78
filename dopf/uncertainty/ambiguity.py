"""What samples of the forecast errors say about the risk of a linear function of them.

Errors are in MW, as (samples, periods, farms). A linear function is a row of ``periods * farms``
slopes, and its risk is the CVaR: the mean of its worst share ``alpha`` of outcomes.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from scipy import optimize, sparse, special

from dopf.errors import InputError, NoSolutionError
from dopf.pytree import Array

_BISECTIONS = 45


def tail_weights(count: int, alpha: float) -> Array:
    """The weight in the CVaR of the largest of ``count`` values, the second largest and so on."""
    return np.clip(alpha * count - np.arange(math.ceil(alpha * count)), 0, 1) / (alpha * count)


def cvar(values: Array, alpha: float, axis: int = -1) -> Array:
    """The conditional value at risk: the mean of the largest share ``alpha`` of the values.

    It is taken along ``axis``. JAX arrays give a JAX array, with derivatives.
    """
    _check_alpha(alpha)
    space: Any = jnp if isinstance(values, jax.Array) else np
    values = space.asarray(values)
    ordered = space.sort(space.moveaxis(values, axis, -1), axis=-1)
    weights = tail_weights(ordered.shape[-1], alpha)[::-1]
    return ordered[..., -len(weights) :] @ weights


@dataclasses.dataclass(frozen=True, eq=False)
class SupportPolytope:
    """The polytope ``normals @ error <= offsets`` that holds every period's errors.

    It is the ``support`` of a `WassersteinBall`, the paper's H and d. `box` makes the usual one.
    """

    normals: Array  #: (faces, farms)
    offsets: Array  #: (faces,) MW

    def __post_init__(self) -> None:
        try:
            normals, offsets = np.array(self.normals, float), np.array(self.offsets, float)
        except ValueError:
            normals = offsets = np.zeros(0)
        if normals.ndim != 2 or offsets.shape != normals.shape[:1]:
            raise InputError("a support needs a table of normals, and an offset for each row of it")
        if not (np.isfinite(normals).all() and np.isfinite(offsets).all()):
            raise InputError("a support's normals and offsets must be finite")
        vars(self).update(normals=normals, offsets=offsets)

    @classmethod
    def box(cls, low: npt.ArrayLike, high: npt.ArrayLike) -> Self:
        """Each farm's error between two bounds, which may be infinite."""
        low, high = np.broadcast_arrays(np.atleast_1d(low), high)
        normals, offsets = np.vstack([np.eye(len(low)), -np.eye(len(low))]), np.r_[high, -low]
        return cls(normals[offsets != np.inf], offsets[offsets != np.inf])

    @property
    def is_box(self) -> bool:
        return bool((np.count_nonzero(self.normals, axis=1) == 1).all())

    def over(self, periods: int) -> tuple[Array, Array]:
        """The normals and offsets for the errors of several periods in a row."""
        return np.kron(np.eye(periods), self.normals), np.tile(self.offsets, periods)

    def outside(self, samples: Array) -> Array:
        """Which samples of errors (samples, periods, farms) leave the polytope."""
        most = self.offsets + 1e-9 * (1 + np.abs(self.offsets))
        return (samples @ self.normals.T > most).any(axis=(1, 2))

    def check(self, samples: Array, place: Callable[[int], str] | None = None) -> None:
        """Refuse errors (samples, periods, farms) that are outside. ``place`` names a sample."""
        if self.normals.shape[1] != samples.shape[-1]:
            raise InputError(
                f"the support is for {self.normals.shape[1]} farms, and the errors are of "
                f"{samples.shape[-1]}"
            )
        if outside := self.outside(samples).sum():
            excess = samples @ self.normals.T - self.offsets
            sample, period, face = np.unravel_index(np.argmax(excess), excess.shape)
            error, normal = (
                ", ".join(f"{x + 0:.5g}" for x in row)
                for row in (samples[sample, period], self.normals[face])
            )
            where = place(int(sample)) if place else f"sample {sample + 1}, period {period + 1}"
            raise InputError(
                f"{outside:,} of {len(samples):,} samples are outside the "
                f"declared support. The farthest is {where}: an error of [{error}] MW, where "
                f"[{normal}] @ error must be at most {self.offsets[face]:g}. Widen the support"
            )


@dataclasses.dataclass(frozen=True, eq=False)
class Ambiguity(abc.ABC):
    """The distributions of the errors that a decision is to be good for."""

    samples: Array  #: (samples, periods, farms) MW
    alpha: float = dataclasses.field(default=0.05, kw_only=True)

    def __post_init__(self) -> None:
        vars(self)["samples"] = samples = np.asarray(self.samples, float)
        if samples.ndim != 3:
            raise InputError(f"the errors must be (samples, periods, farms), not {samples.shape}")
        check_count(len(samples), self.alpha)
        if not np.isfinite(samples).all():
            row = np.argmin(np.isfinite(samples).all((1, 2)))
            raise InputError(f"sample {row + 1} of the errors is not a number")

    def take(self, samples: Any = slice(None), periods: int | None = None) -> Self:
        """With some of the samples, however few, or with the first periods alone."""
        return self._unchecked(samples=self.samples[samples, :periods])

    def _unchecked(self, **changes: Any) -> Self:
        other = object.__new__(type(self))
        vars(other).update({f.name: getattr(self, f.name) for f in dataclasses.fields(self)})
        vars(other).update(changes)
        return other

    @property
    def flat(self) -> Array:
        """The samples as rows."""
        return self.samples.reshape(len(self.samples), -1)

    @abc.abstractmethod
    def risk(self, slopes: Array) -> Array:
        """The highest CVaR of ``slopes @ error``, for slopes (rows, periods * farms)."""

    def bound(self, slopes: Array) -> Array:
        """The `risk`, or an upper bound where that takes a solver."""
        return self.risk(slopes)


def _check_alpha(alpha: float) -> None:
    if not 0 < alpha <= 1:
        raise InputError(f"alpha is the share of outcomes in the tail, so in (0, 1], not {alpha}")


def _check_radius(radius: float) -> None:
    if not 0 <= radius < np.inf:
        raise InputError(
            f"the radius is a distance in MW, so it must be finite and not negative, not "
            f"{radius}. Radius 0 gives the sample average"
        )


def check_count(count: int, alpha: float) -> None:
    """Refuse a number of samples of which not even one lies in the tail."""
    _check_alpha(alpha)
    if count < (least := max(math.ceil(1 / alpha - 1e-9), 2)):
        raise InputError(
            f"too few samples: the CVaR of the worst {100 * alpha:g}% needs at least {least}, and "
            f"there are {count}. Use more samples or a larger alpha"
        )


class GaussianErrors(Ambiguity):
    """The normal distribution with the samples' mean and covariance.

    Args:
        samples: The forecast errors, (samples, periods, farms), in MW.
        alpha: The share of outcomes in the tail whose mean is the risk; 0.05 by default.
    """

    @property
    def factor(self) -> float:
        """The CVaR above the mean, per root mean square of the samples about it."""
        density = np.exp(-(special.ndtri(self.alpha) ** 2) / 2) / math.sqrt(2 * math.pi)
        return density / self.alpha * math.sqrt(len(self.samples) / (len(self.samples) - 1))

    def risk(self, slopes: Array) -> Array:
        """The CVaR of ``slopes @ error``, for slopes (rows, periods * farms)."""
        values = slopes @ self.flat.T
        return values.mean(-1) + self.factor * values.std(-1)


@dataclasses.dataclass(frozen=True, eq=False)
class WassersteinBall(Ambiguity):
    """All distributions that the samples turn into when moved by at most ``radius`` on average.

    A move is measured in MW, summed over the farms and periods. Radius 0 is the sample average.

    Args:
        samples: The forecast errors, (samples, periods, farms), in MW.
        radius: The paper's epsilon, in MW.
        support: Where the errors can lie. By default they can lie anywhere.
        alpha: The share of outcomes in the tail whose mean is the risk; 0.05 by default.
    """

    radius: float = 0.0  #: epsilon
    support: SupportPolytope | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_radius(self.radius)
        if self.support is not None:
            self.support.check(self.samples)

    def at(self, radius: float) -> Self:
        """With another radius."""
        _check_radius(radius)
        return self._unchecked(radius=radius)

    @property
    def confined(self) -> bool:
        """Whether the support has any effect."""
        return self.support is not None and len(self.support.offsets) > 0 and self.radius > 0

    @property
    def closed_form(self) -> bool:
        return not self.confined or (self.support is not None and self.support.is_box)

    @functools.cached_property
    def faces(self) -> tuple[Array, Array]:
        """The support's normals, and how far each sample is within each face: d - H xi."""
        assert self.support is not None
        normals, offsets = self.support.over(self.samples.shape[1])
        return normals, np.maximum(offsets - self.flat @ normals.T, 0.0)

    def risk(self, slopes: Array) -> Array:
        """The highest CVaR of ``slopes @ error``, for slopes (rows, periods * farms)."""
        if self.closed_form:
            return self.bound(slopes)
        return np.array([self._in_polytope(row) for row in slopes])

    def bound(self, slopes: Array) -> Array:
        if self.confined and self.closed_form:
            return self._in_box(slopes)
        steepest = np.abs(slopes).max(-1, initial=0.0)
        return cvar(slopes @ self.flat.T, self.alpha) + self.radius / self.alpha * steepest

    def _in_box(self, slopes: Array) -> Array:
        """At a price lambda per MW moved, every error whose slope is steeper goes to its bound.

        The risk is convex in that price, whose best value is found by bisection.
        """
        normals, slack = self.faces
        size = np.abs(normals).sum(1)
        axis, upper = np.argmax(np.abs(normals), axis=1), normals.sum(1) > 0
        room = np.full((2, normals.shape[1], len(slack)), np.inf)
        np.minimum.at(room, (np.where(upper, 0, 1), axis), (slack / size).T)
        room, pull = room.reshape(-1, len(slack)), np.maximum(np.hstack([slopes, -slopes]), 0.0)
        bounded = np.isfinite(room[:, 0])
        low, high = pull[:, ~bounded].max(1, initial=0.0), pull.max(1)
        room, pull, values = room[bounded], pull[:, bounded], slopes @ self.flat.T
        weights, budget = tail_weights(len(slack), self.alpha), self.radius / self.alpha
        for _ in range(_BISECTIONS):
            price = (low + high) / 2
            gain = np.maximum(pull - price[:, None], 0.0)
            tail = np.argsort(-(values + gain @ room))[:, : len(weights)]
            overspent = np.take_along_axis((gain > 0) @ room, tail, 1) @ weights > budget
            low, high = np.where(overspent, price, low), np.where(overspent, high, price)
        return budget * high + cvar(values + np.maximum(pull - high[:, None], 0) @ room, self.alpha)

    def _in_polytope(self, slope: Array) -> float:
        """A linear program in each sample's weight in the tail, and its weighted move."""
        if (size := np.abs(slope).max()) == 0:
            return 0.0
        normals, slack = self.faces
        count, moves = len(slack), self.flat.size
        pushed = sparse.kron(sparse.eye_array(count), normals)
        within = [-sparse.block_diag(list(slack[:, :, None])), pushed, -pushed]
        is_move = np.r_[np.zeros(count), np.ones(2 * moves)]
        gains = np.r_[self.flat @ slope, np.tile(slope, count), -np.tile(slope, count)]
        answer = optimize.linprog(
            -gains / size,
            A_ub=sparse.vstack([sparse.hstack(within), is_move[None]]),
            b_ub=np.r_[np.zeros(slack.size), self.radius / self.alpha],
            A_eq=1 - is_move[None],
            b_eq=[1.0],
            bounds=np.c_[0 * is_move, np.where(is_move, np.inf, 1 / (self.alpha * count))],
        )
        if not answer.success:
            raise NoSolutionError(f"the worst case in the support was not found: {answer.message}")
        return -answer.fun * size
