import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dopf.layers.equilibrium import fixed_point

MATRIX = np.array([[0.5, 0.4], [-0.1, 0.3]])


def solve(push, error=0.9):
    def update(x, push):
        return x @ MATRIX.T + push

    return fixed_point(update, lambda x, push: error * update(x, push), 1e-12, 0 * push, push)


@pytest.mark.parametrize("error", [0.9, 0.0, -1.5])
def test_the_approximation_has_no_effect_on_the_answer(error):
    root, converged = solve(jnp.array([1.0, 2.0]), error)
    assert converged
    np.testing.assert_allclose(root, np.linalg.solve(np.eye(2) - MATRIX, [1, 2]), rtol=1e-10)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_derivative_is_the_inverse(mode):
    jacobian = mode(lambda push: solve(push)[0])(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(jacobian, np.linalg.inv(np.eye(2) - MATRIX), rtol=1e-9)


def test_each_sample_has_its_own_flag():
    root, converged = solve(jnp.array([[1.0, 2.0], [np.nan, 0.0]]))
    assert converged.tolist() == [True, False]
    assert np.isfinite(root[0]).all()
