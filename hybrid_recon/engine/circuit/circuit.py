"""The network in per unit, as nodes and edges.

A node is one bus, or several that fixed couplers join. An edge is one branch, or several that act
as one, and runs from its tail node to its head node. An edge's state is 0 if it is closed, and
otherwise has a bit for each end that is open. A configuration is the state of every edge.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated

import numpy as np

from hybrid_recon.engine.circuit.conductors import PhaseGraph
from hybrid_recon.engine.circuit.sections import CurrentWeights, EndShunts, Sections
from hybrid_recon.engine.native.arrays import (
    Array,
    Complexes,
    Flags,
    Floats,
    Holds,
    Integers,
    SwitchStates,
)
from hybrid_recon.engine.native.layout import (
    CurrentLimitTable,
    EdgeTable,
    LinkTable,
    NodeTable,
    record,
)
from hybrid_recon.network.index import Ids, Index
from hybrid_recon.network.network import Network, index_of, phases_of
from hybrid_recon.network.protection import fails_by_sections
from hybrid_recon.network.records import Branch
from hybrid_recon.network.switches import switches_of

if TYPE_CHECKING:
    from hybrid_recon.engine.circuit.load_cases import LoadCases
    from hybrid_recon.engine.circuit.taps import Changer

# A bus in per unit. Its load has three parts, each given as the power that it draws at 1 pu.
BUS = record(
    power_load="c16",
    current_load="c16",
    impedance_load="c16",
    generation="c16",
    shunt="c16",  # admittance
    priority="f8",
    customers="f8",
    v_min="f8",
    v_max="f8",
    v_set="f8",
    is_source="?",
    in_service="?",
    is_equivalent="?",  # a voltage that stands for an outside grid, whose loss is not the owner's
)
BusTable = Annotated[Array, Holds(BUS)]


@dataclass(frozen=True, eq=False)
class Circuit:
    """A network as the solvers see it, with the maps back to its buses and branches."""

    network: Network
    buses: BusTable  # the owner's loads and limits, with nothing merged
    nodes: NodeTable
    edges: EdgeTable
    links: LinkTable  # the ends of the edges, node by node
    current_limits: CurrentLimitTable
    shunts: EndShunts  # [edge, end, state]: the admittance that an edge puts on its tail and head
    sections: Sections  # the electrical model of each branch
    node_of_bus: Integers
    edge_of_branch: Integers  # -1 for a branch inside a node, or with no end in service
    branch_of_edge: Integers  # the first of its branches
    forced_open: SwitchStates  # by branch: the ends at buses out of service
    merged_couplers: Integers  # the branches that join the buses of a node
    phase_graph: PhaseGraph | None  # of a three-phase feeder
    allowed_loadings: Floats  # by branch: the share of its rating that it may carry
    may_shed: bool = False  # whether it was built for a study that may leave buses unfed
    cases: LoadCases | None = None  # load cases, which hold in place of the loads above
    # The taps that move. The tables above have them as they are.
    changers: tuple[Changer, ...] = ()
    # If the circuit is that of one load case:
    phase_loads: Complexes | None = None  # the admittances of a three-phase feeder's loads
    peak_loads: Floats | None = None  # by node, if the load case is the mean of several rows

    @property
    def index(self) -> Index:
        """The look-up of the network's buses, branches and switches by id."""
        return index_of(self.network)

    @property
    def is_three_phase(self) -> bool:
        """Whether the network is modelled conductor by conductor."""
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
    def fails_by_sections(self) -> bool:
        """Whether the network has failure rates, and its reliability is that of sections."""
        return fails_by_sections(self.network)

    @cached_property
    def with_every_way_to_open(self) -> Circuit | None:
        """A copy in which a search tells all ways to open an edge apart, or None if this does."""
        if (self.edges["allowed"] == self.edges["permitted"]).all():
            return None
        edges = self.edges.copy()
        edges["allowed"] = edges["permitted"]
        return replace(self, edges=edges)

    @cached_property
    def has_hidden_ratings(self) -> bool:
        """Whether a coupler inside a node is rated. The evaluator misses such a rating."""
        return bool(self.sections.is_rated[self.merged_couplers].any())

    @property
    def case_count(self) -> int:
        """How many load cases a configuration is solved in. Without a profile there is one."""
        return len(self.cases) if self.cases else 1

    @property
    def present(self) -> SwitchStates:
        """A copy of the configuration in which the network was read."""
        return np.array(self.edges["present"])

    @cached_property
    def to_feed(self) -> Flags:
        """By node: whether a configuration must supply it."""
        return self.nodes["in_service"] & ~self.nodes["is_source"]

    @cached_property
    def end_current_weights(self) -> CurrentWeights:
        """`Sections.end_current_weights` of every branch, or 0 for one that is in no edge."""
        with_edge = np.flatnonzero(self.edge_of_branch >= 0)
        weights = np.zeros((len(self.edge_of_branch), 2, 3), dtype=complex)
        edges = self.edges[self.edge_of_branch[with_edge]]
        weights[with_edge] = self.sections.end_current_weights(with_edge, edges)
        return weights

    def state_with_open(self, ids: Ids) -> SwitchStates:
        """Give the configuration in which exactly these switches are open.

        A branch that is open and cannot move must be among them too.
        """
        by_branch = np.array(self.index.states_with_open(ids), dtype=np.int8)
        return (by_branch | self.forced_open)[self.branch_of_edge]

    def switch_bits(self, states: SwitchStates) -> SwitchStates:
        """Give the ends of each edge at which the owner's switches are open.

        That is its state, less the ends that are open only because their bus is out of service.
        `states` is one configuration, or has one in each row.
        """
        return self.edges["switches"][np.arange(len(self.edges)), states]

    def open_ids(self, state: SwitchStates) -> tuple[str, ...]:
        """List the ids of the owner's switches that are open in a configuration."""
        by_branch = np.array(self.index.states, dtype=np.int8)
        edge_has_moved = state != self.edges["present"]
        # A branch in no edge has the edge -1, so it reads the entry that is appended here.
        has_moved = np.append(edge_has_moved, False)[self.edge_of_branch]
        by_branch[has_moved] = self.switch_bits(state)[self.edge_of_branch[has_moved]]
        return self.index.open_ids(by_branch.tolist())

    def branch(self, edge: int) -> Branch:
        """Give the record of an edge's first branch."""
        return self.network.branches[self.branch_of_edge[edge]]

    def switches(self, edge: int) -> list[tuple[str, int]]:
        """List each switch of an edge: its id, and the bits of the state that it sets when open."""
        switches: list[tuple[str, int]] = []
        for number in np.flatnonzero(self.edge_of_branch == edge):
            switches.extend(switches_of(self.network.branches[number]).items())
        return switches

    def bus_ids(self, node_mask: Flags) -> list[str]:
        """List the ids of all buses in the flagged nodes."""
        return [self.network.buses[bus].id for bus in np.flatnonzero(node_mask[self.node_of_bus])]

    def operations(self, state: SwitchStates) -> int:
        """Count the switching operations from the present configuration to this one."""
        return int(self.edges["operations"][np.arange(len(state)), state].sum())


def with_allowed_loadings(circuit: Circuit, shares: Floats) -> Circuit:
    """Let each branch carry this share of its rating. Loadings stay shares of the rating itself."""
    if not circuit.is_three_phase:
        shares = alike_in_parallel(circuit, shares)
    edges = circuit.edges.copy()
    edges["allowed_loading"] = shares[circuit.branch_of_edge]
    return replace(circuit, edges=edges, allowed_loadings=shares)


def alike_in_parallel(circuit: Circuit, shares: Floats) -> Floats:
    """Give all branches of an edge the highest of their allowed `shares` of a rating.

    Fixed parallel branches split a current in fixed parts, so one share serves them all.
    """
    edge = circuit.edge_of_branch
    highest = np.zeros(len(circuit.edges) + 1)  # The last entry takes the branches in no edge.
    np.maximum.at(highest, edge, shares)
    return np.where(edge >= 0, highest[edge], shares)


def apparent_loads(circuit: Circuit) -> Floats:
    """Give the apparent power that each node draws or injects at 1 pu.

    It is 0 at a source, whose load flows through no edge, and at a node out of service.
    """
    nodes = circuit.nodes
    power = nodes["load"] + nodes["current_load"] + nodes["shunt"].conj()
    return np.where(circuit.to_feed, abs(power), 0.0)


def only_consumes(circuit: Circuit) -> bool:
    """Tell whether nothing injects active or reactive power, and no ratio changes a voltage."""
    if circuit.peak_loads is not None:  # A mean says nothing of its rows.
        return False
    if circuit.changers:
        return False
    loaded = circuit.nodes[~circuit.nodes["is_source"]]
    # Each of these has the signs of the P and Q that it draws.
    powers = (
        loaded["load"],
        loaded["current_load"],
        loaded["shunt"].conj(),
        circuit.shunts.conj(),
        circuit.edges["z"],
    )
    is_passive = all((power.real >= 0).all() and (power.imag >= 0).all() for power in powers)
    return is_passive and bool((circuit.edges["ratio"] == 1).all())
