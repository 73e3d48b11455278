"""The path on which a new generator's power goes to a source, as far as a node has decided it.

No arc off that path carries any of the power, which the ranges alone would learn only late. A piece
with the generator's bus hangs on a junction, which is its *host*.
"""

from functools import lru_cache

import networkx as nx
import numpy as np

from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.native.arrays import Flags, Floats
from hybrid_recon.models.formulation.model import Model


class GeneratorPath:
    """The ways from one node of a model's circuit to the sources."""

    def __init__(self, model: Model, node: int) -> None:
        layout = model.layout
        self._chain_of_state = model.chains.chain_of_state
        pieces = layout.pieces[layout.totals(layout.segments["node"] == node) > 0]
        self._hosts = list(zip(pieces["state"].tolist(), pieces["junction"].tolist(), strict=True))
        self._arcs_into: dict[int, list[tuple[int, int]]] = {}  # by receiver: (arc, sender)
        for arc, (sender, receiver) in model.arcs.items():
            self._arcs_into.setdefault(receiver, []).append((arc, sender))
        self._receiver_of_piece = np.full(len(layout.pieces), -1)
        for group in layout.groups:
            if group.arc is not None:
                self._receiver_of_piece[group.pieces] = model.arcs[group.arc][1]
        self._node_count = len(model.chains.circuit.nodes)

    def _possible_hosts(self, allowed: Flags) -> set[int]:
        return {host for state, host in self._hosts if state < 0 or allowed[state]}

    def _feeding(self, junction: int, allowed: Flags) -> list[tuple[int, int]]:
        """List the allowed arcs into a junction, each with its sender."""
        return [pair for pair in self._arcs_into.get(junction, ()) if allowed[pair[0]]]

    def pieces_off_it(self, allowed: Flags) -> Flags:
        """Flag the pieces that cannot pass the generator's power on, with these states."""
        may_be_on_it = np.zeros(self._node_count + 1, dtype=bool)  # The last is for no receiver.
        waiting = list(self._possible_hosts(allowed))
        while waiting:
            junction = waiting.pop()
            if not may_be_on_it[junction]:
                may_be_on_it[junction] = True
                waiting += [sender for _, sender in self._feeding(junction, allowed)]
        return ~may_be_on_it[self._receiver_of_piece]

    def split(self, allowed: Flags) -> list[Flags]:
        """Divide the states at the first choice on the path. If it has none, give no sides."""
        hosts = self._possible_hosts(allowed)
        if len(hosts) > 1:
            states = [state for state, host in self._hosts if host == min(hosts)]
            return self._without_and_with(allowed, states)
        passed: set[int] = set()
        while hosts - passed:
            passed |= hosts
            feeding = self._feeding(hosts.pop(), allowed)
            if len(feeding) > 1:
                return self._without_and_with(allowed, [feeding[0][0]])
            hosts = {sender for _, sender in feeding}
        return []

    def _without_and_with(self, allowed: Flags, states: list[int]) -> list[Flags]:
        """Give the allowed states without some of one chain, and with only those of it."""
        is_named = np.zeros(len(allowed), dtype=bool)
        is_named[states] = True
        is_of_other_chain = self._chain_of_state != self._chain_of_state[states[0]]
        return [allowed & ~is_named, allowed & (is_named | is_of_other_chain)]


@lru_cache(maxsize=1)
def least_impedances(model: Model) -> Floats:
    """Bound for each node, from below, the size of the impedance of any path to a source."""
    circuit = model.chains.circuit
    edges = circuit.edges[can_close(circuit)]
    sources = np.flatnonzero(circuit.nodes["is_source"]).tolist()
    least = np.zeros((2, len(circuit.nodes)))  # the resistance and the reactance
    for by_node, by_edge in zip(least, (edges["z"].real, edges["z"].imag), strict=True):
        if (by_edge < 0).any():  # They may cancel along a path.
            continue
        graph = nx.MultiGraph()
        graph.add_nodes_from(sources)
        graph.add_weighted_edges_from(zip(edges["tail"], edges["head"], by_edge, strict=True))
        for node, distance in nx.multi_source_dijkstra_path_length(graph, sources).items():
            by_node[node] = distance
    # A ratio on the way scales the impedances beyond it.
    return np.hypot(*least) * np.minimum(edges["ratio"], 1 / edges["ratio"]).prod() ** 2
