"""Graph questions about a network. They depend on structure alone, so they work while tracing."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dopf.grid.branches import PiBranches
from dopf.grid.network import Network
from dopf.pytree import Index, Structure


class Tree(NamedTuple):
    """A radial network, rooted at its slack nodes. Arrays are indexed by node."""

    order: Index  #: the nodes that have a parent, depth first
    parent: Index  #: a root is its own parent
    branch: Index  #: the branch to the parent; 0 at a root
    downward: Index  #: whether that branch's from end is the parent


def reachable(size: int, pairs: Index, roots: Index) -> Index:
    """Which vertices have a path to a root, along the (edges, 2) ``pairs``."""
    graph = _rooted(size, pairs[:, 0], pairs[:, 1], roots)
    _, island = csgraph.connected_components(graph, directed=False)
    return island[:-1] == island[-1]


def unsupplied_nodes(network: Network, conducting: Index | slice = slice(None)) -> Index:
    """The nodes with no path to a source, along the ``conducting`` entries of the pattern."""
    terminal, node = network.branches.pattern
    pairs = np.column_stack([network.branches.terminal_node[terminal], node])[conducting]
    return np.flatnonzero(~reachable(network.size, pairs, network.source.node))


def radial_tree(network: Network) -> Tree | None:
    """The tree of a balanced network in which one path joins each node to one slack node."""
    branches, roots = network.branches, network.slack_nodes
    if not isinstance(branches, PiBranches) or len(branches.names) != network.size - len(roots):
        return None
    return _tree(Structure(network.size, branches.from_node, branches.to_node, roots))


def links(network: Network) -> tuple[Index, Index, Index]:
    """The entries of the branches' pattern that join two nodes, and those nodes, both ways."""
    terminal, there = network.branches.pattern
    here = network.branches.terminal_node[terminal]
    entries = np.flatnonzero(here != there)
    return entries, here[entries], there[entries]


def electrical_distance(network: Network) -> Index:
    """Per node, the least sum of impedance magnitudes on a path to the source, in p.u.

    Between the nodes of a multiphase branch it is the inverse of their mutual admittance. Unlike
    the rest of this module, this needs the network's numbers.
    """
    branches, (entries, here, there) = network.branches, links(network)
    if isinstance(branches, PiBranches):
        length = np.tile(np.hypot(branches.r, branches.x), 4)[entries]
    else:
        length = 1 / np.maximum(np.hypot(branches.g, branches.b)[entries], 1e-12)
    # The shortest of parallel branches counts, and a length of zero would be no branch at all.
    order = np.argsort(length)
    kept = order[np.unique((here * network.size + there)[order], return_index=True)[1]]
    graph = sparse.csr_array(
        (length[kept] + 1e-300, (here[kept], there[kept])), 2 * (network.size,)
    )
    return csgraph.dijkstra(graph, indices=network.source.node, min_only=True)


@functools.lru_cache(maxsize=32)
def _tree(structure: Structure) -> Tree | None:
    size, from_node, to_node, roots = structure.values
    graph = _rooted(size, from_node, to_node, roots)
    order, above = csgraph.depth_first_order(graph, size, directed=False)
    if len(order) != size + 1:
        return None
    parent = np.where(above[:-1] == size, np.arange(size, dtype=np.int32), above[:-1])
    child = np.where(parent[to_node] == from_node, to_node, from_node)
    branch, downward = np.zeros(size, np.int32), np.zeros(size, bool)
    branch[child], downward[child] = np.arange(len(child)), child == to_node
    order = order[1:]
    return Tree(order[parent[order] != order], parent, branch, downward)


def _rooted(size: int, one: Index, other: Index, roots: Index) -> sparse.csr_array:
    """The graph with one more vertex, joined to every root."""
    rows = np.concatenate([one, np.full(len(roots), size)])
    columns = np.concatenate([other, roots])
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size + 1, size + 1))
