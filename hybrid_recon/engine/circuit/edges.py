"""The electrical tables of a circuit's edges, from the sections of their branches.

`EDGE`, `LINK` and `CURRENT_LIMIT` are described in native/layout.py.
"""

import numpy as np

from hybrid_recon.engine.circuit.merging import Group, check_parallel
from hybrid_recon.engine.circuit.sections import (
    FROM_END,
    TO_END,
    EndShunts,
    Sections,
    column,
    merge_parallel,
)
from hybrid_recon.engine.native.arrays import Integers
from hybrid_recon.engine.native.layout import (
    CURRENT_LIMIT,
    EDGE,
    LINK,
    CurrentLimitTable,
    EdgeTable,
    LinkTable,
    NodeTable,
)
from hybrid_recon.network.network import Network
from hybrid_recon.network.switches import CLOSED, OPEN_FROM, OPEN_TO


def edge_table(
    network: Network, sections: Sections, groups: list[Group], branch_of_edge: Integers
) -> tuple[EdgeTable, EndShunts]:
    """Make an edge of each group of branches, with its electrical data, and give their shunts.

    An edge takes the data of its first branch, unless it stands for several in parallel.
    """
    branches = [network.branches[number] for number in branch_of_edge.tolist()]
    edges = np.zeros(len(groups), EDGE)
    edges["z"] = sections.z[branch_of_edge]
    edges["ratio"] = sections.ratio[branch_of_edge]
    edges["shift"] = sections.shift[branch_of_edge]
    edges["amperes"] = sections.to_amperes[branch_of_edge]
    edges["length_km"] = column(branches, "length_km", missing=0)

    shunts = sections.end_shunts(branch_of_edge)
    limit = sections.limit[branch_of_edge]
    # An edge that is open at one end still draws its charging current at the other.
    for state, live_end in ((OPEN_TO, FROM_END), (OPEN_FROM, TO_END)):
        edges["idle_loading"][:, state] = abs(shunts[:, live_end, state]) / limit[:, live_end]

    for edge, group in enumerate(groups):
        if len(group) > 1:
            check_parallel(network, sections, group)
            edges["z"][edge], shunts[edge, :, CLOSED] = merge_parallel(sections, group)
    return edges, shunts


def current_limits_of(
    edges: EdgeTable, sections: Sections, edge_of_branch: Integers
) -> CurrentLimitTable:
    """List the rated ends of all branches, edge by edge, and note in each edge where its lie."""
    rated = np.flatnonzero((edge_of_branch >= 0) & sections.is_rated)
    rated = rated[np.argsort(edge_of_branch[rated], kind="stable")]
    edge_of_rated = edge_of_branch[rated]
    weights = sections.end_current_weights(rated, edges[edge_of_rated])
    weights = weights / sections.limit[rated, :, None]

    # Both ends of a plain line carry the same current, so one limit will do.
    is_needed = np.ones((len(rated), 2), dtype=bool)  # [rated branch, end]
    is_needed[:, FROM_END] = (weights[:, FROM_END] != weights[:, TO_END]).any(axis=1)
    is_needed[:, FROM_END] |= sections.has_tap[rated]  # At another position they would differ.
    _, end_of_limit = np.nonzero(is_needed)
    limits = np.zeros(len(end_of_limit), CURRENT_LIMIT)
    limits["series"], limits["tail"], limits["head"] = weights[is_needed].T
    limits["is_last"] = end_of_limit == TO_END

    limit_counts = np.bincount(edge_of_rated, is_needed.sum(axis=1), len(edges)).astype(int)
    edges["end_limit"] = np.cumsum(limit_counts)
    edges["first_limit"] = edges["end_limit"] - limit_counts
    return limits


def links_of(nodes: NodeTable, edges: EdgeTable, shunts: EndShunts) -> LinkTable:
    """List both ends of all edges, node by node, and note in each node where its lie.

    Each link at a source starts a feeder, and those are numbered from 0.
    """
    node_of_link = np.concatenate([edges["tail"], edges["head"]])
    links = np.zeros(len(node_of_link), LINK)
    links["edge"] = np.tile(np.arange(len(edges)), 2)
    links["other"] = np.concatenate([edges["head"], edges["tail"]])
    links["at_tail"][: len(edges)] = True
    links["shunt"] = np.concatenate([shunts[:, FROM_END], shunts[:, TO_END]])

    order = np.argsort(node_of_link, kind="stable")
    links = links[order]
    is_at_source = nodes["is_source"][node_of_link[order]]
    links["feeder"] = np.where(is_at_source, np.cumsum(is_at_source) - 1, -1)

    link_counts = np.bincount(node_of_link, minlength=len(nodes))
    nodes["end_link"] = np.cumsum(link_counts)
    nodes["first_link"] = nodes["end_link"] - link_counts
    return links
