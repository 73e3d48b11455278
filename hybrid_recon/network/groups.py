"""Which things are joined to which."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

if TYPE_CHECKING:
    import networkx as nx


def joined_groups(count: int, one: ArrayLike, other: ArrayLike) -> NDArray[np.int64]:
    """Label each of `count` items with the lowest item that the pairs (one, other) join it to."""
    pairs = np.asarray(one, dtype=np.int32), np.asarray(other, dtype=np.int32)
    graph = sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=(count, count))
    _, component = connected_components(graph, directed=False)
    _, lowest_item = np.unique(component, return_index=True)
    return lowest_item[component]


def nearest_dominators(graph: "nx.Graph[int]", root: int) -> dict[int, int]:
    """Map each vertex that the root reaches to the nearest other that lies on all its ways there.

    That is the vertex by which its biconnected block is entered. A dominator is listed before the
    vertices that it dominates. networkx's own function is for directed graphs, and on long feeders
    its time grows with the square of their length.
    """
    import networkx as nx

    distance = nx.single_source_shortest_path_length(graph, root)
    dominator = {}
    for block in nx.biconnected_components(graph):
        if block <= distance.keys():
            entrance = min(block, key=distance.__getitem__)
            dominator.update(dict.fromkeys(block - {entrance}, entrance))
    return {vertex: dominator[vertex] for vertex in distance if vertex != root}
