"""The network as the search on supply paths sees it: groups of nodes that are fed as one.

A group is what branches without a switch join. Group 0 holds the sources. A group *hangs* on
another if no path can feed it but through that one.
"""

from collections import defaultdict
from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close, can_open
from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.ranges import rated_currents, voltage_limits
from hybrid_recon.network.groups import joined_groups

GROUP = record(
    hangs_on="i8",  # or -1
    hangs_by="i8",  # that edge
    worth_kw="f8",
    worth_beyond_kw="f8",  # with all that hangs on it
    injected="c16",  # the most active, and the most reactive, power that it can give back
)
GroupTable = Annotated[Array, Holds(GROUP)]
# Each complex number holds two lower bounds: on active and on reactive power.
NODE_BOUNDS = record(
    group="i8",
    load="c16",
    per_v="c16",  # times the squared voltage, in any state of its edges
    v_low="f8",  # squared
    v_high="f8",
    least_drawn="c16",  # at any voltage
)
NodeBoundsTable = Annotated[Array, Holds(NODE_BOUNDS)]
EDGE_BOUNDS = record(
    can_close="?",
    is_fixed="?",
    cost="i8",  # in operations: closing it, and then opening another
    most_current="f8",  # squared
    closing=("c16", 2),  # what its being closed adds to `per_v` at its tail and its head
)
EdgeBoundsTable = Annotated[Array, Holds(EDGE_BOUNDS)]


def group_records(circuit: Circuit) -> tuple[Array, Array, Array]:
    """Of the groups, the nodes and the edges. A group comes after the one that it hangs on."""
    nodes, edges = _bounds(circuit)
    label = _labels(circuit)
    hanging = _dead_ends(circuit, label)[::-1]
    core = np.setdiff1d(label, [group for group, _, _ in hanging])
    number = np.zeros(label.max() + 1, dtype=np.int64)
    number[[*core, *(group for group, _, _ in hanging)]] = np.arange(len(core) + len(hanging))
    nodes["group"] = number[label]
    groups = np.zeros(len(core) + len(hanging), GROUP)
    groups["hangs_on"] = [-1] * len(core) + [number[parent] for _, parent, _ in hanging]
    groups["hangs_by"] = [-1] * len(core) + [edge for _, _, edge in hanging]
    np.add.at(groups["worth_kw"], nodes["group"], circuit.nodes["worth_kw"] * circuit.to_feed)
    np.add.at(groups["injected"], nodes["group"], -_least(nodes["least_drawn"], 0.0, 1.0))
    beyond = groups["worth_kw"].tolist()
    for group in reversed(range(len(core), len(groups))):
        beyond[groups["hangs_on"][group]] += beyond[group]
    groups["worth_beyond_kw"] = beyond
    return groups, nodes, edges


def _labels(circuit: Circuit) -> Array:
    """By node. The sources' group has the label 0."""
    fixed = circuit.edges[can_close(circuit) & ~can_open(circuit)]
    label = joined_groups(len(circuit.nodes), fixed["tail"], fixed["head"]) + 1
    return np.where(np.isin(label, label[circuit.nodes["is_source"]]), 0, label)


def _dead_ends(circuit: Circuit, label: Array) -> list[tuple[int, int, int]]:
    """(group, the group that it hangs on, by which edge), the outermost first."""
    neighbours: dict[int, dict[int, int]] = defaultdict(dict)
    tail, head = label[circuit.edges["tail"]].tolist(), label[circuit.edges["head"]].tolist()
    for edge in np.flatnonzero(can_close(circuit) & np.not_equal(tail, head)).tolist():
        neighbours[tail[edge]][edge], neighbours[head[edge]][edge] = head[edge], tail[edge]
    found, waiting = [], list(neighbours)
    for group in waiting:
        if group and len(neighbours[group]) == 1:
            edge, parent = neighbours[group].popitem()
            del neighbours[parent][edge]
            found.append((group, parent, edge))
            waiting.append(parent)
    return found


def _bounds(circuit: Circuit) -> tuple[Array, Array]:
    own, of_edges = circuit.nodes, circuit.edges
    nodes, edges = np.zeros(len(own), NODE_BOUNDS), np.zeros(len(of_edges), EDGE_BOUNDS)
    low, high = voltage_limits(circuit)
    nodes["v_low"], nodes["v_high"] = low**2, high**2
    nodes["load"] = own["load"] + _least(own["current_load"], low, high)
    nodes["per_v"] = own["shunt"].conj()
    drawn, allowed = circuit.shunts.conj(), of_edges["allowed"][:, None, :] != 0
    real, imag = (np.where(allowed, part, np.inf).min(axis=2) for part in (drawn.real, drawn.imag))
    least = real + 1j * imag
    for end, name in enumerate(("tail", "head")):
        np.add.at(nodes["per_v"], of_edges[name], least[:, end])
    draws = nodes["load"] + _least(nodes["per_v"], low**2, high**2)
    nodes["least_drawn"] = draws * circuit.to_feed
    edges["closing"] = drawn[:, :, 0] - least
    edges["can_close"] = can_close(circuit)
    edges["is_fixed"] = can_close(circuit) & ~can_open(circuit)
    edges["cost"] = (of_edges["operations"][:, 0] + 1) * (of_edges["present"] != 0)
    edges["most_current"] = rated_currents(circuit) ** 2
    return nodes, edges


def _least(per_unit: Array, low: Array | float, high: Array | float) -> Array:
    """The least of each part of per_unit · x, for x between low and high."""
    real, imag = (np.minimum(part * low, part * high) for part in (per_unit.real, per_unit.imag))
    return real + 1j * imag
