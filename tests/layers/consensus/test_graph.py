import jax
import numpy as np
import pytest

from dopf.errors import InputError
from dopf.layers.consensus import AgentGraph

NAMES = list("abcdefghi")
STAR = [[("a", other) for other in NAMES[1:]], [("b", "c")]]


@pytest.mark.parametrize("count", [2, 3, 4, 11, 40])
def test_the_two_alternating_sets_connect_any_number_of_agents_with_two_neighbours_each(count):
    graph = AgentGraph.alternating([str(k) for k in range(count)], seed=count)
    assert graph.period == 2
    assert max(graph.total(turn).max() for turn in graph.schedule) <= 2
    if count > 4:
        assert (graph.schedule[0] != graph.schedule[1]).mean() > 0.7


@pytest.mark.parametrize(
    "graph", [AgentGraph.alternating(NAMES, loss=0.3), AgentGraph.of(NAMES, STAR, loss=0.3)]
)
def test_mixing_is_doubly_stochastic_on_the_working_links_alone(graph):
    def turn(k):
        return graph.mix(graph.mixing(k), np.eye(9) + 0 * graph.mixing(k).sum()), graph.working(k)

    matrices, working = jax.device_get(jax.jit(jax.vmap(turn))(np.arange(600)))
    np.testing.assert_allclose([matrices.sum(1), matrices.sum(2)], 1, atol=1e-14)
    assert matrices.min() >= 0 and np.diagonal(matrices, 0, 1, 2).min() > 0.1
    np.testing.assert_array_equal(matrices[:, *graph.ends.T] > 0, working)
    assert np.count_nonzero(matrices) == 600 * 9 + 2 * working.sum()
    planned = np.tile(graph.schedule, (300, 1))
    assert not working[~planned].any()
    assert working[planned].mean() == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize("graph", [AgentGraph.alternating(NAMES), AgentGraph.of(NAMES, STAR)])
def test_an_agent_collects_its_own_ends_of_the_links(graph):
    rng = np.random.default_rng(0)
    weights, values = rng.random(len(graph.ends)), rng.random((len(graph.ends), 2))
    expected = np.bincount(graph.ends.ravel(), (weights[:, None] * values).ravel())
    np.testing.assert_allclose(graph.collect(weights, values), expected)


def test_traffic_on_a_chain_is_the_number_of_agents_beyond():
    chain = AgentGraph.of("abcd", [[("a", "b"), ("c", "d")], [("b", "c")]])
    np.testing.assert_allclose(chain.traffic, [3, 2, 1])


@pytest.mark.parametrize(
    ("turns", "loss", "message"),
    [
        ([[("a", "b")], [("b", "c"), ("d", "e")]], 0, "never jointly connected.* from d, e to a"),
        ([[("b", "c"), ("c", "d")], [("d", "e")]], 0, "no path leads from a to b, c, d"),
        ([], 0, "never jointly connected"),
        ([[("a", "b")], [("b", "x")]], 0, "turn 2, link 1: no agent is named 'x'"),
        ([[("a", "a")]], 0, "turn 1, link 1: .* is not a pair of two agents"),
        ([[("a", "b")]], 1, "at least 0 and below 1"),
    ],
)
def test_a_graph_that_cannot_work_is_refused(turns, loss, message):
    with pytest.raises(InputError, match=message):
        AgentGraph.of("abcde", turns, loss=loss)
