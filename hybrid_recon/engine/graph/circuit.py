"""The network in per unit, as nodes and edges.

Buses joined by fixed couplers become one node, and fixed transformers in parallel one edge.
A configuration is an array with the state of each edge.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from hybrid_recon.engine.graph.sections import Sections, column, merge_parallel, sections_of
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.layout import COLLAPSE_PU, EDGE, KW_PER_UNIT, LINK, METER, NODE
from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.network import (
    CLOSED,
    END_BITS,
    OPEN_BOTH,
    OPEN_FROM,
    OPEN_TO,
    Branch,
    Bus,
    Ids,
    Network,
)


@dataclass(frozen=True, eq=False)
class Circuit:
    network: Network
    nodes: Array
    edges: Array
    links: Array
    meters: Array
    shunts: Array  # [edge, end, state]: the admittance that an edge puts on its tail and head
    sections: Sections
    node_of_bus: Array
    edge_of_branch: Array  # -1 for a branch that carries nothing we can compute
    branch_of_edge: Array
    forced_open: Array  # of each branch: the ends at buses out of service

    @property
    def present(self) -> Array:
        return np.array(self.edges["present"])

    def state_with_open(self, ids: Ids) -> Array:
        """The configuration with these switches open. Fixed branches must be named as they are."""
        states = np.array(self.network._states_with_open(ids), dtype=np.int8)
        return (states | self.forced_open)[self.branch_of_edge]

    def open_ids(self, state: Array) -> tuple[str, ...]:
        states = np.array(self.network._states, dtype=np.int8)
        changed = state != self.edges["present"]
        states[self.branch_of_edge[changed]] = state[changed]
        return self.network._open_ids(states.tolist())

    def moved_locks(self, branch_states: Sequence[int]) -> list[str]:
        """The locked switches that these states of the branches would move."""
        network = self.network
        return [
            name
            for branch, now, state in zip(
                network.branches, network._states, branch_states, strict=True
            )
            if state != now
            for name, bits in branch._switches.items()
            if (state ^ now) & bits
            and (not branch.switchable or END_BITS.get(branch.locked_end or "") == bits)
        ]

    def branch(self, edge: int) -> Branch:
        return self.network.branches[self.branch_of_edge[edge]]

    def bus_ids(self, node_mask: Array) -> list[str]:
        return [self.network.buses[bus].id for bus in np.flatnonzero(node_mask[self.node_of_bus])]

    def operations(self, state: Array) -> int:
        return int(self.edges["operations"][np.arange(len(state)), state].sum())

    def with_loads_of(self, network: Network) -> Circuit:
        """This circuit for a network that differs from its own in loads and generation alone."""
        nodes = self.nodes.copy()
        _fill_loads(nodes, network.buses, self.node_of_bus)
        return replace(self, network=network, nodes=nodes)


def build_circuit(network: Network) -> Circuit:
    node_of_bus = _merge_coupled_buses(network)
    nodes = _nodes(network.buses, node_of_bus)
    sections = sections_of(network)
    tail, head = node_of_bus[sections.from_bus], node_of_bus[sections.to_bus]
    forced = OPEN_FROM * ~nodes["in_service"][tail] + OPEN_TO * ~nodes["in_service"][head]
    groups = _edge_groups(network, tail, head, forced)
    first = np.array([group[0] for group in groups], dtype=np.int64)
    edge_of_branch = np.full(len(network.branches), -1)
    for edge, group in enumerate(groups):
        for index in group:
            edge_of_branch[index] = edge

    branches = [network.branches[index] for index in first]
    edges = np.zeros(len(groups), EDGE)
    edges["tail"], edges["head"] = tail[first], head[first]
    edges["ratio"], edges["shift"] = sections.ratio[first], sections.shift[first]
    edges["amperes"] = sections.to_amperes[first]
    edges["length_km"] = column(branches, "length_km", 0)
    edges["outage_hours"] = column(branches, "failures_per_year", 0)
    edges["outage_hours"] *= column(branches, "repair_hours", 1)
    edges["z"], shunts = sections.z[first], sections.end_shunts(first)
    for edge, group in enumerate(groups):
        if len(group) > 1:
            edges["z"][edge], shunts[edge, :, CLOSED] = merge_parallel(sections, group)
    _fill_switching(edges, branches, forced[first], shunts)
    meters = _meters(edges, sections, edge_of_branch)
    links = _links(nodes, edges, shunts)
    return Circuit(
        *(network, nodes, edges, links, meters, shunts, sections),
        *(node_of_bus, edge_of_branch, first, forced.astype(np.int8)),
    )


def _is_fixed_coupler(branch: Branch) -> bool:
    if branch.kind != "coupler" or branch.switchable or not branch.closed:
        return False
    return branch.ratio == 1 and not (branch.r_ohm or branch.x_ohm or branch.g_us or branch.b_us)


def _merge_coupled_buses(network: Network) -> Array:
    joined = nx.utils.UnionFind()
    index = network._bus_index
    for branch in filter(_is_fixed_coupler, network.branches):
        ends = index[branch.from_bus], index[branch.to_bus]
        if all(network.buses[end].in_service for end in ends):
            joined.union(*ends)
    label = np.arange(len(network.buses))
    for group in joined.to_sets():
        label[list(group)] = min(group)
    return np.unique(label, return_inverse=True)[1]


def _nodes(buses: Sequence[Bus], node_of_bus: Array) -> Array:
    nodes = np.zeros(node_of_bus.max() + 1, NODE)
    _fill_loads(nodes, buses, node_of_bus)
    shunt = column(buses, "shunt_kw") - 1j * column(buses, "shunt_kvar")
    np.add.at(nodes["shunt"], node_of_bus, shunt / KW_PER_UNIT)
    nodes["v_min"], nodes["v_max"] = COLLAPSE_PU, np.inf
    np.maximum.at(nodes["v_min"], node_of_bus, column(buses, "v_min_pu"))
    np.minimum.at(nodes["v_max"], node_of_bus, column(buses, "v_max_pu"))
    nodes["in_service"][node_of_bus] = [bus.in_service for bus in buses]
    for bus, index in zip(buses, node_of_bus, strict=True):
        if bus.kind == "load" or not bus.in_service:
            continue
        node = nodes[index]
        if node["v_set"] and not math.isclose(node["v_set"], bus.v_set_pu):
            raise InputError(f"bus {bus.id} is coupled to a bus that is held at another voltage")
        node["v_set"], node["angle"] = bus.v_set_pu, math.radians(bus.angle_deg)
        node["is_source"] |= bus.kind == "source"
        node["holds_voltage"] = not node["is_source"]
    return nodes


def _fill_loads(nodes: Array, buses: Sequence[Bus], node_of_bus: Array) -> None:
    p_kw = column(buses, "p_kw")
    net = p_kw - column(buses, "gen_kw")
    net = net + 1j * (column(buses, "q_kvar") - column(buses, "gen_kvar"))
    demand_kw = np.maximum(p_kw, 0)
    for name, values in (
        ("load", net / KW_PER_UNIT),
        ("demand_mw", demand_kw / 1000),
        ("worth_kw", demand_kw * column(buses, "priority")),
    ):
        nodes[name] = 0
        np.add.at(nodes[name], node_of_bus, values)


def _edge_groups(network: Network, tail: Array, head: Array, forced: Array) -> list[list[int]]:
    """The branches of each edge: one, or several fixed transformers in parallel."""
    groups: dict[object, list[int]] = {}
    for index, branch in enumerate(network.branches):
        if forced[index] == OPEN_BOTH or (_is_fixed_coupler(branch) and not forced[index]):
            continue
        fixed = branch.closed and not branch.switchable and not forced[index]
        mergeable = fixed and branch.kind == "transformer" and (branch.r_ohm or branch.x_ohm)
        groups.setdefault((tail[index], head[index]) if mergeable else index, []).append(index)
    for group in groups.values():
        if len(group) > 1 and len({network.branches[i].shift_deg % 360 for i in group}) > 1:
            names = listed(network.branches[index].id for index in group)
            raise InputError(f"the parallel transformers {names} differ in phase shift")
    return list(groups.values())


def _fill_switching(edges: Array, branches: list[Branch], forced: Array, shunts: Array) -> None:
    """Which states each edge may take, and how many operations each is from the present one."""
    present = np.array([branch._state for branch in branches], dtype=np.int8) | forced
    fitted = np.array([sum(branch._switches.values()) for branch in branches], dtype=np.int8)
    locked = np.array([END_BITS.get(b.locked_end or "", 0) for b in branches], dtype=np.int8)
    own_switch = np.array([b.from_switch is b.to_switch is None for b in branches], dtype=bool)
    movable = np.where(column(branches, "switchable").astype(bool) & (forced == 0), fitted, 0)
    moved = np.arange(4) ^ present[:, None]
    # An edge that is locked open at one end can never close, so its other switch stays too.
    movable = np.where(present & locked, 0, movable & ~locked)
    allowed = (moved & ~movable[:, None]) == 0
    allowed[own_switch] &= np.isin(moved[own_switch], (0, OPEN_BOTH))
    operations = np.where(own_switch[:, None], moved > 0, (moved & 1) + (moved >> 1))

    can_open = allowed[:, 1:].any(axis=1)
    cheapest = 1 + np.argmin(np.where(allowed, operations, 9)[:, 1:], axis=1)
    # Without shunts it makes no difference at which end a branch is open: keep one way.
    plain = ~shunts.any(axis=(1, 2))
    allowed[plain, 1:] &= np.arange(1, 4) == cheapest[plain, None]
    edges["present"], edges["usual_open"] = present, np.where(can_open, cheapest, CLOSED)
    edges["allowed"], edges["operations"] = allowed, operations
    edges["key"] = np.random.default_rng(0).integers(1, 2**64, (len(edges), 4), dtype=np.uint64)


def _meters(edges: Array, sections: Sections, edge_of_branch: Array) -> Array:
    rated = np.flatnonzero((edge_of_branch >= 0) & np.isfinite(sections.limit).any(axis=1))
    rated = rated[np.argsort(edge_of_branch[rated], kind="stable")]
    edge = edge_of_branch[rated]
    weights = sections.end_current_weights(rated, edges[edge]) / sections.limit[rated, :, None]
    # Both ends of a plain line carry the same current, so one meter will do.
    needed = np.ones((len(rated), 2), dtype=bool)
    needed[:, 0] = (weights[:, 0] != weights[:, 1]).any(axis=1)
    meters = np.zeros(needed.sum(), METER)
    meters["series"], meters["tail"], meters["head"] = weights[needed].T
    counts = np.bincount(edge, needed.sum(axis=1), len(edges)).astype(int)
    edges["end_meter"] = np.cumsum(counts)
    edges["first_meter"] = edges["end_meter"] - counts
    return meters


def _links(nodes: Array, edges: Array, shunts: Array) -> Array:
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
