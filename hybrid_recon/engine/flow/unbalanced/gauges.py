"""What is watched in a three-phase power flow: voltages against limits, currents, and unbalance."""

from typing import Any, NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.sections import column
from hybrid_recon.engine.flow.unbalanced.judge import (
    GAUGE,
    SPAN,
    TERM,
    THREE_PHASE_BUS,
    VOLTAGE_BAND,
    GaugeTable,
    SpanTable,
    TermTable,
    ThreePhaseBusTable,
    VoltageBandTable,
)
from hybrid_recon.engine.flow.unbalanced.pattern import CLOSED, Pattern
from hybrid_recon.engine.native.arrays import (
    Array,
    Flags,
    Floats,
    Integers,
)
from hybrid_recon.network.phases import GROUND, LAST_PHASE, LimitedVoltages, NodeNumbers, PhaseModel


class Conductors(NamedTuple):
    """The conductors at all terminals of all parts, in order, as columns of one table."""

    branch: Integers
    node: NodeNumbers
    end: Integers  # 0 at the first terminal, and 1 at the others
    is_phase: Flags
    rating_ratio: Floats  # on a smaller winding, its rated current over the first's; else NaN


def records(kind: np.dtype[Any], **columns: Any) -> Array:
    """Make an array of records from columns of equal length. Other fields are 0."""
    length = len(next(iter(columns.values())))
    table = np.zeros(length, kind)
    for name, values in columns.items():
        table[name] = values
    return table


def conductors_of(model: PhaseModel) -> Conductors:
    rows = []
    for part in model.parts:
        per_terminal = len(part.nodes) // part.terminals
        for place, node in enumerate(part.nodes):
            terminal, conductor = divmod(place, per_terminal)
            ratio = part.smaller_windings.get(terminal, np.nan)
            rows.append((part.branch, node, terminal > 0, conductor < part.phases, ratio))
    branch, node, end, is_phase, ratio = np.array(rows, dtype=float).reshape(-1, 5).T
    return Conductors(branch.astype(int), node.astype(int), end.astype(int), is_phase != 0, ratio)


def live_voltages(model: PhaseModel, is_live: Flags) -> LimitedVoltages:
    """Keep those of the model's limited voltages whose phases have supply today."""
    limited = model.limited_voltages
    is_dead_phase = np.append(model.is_hot & ~is_live, False)  # Ground comes last.
    is_kept = ~is_dead_phase[limited.node] & ~is_dead_phase[limited.reference]
    return LimitedVoltages(*(values[is_kept] for values in limited))


def voltage_bands(
    circuit: Circuit, model: PhaseModel, pattern: Pattern, limited: LimitedVoltages, group: Integers
) -> VoltageBandTable:
    """Give each limited voltage its bus's limits. `group` is by node, as the `Supply` has it."""
    own_bus = model.bus_of_node[limited.node]
    buses = circuit.buses[own_bus]
    bands = records(
        VOLTAGE_BAND,
        low=np.where(buses["is_source"], 0, buses["v_min"] * limited.base_v) ** 2,
        high=np.where(buses["is_source"], np.inf, buses["v_max"] * limited.base_v) ** 2,
        per_volt=1 / limited.base_v,
        node=pattern.place[limited.node],
        reference=pattern.place[limited.reference],
        group=group[limited.node],
        bus=circuit.node_of_bus[own_bus],
        own_bus=own_bus,
        is_phase=limited.is_phase_voltage & (model.phase_of_node[limited.node] <= LAST_PHASE),
    )
    # In this order, the compiled loops read the voltages one after the other.
    return bands[np.argsort(bands["node"], kind="stable")]


def three_phase_buses(
    circuit: Circuit, model: PhaseModel, pattern: Pattern, is_live: Flags
) -> ThreePhaseBusTable:
    """List the buses that have all three phases live today, with the pivots of those."""
    nodes = np.flatnonzero(is_live & (model.phase_of_node <= LAST_PHASE))
    pivots = np.full((len(circuit.buses), 3), -1)
    pivots[model.bus_of_node[nodes], model.phase_of_node[nodes] - 1] = pattern.place[nodes]
    has_all = (pivots >= 0).all(axis=1)
    return records(THREE_PHASE_BUS, bus=circuit.node_of_bus[has_all], nodes=pivots[has_all])


def spans(circuit: Circuit, model: PhaseModel, pattern: Pattern, is_live: Flags) -> SpanTable:
    """List the live phase conductors of the branches that are edges, each from tail to head."""
    branch = model.conductors[:, 0]
    ends = model.conductors[:, 1:]
    is_live_phase = np.append(is_live & (model.phase_of_node <= LAST_PHASE), False)
    is_kept = is_live_phase[ends].all(axis=1) & (circuit.edge_of_branch[branch] >= 0)
    branch = branch[is_kept]
    ends = ends[is_kept]
    from_tail = np.where(circuit.sections.flipped[branch, None], ends[:, ::-1], ends)
    return records(
        SPAN,
        edge=circuit.edge_of_branch[branch],
        nodes=pattern.place[from_tail],
        per_volt=1 / model.base_v[ends[:, 0]],
    )


def ratings_a(circuit: Circuit, conductors: Conductors) -> Floats:
    """Give each conductor's rating, which is infinite for a neutral or an unrated branch."""
    branches = circuit.network.branches
    to_a = column(branches, "max_a", np.inf)
    from_a = column(branches, "max_from_a")
    from_a = np.where(np.isnan(from_a), to_a, from_a)
    rating_a = np.column_stack([from_a, to_a])[conductors.branch, conductors.end]
    rating_a = np.fmin(rating_a, from_a[conductors.branch] * conductors.rating_ratio)
    return np.where(conductors.is_phase, rating_a, np.inf)


def current_gauges(
    pattern: Pattern, conductors: Conductors, unit_a: Floats
) -> tuple[GaugeTable, TermTable]:
    """Make a gauge for each conductor that reads its current in that conductor's `unit_a`.

    A current is its row of the part's admittance matrix times the voltages. A conductor whose
    unit is infinite gets no gauge.
    """
    entries = pattern.parts
    is_gauged = np.isfinite(unit_a)
    used = np.flatnonzero(is_gauged[entries.conductor] & (entries.column != GROUND))
    used = used[np.argsort(entries.conductor[used], kind="stable")]
    conductor_of_term = entries.conductor[used]
    terms = records(
        TERM,
        weight=entries.value[used, CLOSED] / unit_a[conductor_of_term],
        node=pattern.place[entries.column[used]],
    )
    gauged = np.flatnonzero(is_gauged)
    gauges = records(
        GAUGE,
        first_term=np.searchsorted(conductor_of_term, gauged, side="left"),
        end_term=np.searchsorted(conductor_of_term, gauged, side="right"),
        branch=conductors.branch[gauged],
    )
    return gauges, terms


def amp_km_gauges(
    circuit: Circuit, pattern: Pattern, conductors: Conductors
) -> tuple[GaugeTable, TermTable]:
    """Make the gauges that read each phase conductor's current times its line's length."""
    length_km = column(circuit.network.branches, "length_km", 0)[conductors.branch]
    with np.errstate(divide="ignore"):
        return current_gauges(pattern, conductors, 1 / (length_km * conductors.is_phase))
