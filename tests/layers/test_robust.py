import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dopf
from tests import windy

BOX = dopf.SupportPolytope.box([-8, -8], [20, 20])
CASES = {
    "constraint": (None, None),
    "penalty": (0.02, BOX),
    "excess": (2.0, dopf.SupportPolytope([*BOX.normals, [1, 1]], [*BOX.offsets, 30])),
}
HELD_OUT = windy.errors(50, seed=1)


def score(reserves):
    risk = dopf.cvar(reserves.excess(HELD_OUT), 0.1, axis=0)
    return reserves.cost(HELD_OUT).mean() + risk[2]


@pytest.mark.parametrize("form", CASES)
def test_answers_are_the_host_solvers_and_gradients_match_finite_differences(form):
    rho, support = CASES[form]
    opf, conditions = windy.on_ring(form=form, rho=rho)
    ball = dopf.WassersteinBall(windy.errors(12, size=3.0), 1.3, support, alpha=0.2)
    layer, rng = dopf.RobustLayer(opf, conditions, ball), np.random.default_rng(0)
    point = {"radius": 1.3, "forecast": np.array([[31.0, 38.5]]), "samples": ball.samples}

    def on_host(radius, forecast, samples):
        moved = dopf.WassersteinBall(samples, radius, support, alpha=0.2)
        return opf.solve(conditions.replace(signals={"forecast": forecast}), moved)

    def loss(point):
        return score(reserves := layer(**point)), reserves

    slopes, found = jax.jit(jax.grad(loss, has_aux=True))(point)
    expected = on_host(**point)
    assert found.solved
    assert float(found.objective) == pytest.approx(float(expected.objective), rel=1e-8)
    np.testing.assert_allclose(found.setpoints, expected.setpoints, atol=2e-4)
    for name, value in point.items():
        step = 1e-2 * rng.normal(size=np.shape(value))
        above, below = (score(on_host(**point | {name: value + x})) for x in (step, -step))
        change = float(np.sum(slopes[name] * step))
        assert change == pytest.approx(float(above - below) / 2, rel=1e-2)
        assert abs(change) > 1e-5


def test_a_bad_sample_spoils_no_other():
    opf, conditions = windy.on_ring()
    layer = dopf.RobustLayer(opf, conditions, dopf.WassersteinBall(windy.errors(12), alpha=0.2))

    def loss(radius):
        return score(reserves := layer(radius=radius)), reserves.solved

    radii = jnp.array([0.5, 1e3, -1.0, np.nan])  # fine, infeasible, and refused
    slopes, solved = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(radii)
    assert solved.tolist() == [True, False, False, False]
    assert abs(slopes[0]) > 1e-3 and slopes[1:].tolist() == [0, 0, 0]
    with pytest.raises(dopf.InputError, match="not negative"):
        layer(radius=-1.0)
    with pytest.raises(dopf.InputError, match=r"use jax\.vmap"):
        layer(radius=radii)
