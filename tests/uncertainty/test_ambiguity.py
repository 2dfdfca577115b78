import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import dopf

SAMPLES = np.array([[[0.0, 1.0]], [[1.0, -1.0]], [[-2.0, 0.0]], [[1.0, 1.0]], [[-1.0, -2.0]]])
SLOPES = np.array([[1.0, 0.4], [-0.3, 2.0], [-1.0, -1.0], [0.0, 0.0]])
BOX = dopf.SupportPolytope.box([-3, -2], [2, 3])
CUT = dopf.SupportPolytope([*BOX.normals, [1, 1], [-1, -1]], [*BOX.offsets, 3, 4])


def brute_force(ball, slope):
    """The highest CVaR of any distribution on a grid that the samples can be moved to."""
    grid = np.array(list(itertools.product(np.arange(-3, 3.5, 0.5), repeat=2)))
    grid = grid[(grid @ ball.support.normals.T <= ball.support.offsets).all(axis=1)]
    distance = np.abs(ball.flat[:, None] - grid).sum(-1)
    count, points = distance.shape
    # The unknowns: the mass moved from each sample to each point, and each point's in the tail.
    arrives, leaves = np.tile(np.eye(points), count), np.kron(np.eye(count), np.ones(points))
    answer = optimize.linprog(
        np.r_[np.zeros(distance.size), -grid @ slope / ball.alpha],
        A_ub=np.block([[-arrives, np.eye(points)], [distance.ravel(), np.zeros(points)]]),
        b_ub=np.r_[np.zeros(points), ball.radius],
        A_eq=np.block(
            [[leaves, np.zeros((count, points))], [np.zeros(distance.size), np.ones(points)]]
        ),
        b_eq=np.r_[np.full(count, 1 / count), ball.alpha],
    )
    return -answer.fun


@pytest.mark.parametrize("alpha", [0.1, 0.25, 0.33, 1.0])
def test_cvar_is_the_minimum_that_defines_it(alpha):
    values = np.random.default_rng(0).normal(size=20)
    least = min(level + np.maximum(values - level, 0).mean() / alpha for level in values)
    assert float(dopf.cvar(values, alpha)) == pytest.approx(least)
    assert float(dopf.cvar(jnp.asarray(values)[:, None], alpha, axis=0)[0]) == pytest.approx(least)
    assert dopf.cvar(values.tolist(), alpha) == pytest.approx(least)


@pytest.mark.parametrize("alpha", [0.0, -0.1, 5.0])
def test_cvar_refuses_what_is_no_share(alpha):
    with pytest.raises(dopf.InputError, match="alpha is the share"):
        dopf.cvar(np.arange(20.0), alpha)


def test_a_ball_cannot_be_given_a_negative_radius_later():
    with pytest.raises(dopf.InputError, match="not negative, not -1"):
        dopf.WassersteinBall(SAMPLES, alpha=0.3).at(-1.0)


@pytest.mark.parametrize("support", [BOX, CUT], ids=["box", "polytope"])
@pytest.mark.parametrize("radius", [0.0, 0.1, 0.6, 5.0])
def test_with_support_the_risk_is_the_worst_case_found_by_brute_force(support, radius):
    ball = dopf.WassersteinBall(SAMPLES, radius, support, alpha=0.3)
    expected = [brute_force(ball, slope) for slope in SLOPES]
    np.testing.assert_allclose(ball.risk(SLOPES), expected, atol=1e-8)


def test_the_closed_form_is_what_a_distant_support_gives():
    free = dopf.WassersteinBall(SAMPLES, 0.6, alpha=0.3)
    plain = dopf.cvar(SLOPES @ free.flat.T, 0.3)
    np.testing.assert_allclose(free.risk(SLOPES), plain + 0.6 / 0.3 * np.array([1, 2, 1, 0]))
    distant = dopf.WassersteinBall(SAMPLES, 0.6, dopf.SupportPolytope([[1, 1]], [1e3]), alpha=0.3)
    np.testing.assert_allclose(distant.risk(SLOPES), free.risk(SLOPES), atol=1e-9)


def test_a_box_may_be_open_on_some_sides():
    box = dopf.SupportPolytope.box([-3, -np.inf], [np.inf, 3])
    same = dopf.SupportPolytope([*box.normals, [1, 1]], [*box.offsets, 1e4])
    one, other = (
        dopf.WassersteinBall(SAMPLES, 1.0, x, alpha=0.3).risk(SLOPES) for x in (box, same)
    )
    np.testing.assert_allclose(one, other, atol=1e-8)


def test_the_gaussian_risk_is_the_mean_of_the_normal_tail():
    values = SAMPLES[:, 0] @ SLOPES[0]
    normal = stats.norm(values.mean(), values.std(ddof=1))
    tail = normal.expect(lb=normal.isf(0.2), conditional=True)
    assert float(dopf.GaussianErrors(SAMPLES, alpha=0.2).risk(SLOPES)[0]) == pytest.approx(tail)


@pytest.mark.parametrize(
    ("arguments", "alpha", "message"),
    [
        ((SAMPLES,), 0.05, "too few samples.*worst 5% needs at least 20, and there are 5"),
        ((SAMPLES, -1.0), 0.3, "radius.*not negative, not -1"),
        ((SAMPLES, np.nan), 0.3, "radius.*finite"),
        ((SAMPLES,), 0.0, "alpha"),
        ((SAMPLES[:, 0],), 0.3, r"must be \(samples, periods, farms\)"),
        ((SAMPLES * np.nan,), 0.3, "sample 1 of the errors is not a number"),
        ((1.6 * SAMPLES, 0.0, BOX), 0.3, r"2 of 5 samples are outside.*sample 5.*\[-1.6, -3.2\]"),
        (
            (SAMPLES, 0.0, dopf.SupportPolytope.box(-5, 5)),
            0.3,
            "for 1 farms, and the errors are of 2",
        ),
    ],
)
def test_bad_input_is_named(arguments, alpha, message):
    with pytest.raises(dopf.InputError, match=message):
        dopf.WassersteinBall(*arguments, alpha=alpha)
