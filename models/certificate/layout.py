"""Choosing the junctions and chains of a certificate, on the checker's own nodes and edges."""

import networkx as nx

from hybrid_recon.checker import Grid
from hybrid_recon.models.certificate.proof import Record


def layout_of_network(network: Record, couplers: list[int]) -> Record:
    """Return a proof's couplers, junctions and chains. What they leave out is dead ends."""
    grid = Grid(network["buses"], network["branches"], couplers)
    graph = nx.MultiGraph()
    graph.add_nodes_from(grid.loads)
    junctions = set(grid.sources)
    for number, edge in grid.edges.items():
        graph.add_edge(*edge.ends, key=number)
        if not edge.links:  # It cannot close, and must be a chain by itself.
            junctions.update(edge.ends)
    for island in nx.connected_components(graph):
        if not island & junctions:
            junctions.add(min(island))
    _remove_dead_ends(graph, junctions)
    junctions.update(node for node, degree in graph.degree if degree > 2)

    chains = []
    for junction in sorted(junctions):
        while graph.degree[junction]:
            chains.append({"from": junction, "branches": _take_chain(graph, junction, junctions)})
    return {"couplers": couplers, "junctions": sorted(junctions), "chains": chains}


def _remove_dead_ends(graph: nx.MultiGraph, junctions: set[int]) -> None:
    """Take the dead ends out of a graph, leaf by leaf."""
    waiting = list(graph)
    while waiting:
        node = waiting.pop()
        if node in graph and node not in junctions and graph.degree[node] == 1:
            waiting.extend(graph[node])
            graph.remove_node(node)


def _take_chain(graph: nx.MultiGraph, start: int, junctions: set[int]) -> list[int]:
    """Walk from a junction to the next, and return the edges, which leave the graph."""
    edges: list[int] = []
    node = start
    while not edges or node not in junctions:
        _, following, edge = next(iter(graph.edges(node, keys=True)))
        graph.remove_edge(node, following, edge)
        edges.append(edge)
        node = following
    return edges
