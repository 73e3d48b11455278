"""Compiled: the evaluator's step for a three-phase network, which counts as a single feeder."""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.forest import across, group_of, grow
from hybrid_recon.engine.flow.balanced.sweep import DIVERGED, squared
from hybrid_recon.engine.flow.unbalanced.nodal import Nodal, served_w, set_closed, solve_nodal
from hybrid_recon.engine.flow.unbalanced.supply import Supply, spread
from hybrid_recon.engine.native.arrays import (
    Array,
    Floats,
    Holds,
    Integers,
    SwitchStateRows,
    SwitchStates,
)
from hybrid_recon.engine.native.jit import as_int, as_unsigned, inner, kernel
from hybrid_recon.engine.native.layout import (
    LIMIT_SLACK,
    TRANSIT_SLOT,
    EdgeTable,
    record,
)
from hybrid_recon.engine.native.structs import Struct

# A dead phase violates more than any broken limit, and less than a collapse.
DEAD_PHASE = DIVERGED / 2
_UNSOLVED_LOSS_KW = 1000.0  # stands in where there is no power flow

# In these records, a `node` is a conductor of a bus, by its place in the order of elimination.
# A `bus` is a node of the circuit, in which buses may be merged.
SWITCH = record(edge="i4", branch="i4")
# The limits on the voltage from a phase to its reference, which is a neutral, a phase or ground.
VOLTAGE_BAND = record(
    low="f8",  # in squared volts
    high="f8",
    per_volt="f8",  # one volt in pu
    node="u4",
    reference="u4",
    group="u4",  # the node's, in the `Supply`
    bus="u4",
    own_bus="u4",  # the owner's
    is_phase="?",  # whether the measures count it as the voltage of one of three phases
)
THREE_PHASE_BUS = record(bus="i8", nodes=("i8", 3))
# A gauge reads a conductor's current, times some factor, as the sum of weights times voltages.
GAUGE = record(first_term="u4", end_term="u4", branch="u4")
TERM = record(weight="c16", node="u4")
# A phase conductor of a switch, between two sections. Those of one edge stand together.
POLE = record(edge="i8", bus="i8", one="i8", other="i8")
# A phase conductor of a line, with its nodes at its edge's tail and head.
SPAN = record(edge="i8", nodes=("i8", 2), per_volt="f8")
TOTALS = record(
    least_load_w="f8",  # A configuration that serves less has collapsed.
    failures="i8",  # how often the power flow has not settled
)

# Arrays of the records above.
SwitchTable = Annotated[Array, Holds(SWITCH)]
VoltageBandTable = Annotated[Array, Holds(VOLTAGE_BAND)]
ThreePhaseBusTable = Annotated[Array, Holds(THREE_PHASE_BUS)]
GaugeTable = Annotated[Array, Holds(GAUGE)]
TermTable = Annotated[Array, Holds(TERM)]
PoleTable = Annotated[Array, Holds(POLE)]
SpanTable = Annotated[Array, Holds(SPAN)]
TotalsTable = Annotated[Array, Holds(TOTALS)]

PhasedEngine = Any  # the evaluator's compiled engine, whose field `phases` is a `Phases`
Feeder = Any  # the one record in that engine's `feeders`, which gets the results


class Phases(Struct):
    """All that compiled code knows of a three-phase network."""

    nodal: Nodal
    supply: Supply
    switches: SwitchTable
    bands: VoltageBandTable
    group_bands: VoltageBandTable  # one for each group of the `Supply`
    gauges: GaugeTable  # Each reads a rated conductor's loading.
    terms: TermTable
    poles: PoleTable  # none where every loop of buses is one of conductors
    three_phase_buses: ThreePhaseBusTable
    spans: SpanTable
    km_gauges: GaugeTable  # Each reads a current times its line's length.
    km_terms: TermTable
    # Working memory.
    allowed_loadings: Floats  # by branch, in the current load case
    squared_loadings: Floats  # by branch
    order: Integers  # the circuit's fed nodes, parents first
    row_of_node: Integers  # by the circuit's node: its place in the engine's `rows`
    sections: Integers  # the union-find forest of the poles' ends
    totals: TotalsTable  # one record
    failed_states: SwitchStateRows  # [failure, switch], for as many failures as fit


@kernel
def set_switches(phases: Phases, edges: EdgeTable, state: SwitchStates) -> None:
    """Put a configuration into the admittance matrix, and find which conductors have supply."""
    for switch in phases.switches:
        is_open = edges[switch.edge].switches[state[switch.edge]]
        set_closed(phases.nodal, as_int(switch.branch), not is_open)
    spread(phases.supply, phases.nodal.closed)


@inner
def solve_phases(engine: PhasedEngine, index: int) -> None:
    """Solve the engine's configuration, and put its loss and its violation into the feeder."""
    feeder = engine.feeders[index]
    phases = engine.phases
    feeder.loss_kw = 0.0
    feeder.violation = 0.0
    feeder.bad_voltages = 0
    feeder.bad_currents = 0
    feeder.diverged = False

    _trace(engine, feeder)
    if feeder.meshed and len(phases.poles):  # A loop of buses need not be one of conductors.
        feeder.meshed = _has_conductor_loop(engine)
    if feeder.meshed:
        return

    set_switches(phases, engine.edges, engine.state)
    dead_groups = _count_dead_groups(engine)
    if dead_groups:
        _mark_unsolved(phases, feeder, DEAD_PHASE + np.log1p(dead_groups))
        return

    loss_w = solve_nodal(phases.nodal)
    if not phases.nodal.is_settled[0]:
        _note_failure(phases, engine.state)
    if np.isnan(loss_w):
        feeder.diverged = True
        _mark_unsolved(phases, feeder, DIVERGED)
        return

    feeder.loss_kw = loss_w / 1000
    least_w = phases.totals[0].least_load_w
    if least_w > 0 and not engine.counters[0].may_shed:
        feeder.violation += max(1 - served_w(phases.nodal) / least_w, 0.0)
    _check_voltages(engine, feeder)
    _check_currents(phases, feeder)


@inner
def _mark_unsolved(phases: Phases, feeder: Feeder, violation: float) -> None:
    feeder.violation = violation
    feeder.loss_kw = _UNSOLVED_LOSS_KW
    feeder.bad_voltages = len(phases.bands)


@inner
def _count_dead_groups(engine: PhasedEngine) -> int:
    """Count the groups of phase conductors that have no supply although their bus is fed."""
    count = 0
    for band in engine.phases.group_bands:
        if is_fed(engine, band.bus) and not engine.phases.supply.has_supply[band.group]:
            count += 1
    return count


@inner
def _has_conductor_loop(engine: PhasedEngine) -> bool:
    """Say whether a closed pole joins two sections that other switches have joined already.

    All poles of one switch are tested before any is joined, since they may share a section.
    """
    poles = engine.phases.poles
    sections = engine.phases.sections
    for section in range(len(sections)):
        sections[section] = section
    first_of_switch = 0
    for index in range(len(poles)):
        pole = poles[index]
        if engine.state[pole.edge] or not is_fed(engine, pole.bus):
            first_of_switch = index + 1
            continue
        if group_of(sections, pole.one) == group_of(sections, pole.other):
            return True
        is_last_of_switch = index + 1 == len(poles) or poles[index + 1].edge != pole.edge
        if is_last_of_switch:
            for tested in range(first_of_switch, index + 1):
                joined = group_of(sections, poles[tested].other)
                sections[group_of(sections, poles[tested].one)] = joined
            first_of_switch = index + 1
    return False


@inner
def _note_failure(phases: Phases, state: SwitchStates) -> None:
    """Count a state whose power flow has not settled, and keep it if there is still space."""
    totals = phases.totals[0]
    if totals.failures < len(phases.failed_states):
        for index in range(len(phases.switches)):
            phases.failed_states[totals.failures, index] = state[phases.switches[index].edge]
    totals.failures += 1


@inner
def is_fed(engine: PhasedEngine, node: int) -> bool:
    """Say whether one of the circuit's nodes has a path to a source."""
    return engine.up[node] >= 0 or engine.nodes[node].is_source


@inner
def _trace(engine: PhasedEngine, feeder: Feeder) -> None:
    """Find the tree of buses, and whether it is meshed.

    This also adds up the balanced equivalent's currents, by which a search ranks its moves.
    """
    order = engine.phases.order
    places = engine.places
    count = grow(engine.nodes, engine.links, engine.state, engine.up, order)
    feeder.size = 0
    closed_ends = 0
    for position in range(count):
        node = engine.nodes[order[position]]
        place = places[order[position]]
        place.current = node.load.conjugate()
        if not node.is_source:
            place.stamp = feeder.stamp
            feeder.size += 1
        for number in range(node.first_link, node.end_link):
            closed_ends += not engine.state[engine.links[number].edge]
    feeder.meshed = closed_ends > 2 * feeder.size  # A tree has one edge for each fed node.

    sources = count - feeder.size  # They come first in the order.
    for position in range(count - 1, sources - 1, -1):
        child = order[position]
        parent = across(engine.edges, engine.up[child], child)
        places[parent].current += places[child].current
    has_further_measures = engine.counters[0].slots_in_use > TRANSIT_SLOT + 1
    if has_further_measures:
        _list_rows(engine, order[sources:count])


@inner
def _list_rows(engine: PhasedEngine, nodes: Integers) -> None:
    """List the fed nodes as the balanced sweep does, for the measures that need only the tree.

    Row 0 stands for all sources.
    """
    row_of_node = engine.phases.row_of_node
    for position in range(len(nodes)):
        node = nodes[position]
        row_of_node[node] = position + 1
        row = engine.rows[position + 1]
        row.node = node
        row.edge = engine.up[node]
        row.up = row_of_node[across(engine.edges, engine.up[node], node)]


@inner
def _check_voltages(engine: PhasedEngine, feeder: Feeder) -> None:
    """Add to the feeder's violation how far each voltage of a fed bus is beyond its limits."""
    voltage = engine.phases.nodal.voltage
    for band in engine.phases.bands:
        squared_v = squared(voltage[band.node] - voltage[band.reference])
        if not band.low <= squared_v <= band.high and is_fed(engine, band.bus):
            volts = np.sqrt(squared_v)
            excess_pu = max(np.sqrt(band.low) - volts, volts - np.sqrt(band.high)) * band.per_volt
            if excess_pu > LIMIT_SLACK:
                feeder.violation += excess_pu
                feeder.bad_voltages += 1


@inner
def squared_reading(nodal: Nodal, gauge: Any, terms: TermTable) -> float:
    """Give the square of what one record of `GAUGE` reads, which is 0 on an open branch."""
    reading = 0j
    for number in range(as_unsigned(gauge.first_term), as_unsigned(gauge.end_term)):
        reading += terms[number].weight * nodal.voltage[terms[number].node]
    return squared(reading) if nodal.closed[gauge.branch] else 0.0


@inner
def _check_currents(phases: Phases, feeder: Feeder) -> None:
    """Note each branch's loading, and add any overload to the feeder's violation."""
    loadings = phases.squared_loadings
    for branch in range(len(loadings)):
        loadings[branch] = 0.0
    for gauge in phases.gauges:
        squared_loading = squared_reading(phases.nodal, gauge, phases.terms)
        loadings[gauge.branch] = max(loadings[gauge.branch], squared_loading)
        squared_share = squared_loading / phases.allowed_loadings[gauge.branch] ** 2
        if squared_share > (1 + LIMIT_SLACK) ** 2:
            feeder.violation += np.sqrt(squared_share) - 1
            feeder.bad_currents += 1
