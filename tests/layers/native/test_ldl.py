import jax
import numpy as np
import pytest

from dopf.flow.admittance import entries
from dopf.layers.native.ldl import Factors
from dopf.layers.native.schedule import schedule
from tests import networks


def test_a_tree_has_no_fill_in():
    network = networks.radial(size=60)
    assert len(schedule(network.size, *entries(network)[:2]).stored) == 2 * network.size - 1


OPTIMISED = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
UNFUSED = {"xla_disable_hlo_passes": "fusion", "xla_cpu_use_fusion_emitters": True}


@pytest.mark.parametrize(
    ("stiffness", "options"),
    [(0.0, {}), (1e10, {}), (1e10, OPTIMISED), (1e10, UNFUSED)],
    ids=["soft", "unoptimised", "optimised", "unfused"],
)
def test_solves_like_lapack_even_with_huge_terms_of_rank_one(stiffness, options):
    """Each way of compiling puts fused multiply-adds in other places."""
    network, random = networks.meshed(size=15, loops=5), np.random.default_rng(0)
    size, (rows, columns, _) = network.size, entries(network)
    matrix = np.zeros((size, 4, size, 4))
    matrix[rows, :, columns] = random.normal(size=(len(rows), 4, 4))
    matrix = matrix.reshape(4 * size, -1) + np.kron(
        np.eye(2 * size)[np.arange(2 * size) ^ 1], 9 * np.eye(2)
    )
    matrix += matrix.T
    for ends in zip(network.branches.from_node[::4], network.branches.to_node[::4], strict=True):
        gradient, direction = np.zeros((size, 4)), random.normal(size=2)
        gradient[list(ends), :2] = direction, -direction
        matrix += stiffness * np.outer(gradient, gradient)
    plan, right = schedule(size, rows, columns), random.normal(size=(size, 4, 1))
    blocks = np.array([matrix.reshape(size, 4, size, 4)[i, :, j] for i, j in plan.stored])
    solve = jax.jit(lambda blocks: Factors.of(plan, blocks).solve(right), compiler_options=options)
    found = solve(blocks[..., None])
    np.testing.assert_allclose(np.ravel(found), np.linalg.solve(matrix, right.ravel()), atol=1e-6)
