"""What the outage of a section cuts off from a radial configuration.

The switches and devices around a failed *section* open. The whole subtree of its *top* node is then
dark. Each part of that which is outside the section is an *island*, which a tie may feed again.

The tree is numbered depth first, so a node's subtree is the range from its number to its `end`.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.faults import FaultSections, ends_around_sections
from hybrid_recon.engine.circuit.forest import across, grow
from hybrid_recon.engine.native.arrays import Array, Holds, Integers, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.native.layout import EdgeTable, LinkTable, NodeTable, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.network.switches import CLOSED

_SECTION = record(label="i8", first="i8", end="i8")  # with its range of openings
SectionRecord = Any
_OPENING = record(edge="i8", bits="i8")  # the ends of an edge that open
_SUBTREE = record(section="i8", number="i8", end="i8")  # by node, with its section's label
_LINE = record(branch="i8", edge="i8", section="i8")  # with its section's index


class Islands(Struct):
    """The sections of a circuit that have lines, and the tree of one configuration."""

    nodes: NodeTable
    edges: EdgeTable
    links: LinkTable
    lines: Annotated[Array, Holds(_LINE)]
    sections: Annotated[Array, Holds(_SECTION)]
    openings: Annotated[Array, Holds(_OPENING)]
    subtrees: Annotated[Array, Holds(_SUBTREE)]
    up: Integers  # by node: the edge that feeds it, or -1
    order: Integers  # the fed nodes, parents first


def islands_of(circuit: Circuit, sections: FaultSections) -> Islands:
    """Lay out the sections of a circuit's lines, for one thread."""
    branches = circuit.network.branches
    is_line = np.array([branches[number].kind == "line" for number in sections.branches], bool)
    lines = np.zeros(np.count_nonzero(is_line), _LINE)
    lines["branch"] = sections.branches[is_line]
    lines["edge"] = circuit.edge_of_branch[lines["branch"]]
    labels, lines["section"] = np.unique(sections.of_branch[is_line], return_inverse=True)

    label_of_opening, edge_of_opening, bits = ends_around_sections(circuit, sections).T
    openings = np.zeros(len(bits), _OPENING)
    openings["edge"] = edge_of_opening
    openings["bits"] = bits
    section_table = np.zeros(len(labels), _SECTION)
    section_table["label"] = labels
    section_table["first"] = np.searchsorted(label_of_opening, labels, "left")
    section_table["end"] = np.searchsorted(label_of_opening, labels, "right")
    subtrees = np.zeros(len(circuit.nodes), _SUBTREE)
    subtrees["section"] = sections.of_node
    return Islands(
        nodes=circuit.nodes,
        edges=circuit.edges,
        links=circuit.links,
        lines=lines,
        sections=section_table,
        openings=openings,
        subtrees=subtrees,
        up=np.zeros(len(circuit.nodes), dtype=np.int64),
        order=np.zeros(len(circuit.nodes), dtype=np.int64),
    )


@inner
def take_tree(islands: Islands, state: SwitchStates) -> int:
    """Trace and number a configuration. Return how many nodes it feeds if it is radial, or 0."""
    fed_count = grow(islands.nodes, islands.links, state, islands.up, islands.order)
    feeding_count = 0
    for index in range(len(islands.nodes)):
        node = islands.nodes[index]
        if islands.up[index] >= 0:
            feeding_count += 1
        elif node.in_service and not node.is_source:
            return 0
    for edge_state in state:
        if edge_state == CLOSED:
            feeding_count -= 1
    if feeding_count != 0:  # A closed edge feeds no node, so it makes a loop.
        return 0
    _number_subtrees(islands, fed_count)
    return fed_count


@inner
def _number_subtrees(islands: Islands, fed_count: int) -> None:
    """Number the fed nodes depth first. Any others get -1, which is in no subtree."""
    subtrees = islands.subtrees
    for subtree in subtrees:
        subtree.number = -1
        subtree.end = 1  # At first this counts the nodes of the subtree.
    for node in islands.order[:fed_count][::-1]:
        if islands.up[node] >= 0:
            subtrees[parent_of(islands, node)].end += subtrees[node].end

    # Next it is the first free number in the node's range, until all its children have theirs.
    next_root = 0
    for node in islands.order[:fed_count]:
        size = subtrees[node].end
        if islands.up[node] < 0:
            subtrees[node].number = next_root
            next_root += size
        else:
            parent = subtrees[parent_of(islands, node)]
            subtrees[node].number = parent.end
            parent.end += size
        subtrees[node].end = subtrees[node].number + 1


@inner
def parent_of(islands: Islands, node: int) -> int:
    """Give the node that feeds this one, which must be no source."""
    return as_int(across(islands.edges, islands.up[node], node))


@inner
def is_in_subtree(islands: Islands, node: int, top: int) -> bool:
    """Tell whether a node is `top`, or is fed through it."""
    subtree = islands.subtrees[top]
    return subtree.number <= islands.subtrees[node].number < subtree.end


@inner
def node_fed_by(islands: Islands, edge: int) -> int:
    """Give the node that an edge feeds, or -1 if it is open."""
    for node in (islands.edges[edge].tail, islands.edges[edge].head):
        if islands.up[node] == edge:
            return as_int(node)
    return as_int(-1)


@inner
def top_of_outage(islands: Islands, section: SectionRecord) -> int:
    """Give the node whose subtree goes dark when a section is isolated, or -1 if none does."""
    top = as_int(-1)
    for opening in islands.openings[section.first : section.end]:
        node = node_fed_by(islands, opening.edge)
        if node >= 0 and (top < 0 or is_in_subtree(islands, top, node)):
            top = node
    return top


@inner
def island_fed_by(islands: Islands, section: SectionRecord, top: int, tie: int) -> tuple[int, int]:
    """Find the island that closing a tie would feed, after the outage of a section with this top.

    Returns the island's first node, or -1 if there is none, and the tie's end in it.
    """
    tail = as_int(islands.edges[tie].tail)
    head = as_int(islands.edges[tie].head)
    is_tail_dark = is_in_subtree(islands, tail, top)
    dark_end = tail if is_tail_dark else head
    if is_tail_dark != is_in_subtree(islands, head, top):
        for opening in islands.openings[section.first : section.end]:
            first = node_fed_by(islands, opening.edge)
            is_island = first >= 0 and islands.subtrees[first].section != section.label
            if is_island and is_in_subtree(islands, dark_end, first):
                return first, dark_end
    return as_int(-1), dark_end
