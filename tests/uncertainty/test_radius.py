import numpy as np
import pytest

import dopf
from dopf.uncertainty.radius import choose_radius

BALL = dopf.WassersteinBall(np.arange(40.0).reshape(40, 1, 1))
USUAL = {"splits": 10, "confidence": 1.0, "size": None, "seed": 0}


@pytest.mark.parametrize("misjudged", [0.3, 1.0, 20.0])
def test_the_radius_is_the_smallest_that_passes(misjudged):
    """A trial's estimate of the lacking radius is only a hint."""
    radius = choose_radius(BALL, lambda ball, _: misjudged * (3 - ball.radius), **USUAL)
    assert 3 <= radius <= 3 * 1.03


def test_confidence_is_the_share_of_splits_that_pass():
    needs = {}

    def trial(ball, other):
        assert sorted([*ball.flat[:, 0], *other.ravel()]) == list(range(40))
        return needs.setdefault(other.tobytes(), len(needs) + 1.0) - ball.radius

    assert choose_radius(BALL, trial, **USUAL | {"confidence": 0.7}) == pytest.approx(7, rel=0.021)
    assert len(needs) == 10


def test_a_prediction_that_holds_needs_no_radius():
    def trial(ball, other):
        assert (len(ball.samples), len(other)) == (5, 35)
        return -1.0

    assert choose_radius(BALL, trial, **USUAL | {"size": 5}) == 0


def test_it_says_so_when_no_radius_helps():
    with pytest.raises(dopf.NoSolutionError, match="no radius passes"):
        choose_radius(BALL, lambda ball, _: np.inf, **USUAL)
    with pytest.raises(dopf.InputError, match="too few samples"):
        choose_radius(BALL, lambda ball, _: 0.0, **USUAL | {"size": 30})
