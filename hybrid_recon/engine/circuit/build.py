"""Turning the owner's records into a circuit."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit, with_allowed_loadings
from hybrid_recon.engine.circuit.gangs import Gangs
from hybrid_recon.engine.circuit.merging import (
    check_parallel,
    couplers_to_merge,
    edge_groups,
)
from hybrid_recon.engine.circuit.sections import Sections, column, merge_parallel, sections_of
from hybrid_recon.engine.circuit.switching import Rules, fill_switching
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import (
    COLLAPSE_PU,
    CURRENT_LIMIT,
    EDGE,
    KW_PER_UNIT,
    LINK,
    NODE,
    record,
)
from hybrid_recon.errors import InputError
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.network import Network, allowed_loadings, phases_of
from hybrid_recon.network.placing import Unit, with_units
from hybrid_recon.network.records import Bus
from hybrid_recon.network.switches import CLOSED, OPEN_FROM, OPEN_TO

# A bus in per unit. Its load has three parts, each given as the power that it draws at 1 pu.
BUS = record(
    power_load="c16",
    current_load="c16",
    impedance_load="c16",
    generation="c16",
    shunt="c16",  # admittance
    priority="f8",
    customers="f8",
    v_min="f8",
    v_max="f8",
    v_set="f8",
    is_source="?",
    in_service="?",
    is_equivalent="?",  # a voltage that stands for an outside grid, whose loss is not the owner's
)
LOAD_PARTS = ("power_load", "current_load", "impedance_load")


def build_circuit(network: Network, rules: Rules | None = None) -> Circuit:
    buses, sections = bus_table(network.buses), sections_of(network)
    rules, branches, phase_graph = rules or Rules(), network.branches, None
    merged = couplers_to_merge(network, sections, buses) & rules.merges
    group = joined_groups(len(buses), sections.from_bus[merged], sections.to_bus[merged])
    node_of_bus = np.unique(group, return_inverse=True)[1]
    tail, head = node_of_bus[sections.from_bus], node_of_bus[sections.to_bus]
    dead = ~buses["in_service"]
    forced = (OPEN_FROM * dead[sections.from_bus] + OPEN_TO * dead[sections.to_bus]).astype(np.int8)
    if phases := phases_of(network):
        gangs = Gangs(phases, branches, tail, head, forced, buses["is_source"])
        gangs = gangs if rules.may_shed else gangs.with_vital_switches_held()
        groups, branches, phase_graph = gangs.groups, gangs.branches, gangs.graph()
    else:
        groups = edge_groups(network, tail, head, forced, merged)
    first = np.array([members[0] for members in groups], dtype=np.int64)
    edge_of_branch = np.full(len(network.branches), -1)
    members = [member for members in groups for member in members]
    edge_of_branch[members] = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    leader = np.append(first, 0)[edge_of_branch]
    sections = sections.flipping((edge_of_branch >= 0) & (tail != tail[leader]))

    nodes = _nodes(network.buses, buses, node_of_bus)
    edges, shunts = _edges(network, sections, groups, first)
    edges["tail"], edges["head"] = tail[first], head[first]
    fill_switching(edges, branches, first, forced[first], shunts, rules)
    links = links_of(nodes, edges, shunts)
    if phases:
        edges["operations"] *= np.array([len(group) for group in groups], dtype=np.int32).reshape(
            -1, 1
        )
        links["feeder"] = np.minimum(links["feeder"], 0)
    circuit = Circuit(
        network=network,
        buses=buses,
        nodes=nodes,
        edges=edges,
        links=links,
        current_limits=_current_limits(edges, sections, edge_of_branch),
        shunts=shunts,
        sections=sections,
        node_of_bus=node_of_bus,
        edge_of_branch=edge_of_branch,
        branch_of_edge=first,
        forced_open=forced,
        merged_couplers=np.flatnonzero(merged),
        phase_graph=phase_graph,
        allowed_loadings=np.ones(len(network.branches)),
    )
    return with_allowed_loadings(circuit, allowed_loadings(network))


def with_buses(circuit: Circuit, buses: Array) -> Circuit:
    """The circuit for a table of buses that differs from its own in loads and generation alone."""
    nodes = circuit.nodes.copy()
    _fill_loads(nodes, buses, circuit.node_of_bus)
    return replace(circuit, buses=buses, nodes=nodes)


def with_placed(circuit: Circuit, units: Sequence[Unit]) -> Circuit:
    """The circuit with units added to its network's generation."""
    if not units:
        return circuit
    network = with_units(circuit.network, units)
    return replace(with_buses(circuit, bus_table(network.buses)), network=network)


def load_shares(records: Sequence[Bus]) -> dict[str, Array]:
    """For each of `LOAD_PARTS`: its share of each bus's P, plus j times its share of the Q."""
    current, impedance = (
        (column(records, f"const_{law}_p_percent") + 1j * column(records, f"const_{law}_q_percent"))
        / 100
        for law in "iz"
    )
    return dict(zip(LOAD_PARTS, (1 + 1j - current - impedance, current, impedance), strict=True))


def generation_shares(records: Sequence[Bus]) -> dict[str, Array]:
    """For each of `LOAD_PARTS`: the share of each bus's generation that is taken off it.

    Generation counts as constant power. Where it follows the voltage, these shares move it from
    there to the other parts, so they add up to 0.
    """
    shares = load_shares(records)
    shares["power_load"] -= 1 + 1j
    follows = column(records, "generation_follows_voltage")
    return {part: share * follows for part, share in shares.items()}


def bus_table(records: Sequence[Bus]) -> Array:
    def per_unit(active: str, reactive: str) -> Array:
        return (column(records, active) + 1j * column(records, reactive)) / KW_PER_UNIT

    buses, load = np.zeros(len(records), BUS), per_unit("p_kw", "q_kvar")
    for part, share in load_shares(records).items():
        buses[part] = load.real * share.real + 1j * load.imag * share.imag
    buses["generation"] = per_unit("gen_kw", "gen_kvar")
    generation = buses["generation"]
    for part, share in generation_shares(records).items():
        buses[part] -= generation.real * share.real + 1j * generation.imag * share.imag
    buses["shunt"] = per_unit("shunt_kw", "shunt_kvar").conj()
    buses["priority"] = column(records, "priority")
    for name in ("v_min", "v_max", "v_set"):
        buses[name] = column(records, f"{name}_pu")
    buses["is_equivalent"] = [bus.internal and bus.kind == "generator" for bus in records]
    buses["in_service"] = [bus.in_service for bus in records]
    buses["is_source"] = [bus.in_service and bus.kind == "source" for bus in records]
    buses["customers"] = count_customers(records, has_load=load.real > 0)
    return buses


def count_customers(records: Sequence[Bus], has_load: Array) -> Array:
    """Count each bus's customers. One that states none has one, if it has load."""
    stated = column(records, "customers")
    return np.where(np.isnan(stated), has_load, stated) * column(records, "in_service")


def _nodes(records: Sequence[Bus], buses: Array, node_of_bus: Array) -> Array:
    nodes = np.zeros(node_of_bus.max() + 1, NODE)
    _fill_loads(nodes, buses, node_of_bus)
    nodes["v_min"], nodes["v_max"] = COLLAPSE_PU, np.inf
    np.maximum.at(nodes["v_min"], node_of_bus, buses["v_min"])
    np.minimum.at(nodes["v_max"], node_of_bus, buses["v_max"])
    nodes["in_service"][node_of_bus] = buses["in_service"]
    nodes["buses"] = np.bincount(node_of_bus)
    for bus, index in zip(records, node_of_bus.tolist(), strict=True):
        if bus.kind == "load" or not bus.in_service:
            continue
        node = nodes[index]
        if node["v_set"] and not math.isclose(node["v_set"], bus.v_set_pu):
            raise InputError(f"bus {bus.id} is coupled to a bus that is held at another voltage")
        node["v_set"], node["angle"] = bus.v_set_pu, math.radians(bus.angle_deg)
        node["is_source"] |= bus.kind == "source"
        node["holds_voltage"] = not node["is_source"]
    return nodes


def _fill_loads(nodes: Array, buses: Array, node_of_bus: Array) -> None:
    demand_mw = np.maximum(sum(buses[part].real for part in LOAD_PARTS), 0)
    for name, values in (
        ("load", buses["power_load"] - buses["generation"]),
        ("current_load", buses["current_load"]),
        ("shunt", buses["shunt"] + buses["impedance_load"].conj()),
        ("demand_mw", demand_mw),
        ("worth_kw", KW_PER_UNIT * demand_mw * buses["priority"]),
        ("customer_share", buses["customers"] / (buses["customers"].sum() or 1)),
    ):
        nodes[name] = 0
        np.add.at(nodes[name], node_of_bus, values)


def _edges(
    network: Network, sections: Sections, groups: list[list[int]], first: Array
) -> tuple[Array, Array]:
    """The edges' electrical data, and their shunts."""
    branches = [network.branches[number] for number in first.tolist()]
    edges, shunts = np.zeros(len(groups), EDGE), sections.end_shunts(first)
    edges["z"], edges["ratio"] = sections.z[first], sections.ratio[first]
    edges["shift"], edges["amperes"] = sections.shift[first], sections.to_amperes[first]
    edges["length_km"] = column(branches, "length_km", 0)
    edges["failures"] = column(branches, "failures_per_year", 0)
    edges["outage_hours"] = edges["failures"] * column(branches, "repair_hours", 0)
    edges["idle_loading"][:, OPEN_TO] = abs(shunts[:, 0, OPEN_TO]) / sections.limit[first, 0]
    edges["idle_loading"][:, OPEN_FROM] = abs(shunts[:, 1, OPEN_FROM]) / sections.limit[first, 1]
    for edge, group in enumerate(groups):
        if len(group) > 1:
            check_parallel(network, sections, group)
            edges["z"][edge], shunts[edge, :, CLOSED] = merge_parallel(sections, group)
            # While one is out, the others supply its load.
            edges["outage_hours"][edge] = edges["failures"][edge] = 0
    return edges, shunts


def _current_limits(edges: Array, sections: Sections, edge_of_branch: Array) -> Array:
    rated = np.flatnonzero((edge_of_branch >= 0) & sections.is_rated)
    rated = rated[np.argsort(edge_of_branch[rated], kind="stable")]
    edge = edge_of_branch[rated]
    weights = sections.end_current_weights(rated, edges[edge]) / sections.limit[rated, :, None]
    # Both ends of a plain line carry the same current, so one limit will do.
    needed = np.ones((len(rated), 2), dtype=bool)
    needed[:, 0] = (weights[:, 0] != weights[:, 1]).any(axis=1)
    current_limits = np.zeros(needed.sum(), CURRENT_LIMIT)
    current_limits["series"], current_limits["tail"], current_limits["head"] = weights[needed].T
    current_limits["is_last"] = np.nonzero(needed)[1] == 1
    counts = np.bincount(edge, needed.sum(axis=1), len(edges)).astype(int)
    edges["end_limit"] = np.cumsum(counts)
    edges["first_limit"] = edges["end_limit"] - counts
    return current_limits


def links_of(nodes: Array, edges: Array, shunts: Array) -> Array:
    owner = np.concatenate([edges["tail"], edges["head"]])
    links = np.zeros(len(owner), LINK)
    links["edge"] = np.tile(np.arange(len(edges)), 2)
    links["other"] = np.concatenate([edges["head"], edges["tail"]])
    links["at_tail"][: len(edges)] = True
    links["shunt"] = np.concatenate([shunts[:, 0], shunts[:, 1]])
    order = np.argsort(owner, kind="stable")
    links, at_source = links[order], nodes["is_source"][owner[order]]
    links["feeder"] = np.where(at_source, np.cumsum(at_source) - 1, -1)
    counts = np.bincount(owner, minlength=len(nodes))
    nodes["end_link"] = np.cumsum(counts)
    nodes["first_link"] = nodes["end_link"] - counts
    return links
