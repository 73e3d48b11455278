"""One radial configuration, laid out for sizing units on it.

Each fed node has a *row*, which also holds the edge that feeds it, and parents come first. Row 0
stands for all sources, at 1 pu. To allow that, every ratio and source voltage is divided out: a
row's `gain` is its true voltage over its voltage in the tree. `rows` hold the power flow, and
`row_bounds` what the bounds on the loss need beside it. Voltage limits there are squared.

Over several load cases, the configuration is laid out once for each, one after another, and all
hang from row 0. They meet only in the units' sizes, and in the loss, of which each row counts its
load case's share of the time. See "Over load cases" in docs/placing.md.

A *link* is an edge as seen from one of its ends.
"""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.forest import across, grow
from hybrid_recon.engine.circuit.load_cases import each_circuit
from hybrid_recon.engine.circuit.units import generation_factors
from hybrid_recon.engine.evaluation.siting import Siting
from hybrid_recon.engine.flow.balanced.sweep import refer, squared
from hybrid_recon.engine.native.arrays import Array, Floats, Holds, Integers, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.native.layout import (
    EDGE,
    LIMIT_SLACK,
    NODE,
    ROW,
    CurrentLimitTable,
    LinkTable,
    RowTable,
    record,
)
from hybrid_recon.engine.native.structs import Struct

# A bound takes limits on squares as this much wider, so that it covers all the evaluator accepts.
LIMIT_MARGIN = 5 * LIMIT_SLACK

ROW_BOUNDS = record(
    load="c16",  # with every unit at the lower end of its range
    load_case="i8",
    share="f8",  # of the time, that its load case has
    factor="f8",  # on the units that follow the profile, in its load case
    v_low="f8",
    v_high="f8",
    # For the pruning bound in pruning.py. A complex number holds one value for each of two axes.
    ceiling="f8",  # the highest squared voltage in any solution worth finding
    floor="f8",  # and the lowest
    weight="f8",  # share · r / ceiling
    path_weight="f8",  # the sum of the weights from the root
    flow="c16",  # the least load beyond the edge, without units
    flow_spread="c16",  # how much more it may be, as the voltages range from floor to ceiling
    potential="c16",  # the sum of weight · flow from the root
    injected="c16",  # the negative loads in `flow`, which is existing generation
    least_potential="c16",  # the potential's range, once the units have their best sizes
    most_potential="c16",
    sure_drop="f8",  # of the squared voltage from the root, by the flows that cannot reverse
    most_rise="f8",  # the same for the rise, if every other flow reverses as far as it can
    rise_factor="f8",  # the rise is also at most 2 √(rise_factor · the loss of the reverse flows)
    usual_drop="f8",  # of the squared voltage, by the flows that `_raise_floors` takes as known
    drop_factor="f8",  # the others add at most 2 √(drop_factor · their loss)
    path_z="c16",  # the impedance from the root
    # For the AC sizing.
    path_curvature="f8",  # half the loss's second derivative in the power drawn here
    apparent_load="f8",
    most_change="f8",  # of the units' injection here, within their ranges
    current_shift="f8",  # how far its phasors can lie from those of the last power flow
    voltage_shift="f8",
    price="c16",  # the multipliers of its active and reactive balance, in the last cut
)
RowBoundsTable = Annotated[Array, Holds(ROW_BOUNDS)]
RowBoundsRecord = Any
RowRecord = Any
NodeRecord = Any

# With a row's flows P and Q, squared voltage v and squared current ℓ, a limit is
# on_p · P + on_q · Q + on_v · v + on_current · ℓ ≤ most.
LIMIT = record(row="i8", on_p="f8", on_q="f8", on_v="f8", on_current="f8", most="f8")
LimitTable = Annotated[Array, Holds(LIMIT)]

_SUMMARY = record(
    row_count="i8",
    rows_per_case="i8",
    limit_count="i8",
    source_loss="f8",  # in shunts at the sources, which no unit changes
    dissipates="?",  # whether no resistance or conductance of a branch is negative
    inductive="?",  # whether no reactance is negative
    follows_voltage="?",  # whether any row has a shunt or a constant current
)
_SummaryTable = Annotated[Array, Holds(_SUMMARY)]
_NodeRows = Annotated[Array, Holds(NODE, 2)]
_EdgeRows = Annotated[Array, Holds(EDGE, 2)]


class RadialTree(Struct):
    """A circuit's records, and the memory in which one of its configurations is laid out."""

    nodes: _NodeRows  # [load case, node]
    edges: _EdgeRows  # [load case, edge]
    shares: Floats  # by load case, of the time
    factors: Floats  # by load case, on the units that follow the profile
    links: LinkTable
    current_limits: CurrentLimitTable
    rows: RowTable
    row_bounds: RowBoundsTable
    limits: LimitTable
    row_of_node: Integers  # in the first load case
    up: Integers  # by node: the edge that feeds it
    order: Integers  # the fed nodes, parents first
    summary: _SummaryTable  # one record


def circuits_at_least_output(circuit: Circuit, siting: Siting) -> list[tuple[float, Circuit]]:
    """List each load case's share of the time, and its circuit with all sizes at 0.

    Each dispatched generator is then at the lower end of its range, so no size is negative.
    """
    dispatched = siting.kinds[siting.kinds["least"] != 0]
    circuits = []
    for (share, in_case), factor in zip(
        each_circuit(circuit), generation_factors(circuit), strict=True
    ):
        nodes = in_case.nodes.copy()
        least = dispatched["least"] * np.where(dispatched["follows_profile"], factor, 1.0)
        np.subtract.at(nodes["load"], siting.site_nodes[dispatched["own_site"]], least)
        circuits.append((share, replace(in_case, nodes=nodes)))
    return circuits


def new_tree(circuit: Circuit, siting: Siting) -> RadialTree:
    """Allocate the memory for any one configuration of a circuit, in all its load cases."""
    shares, circuits = zip(*circuits_at_least_output(circuit, siting), strict=True)
    node_count = len(circuit.nodes)
    most_rows = len(circuits) * node_count + 1
    most_limits = len(circuits) * (2 * node_count + len(circuit.current_limits))
    return RadialTree(
        nodes=np.stack([in_case.nodes for in_case in circuits], dtype=NODE),
        edges=np.stack([in_case.edges for in_case in circuits], dtype=EDGE),
        shares=np.array(shares),
        factors=np.array(generation_factors(circuit)),
        links=circuit.links,
        current_limits=circuit.current_limits,
        rows=np.zeros(most_rows, ROW),
        row_bounds=np.zeros(most_rows, ROW_BOUNDS),
        limits=np.zeros(most_limits, LIMIT),
        row_of_node=np.zeros(node_count, dtype=np.int64),
        up=np.zeros(node_count, dtype=np.int64),
        order=np.zeros(node_count, dtype=np.int64),
        summary=np.zeros(1, _SUMMARY),
    )


@inner
def row_in_case(tree: RadialTree, first_row: int, load_case: int) -> int:
    """Return the row in a load case of the node that has `first_row` in the first load case."""
    if first_row == 0:
        return 0
    return first_row + load_case * tree.summary[0].rows_per_case


@inner
def lay_out(tree: RadialTree, state: SwitchStates) -> bool:
    """Fill the tree's rows from a configuration.

    Return False if a cable that hangs open on a source is overloaded, which no unit can cure.
    """
    summary = tree.summary[0]
    summary.row_count = 1
    summary.limit_count = 0
    summary.source_loss = 0.0
    summary.dissipates = True
    summary.inductive = True
    summary.follows_voltage = False
    tree.rows[0].v = 1.0
    fed_count = grow(tree.nodes[0], tree.links, state, tree.up, tree.order)
    for load_case in range(len(tree.shares)):
        for node_index in tree.order[:fed_count]:
            node = tree.nodes[load_case, node_index]
            shunt, idle_loading = _branch_shunts(tree, load_case, node, state)
            if node.is_source:
                summary.source_loss += tree.shares[load_case] * shunt.real * node.v_set**2
                if idle_loading * node.v_set > 1 + LIMIT_SLACK:
                    return False
            else:
                _append_row(tree, load_case, node_index, shunt, idle_loading)
        if load_case == 0:
            summary.rows_per_case = summary.row_count - 1
    return True


@inner
def _append_row(
    tree: RadialTree, load_case: int, node_index: int, branch_shunt: complex, idle_loading: float
) -> None:
    """Add the row of a node whose parent has one, given what `_branch_shunts` found at it."""
    summary = tree.summary[0]
    node = tree.nodes[load_case, node_index]
    row = tree.rows[summary.row_count]
    bounds = tree.row_bounds[summary.row_count]
    if load_case == 0:
        tree.row_of_node[node_index] = summary.row_count
    summary.row_count += 1

    row.node = node_index
    row.edge = tree.up[node_index]
    edge = tree.edges[load_case, row.edge]
    parent = across(tree.edges[0], as_int(row.edge), node_index)
    row.up = row_in_case(tree, tree.row_of_node[parent], load_case)
    refer(row, _gain(tree, load_case, parent), edge.tail == parent, edge)

    squared_gain = row.gain * row.gain
    row.load = node.load
    row.current_load = node.current_load * row.gain
    row.shunt = (node.shunt + branch_shunt) * squared_gain
    row.leak = branch_shunt.real * squared_gain  # the conductance that counts as loss
    bounds.load = node.load
    bounds.load_case = load_case
    bounds.share = tree.shares[load_case]
    bounds.factor = tree.factors[load_case]
    bounds.v_low = node.v_min**2 / squared_gain
    # An open cable's charging current grows with the voltage, so its rating limits that too.
    bounds.v_high = min(node.v_max, 1 / idle_loading) ** 2 / squared_gain
    summary.dissipates &= row.z.real >= 0 and row.leak >= 0
    summary.inductive &= row.z.imag >= 0
    summary.follows_voltage |= row.shunt != 0 or row.current_load != 0


@inner
def _branch_shunts(
    tree: RadialTree, load_case: int, node: NodeRecord, state: SwitchStates
) -> tuple[complex, float]:
    """Return the admittance that edges put on a node, and the open ones' top loading at 1 pu."""
    shunt = 0j
    idle_loading = 0.0
    for link_index in range(node.first_link, node.end_link):
        link = tree.links[link_index]
        edge_state = state[link.edge]
        shunt += link.shunt[edge_state]
        is_open = edge_state != 0
        if is_open and link.shunt[edge_state] != 0:
            edge = tree.edges[load_case, link.edge]
            idle_loading = max(idle_loading, edge.idle_loading[edge_state] / edge.allowed_loading)
    return shunt, idle_loading


@inner
def _gain(tree: RadialTree, load_case: int, node: int) -> float:
    """Return the true voltage of a node that is laid out, over its voltage in the tree."""
    if tree.nodes[load_case, node].is_source:
        return tree.nodes[load_case, node].v_set
    return tree.rows[row_in_case(tree, tree.row_of_node[node], load_case)].gain


@inner
def list_limits(tree: RadialTree) -> None:
    """Fill `tree.limits` with each row's two voltage limits, and the ratings of its edge."""
    for i in range(1, tree.summary[0].row_count):
        row = tree.rows[i]
        bounds = tree.row_bounds[i]
        squared_gain = row.gain * row.gain
        _add_limit(tree, i, 0j, -squared_gain, 0.0, -bounds.v_low * squared_gain)
        _add_limit(tree, i, 0j, squared_gain, 0.0, bounds.v_high * squared_gain)
        _add_ratings(tree, i)


@inner
def _add_ratings(tree: RadialTree, row_index: int) -> None:
    """Add a limit for each rated end of a row's edge.

    That end's loading is linear in the series current J and the voltages at both ends. With V the
    row's voltage, the parent's is V + zJ, so the loading is |per_current · J + per_voltage · V|.
    Its square is linear in |J|², |V|² and the power V J*, and may be 1 at most.
    """
    row = tree.rows[row_index]
    load_case = tree.row_bounds[row_index].load_case
    edge = tree.edges[load_case, row.edge]
    parent = across(tree.edges[0], as_int(row.edge), as_int(row.node))
    parent_gain = _gain(tree, load_case, parent)
    for limit_index in range(edge.first_limit, edge.end_limit):
        rated_end = tree.current_limits[limit_index]
        if edge.head == row.node:
            on_series = rated_end.series / row.gain
            on_parent = rated_end.tail
            on_row = rated_end.head
        else:
            on_series = -rated_end.series / parent_gain
            on_parent = rated_end.head
            on_row = rated_end.tail
        per_current = (on_series + on_parent * parent_gain * row.z) / edge.allowed_loading
        per_voltage = (on_parent * parent_gain + on_row * row.gain) / edge.allowed_loading
        on_power = 2 * per_current * per_voltage.conjugate()
        _add_limit(tree, row_index, on_power, squared(per_voltage), squared(per_current), 1.0)


@inner
def _add_limit(
    tree: RadialTree, row: int, on_power: complex, on_v: float, on_current: float, most: float
) -> None:
    """Append a `LIMIT` on a row. `on_power` holds the coefficients of both P and Q."""
    summary = tree.summary[0]
    limit = tree.limits[summary.limit_count]
    summary.limit_count += 1
    limit.row = row
    limit.on_p = on_power.real
    limit.on_q = on_power.imag
    limit.on_v = on_v
    limit.on_current = on_current
    limit.most = most


@inner
def common_ancestor(rows: RowTable, one: int, other: int) -> int:
    """Return the last row that lies on the paths from the root to both of two rows."""
    while one != other:
        # A parent comes before its children, so the later row cannot be the ancestor.
        if one > other:
            one = as_int(rows[one].up)
        else:
            other = as_int(rows[other].up)
    return one
