"""Dominators, against networkx's general method."""

import networkx as nx
import pytest

from hybrid_recon.network.groups import nearest_dominators


@pytest.mark.parametrize("edge_count", [0, 10, 20, 30])
def test_dominators_are_those_of_the_graph_with_both_directions(edge_count):
    for seed in range(50):
        graph = nx.gnm_random_graph(20, edge_count, seed=seed)
        graph.add_edge(seed % 20, seed % 20)
        found = nearest_dominators(graph, 0)
        expected = nx.immediate_dominators(graph.to_directed(), 0)
        expected.pop(0, None)
        assert found == expected
        order = [0, *found]
        assert all(order.index(above) < order.index(vertex) for vertex, above in found.items())
