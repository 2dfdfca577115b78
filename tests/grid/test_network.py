"""The network, its graph, its cost curves, and what makes them pytrees."""

import pickle

import jax
import numpy as np
import pytest

from dopf import Cost, InputError
from dopf.grid import radial_tree
from dopf.grid.topology import unsupplied_nodes
from tests import networks


def test_nodes_are_found_by_node_or_by_bus():
    network = networks.three_phase()
    assert network.nodes_of("2.3").tolist() == [5]
    assert network.nodes_of("2").tolist() == [3, 4, 5]
    with pytest.raises(InputError, match="no bus or node '99'"):
        network.nodes_of("99")
    assert network.nodes_of(2).tolist() == [3, 4, 5]
    with pytest.raises(InputError, match="no bus or node '99'"):
        network.nodes_of(99)


def test_a_tree_lists_parents_first():
    network = networks.radial(size=40, slacks=3)
    tree, seen = radial_tree(network), {0, 1, 2}
    for node in tree.order:
        assert tree.parent[node] in seen and tree.downward[node]
        assert network.branches.from_node[tree.branch[node]] == tree.parent[node]
        seen.add(node)
    assert len(seen) == 40


def test_loops_and_islands_make_no_tree():
    assert radial_tree(networks.meshed()) is None
    assert radial_tree(networks.three_phase()) is None
    network = networks.radial(size=4)
    ends = {"from_node": np.array([0, 2, 3]), "to_node": np.array([1, 3, 2])}
    split = network.replace(branches=network.branches.replace(**ends))
    assert radial_tree(split) is None
    assert unsupplied_nodes(split).tolist() == [2, 3]


def test_cost_is_a_polynomial_plus_the_highest_line():
    cost = Cost(
        np.array([[1.0, 2, 3], [0, 0, 0]]),
        np.array([[0.0, 0], [1, 4]]),
        np.array([[0.0, 0], [0, -3]]),
    )
    np.testing.assert_allclose(cost(np.array([[2.0, 0.5], [-1.0, 2.0]])), [[17, 0.5], [2, 5]])
    np.testing.assert_allclose(Cost.quadratic([2.0, 3.0], 1.0).take([1])(np.array([2.0])), [14])


def test_a_quadratic_cost_from_plain_numbers_is_that_of_one_unit():
    np.testing.assert_array_equal(Cost.quadratic(3.0, 1.0)(np.array([2.0])), [14.0], strict=True)


def test_structure_is_compared_by_content_and_survives_pickling():
    one, same, other = networks.radial(0), networks.radial(1), networks.radial(0, layout=1)
    assert jax.tree.structure(one) == jax.tree.structure(same) != jax.tree.structure(other)
    assert jax.tree.structure(pickle.loads(pickle.dumps(one))) == jax.tree.structure(one)
    assert jax.tree.structure(one.replace(name="renamed")) != jax.tree.structure(one)
