"""What a fault on each branch does, as far as that is the same in every configuration.

A fault's *section* is all that is joined to the branch without passing a switch or a device. Its
*zone* is all that is joined to it without passing a device. The zone's device trips, and whoever
has no way to a source around the section waits for the repair. See docs/reliability.md.

The series model is the special case in which every edge has a device at each end, and all who are
interrupted wait for the repair.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.sections import column
from hybrid_recon.engine.native.arrays import Flags, Floats, IntegerRows, Integers
from hybrid_recon.network.groups import joined_groups, nearest_dominators
from hybrid_recon.network.network import outage_rules_of
from hybrid_recon.network.protection import (
    EndBits,
    all_operable_ends,
    fails_by_sections,
    protected_ends,
)
from hybrid_recon.network.switches import OPEN_BOTH, OPEN_FROM, OPEN_TO

_END_BITS = np.array([OPEN_FROM, OPEN_TO])
_SOURCES = -1  # in the graph of the sections, a vertex that feeds every source


@dataclass(frozen=True, eq=False)
class FaultSections:
    """The sections of a circuit. The other arrays are by each of its `branches`."""

    of_node: Integers  # each node's section
    branches: Integers  # the owner's branches that are in an edge
    of_branch: Integers
    end_nodes: IntegerRows  # [branch, end], where end 0 is the tail of its edge
    is_passable: Flags  # [branch, end]: whether it is closed there, or a switch can close it


def fault_sections(circuit: Circuit) -> FaultSections:
    """Divide a circuit into sections.

    A section ends at a switch, a device, an end that is stuck open, or a source. A coupler that was
    merged into a node ends none.
    """
    network = circuit.network
    branches = np.flatnonzero(circuit.edge_of_branch >= 0)
    edges = circuit.edges[circuit.edge_of_branch[branches]]
    end_nodes = np.column_stack([edges["tail"], edges["head"]]).astype(np.int64)
    operable = all_operable_ends(network)
    stuck_open = (np.array(circuit.index.states, dtype=np.int8) & ~operable) | circuit.forced_open
    is_parted = _by_end(circuit, operable | protected_ends(network) | stuck_open)[branches]
    is_parted |= circuit.nodes["is_source"][end_nodes]

    # Nodes and branches are the vertices of one graph.
    node_count = len(circuit.nodes)
    vertex_of_branch = node_count + branches
    if circuit.is_three_phase:  # Each pole of a switch is a branch, and they fail as one.
        vertex_of_branch = node_count + circuit.edge_of_branch[branches]
    joined, _ = np.nonzero(~is_parted)
    vertex_count = node_count + len(network.branches)
    section = joined_groups(vertex_count, vertex_of_branch[joined], end_nodes[~is_parted])
    return FaultSections(
        of_node=section[:node_count],
        branches=branches,
        of_branch=section[vertex_of_branch],
        end_nodes=end_nodes,
        is_passable=~_by_end(circuit, stuck_open)[branches],
    )


def _by_end(circuit: Circuit, ends: EndBits) -> Flags:
    """Turn the bits of each branch's ends into flags [branch, end], by the ends of its edge."""
    flags = (ends[:, None] & _END_BITS) != 0
    return np.where(circuit.sections.flipped[:, None], flags[:, ::-1], flags)


def fill_failures(circuit: Circuit) -> None:
    """Fill in the failure data of a new circuit's edges and nodes."""
    branches = circuit.network.branches
    failures = column(branches, "failures_per_year", missing=0)
    repair_hours = column(branches, "repair_hours", missing=0)
    if fails_by_sections(circuit.network):
        switching_hours = outage_rules_of(circuit.network).switching_hours
        _fill_zones(circuit, failures)
        circuit.edges["outage_hours"] = switching_hours * circuit.edges["failures"]
        further_hours = failures * (repair_hours - switching_hours)
        circuit.nodes["waiting_hours"] = _sums_over_vital_sections(circuit, further_hours)
        return
    edges = circuit.edges
    is_alone = _branch_counts(circuit) == 1  # While one of several is out, the others supply.
    edges["is_protected"] = True
    edges["failures"] = is_alone * failures[circuit.branch_of_edge]
    edges["outage_hours"] = edges["failures"] * repair_hours[circuit.branch_of_edge]


def _branch_counts(circuit: Circuit) -> Integers:
    """Count the branches of each edge."""
    edge_of_branch = circuit.edge_of_branch
    return np.bincount(edge_of_branch[edge_of_branch >= 0], minlength=len(circuit.edges))


def _fill_zones(circuit: Circuit, failures_by_branch: Floats) -> None:
    """Give each edge its failures, and say where devices keep them from the nodes at its ends."""
    edges = circuit.edges
    branches = np.flatnonzero(circuit.edge_of_branch >= 0)
    edge = circuit.edge_of_branch[branches]
    end_nodes = np.column_stack([edges["tail"][edge], edges["head"][edge]])
    has_device = _by_end(circuit, protected_ends(circuit.network))[branches]
    has_device |= circuit.nodes["is_source"][end_nodes]
    failures = failures_by_branch[branches]
    if not circuit.is_three_phase:
        # A transformer that its own devices take out leaves the supply to those in parallel.
        is_redundant = (_branch_counts(circuit)[edge] > 1) & has_device.all(axis=1)
        failures = np.where(is_redundant, 0.0, failures)

    edges["failures"] = np.bincount(edge, failures, len(edges))
    edges["is_protected"] = np.bincount(edge, ~has_device.any(axis=1), len(edges)) == 0
    for end in range(2):
        exposed = np.bincount(edge, failures * ~has_device[:, end], len(edges))
        np.divide(exposed, edges["failures"], out=edges["exposed"][:, end], where=exposed > 0)


def _sums_over_vital_sections(circuit: Circuit, value_by_branch: Floats) -> Floats:
    """Add up, for each node, the values of the branches in all sections that it cannot avoid.

    Those are its own section, and the ones that lie on its every way to a source: its dominators.
    """
    import networkx as nx

    sections = fault_sections(circuit)
    graph = nx.Graph()
    graph.add_node(_SOURCES)  # After an outage there may be no source.
    source_sections = sections.of_node[circuit.nodes["is_source"]]
    graph.add_edges_from((_SOURCES, section) for section in source_sections.tolist())
    branches, _ = np.nonzero(sections.is_passable)
    of_branches = sections.of_branch[branches].tolist()
    of_nodes = sections.of_node[sections.end_nodes[sections.is_passable]].tolist()
    graph.add_edges_from(zip(of_branches, of_nodes, strict=True))

    # The last entry is that of `_SOURCES`, and stays 0.
    sums = np.zeros(len(circuit.nodes) + len(circuit.network.branches) + 1)
    np.add.at(sums, sections.of_branch, value_by_branch[sections.branches])
    for section, dominator in nearest_dominators(graph, _SOURCES).items():
        sums[section] += sums[dominator]
    return sums[sections.of_node]


def ends_around_sections(circuit: Circuit, sections: FaultSections) -> IntegerRows:
    """List the openings that isolate each section, as sorted rows (section, edge, bits).

    The bits are the ends of the edge that open. An edge that opens only as a whole has both.
    """
    edge = circuit.edge_of_branch[sections.branches]
    section_of_end = sections.of_node[sections.end_nodes]
    branches, ends = np.nonzero(section_of_end != sections.of_branch[:, None])
    permitted = circuit.edges["permitted"][edge[branches]] != 0
    opens_whole = permitted[:, OPEN_BOTH] & ~permitted[:, OPEN_FROM] & ~permitted[:, OPEN_TO]
    bits = np.where(opens_whole, OPEN_BOTH, _END_BITS[ends])
    # Each such end lies between two sections, and opens for the outage of either.
    isolated = np.concatenate([sections.of_branch[branches], section_of_end[branches, ends]])
    sections_and_edges = np.column_stack([isolated, np.tile(edge[branches], 2)])
    distinct, row_of_opening = np.unique(sections_and_edges, axis=0, return_inverse=True)
    all_bits = np.zeros(len(distinct), dtype=np.int64)
    np.bitwise_or.at(all_bits, row_of_opening.ravel(), np.tile(bits, 2))
    return np.column_stack([distinct, all_bits])
