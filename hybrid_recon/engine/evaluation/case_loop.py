"""Compiled: solving a feeder in each load case, and taking its totals over time.

A load case has a value in each column of the profile. A *term* says what one unit of one column
adds to a load. A *tally* adds up the broken limits and the measures of solved feeders. There is one
for each load case, which reports read, and a last one for a single feeder over time.
"""

from hybrid_recon.engine.evaluation.case_tables import CaseTables
from hybrid_recon.engine.evaluation.engines import MeasuringEngine, ThreePhaseEngine
from hybrid_recon.engine.evaluation.scoring import joined
from hybrid_recon.engine.flow.balanced.sweep import trace
from hybrid_recon.engine.native.callback import call_on_feeder
from hybrid_recon.engine.native.jit import by_address, inner
from hybrid_recon.engine.native.layout import NodeRecord


@by_address
def solve_in_each_case(engine: MeasuringEngine, index: int) -> None:
    """Solve one feeder in every load case, and leave it with its totals over time.

    Without load cases, it is solved once with the circuit's own loads.
    """
    shares = engine.cases.shares
    if not len(shares):
        _solve_and_total(engine, index)
        return
    tally_over_time = len(shares)
    for load_case in range(len(shares)):
        engine.counters[0].load_case = load_case
        call_on_feeder(engine.take_case, engine, index)
        _solve_and_total(engine, index)
        if engine.feeders[index].meshed:  # That shows in the first load case, with nothing tallied.
            return
        _add_to_tally(engine, index, tally_over_time, shares[load_case])
        _add_to_tally(engine, index, load_case, 1.0)
    _move_tally_to_feeder(engine, index, tally_over_time)


@inner
def _solve_and_total(engine: MeasuringEngine, index: int) -> None:
    """Solve one feeder with the loads that it has now, and work out its wanted measures."""
    call_on_feeder(engine.solve_case, engine, index)
    if engine.total_up:
        call_on_feeder(engine.total_up, engine, index)


@inner
def _add_to_tally(engine: MeasuringEngine, index: int, tally: int, share: float) -> None:
    """Add the figures of the feeder at `index` to a tally, with its sums times a share of the time.

    Limits and maxima count in full, even in a load case that takes no time.
    """
    feeder = engine.feeders[index]
    faults = engine.cases.tallied_faults[tally]
    faults.violation += feeder.violation
    faults.bad_voltages = max(faults.bad_voltages, feeder.bad_voltages)
    faults.bad_currents = max(faults.bad_currents, feeder.bad_currents)
    tallied = engine.cases.tallied_measures
    for slot in range(engine.counters[0].slots_in_use):
        is_maximum = engine.measures[slot].is_maximum
        weight = 1.0 if is_maximum else share
        if weight:
            value = engine.feeder_measures[index, slot] * weight
            tallied[tally, slot] = joined(is_maximum, tallied[tally, slot], value)


@inner
def _move_tally_to_feeder(engine: MeasuringEngine, index: int, tally: int) -> None:
    """Replace the figures of the feeder at `index` by a tally's, and clear the tally."""
    feeder = engine.feeders[index]
    faults = engine.cases.tallied_faults[tally]
    feeder.violation = faults.violation
    feeder.bad_voltages = faults.bad_voltages
    feeder.bad_currents = faults.bad_currents
    faults.violation = 0.0
    faults.bad_voltages = 0
    faults.bad_currents = 0
    for slot in range(engine.counters[0].slots_in_use):
        engine.feeder_measures[index, slot] = engine.cases.tallied_measures[tally, slot]
        engine.cases.tallied_measures[tally, slot] = 0.0


@by_address
def take_balanced_case(engine: MeasuringEngine, index: int) -> None:
    """Give one feeder's nodes and edges the loads and limits of the load case that is next."""
    cases = engine.cases
    feeder = engine.feeders[index]
    counters = engine.counters[0]
    load_case = counters.load_case
    # After the first load case, `engine.rows` still lists the feeder's source and nodes.
    row_count = trace(engine, index) if load_case == 0 else feeder.size + 1
    for row in engine.rows[:row_count]:
        node = engine.nodes[row.node]
        _set_loads(cases, load_case, row.node, node)
        if len(cases.limit_set):
            limit_set = cases.limit_set[load_case]
            node.v_min = cases.v_limits[limit_set, row.node, 0]
            node.v_max = cases.v_limits[limit_set, row.node, 1]
            for link in engine.links[node.first_link : node.end_link]:
                edge = engine.edges[link.edge]
                edge.allowed_loading = cases.allowed_loadings[limit_set, link.edge]
    # A new stamp releases the feeder's nodes. The sweep would take a claimed one for a loop.
    counters.last_stamp += 1
    feeder.stamp = counters.last_stamp


@inner
def _set_loads(cases: CaseTables, load_case: int, node_index: int, node: NodeRecord) -> None:
    """Give a node its loads and its set voltage in one load case, by adding up its terms."""
    placed = cases.placed[node_index]
    node.load = -placed.constant - cases.generation_factors[load_case] * placed.following
    node.current_load = 0j
    node.shunt = 0j
    node.demand_mw = 0.0
    node.v_set = 0.0
    bus_demand_mw = 0.0
    for term in cases.terms[cases.starts[node_index] : cases.starts[node_index + 1]]:
        value = cases.values[load_case, term.column]
        node.load += value * term.load
        node.current_load += value * term.current_load
        node.shunt += value * term.shunt
        node.v_set += value * term.v_set
        bus_demand_mw += value * term.demand_mw
        if term.is_last:  # A bus with a negative load takes nothing from the others' demand.
            node.demand_mw += max(bus_demand_mw, 0.0)
            bus_demand_mw = 0.0


@by_address
def take_three_phase_case(engine: ThreePhaseEngine, _: int) -> None:
    """Give a three-phase network, which is one feeder, the next load case's loads and limits."""
    cases = engine.cases
    phases = engine.phases
    load_case = engine.counters[0].load_case
    for load in range(len(phases.nodal.loads)):
        admittance = 0j
        for term in cases.terms[cases.starts[load] : cases.starts[load + 1]]:
            admittance += cases.values[load_case, term.column] * term.load
        phases.nodal.loads[load].admittance = admittance

    # The sources are current injections, which follow their set voltages.
    for injection in range(len(phases.nodal.injections)):
        current = 0j
        for column in range(len(cases.injections)):
            current += cases.values[load_case, column] * cases.injections[column, injection]
        phases.nodal.injections[injection].current = current

    if len(cases.limit_set):
        limit_set = cases.limit_set[load_case]
        for band in range(len(phases.bands)):
            phases.bands[band].low = cases.v_limits[limit_set, band, 0]
            phases.bands[band].high = cases.v_limits[limit_set, band, 1]
        for branch in range(len(phases.allowed_loadings)):
            phases.allowed_loadings[branch] = cases.allowed_loadings[limit_set, branch]
