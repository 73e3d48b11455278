"""Compiled: solving a feeder in each load case, and taking its totals over time."""

from functools import cache, reduce
from operator import add
from typing import Annotated, Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import LoadCases, MovedLimits, cases_of, held_buses
from hybrid_recon.engine.flow.balanced.sweep import trace
from hybrid_recon.engine.flow.unbalanced.wiring import wiring_of
from hybrid_recon.engine.native.arrays import (
    Array,
    ComplexRows,
    FloatBlocks,
    FloatRows,
    Floats,
    Holds,
    Integers,
)
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import (
    COLLAPSE_PU,
    FIRST_MAXIMUM_SLOT,
    TALLY,
    TallyTable,
    joined,
    record,
)
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.network.profile import PHASE_LOADS

# What one unit of a column adds at a bus, or to the admittance of a three-phase feeder's load.
LOAD_TERM = record(
    column="i8",
    is_last="?",  # of its bus
    load="c16",
    current_load="c16",
    shunt="c16",
    demand_mw="f8",
    v_set="f8",
)
LoadTermTable = Annotated[Array, Holds(LOAD_TERM)]
_tables: "WeakKeyDictionary[Circuit, CaseTables]" = WeakKeyDictionary()


class CaseTables(Struct):
    values: FloatRows  # [case, column]
    shares: Floats  # of the time. Without any, the circuit's own loads hold.
    terms: LoadTermTable
    starts: Integers  # of each node's terms, or each load's
    injections: ComplexRows  # [column, injection] of a three-phase feeder's sources
    limit_set: Integers  # by case, if limits were moved
    v_limits: FloatBlocks  # [set, node or voltage band, (lower, upper)]
    allowed_loadings: FloatRows  # [set, edge or branch]
    tallies: (
        TallyTable  # by case, of all feeders solved since they were cleared, and one to work in
    )


def case_tables(circuit: Circuit) -> CaseTables:
    """For one engine."""
    if circuit.cases is None:
        return _no_cases()
    if circuit not in _tables:
        _tables[circuit] = (_of_phases if circuit.is_three_phase else _balanced)(circuit)
    return _tables[circuit].replacing(tallies=np.zeros(len(circuit.cases) + 1, TALLY))


def some_cases(tables: CaseTables, batch: slice) -> CaseTables:
    """Cut the tables down to a run of their cases, with clear tallies."""
    shares = tables.shares[batch]
    return tables.replacing(
        values=tables.values[batch],
        shares=shares,
        limit_set=tables.limit_set[batch],
        tallies=np.zeros(len(shares) + 1, TALLY),
    )


@cache
def _no_cases() -> CaseTables:
    table, numbers = np.zeros((0, 0)), np.zeros(0, dtype=np.int64)
    loads = table, np.zeros(0), np.zeros(0, LOAD_TERM), numbers, table.astype(complex)
    return CaseTables(*loads, numbers, np.zeros((0, 0, 2)), table, np.zeros(1, TALLY))


def _with_cases(cases: LoadCases, **tables: Any) -> CaseTables:
    tables |= {"values": cases.values, "shares": cases.shares}
    tables |= {"limit_set": cases.limits.of_case} if cases.limits else {}
    return _no_cases().replacing(**{name: np.ascontiguousarray(t) for name, t in tables.items()})


def _balanced(circuit: Circuit) -> CaseTables:
    cases, node_of_bus = cases_of(circuit), circuit.node_of_bus
    fields, buses = cases.per_unit_value, np.arange(len(node_of_bus))
    fixed = sparse.csr_array((circuit.buses["shunt"], (0 * buses, buses)), fields["v_set"].shape)
    parts = {
        "load": fields["power_load"] - fields["generation"],
        "current_load": fields["current_load"],
        "shunt": fields["impedance_load"].conj() + fixed,
        "demand_mw": (
            fields["power_load"] + fields["current_load"] + fields["impedance_load"]
        ).real,
        "v_set": sparse.csr_array(fields["v_set"] * np.isin(buses, held_buses(circuit))),
    }
    tables = _terms(parts, node_of_bus, len(circuit.nodes))
    if limits := cases.limits:
        stated = np.column_stack([circuit.nodes["v_min"], circuit.nodes["v_max"]])
        v_limits = np.tile(stated, (len(limits.v_min), 1, 1))
        np.fmin.at(v_limits[..., 0].T, node_of_bus, np.maximum(limits.v_min, COLLAPSE_PU).T)
        np.fmax.at(v_limits[..., 1].T, node_of_bus, limits.v_max.T)
        factors = limits.allowed_loadings[:, circuit.branch_of_edge]
        tables |= {"v_limits": v_limits, "allowed_loadings": factors}
    return _with_cases(cases, **tables)


def _of_phases(circuit: Circuit) -> CaseTables:
    cases, phases = cases_of(circuit), wiring_of(circuit).template
    count, sources = len(phases.nodal.loads), phases.nodal.injections
    tables = _terms({"load": cases.profile.per_unit_value[PHASE_LOADS]}, np.arange(count), count)
    factors = cases.per_unit_value["v_set"][:, sources["bus"]].toarray()
    tables["injections"] = factors * sources["current"]
    if limits := cases.limits:
        tables["v_limits"] = _band_limits(phases.bands, limits)
        tables["allowed_loadings"] = limits.allowed_loadings
    return _with_cases(cases, **tables)


def _band_limits(bands: Array, limits: MovedLimits) -> Array:
    low, high = ((v[:, bands["own_bus"]] / bands["per_volt"]) ** 2 for v in limits[1:3])
    return np.stack([np.fmin(low, bands["low"]), np.fmax(high, bands["high"])], axis=-1)


def _terms(parts: dict[str, sparse.csr_array], owners: Array, count: int) -> dict[str, Array]:
    """From matrices [column, place], and the one of `count` owners that each place has."""
    column, place = reduce(add, map(abs, parts.values())).nonzero()
    order = np.lexsort((place, owners[place]))
    column, place, terms = column[order], place[order], np.zeros(len(order), LOAD_TERM)
    terms["column"], terms["is_last"] = column, np.diff(place, append=-1) != 0
    for name, matrix in parts.items() if len(terms) else ():
        terms[name] = matrix[column, place]
    return {"terms": terms, "starts": np.searchsorted(owners[place], np.arange(count + 1))}


@inner
def _take_loads(cases: CaseTables, case: int, index: int, node: Any) -> None:
    node.load = node.current_load = node.shunt = 0j
    node.demand_mw = node.v_set = demand_mw = 0.0
    for term in cases.terms[cases.starts[index] : cases.starts[index + 1]]:
        value = cases.values[case, term.column]
        node.load += value * term.load
        node.current_load += value * term.current_load
        node.shunt += value * term.shunt
        node.v_set += value * term.v_set
        demand_mw += value * term.demand_mw
        if term.is_last:
            node.demand_mw, demand_mw = node.demand_mw + max(demand_mw, 0.0), 0.0


@inner
def take_balanced_case(engine: Any, index: int, case: int) -> None:
    """Give one feeder's nodes and edges a case's loads and limits."""
    cases, feeder, counters = engine.cases, engine.feeders[index], engine.counters[0]
    count = feeder.size + 1 if case else trace(engine, index)
    for row in engine.rows[:count]:
        node = engine.nodes[row.node]
        _take_loads(cases, case, row.node, node)
        if len(cases.limit_set):
            own = cases.limit_set[case]
            node.v_min, node.v_max = (
                cases.v_limits[own, row.node, 0],
                cases.v_limits[own, row.node, 1],
            )
            for link in engine.links[node.first_link : node.end_link]:
                engine.edges[link.edge].allowed_loading = cases.allowed_loadings[own, link.edge]
    counters.clock += 1
    feeder.stamp = counters.clock  # That releases its nodes, to be traced again.


@inner
def take_phased_case(engine: Any, index: int, case: int) -> None:
    cases, phases = engine.cases, engine.phases
    for number in range(len(phases.nodal.loads)):
        admittance = 0j
        for term in cases.terms[cases.starts[number] : cases.starts[number + 1]]:
            admittance += cases.values[case, term.column] * term.load
        phases.nodal.loads[number].admittance = admittance
    for number in range(len(phases.nodal.injections)):
        current = 0j
        for column in range(len(cases.injections)):
            current += cases.values[case, column] * cases.injections[column, number]
        phases.nodal.injections[number].current = current
    if len(cases.limit_set):
        own = cases.limit_set[case]
        for number in range(len(phases.bands)):
            phases.bands[number].low = cases.v_limits[own, number, 0]
            phases.bands[number].high = cases.v_limits[own, number, 1]
        for branch in range(len(phases.allowed_loadings)):
            phases.allowed_loadings[branch] = cases.allowed_loadings[own, branch]


@inner
def add_case(tally: Any, feeder: Any, share: float, slots: int) -> None:
    """Add a feeder's figures in one load case to a tally, with its sums times `share`."""
    tally.violation += feeder.violation
    tally.bad_voltages = max(tally.bad_voltages, feeder.bad_voltages)
    tally.bad_currents = max(tally.bad_currents, feeder.bad_currents)
    for slot in range(slots):
        if share or slot >= FIRST_MAXIMUM_SLOT:
            own = feeder.totals[slot] * (share if slot < FIRST_MAXIMUM_SLOT else 1.0)
            tally.totals[slot] = joined(slot, tally.totals[slot], own)


@inner
def move_totals(tally: Any, feeder: Any, slots: int) -> None:
    """Move the totals over all cases into the feeder, and clear the tally."""
    feeder.violation, tally.violation = tally.violation, 0.0
    feeder.bad_voltages, tally.bad_voltages = tally.bad_voltages, 0
    feeder.bad_currents, tally.bad_currents = tally.bad_currents, 0
    for slot in range(slots):
        feeder.totals[slot], tally.totals[slot] = tally.totals[slot], 0.0
