"""Turning a network's records into a `Circuit`, in per unit on 1 MVA.

Buses that fixed couplers join become one node, and branches that act as one become one edge
(see merging.py). An edge runs from its tail node to its head node. The tables are described in
native/layout.py.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import BUS, BusTable, Circuit, with_allowed_loadings
from hybrid_recon.engine.circuit.edges import current_limits_of, edge_table, links_of
from hybrid_recon.engine.circuit.faults import fill_failures
from hybrid_recon.engine.circuit.gangs import Gangs
from hybrid_recon.engine.circuit.merging import (
    Group,
    couplers_to_merge,
    edge_groups,
)
from hybrid_recon.engine.circuit.sections import (
    Sections,
    column,
    sections_of,
)
from hybrid_recon.engine.circuit.switching import Rules, fill_switching
from hybrid_recon.engine.circuit.taps import with_changers
from hybrid_recon.engine.native.arrays import Complexes, Flags, Floats, Integers, SwitchStates
from hybrid_recon.engine.native.layout import (
    COLLAPSE_PU,
    KW_PER_UNIT,
    NODE,
    NodeTable,
)
from hybrid_recon.errors import InputError
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.network import Network, allowed_loadings, phases_of
from hybrid_recon.network.protection import fails_by_sections
from hybrid_recon.network.records import Bus
from hybrid_recon.network.switches import CLOSED, OPEN_FROM, OPEN_TO

# The fields of `BUS` for the load of constant power, constant current and constant impedance.
LOAD_PARTS = ("power_load", "current_load", "impedance_load")
_WHOLE = 1 + 1j  # as a share: all of the P, and all of the Q


def build_circuit(network: Network, rules: Rules | None = None) -> Circuit:
    """Convert a network to per unit, and merge its buses and branches into nodes and edges.

    The `rules` say what a task asks of the switches, beyond the owner's locks.
    """
    rules = rules or Rules()
    buses = bus_table(network.buses)
    sections = sections_of(network)

    isolates = rules.isolates or fails_by_sections(network)
    is_merged = couplers_to_merge(network, sections, buses, isolates=isolates) & rules.merges
    node_of_bus = _number_nodes(len(buses), sections, is_merged)
    tail = node_of_bus[sections.from_bus]
    head = node_of_bus[sections.to_bus]
    forced_open = _ends_out_of_service(buses, sections)

    if phases := phases_of(network):
        gangs = Gangs(phases, network.branches, tail, head, forced_open, buses["is_source"])
        if not rules.may_shed:
            gangs = gangs.with_vital_switches_held()
        groups = gangs.groups
        branches = gangs.branches
        phase_graph = gangs.graph()
    else:
        groups = edge_groups(network, tail, head, forced_open, is_merged)
        branches = network.branches
        phase_graph = None
    branch_of_edge = np.array([group[0] for group in groups], dtype=np.int64)
    edge_of_branch = _edge_of_each_branch(groups, len(branches))
    sections = sections.flipping(_runs_against_its_edge(tail, edge_of_branch, branch_of_edge))

    nodes = _node_table(network.buses, buses, node_of_bus)
    edges, shunts = edge_table(network, sections, groups, branch_of_edge)
    edges["tail"] = tail[branch_of_edge]
    edges["head"] = head[branch_of_edge]
    fill_switching(edges, branches, branch_of_edge, forced_open[branch_of_edge], shunts, rules)
    links = links_of(nodes, edges, shunts)
    if phases:
        # Each pole of a switch counts as an operation.
        pole_counts = np.array([len(group) for group in groups], dtype=np.int32)
        edges["operations"] *= pole_counts[:, None]
        # The three-phase power flow solves the whole network at once, as feeder 0.
        links["feeder"] = np.minimum(links["feeder"], 0)
    circuit = Circuit(
        network=network,
        buses=buses,
        nodes=nodes,
        edges=edges,
        links=links,
        current_limits=current_limits_of(edges, sections, edge_of_branch),
        shunts=shunts,
        sections=sections,
        node_of_bus=node_of_bus,
        edge_of_branch=edge_of_branch,
        branch_of_edge=branch_of_edge,
        forced_open=forced_open,
        merged_couplers=np.flatnonzero(is_merged),
        phase_graph=phase_graph,
        allowed_loadings=np.ones(len(network.branches)),
        may_shed=rules.may_shed,
    )
    fill_failures(circuit)
    return with_changers(with_allowed_loadings(circuit, allowed_loadings(network)))


def _number_nodes(bus_count: int, sections: Sections, is_merged: Flags) -> Integers:
    """Give each bus the number of its node, which it shares across the merged branches."""
    label = joined_groups(bus_count, sections.from_bus[is_merged], sections.to_bus[is_merged])
    _, node_of_bus = np.unique(label, return_inverse=True)
    return node_of_bus


def _ends_out_of_service(buses: BusTable, sections: Sections) -> SwitchStates:
    """Give for each branch the bits of its ends that lie at a bus out of service."""
    at_from_end = np.where(buses["in_service"][sections.from_bus], CLOSED, OPEN_FROM)
    at_to_end = np.where(buses["in_service"][sections.to_bus], CLOSED, OPEN_TO)
    return (at_from_end | at_to_end).astype(np.int8)


def _edge_of_each_branch(groups: list[Group], branch_count: int) -> Integers:
    """Give each branch the number of the group that holds it, or -1 if none does."""
    edge_of_branch = np.full(branch_count, -1)
    members = [branch for group in groups for branch in group]
    sizes = [len(group) for group in groups]
    edge_of_branch[members] = np.repeat(np.arange(len(groups)), sizes)
    return edge_of_branch


def _runs_against_its_edge(
    tail: Integers, edge_of_branch: Integers, branch_of_edge: Integers
) -> Flags:
    """Flag the branches whose `tail` node is not that of the first branch of their edge."""
    has_edge = edge_of_branch >= 0
    first_of_its_edge = branch_of_edge[edge_of_branch[has_edge]]
    is_reversed = np.zeros(len(tail), dtype=bool)
    is_reversed[has_edge] = tail[has_edge] != tail[first_of_its_edge]
    return is_reversed


def with_buses(circuit: Circuit, buses: BusTable) -> Circuit:
    """Return the circuit with another table of buses. Its nodes take on their loads only."""
    nodes = circuit.nodes.copy()
    _fill_loads(nodes, buses, circuit.node_of_bus)
    return replace(circuit, buses=buses, nodes=nodes)


def load_shares(records: Sequence[Bus]) -> dict[str, Complexes]:
    """Split each bus's load among the `LOAD_PARTS`: a share of its P, plus j times one of its Q."""
    current = _complex_column(records, "const_i_p_percent", "const_i_q_percent") / 100
    impedance = _complex_column(records, "const_z_p_percent", "const_z_q_percent") / 100
    return {
        "power_load": _WHOLE - current - impedance,
        "current_load": current,
        "impedance_load": impedance,
    }


def generation_shares(records: Sequence[Bus]) -> dict[str, Complexes]:
    """Give the share of each bus's generation that is taken off each of the `LOAD_PARTS`.

    Generation counts as constant power. Where it follows the voltage, these shares move it from
    there to the other parts, so they add up to 0.
    """
    shares = load_shares(records)
    shares["power_load"] -= _WHOLE
    follows_voltage = column(records, "generation_follows_voltage")  # 1 or 0
    return {part: share * follows_voltage for part, share in shares.items()}


def bus_table(records: Sequence[Bus]) -> BusTable:
    """Convert the owner's buses to a table in per unit."""
    buses = np.zeros(len(records), BUS)
    load = _complex_column(records, "p_kw", "q_kvar") / KW_PER_UNIT
    generation = _complex_column(records, "gen_kw", "gen_kvar") / KW_PER_UNIT
    shunt_power = _complex_column(records, "shunt_kw", "shunt_kvar") / KW_PER_UNIT
    for part, share in load_shares(records).items():
        buses[part] = _share_of(load, share)
    for part, share in generation_shares(records).items():
        buses[part] -= _share_of(generation, share)
    buses["generation"] = generation
    buses["shunt"] = shunt_power.conj()
    buses["priority"] = column(records, "priority")
    buses["v_min"] = column(records, "v_min_pu")
    buses["v_max"] = column(records, "v_max_pu")
    buses["v_set"] = column(records, "v_set_pu")
    buses["is_equivalent"] = [bus.internal and bus.kind == "generator" for bus in records]
    buses["in_service"] = [bus.in_service for bus in records]
    buses["is_source"] = [bus.in_service and bus.kind == "source" for bus in records]
    buses["customers"] = count_customers(records, has_load=load.real > 0)
    return buses


def _complex_column(records: Sequence[Bus], real_field: str, imaginary_field: str) -> Complexes:
    """Read two fields of every bus as one complex number."""
    return column(records, real_field) + 1j * column(records, imaginary_field)


def _share_of(power: Complexes, share: Complexes) -> Complexes:
    """Scale each P by the real part of its share, and each Q by the imaginary part."""
    return power.real * share.real + 1j * power.imag * share.imag


def count_customers(records: Sequence[Bus], has_load: Flags) -> Floats:
    """Count each bus's customers. One that states none has one, if it has load."""
    stated = column(records, "customers")
    assumed = np.where(has_load, 1.0, 0.0)
    customers = np.where(np.isnan(stated), assumed, stated)
    return np.where(column(records, "in_service"), customers, 0.0)


def _node_table(records: Sequence[Bus], buses: BusTable, node_of_bus: Integers) -> NodeTable:
    """Make the nodes. Each has the sum of its buses' loads, and the tightest of their limits."""
    nodes = np.zeros(node_of_bus.max() + 1, NODE)
    _fill_loads(nodes, buses, node_of_bus)
    nodes["v_min"] = COLLAPSE_PU
    nodes["v_max"] = np.inf
    np.maximum.at(nodes["v_min"], node_of_bus, buses["v_min"])
    np.minimum.at(nodes["v_max"], node_of_bus, buses["v_max"])
    nodes["in_service"][node_of_bus] = buses["in_service"]
    nodes["buses"] = np.bincount(node_of_bus)
    _fill_set_voltages(nodes, records, node_of_bus)
    return nodes


def _fill_set_voltages(nodes: NodeTable, records: Sequence[Bus], node_of_bus: Integers) -> None:
    """Give each node the voltage that its source or generator holds. Refuse two that differ."""
    for bus, index in zip(records, node_of_bus.tolist(), strict=True):
        if bus.kind == "load" or not bus.in_service:
            continue
        node = nodes[index]
        if node["v_set"] and not math.isclose(node["v_set"], bus.v_set_pu):
            raise InputError(f"bus {bus.id} is coupled to a bus that is held at another voltage")
        node["v_set"] = bus.v_set_pu
        node["angle"] = math.radians(bus.angle_deg)
        if bus.kind == "source":
            node["is_source"] = True
        node["holds_voltage"] = not node["is_source"]


def _fill_loads(nodes: NodeTable, buses: BusTable, node_of_bus: Integers) -> None:
    """Set each node's loads, demand and customers to the sum over its buses."""
    demand_mw = np.maximum(sum(buses[part].real for part in LOAD_PARTS), 0)
    all_customers = buses["customers"].sum() or 1
    by_bus = {
        "load": buses["power_load"] - buses["generation"],
        "current_load": buses["current_load"],
        "shunt": buses["shunt"] + buses["impedance_load"].conj(),
        "demand_mw": demand_mw,
        "worth_kw": KW_PER_UNIT * demand_mw * buses["priority"],
        "customer_share": buses["customers"] / all_customers,
    }
    for field, values in by_bus.items():
        nodes[field] = 0
        np.add.at(nodes[field], node_of_bus, values)
