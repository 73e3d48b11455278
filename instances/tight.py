"""Generated grids whose ratings nearly bind, which makes switching a packing problem.

They describe no real grid. Buses are scattered over a square, with coordinates in km. A bus's id is
its index plus one, and a route is a pair of bus indices.
"""

import math
from dataclasses import replace

import networkx as nx
import numpy as np

from hybrid_recon.engine.native.arrays import FloatRows
from hybrid_recon.instances.synthetic import (
    Route,
    delaunay_routes,
    lines_along,
    load_bus,
    source_bus,
)
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Bus

_SPACING_KM = 0.7  # A bus has the square of this for itself.
_RASTER_KM = 0.05  # Buses stand on a raster, so that no line is shorter.
_BUSES_PER_SOURCE = 30
_MEDIAN_LOAD_KW = 80.0
_LOAD_SPREAD = 0.8  # the standard deviation of a load's logarithm
_DETOUR_SPREAD = 0.3  # the same for the factor on a route's length, when the tree is chosen
_SHARE_WITH_GENERATOR = 0.1
_ALL_SOURCES = -1  # one node of the graph that joins them


def scattered(bus_count: int, tie_count: int, seed: int, generation: float = 0.0) -> Network:
    """Make a grid with log-normal loads, and ties where they shorten a way most.

    The closed lines are a short spanning tree of the buses' Delaunay triangulation. Generators at a
    tenth of the buses give the share `generation` of the total load.
    """
    rng = np.random.default_rng(seed)
    coordinates = _distinct_points(bus_count, rng)
    source_count = max(2, bus_count // _BUSES_PER_SOURCE)
    loads_kw = rng.lognormal(math.log(_MEDIAN_LOAD_KW), _LOAD_SPREAD, bus_count).round(1)
    buses = []
    for index, (x, y) in enumerate(coordinates.tolist()):
        if index < source_count:
            buses.append(source_bus(index, x, y))
        else:
            buses.append(load_bus(index, float(loads_kw[index]), x, y))
    length_by_route = {
        route: math.dist(coordinates[route[0]], coordinates[route[1]])
        for route in sorted(delaunay_routes(coordinates))
        if max(route) >= source_count  # No line joins two sources.
    }
    tree = _short_tree(length_by_route, source_count, rng)
    ties = _best_shortcuts(length_by_route, tree, source_count, tie_count)
    if generation:
        buses = _with_generators(buses, source_count, generation, rng)
    return Network(tuple(buses), lines_along(buses, tree, ties), f"scattered{bus_count}")


def with_rating(network: Network, max_a: float) -> Network:
    """Give every line of a network the same rating."""
    branches = tuple(replace(branch, max_a=max_a) for branch in network.branches)
    return Network(network.buses, branches, network.name)


def _distinct_points(count: int, rng: np.random.Generator) -> FloatRows:
    """Draw the coordinates of so many different points of the raster, in a square."""
    points_per_side = math.ceil(_SPACING_KM * math.sqrt(count) / _RASTER_KM)
    chosen = rng.choice(points_per_side**2, count, replace=False)
    return (_RASTER_KM * np.column_stack(np.divmod(chosen, points_per_side))).round(2)


def _joined_sources(source_count: int) -> nx.Graph:
    """Make a graph in which only the sources are joined, at no length."""
    graph = nx.Graph()
    for source in range(source_count):
        graph.add_edge(_ALL_SOURCES, source, weight=0.0)
    return graph


def _short_tree(
    length_by_route: dict[Route, float], source_count: int, rng: np.random.Generator
) -> list[Route]:
    """Choose the closed routes: the minimum spanning forest, for randomly stretched lengths."""
    graph = _joined_sources(source_count)
    for route, length_km in length_by_route.items():
        graph.add_edge(*route, weight=length_km * rng.lognormal(0, _DETOUR_SPREAD))
    tree = nx.minimum_spanning_tree(graph)
    return [route for route in length_by_route if tree.has_edge(*route)]


def _best_shortcuts(
    length_by_route: dict[Route, float], tree: list[Route], source_count: int, tie_count: int
) -> list[Route]:
    """Choose the ties one by one, each on the route whose ends have the longest detour so far."""
    graph = nx.Graph()
    graph.add_nodes_from(range(source_count))
    for route in tree:
        graph.add_edge(*route, weight=length_by_route[route])
    graph.update(_joined_sources(source_count))
    nodes = [*range(len(graph) - 1), _ALL_SOURCES]
    distances = nx.floyd_warshall_numpy(graph, nodes)
    ties = []
    for _ in range(tie_count):
        one, other = max(length_by_route, key=lambda ends: distances[ends] / length_by_route[ends])
        ties.append((one, other))
        over_tie = distances[:, [one]] + length_by_route[one, other] + distances[[other]]
        np.minimum(distances, np.minimum(over_tie, over_tie.T), out=distances)
    return ties


def _with_generators(
    buses: list[Bus], source_count: int, generation: float, rng: np.random.Generator
) -> list[Bus]:
    """Put equal generators at random loads, which together give this share of all the load."""
    count = round(_SHARE_WITH_GENERATOR * len(buses))
    sites = set(rng.choice(range(source_count, len(buses)), count, replace=False).tolist())
    gen_kw = round(generation * sum(bus.p_kw for bus in buses) / count, 1)
    return [
        replace(bus, gen_kw=gen_kw) if index in sites else bus for index, bus in enumerate(buses)
    ]
