"""A solved three-phase state, by the owner's buses and branches."""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.reading import ByPhase, Reading
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.unbalanced.judge import Phases, set_switches
from hybrid_recon.engine.unbalanced.nodal import served_w, solve_nodal
from hybrid_recon.engine.unbalanced.wiring import Wiring, wiring_of

_TURN = np.exp(2j * np.pi / 3 * np.arange(3))


def read_phases(circuit: Circuit, phases: Phases, state: Array, fed: Array) -> Reading | None:
    """Any state, radial or meshed. `fed` is by the circuit's node. None if it diverges."""
    wiring, nodal = wiring_of(circuit), phases.nodal
    set_switches(phases, circuit.edges, state)
    if np.isnan(loss_w := solve_nodal(nodal)):
        return None
    reading = measure_phases(circuit, nodal.voltage[wiring.pattern.place], nodal.closed, fed)
    on_fed_bus = wiring.needed & fed[circuit.node_of_bus[wiring.model.bus_of_node]]
    dead = np.flatnonzero(on_fed_bus & ~phases.supply.has_supply[wiring.group])
    return replace(
        reading,
        loss_kw=loss_w / 1000,
        load_kw=served_w(nodal) / 1000,
        least_load_kw=float(phases.totals["least_load_w"][0]) / 1000 * fed[circuit.to_feed].all(),
        dead_phases=tuple(np.unique(wiring.model.bus_of_node[dead]).tolist()),
    )


def measure_phases(circuit: Circuit, voltage: Array, closed: Array, fed: Array) -> Reading:
    """From each node's voltage, with ground's last, and whether each branch is closed."""
    wiring, buses = wiring_of(circuit), len(circuit.buses)
    model, conductors, count = wiring.model, wiring.conductors, len(circuit.edge_of_branch)
    nodes = np.flatnonzero(wiring.needed & fed[circuit.node_of_bus[model.bus_of_node]])
    bus, v_pu = model.bus_of_node[nodes], voltage[nodes] / model.base_v[nodes]
    by_phase = np.full((buses, 3), np.nan, dtype=complex)
    usual = model.phase_of_node[nodes] <= 3
    by_phase[bus[usual], model.phase_of_node[nodes][usual] - 1] = v_pu[usual]
    angle_deg = np.full(buses, np.nan)
    angle_deg[bus[::-1]] = np.degrees(np.angle(v_pu[::-1]))  # of each bus's first node
    current = _currents(wiring, voltage, closed)
    end_kva = np.zeros((count, 2), dtype=complex)
    np.add.at(
        end_kva,
        (conductors.branch, conductors.end),
        model.copies * voltage[conductors.node] * current.conj() / 1000,
    )
    rated = np.isfinite(wiring.limit_a)
    loading = (abs(current) * closed[conductors.branch] / wiring.limit_a)[rated]
    amperes = _largest(
        count, conductors.branch[conductors.is_phase], abs(current[conductors.is_phase])
    )
    return Reading(
        buses=circuit.buses,
        v_low=-_largest(buses, bus, -abs(v_pu)),
        v_high=_largest(buses, bus, abs(v_pu)),
        angle_deg=angle_deg,
        end_kva=end_kva,
        amperes=amperes,
        loading=_largest(count, conductors.branch[rated], loading),
        allowed_loading=circuit.allowed_loadings,
        transit_kw=np.zeros(len(circuit.edges)),
        edge_amperes=np.nan_to_num(amperes)[circuit.branch_of_edge],
        loss_kw=float(end_kva.real.sum()),
        load_kw=0.0,
        by_phase=ByPhase(
            abs(by_phase),
            _phase_amperes(wiring, current, count),
            _unbalance(by_phase),
            _inverse_vsi(wiring, voltage, len(circuit.edges)),
        ),
    )


def _currents(wiring: Wiring, voltage: Array, closed: Array) -> Array:
    """Into each conductor of each part."""
    entries, size = wiring.pattern.parts, len(wiring.conductors.node)
    terms = (
        np.where(closed[entries.owner], entries.value[:, 1], entries.value[:, 0])
        * voltage[entries.column]
    )
    return np.bincount(entries.conductor, terms.real, size) + 1j * np.bincount(
        entries.conductor, terms.imag, size
    )


def _largest(count: int, places: Array, values: Array) -> Array:
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, places, values)
    return np.where(np.isinf(largest), np.nan, largest)


def _phase_amperes(wiring: Wiring, current: Array, count: int) -> Array:
    conductors, amperes = wiring.conductors, np.full((count, 3), np.nan)
    phase = wiring.model.phase_of_node[conductors.node]
    shown = (conductors.node >= 0) & (conductors.end == 0) & (phase <= 3)
    amperes[conductors.branch[shown], phase[shown] - 1] = abs(current[shown])
    return amperes


def _inverse_vsi(wiring: Wiring, voltage: Array, edges: int) -> Array:
    spans, by_pivot = wiring.template.spans, np.empty_like(voltage)
    by_pivot[wiring.pattern.place] = voltage
    ends = by_pivot[spans["nodes"]] * spans["per_volt"][:, None]
    index = (abs(ends) ** 2 - abs(np.diff(ends)) ** 2) ** 2
    inverse = 1 / np.maximum(index, 1e-300)
    return np.column_stack([_largest(edges, spans["edge"], own) for own in inverse.T])


def _unbalance(by_phase: Array) -> Array:
    """The negative-sequence voltage as a share of the positive, whichever way the phases turn."""
    forwards, backwards = abs(by_phase @ _TURN), abs(by_phase @ _TURN.conj())
    return np.minimum(forwards, backwards) / np.maximum(np.maximum(forwards, backwards), 1e-12)
