import numpy as np
from sklearn.cluster import AgglomerativeClustering

from dopf.uncertainty.tree import ScenarioTree


def test_scenarios_are_the_centroids_of_wards_clusters():
    samples = np.random.default_rng(0).normal(size=(100, 10, 2)).cumsum(axis=1)
    tree = ScenarioTree.by_ward(samples, samples, 3)
    label = AgglomerativeClustering(3, linkage="ward").fit_predict(samples.reshape(100, -1))
    expected = sorted((np.mean(label == k), samples[label == k].mean()) for k in range(3))
    found = sorted(zip(tree.probability, tree.outcomes.mean(axis=(1, 2)), strict=True))
    np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(
        ScenarioTree.by_ward(samples, samples, 1).outcomes[0], samples.mean(0)
    )


def test_equal_samples_make_one_scenario():
    assert ScenarioTree.by_ward(np.ones((9, 2)), np.ones((9, 2)), 3).probability.tolist() == [1]


def test_a_decision_is_shared_until_after_the_outcomes_part():
    tree = ScenarioTree(np.array([[1, 2, 3, 4], [1, 5, 3, 4], [6, 2, 3, 4]]), np.ones(3) / 3)
    assert tree.decisions().tolist() == [[0, 1, 3, 6], [0, 1, 4, 7], [0, 2, 5, 8]]
