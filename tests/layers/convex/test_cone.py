import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dopf.layers.convex.cone import ConeSolver

POINT = np.array([-1.0, 2.0])


def projection(constraints):
    x, target = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x), constraints(x, target))
    solver = ConeSolver(problem, 1e-9)

    def project(point):
        answer = solver([point])
        return solver.value(answer, x), answer.solved

    return solver, project


# CVXPY 1.9.3 and 1.9.4 drop constraints placed directly on variables when they compile for Moreau.
@pytest.mark.parametrize(
    ("constraint", "nearest"),
    [(lambda x: x >= 0, [0.0, 2.0]), (lambda x: cp.SOC(cp.Constant(1), x), POINT / 5**0.5)],
)
def test_a_constraint_on_a_bare_variable_is_kept(constraint, nearest):
    x, solved = jax.jit(projection(lambda x, _: [constraint(x)])[1])(POINT)
    assert solved
    np.testing.assert_allclose(x, nearest, atol=1e-9)


def test_both_modes_of_derivative_under_nested_maps():
    _, project = projection(lambda x, _: [cp.norm(x) <= 1])
    points = np.random.default_rng(0).uniform(1, 2, (2, 3, 2))
    length = np.linalg.norm(points, axis=-1)[..., None, None]
    expected = (np.eye(2) - points[..., None] * points[..., None, :] / length**2) / length
    for mode in jax.jacfwd, jax.jacrev:
        found, _ = jax.jit(jax.vmap(jax.vmap(mode(project, has_aux=True))))(points)
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_wrong_answer_is_caught_by_its_residual():
    solver, project = projection(lambda x, _: [x >= 0])
    moreau = solver._moreau

    def unconstrained(*data):
        found, info = moreau(*data)
        return found._replace(x=jnp.asarray(POINT), z=0 * found.z), info

    solver._moreau = unconstrained
    assert not jax.jit(project)(POINT)[1]


def test_independent_solves_in_one_program_do_not_collide():
    _, project = projection(lambda x, target: [cp.multiply(target, x) <= 1])
    points = np.random.default_rng(0).uniform(2, 3, (3, 200, 2))
    together = jax.jit(lambda points: [jax.vmap(project)(some)[0] for some in points])
    for _ in range(5):
        np.testing.assert_allclose(together(list(points)), 1 / points, atol=1e-8)
