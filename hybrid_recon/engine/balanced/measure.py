"""A solved state, from either power flow, and the quantities read from it."""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.layout import KW_PER_UNIT
from hybrid_recon.engine.reading import Reading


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
    if solution.shifted:
        ends[:, 0] *= np.exp(-1j * edges["shift"])
    turned = solution.voltage * np.exp(1j * shift_by_node * (not solution.shifted))
    voltage = np.where(solution.fed, turned, np.nan)[circuit.node_of_bus]
    magnitude = abs(voltage)
    load = _load_at(circuit.buses, magnitude)
    current, power = _branch_ends(circuit, solution, ends)
    _fill_rated_couplers(circuit, np.nan_to_num(magnitude), np.nan_to_num(load), current, power)
    rated = np.isfinite(sections.limit).any(axis=1)
    is_own = ~circuit.buses["is_equivalent"][sections.to_bus]
    amperes = np.column_stack([sections.from_amperes, sections.to_amperes])
    return Reading(
        buses=circuit.buses,
        v_low=magnitude,
        v_high=magnitude,
        angle_deg=np.degrees(np.angle(voltage)),
        end_kva=KW_PER_UNIT * np.where(sections.flipped[:, None], power[:, ::-1], power),
        amperes=(current * amperes).max(axis=1),
        loading=np.where(rated, (current / sections.limit).max(axis=1), np.nan),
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
    known = np.flatnonzero(circuit.edge_of_branch >= 0)
    edge = circuit.edge_of_branch[known]
    state = solution.state[edge]
    weights = circuit.sections.end_current_weights(known, circuit.edges[edge])
    inputs = np.column_stack([solution.current, ends])[edge]
    through = np.einsum("bek,bk->be", weights, inputs) * [1, -1]
    dangling = circuit.shunts[edge, :, state] * ends[edge]
    current = np.full((len(circuit.edge_of_branch), 2), np.nan, dtype=complex)
    current[known] = np.where((state == 0)[:, None], through, dangling)
    power = current.copy()
    power[known] = ends[edge] * current[known].conj()
    return abs(current), power


def _fill_rated_couplers(
    circuit: Circuit, magnitude: Array, load: Array, current: Array, power: Array
) -> None:
    """Inside a node, Kirchhoff's law gives each coupler's flow. Equal paths share it equally."""
    sections, merged, buses = circuit.sections, circuit.merged_couplers, circuit.buses
    node_of_coupler = circuit.node_of_bus[sections.from_bus[merged]]
    rated_nodes = np.unique(node_of_coupler[np.isfinite(sections.limit[merged]).any(axis=1)])
    if not len(rated_nodes):
        return
    drawn = load - buses["generation"] * (magnitude > 0) + buses["shunt"].conj() * magnitude**2
    for end, at_bus in enumerate((sections.from_bus, sections.to_bus)):
        np.add.at(drawn, at_bus, np.nan_to_num(power[:, end]))
    for node in rated_nodes:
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
