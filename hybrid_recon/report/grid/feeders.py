"""The tree of a network's supply: which feeder each bus is on, and how far from its source.

Buses and branches go by their index in the network. A feeder goes by its *head*, the branch at
which it leaves the substation.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Flags, Floats, Integers
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.results.describing.description import labelled
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import detail_of

# These stand in place of a head, for a bus that is on no feeder.
AT_SUBSTATION = -1
UNFED = -2


class SupplyTree(NamedTuple):
    """The buses that are reached from the sources, and how each is reached."""

    order: list[int]  # the sources, and then each bus after its parent
    parent: dict[int, int]  # by bus, but for the sources
    feeding_branch: dict[int, int]  # by bus: the branch from its parent


class SourceDistances(NamedTuple):
    """How far each bus is from its source, along the closed branches."""

    parent: Integers  # by bus. A source, or a bus without supply, is its own.
    distance: Floats  # by bus
    unit: str


def branch_ends(network: Network) -> list[tuple[int, int]]:
    """List each branch's from bus and to bus, by their index."""
    bus_index = index_of(network).bus
    return [(bus_index[branch.from_bus], bus_index[branch.to_bus]) for branch in network.branches]


def supply_tree(network: Network, is_closed: Sequence[bool], *, span_all: bool) -> SupplyTree:
    """Search breadth first from the sources, over the closed branches.

    With `span_all`, an open branch is crossed whenever the closed ones lead no further.
    """
    neighbours: list[list[tuple[int, int]]] = [[] for _ in network.buses]
    for branch, (from_bus, to_bus) in enumerate(branch_ends(network)):
        neighbours[from_bus].append((to_bus, branch))
        neighbours[to_bus].append((from_bus, branch))
    sources = [index for index, bus in enumerate(network.buses) if bus.kind == "source"]
    tree = SupplyTree(order=list(sources), parent={}, feeding_branch={})
    reached = set(sources)

    def reach(bus: int, parent: int, branch: int) -> None:
        if bus not in reached:
            reached.add(bus)
            tree.order.append(bus)
            tree.parent[bus] = parent
            tree.feeding_branch[bus] = branch

    across_open_branches = []
    for bus in tree.order:  # The list grows while it is walked.
        for neighbour, branch in neighbours[bus]:
            if is_closed[branch]:
                reach(neighbour, bus, branch)
            elif span_all:
                across_open_branches.append((neighbour, bus, branch))
        while across_open_branches and bus == tree.order[-1]:
            reach(*across_open_branches.pop())
    return tree


def closed_branches(flow: Flow) -> Flags:
    """Say, by branch, whether it is closed at both ends."""
    return np.array(circuit_of(flow).index.states_with_open(flow.open)) == 0


def feeder_heads(flow: Flow) -> Integers:
    """Give, by bus, the head of its feeder, or else AT_SUBSTATION or UNFED.

    Transformers and couplers belong to the substation. So does the trunk of a network with one
    source, up to its first fork: otherwise such a network would be all one feeder.
    """
    network = circuit_of(flow).network
    tree = supply_tree(network, closed_branches(flow).tolist(), span_all=False)
    trunk = _trunk(network)
    heads = [UNFED] * len(network.buses)
    for bus in tree.order:
        if bus not in tree.parent:
            heads[bus] = AT_SUBSTATION
            continue
        parent = tree.parent[bus]
        branch = tree.feeding_branch[bus]
        if heads[parent] != AT_SUBSTATION:
            heads[bus] = heads[parent]
        elif network.branches[branch].kind != "line" or bus in trunk:
            heads[bus] = AT_SUBSTATION
        else:
            heads[bus] = branch
    return np.where(detail_of(flow).is_fed, heads, UNFED)


def _trunk(network: Network) -> set[int]:
    """Find the buses from a network's only source up to its first fork, or none for several.

    Open branches count too, so that the feeders start at the same place in every configuration.
    """
    sources = [index for index, bus in enumerate(network.buses) if bus.kind == "source"]
    if len(sources) != 1:
        return set()
    neighbours = defaultdict(set)
    for from_bus, to_bus in branch_ends(network):
        neighbours[from_bus].add(to_bus)
        neighbours[to_bus].add(from_bus)
    trunk: set[int] = set()
    onward = set(sources)
    while len(onward) == 1:
        trunk |= onward
        onward = neighbours[onward.pop()] - trunk
    return trunk


def feeder_name(network: Network, head: int) -> str | None:
    """Name a feeder by the branch at its head. A bus without supply has none."""
    if head == UNFED:
        return None
    if head == AT_SUBSTATION:
        return "the substation"
    branch = network.branches[head]
    return labelled(branch.id, branch.name)


def feeder_numbers(heads_by_flow: Iterable[Integers]) -> dict[int, int]:
    """Number the feeders of several flows by their heads, so that each has one colour in all."""
    heads = {head for heads_by_bus in heads_by_flow for head in heads_by_bus.tolist()}
    heads -= {AT_SUBSTATION, UNFED}
    return {head: number for number, head in enumerate(sorted(heads))}


def source_distances(flow: Flow) -> SourceDistances:
    """Measure each bus's distance from its source: in km if most lines have a length."""
    network = circuit_of(flow).network
    tree = supply_tree(network, closed_branches(flow).tolist(), span_all=False)
    lines = [branch for branch in network.branches if branch.kind == "line"]
    lines_with_length = [line for line in lines if line.length_km]
    is_in_km = len(lines_with_length) > len(lines) / 2
    parents = np.arange(len(network.buses))
    distance = np.zeros(len(network.buses))
    for bus, parent in tree.parent.items():  # Each parent comes before its children.
        length_km = network.branches[tree.feeding_branch[bus]].length_km or 0
        parents[bus] = parent
        distance[bus] = distance[parent] + (length_km if is_in_km else 1)
    return SourceDistances(parents, distance, "km" if is_in_km else "branches")
