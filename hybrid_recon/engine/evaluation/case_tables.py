"""A circuit's load cases, as the tables that compiled code reads.

A load case has a value in each *column* of the profile, and every load is linear in those values.
A *term* says what one unit of one column adds at one bus, or at one load of a three-phase feeder.
Where limits were moved, each load case uses one of a few *sets* of limits.
"""

from collections.abc import Callable
from functools import cache, reduce
from operator import add
from typing import Annotated
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import LoadCases, MovedLimits, cases_of, held_buses
from hybrid_recon.engine.flow.unbalanced.judge import VoltageBandTable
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
from hybrid_recon.engine.native.jit import register_source
from hybrid_recon.engine.native.layout import COLLAPSE_PU, FAULTS, FaultTable, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.engine.study.measures import MEASURES
from hybrid_recon.network.profile import PHASE_LOADS

register_source(__name__)  # Compiled code holds copies of these layouts.

# For a three-phase feeder's load, only `load` is used, and it is an admittance.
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
PLACED = record(constant="c16", following="c16")
PlacedTable = Annotated[Array, Holds(PLACED)]


class CaseTables(Struct):
    """The loads and limits of each load case, and one engine's tallies of their results."""

    values: FloatRows  # [load case, column]
    shares: Floats  # of the time. Without any, the circuit's own loads hold.
    terms: LoadTermTable
    starts: Integers  # of each node's terms, or each load's
    injections: ComplexRows  # [column, injection] of a three-phase feeder's sources
    limit_set: Integers  # by load case, if limits were moved
    v_limits: FloatBlocks  # [set, node or voltage band, (lower, upper)]
    allowed_loadings: FloatRows  # [set, edge or branch]
    # One engine's placed units, by node: the power that they give all the time, and the power that
    # follows `generation_factors`, which has one for each load case.
    placed: PlacedTable
    generation_factors: Floats
    # A tally for each load case, of all the feeders solved since the tables were made. The last
    # one adds up a single feeder over time.
    tallied_faults: FaultTable
    tallied_measures: FloatRows  # [tally, a measure's slot]


_tables_by_circuit: WeakKeyDictionary[Circuit, CaseTables] = WeakKeyDictionary()


def case_tables(circuit: Circuit, build: Callable[[Circuit], CaseTables]) -> CaseTables:
    """Give one engine its tables. `build` runs once for a circuit; only what changes is new."""
    if circuit.cases is None:
        return _empty_tables()
    if circuit not in _tables_by_circuit:
        _tables_by_circuit[circuit] = build(circuit)
    tables = some_cases(_tables_by_circuit[circuit], slice(None))
    return tables.replacing(placed=np.zeros(len(circuit.nodes), PLACED))


def some_cases(tables: CaseTables, batch: slice) -> CaseTables:
    """Cut the tables down to some consecutive load cases, with new and clear tallies."""
    shares = tables.shares[batch]
    return tables.replacing(
        values=tables.values[batch],
        shares=shares,
        limit_set=tables.limit_set[batch],
        generation_factors=tables.generation_factors[batch],
        tallied_faults=np.zeros(len(shares) + 1, FAULTS),
        tallied_measures=np.zeros((len(shares) + 1, len(MEASURES))),
    )


@cache
def _empty_tables() -> CaseTables:
    """Make the tables of a circuit without load cases."""
    return CaseTables(
        values=np.zeros((0, 0)),
        shares=np.zeros(0),
        terms=np.zeros(0, LOAD_TERM),
        starts=np.zeros(0, np.int64),
        injections=np.zeros((0, 0), complex),
        limit_set=np.zeros(0, np.int64),
        v_limits=np.zeros((0, 0, 2)),
        allowed_loadings=np.zeros((0, 0)),
        placed=np.zeros(0, PLACED),
        generation_factors=np.zeros(0),
        tallied_faults=np.zeros(0, FAULTS),
        tallied_measures=np.zeros((0, 0)),
    )


def _tables_with(cases: LoadCases, **fields: Array) -> CaseTables:
    """Make the tables of some load cases from these fields. Any others stay empty."""
    fields["values"] = cases.values
    fields["shares"] = cases.shares
    fields["generation_factors"] = cases.generation_factors
    if cases.limits:
        fields["limit_set"] = cases.limits.of_case
    contiguous = {name: np.ascontiguousarray(table) for name, table in fields.items()}
    return _empty_tables().replacing(**contiguous)


def balanced_tables(circuit: Circuit) -> CaseTables:
    """Build the tables of a balanced circuit's load cases."""
    cases = cases_of(circuit)
    by_field = cases.per_unit_value  # Each is a matrix [column, bus].
    buses = np.arange(len(circuit.node_of_bus))
    # A bus's own shunt is the same in every load case, so it goes in column 0, which is always 1.
    fixed_shunts = sparse.csr_array(
        (circuit.buses["shunt"], (np.zeros_like(buses), buses)), by_field["v_set"].shape
    )
    demand = by_field["power_load"] + by_field["current_load"] + by_field["impedance_load"]
    matrices = {
        "load": by_field["power_load"] - by_field["generation"],
        "current_load": by_field["current_load"],
        "shunt": by_field["impedance_load"].conj() + fixed_shunts,
        "demand_mw": demand.real,
        # A node's terms are added up, so only one of its buses may set its voltage.
        "v_set": sparse.csr_array(by_field["v_set"] * np.isin(buses, held_buses(circuit))),
    }
    terms, starts = _terms(matrices, circuit.node_of_bus, len(circuit.nodes))
    fields = {"terms": terms, "starts": starts}
    if cases.limits:
        fields["v_limits"] = _node_limits(circuit, cases.limits)
        fields["allowed_loadings"] = cases.limits.allowed_loadings[:, circuit.branch_of_edge]
    return _tables_with(cases, **fields)


def _node_limits(circuit: Circuit, limits: MovedLimits) -> FloatBlocks:
    """Give each node's voltage limits in each set: the stated ones, or its buses' wider ones."""
    stated = np.column_stack([circuit.nodes["v_min"], circuit.nodes["v_max"]])
    v_limits = np.tile(stated, (len(limits.v_min), 1, 1))
    lower = v_limits[..., 0].T  # These are views [node, set].
    upper = v_limits[..., 1].T
    np.fmin.at(lower, circuit.node_of_bus, np.maximum(limits.v_min, COLLAPSE_PU).T)
    np.fmax.at(upper, circuit.node_of_bus, limits.v_max.T)
    return v_limits


def three_phase_tables(circuit: Circuit) -> CaseTables:
    """Build the tables of a three-phase feeder's load cases."""
    cases = cases_of(circuit)
    phases = wiring_of(circuit).template
    load_count = len(phases.nodal.loads)
    admittances = cases.profile.per_unit_value[PHASE_LOADS]
    terms, starts = _terms({"load": admittances}, np.arange(load_count), load_count)
    # A source is a current injection, which follows its voltage.
    sources = phases.nodal.injections
    voltage_factors = cases.per_unit_value["v_set"][:, sources["bus"]].toarray()
    fields = {"terms": terms, "starts": starts, "injections": voltage_factors * sources["current"]}
    if cases.limits:
        fields["v_limits"] = _band_limits(phases.bands, cases.limits)
        fields["allowed_loadings"] = cases.limits.allowed_loadings
    return _tables_with(cases, **fields)


def _band_limits(bands: VoltageBandTable, limits: MovedLimits) -> FloatBlocks:
    """Give each voltage band's limits in each set, in squared volts: its own, or the wider ones."""
    low = (limits.v_min[:, bands["own_bus"]] / bands["per_volt"]) ** 2
    high = (limits.v_max[:, bands["own_bus"]] / bands["per_volt"]) ** 2
    return np.stack([np.fmin(low, bands["low"]), np.fmax(high, bands["high"])], axis=-1)


def _terms(
    matrices: dict[str, sparse.csr_array], node_of_bus: Integers, node_count: int
) -> tuple[LoadTermTable, Integers]:
    """List the terms node by node, and return them with the index at which each node's start.

    `matrices` has a matrix [column, bus] for each field of a term that is used. On three phases,
    each load stands for a bus, and for its node too.
    """
    magnitudes = reduce(add, (abs(matrix) for matrix in matrices.values()))
    columns, buses = magnitudes.nonzero()
    order = np.lexsort((buses, node_of_bus[buses]))
    columns = columns[order]
    buses = buses[order]
    terms = np.zeros(len(order), LOAD_TERM)
    terms["column"] = columns
    terms["is_last"] = np.diff(buses, append=-1) != 0
    if len(terms):  # With no indices, scipy would give a matrix and not an array.
        for name, matrix in matrices.items():
            terms[name] = matrix[columns, buses]
    starts = np.searchsorted(node_of_bus[buses], np.arange(node_count + 1))
    return terms, starts
