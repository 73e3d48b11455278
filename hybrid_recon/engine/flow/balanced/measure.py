"""A solved state, from either power flow, and the quantities read from it."""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.flow.reading import Reading
from hybrid_recon.engine.native.arrays import (
    Array,
    ComplexBlocks,
    Complexes,
    ComplexRows,
    FloatRows,
    Integers,
    SwitchStates,
)
from hybrid_recon.engine.native.jit import kernel
from hybrid_recon.engine.native.layout import KW_PER_UNIT


@dataclass(frozen=True, eq=False)
class Solution:
    state: Array
    voltage: Array  # of each node; 0 where it is unfed
    current: Array  # through each edge's series impedance, from tail to head
    shifted: bool  # whether the angles include phase shifts, which a sweep can leave out

    @property
    def fed(self) -> Array:
        return self.voltage != 0


def measure(circuit: Circuit, solution: Solution, shift_by_node: Array | float = 0.0) -> Reading:
    """`shift_by_node` is the phase shift, in radians, that a sweep has left out."""
    edges, sections = circuit.edges, circuit.sections
    ends = np.stack([solution.voltage[edges["tail"]], solution.voltage[edges["head"]]], axis=1)
    turned = solution.voltage
    if not solution.shifted:
        turned = turned * np.exp(1j * shift_by_node)
    elif edges["shift"].any():
        ends[:, 0] *= np.exp(-1j * edges["shift"])
    voltage = np.where(solution.fed, turned, np.nan)[circuit.node_of_bus]
    magnitude = abs(voltage)
    load = _load_at(circuit.buses, magnitude)
    current, power = _branch_ends(circuit, solution, ends)
    _fill_rated_couplers(circuit, magnitude, load, current, power)
    is_own = ~circuit.buses["is_equivalent"][sections.to_bus]
    loading = np.maximum(*(current / sections.limit).T)
    return Reading(
        buses=circuit.buses,
        v_low=magnitude,
        v_high=magnitude,
        angle_deg=np.degrees(np.angle(voltage)),
        end_kva=KW_PER_UNIT * np.where(sections.flipped[:, None], power[:, ::-1], power),
        amperes=np.maximum(
            current[:, 0] * sections.from_amperes, current[:, 1] * sections.to_amperes
        ),
        loading=np.where(sections.is_rated, loading, np.nan),
        allowed_loading=circuit.allowed_loadings,
        transit_kw=_transit(edges, ends, solution.current) * KW_PER_UNIT,
        loss_kw=float(np.nansum(power.real[is_own])) * KW_PER_UNIT,
        load_kw=float(np.nansum(load.real)) * KW_PER_UNIT,
        edge_amperes=abs(solution.current) * edges["amperes"],
    )


def _load_at(buses: Array, magnitude: Array) -> Array:
    by_voltage = buses["current_load"] + buses["impedance_load"] * magnitude
    return buses["power_load"] + by_voltage * magnitude


def _branch_ends(circuit: Circuit, solution: Solution, ends: Array) -> tuple[Array, Array]:
    """[branch, end]: the size of the current, and the power that flows into the branch."""
    edge = circuit.edge_of_branch
    current, power = np.full((len(edge), 2), np.nan), np.full((len(edge), 2), np.nan, complex)
    solved = solution.state, solution.current, ends
    _fill_branch_ends(edge, circuit.end_current_weights, circuit.shunts, *solved, current, power)
    return current, power


@kernel
def _fill_branch_ends(
    edge_of_branch: Integers,
    weights: ComplexBlocks,
    shunts: ComplexBlocks,
    state: SwitchStates,
    series: Complexes,
    ends: ComplexRows,
    current: FloatRows,
    power: ComplexRows,
) -> None:
    for branch in range(len(edge_of_branch)):
        edge = edge_of_branch[branch]
        for end in range(2 if edge >= 0 else 0):
            inflow = shunts[edge, end, state[edge]] * ends[edge, end]
            if not state[edge]:
                through = weights[branch, end, 0] * series[edge]
                through += weights[branch, end, 1] * ends[edge, 0]
                through += weights[branch, end, 2] * ends[edge, 1]
                inflow = -through if end else through
            current[branch, end] = np.sqrt(squared(inflow))
            power[branch, end] = ends[edge, end] * inflow.conjugate()


def _fill_rated_couplers(
    circuit: Circuit, magnitude: Array, load: Array, current: Array, power: Array
) -> None:
    """Inside a node, Kirchhoff's law gives each coupler's flow. Equal paths share it equally."""
    sections, merged, buses = circuit.sections, circuit.merged_couplers, circuit.buses
    if not (is_rated := sections.is_rated[merged]).any():
        return
    node_of_coupler = circuit.node_of_bus[sections.from_bus[merged]]
    magnitude, load = np.nan_to_num(magnitude), np.nan_to_num(load)
    drawn = load - buses["generation"] * (magnitude > 0) + buses["shunt"].conj() * magnitude**2
    for end, at_bus in enumerate((sections.from_bus, sections.to_bus)):
        np.add.at(drawn, at_bus, np.nan_to_num(power[:, end]))
    for node in np.unique(node_of_coupler[is_rated]):
        couplers = merged[node_of_coupler == node]
        balanced = np.flatnonzero((circuit.node_of_bus == node) & ~buses["is_source"])[:, None]
        arrives = 1.0 * (sections.to_bus[couplers] == balanced)
        arrives -= sections.from_bus[couplers] == balanced
        flow = np.linalg.lstsq(arrives, drawn[balanced[:, 0]])[0]
        power[couplers] = flow[:, None] * [1, -1]
        current[couplers] = abs(flow[:, None]) / (magnitude[sections.to_bus[couplers[0]]] or 1)


def _transit(edges: Array, ends: Array, current: Array) -> Array:
    """The active power that each edge delivers, whichever way it flows."""
    at_tail = (ends[:, 0] / edges["ratio"] * current.conj()).real
    at_head = (ends[:, 1] * current.conj()).real
    return np.maximum(np.maximum(at_head, -at_tail), 0)
