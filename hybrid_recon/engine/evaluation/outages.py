"""N-1: the load that stays dark after each line fails, if at most one switch may close.

A failed line takes its section with it, which leaves islands; see islands.py. The ties that reach
one are tried in the order of the load that they restore, until a power flow keeps the emergency
limits.
"""

import math
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit, with_buses
from hybrid_recon.engine.circuit.circuit import Circuit, with_allowed_loadings
from hybrid_recon.engine.circuit.faults import fault_sections
from hybrid_recon.engine.circuit.load_cases import circuit_in
from hybrid_recon.engine.circuit.switching import Rules
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.evaluation.flow_models import BalancedFlow
from hybrid_recon.engine.evaluation.islands import (
    Islands,
    SectionRecord,
    island_fed_by,
    islands_of,
    parent_of,
    take_tree,
    top_of_outage,
)
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, evaluate, set_edge, set_state, spent
from hybrid_recon.engine.flow.reading import SingleOutages
from hybrid_recon.engine.native.arrays import Array, Flags, Floats, Holds, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import COLLAPSE_PU, KW_PER_UNIT, Engine, record
from hybrid_recon.engine.study.study import ShedLoad, Study
from hybrid_recon.network.network import outage_rules_of, with_owners_locks
from hybrid_recon.network.protection import isolating_ends
from hybrid_recon.network.switches import CLOSED, switches_of

_NO_TIE = -1
_OUTAGE = record(dark_kw="f8", left_dark_kw="f8", tie="i8")  # by section
OutageTable = Annotated[Array, Holds(_OUTAGE)]
_OutageRecord = Any
_TIE = record(edge="i8", restored_kw="f8")
TieTable = Annotated[Array, Holds(_TIE)]


class OutageStudy:
    """Works out the single outages of any configuration of one circuit, for one thread."""

    def __init__(self, circuit: Circuit, stop: Flags, cache_size: int = 1) -> None:
        """Set up. The work ends early if the one flag in `stop` is raised.

        The cache holds so many states after an outage, which neighbouring configurations share.
        """
        self._stop = stop
        self._circuit = _with_all_switches(circuit)
        self._edge_of_callers_edge = self._circuit.edge_of_branch[circuit.branch_of_edge]
        self._is_one_closing = closes_with_one_switch(self._circuit)
        self._islands = islands_of(self._circuit, fault_sections(self._circuit))
        self._case_count = circuit.case_count
        self._keeps_engines = not Study(circuit).has_many_cases
        self._cache_size = cache_size if self._keeps_engines else 1
        self._engines: dict[int, Engine] = {}  # by load case

    def of(self, state: SwitchStates) -> SingleOutages:
        """Fail each closed line in each load case, and give the outages of the worst load case.

        Their sum is NaN if the state is not radial, or if the work was stopped.
        """
        full_state = self._circuit.present  # a copy, which also has the couplers' states
        full_state[self._edge_of_callers_edge] = state
        tie_edges = np.flatnonzero(self._is_one_closing[np.arange(len(full_state)), full_state])
        ties = np.zeros(len(tie_edges), _TIE)
        ties["edge"] = tie_edges
        worst = self._in_load_case(0, full_state, ties)
        for case in range(1, self._case_count):
            outages = self._in_load_case(case, full_state, ties)
            if math.isnan(outages.unserved_kw):
                return outages
            if outages.unserved_kw > worst.unserved_kw:
                worst = outages
        return worst

    def _in_load_case(self, case: int, state: SwitchStates, ties: TieTable) -> SingleOutages:
        """Fail each closed line in one load case."""
        islands = self._islands
        by_section = np.zeros(len(islands.sections), _OUTAGE)
        beyond_kw = np.zeros(len(islands.nodes))
        if not _fail_each_section(self._engine(case), islands, state, ties, beyond_kw, by_section):
            return SingleOutages.unknown()
        lines = islands.lines[state[islands.lines["edge"]] == CLOSED]
        by_line = by_section[lines["section"]]
        has_tie = by_line["tie"] != _NO_TIE
        return SingleOutages(
            unserved_kw=float(by_line["left_dark_kw"].sum()),
            case=case,
            lines=lines["branch"],
            dark_kw=by_line["dark_kw"],
            left_dark_kw=by_line["left_dark_kw"],
            ties=np.where(has_tie, self._circuit.branch_of_edge[by_line["tie"]], _NO_TIE),
        )

    def _engine(self, case: int) -> Engine:
        """Give an engine with one load case's loads and the emergency limits."""
        if case in self._engines:
            return self._engines[case]
        study = Study(after_an_outage(self._circuit, case)).deciding(ShedLoad())
        engine = BalancedFlow().new_engine(study, self._stop, self._cache_size)
        engine.counters["budget"] = np.iinfo(np.int64).max
        if self._keeps_engines:
            self._engines[case] = engine
        return engine


def _with_all_switches(circuit: Circuit) -> Circuit:
    """Give the circuit with an edge that can move for each switch that may after a fault.

    That differs where a coupler was merged into a node, or a study keeps the switches.
    """
    network = with_owners_locks(circuit.network)
    if network is circuit.network and not isolating_ends(network)[circuit.merged_couplers].any():
        return circuit
    parted = with_buses(build_circuit(network, Rules(isolates=True)), circuit.buses)
    # If the circuit is that of one load case, its nodes have that one's voltages and limits.
    for name in ("v_set", "v_min", "v_max"):
        parted.nodes[name][parted.node_of_bus] = circuit.nodes[name][circuit.node_of_bus]
    return with_allowed_loadings(replace(parted, cases=circuit.cases), circuit.allowed_loadings)


def after_an_outage(circuit: Circuit, case: int) -> Circuit:
    """Give a circuit in one of its load cases, if it has any, under the emergency limits."""
    circuit = circuit_in(circuit, case) if circuit.cases else circuit
    circuit = replace(circuit, changers=())  # Taps are held where they are today.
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


def closes_with_one_switch(circuit: Circuit) -> Flags:
    """Flag, by [edge, state], the open states from which one switch closes the edge."""
    is_one_closing = np.zeros(circuit.edges["allowed"].shape, dtype=bool)
    for edge in np.flatnonzero(can_close(circuit)).tolist():
        is_one_closing[edge, list(switches_of(circuit.branch(edge)).values())] = True
    return is_one_closing


@kernel
def _fail_each_section(
    engine: Engine,
    islands: Islands,
    state: SwitchStates,
    ties: TieTable,
    beyond_kw: Floats,
    outages: OutageTable,
) -> bool:
    """Fill in what each section's outage leaves dark. Return whether that could be done.

    It cannot if the state is not radial, or the engine is stopped. `beyond_kw` comes as zeros, and
    gets the load of each node's subtree.
    """
    fed_count = take_tree(islands, state)
    for node in islands.order[:fed_count][::-1]:
        beyond_kw[node] += KW_PER_UNIT * engine.nodes[node].demand_mw
        if islands.up[node] >= 0:
            beyond_kw[parent_of(islands, node)] += beyond_kw[node]
    if fed_count == 0:
        return False
    set_state(engine, state)
    for index in range(len(outages)):
        section = islands.sections[index]
        outage = outages[index]
        outage.tie = _NO_TIE
        top = top_of_outage(islands, section)
        if top < 0:
            continue
        outage.dark_kw = outage.left_dark_kw = beyond_kw[top]
        for tie in ties:
            island, _ = island_fed_by(islands, section, top, tie.edge)
            tie.restored_kw = beyond_kw[island] if island >= 0 else 0.0
        _close_best_tie(engine, islands, section, state, ties, outage)
    return not spent(engine)


@inner
def _close_best_tie(
    engine: Engine,
    islands: Islands,
    section: SectionRecord,
    state: SwitchStates,
    ties: TieTable,
    outage: _OutageRecord,
) -> None:
    """Isolate a section, and note the tie that restores most within the limits, if any does.

    The engine is at the configuration `state` before, and again after.
    """
    openings = islands.openings[section.first : section.end]
    for opening in openings:
        set_edge(engine, opening.edge, engine.state[opening.edge] | opening.bits)
    while len(ties) and outage.tie == _NO_TIE:
        best = ties[0]
        for tie in ties:
            if tie.restored_kw > best.restored_kw:
                best = tie
        if best.restored_kw == 0:
            break
        set_edge(engine, best.edge, as_int(CLOSED))
        if evaluate(engine) < INFEASIBLE:
            outage.tie = best.edge
            outage.left_dark_kw = max(outage.dark_kw - best.restored_kw, 0.0)
        set_edge(engine, best.edge, as_int(state[best.edge]))
        best.restored_kw = 0.0
    for opening in openings:
        set_edge(engine, opening.edge, as_int(state[opening.edge]))
