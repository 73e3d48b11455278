"""Parts of a balanced circuit that meet only at sources, whose voltage is fixed.

Nothing that is switched in one part changes a voltage or a current in another.
"""

from dataclasses import dataclass, replace

import numpy as np

from hybrid_recon.engine.circuit.build import links_of
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.network.groups import joined_groups


@dataclass(frozen=True, eq=False)
class Part:
    whole: Circuit
    nodes: Array  # of the whole, without the sources
    edges: Array

    def circuit(self) -> Circuit:
        """With the sources that it touches. One node out of service stands for all the others."""
        whole, edges = self.whole, self.whole.edges[self.edges]
        ends = np.concatenate([edges["tail"], edges["head"], [whole.nodes["is_source"].argmax()]])
        kept = np.union1d(self.nodes, ends[whole.nodes["is_source"][ends]])
        node_of = np.full(len(whole.nodes), len(kept))
        node_of[kept] = np.arange(len(kept))
        nodes = whole.nodes[np.append(kept, 0)]
        nodes[-1:] = 0
        nodes["v_min"][-1] = nodes["v_max"][-1] = 1.0
        edges["tail"], edges["head"] = node_of[edges["tail"]], node_of[edges["head"]]
        edge_of = np.full(len(whole.edges) + 1, -1)
        edge_of[self.edges] = np.arange(len(edges))
        return replace(
            whole,
            nodes=nodes,
            edges=edges,
            links=links_of(nodes, edges, whole.shunts[self.edges]),
            shunts=whole.shunts[self.edges],
            node_of_bus=node_of[whole.node_of_bus],
            edge_of_branch=edge_of[whole.edge_of_branch],
            branch_of_edge=whole.branch_of_edge[self.edges],
        )

    @property
    def has_choice(self) -> bool:
        allowed = self.whole.edges["allowed"][self.edges]
        return allowed[:, 0].sum() > len(self.nodes) or (allowed[:, 1:].sum(axis=1) > 1).any()


def split(circuit: Circuit) -> list[Part]:
    """Each edge, and each node that must be fed, is in one part."""
    edges, to_feed, size = circuit.edges, circuit.to_feed, len(circuit.nodes)
    tail, head = edges["tail"], edges["head"]
    stays_open = ~can_close(circuit) & (edges["allowed"].sum(axis=1) == 1)
    joins = ~stays_open & to_feed[tail] & to_feed[head]
    of_node = joined_groups(size, tail[joins], head[joins])
    # A cable that stays open belongs to the end from which it is live.
    draws_at_head = circuit.shunts[np.arange(len(edges)), 1, edges["usual_open"]] != 0
    home = np.where(np.where(stays_open, draws_at_head, to_feed[head]), head, tail)
    of_edge = np.where(to_feed[home], of_node[home], size)
    labels, nodes = np.unique(of_edge), np.flatnonzero(to_feed)
    members = (
        _by_label(nodes, of_node[nodes], labels),
        _by_label(np.arange(len(edges)), of_edge, labels),
    )
    return [Part(circuit, *both) for both in zip(*members, strict=True)]


def _by_label(items: Array, of_item: Array, labels: Array) -> list[Array]:
    order = np.argsort(of_item, kind="stable")
    return np.split(items[order], np.searchsorted(of_item[order], labels[1:]))


def joined(parts: list[Part]) -> Part:
    nodes, edges = zip(*((part.nodes, part.edges) for part in parts), strict=True)
    return Part(parts[0].whole, np.sort(np.concatenate(nodes)), np.sort(np.concatenate(edges)))
