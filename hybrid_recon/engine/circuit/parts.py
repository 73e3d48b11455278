"""Independent parts of a balanced circuit, which meet only at sources.

A source's voltage is fixed, so nothing that is switched in one independent part changes a voltage
or a current in another. See docs/bound.md, "Independent parts".
"""

from dataclasses import dataclass, replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.edges import links_of
from hybrid_recon.engine.circuit.sections import TO_END
from hybrid_recon.engine.circuit.topology import can_close, has_several_ways
from hybrid_recon.engine.native.arrays import Integers
from hybrid_recon.network.groups import joined_groups


@dataclass(frozen=True, eq=False)
class IndependentPart:
    """Some nodes and edges of a circuit, by their numbers in the whole."""

    whole: Circuit
    nodes: Integers  # without the sources
    edges: Integers
    has_choice: bool  # a loop to open, or an edge for which it matters which end is open

    def circuit(self) -> Circuit:
        """Make a circuit of this part alone, with the sources that it touches.

        One last node, which is out of service, stands for all the other nodes of the whole.
        """
        whole = self.whole
        kept_nodes = np.union1d(self.nodes, self._sources())
        new_node = np.full(len(whole.nodes), len(kept_nodes))
        new_node[kept_nodes] = np.arange(len(kept_nodes))
        nodes = np.zeros(len(kept_nodes) + 1, whole.nodes.dtype)
        nodes[:-1] = whole.nodes[kept_nodes]
        nodes["v_min"][-1] = 1.0
        nodes["v_max"][-1] = 1.0

        edges = whole.edges[self.edges]
        edges["tail"] = new_node[edges["tail"]]
        edges["head"] = new_node[edges["head"]]
        new_edge = np.full(len(whole.edges) + 1, -1)  # The last entry keeps an edge of -1 so.
        new_edge[self.edges] = np.arange(len(edges))
        shunts = whole.shunts[self.edges]
        return replace(
            whole,
            nodes=nodes,
            edges=edges,
            links=links_of(nodes, edges, shunts),
            shunts=shunts,
            node_of_bus=new_node[whole.node_of_bus],
            edge_of_branch=new_edge[whole.edge_of_branch],
            branch_of_edge=whole.branch_of_edge[self.edges],
        )

    def _sources(self) -> Integers:
        """List the sources at its edges, and the first of the whole, since a circuit needs one."""
        is_source = self.whole.nodes["is_source"]
        edges = self.whole.edges[self.edges]
        candidates = np.concatenate([edges["tail"], edges["head"], [is_source.argmax()]])
        return candidates[is_source[candidates]]


def split(circuit: Circuit) -> list[IndependentPart]:
    """Split a circuit into independent parts. Each edge, and each node to feed, is in one."""
    edges = circuit.edges
    tail = edges["tail"]
    head = edges["head"]
    to_feed = circuit.to_feed
    stays_open = ~can_close(circuit) & (edges["allowed"].sum(axis=1) == 1)
    joins = ~stays_open & to_feed[tail] & to_feed[head]
    label_of_node = joined_groups(len(circuit.nodes), tail[joins], head[joins])

    # An edge belongs to an end that must be fed, and one that stays open to its live end.
    is_live_from_head = circuit.shunts[np.arange(len(edges)), TO_END, edges["usual_open"]] != 0
    belongs_to_head = np.where(stays_open, is_live_from_head, to_feed[head])
    node_of_edge = np.where(belongs_to_head, head, tail)
    label_without_nodes = len(circuit.nodes)  # for edges such as one between two sources
    label_of_edge = np.where(
        to_feed[node_of_edge], label_of_node[node_of_edge], label_without_nodes
    )

    labels = np.unique(label_of_edge)
    nodes_to_feed = np.flatnonzero(to_feed)
    nodes_by_part = _by_label(nodes_to_feed, label_of_node[nodes_to_feed], labels)
    edges_by_part = _by_label(np.arange(len(edges)), label_of_edge, labels)
    may_close = can_close(circuit)
    end_matters = has_several_ways(circuit)
    parts = []
    for part_nodes, part_edges in zip(nodes_by_part, edges_by_part, strict=True):
        has_loop = np.count_nonzero(may_close[part_edges]) > len(part_nodes)
        has_choice = bool(has_loop or end_matters[part_edges].any())
        parts.append(IndependentPart(circuit, part_nodes, part_edges, has_choice))
    return parts


def _by_label(items: Integers, label_of_item: Integers, labels: Integers) -> list[Integers]:
    """Sort items into an array for each of the `labels`, which must rise."""
    order = np.argsort(label_of_item, kind="stable")
    starts = np.searchsorted(label_of_item[order], labels[1:])
    return np.split(items[order], starts)


def joined(parts: list[IndependentPart]) -> IndependentPart:
    """Join several independent parts of one circuit into one."""
    nodes = np.concatenate([part.nodes for part in parts])
    edges = np.concatenate([part.edges for part in parts])
    has_choice = any(part.has_choice for part in parts)
    return IndependentPart(parts[0].whole, np.sort(nodes), np.sort(edges), has_choice)
