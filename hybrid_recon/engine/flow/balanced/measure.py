"""The voltages and currents of a balanced power flow, and the quantities read from them.

A power flow works on nodes and edges, in per unit. A `Reading` is by the owner's buses and
branches, in the owner's units. An edge's end 0 is its tail, and its end 1 its head.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.circuit import BusTable, Circuit
from hybrid_recon.engine.circuit.sections import FROM_END, TO_END, CurrentWeights, EndShunts
from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.flow.reading import Reading
from hybrid_recon.engine.native.arrays import (
    Complexes,
    ComplexRows,
    Flags,
    FloatRows,
    Floats,
    Integers,
    SwitchStates,
)
from hybrid_recon.engine.native.jit import kernel
from hybrid_recon.engine.native.layout import KW_PER_UNIT, EdgeTable


@dataclass(frozen=True, eq=False)
class Phasors:
    """The complex voltages and currents that a power flow has found for a configuration."""

    state: SwitchStates
    voltage: Complexes  # of each node; 0 where it is unfed
    current: Complexes  # through each edge's series impedance, from tail to head
    shifted: bool  # whether the angles include phase shifts, which a sweep can leave out

    @property
    def fed(self) -> Flags:
        """By node: whether it has a voltage."""
        return self.voltage != 0


def measure(circuit: Circuit, phasors: Phasors, shift_by_node: Floats | float = 0.0) -> Reading:
    """Read the owner's voltages, currents, loadings and loss from the result of a power flow.

    `shift_by_node` is the phase shift in radians, which is added if the phasors leave it out.
    """
    sections = circuit.sections
    node_voltage = phasors.voltage
    if not phasors.shifted:
        node_voltage = node_voltage * np.exp(1j * shift_by_node)
    bus_voltage = np.where(phasors.fed, node_voltage, np.nan)[circuit.node_of_bus]
    v_pu = abs(bus_voltage)
    load = _load_at(circuit.buses, v_pu)

    end_voltage = _end_voltages(circuit.edges, phasors)
    current, power = _branch_ends(circuit, phasors, end_voltage)
    _fill_rated_couplers(circuit, v_pu, load, current, power)
    loading = np.maximum(*(current / sections.limit).T)
    from_amperes = current[:, FROM_END] * sections.from_amperes
    to_amperes = current[:, TO_END] * sections.to_amperes
    power_by_owners_ends = np.where(sections.flipped[:, None], power[:, ::-1], power)
    # The loss behind a voltage that stands for an outside grid is not the owner's.
    counts_as_loss = ~circuit.buses["is_equivalent"][sections.to_bus]
    return Reading(
        buses=circuit.buses,
        v_low=v_pu,
        v_high=v_pu,
        angle_deg=np.degrees(np.angle(bus_voltage)),
        end_kva=KW_PER_UNIT * power_by_owners_ends,
        amperes=np.maximum(from_amperes, to_amperes),
        loading=np.where(sections.is_rated, loading, np.nan),
        allowed_loading=circuit.allowed_loadings,
        transit_kw=_transit(circuit.edges, end_voltage, phasors.current) * KW_PER_UNIT,
        loss_kw=float(np.nansum(power.real[counts_as_loss])) * KW_PER_UNIT,
        load_kw=float(np.nansum(load.real)) * KW_PER_UNIT,
        edge_amperes=abs(phasors.current) * circuit.edges["amperes"],
    )


def _end_voltages(edges: EdgeTable, phasors: Phasors) -> ComplexRows:
    """Give the voltage at each end of each edge, with the edge's own phase shift taken out."""
    voltage = np.stack([phasors.voltage[edges["tail"]], phasors.voltage[edges["head"]]], axis=1)
    if phasors.shifted and edges["shift"].any():
        voltage[:, FROM_END] *= np.exp(-1j * edges["shift"])
    return voltage


def _load_at(buses: BusTable, v_pu: Floats) -> Complexes:
    """Give the power that each bus's load draws at its voltage: S = S_p + S_i·v + S_z·v²."""
    by_voltage = buses["current_load"] + buses["impedance_load"] * v_pu
    return buses["power_load"] + by_voltage * v_pu


def _branch_ends(
    circuit: Circuit, phasors: Phasors, end_voltage: ComplexRows
) -> tuple[FloatRows, ComplexRows]:
    """Give the size of the current, and the power that flows in, by [branch, end].

    Both are NaN for a branch that is in no edge.
    """
    shape = (len(circuit.edge_of_branch), 2)
    current = np.full(shape, np.nan)
    power = np.full(shape, np.nan, complex)
    _fill_branch_ends(
        circuit.edge_of_branch,
        circuit.end_current_weights,
        circuit.shunts,
        phasors.state,
        phasors.current,
        end_voltage,
        current,
        power,
    )
    return current, power


@kernel
def _fill_branch_ends(
    edge_of_branch: Integers,
    weights: CurrentWeights,
    shunts: EndShunts,
    state: SwitchStates,
    series_current: Complexes,
    end_voltage: ComplexRows,
    current: FloatRows,
    power: ComplexRows,
) -> None:
    """Fill in the size of the `current`, and the `power` that flows in, at each branch's ends.

    A closed branch's current is a sum of its edge's series current and two end voltages, each times
    its weight. An open one draws only what its shunt does at that end.
    """
    for branch in range(len(edge_of_branch)):
        edge = edge_of_branch[branch]
        if edge < 0:
            continue
        for end in range(2):
            is_open = state[edge] != 0
            if is_open:
                inflow = shunts[edge, end, state[edge]] * end_voltage[edge, end]
            else:
                towards_head = weights[branch, end, 0] * series_current[edge]
                towards_head += weights[branch, end, 1] * end_voltage[edge, 0]
                towards_head += weights[branch, end, 2] * end_voltage[edge, 1]
                inflow = towards_head if end == 0 else -towards_head
            current[branch, end] = np.sqrt(squared(inflow))
            power[branch, end] = end_voltage[edge, end] * inflow.conjugate()


def _fill_rated_couplers(
    circuit: Circuit, v_pu: Floats, load: Complexes, current: FloatRows, power: ComplexRows
) -> None:
    """Fill in the `current` and `power` of the couplers inside each node that has a rated one.

    The power flow does not see them, but Kirchhoff's law at the node's buses gives their flows.
    Where couplers form a loop, least squares lets equal paths share the flow equally.
    """
    sections = circuit.sections
    merged = circuit.merged_couplers
    is_rated = sections.is_rated[merged]
    if not is_rated.any():
        return
    v_pu = np.nan_to_num(v_pu)
    drawn = _drawn_from_couplers(circuit, v_pu, load, power)
    node_of_coupler = circuit.node_of_bus[sections.from_bus[merged]]
    for node in np.unique(node_of_coupler[is_rated]):
        couplers = merged[node_of_coupler == node]
        # A source gives whatever is missing, so it has no equation.
        buses = np.flatnonzero((circuit.node_of_bus == node) & ~circuit.buses["is_source"])
        arrives = np.where(sections.to_bus[couplers] == buses[:, None], 1.0, 0.0)
        leaves = np.where(sections.from_bus[couplers] == buses[:, None], 1.0, 0.0)
        flow = np.linalg.lstsq(arrives - leaves, drawn[buses])[0]
        power[couplers] = flow[:, None] * [1, -1]  # in at the from end, and out at the to end
        node_v_pu = v_pu[sections.to_bus[couplers[0]]] or 1  # An unfed node has no flow.
        current[couplers] = abs(flow[:, None]) / node_v_pu


def _drawn_from_couplers(
    circuit: Circuit, v_pu: Floats, load: Complexes, power: ComplexRows
) -> Complexes:
    """Give the power that each bus's load, generation, shunt and edges together take from it."""
    buses = circuit.buses
    generation = np.where(v_pu > 0, buses["generation"], 0)
    drawn = np.nan_to_num(load) - generation + buses["shunt"].conj() * v_pu**2
    np.add.at(drawn, circuit.sections.from_bus, np.nan_to_num(power[:, FROM_END]))
    np.add.at(drawn, circuit.sections.to_bus, np.nan_to_num(power[:, TO_END]))
    return drawn


def _transit(edges: EdgeTable, end_voltage: ComplexRows, series_current: Complexes) -> Floats:
    """Give the active power that each edge delivers, whichever way it flows."""
    entering_at_tail = (end_voltage[:, FROM_END] / edges["ratio"] * series_current.conj()).real
    leaving_at_head = (end_voltage[:, TO_END] * series_current.conj()).real
    return np.maximum(np.maximum(leaving_at_head, -entering_at_tail), 0)
