"""A solved three-phase state, by the owner's buses and branches."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.reading import ByPhase, Reading
from hybrid_recon.engine.flow.unbalanced.judge import Phases, set_switches
from hybrid_recon.engine.flow.unbalanced.nodal import served_w, solve_nodal
from hybrid_recon.engine.flow.unbalanced.pattern import CLOSED, OPEN
from hybrid_recon.engine.flow.unbalanced.wiring import Wiring, wiring_of
from hybrid_recon.engine.native.arrays import (
    Complexes,
    ComplexRows,
    Flags,
    FloatRows,
    Floats,
    Integers,
    SwitchStates,
)
from hybrid_recon.network.phases import GROUND, LAST_PHASE, NodeVoltages

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))  # by 0°, 120° and 240°


class _BusVoltages(NamedTuple):
    """By bus, in pu. NaN stands for a bus that is not fed, or a phase that it does not have."""

    lowest: Floats  # of all its limited voltages
    highest: Floats
    angle_deg: Floats  # of its first phase
    by_phase: ComplexRows  # [bus, phase], complex


def read_phases(
    circuit: Circuit, phases: Phases, state: SwitchStates, fed: Flags
) -> Reading | None:
    """Solve any state, radial or meshed, or return None. `fed` is by the circuit's node."""
    wiring = wiring_of(circuit)
    nodal = phases.nodal
    set_switches(phases, circuit.edges, state)
    loss_w = solve_nodal(nodal)
    if np.isnan(loss_w):
        return None
    bus_of_node = wiring.model.bus_of_node
    needs_supply = wiring.is_live & fed[circuit.node_of_bus[bus_of_node]]
    is_dead = needs_supply & ~phases.supply.has_supply[wiring.group]
    least_load_kw = 0.0  # A state that sheds load is not held to it.
    if fed[circuit.to_feed].all():
        least_load_kw = float(phases.totals["least_load_w"][0]) / 1000
    return replace(
        measure_phases(circuit, nodal.voltage[wiring.pattern.place], nodal.closed, fed),
        loss_kw=loss_w / 1000,
        load_kw=served_w(nodal) / 1000,
        least_load_kw=least_load_kw,
        dead_phases=tuple(np.unique(bus_of_node[is_dead]).tolist()),
    )


def measure_phases(circuit: Circuit, voltage: NodeVoltages, closed: Flags, fed: Flags) -> Reading:
    """Work out all figures from each node's voltage, with ground's last.

    `closed` is by branch, and `fed` by the circuit's node.
    """
    wiring = wiring_of(circuit)
    conductors = wiring.conductors
    branch_count = len(circuit.edge_of_branch)
    buses = _bus_voltages(wiring, voltage, fed[circuit.node_of_bus])
    current = _currents(wiring, voltage, closed)

    end_kva = np.zeros((branch_count, 2), dtype=complex)
    conductor_kva = wiring.model.copies * voltage[conductors.node] * current.conj() / 1000
    np.add.at(end_kva, (conductors.branch, conductors.end), conductor_kva)
    is_phase = conductors.is_phase
    amperes = _largest(branch_count, conductors.branch[is_phase], abs(current[is_phase]))
    is_rated = np.isfinite(wiring.rating_a)
    loading = abs(current) * closed[conductors.branch] / wiring.rating_a
    return Reading(
        buses=circuit.buses,
        v_low=buses.lowest,
        v_high=buses.highest,
        angle_deg=buses.angle_deg,
        end_kva=end_kva,
        amperes=amperes,
        loading=_largest(branch_count, conductors.branch[is_rated], loading[is_rated]),
        allowed_loading=circuit.allowed_loadings,
        transit_kw=np.zeros(len(circuit.edges)),
        edge_amperes=np.nan_to_num(amperes)[circuit.branch_of_edge],
        loss_kw=float(end_kva.real.sum()),
        load_kw=0.0,
        by_phase=ByPhase(
            v_pu=abs(buses.by_phase),
            amperes=_phase_amperes(wiring, current, branch_count),
            unbalance=_unbalance(buses.by_phase),
            inverse_vsi=_inverse_vsi(wiring, voltage, len(circuit.edges)),
        ),
    )


def _bus_voltages(wiring: Wiring, voltage: NodeVoltages, is_fed_bus: Flags) -> _BusVoltages:
    model = wiring.model
    limited = wiring.limited
    count = len(is_fed_bus)
    bus = model.bus_of_node[limited.node]
    phase = model.phase_of_node[limited.node]
    v_pu = (voltage[limited.node] - voltage[limited.reference]) / limited.base_v
    is_fed = is_fed_bus[bus]

    of_phases = np.flatnonzero(is_fed & limited.is_phase_voltage)
    fed_buses, first = np.unique(bus[of_phases], return_index=True)
    angle_deg = np.full(count, np.nan)
    angle_deg[fed_buses] = np.angle(v_pu[of_phases[first]], deg=True)
    shown = of_phases[phase[of_phases] <= LAST_PHASE]
    by_phase = np.full((count, 3), np.nan, dtype=complex)
    by_phase[bus[shown], phase[shown] - 1] = v_pu[shown]
    return _BusVoltages(
        lowest=-_largest(count, bus[is_fed], -abs(v_pu[is_fed])),
        highest=_largest(count, bus[is_fed], abs(v_pu[is_fed])),
        angle_deg=angle_deg,
        by_phase=by_phase,
    )


def _currents(wiring: Wiring, voltage: NodeVoltages, closed: Flags) -> Complexes:
    """Give the current into each conductor of each part."""
    entries = wiring.pattern.parts
    count = len(wiring.conductors.node)
    y = np.where(closed[entries.owner], entries.value[:, CLOSED], entries.value[:, OPEN])
    terms = y * voltage[entries.column]
    real = np.bincount(entries.conductor, terms.real, count)
    imaginary = np.bincount(entries.conductor, terms.imag, count)
    return real + 1j * imaginary


def _largest(count: int, places: Integers, values: Floats) -> Floats:
    """Give the largest of the values at each of `count` places, or NaN where there is none."""
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, places, values)
    return np.where(np.isinf(largest), np.nan, largest)


def _phase_amperes(wiring: Wiring, current: Complexes, branch_count: int) -> FloatRows:
    """Give the currents at each branch's first terminal, as [branch, phase]."""
    conductors = wiring.conductors
    phase = wiring.model.phase_of_node[conductors.node]
    is_shown = (conductors.node != GROUND) & (conductors.end == 0) & (phase <= LAST_PHASE)
    amperes = np.full((branch_count, 3), np.nan)
    amperes[conductors.branch[is_shown], phase[is_shown] - 1] = abs(current[is_shown])
    return amperes


def _inverse_vsi(wiring: Wiring, voltage: NodeVoltages, edge_count: int) -> FloatRows:
    """Give the inverse voltage stability index of each edge's weakest phase, as [edge, end].

    The index is (|V|² - |ΔV|²)², of the voltage at the receiving end and the drop, in pu.
    """
    spans = wiring.template.spans
    by_pivot = np.empty_like(voltage)
    by_pivot[wiring.pattern.place] = voltage
    ends_pu = by_pivot[spans["nodes"]] * spans["per_volt"][:, None]
    index = (abs(ends_pu) ** 2 - abs(np.diff(ends_pu)) ** 2) ** 2
    inverse = 1 / np.maximum(index, 1e-300)
    return np.column_stack([_largest(edge_count, spans["edge"], at_end) for at_end in inverse.T])


def _unbalance(by_phase: ComplexRows) -> Floats:
    """Give each bus's ratio of negative to positive sequence, whichever way the phases turn."""
    forwards = abs(by_phase @ _TURNS)
    backwards = abs(by_phase @ _TURNS.conj())
    return np.minimum(forwards, backwards) / np.maximum(np.maximum(forwards, backwards), 1e-12)
