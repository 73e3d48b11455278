"""The evaluator's step for a three-phase network, which counts as a single feeder."""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.forest import across, group_of, grow
from hybrid_recon.engine.flow.balanced.sweep import DIVERGED, squared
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
    LOSS_SLOT,
    TRANSIT_SLOT,
    EdgeTable,
    record,
)
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.engine.unbalanced.nodal import Nodal, served_w, set_closed, solve_nodal
from hybrid_recon.engine.unbalanced.supply import Supply, spread

# A dead phase violates more than any broken limit, and less than a collapse.
DEAD_PHASE = DIVERGED / 2

SWITCH = record(edge="i4", owner="i4")
SwitchTable = Annotated[Array, Holds(SWITCH)]
# A node that must be live while its bus is fed, with its limits in squared volts.
VOLTAGE_BAND = record(
    low="f8", high="f8", per_volt="f8", node="u4", group="u4", bus="u4", own_bus="u4", is_phase="?"
)
VoltageBandTable = Annotated[Array, Holds(VOLTAGE_BAND)]
THREE_PHASE_BUS = record(bus="i8", nodes=("i8", 3))
ThreePhaseBusTable = Annotated[Array, Holds(THREE_PHASE_BUS)]
# A rated conductor: its loading is the size of the sum of its terms.
GAUGE = record(first="u4", end="u4", owner="u4")
GaugeTable = Annotated[Array, Holds(GAUGE)]
TERM = record(weight="c16", node="u4")
TermTable = Annotated[Array, Holds(TERM)]
# A phase conductor of a switch, between two sections. Those of one edge stand together.
POLE = record(edge="i8", node="i8", one="i8", other="i8")
PoleTable = Annotated[Array, Holds(POLE)]
# A phase conductor of a line, with its nodes at its edge's tail and head.
SPAN = record(edge="i8", nodes=("i8", 2), per_volt="f8")
SpanTable = Annotated[Array, Holds(SPAN)]
TOTALS = record(
    least_load_w="f8",  # A configuration that serves less has collapsed.
    failures="i8",  # how often the power flow has not settled
)
TotalsTable = Annotated[Array, Holds(TOTALS)]


class Phases(Struct):
    nodal: Nodal
    supply: Supply
    switches: SwitchTable
    bands: VoltageBandTable
    witnesses: VoltageBandTable  # one voltage band for each group
    gauges: GaugeTable
    terms: TermTable
    poles: PoleTable  # none where every loop of buses is one of conductors
    three_phase_buses: ThreePhaseBusTable
    spans: SpanTable
    km_gauges: GaugeTable  # Their terms give a current times its line's length.
    km_terms: TermTable
    # Working memory.
    allowed_loadings: Floats  # by branch, in the load case in hand
    loadings: Floats  # by branch, squared
    order: Integers  # for `grow`
    row_of_node: Integers
    sections: Integers  # the union-find forest of the poles' ends
    totals: TotalsTable  # one record
    failed: SwitchStateRows  # [failure, switch]: the states of those failures, while they fit


@kernel
def set_switches(phases: Phases, edges: EdgeTable, state: SwitchStates) -> None:
    for switch in phases.switches:
        set_closed(
            phases.nodal, as_int(switch.owner), not edges[switch.edge].switches[state[switch.edge]]
        )
    spread(phases.supply, phases.nodal.closed)


@inner
def solve_phases(engine: Any, index: int) -> None:
    feeder, phases = engine.feeders[index], engine.phases
    _trace(engine, feeder)
    feeder.totals[LOSS_SLOT] = feeder.violation = 0.0
    feeder.bad_voltages = feeder.bad_currents = 0
    feeder.diverged = False
    if feeder.meshed and len(phases.poles):
        feeder.meshed = _has_conductor_loop(engine)
    if feeder.meshed:
        return
    set_switches(phases, engine.edges, engine.state)
    for band in phases.witnesses:
        feeder.bad_voltages += is_fed(engine, band.bus) and not phases.supply.has_supply[band.group]
    if feeder.bad_voltages:
        feeder.violation = DEAD_PHASE + np.log1p(feeder.bad_voltages)
        feeder.totals[LOSS_SLOT], feeder.bad_voltages = 1000.0, len(phases.bands)
        return
    loss_w = solve_nodal(phases.nodal)
    if not phases.nodal.is_settled[0]:
        _note_failure(phases, engine.state)
    if np.isnan(loss_w):
        feeder.diverged, feeder.violation = True, DIVERGED
        feeder.totals[LOSS_SLOT], feeder.bad_voltages = 1000.0, len(phases.bands)
    else:
        feeder.totals[LOSS_SLOT], least_w = loss_w / 1000, phases.totals[0].least_load_w
        if least_w > 0 and not engine.counters[0].may_shed:
            feeder.violation += max(1 - served_w(phases.nodal) / least_w, 0.0)
        _check_voltages(engine, feeder)
        _check_currents(phases, feeder)


@inner
def _has_conductor_loop(engine: Any) -> bool:
    """As `conductors.Sets.join` has it, an edge's poles are all tested before any is joined."""
    poles, sections, first = engine.phases.poles, engine.phases.sections, 0
    for section in range(len(sections)):
        sections[section] = section
    for index in range(len(poles)):
        pole = poles[index]
        if engine.state[pole.edge] or not is_fed(engine, pole.node):
            first = index + 1
            continue
        if group_of(sections, pole.one) == group_of(sections, pole.other):
            return True
        if index + 1 == len(poles) or poles[index + 1].edge != pole.edge:
            for own in range(first, index + 1):
                sections[group_of(sections, poles[own].one)] = group_of(sections, poles[own].other)
            first = index + 1
    return False


@inner
def _note_failure(phases: Phases, state: Array) -> None:
    totals = phases.totals[0]
    for index in range(len(phases.switches) if totals.failures < len(phases.failed) else 0):
        phases.failed[totals.failures, index] = state[phases.switches[index].edge]
    totals.failures += 1


@inner
def is_fed(engine: Any, node: int) -> bool:
    return engine.up[node] >= 0 or engine.nodes[node].is_source


@inner
def _trace(engine: Any, feeder: Any) -> None:
    """The tree of buses, with the balanced equivalent's currents for a search to rank moves by."""
    order, up, places = engine.phases.order, engine.up, engine.places
    count = grow(engine.nodes, engine.links, engine.state, up, order)
    feeder.size = closed_ends = 0
    for position in range(count):
        node, place = engine.nodes[order[position]], places[order[position]]
        place.current = node.load.conjugate()
        if not node.is_source:
            place.stamp, feeder.size = feeder.stamp, feeder.size + 1
        for number in range(node.first_link, node.end_link):
            closed_ends += not engine.state[engine.links[number].edge]
    feeder.meshed = closed_ends > 2 * feeder.size
    for position in range(count - 1, count - 1 - feeder.size, -1):
        node = order[position]
        places[across(engine.edges, up[node], node)].current += places[node].current
    if engine.counters[0].slots > TRANSIT_SLOT + 1:
        _list_rows(engine, order[count - feeder.size : count])


@inner
def _list_rows(engine: Any, nodes: Array) -> None:
    """As the sweep lists a feeder, for the measures that need only the tree. Sources are row 0."""
    for position in range(len(nodes)):
        node, row = nodes[position], engine.rows[position + 1]
        engine.phases.row_of_node[node] = position + 1
        row.node, row.edge = node, engine.up[node]
        row.up = engine.phases.row_of_node[across(engine.edges, engine.up[node], node)]
        row.outage_hours = engine.rows[row.up].outage_hours + engine.edges[row.edge].outage_hours


@inner
def _check_voltages(engine: Any, feeder: Any) -> None:
    voltage = engine.phases.nodal.voltage
    for band in engine.phases.bands:
        v = squared(voltage[band.node])
        if not band.low <= v <= band.high and is_fed(engine, band.bus):
            excess = max(np.sqrt(band.low) - np.sqrt(v), np.sqrt(v) - np.sqrt(band.high))
            if excess * band.per_volt > LIMIT_SLACK:
                feeder.violation += excess * band.per_volt
                feeder.bad_voltages += 1


@inner
def squared_reading(nodal: Nodal, gauge: Any, terms: Array) -> float:
    reading = 0j
    for number in range(as_unsigned(gauge.first), as_unsigned(gauge.end)):
        reading += terms[number].weight * nodal.voltage[terms[number].node]
    return squared(reading) if nodal.closed[gauge.owner] else 0.0


@inner
def _check_currents(phases: Phases, feeder: Any) -> None:
    for branch in range(len(phases.loadings)):
        phases.loadings[branch] = 0.0
    for gauge in phases.gauges:
        loading = squared_reading(phases.nodal, gauge, phases.terms)
        phases.loadings[gauge.owner] = max(phases.loadings[gauge.owner], loading)
        loading /= phases.allowed_loadings[gauge.owner] ** 2
        if loading > (1 + LIMIT_SLACK) ** 2:
            feeder.violation += np.sqrt(loading) - 1
            feeder.bad_currents += 1
