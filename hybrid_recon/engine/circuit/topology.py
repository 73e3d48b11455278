"""Questions about the graph: what is fed, where the loops are, how many configurations exist.

An edge's state is 0 if it is closed. It has up to three ways to be open: at its tail, at its head,
or at both. Its field `allowed` flags the states that it may take, and `usual_open` is the way in
which a search opens it. All sources count as one node, so a path between two of them is a loop.
"""

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from hybrid_recon.engine.circuit import forest
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.merging import with_sources_as_one
from hybrid_recon.engine.native.arrays import Flags, Floats, Integers, SwitchStates
from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.holds import unlock_advice
from hybrid_recon.network.switches import CLOSED, OPEN_BOTH

_WeightedGraph = dict[int, dict[int, Fraction]]  # by node and neighbour: the weight between them


@dataclass(frozen=True, eq=False)
class Topology:
    """A configuration as seen from the sources. All but `order` and `extra` are by node."""

    up: Integers  # the edge towards the source, or -1
    order: Integers  # the fed nodes, parents first
    fed: Flags
    angle: Floats  # the phase shift from the sources, in radians
    feeder: Integers  # the first node of the feeder, or -1
    extra: Integers  # the closed, live edges that each make a loop


def topology_of(circuit: Circuit, state: SwitchStates) -> Topology:
    """Trace any configuration from the sources: what is fed, by which edges, with which loops."""
    nodes = circuit.nodes
    up = np.empty(len(nodes), dtype=np.int64)
    order = np.empty(len(nodes), dtype=np.int64)
    fed_count = forest.grow(nodes, circuit.links, state, up, order)
    order = order[:fed_count]
    fed = (up >= 0) | nodes["is_source"]

    angle = np.zeros(len(nodes))
    feeder = np.full(len(nodes), -1, dtype=np.int64)
    forest.inherit(nodes, circuit.edges, up, order, angle, feeder)
    extra = _edges_closing_loops(circuit, state, up, fed)
    return Topology(up, order, fed, angle, feeder, extra)


def _edges_closing_loops(
    circuit: Circuit, state: SwitchStates, up: Integers, fed: Flags
) -> Integers:
    """List the closed, live edges outside the forest `up`, each of which makes a loop.

    On a three-phase feeder, an edge that closes a loop of buses but of no conductors is left out.
    """
    is_extra = (state == CLOSED) & fed[circuit.edges["tail"]]
    is_extra[up[up >= 0]] = False
    extra = np.flatnonzero(is_extra)
    if len(extra) and circuit.phase_graph and not circuit.follows_buses:
        on_conductors = circuit.phase_graph.closing_loops(up.tolist(), extra.tolist())
        return np.array(on_conductors, dtype=np.int64)
    return extra


def loop_of(circuit: Circuit, topology: Topology, tie: int) -> Integers:
    """List the edges of the loop that the edge `tie` makes in a topology, in order around it."""
    loop = forest.loop_buffer(len(circuit.nodes))
    count, _ = forest.find_loop(circuit.edges, topology.up, int(tie), loop)
    return loop[:count].copy()


def rooted_ends(circuit: Circuit) -> tuple[Integers, Integers, int]:
    """Give each edge's tail and head with all sources as one node, and that node."""
    is_source = circuit.nodes["is_source"]
    label = with_sources_as_one(is_source)
    root = int(np.argmax(is_source))
    return label[circuit.edges["tail"]], label[circuit.edges["head"]], root


def can_close(circuit: Circuit) -> Flags:
    """Flag the edges that may be closed."""
    return circuit.edges["allowed"][:, CLOSED] != 0


def can_open(circuit: Circuit) -> Flags:
    """Flag the edges that may be open."""
    return circuit.edges["usual_open"] != CLOSED


def _count_ways_to_open(circuit: Circuit) -> Integers:
    """Count the open states that each edge may take."""
    return circuit.edges["allowed"][:, CLOSED + 1 :].sum(axis=1, dtype=int)


def has_several_ways(circuit: Circuit) -> Flags:
    """Flag the edges for which it matters at which end they are open."""
    return _count_ways_to_open(circuit) > 1


def stubs(circuit: Circuit) -> Integers:
    """List the edges that never close, but can be live or dead: cables with a lock at one end."""
    return np.flatnonzero(~can_close(circuit) & has_several_ways(circuit))


def count_loops(circuit: Circuit) -> int:
    """Count the independent loops: how many edges that could close are open in a radial state."""
    return int(np.count_nonzero(can_close(circuit)) - np.count_nonzero(circuit.to_feed))


def has_choice(circuit: Circuit) -> bool:
    """Tell whether there may be more than one radial configuration."""
    return count_loops(circuit) > 0 or len(stubs(circuit)) > 0


def operations_stride(circuit: Circuit) -> int:
    """Give the step in which the operations of radial configurations differ.

    It is 2 if every change of an edge takes one operation, and so every exchange two. Else it is 1.
    """
    if not circuit.follows_buses or has_several_ways(circuit).any():
        return 1
    allowed_operations = circuit.edges["operations"][circuit.edges["allowed"] != 0]
    return 2 if allowed_operations.max(initial=0) <= 1 else 1


def reachable(circuit: Circuit) -> Flags:
    """Flag the nodes that some configuration feeds."""
    all_closed = np.where(can_close(circuit), CLOSED, OPEN_BOTH).astype(np.int8)
    return topology_of(circuit, all_closed).fed


def check_switchable(circuit: Circuit) -> None:
    """Refuse a network that has no radial configuration, naming the reason."""
    network = circuit.network
    cut_off = circuit.bus_ids(circuit.nodes["in_service"] & ~reachable(circuit))
    if cut_off:
        held_open = [branch for branch in network.branches if branch.held and not branch.closed]
        raise InputError(
            f"{network.name}: bus {listed(cut_off)} is unreachable: every path to a source "
            f"crosses a branch that is open and locked. {unlock_advice(held_open)}".strip()
        )
    loop = [circuit.branch(edge) for edge in _fixed_loop(circuit)]
    if loop:
        advice = unlock_advice([branch for branch in loop if branch.held])
        raise InputError(
            f"{network.name}: branches {listed(branch.id for branch in loop)} form a loop, or a "
            f"path between sources, that no switch can open. {advice}".strip()
        )


def _fixed_loop(circuit: Circuit) -> list[int]:
    """List the edges of a loop that cannot be opened, if there is one."""
    tail, head, _ = rooted_ends(circuit)
    fixed = np.flatnonzero(~can_open(circuit))
    node_count = len(circuit.nodes)
    component_count = len(np.unique(joined_groups(node_count, tail[fixed], head[fixed])))
    is_forest = len(fixed) == node_count - component_count
    if is_forest:
        return []
    import networkx as nx

    graph = nx.MultiGraph()
    graph.add_edges_from(zip(tail[fixed], head[fixed], fixed.tolist(), strict=True))
    return [edge for _, _, edge in nx.find_cycle(graph)]


def radial_state(circuit: Circuit, preference: Floats) -> SwitchStates:
    """Give the radial configuration that closes the edges of highest `preference`.

    This is Kruskal's algorithm, in which the edges that cannot open come first.
    """
    tail, head, _ = rooted_ends(circuit)
    rank = np.where(can_open(circuit), -preference, -np.inf)
    order = np.argsort(rank, kind="stable")
    order = order[can_close(circuit)[order]]
    state = np.array(circuit.edges["usual_open"])
    forest.span(tail, head, order, np.arange(len(circuit.nodes)), state)
    return state


def nearest_radial_state(circuit: Circuit) -> SwitchStates:
    """Give the present configuration if it is radial, or else the fewest operations away."""
    if not circuit.follows_buses:
        # It may be radial in its conductors, without being a tree of the buses.
        present = topology_of(circuit, circuit.present)
        if present.fed[circuit.to_feed].all() and not len(present.extra):
            return circuit.present
    edges = circuit.edges
    operations_to_open = edges["operations"][np.arange(len(edges)), edges["usual_open"]]
    operations_to_close = edges["operations"][:, CLOSED]
    return radial_state(circuit, (operations_to_open - operations_to_close).astype(float))


def count_configurations(circuit: Circuit) -> int:
    """Count the radial configurations exactly, by the matrix-tree theorem.

    A tree counts once for each choice of ways to open the edges outside it. That is the product of
    all edges' numbers of ways, times 1 / ways for each edge in the tree.
    """
    tail, head, root = rooted_ends(circuit)
    is_fixed = ~can_open(circuit)
    # Fixed edges are in every tree, so the nodes that they join count as one.
    label = joined_groups(len(circuit.nodes), tail[is_fixed], head[is_fixed]).tolist()
    ways = _count_ways_to_open(circuit)
    graph: _WeightedGraph = defaultdict(lambda: defaultdict(Fraction))
    for edge in np.flatnonzero(can_open(circuit) & can_close(circuit)):
        one = label[tail[edge]]
        other = label[head[edge]]
        if one != other:
            graph[one][other] += Fraction(1, int(ways[edge]))
            graph[other][one] = graph[one][other]
    all_ways = math.prod(ways[ways > 1].tolist())
    return int(all_ways * _laplacian_determinant(graph, label[root]))


def _laplacian_determinant(graph: _WeightedGraph, root: int) -> Fraction:
    """Give the determinant of a graph's Laplacian without the root's row and column.

    That is the sum over all spanning trees of the product of their weights. The graph is used up:
    each node is eliminated by the star-mesh transform, the one with the fewest neighbours first.
    """
    determinant = Fraction(1)
    queue = [(len(star), node) for node, star in graph.items()]
    heapq.heapify(queue)
    while queue:
        degree, node = heapq.heappop(queue)
        is_outdated = node not in graph or degree != len(graph[node])
        if node == root or is_outdated:
            continue
        star = graph.pop(node)
        pivot = sum(star.values(), Fraction())
        determinant *= pivot
        for neighbour, weight in star.items():
            del graph[neighbour][node]
            for other in star.keys() - {neighbour}:
                graph[neighbour][other] += weight * star[other] / pivot
            heapq.heappush(queue, (len(graph[neighbour]), neighbour))
    return determinant
