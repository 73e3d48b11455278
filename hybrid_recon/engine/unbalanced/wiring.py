"""A three-phase circuit's switches, loads and limits, as the compiled code needs them."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.conductors import PhaseGraph
from hybrid_recon.engine.circuit.sections import column
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import FADING_PU, LEAST_SHARE_SERVED
from hybrid_recon.engine.unbalanced.judge import (
    GAUGE,
    POLE,
    SPAN,
    SWITCH,
    TERM,
    THREE_PHASE_BUS,
    TOTALS,
    VOLTAGE_BAND,
    Phases,
)
from hybrid_recon.engine.unbalanced.nodal import (
    DRAW,
    INJECTION,
    SHUNT_ENTRY,
    Nodal,
    served_w,
    solve_nodal,
)
from hybrid_recon.engine.unbalanced.pattern import Pattern, pattern_of
from hybrid_recon.engine.unbalanced.supply import live_nodes, supply_of
from hybrid_recon.network.network import bus_kva, phases_of
from hybrid_recon.network.phases import PhaseModel, Shunt

_FAILURES_NOTED = 500
_wirings: "WeakKeyDictionary[Circuit, Wiring]" = WeakKeyDictionary()


class Conductors(NamedTuple):
    """Those of all parts, in order."""

    branch: Array
    node: Array
    end: Array  # 0 at the first terminal, and 1 at the others
    is_phase: Array


@dataclass(frozen=True, eq=False)
class Wiring:
    model: PhaseModel
    pattern: Pattern
    conductors: Conductors
    needed: Array  # by node
    group: Array  # by node, as `supply` has them
    limit_a: Array  # by conductor
    template: Phases
    in_use: list[tuple[Array, Array]] = field(default_factory=list)  # `totals` and `failed`

    def fresh(self) -> Phases:
        """With working memory of its own, for one thread."""
        phases, nodal = self.template, self.template.nodal
        memory: tuple[str, ...] = ("closed", "stale", "lower", "upper", "inverse", "work")
        memory += ("voltage", "draws", "is_settled")
        memory += ("loads", "injections")  # A load case changes these, and the next two.
        own = "bands", "allowed_loadings", "loadings", "order", "row_of_node", "sections"
        self.in_use.append((phases.totals.copy(), np.zeros_like(phases.failed)))
        return phases.replacing(
            nodal=nodal.replacing(**{name: getattr(nodal, name).copy() for name in memory}),
            supply=phases.supply.replacing(has_supply=phases.supply.has_supply.copy()),
            **{name: getattr(phases, name).copy() for name in own},
            totals=self.in_use[-1][0],
            failed=self.in_use[-1][1],
        )

    def diverged_states(self, present: Array) -> list[Array] | None:
        """All on which the power flow has not settled, or None if they were too many to note."""
        states = {}
        for totals, failed in self.in_use:
            if totals["failures"][0] > len(failed):
                return None
            for row in failed[: totals["failures"][0]]:
                states[row.tobytes()] = present.copy()
                states[row.tobytes()][self.template.switches["edge"]] = row
        return list(states.values())


def wiring_of(circuit: Circuit) -> Wiring:
    if circuit not in _wirings:
        _wirings[circuit] = _wiring(circuit, cast(PhaseModel, phases_of(circuit.network)))
    return _wirings[circuit]


@lru_cache(4)
def _of_model(model: PhaseModel) -> tuple[Conductors, Array]:
    """Its conductors, and the nodes that were live when it was read."""
    rows = [
        (part.branch, node, place >= size, place % size < part.phases)
        for part in model.parts
        for size in [len(part.nodes) // part.terminals]
        for place, node in enumerate(part.nodes)
    ]
    table = np.array(rows, dtype=int).reshape(-1, 4).T
    return Conductors(table[0], table[1], table[2], table[3] != 0), live_nodes(model, model.closed)


def _wiring(circuit: Circuit, model: PhaseModel) -> Wiring:
    pattern, branches = pattern_of(model), circuit.network.branches
    conductors, needed = _of_model(model)
    closed = np.array([branch.closed for branch in branches], dtype=bool)
    movable = ~closed | np.array([branch.switchable for branch in branches], dtype=bool)
    is_on = [shunt.bus < 0 or bool(circuit.buses["is_source"][shunt.bus]) for shunt in model.shunts]
    sources = [
        s for s, on in zip(model.shunts, is_on, strict=True) if on and s.injected is not None
    ]
    supply, group = supply_of(model, movable, sources)
    moving = np.flatnonzero(movable & (circuit.edge_of_branch >= 0))
    bands = _bands(circuit, model, pattern, np.flatnonzero(needed), group)
    limit_a = _limits_a(circuit, conductors)
    gauges, terms = _gauges(pattern, conductors, limit_a)
    length_km = column(branches, "length_km", 0)[conductors.branch] * conductors.is_phase
    with np.errstate(divide="ignore"):
        km_gauges, km_terms = _gauges(pattern, conductors, 1 / length_km)
    poles = _poles(circuit)
    template = Phases(
        nodal=_nodal(circuit, model, pattern, np.concatenate([closed, is_on, [True]]), sources),
        supply=supply,
        switches=_records(SWITCH, edge=circuit.edge_of_branch[moving], owner=moving),
        bands=bands,
        witnesses=bands[np.unique(bands["group"], return_index=True)[1]],
        gauges=gauges,
        terms=terms,
        poles=poles,
        three_phase_buses=_three_phase_buses(circuit, model, pattern, needed),
        spans=_spans(circuit, model, pattern, needed),
        km_gauges=km_gauges,
        km_terms=km_terms,
        allowed_loadings=circuit.allowed_loadings,
        loadings=np.zeros(len(branches)),
        row_of_node=np.zeros(len(circuit.nodes), dtype=np.int64),
        order=np.zeros(len(circuit.nodes), dtype=np.int64),
        sections=np.zeros(2 * len(poles), dtype=np.int64),
        totals=np.zeros(1, TOTALS),
        failed=np.zeros((_FAILURES_NOTED, len(moving)), dtype=np.int8),
    )
    wiring = Wiring(model, pattern, conductors, needed, group, limit_a, template)
    is_as_read = circuit.cases is None and circuit.phase_loads is None
    if is_as_read and (circuit.nodes["v_min"][circuit.to_feed] < FADING_PU).any():
        template.totals["least_load_w"] = LEAST_SHARE_SERVED * _served_as_read_w(wiring)
    return wiring


def _served_as_read_w(wiring: Wiring) -> float:
    nodal = wiring.fresh().nodal
    nodal.closed[: len(wiring.model.closed)] = wiring.model.closed
    return 0.0 if np.isnan(solve_nodal(nodal)) else served_w(nodal)


def _poles(circuit: Circuit) -> Array:
    graph = cast(PhaseGraph, circuit.phase_graph)
    # A switch in a neutral has no pole. The last row keeps the list from being empty even so.
    rows = [(edge, *pair) for edge, pairs in graph.pairs.items() for pair in pairs] + [(0, -1, -2)]
    table = np.array([] if graph.follows_buses else rows, dtype=np.int64).reshape(-1, 3)
    ends = np.unique(table[:, 1:].ravel(), return_inverse=True)[1].reshape(-1, 2)
    node = circuit.edges["tail"][table[:, 0]]
    return _records(POLE, edge=table[:, 0], node=node, one=ends[:, 0], other=ends[:, 1])


def _records(kind: np.dtype[Any], **columns: Any) -> Array:
    records = np.zeros(len(next(iter(columns.values()))), kind)
    for name, values in columns.items():
        records[name] = values
    return records


def _nodal(
    circuit: Circuit, model: PhaseModel, pattern: Pattern, closed: Array, sources: list[Shunt]
) -> Nodal:
    place, count, loads = pattern.place, len(model.base_v), model.loads.copy()
    if circuit.phase_loads is None:
        loads["admittance"] += model.admittances_for(bus_kva(circuit.network) - model.bus_kva)
    else:
        loads["admittance"] = circuit.phase_loads
    loads["one"], loads["other"] = place[loads["one"]], place[loads["other"]]
    live = closed[pattern.shunts.owner]
    return Nodal(
        pivots=pattern.pivots,
        rows=pattern.rows,
        updates=pattern.updates,
        stamps=pattern.stamps,
        first_pivot=pattern.first_pivot,
        loads=loads,
        shunts=_records(
            SHUNT_ENTRY,
            y=pattern.shunts.value[live, 1],
            row=place[pattern.shunts.row[live]],
            column=place[pattern.shunts.column[live]],
        ),
        injections=_records(
            INJECTION,
            current=[current for source in sources for current in _injected(circuit, source)],
            node=[place[node] for source in sources for node in source.nodes],
            bus=[source.bus for source in sources for _ in source.nodes],
        ),
        copies=model.copies,
        closed=closed,
        stale=np.ones(count + 1, dtype=bool),
        lower=np.zeros(len(pattern.rows), dtype=complex),
        upper=np.zeros(len(pattern.rows), dtype=complex),
        inverse=np.zeros(count, dtype=complex),
        work=np.zeros((count, 2), dtype=complex),
        voltage=np.zeros(count + 1, dtype=complex),
        draws=_records(DRAW, y=pattern.load_y),
        is_settled=np.zeros(1, dtype=bool),
    )


def _injected(circuit: Circuit, source: Shunt) -> Array:
    """A three-phase source's `v_set` is a factor on its own setting, which a load case may give."""
    factor = 1.0 if circuit.phase_loads is None else circuit.buses["v_set"][source.bus]
    return factor * cast(Array, source.injected)


def _bands(
    circuit: Circuit, model: PhaseModel, pattern: Pattern, nodes: Array, group: Array
) -> Array:
    nodes = nodes[np.argsort(pattern.place[nodes])]
    buses, base_v = circuit.buses[model.bus_of_node[nodes]], model.base_v[nodes]
    return _records(
        VOLTAGE_BAND,
        low=np.where(buses["is_source"], 0, buses["v_min"] * base_v) ** 2,
        high=np.where(buses["is_source"], np.inf, buses["v_max"] * base_v) ** 2,
        per_volt=1 / base_v,
        node=pattern.place[nodes],
        group=group[nodes],
        bus=circuit.node_of_bus[model.bus_of_node[nodes]],
        own_bus=model.bus_of_node[nodes],
        is_phase=model.phase_of_node[nodes] <= 3,
    )


def _three_phase_buses(
    circuit: Circuit, model: PhaseModel, pattern: Pattern, needed: Array
) -> Array:
    nodes, places = (
        np.flatnonzero(needed & (model.phase_of_node <= 3)),
        np.full((len(circuit.buses), 3), -1),
    )
    places[model.bus_of_node[nodes], model.phase_of_node[nodes] - 1] = pattern.place[nodes]
    has_all = (places >= 0).all(axis=1)
    return _records(THREE_PHASE_BUS, bus=circuit.node_of_bus[has_all], nodes=places[has_all])


def _spans(circuit: Circuit, model: PhaseModel, pattern: Pattern, needed: Array) -> Array:
    branch, nodes = model.conductors[:, 0], model.conductors[:, 1:]
    is_phase = np.append(needed & (model.phase_of_node <= 3), False)  # Ground comes last.
    kept = is_phase[nodes].all(axis=1) & (circuit.edge_of_branch[branch] >= 0)
    branch, nodes = branch[kept], nodes[kept]
    return _records(
        SPAN,
        edge=circuit.edge_of_branch[branch],
        nodes=pattern.place[
            np.where(circuit.sections.flipped[branch, None], nodes[:, ::-1], nodes)
        ],
        per_volt=1 / model.base_v[nodes[:, 0]],
    )


def _limits_a(circuit: Circuit, conductors: Conductors) -> Array:
    """A transformer's rating is that of its first winding."""
    branches = circuit.network.branches
    to_a, from_a = column(branches, "max_a", np.inf), column(branches, "max_from_a")
    by_end = np.column_stack([np.where(np.isnan(from_a), to_a, from_a), to_a])
    return np.where(conductors.is_phase, by_end[conductors.branch, conductors.end], np.inf)


def _gauges(pattern: Pattern, conductors: Conductors, limit_a: Array) -> tuple[Array, Array]:
    entries, rated = pattern.parts, np.flatnonzero(np.isfinite(limit_a))
    kept = np.flatnonzero(np.isfinite(limit_a[entries.conductor]) & (entries.column >= 0))
    kept = kept[np.argsort(entries.conductor[kept], kind="stable")]
    ends = np.searchsorted(entries.conductor[kept], rated, side="right")
    weights = entries.value[kept, 1] / limit_a[entries.conductor[kept]]
    return (
        _records(GAUGE, first=np.append(0, ends)[:-1], end=ends, owner=conductors.branch[rated]),
        _records(TERM, weight=weights, node=pattern.place[entries.column[kept]]),
    )
