"""The agents' own solves against Clarabel."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from dopf.grid import Limits
from dopf.layers.consensus import local
from tests.agents import over_stays

charge, generate = jax.jit(local.charge), jax.jit(local.generate)


@pytest.mark.parametrize("bend", [0.0, 1e3])
def test_charging_is_optimal_with_ties_several_stays_and_needs_at_both_ends(bend):
    rng = np.random.default_rng(0)
    arrival = np.tile([-1, 1, 1, 1, 1, -1, 6, 6, 6, 9], (12, 1))
    most = 0.01 * (arrival >= 0)
    share = np.r_[0.0, 1.0, 0.5, 0.25, rng.random(8)][:, None]
    stays = local.Stays(arrival, most, 0 * most)
    stays = stays.replace(need=share * over_stays(stays, most))
    slope, curvature = rng.integers(-2, 3, most.shape) * 10.0, bend * rng.random(most.shape)
    found = np.asarray(charge(stays, curvature, slope))

    y = cp.Variable(most.shape, nonneg=True)
    needs = [y[:, arrival[0] == k].sum(1) == stays.need[:, k] for k in (1, 6, 9)]
    cost = cp.sum(cp.multiply(curvature / 2, y**2) + cp.multiply(slope, y))
    best = cp.Problem(cp.Minimize(cost), [y <= most, *needs]).solve(cp.CLARABEL)
    assert np.sum((curvature / 2 * found + slope) * found) == pytest.approx(best, abs=1e-6)
    assert found.min() >= -1e-15 and (found <= most + 1e-15).all()
    np.testing.assert_allclose(over_stays(stays, found), stays.need, atol=1e-15)


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize("bend", [0.0, 3.0])
def test_generation_is_optimal_in_a_box_and_with_a_circle_and_cuts(shaped, bend):
    rng, count = np.random.default_rng(1), 40
    one = np.ones(count)
    limits = Limits(0 * one, np.r_[0.0, one[1:]], -0.6 * one, 0.6 * one)
    cuts = np.tile([[-0.9, 1.0, 0.1], [0.0, 0.0, np.inf]], (count, 1, 1))
    limits = limits.replace(s_max=0.9 * one, cuts=cuts) if shaped else limits
    root, slope = bend * rng.normal(size=(2, 2, count)), 4 * rng.normal(size=(2, count))
    hessian = np.einsum("kic,kjc->ijc", root, root)
    curvature = np.stack([hessian[0, 0], hessian[1, 1]])
    found = generate(limits, curvature, hessian[0, 1], slope)

    x = cp.Variable((2, count))
    squares = sum(cp.sum_squares(cp.multiply(row, x).sum(0)) for row in root)
    cost = squares / 2 + cp.sum(cp.multiply(slope, x))
    within = [x[0] >= 0, x[0] <= limits.p_max, cp.abs(x[1]) <= 0.6]
    within += [cp.norm(x, axis=0) <= 0.9, x[1] - 0.9 * x[0] <= 0.1] if shaped else []
    cp.Problem(cp.Minimize(cost), within).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    np.testing.assert_allclose(found, x.value, atol=2e-4)

    if shaped and bend:
        push = rng.normal(size=slope.shape)
        change = jax.jvp(lambda s: generate(limits, curvature, hessian[0, 1], s), [slope], [push])
        up, down = (
            generate(limits, curvature, hessian[0, 1], slope + h * push) for h in (1e-5, -1e-5)
        )
        np.testing.assert_allclose(change[1], (up - down) / 2e-5, atol=1e-5)
