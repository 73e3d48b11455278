"""One radial configuration, laid out from a single root at 1 pu with every ratio divided out."""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.forest import across, grow
from hybrid_recon.engine.flow.balanced.sweep import refer, squared
from hybrid_recon.engine.native.arrays import Array, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.native.layout import (
    LIMIT_SLACK,
    ROW,
    CurrentLimitTable,
    EdgeTable,
    LinkTable,
    NodeTable,
    RowTable,
    record,
)
from hybrid_recon.engine.native.structs import Struct

# A bound takes limits on squares as this much wider, so that it covers all the evaluator accepts.
LIMIT_MARGIN = 5 * LIMIT_SLACK

# What belongs to a row beside its power flow. Voltages are squared.
SPOT = record(
    load="c16",  # without units
    v_low="f8",
    v_high="f8",
    # Of the pruning bound. A complex number holds one value for each of two axes.
    ceiling="f8",
    weight="f8",
    path_weight="f8",
    flow="c16",
    potential="c16",
    injected="c16",
    least_potential="c16",
    most_potential="c16",
    sure_drop="f8",
    most_rise="f8",
    reach="f8",
    shared="f8",
    # Of the sizing.
    path_curvature="f8",
    apparent_load="f8",
    most_change="f8",
    current_shift="f8",
    voltage_shift="f8",
    price="c16",
)
SpotTable = Annotated[Array, Holds(SPOT)]

# A limit is linear in its row's flows, squared voltage and squared current: their sum ≤ `most`.
LIMIT = record(row="i8", on_p="f8", on_q="f8", on_v="f8", on_current="f8", most="f8")
LimitTable = Annotated[Array, Holds(LIMIT)]
_FACTS = record(count="i8", limits="i8", source_loss="f8", dissipates="?", inductive="?")
_FactsTable = Annotated[Array, Holds(_FACTS)]


class Tree(Struct):
    nodes: NodeTable
    edges: EdgeTable
    links: LinkTable
    current_limits: CurrentLimitTable
    rows: RowTable  # row 0 stands for all sources
    spots: SpotTable
    limits: LimitTable
    row_of_node: Integers
    up: Integers
    order: Integers
    facts: _FactsTable  # one record


def new_tree(circuit: Circuit) -> Tree:
    size = len(circuit.nodes)
    return Tree(
        circuit.nodes,
        circuit.edges,
        circuit.links,
        circuit.current_limits,
        np.zeros(size + 1, ROW),
        np.zeros(size + 1, SPOT),
        np.zeros(2 * size + len(circuit.current_limits), LIMIT),
        np.zeros(size, dtype=np.int64),
        np.zeros(size, dtype=np.int64),
        np.zeros(size, dtype=np.int64),
        np.zeros(1, _FACTS),
    )


@inner
def lay_out(tree: Tree, state: Array) -> bool:
    """False if an open cable is overloaded at a source, which no unit can cure."""
    facts, rows = tree.facts[0], tree.rows
    facts.count, facts.limits, facts.source_loss = 1, 0, 0.0
    facts.dissipates = facts.inductive = True
    rows[0].v = 1.0
    for position in range(grow(tree.nodes, tree.links, state, tree.up, tree.order)):
        number = tree.order[position]
        node = tree.nodes[number]
        shunt, idle_loading = _branch_shunts(tree, node, state)
        if node.is_source:
            facts.source_loss += shunt.real * node.v_set**2
            if idle_loading * node.v_set > 1 + LIMIT_SLACK:
                return False
            continue
        row, spot = rows[facts.count], tree.spots[facts.count]
        row.node, row.edge, tree.row_of_node[number] = number, tree.up[number], facts.count
        edge, parent = tree.edges[row.edge], across(tree.edges, as_int(row.edge), number)
        row.up = tree.row_of_node[parent]
        refer(row, _gain(tree, parent), edge.tail == parent, edge)
        square = row.gain * row.gain
        row.load = spot.load = node.load
        row.current_load, row.shunt = node.current_load * row.gain, (node.shunt + shunt) * square
        row.leak = shunt.real * square
        spot.v_low = node.v_min**2 / square
        spot.v_high = min(node.v_max, 1 / idle_loading) ** 2 / square
        facts.dissipates &= row.z.real >= 0 and row.leak >= 0
        facts.inductive &= row.z.imag >= 0
        facts.count += 1
    return True


@inner
def _branch_shunts(tree: Tree, node: Any, state: Array) -> tuple[complex, float]:
    """The admittance that edges put on a node, and the highest loading of the open ones."""
    shunt, idle_loading = 0j, 0.0
    for number in range(node.first_link, node.end_link):
        link = tree.links[number]
        way = state[link.edge]
        shunt += link.shunt[way]
        if way and link.shunt[way] != 0:
            edge = tree.edges[link.edge]
            idle_loading = max(idle_loading, edge.idle_loading[way] / edge.allowed_loading)
    return shunt, idle_loading


@inner
def _gain(tree: Tree, node: int) -> float:
    if tree.nodes[node].is_source:
        return tree.nodes[node].v_set
    return tree.rows[tree.row_of_node[node]].gain


@inner
def list_limits(tree: Tree) -> None:
    for i in range(1, tree.facts[0].count):
        row, spot = tree.rows[i], tree.spots[i]
        square = row.gain * row.gain
        _add_limit(tree, i, 0j, -square, 0.0, -spot.v_low * square)
        _add_limit(tree, i, 0j, square, 0.0, spot.v_high * square)
        edge = tree.edges[row.edge]
        above = _gain(tree, across(tree.edges, as_int(row.edge), as_int(row.node)))
        for number in range(edge.first_limit, edge.end_limit):
            rated_end = tree.current_limits[number]
            if edge.head == row.node:
                series, near, far = rated_end.series / row.gain, rated_end.tail, rated_end.head
            else:
                series, near, far = -rated_end.series / above, rated_end.head, rated_end.tail
            # The loading is |per_j · j + per_v · v|, as the near end's voltage is v + z · j.
            per_j, per_v = series + near * above * row.z, near * above + far * row.gain
            per_j /= edge.allowed_loading
            per_v /= edge.allowed_loading
            _add_limit(tree, i, 2 * per_j * per_v.conjugate(), squared(per_v), squared(per_j), 1.0)


@inner
def _add_limit(
    tree: Tree, row: int, on_power: complex, on_v: float, on_current: float, most: float
) -> None:
    limit = tree.limits[tree.facts[0].limits]
    limit.row, limit.on_p, limit.on_q = row, on_power.real, on_power.imag
    limit.on_v, limit.on_current, limit.most = on_v, on_current, most
    tree.facts[0].limits += 1


@inner
def common_ancestor(rows: Array, one: int, other: int) -> int:
    """Where two rows' paths from the root part. A parent always comes before its children."""
    while one != other:
        if one > other:
            one = as_int(rows[one].up)
        else:
            other = as_int(rows[other].up)
    return one
