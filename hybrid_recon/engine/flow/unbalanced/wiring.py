"""A three-phase circuit's switches, loads and limits, as the compiled code needs them."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.conductors import PhaseGraph
from hybrid_recon.engine.flow.unbalanced import gauges
from hybrid_recon.engine.flow.unbalanced.gauges import Conductors, records
from hybrid_recon.engine.flow.unbalanced.judge import (
    POLE,
    SWITCH,
    TOTALS,
    Phases,
    PoleTable,
    TotalsTable,
)
from hybrid_recon.engine.flow.unbalanced.nodal import (
    DRAW,
    INJECTION,
    SHUNT_ENTRY,
    InjectionTable,
    Nodal,
    served_w,
    solve_nodal,
)
from hybrid_recon.engine.flow.unbalanced.pattern import CLOSED, Pattern, pattern_of
from hybrid_recon.engine.flow.unbalanced.regulating import Taps
from hybrid_recon.engine.flow.unbalanced.supply import live_nodes, supply_of
from hybrid_recon.engine.flow.unbalanced.turns import TapTabulator, at_present_taps
from hybrid_recon.engine.native.arrays import (
    Array,
    Flags,
    Floats,
    Integers,
    SwitchStateRows,
    SwitchStates,
)
from hybrid_recon.engine.native.layout import FADING_PU, LEAST_SHARE_SERVED
from hybrid_recon.network.network import load_admittances, phases_of
from hybrid_recon.network.phases import LimitedVoltages, LoadAdmittances, PhaseModel, Shunt
from hybrid_recon.network.records import Branch

_MOST_FAILURES_KEPT = 500
# The fields that a solve or a load case writes to, so that each thread needs its own.
_WRITTEN_IN_NODAL = (
    "loads",
    "injections",
    "closed",
    "stale",
    "lower",
    "upper",
    "inverse",
    "work",
    "voltage",
    "draws",
    "is_settled",
)
_WRITTEN_IN_PHASES = (
    "bands",
    "allowed_loadings",
    "squared_loadings",
    "order",
    "row_of_node",
    "sections",
    "totals",
    "failed_states",
)
_wirings: "WeakKeyDictionary[Circuit, Wiring]" = WeakKeyDictionary()


class _FailureLog(NamedTuple):
    """The fields in which one thread's `Phases` notes the states that did not settle."""

    totals: TotalsTable
    failed_states: SwitchStateRows


@dataclass(frozen=True, eq=False)
class Wiring:
    model: PhaseModel
    pattern: Pattern
    conductors: Conductors
    is_live: Flags  # by node: whether it is a phase with supply today, and so must keep that
    limited: LimitedVoltages  # on those phases
    group: Integers  # by node, as the `Supply` has them
    rating_a: Floats  # by conductor
    template: Phases  # It is only ever copied.
    _failure_logs: list[_FailureLog] = field(default_factory=list)

    def fresh(self) -> Phases:
        """Copy the template, with working memory of its own for one thread."""
        template = self.template
        nodal_copies = {name: getattr(template.nodal, name).copy() for name in _WRITTEN_IN_NODAL}
        phases = template.replacing(
            nodal=template.nodal.replacing(**nodal_copies),
            supply=template.supply.replacing(has_supply=template.supply.has_supply.copy()),
            **{name: getattr(template, name).copy() for name in _WRITTEN_IN_PHASES},
        )
        self._failure_logs.append(_FailureLog(phases.totals, phases.failed_states))
        return phases

    def fresh_with_taps(self, branches: dict[int, Branch]) -> tuple[Phases, Taps]:
        """Copy the template for a thread that moves the taps of some branches, given by number."""
        phases = self.fresh()
        nodal = phases.nodal.replacing(stamps=phases.nodal.stamps.copy())
        phases = phases.replacing(nodal=nodal, terms=phases.terms.copy())
        tabulator = TapTabulator(self.model, self.pattern, phases, np.isfinite(self.rating_a))
        return phases, tabulator.tables(branches)

    def diverged_states(self, present: SwitchStates) -> list[SwitchStates] | None:
        """List the states on which any thread's power flow has failed, or None if too many have."""
        states = {}
        for log in self._failure_logs:
            failures = log.totals["failures"][0]
            if failures > len(log.failed_states):
                return None
            for switch_states in log.failed_states[:failures]:
                state = present.copy()
                state[self.template.switches["edge"]] = switch_states
                states[state.tobytes()] = state
        return list(states.values())


def wiring_of(circuit: Circuit) -> Wiring:
    """Wire a three-phase circuit, once for as long as it lives."""
    if circuit not in _wirings:
        _wirings[circuit] = _wiring(circuit, cast(PhaseModel, phases_of(circuit.network)))
    return _wirings[circuit]


@lru_cache(4)
def _shared_by_circuits(model: PhaseModel) -> tuple[Conductors, Flags, LimitedVoltages]:
    """Work out what is the same for all the circuits of a model, such as those of a profile."""
    is_live = live_nodes(model)
    return gauges.conductors_of(model), is_live, gauges.live_voltages(model, is_live)


def _wiring(circuit: Circuit, model: PhaseModel) -> Wiring:
    pattern = at_present_taps(pattern_of(model), model, circuit.network.branches)
    conductors, is_live, limited = _shared_by_circuits(model)
    branches = circuit.network.branches
    is_movable = np.array([branch.switchable or not branch.closed for branch in branches], bool)
    switched = np.flatnonzero(is_movable & (circuit.edge_of_branch >= 0))
    sources = [source for source in model.sources if _is_connected(circuit, source)]
    supply, group = supply_of(model, is_movable, sources)

    bands = gauges.voltage_bands(circuit, model, pattern, limited, group)
    _, first_band_of_group = np.unique(bands["group"], return_index=True)
    rating_a = gauges.ratings_a(circuit, conductors)
    loading_gauges, loading_terms = gauges.current_gauges(pattern, conductors, rating_a)
    km_gauges, km_terms = gauges.amp_km_gauges(circuit, pattern, conductors)
    poles = _poles(circuit)
    template = Phases(
        nodal=_nodal(circuit, model, pattern, sources),
        supply=supply,
        switches=records(SWITCH, edge=circuit.edge_of_branch[switched], branch=switched),
        bands=bands,
        group_bands=bands[first_band_of_group],
        gauges=loading_gauges,
        terms=loading_terms,
        poles=poles,
        three_phase_buses=gauges.three_phase_buses(circuit, model, pattern, is_live),
        spans=gauges.spans(circuit, model, pattern, is_live),
        km_gauges=km_gauges,
        km_terms=km_terms,
        allowed_loadings=circuit.allowed_loadings,
        squared_loadings=np.zeros(len(branches)),
        row_of_node=np.zeros(len(circuit.nodes), dtype=np.int64),
        order=np.zeros(len(circuit.nodes), dtype=np.int64),
        sections=np.zeros(2 * len(poles), dtype=np.int64),
        totals=np.zeros(1, TOTALS),
        failed_states=np.zeros((_MOST_FAILURES_KEPT, len(switched)), dtype=np.int8),
    )
    wiring = Wiring(model, pattern, conductors, is_live, limited, group, rating_a, template)
    if _must_keep_its_load(circuit):
        template.totals["least_load_w"] = LEAST_SHARE_SERVED * _served_as_read_w(wiring)
    return wiring


def _is_connected(circuit: Circuit, shunt: Shunt) -> bool:
    """Say whether a shunt is in the circuit. Only a source that has failed is not."""
    return shunt.injected is None or bool(circuit.buses["is_source"][shunt.bus])


def _must_keep_its_load(circuit: Circuit) -> bool:
    """Say whether the voltage limits are so low that the least loss could come from fading loads.

    Under a profile, that is checked after the search. A restoration need not keep the load.
    """
    if circuit.may_shed:
        return False
    has_profile = circuit.cases is not None or circuit.phase_loads is not None
    return not has_profile and bool((circuit.nodes["v_min"][circuit.to_feed] < FADING_PU).any())


def _served_as_read_w(wiring: Wiring) -> float:
    """Give the load that the script's own switch states serve, or 0 if they diverge."""
    nodal = wiring.fresh().nodal
    nodal.closed[: len(wiring.model.closed)] = wiring.model.closed
    loss_w = solve_nodal(nodal)
    return 0.0 if np.isnan(loss_w) else served_w(nodal)


def _poles(circuit: Circuit) -> PoleTable:
    """List the switches' poles, unless the loops of buses already tell those of conductors."""
    graph = cast(PhaseGraph, circuit.phase_graph)
    if graph.follows_buses:
        return np.zeros(0, POLE)
    rows = [(edge, one, other) for edge, pairs in graph.pairs.items() for one, other in pairs]
    # Switches in neutrals have no poles. A pole between two sections of its own keeps the list
    # from being empty even so.
    rows.append((0, -1, -2))
    table = np.array(rows, dtype=np.int64)
    edge = table[:, 0]
    _, sections = np.unique(table[:, 1:].ravel(), return_inverse=True)  # numbered from 0
    one, other = sections.reshape(-1, 2).T
    return records(POLE, edge=edge, bus=circuit.edges["tail"][edge], one=one, other=other)


def admittances_in(circuit: Circuit) -> LoadAdmittances:
    """Give the loads' nominal admittances: those of a profile's row, or else the network's own."""
    if circuit.phase_loads is None:
        return load_admittances(circuit.network)
    return circuit.phase_loads


def _nodal(circuit: Circuit, model: PhaseModel, pattern: Pattern, sources: list[Shunt]) -> Nodal:
    """Set up the power flow in the present state, with every pivot still to be worked out."""
    place = pattern.place
    node_count = len(model.base_v)
    loads = model.loads.copy()
    loads["admittance"] = admittances_in(circuit)
    loads["one"] = place[loads["one"]]
    loads["other"] = place[loads["other"]]

    # By owner: the branches, the shunts, and then the loads as one.
    closed = [branch.closed for branch in circuit.network.branches]
    closed += [_is_connected(circuit, shunt) for shunt in model.shunts]
    is_closed = np.array([*closed, True], dtype=bool)
    shunts = pattern.shunts
    is_connected = is_closed[shunts.owner]
    return Nodal(
        pivots=pattern.pivots,
        rows=pattern.rows,
        updates=pattern.updates,
        stamps=pattern.stamps,
        first_pivot=pattern.first_pivot,
        loads=loads,
        shunts=records(
            SHUNT_ENTRY,
            y=shunts.value[is_connected, CLOSED],
            row=place[shunts.row[is_connected]],
            column=place[shunts.column[is_connected]],
        ),
        injections=_injections(circuit, pattern, sources),
        copies=model.copies,
        closed=is_closed,
        stale=np.ones(node_count + 1, dtype=bool),
        lower=np.zeros(len(pattern.rows), dtype=complex),
        upper=np.zeros(len(pattern.rows), dtype=complex),
        inverse=np.zeros(node_count, dtype=complex),
        work=np.zeros((node_count, 2), dtype=complex),
        voltage=np.zeros(node_count + 1, dtype=complex),
        draws=records(DRAW, y=pattern.load_y),
        is_settled=np.zeros(1, dtype=bool),
    )


def _injections(circuit: Circuit, pattern: Pattern, sources: list[Shunt]) -> InjectionTable:
    """List the Norton current at each conductor of each source."""
    rows = []
    for source in sources:
        # In a profile's row, a three-phase source's `v_set` is a factor on its own setting.
        factor = 1.0 if circuit.phase_loads is None else circuit.buses["v_set"][source.bus]
        for node, current in zip(source.nodes, cast(Array, source.injected), strict=True):
            rows.append((factor * current, pattern.place[node], source.bus))
    return np.array(rows, dtype=INJECTION)
