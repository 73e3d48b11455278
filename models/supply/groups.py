"""The network as the search on supply paths sees it: groups of nodes that are fed as one.

A *group* is what branches without a switch join. Group 0 holds the sources. A group *hangs* on
another if no path can feed it but through that one, so the hanging groups form the dead ends.

Nodes and edges get *bounds*: figures that are optimistic in every feasible configuration. A complex
number there holds two separate lower bounds, on active and on reactive power.
"""

from collections import defaultdict
from typing import Annotated, NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close, can_open
from hybrid_recon.engine.native.arrays import Array, Complexes, ComplexRows, Floats, Holds, Integers
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.ranges import rated_currents, voltage_limits
from hybrid_recon.network.groups import joined_groups

GROUP = record(
    hangs_on="i8",  # another group, or -1
    hangs_by="i8",  # the edge to that group
    worth_kw="f8",  # what counts as shed if it stays dark
    worth_beyond_kw="f8",  # the same, with all that hangs on it
    injected="c16",  # the most active, and the most reactive, power that it can give back
)
GroupTable = Annotated[Array, Holds(GROUP)]
NODE_BOUNDS = record(
    group="i8",
    load="c16",  # of constant power and of constant current
    per_v="c16",  # what it draws per unit of squared voltage, in any state of its edges
    v_low="f8",  # squared, as is the next
    v_high="f8",
    least_drawn="c16",  # in all, at any voltage within the limits
)
NodeBoundsTable = Annotated[Array, Holds(NODE_BOUNDS)]
EDGE_BOUNDS = record(
    can_close="?",
    is_fixed="?",  # always closed
    cost="i8",  # in operations: closing it, and then opening another; 0 if it is closed now
    most_current="f8",  # squared
    closing=("c16", 2),  # what its being closed adds to `per_v` at its tail and its head
)
EdgeBoundsTable = Annotated[Array, Holds(EDGE_BOUNDS)]


class GroupedNetwork(NamedTuple):
    """The groups, each after the one that it hangs on, and the bounds of the nodes and edges."""

    groups: GroupTable
    node_bounds: NodeBoundsTable
    edge_bounds: EdgeBoundsTable


class _HangingGroup(NamedTuple):
    label: int
    parent_label: int
    edge: int


def group_network(circuit: Circuit) -> GroupedNetwork:
    """Put a circuit's nodes into groups, and work out the bounds of its nodes and edges."""
    least_shunts = _least_shunts(circuit)
    node_bounds = _node_bounds(circuit, least_shunts)
    groups, group_of_node = _ordered_groups(circuit)
    node_bounds["group"] = group_of_node

    np.add.at(groups["worth_kw"], group_of_node, circuit.nodes["worth_kw"] * circuit.to_feed)
    most_injected = -_least_product(node_bounds["least_drawn"], 0.0, 1.0)
    np.add.at(groups["injected"], group_of_node, most_injected)
    worth_beyond_kw = groups["worth_kw"].tolist()
    for group in reversed(np.flatnonzero(groups["hangs_on"] >= 0).tolist()):
        worth_beyond_kw[groups["hangs_on"][group]] += worth_beyond_kw[group]
    groups["worth_beyond_kw"] = worth_beyond_kw
    return GroupedNetwork(groups, node_bounds, _edge_bounds(circuit, least_shunts))


def _ordered_groups(circuit: Circuit) -> tuple[GroupTable, Integers]:
    """Return the groups with only their `hangs_on` and `hangs_by`, and the group of each node.

    The groups that hang on nothing come first, and each other one after its parent.
    """
    labels = _label_nodes(circuit)
    hanging = _hanging_groups(circuit, labels)[::-1]
    hanging_labels = [group.label for group in hanging]
    meshed_labels = np.setdiff1d(labels, hanging_labels)
    ordered_labels = [*meshed_labels, *hanging_labels]
    group_of_label = np.zeros(labels.max() + 1, dtype=np.int64)
    group_of_label[ordered_labels] = np.arange(len(ordered_labels))

    groups = np.zeros(len(ordered_labels), GROUP)
    on_nothing = [-1] * len(meshed_labels)
    groups["hangs_on"] = on_nothing + [group_of_label[group.parent_label] for group in hanging]
    groups["hangs_by"] = on_nothing + [group.edge for group in hanging]
    return groups, group_of_label[labels]


def _label_nodes(circuit: Circuit) -> Integers:
    """Give each node a label that it shares with its group. The sources' group has the label 0."""
    fixed = circuit.edges[can_close(circuit) & ~can_open(circuit)]
    labels = joined_groups(len(circuit.nodes), fixed["tail"], fixed["head"]) + 1
    is_at_a_source = np.isin(labels, labels[circuit.nodes["is_source"]])
    return np.where(is_at_a_source, 0, labels)


def _hanging_groups(circuit: Circuit, labels: Integers) -> list[_HangingGroup]:
    """List the hanging groups, the outermost first, by peeling off those with one edge left."""
    tail = labels[circuit.edges["tail"]].tolist()
    head = labels[circuit.edges["head"]].tolist()
    neighbours: dict[int, dict[int, int]] = defaultdict(dict)  # by label, and then by edge
    for edge in np.flatnonzero(can_close(circuit) & np.not_equal(tail, head)).tolist():
        neighbours[tail[edge]][edge] = head[edge]
        neighbours[head[edge]][edge] = tail[edge]
    hanging = []
    queue = list(neighbours)
    for label in queue:
        if label != 0 and len(neighbours[label]) == 1:
            edge, parent_label = neighbours[label].popitem()
            del neighbours[parent_label][edge]
            hanging.append(_HangingGroup(label, parent_label, edge))
            queue.append(parent_label)
    return hanging


def _least_shunts(circuit: Circuit) -> ComplexRows:
    """Return, by edge and end, the least that it draws per squared voltage in any allowed state."""
    drawn = circuit.shunts.conj()  # [edge, end, state]
    is_allowed = circuit.edges["allowed"][:, None, :] != 0
    active = np.where(is_allowed, drawn.real, np.inf).min(axis=2)
    reactive = np.where(is_allowed, drawn.imag, np.inf).min(axis=2)
    return active + 1j * reactive


def _node_bounds(circuit: Circuit, least_shunts: ComplexRows) -> NodeBoundsTable:
    """Return each node's voltage limits, and the least that it draws within them."""
    nodes = circuit.nodes
    low, high = voltage_limits(circuit)
    bounds = np.zeros(len(nodes), NODE_BOUNDS)
    bounds["v_low"] = low**2
    bounds["v_high"] = high**2
    bounds["load"] = nodes["load"] + _least_product(nodes["current_load"], low, high)
    bounds["per_v"] = nodes["shunt"].conj()
    np.add.at(bounds["per_v"], circuit.edges["tail"], least_shunts[:, 0])
    np.add.at(bounds["per_v"], circuit.edges["head"], least_shunts[:, 1])
    least_drawn = bounds["load"] + _least_product(bounds["per_v"], low**2, high**2)
    bounds["least_drawn"] = least_drawn * circuit.to_feed
    return bounds


def _edge_bounds(circuit: Circuit, least_shunts: ComplexRows) -> EdgeBoundsTable:
    """Return each edge's rating, whether it can close, and what closing it costs and draws."""
    edges = circuit.edges
    bounds = np.zeros(len(edges), EDGE_BOUNDS)
    bounds["closing"] = circuit.shunts[:, :, 0].conj() - least_shunts
    bounds["can_close"] = can_close(circuit)
    bounds["is_fixed"] = can_close(circuit) & ~can_open(circuit)
    bounds["cost"] = np.where(edges["present"] != 0, edges["operations"][:, 0] + 1, 0)
    bounds["most_current"] = rated_currents(circuit) ** 2
    return bounds


def _least_product(factor: Complexes, low: Floats | float, high: Floats | float) -> Complexes:
    """Return the least real and the least imaginary value of factor · x, for low ≤ x ≤ high."""
    real = np.minimum(factor.real * low, factor.real * high)
    imaginary = np.minimum(factor.imag * low, factor.imag * high)
    return real + 1j * imaginary
