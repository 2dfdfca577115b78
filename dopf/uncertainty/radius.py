"""The radius of a Wasserstein ball, chosen from its own samples by cross-validation."""

import math
from collections.abc import Callable

import numpy as np

from dopf.errors import InputError, NoSolutionError
from dopf.pytree import Array
from dopf.uncertainty.ambiguity import WassersteinBall, cvar

#: Decides with a ball, and checks the predicted risk on other samples. It returns how much the
#: radius would have to grow for the prediction to hold there, which is negative if it does.
Trial = Callable[[WassersteinBall, Array], float]

_RESOLUTION = 0.02
_MOST_ROUNDS = 25


def choose_radius(
    ball: WassersteinBall,
    trial: Trial,
    *,
    splits: int,
    confidence: float,
    size: int | None,
    seed: int,
) -> float:
    """The smallest radius, to 2%, whose prediction holds in a share ``confidence`` of the splits.

    The samples are halved at random, and each half decides once and checks once. With ``size``,
    that many decide, and all the others check.
    """
    if not (splits >= 2 and 0 < confidence <= 1):
        raise InputError(
            "cross-validation needs at least 2 splits and a confidence above 0 and up to 1, not "
            f"{splits} and {confidence}"
        )
    if size is not None and not 0 < 2 * size <= len(ball.samples):
        raise InputError(
            f"too few samples: cross-validating decisions from {size} needs twice as many, and "
            f"there are {len(ball.samples)}"
        )
    random = np.random.default_rng(seed)
    parts: list[tuple[Array, Array]] = []
    while len(parts) < splits:
        one, other = np.split(
            random.permutation(len(ball.samples)), [size or len(ball.samples) // 2]
        )
        parts += [(one, other)] if size else [(one, other), (other, one)]
    needed = math.ceil(confidence * splits - 1e-9)

    def lacking(radius: float) -> float:
        found = (trial(ball.at(radius).take(a), ball.samples[b]) for a, b in parts[:splits])
        return sorted(found)[needed - 1]

    failed, passed, radius = 0.0, np.inf, 0.0
    for _ in range(_MOST_ROUNDS):
        growth = lacking(radius)
        failed, passed = (radius, passed) if growth > 0 else (failed, radius)
        if -_RESOLUTION * radius <= growth <= 0 or failed >= (1 - _RESOLUTION) * passed:
            break
        if math.isinf(growth) and math.isinf(passed):
            break
        # If the decisions stay as they are, this step is the last.
        radius = (radius + growth) * (1 + _RESOLUTION / 2)
        if not failed < radius < passed:
            radius = (failed + passed) / 2
    if math.isinf(passed):
        raise NoSolutionError(
            f"no radius passes cross-validation; the largest tried was {failed:.3g} MW"
        )
    return passed


def along_each_error(ball: WassersteinBall, other: Array) -> float:
    """The `Trial` of limits that one error moves, up or down. It needs no decision, so is quick."""
    slopes = np.vstack([np.eye(ball.flat.shape[1]), -np.eye(ball.flat.shape[1])])
    measured = cvar(slopes @ other.reshape(len(other), -1).T, ball.alpha)
    return float(ball.alpha * (measured - ball.risk(slopes)).max())
