"""A tap on the winding at a source, as a range of that source's voltage.

The transformer sees the source's voltage over its ratio. So moving the tap is the same as scaling
that voltage, for this transformer alone. See "Taps" in docs/bound.md.
"""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.edges import links_of
from hybrid_recon.engine.circuit.sections import FROM_END
from hybrid_recon.engine.circuit.taps import Changer
from hybrid_recon.engine.circuit.topology import can_open
from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.models.formulation.ranges import most_currents, voltage_limits
from hybrid_recon.network.switches import CLOSED


def changers_at_sources(circuit: Circuit) -> list[tuple[Changer, Floats]]:
    """List each changer that scales a source's voltage, with its rising factors."""
    return [
        (changer, np.sort(changer.source_factors))
        for changer in circuit.changers
        if changer.source_factors is not None and changer.edge_in(circuit) >= 0
    ]


def with_taps_as_sources(circuit: Circuit) -> Circuit:
    """Give each such changer of one load case a source of its own, whose voltage has a range."""
    for changer, factors in changers_at_sources(circuit):
        edge = changer.edge_in(circuit)
        circuit = _with_own_source(circuit, edge)
        source = circuit.nodes[circuit.edges["tail"][edge]]
        source["tap_range"] = source["v_set"] * (factors[[0, -1]] - 1)
        circuit = _with_widest_rating(circuit, edge, factors[0])
    for changer in circuit.changers:
        _limit_to_band(circuit, changer)
    return circuit


def _with_own_source(circuit: Circuit, edge: int) -> Circuit:
    """Copy a circuit, and give an edge a twin of its source if other edges start there too."""
    nodes = circuit.nodes.copy()
    edges = circuit.edges.copy()
    peak_loads = circuit.peak_loads
    source = nodes[edges["tail"][edge]]
    if source["end_link"] - source["first_link"] > 1:
        nodes = np.concatenate([nodes, np.zeros(1, nodes.dtype)], dtype=nodes.dtype)
        for name in ("is_source", "in_service", "v_set", "v_min", "v_max", "angle"):
            nodes[name][-1] = source[name]
        edges["tail"][edge] = len(nodes) - 1
        peak_loads = None if peak_loads is None else np.append(peak_loads, 0.0)
    links = links_of(nodes, edges, circuit.shunts)
    return replace(circuit, nodes=nodes, edges=edges, links=links, peak_loads=peak_loads)


def _with_widest_rating(circuit: Circuit, edge: int, least_factor: float) -> Circuit:
    """Allow for the true current at the source, which is the model's times the tap's factor.

    The model takes the least factor, so it may allow too much there, but never too little.
    """
    limit = circuit.sections.limit.copy()
    limit[circuit.edge_of_branch == edge, FROM_END] /= least_factor
    circuit.edges["idle_loading"][edge] *= least_factor
    current_limits = circuit.current_limits.copy()
    rated_ends = current_limits[
        circuit.edges["first_limit"][edge] : circuit.edges["end_limit"][edge]
    ]
    for name in ("series", "tail", "head"):
        rated_ends[name][~rated_ends["is_last"]] *= least_factor
    sections = replace(circuit.sections, limit=limit)
    return replace(circuit, sections=sections, current_limits=current_limits)


def _limit_to_band(circuit: Circuit, changer: Changer) -> None:
    """Make a controller's band the limits of its transformer's busbar, in place.

    The band is the range of voltages that it holds. At its last position it may miss that. So a
    side counts only if the last position reaches it, despite the transformer's most drop or rise.
    """
    edge_number = changer.edge_in(circuit)
    if changer.band is None or changer.source_factors is None or edge_number < 0:
        return
    edge = circuit.edges[edge_number]
    is_at_busbar = circuit.node_of_bus[circuit.index.bus[changer.band.bus]] == edge["head"]
    always_feeds = edge["present"] == CLOSED and not can_open(circuit)[edge_number]
    is_a_mean = circuit.peak_loads is not None  # of several rows, which has no one position
    if is_a_mean or not (is_at_busbar and always_feeds):
        return
    at_no_load = (pu[edge["tail"]] / edge["ratio"] for pu in voltage_limits(circuit))
    lowest_no_load_pu, highest_no_load_pu = at_no_load
    most_change_pu = abs(edge["z"]) * most_currents(circuit, hanging={})[edge_number]
    busbar = circuit.nodes[edge["head"]]
    if highest_no_load_pu - most_change_pu >= changer.band.lowest_pu:
        busbar["v_min"] = max(busbar["v_min"], changer.band.lowest_pu)
    if lowest_no_load_pu + most_change_pu <= changer.band.highest_pu:
        busbar["v_max"] = min(busbar["v_max"], changer.band.highest_pu)
