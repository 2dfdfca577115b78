import jax
import numpy as np
import pytest

from dopf.grid import Limits

UNITS = 24


@pytest.fixture(scope="module")
def limits():
    """Sets that hold the origin, with some bounds absent and some boxes of no width."""
    random = np.random.default_rng(0)

    def bounds(*shape, absent=0.2):
        return np.where(random.random(shape) < absent, np.inf, random.uniform(0.2, 1.5, shape))

    box = bounds(4, UNITS) * np.array([-1, 1, -1, 1])[:, None]
    box[:2, :3] = 0
    cuts = np.concatenate([random.normal(size=(UNITS, 2, 2)), bounds(UNITS, 2, 1)], axis=-1)
    cuts[np.isinf(cuts[..., 2]), :2] = 0
    return Limits(*box, s_max=bounds(UNITS), cuts=cuts)


@pytest.mark.parametrize("dropped", [(), ("cuts",), ("s_max",), ("cuts", "s_max")])
def test_projection_matches_a_conic_solver(limits, dropped):
    import cvxpy as cp

    limits = limits.replace(**dict.fromkeys(dropped))
    points = np.random.default_rng(1).normal(size=(2, 6, UNITS)) * 1.5
    p, q = cp.Variable((6, UNITS)), cp.Variable((6, UNITS))
    rows = []
    for k in range(UNITS):
        unit, a, b = limits.take(k), p[:, k], q[:, k]
        sides = [(-a, -unit.p_min), (a, unit.p_max), (-b, -unit.q_min), (b, unit.q_max)]
        if unit.s_max is not None:
            sides.append((cp.norm(cp.vstack([a, b]), axis=0), unit.s_max))
        if unit.cuts is not None:
            sides += [(u * a + v * b, most) for u, v, most in unit.cuts]
        rows += [side <= most for side, most in sides if np.isfinite(most)]
    distance = cp.sum_squares(p - points[0]) + cp.sum_squares(q - points[1])
    cp.Problem(cp.Minimize(distance), rows).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    np.testing.assert_allclose(
        jax.jit(Limits.project)(limits, *points), [p.value, q.value], atol=1e-5
    )


def test_projection_has_the_right_gradient(limits):
    random = np.random.default_rng(2)
    given = limits, *random.normal(size=(2, 6, UNITS)) * 1.5
    # Scaling keeps absent bounds absent, and boxes of no width closed.
    direction = jax.tree.map(
        lambda x: np.nan_to_num(x, posinf=0, neginf=0) * random.normal(size=x.shape), given
    )

    @jax.jit
    @jax.value_and_grad
    def evaluate(step):
        moved, p, q = jax.tree.map(lambda x, change: x + step * change, given, direction)
        p, q = moved.project(p, q)
        return jax.numpy.sin(p + 2 * q).sum()

    expected = (evaluate(1e-6)[0] - evaluate(-1e-6)[0]) / 2e-6
    assert float(evaluate(0.0)[1]) == pytest.approx(float(expected), rel=1e-6)


def test_a_point_of_the_set_stays(limits):
    project = jax.jit(Limits.project)
    once = project(limits, *np.random.default_rng(3).normal(size=(2, 6, UNITS)) * 1e3)
    np.testing.assert_allclose(project(limits, *once), once, atol=1e-12)
