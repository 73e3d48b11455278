"""Questions about the graph: what is fed, where the loops are, how many configurations exist."""

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from hybrid_recon.engine.circuit import forest
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.holds import unlock_advice


@dataclass(frozen=True, eq=False)
class Topology:
    """A state as seen from the sources, by node."""

    up: Array  # the edge towards the source, or -1
    order: Array  # the fed nodes, parents first
    fed: Array
    angle: Array  # the phase shift from the sources, in radians
    feeder: Array  # the first node of the feeder, or -1
    outage_hours: Array
    extra: Array  # the closed, live edges that each make a loop


def topology_of(circuit: Circuit, state: Array) -> Topology:
    nodes, edges = circuit.nodes, circuit.edges
    up, order = np.empty((2, len(nodes)), dtype=np.int64)
    order = order[: forest.grow(nodes, circuit.links, state, up, order)]
    fed = (up >= 0) | nodes["is_source"]
    angle, hours = np.zeros((2, len(nodes)))
    feeder = np.full(len(nodes), -1, dtype=np.int64)
    forest.inherit(nodes, edges, up, order, angle, feeder, hours)
    extra = (state == 0) & fed[edges["tail"]]
    extra[up[up >= 0]] = False
    closing = np.flatnonzero(extra)
    if len(closing) and circuit.phase_graph and not circuit.follows_buses:
        on_conductors = circuit.phase_graph.closing_loops(up.tolist(), closing.tolist())
        closing = np.array(on_conductors, dtype=np.int64)
    return Topology(up, order, fed, angle, feeder, hours, closing)


def loop_of(circuit: Circuit, found: Topology, tie: int) -> Array:
    """The edges of the loop that `tie` makes with the surveyed forest, in order around it."""
    loop = forest.loop_buffer(len(circuit.nodes))
    count, _ = forest.find_loop(circuit.edges, found.up, int(tie), loop)
    return loop[:count].copy()


def rooted_ends(circuit: Circuit) -> tuple[Array, Array, int]:
    """Each edge's ends with all sources as one node, and that node."""
    is_source = circuit.nodes["is_source"]
    root = int(np.argmax(is_source))
    label = np.where(is_source, root, np.arange(len(is_source)))
    return label[circuit.edges["tail"]], label[circuit.edges["head"]], root


def can_close(circuit: Circuit) -> Array:
    return circuit.edges["allowed"][:, 0] != 0


def can_open(circuit: Circuit) -> Array:
    return circuit.edges["usual_open"] != 0


def has_several_ways(circuit: Circuit) -> Array:
    """The edges for which it matters at which end they are open."""
    return circuit.edges["allowed"][:, 1:].sum(axis=1) > 1


def stubs(circuit: Circuit) -> Array:
    """The edges that can never close, but can be live or dead: cables with a lock at one end."""
    return np.flatnonzero(~can_close(circuit) & has_several_ways(circuit))


def count_loops(circuit: Circuit) -> int:
    """How many edges that could close are open in every radial configuration."""
    return int(can_close(circuit).sum() - circuit.to_feed.sum())


def has_choice(circuit: Circuit) -> bool:
    """Whether there may be more than one configuration."""
    return count_loops(circuit) > 0 or len(stubs(circuit)) > 0


def operations_stride(circuit: Circuit) -> int:
    """Two, if every change of a switch takes one operation and so every exchange two."""
    edges = circuit.edges
    single = (edges["operations"] * edges["allowed"]).max(initial=0) <= 1
    return 2 if single and circuit.follows_buses and not has_several_ways(circuit).any() else 1


def reachable(circuit: Circuit) -> Array:
    """The nodes that some configuration feeds."""
    return topology_of(circuit, (~can_close(circuit)).astype(np.int8)).fed


def check_switchable(circuit: Circuit) -> None:
    """Refuse a network that has no radial configuration, naming the reason."""
    name = circuit.network.name
    if cut_off := circuit.bus_ids(circuit.nodes["in_service"] & ~reachable(circuit)):
        held = [b for b in circuit.network.branches if b.held and not b.closed]
        raise InputError(
            f"{name}: bus {listed(cut_off)} is unreachable: every path to a source "
            f"crosses a branch that is open and locked. {unlock_advice(held)}".strip()
        )
    if loop := [circuit.branch(edge) for edge in _fixed_loop(circuit)]:
        advice = unlock_advice([branch for branch in loop if branch.held])
        raise InputError(
            f"{name}: branches {listed(branch.id for branch in loop)} form a loop, or a path "
            f"between sources, that no switch can open. {advice}".strip()
        )


def _fixed_loop(circuit: Circuit) -> list[int]:
    """The edges of a loop that cannot be opened, if there is one."""
    tail, head, _ = rooted_ends(circuit)
    fixed, size = np.flatnonzero(~can_open(circuit)), len(circuit.nodes)
    if len(fixed) + len(np.unique(joined_groups(size, tail[fixed], head[fixed]))) == size:
        return []
    import networkx as nx

    graph = nx.MultiGraph()
    graph.add_edges_from(zip(tail[fixed], head[fixed], fixed.tolist(), strict=True))
    return [edge for *_, edge in nx.find_cycle(graph)]


def radial_state(circuit: Circuit, preference: Array) -> Array:
    """The radial configuration that closes the most preferred edges (Kruskal's algorithm)."""
    tail, head, _ = rooted_ends(circuit)
    order = np.argsort(np.where(can_open(circuit), -preference, -np.inf), kind="stable")
    state, groups = np.array(circuit.edges["usual_open"]), np.arange(len(circuit.nodes))
    forest.span(tail, head, order[can_close(circuit)[order]], groups, state)
    return state


def nearest_radial_state(circuit: Circuit) -> Array:
    """The present state if it is radial, and otherwise the one the fewest operations away."""
    edges = circuit.edges
    if not circuit.follows_buses:
        found = topology_of(circuit, circuit.present)
        if found.fed[circuit.to_feed].all() and not len(found.extra):
            return circuit.present
    to_open = edges["operations"][np.arange(len(edges)), edges["usual_open"]]
    return radial_state(circuit, (to_open - edges["operations"][:, 0]).astype(float))


def count_configurations(circuit: Circuit) -> int:
    """The exact number of radial configurations, by the matrix-tree theorem.

    The Laplacian is eliminated in fractions, sparsest node first. A line
    counts once for each way in which its switches can open it.
    """
    tail, head, root = rooted_ends(circuit)
    fixed = ~can_open(circuit)
    joined = joined_groups(len(circuit.nodes), tail[fixed], head[fixed])
    ways = circuit.edges["allowed"][:, 1:].sum(axis=1, dtype=int)
    weights: dict[int, dict[int, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    for edge in np.flatnonzero(can_open(circuit) & can_close(circuit)):
        one, other = int(joined[tail[edge]]), int(joined[head[edge]])
        if one != other:
            weights[one][other] += Fraction(1, int(ways[edge]))
            weights[other][one] = weights[one][other]
    return int(math.prod(ways[ways > 1].tolist()) * _determinant(weights, int(joined[root])))


def _determinant(weights: dict[int, dict[int, Fraction]], root: int) -> Fraction:
    determinant = Fraction(1)
    queue = [(len(star), node) for node, star in weights.items()]
    heapq.heapify(queue)
    while queue:
        degree, node = heapq.heappop(queue)
        if node == root or node not in weights or degree != len(weights[node]):
            continue
        star = weights.pop(node)
        total = sum(star.values(), Fraction())
        determinant *= total
        for one, weight in star.items():
            del weights[one][node]
            for other in star.keys() - {one}:
                weights[one][other] += weight * star[other] / total
            heapq.heappush(queue, (len(weights[one]), one))
    return determinant
