"""A lower bound on n1_unserved, over the configurations of some allowed states.

It needs each junction's supply to be decided. Each other chain is then open somewhere, and the
nodes between its first and its last allowed open point are its *middle*. Closing a tie closes its
whole chain, wherever that was open. So the state after an outage and one closing is known, but for
the other chains' middles. If an optimistic power flow without those breaks a limit, the closing
fails in every configuration. See "Single outages" in docs/bound.md.

Each node's load then counts once for each line whose outage surely leaves it dark. That is worked
out in two *extreme* configurations, with all middles fed from the left, and all from the right.
"""

from typing import Annotated, cast

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.faults import fault_sections
from hybrid_recon.engine.evaluation.islands import (
    Islands,
    SectionRecord,
    is_in_subtree,
    island_fed_by,
    islands_of,
    node_fed_by,
    parent_of,
    take_tree,
    top_of_outage,
)
from hybrid_recon.engine.evaluation.outages import closes_with_one_switch
from hybrid_recon.engine.native.arrays import (
    Array,
    Flags,
    Floats,
    Holds,
    IntegerRows,
    Integers,
    SwitchStates,
)
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.engine.native.layout import KW_PER_UNIT, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.formulation.chains import Chains
from hybrid_recon.models.supply.groups import group_network
from hybrid_recon.models.supply.paths import (
    DARK,
    SOURCE,
    UNDECIDED,
    PathMemory,
    may_keep_limits,
    path_memory,
)
from hybrid_recon.network.switches import CLOSED

_CERTAIN = -1  # in place of a chain, for what is in no middle
_UNTRIED, _FAILS, _MAY_WORK = range(3)  # a closing
_ROUNDING = 1e-12  # of the bound, as a share of it

_NODE = record(
    chain="i8",  # whose middle it is in
    certain_kw="f8",  # the load of its subtree that is in no middle
    outages="i8",  # how many lines leave it dark; at first, how many more than its parent
)


class _Memory(Struct):
    """One thread's working memory. `_CERTAIN` stands for no chain."""

    islands: Islands
    paths: PathMemory  # for the optimistic power flow
    # By section: whether each edge around it has a switch. That flow sees no other edge open.
    has_movable_border: Flags
    has_coupler: Flags  # by section: in one of its nodes, where it might end the section
    chain_of_edge: Integers  # if it lies between that chain's first and last allowed open points
    nodes: Annotated[Array, Holds(_NODE)]
    fed_by: Integers  # by group of nodes that no switch parts, as `may_keep_limits` takes it
    closings: IntegerRows  # [section, chain]: what is known of closing it after that outage


class UnservedBound:
    """One thread's bound on n1_unserved, from one load case under the emergency limits."""

    def __init__(self, chains: Chains, circuit: Circuit, stop: Flags) -> None:
        self._chains = chains
        islands = islands_of(circuit, fault_sections(circuit))
        # No paths are listed: only their power flow is used.
        paths = path_memory(circuit, group_network(circuit), stop, most_paths=0)
        sections_with_couplers = islands.subtrees["section"][circuit.nodes["buses"] > 1]
        self._memory = _Memory(
            islands=islands,
            paths=paths,
            has_movable_border=_has_movable_border(islands, paths),
            has_coupler=np.isin(islands.sections["label"], sections_with_couplers),
            chain_of_edge=np.full(len(circuit.edges), _CERTAIN),
            nodes=np.zeros(len(circuit.nodes), _NODE),
            fed_by=np.zeros(len(paths.groups), dtype=np.int64),
            closings=np.zeros((len(islands.sections), len(chains.chains)), dtype=np.int64),
        )
        self._first_states = np.array([chain.states.start for chain in chains.chains])
        self._is_arc = chains.edge_of_state < 0
        by_edge = closes_with_one_switch(circuit)
        # An arc has no open edge. Its code is CLOSED, for which any edge's flag is False.
        self._is_one_closing = by_edge[chains.edge_of_state, chains.code_of_state]
        # By state that is open: the nodes on the left and on the right of its open edge.
        self._nodes_beside = np.zeros((2, len(chains.states)), dtype=np.int64)
        for number, state in enumerate(chains.states):
            if state.opened is not None:
                nodes = chains.chains[state.chain].nodes
                self._nodes_beside[:, number] = nodes[state.opened : state.opened + 2]
        self.reduced_costs = np.zeros(len(chains.states))  # of the last bound

    def bound(self, allowed: Flags) -> float:
        """Return the least value of any configuration of the allowed states, or less."""
        chain_of_state = self._chains.chain_of_state
        numbers = np.arange(len(allowed))
        first = np.minimum.reduceat(np.where(allowed, numbers, len(allowed)), self._first_states)
        last = np.maximum.reduceat(np.where(allowed, numbers, -1), self._first_states)
        self.reduced_costs = np.zeros(len(allowed))
        if (last < first).any():
            return np.inf
        if ((self._is_arc[first] | self._is_arc[last]) & (first != last)).any():
            return 0.0  # The supply of some junction is undecided.
        self._mark_middles(first, last)
        may_close = np.logical_or.reduceat(allowed & self._is_one_closing, self._first_states)
        from_left = self._dark_kw_beyond(last, may_close)
        from_right = self._dark_kw_beyond(first, may_close)

        changes = np.where(allowed, self._changes(first, last, from_left, from_right), np.inf)
        least_changes = np.minimum.reduceat(changes, self._first_states)
        self.reduced_costs = changes - least_changes[chain_of_state]
        in_left_extreme = from_left[self._memory.islands.nodes["is_source"]].sum()
        return float(in_left_extreme * (1 - _ROUNDING) + least_changes.sum())

    def _changes(
        self, first: Integers, last: Integers, from_left: Floats, from_right: Floats
    ) -> Floats:
        """Give by how much each state changes the bound, from that of the left extreme.

        The outages that surely darken a node of a middle depend only on the side that feeds it, so
        the chains' changes add up. A state moves the nodes beyond its open edge to the right side.
        They lose what they cost when fed from the left, and gain what they cost from the right.
        """
        chain_of_state = self._chains.chain_of_state
        edge = self._chains.edge_of_state
        left_node, right_node = self._nodes_beside
        is_last = edge == edge[last][chain_of_state]
        is_first = edge == edge[first][chain_of_state]
        moved_from_left = np.where(is_last, 0.0, from_left[right_node])
        # In the right extreme, the nodes that do not move are the subtree of the left node.
        unmoved_from_right = np.where(is_first, 0.0, from_right[left_node])
        whole_middle_from_right = unmoved_from_right[last][chain_of_state]
        return whole_middle_from_right - unmoved_from_right - moved_from_left

    def _mark_middles(self, first: Integers, last: Integers) -> None:
        """Mark the edges at which each chain may open, given its first and last allowed states."""
        memory = self._memory
        memory.closings[:] = _UNTRIED
        memory.chain_of_edge[:] = _CERTAIN
        states = self._chains.states
        for number in np.flatnonzero(~self._is_arc[first]).tolist():
            span = slice(states[first[number]].opened, cast(int, states[last[number]].opened) + 1)
            memory.chain_of_edge[self._chains.chains[number].edges[span]] = number

    def _dark_kw_beyond(self, chosen: Integers, may_close: Flags) -> Floats:
        """Give what each node's subtree surely adds to the measure, in an extreme configuration.

        `may_close` flags the chains that one switch may close.
        """
        dark_kw = np.zeros(len(self._memory.nodes))
        ties = self._chains.edge_of_state[chosen[may_close]]
        _add_up_dark_load(self._memory, self._chains.configuration(chosen), ties, dark_kw)
        return dark_kw


def _has_movable_border(islands: Islands, paths: PathMemory) -> Flags:
    """Flag the sections that only switches which a plan may move part from the rest."""
    is_movable = ~paths.edge_bounds["is_fixed"][islands.openings["edge"]]
    borders = (is_movable[section["first"] : section["end"]] for section in islands.sections)
    return np.array([border.all() for border in borders], dtype=bool)


@kernel
def _add_up_dark_load(
    memory: _Memory, state: SwitchStates, ties: Integers, dark_kw: Floats
) -> None:
    """Add up, over each subtree, each node's load times the outages that surely leave it dark.

    `dark_kw` comes as zeros, and stays so if the configuration is not radial.
    """
    islands = memory.islands
    nodes = memory.nodes
    fed = islands.order[: take_tree(islands, state)]
    for node in fed:
        nodes[node].outages = 0
        nodes[node].certain_kw = 0.0
        nodes[node].chain = _CERTAIN
        if islands.up[node] >= 0:
            inherited = nodes[parent_of(islands, node)].chain
            nodes[node].chain = max(memory.chain_of_edge[islands.up[node]], inherited)
    for node in fed[::-1]:
        if islands.up[node] >= 0 and nodes[node].chain == _CERTAIN:
            nodes[node].certain_kw += KW_PER_UNIT * islands.nodes[node].demand_mw
            nodes[parent_of(islands, node)].certain_kw += nodes[node].certain_kw
    for line in islands.lines:
        if len(fed) and state[line.edge] == CLOSED and not memory.has_coupler[line.section]:
            dark_kw[fed[0]] += _count_outage(memory, fed, line.edge, line.section, ties)
    for node in fed:
        if islands.up[node] >= 0:
            nodes[node].outages += nodes[parent_of(islands, node)].outages
    for node in fed[::-1]:
        dark_kw[node] += nodes[node].outages * KW_PER_UNIT * islands.nodes[node].demand_mw
        if islands.up[node] >= 0:
            dark_kw[parent_of(islands, node)] += dark_kw[node]


@inner
def _count_outage(memory: _Memory, fed: Integers, line: int, index: int, ties: Integers) -> float:
    """Count a line's outage for all that it darkens, but for the islands that may be restored.

    `index` is that of its section. A line that may be open counts only for what it feeds itself.
    One closing restores only one of those islands, so it returns the certain load of the others.
    """
    islands = memory.islands
    section = islands.sections[index]
    top = top_of_outage(islands, section)
    counted_top = top if memory.chain_of_edge[line] == _CERTAIN else node_fed_by(islands, line)
    memory.nodes[counted_top].outages += 1
    restorable_kw = 0.0
    largest_kw = 0.0
    for opening in islands.openings[section.first : section.end]:
        island = node_fed_by(islands, opening.edge)
        if island < 0 or not is_in_subtree(islands, island, counted_top):
            continue
        for tie in ties:
            fed_island, _ = island_fed_by(islands, section, top, tie)
            if fed_island == island and _may_restore(memory, fed, index, top, tie):
                memory.nodes[island].outages -= 1
                restorable_kw += memory.nodes[island].certain_kw
                largest_kw = max(largest_kw, memory.nodes[island].certain_kw)
                break
    return restorable_kw - largest_kw


@inner
def _may_restore(memory: _Memory, fed: Integers, index: int, top: int, tie: int) -> bool:
    """Tell whether closing a tie may keep the limits once the section at `index` is out."""
    if not memory.has_movable_border[index]:
        return True
    chain = memory.chain_of_edge[tie]
    if memory.closings[index, chain] == _UNTRIED:
        _lay_out_closing(memory, fed, memory.islands.sections[index], top, tie)
        may_work = may_keep_limits(memory.paths, memory.fed_by)
        memory.closings[index, chain] = _MAY_WORK if may_work else _FAILS
    return memory.closings[index, chain] == _MAY_WORK


@inner
def _lay_out_closing(
    memory: _Memory, fed: Integers, section: SectionRecord, top: int, tie: int
) -> None:
    """Write into `fed_by` the forest that is certain after a section's outage and one closing."""
    islands = memory.islands
    bounds = memory.paths.node_bounds
    fed_by = memory.fed_by
    island, dark_end = island_fed_by(islands, section, top, tie)
    for group in range(len(fed_by)):
        fed_by[group] = DARK
    for node in fed[::-1]:  # So the first node of each group has the last word.
        chain = memory.nodes[node].chain
        if chain != _CERTAIN and chain != memory.chain_of_edge[tie]:
            fed_by[bounds[node].group] = UNDECIDED
        elif is_in_subtree(islands, node, island) or not is_in_subtree(islands, node, top):
            fed_by[bounds[node].group] = islands.up[node]
    fed_by[0] = SOURCE

    # From the tie up to the island's first node, the supply now runs the other way.
    fed_by[bounds[dark_end].group] = tie
    node = dark_end
    while node != island:
        parent = parent_of(islands, node)
        if bounds[parent].group != bounds[node].group:
            fed_by[bounds[parent].group] = islands.up[node]
        node = parent
