"""N-1: the load that stays dark after each line fails, if at most one switch may close.

A failed line takes its *section* with it, and the switches and devices around that open. Each
subtree that hung on the section is then a dark *island*, which one *tie* may feed again. Ties are
tried in the order of the load that they restore, until a power flow keeps the emergency limits.

The tree is numbered depth first, so a node's subtree is the range from its number to its `end`.
"""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit, with_buses
from hybrid_recon.engine.circuit.circuit import Circuit, with_allowed_loadings
from hybrid_recon.engine.circuit.faults import ends_around_sections, fault_sections
from hybrid_recon.engine.circuit.forest import across, grow
from hybrid_recon.engine.circuit.load_cases import circuit_in
from hybrid_recon.engine.circuit.switching import Rules
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.evaluation.flow_models import BalancedFlow
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, evaluate, set_edge, set_state, spent
from hybrid_recon.engine.flow.reading import SingleOutages
from hybrid_recon.engine.native.arrays import (
    Array,
    Flags,
    Holds,
    IntegerRows,
    Integers,
    SwitchStates,
)
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import COLLAPSE_PU, KW_PER_UNIT, Engine, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.engine.study.study import ShedLoad, Study
from hybrid_recon.network.network import outage_rules_of
from hybrid_recon.network.protection import can_isolate
from hybrid_recon.network.switches import CLOSED, switches_of

# A section that has lines, with its range of openings, and what its outage leaves dark.
_SECTION = record(label="i8", first="i8", end="i8", dark_kw="f8", unserved_kw="f8", tie="i8")
_OPENING = record(edge="i8", bits="i8")
_SUBTREE = record(section="i8", number="i8", end="i8", load_kw="f8")  # by node
_TIE = record(edge="i8", restored_kw="f8")
_NO_TIE = -1


class _Memory(Struct):
    """The sections of a circuit, and the working memory for one configuration."""

    sections: Annotated[Array, Holds(_SECTION)]
    openings: Annotated[Array, Holds(_OPENING)]
    subtrees: Annotated[Array, Holds(_SUBTREE)]
    up: Integers  # by node: the edge that feeds it, or -1
    order: Integers  # the fed nodes, parents first


TieTable = Annotated[Array, Holds(_TIE)]


class OutageStudy:
    """Works out the single outages of any configuration of one circuit, for one thread."""

    def __init__(self, circuit: Circuit, stop: Flags, cache_size: int = 1) -> None:
        """Set up. The work ends early if the one flag in `stop` is raised.

        The cache holds so many states after an outage, which neighbouring configurations share.
        """
        self._stop = stop
        self._circuit = _with_couplers_as_edges(circuit)
        self._own_edges = self._circuit.edge_of_branch[circuit.branch_of_edge]
        self._is_one_closing = _is_one_closing(self._circuit)
        self._case_count = len(circuit.cases) if circuit.cases else 1
        self._keeps_engines = not Study(circuit).has_many_cases
        self._cache_size = cache_size if self._keeps_engines else 1
        self._engines: dict[int, Engine] = {}  # by load case

        sections = fault_sections(self._circuit)
        branches = circuit.network.branches
        is_line = np.array([branches[number].kind == "line" for number in sections.branches], bool)
        self._lines = sections.branches[is_line]
        labels, self._section_of_line = np.unique(sections.of_branch[is_line], return_inverse=True)
        openings = ends_around_sections(self._circuit, sections)
        self._memory = _new_memory(labels, openings, sections.of_node)

    def of(self, state: SwitchStates) -> SingleOutages:
        """Fail each closed line in each load case, and give the outages of the worst load case.

        Their sum is NaN if the state is not radial, or if the work was stopped.
        """
        own_state = self._circuit.present
        own_state[self._own_edges] = state
        is_closed = own_state[self._circuit.edge_of_branch[self._lines]] == CLOSED
        lines = self._lines[is_closed]
        tie_edges = np.flatnonzero(self._is_one_closing[np.arange(len(own_state)), own_state])
        ties = np.zeros(len(tie_edges), _TIE)
        ties["edge"] = tie_edges
        worst = None
        for case in range(self._case_count):
            if not _fail_each_section(self._engine(case), self._memory, own_state, ties):
                return SingleOutages.unknown()
            by_line = self._memory.sections[self._section_of_line[is_closed]]
            outages = self._outages(case, lines, by_line)
            if worst is None or outages.unserved_kw > worst.unserved_kw:
                worst = outages
        return worst or SingleOutages.unknown()

    def _outages(self, case: int, lines: Integers, by_line: Array) -> SingleOutages:
        """Report the records of some lines' sections by the owner's branches."""
        branch_of_tie = np.append(self._circuit.branch_of_edge, _NO_TIE)[by_line["tie"]]
        unserved_kw = by_line["unserved_kw"]
        return SingleOutages(
            math.fsum(unserved_kw), case, lines, by_line["dark_kw"], unserved_kw, branch_of_tie
        )

    def _engine(self, case: int) -> Engine:
        """Give an engine with one load case's loads and the emergency limits."""
        if case in self._engines:
            return self._engines[case]
        loaded = circuit_in(self._circuit, case) if self._circuit.cases else self._circuit
        study = Study(under_emergency_limits(loaded)).deciding(ShedLoad())
        engine = BalancedFlow().new_engine(study, self._stop, self._cache_size)
        engine.counters["budget"] = np.iinfo(np.int64).max
        if self._keeps_engines:
            self._engines[case] = engine
        return engine


def _with_couplers_as_edges(circuit: Circuit) -> Circuit:
    """Give the circuit with an edge for each coupler that can open to isolate a fault."""
    couplers = [circuit.network.branches[number] for number in circuit.merged_couplers]
    if not any(map(can_isolate, couplers)):
        return circuit
    parted = with_buses(build_circuit(circuit.network, Rules(isolates=True)), circuit.buses)
    # If the circuit is that of one load case, its buses have that one's voltages and limits.
    nodes = parted.nodes
    for name in ("v_set", "v_min", "v_max"):
        nodes[name][parted.node_of_bus] = circuit.nodes[name][circuit.node_of_bus]
    return with_allowed_loadings(replace(parted, cases=circuit.cases), circuit.allowed_loadings)


def under_emergency_limits(circuit: Circuit) -> Circuit:
    """Give a circuit without load cases the limits that hold after an outage."""
    rules = outage_rules_of(circuit.network)
    if rules.emergency_v_min_pu is not None:
        nodes = circuit.nodes.copy()
        is_owners = np.array([not bus.internal for bus in circuit.network.buses])
        nodes["v_min"][circuit.node_of_bus[is_owners]] = max(rules.emergency_v_min_pu, COLLAPSE_PU)
        circuit = replace(circuit, nodes=nodes)
    if rules.emergency_loading_percent is not None:
        shares = np.full_like(circuit.allowed_loadings, rules.emergency_loading_percent / 100)
        circuit = with_allowed_loadings(circuit, shares)
    return circuit


def _is_one_closing(circuit: Circuit) -> Flags:
    """Flag, by [edge, state], the open states from which one switch closes the edge."""
    is_one_closing = np.zeros(circuit.edges["allowed"].shape, dtype=bool)
    for edge in np.flatnonzero(can_close(circuit)).tolist():
        is_one_closing[edge, list(switches_of(circuit.branch(edge)).values())] = True
    return is_one_closing


def _new_memory(labels: Integers, openings: IntegerRows, section_of_node: Integers) -> _Memory:
    """Make the memory for the sections with these labels, from rows (section, edge, bits)."""
    sections = np.zeros(len(labels), _SECTION)
    sections["label"] = labels
    sections["first"] = np.searchsorted(openings[:, 0], labels, "left")
    sections["end"] = np.searchsorted(openings[:, 0], labels, "right")
    opening_table = np.zeros(len(openings), _OPENING)
    opening_table["edge"] = openings[:, 1]
    opening_table["bits"] = openings[:, 2]
    subtrees = np.zeros(len(section_of_node), _SUBTREE)
    subtrees["section"] = section_of_node
    up = np.zeros(len(section_of_node), dtype=np.int64)
    return _Memory(sections, opening_table, subtrees, up, up.copy())


@kernel
def _fail_each_section(
    engine: Engine, memory: _Memory, state: SwitchStates, ties: TieTable
) -> bool:
    """Fill in what each section's outage leaves dark. Return whether that could be done.

    It cannot if the state is not radial, or the engine is stopped.
    """
    fed_count = grow(engine.nodes, engine.links, state, memory.up, memory.order)
    if not _is_radial(engine, memory, state):
        return False
    _number_subtrees(engine, memory, fed_count)
    set_state(engine, state)
    for index in range(len(memory.sections)):
        section = memory.sections[index]
        top = _top_of_outage(engine, memory, index)
        section.dark_kw = memory.subtrees[top].load_kw if top >= 0 else 0.0
        section.unserved_kw = section.dark_kw
        section.tie = _NO_TIE
        if section.dark_kw > 0:
            _rate_ties(engine, memory, index, top, ties)
            _close_best_tie(engine, memory, index, state, ties)
    return not spent(engine)


@inner
def _is_radial(engine: Engine, memory: _Memory, state: SwitchStates) -> bool:
    """Tell whether every node in service is fed, and every closed edge feeds one."""
    feeding_count = 0
    for node in range(len(engine.nodes)):
        if memory.up[node] >= 0:
            feeding_count += 1
    closed_count = 0
    for edge_state in state:
        if edge_state == CLOSED:
            closed_count += 1
    return feeding_count == closed_count == engine.counters[0].nodes_to_feed


@inner
def _number_subtrees(engine: Engine, memory: _Memory, fed_count: int) -> None:
    """Number the fed nodes depth first, and give each the load of its subtree."""
    subtrees = memory.subtrees
    for node in range(len(subtrees)):
        subtrees[node].load_kw = KW_PER_UNIT * engine.nodes[node].demand_mw
        subtrees[node].number = 1  # For now, that is the size of its subtree.
    for node in memory.order[:fed_count][::-1]:
        if memory.up[node] >= 0:
            parent = subtrees[across(engine.edges, memory.up[node], node)]
            parent.load_kw += subtrees[node].load_kw
            parent.number += subtrees[node].number

    # A node's `end` is the next free number in its range, until all its children have theirs.
    next_root = 0
    for node in memory.order[:fed_count]:
        size = subtrees[node].number
        if memory.up[node] < 0:
            subtrees[node].number = next_root
            next_root += size
        else:
            parent = subtrees[across(engine.edges, memory.up[node], node)]
            subtrees[node].number = parent.end
            parent.end += size
        subtrees[node].end = subtrees[node].number + 1


@inner
def _is_in_subtree(memory: _Memory, node: int, top: int) -> bool:
    """Tell whether a fed node is `top`, or is fed through it."""
    subtree = memory.subtrees[top]
    return subtree.number <= memory.subtrees[node].number < subtree.end


@inner
def _node_fed_by(engine: Engine, memory: _Memory, edge: int) -> int:
    """Give the node that an edge feeds, or -1 if it is open."""
    for node in (engine.edges[edge].tail, engine.edges[edge].head):
        if memory.up[node] == edge:
            return as_int(node)
    return as_int(-1)


@inner
def _top_of_outage(engine: Engine, memory: _Memory, index: int) -> int:
    """Give the node whose subtree goes dark when a section is isolated, or -1 if none does."""
    section = memory.sections[index]
    top = as_int(-1)
    for opening in memory.openings[section.first : section.end]:
        node = _node_fed_by(engine, memory, opening.edge)
        if node >= 0 and (top < 0 or _is_in_subtree(memory, top, node)):
            top = node
    return top


@inner
def _rate_ties(engine: Engine, memory: _Memory, index: int, top: int, ties: TieTable) -> None:
    """Give each tie the load of the island that it would feed after a section's outage, or 0."""
    section = memory.sections[index]
    for tie in ties:
        tie.restored_kw = 0.0
        edge = engine.edges[tie.edge]
        is_tail_dark = _is_in_subtree(memory, edge.tail, top)
        if is_tail_dark == _is_in_subtree(memory, edge.head, top):
            continue
        dark_end = edge.tail if is_tail_dark else edge.head
        for opening in memory.openings[section.first : section.end]:
            island = _node_fed_by(engine, memory, opening.edge)
            if island < 0 or memory.subtrees[island].section == section.label:
                continue
            if _is_in_subtree(memory, dark_end, island):
                tie.restored_kw = memory.subtrees[island].load_kw


@inner
def _close_best_tie(
    engine: Engine, memory: _Memory, index: int, state: SwitchStates, ties: TieTable
) -> None:
    """Isolate a section, and note the tie that restores most within the limits, if any does.

    The engine is at the configuration `state` before, and again after.
    """
    section = memory.sections[index]
    openings = memory.openings[section.first : section.end]
    for opening in openings:
        set_edge(engine, opening.edge, engine.state[opening.edge] | opening.bits)
    while len(ties) and section.tie == _NO_TIE:
        best = ties[0]
        for tie in ties:
            if tie.restored_kw > best.restored_kw:
                best = tie
        if best.restored_kw == 0:
            break
        set_edge(engine, best.edge, as_int(CLOSED))
        if evaluate(engine) < INFEASIBLE:
            section.tie = best.edge
            section.unserved_kw = max(section.dark_kw - best.restored_kw, 0.0)
        set_edge(engine, best.edge, as_int(state[best.edge]))
        best.restored_kw = 0.0
    for opening in openings:
        set_edge(engine, opening.edge, as_int(state[opening.edge]))
