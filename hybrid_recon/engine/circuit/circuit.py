"""The network in per unit, as nodes and edges. A configuration is the state of each edge."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hybrid_recon.engine.circuit.conductors import PhaseGraph
from hybrid_recon.engine.circuit.sections import Sections
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.network.index import Ids, Index
from hybrid_recon.network.network import Network, index_of, phases_of
from hybrid_recon.network.records import Branch
from hybrid_recon.network.switches import switches_of

if TYPE_CHECKING:
    from hybrid_recon.engine.circuit.load_cases import LoadCases


@dataclass(frozen=True, eq=False)
class Circuit:
    network: Network
    buses: Array  # the owner's loads and limits, with nothing merged
    nodes: Array
    edges: Array
    links: Array
    current_limits: Array
    shunts: Array  # [edge, end, state]: the admittance that an edge puts on its tail and head
    sections: Sections
    node_of_bus: Array
    edge_of_branch: Array  # -1 for a branch inside a node, or with no end in service
    branch_of_edge: Array  # the first of its branches
    forced_open: Array  # of each branch: the ends at buses out of service
    merged_couplers: Array  # the branches that join the buses of a node
    phase_graph: PhaseGraph | None  # of a three-phase feeder
    allowed_loadings: Array  # by branch: the share of its rating that it may carry
    cases: LoadCases | None = None  # in place of its own loads
    # Of one load case:
    phase_loads: Array | None = None  # the admittances of a three-phase feeder's loads
    peak_loads: Array | None = None  # by node, if the case is the mean of several rows

    @property
    def index(self) -> Index:
        return index_of(self.network)

    @property
    def is_three_phase(self) -> bool:
        return phases_of(self.network) is not None

    @property
    def follows_buses(self) -> bool:
        """Whether every radial configuration is a spanning tree of the nodes."""
        return self.phase_graph is None or self.phase_graph.follows_buses

    @property
    def fixed_loops(self) -> tuple[tuple[str, ...], ...]:
        """The loops that no switch can open. Only a three-phase feeder is solved with any."""
        return self.phase_graph.fixed_loops if self.phase_graph else ()

    @cached_property
    def has_hidden_ratings(self) -> bool:
        """Whether a coupler inside a node is rated. The evaluator misses such a rating."""
        return bool(self.sections.is_rated[self.merged_couplers].any())

    @property
    def present(self) -> Array:
        return np.array(self.edges["present"])

    @cached_property
    def to_feed(self) -> Array:
        """The nodes that a configuration must supply."""
        return self.nodes["in_service"] & ~self.nodes["is_source"]

    @cached_property
    def end_current_weights(self) -> Array:
        """By branch, as `Sections` gives them. They are 0 for a branch that is in no edge."""
        known = np.flatnonzero(self.edge_of_branch >= 0)
        weights = np.zeros((len(self.edge_of_branch), 2, 3), dtype=complex)
        edges = self.edges[self.edge_of_branch[known]]
        weights[known] = self.sections.end_current_weights(known, edges)
        return weights

    def state_with_open(self, ids: Ids) -> Array:
        """The configuration with these switches open. Fixed branches must be named as they are."""
        states = np.array(self.index.states_with_open(ids), dtype=np.int8)
        return (states | self.forced_open)[self.branch_of_edge]

    def switch_bits(self, states: Array) -> Array:
        """For configurations: the ends of each edge at which the owner's switches are open."""
        return self.edges["switches"][np.arange(len(self.edges)), states]

    def open_ids(self, state: Array) -> tuple[str, ...]:
        states = np.array(self.index.states, dtype=np.int8)
        moved = np.append(state != self.edges["present"], False)[self.edge_of_branch]
        states[moved] = self.switch_bits(state)[self.edge_of_branch[moved]]
        return self.index.open_ids(states.tolist())

    def branch(self, edge: int) -> Branch:
        return self.network.branches[self.branch_of_edge[edge]]

    def switches(self, edge: int) -> list[tuple[str, int]]:
        """The id and the bits of each switch of an edge."""
        members = np.flatnonzero(self.edge_of_branch == edge)
        return [pair for one in members for pair in switches_of(self.network.branches[one]).items()]

    def bus_ids(self, node_mask: Array) -> list[str]:
        return [self.network.buses[bus].id for bus in np.flatnonzero(node_mask[self.node_of_bus])]

    def operations(self, state: Array) -> int:
        return int(self.edges["operations"][np.arange(len(state)), state].sum())


def with_allowed_loadings(circuit: Circuit, shares: Array) -> Circuit:
    """Let each branch carry this share of its rating. Loadings stay shares of the rating itself."""
    if not circuit.is_three_phase:
        shares = alike_in_parallel(circuit, shares)
    edges = circuit.edges.copy()
    edges["allowed_loading"] = shares[circuit.branch_of_edge]
    return replace(circuit, edges=edges, allowed_loadings=shares)


def alike_in_parallel(circuit: Circuit, shares: Array) -> Array:
    """Give fixed parallel branches their highest share: they split a current in fixed parts."""
    edge = circuit.edge_of_branch
    of_edge = np.zeros(len(circuit.edges) + 1)
    np.maximum.at(of_edge, edge, shares)
    return np.where(edge >= 0, of_edge[edge], shares)


def apparent_loads(circuit: Circuit) -> Array:
    """By node: about how much it draws or injects at 1 pu. A source's own load flows nowhere."""
    nodes = circuit.nodes
    return abs(nodes["load"] + nodes["current_load"] + nodes["shunt"].conj()) * circuit.to_feed


def only_consumes(circuit: Circuit) -> bool:
    """Whether nothing injects active or reactive power, and no ratio raises a voltage."""
    if circuit.peak_loads is not None:  # A mean says nothing of its rows.
        return False
    fed, edges = circuit.nodes[~circuit.nodes["is_source"]], circuit.edges
    loads = fed["load"], fed["current_load"], fed["shunt"].conj()
    drawn = *loads, circuit.shunts.conj(), edges["z"]
    passive = all((v.real >= 0).all() and (v.imag >= 0).all() for v in drawn)
    return passive and bool((edges["ratio"] == 1).all())
