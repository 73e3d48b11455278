"""Measures of the voltages: their deviations from 1 pu, their extremes, and their stability.

The compiled functions are each a `FeederTotal`. A balanced feeder's nodes are the first `row_count`
of `engine.rows`, where row 0 is the source. A row's voltage `v`, current `j` and impedance `z` are
referred to the source's side of all transformers, and its `gain` refers a voltage back.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.flow.unbalanced.judge import PhasedEngine, is_fed
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import Engine, FeederRecord
from hybrid_recon.engine.study.measures.measure import FeederTotal, Measure

VoltageTerm = Callable[[Any], Any]  # a function of a voltage in pu, or of an array of them


def _of_voltages(
    name: str, unit: str, term: VoltageTerm, is_maximum: bool = False, **other_fields: Any
) -> Measure:
    """Make the measure that is the sum, or the maximum, of a term for each fed bus's voltage."""
    combine = np.max if is_maximum else np.sum
    compiled_term = inner(term)
    return Measure(
        name,
        unit,
        of_flow=lambda flow: combine(term(flow.voltages), initial=0),
        of_feeder=_over_buses(compiled_term, is_maximum),
        of_phases=_over_phases(compiled_term, is_maximum),
        of_voltage=term,
        is_maximum=is_maximum,
        **other_fields,
    )


def _over_buses(term: VoltageTerm, is_maximum: bool) -> FeederTotal:
    """Make the sum, or the maximum, of a compiled term over a balanced feeder's buses."""

    @inner
    def total_of(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
        total = 0.0
        for row in engine.rows[1:row_count]:
            value = term(np.sqrt(squared(engine.places[row.node].voltage)))
            if is_maximum:
                total = max(total, value)
            else:
                total += value * engine.nodes[row.node].buses  # A node may hold several buses.
        return total

    return total_of


def _over_phases(term: VoltageTerm, is_maximum: bool) -> FeederTotal:
    """Make the sum, or the maximum, of a compiled term over each phase of each fed bus."""

    @inner
    def total_of(engine: PhasedEngine, feeder: FeederRecord, row_count: int) -> float:
        voltage = engine.phases.nodal.voltage
        total = 0.0
        for band in engine.phases.bands:  # Each is a voltage between two conductors, with limits.
            if band.is_phase and is_fed(engine, band.bus):
                volts = np.sqrt(squared(voltage[band.node] - voltage[band.reference]))
                value = term(volts * band.per_volt)
                total = max(total, value) if is_maximum else total + value
        return total

    return total_of


def _within_deviation(circuit: Circuit, deviation_pu: float) -> Circuit:
    """Return the circuit with its voltage limits no further than this from 1 pu."""
    nodes = circuit.nodes.copy()
    nodes["v_min"] = np.maximum(nodes["v_min"], 1 - deviation_pu)
    nodes["v_max"] = np.minimum(nodes["v_max"], 1 + deviation_pu)
    return replace(circuit, nodes=nodes)


MAX_DEVIATION = _of_voltages(
    "max_deviation",
    "pu",
    lambda v: abs(1 - v),
    help="the largest deviation of a voltage from 1 pu",
    as_limits=_within_deviation,
    is_maximum=True,
)
SUM_DEVIATION = _of_voltages(
    "sum_deviation",
    "pu",
    lambda v: abs(1 - v),
    help="the sum of the voltages' deviations from 1 pu",
    in_milp=lambda milp: milp.of_groups("sum_deviation"),
)
SQUARED_DEVIATION = _of_voltages(
    "squared_deviation",
    "",
    lambda v: (1 - v) ** 2,
    help="the sum of the squares of the voltages' deviations from 1 pu",
    in_milp=lambda milp: milp.of_groups("squared_deviation"),
)

# These two serve the standard deviation of the voltages.
SIGNED_DEVIATION = _of_voltages("signed_deviation", "pu", lambda v: 1 - v)
VOLTAGE_COUNT = _of_voltages("voltages", "", lambda v: 1 + 0 * v)  # 1, in the shape of v

# These two give the extreme voltages in each row of a profile.
INVERSE_V_MIN = _of_voltages("inverse_v_min", "", lambda v: 1 / v, is_maximum=True)
V_MAX = _of_voltages("v_max", "pu", lambda v: v, is_maximum=True)


def _inverse_vsi_of_flow(flow: Solved) -> float:
    """Give the largest inverse voltage stability index of any edge that feeds a node.

    The index is the discriminant of the equation for the receiving voltage V, whose two roots are
    |V|² and |zI|². So it is the square of their difference.
    """
    circuit = flow.circuit
    fed_nodes = np.flatnonzero(flow.topology.up >= 0)
    feeding = flow.topology.up[fed_nodes]
    edges = circuit.edges[feeding]
    if by_phase := flow.reading.by_phase:
        receiving_end = np.where(edges["head"] == fed_nodes, 1, 0)
        return float(np.fmax.reduce(by_phase.inverse_vsi[feeding, receiving_end], initial=0))
    v_pu = np.zeros(len(circuit.nodes))
    v_pu[circuit.node_of_bus] = flow.reading.v_low
    # The impedance sees the tail's voltage divided by the edge's ratio.
    received_pu = v_pu[fed_nodes] / np.where(edges["tail"] == fed_nodes, edges["ratio"], 1)
    drop_pu = abs(edges["z"]) * flow.reading.edge_amperes[feeding] / edges["amperes"]
    return float(((received_pu**2 - drop_pu**2) ** -2).max(initial=0))


@inner
def _inverse_vsi_of_feeder(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
    """Give the largest inverse of the index (|V|² - |zI|²)² of any edge of a balanced feeder."""
    largest = 0.0
    for row in engine.rows[1:row_count]:
        # The impedance lies on the head's side of the edge's ratio.
        is_head = engine.edges[row.edge].head == row.node
        gain = row.gain if is_head else engine.rows[row.up].gain
        index = ((squared(row.v) - squared(row.z * row.j)) * gain**2) ** 2
        largest = max(largest, 1 / index)
    return largest


@inner
def _inverse_vsi_of_phases(engine: PhasedEngine, feeder: FeederRecord, row_count: int) -> float:
    """Give the largest inverse voltage stability index of any phase of any line in the tree.

    The index is (|V|² - |ΔV|²)², of the voltage at the receiving end and the drop, in pu.
    """
    voltage = engine.phases.nodal.voltage
    largest = 0.0
    for span in engine.phases.spans:  # Each is one phase of a line, from its tail to its head.
        edge = engine.edges[span.edge]
        feeds_head = span.edge == engine.up[edge.head]
        if feeds_head or span.edge == engine.up[edge.tail]:
            drop = voltage[span.nodes[0]] - voltage[span.nodes[1]]
            received = voltage[span.nodes[1 if feeds_head else 0]]
            index = ((squared(received) - squared(drop)) * span.per_volt**2) ** 2
            largest = max(largest, 1 / index)
    return largest


INVERSE_VSI = Measure(
    "inverse_vsi",
    "",
    help="the inverse of the least voltage stability index",
    of_flow=_inverse_vsi_of_flow,
    of_feeder=_inverse_vsi_of_feeder,
    of_phases=_inverse_vsi_of_phases,
    is_maximum=True,
)
