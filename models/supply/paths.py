"""Listing every path by which a forest can grow, and still keep the limits whatever comes later.

The *forest* is the part of the network whose supply is decided. It is held in `fed_by`, which has
an entry for each *group* of nodes that no switch parts: the edge that feeds it, or UNDECIDED, DARK
or SOURCE. A group *hangs* on another if nothing else can feed it. A *supply path* leads from the
forest through undecided groups, and each of its *steps* feeds one more of them.

The paths are listed feeder by feeder. The current feeder is laid out in `rows`, one for each node
and parents first, with the source in row 0. It is judged by an *optimistic* DistFlow in the power
S = P + jQ, the squared voltage v and the squared current ℓ. With r, x ≥ 0, each sweep of

    S_j ≥ draw_j + Σ over j's children k of (S_k + z_k ℓ_k) − what unfed nodes can give back
    v_j ≤ v_up − 2(rP_j + xQ_j) − |z|²ℓ_j
    ℓ_j ≥ (max(P_j, 0)² + max(Q_j, 0)²) / v_j

holds in every feasible configuration that contains the feeder, and tightens the last. A path is
dropped once some v is below its limit, or some ℓ above it. See "Supply paths" in docs/bound.md.

Throughout, `spare_kw` is the load that may still be shed, and a *link* is an edge as seen from one
of its ends. A *sum* is a weighted total over the nodes and edges, such as the loss; see sums.py.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.balanced.sweep import refer, squared
from hybrid_recon.engine.native.arrays import Array, Complexes, Flags, Floats, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import EdgeTable, LinkTable, NodeTable, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.supply.groups import (
    EdgeBoundsTable,
    GroupedNetwork,
    GroupTable,
    NodeBoundsTable,
)

# By group: the edge that feeds it, or one of the codes below.
FedBy = Integers
UNDECIDED = -1
DARK = -2
SOURCE = -3

# `list_paths` returns one of these if it has no list.
HOPELESS = -1  # The forest itself breaks a limit.
TOO_MANY = -2  # The paths do not fit in memory, or the search was told to stop.

MOST_SUMS = 3  # the objective, and up to two caps
_MOST_SWEEPS = 20
_SWEEPS_FOR_SUMS = 3  # always as many, so that two feeders' sums can be compared
_BREAKS_A_LIMIT = -1.0  # as a margin

# A path is stored as its last step.
PATH = record(
    before="i4",  # the path without this step, or -1 if it starts at the forest
    group="i4",  # the group that this step feeds
    edge="i4",  # the edge by which it does
    cost="i4",  # the operations of the whole path
    margin="f8",  # how far its feeder then stays from the nearest limit
    adds=("f8", MOST_SUMS),  # what this step adds to each sum
)
PathTable = Annotated[Array, Holds(PATH)]

# A node of the current feeder, with the edge that feeds it. Ratios are divided out.
FEEDER_ROW = record(
    up="i8",  # the parent's row
    node="i8",
    edge="i8",
    gain="f8",  # the node's true voltage over its voltage without ratios
    z="c16",
    load="c16",  # less the reverse flow that can come from its unfed neighbours
    load_above="c16",  # the reverse flow that the parent had allowed for, while this was unfed
    per_v="c16",  # what it draws per unit of squared voltage
    per_v_above="c16",  # what its edge adds to the parent's `per_v`
    v_low="f8",  # squared, as are the next two
    v_high="f8",
    most_current="f8",
    may_grow="?",  # whether it can feed an undecided group
    outage_hours="f8",  # on the way from the source
    failures="f8",
    # The sweep fills in the rest.
    v="f8",
    current="f8",
    forward="c16",  # the active and reactive flow, where they run away from the source
    flow="c16",
    all_per_v="c16",  # `per_v`, with the children's `per_v_above`
    grows_beyond="?",  # `may_grow` of this row or of any beyond it
)
FeederRowTable = Annotated[Array, Holds(FEEDER_ROW)]
FeederRowRecord = Any

# One level of the depth-first search. Step 0 stands for the feeder as the forest has it.
STEP = record(
    first="i8",  # the range of the rows that this step added
    end="i8",
    row="i8",  # the row, and its link, by which the path is to be extended next
    link="i8",
    path="i8",  # the path that ends with this step, or -1
    spare_operations="i8",
    injected="c16",  # the most that all groups that are still undecided can give back
    sums=("f8", MOST_SUMS),  # over the whole feeder, with this step's rows
)
StepTable = Annotated[Array, Holds(STEP)]
StepRecord = Any
LinkRecord = Any

# What one unit of each quantity adds to a sum.
NODE_WEIGHTS = record(outage_hours="f8", failures="f8", deviation="f8", squared_deviation="f8")
# The weight of `current` has a direction, and counts the current along it.
EDGE_WEIGHTS = record(closed="f8", squared_current="f8", current="c16")
NodeWeights = Annotated[Array, Holds(NODE_WEIGHTS, 2)]  # [sum, node]
EdgeWeights = Annotated[Array, Holds(EDGE_WEIGHTS, 2)]  # [sum, edge]


class PathMemory(Struct):
    """The network, the working memory and the results of `list_paths`."""

    nodes: NodeTable
    edges: EdgeTable
    links: LinkTable
    groups: GroupTable
    node_bounds: NodeBoundsTable
    edge_bounds: EdgeBoundsTable
    rows: FeederRowTable
    steps: StepTable
    paths: PathTable
    node_weights: NodeWeights  # empty if no sum is followed
    edge_weights: EdgeWeights
    forest_sums: Floats  # each sum over the forest alone
    # By link: the most that unfed nodes can send back through it. Where that is not worked out,
    # this is 0, and the groups' `injected` count instead.
    reverse_flow: Complexes
    stop: Flags  # one flag, which another thread may raise


def path_memory(
    circuit: Circuit, grouped: GroupedNetwork, stop: Flags, most_paths: int
) -> PathMemory:
    """Make the memory for listing up to so many paths of a circuit, with no sum to follow."""
    return PathMemory(
        nodes=circuit.nodes,
        edges=circuit.edges,
        links=circuit.links,
        groups=grouped.groups,
        node_bounds=grouped.node_bounds,
        edge_bounds=grouped.edge_bounds,
        rows=np.zeros(len(circuit.nodes) + 1, FEEDER_ROW),
        steps=np.zeros(len(grouped.groups) + 2, STEP),
        paths=np.empty(most_paths, PATH),
        node_weights=np.zeros((0, 0), NODE_WEIGHTS),
        edge_weights=np.zeros((0, 0), EDGE_WEIGHTS),
        forest_sums=np.zeros(MOST_SUMS),
        reverse_flow=np.zeros(len(circuit.links), complex),
        stop=stop,
    )


@kernel
def may_keep_limits(memory: PathMemory, fed_by: FedBy) -> bool:
    """Tell whether a forest can keep the limits, whichever of the undecided groups it feeds too."""
    injected = 0j
    for group in range(len(fed_by)):
        if fed_by[group] == UNDECIDED:
            injected += memory.groups[group].injected
    for node in range(len(memory.nodes)):
        source = memory.nodes[node]
        if not source.is_source:
            continue
        for head_link in range(source.first_link, source.end_link):
            memory.steps[0].injected = injected
            if not _lay_out_feeder(memory, fed_by, node, head_link, np.inf):
                return False
    return True


@kernel
def list_paths(memory: PathMemory, fed_by: FedBy, most_shed_kw: float, most_operations: int) -> int:
    """Fill `memory.paths` and return their number, or HOPELESS, or TOO_MANY.

    First the dead ends that have no choice left are decided in `fed_by`. The costs of the edges
    that the forest and a path close may add up to `most_operations`.
    """
    spare_kw = _settle_dead_ends(memory, fed_by, most_shed_kw)
    spare_operations = most_operations
    injected = 0j
    for group in range(len(fed_by)):
        if fed_by[group] >= 0:
            spare_operations -= memory.edge_bounds[fed_by[group]].cost
        elif fed_by[group] == UNDECIDED:
            injected += memory.groups[group].injected
    for sum_index in range(MOST_SUMS):
        memory.forest_sums[sum_index] = 0.0
    if spare_operations < 0:
        return HOPELESS

    first_step = memory.steps[0]
    first_step.path = -1
    count = as_int(0)
    for node in range(len(memory.nodes)):
        source = memory.nodes[node]
        if not source.is_source:
            continue
        for head_link in range(source.first_link, source.end_link):
            first_step.spare_operations = spare_operations
            first_step.injected = injected
            if not _lay_out_feeder(memory, fed_by, node, head_link, spare_kw):
                return HOPELESS
            count = _list_feeder_paths(memory, fed_by, head_link, spare_kw, count)
            if count == TOO_MANY:
                return TOO_MANY
    return count


@inner
def _settle_dead_ends(memory: PathMemory, fed_by: FedBy, most_shed_kw: float) -> float:
    """Decide the hanging groups that have no choice, and return the load that may still be shed.

    One that hangs on a dark group is dark. One that hangs on a fed group is fed, if it is worth
    too much to be shed. A group comes after the one that it hangs on, so one pass does each.
    """
    spare_kw = most_shed_kw
    for index in range(len(fed_by)):
        group = memory.groups[index]
        if group.hangs_on >= 0 and fed_by[group.hangs_on] == DARK:
            fed_by[index] = DARK
        if fed_by[index] == DARK:
            spare_kw -= group.worth_kw
    for index in range(len(fed_by)):
        group = memory.groups[index]
        parent_is_decided = group.hangs_on >= 0 and fed_by[group.hangs_on] != UNDECIDED
        if fed_by[index] == UNDECIDED and parent_is_decided and group.worth_beyond_kw > spare_kw:
            fed_by[index] = group.hangs_by
    return spare_kw


@inner
def _lay_out_feeder(
    memory: PathMemory, fed_by: FedBy, source: int, head_link: int, spare_kw: float
) -> bool:
    """Make step 0 of all that the forest feeds through one link of a source, which may be nothing.

    Return whether that feeder can keep the limits. If so, its sums are added to the forest's.
    """
    root = memory.rows[0]
    root.node = source
    root.edge = -1
    root.gain = 1.0
    root.v = memory.nodes[source].v_set ** 2
    step = memory.steps[0]
    step.first = 0
    step.end = 1
    step.row = 0
    step.link = head_link
    if _must_be_fed_by(memory, fed_by, memory.links[head_link], spare_kw):
        _add_subtree(memory, fed_by, step, as_int(0), head_link, spare_kw)
        if _margin_to_limits(memory, step) < 0:
            return False
    for sum_index in range(len(memory.node_weights)):
        step.sums[sum_index] = _sum_over_feeder(memory, sum_index, step.end)
        memory.forest_sums[sum_index] += step.sums[sum_index]
    return True


@inner
def _list_feeder_paths(
    memory: PathMemory, fed_by: FedBy, head_link: int, spare_kw: float, count: int
) -> int:
    """Append every path that starts on the feeder of step 0, by a depth-first search.

    `count` paths are listed already. Return the new count, or TOO_MANY. While a step is on the
    stack, its groups count as fed in `fed_by`, so that no path can cross itself.
    """
    depth = 0
    while depth >= 0:
        step = memory.steps[depth]
        link_index = _next_link(memory, step, head_link)
        if link_index < 0:
            if depth > 0:
                _undo_step(memory, fed_by, step)
            depth -= 1
            continue

        link = memory.links[link_index]
        group = memory.node_bounds[link.other].group
        edge = memory.edge_bounds[link.edge]
        if fed_by[group] != UNDECIDED or not edge.can_close or edge.cost > step.spare_operations:
            continue
        if depth > 0 and memory.groups[group].hangs_on >= 0:
            continue  # A dead end gets its path once the group that it hangs on is in the forest.

        next_step = memory.steps[depth + 1]
        margin = _try_step(memory, fed_by, step, next_step, link_index, spare_kw)
        if margin < 0:
            _undo_step(memory, fed_by, next_step)
            continue
        if count == len(memory.paths) or memory.stop[0]:
            return TOO_MANY
        _store_path(memory, count, step, next_step, margin)
        count += 1
        depth += 1
    return count


@inner
def _next_link(memory: PathMemory, step: StepRecord, head_link: int) -> int:
    """Return the next untried link that leaves one of a step's rows, or -1 if none is left.

    From the source in row 0 only `head_link` is tried, since its other links start other feeders.
    """
    while True:
        end_link = head_link + 1
        if step.row > 0:
            end_link = memory.nodes[memory.rows[step.row].node].end_link
        if step.link < end_link:
            step.link += 1
            return step.link - 1
        step.row += 1
        if step.row == step.end:
            return -1
        step.link = memory.nodes[memory.rows[step.row].node].first_link


@inner
def _try_step(
    memory: PathMemory,
    fed_by: FedBy,
    step: StepRecord,
    next_step: StepRecord,
    link_index: int,
    spare_kw: float,
) -> float:
    """Make `next_step` by extending the path of `step` through a link of its current row.

    Return the feeder's margin to its limits, which is negative if the longer path cannot be taken.
    """
    next_step.first = step.end
    next_step.end = step.end
    next_step.row = step.end
    next_step.link = memory.nodes[memory.links[link_index].other].first_link
    next_step.spare_operations = step.spare_operations
    next_step.injected = step.injected
    _add_subtree(memory, fed_by, next_step, step.row, link_index, spare_kw)
    if next_step.spare_operations < 0:
        return _BREAKS_A_LIMIT
    return _margin_to_limits(memory, next_step)


@inner
def _store_path(
    memory: PathMemory, index: int, step: StepRecord, last_step: StepRecord, margin: float
) -> None:
    """Write into `paths[index]` the path that goes on from `step` by `last_step`."""
    first_row = memory.rows[last_step.first]
    path = memory.paths[index]
    path.before = step.path
    path.group = memory.node_bounds[first_row.node].group
    path.edge = first_row.edge
    path.cost = memory.steps[0].spare_operations - last_step.spare_operations
    path.margin = margin
    for sum_index in range(len(memory.node_weights)):
        last_step.sums[sum_index] = _sum_over_feeder(memory, sum_index, last_step.end)
        path.adds[sum_index] = last_step.sums[sum_index] - step.sums[sum_index]
    last_step.path = index


@inner
def _undo_step(memory: PathMemory, fed_by: FedBy, step: StepRecord) -> None:
    """Mark the groups that a step fed as undecided again."""
    for position in range(step.first, step.end):
        node = memory.rows[position].node
        fed_by[memory.node_bounds[node].group] = UNDECIDED


@inner
def _must_be_fed_by(memory: PathMemory, fed_by: FedBy, link: LinkRecord, spare_kw: float) -> bool:
    """Tell whether a link's far node must be fed through it, once its near node is fed.

    That is so for an edge of the forest, an edge without a switch, and the edge to a dead end that
    is worth too much to be shed.
    """
    index = memory.node_bounds[link.other].group
    group = memory.groups[index]
    if fed_by[index] == UNDECIDED:
        return group.hangs_by == link.edge and group.worth_beyond_kw > spare_kw
    return fed_by[index] == link.edge or memory.edge_bounds[link.edge].is_fixed


@inner
def _add_subtree(
    memory: PathMemory,
    fed_by: FedBy,
    step: StepRecord,
    parent_row: int,
    link_index: int,
    spare_kw: float,
) -> None:
    """Add to a step's rows the node beyond a link of `parent_row`, and all that must come with it.

    A row allows for the reverse flow from each unfed neighbour. Once it feeds that neighbour, the
    neighbour's `load_above` cancels the allowance.
    """
    position = step.end
    _append_row(memory, fed_by, step, parent_row, memory.links[link_index])
    memory.rows[position].load_above = memory.reverse_flow[link_index]
    while position < step.end:
        row = memory.rows[position]
        node = memory.nodes[row.node]
        for onward_index in range(node.first_link, node.end_link):
            onward = memory.links[onward_index]
            if onward.edge != row.edge and _must_be_fed_by(memory, fed_by, onward, spare_kw):
                _append_row(memory, fed_by, step, position, onward)
            elif fed_by[memory.node_bounds[onward.other].group] == UNDECIDED:
                row.may_grow |= memory.edge_bounds[onward.edge].can_close
                row.load -= memory.reverse_flow[onward_index]
        position += 1


@inner
def _append_row(
    memory: PathMemory, fed_by: FedBy, step: StepRecord, parent_row: int, link: LinkRecord
) -> None:
    """Append to a step a row for a link's far node, and mark its group as fed if it is not yet."""
    node = memory.node_bounds[link.other]
    edge = memory.edge_bounds[link.edge]
    if fed_by[node.group] == UNDECIDED:
        fed_by[node.group] = link.edge
        step.spare_operations -= edge.cost
        step.injected -= memory.groups[node.group].injected

    row = memory.rows[step.end]
    step.end += 1
    row.up = parent_row
    row.node = link.other
    row.edge = link.edge
    row.may_grow = False
    row.load = node.load
    row.load_above = 0j

    parent_gain = memory.rows[parent_row].gain
    refer(row, parent_gain, link.at_tail, memory.edges[link.edge])
    squared_gain = row.gain**2
    near_end = 0 if link.at_tail else 1
    row.per_v = (node.per_v + edge.closing[1 - near_end]) * squared_gain
    row.per_v_above = edge.closing[near_end] * parent_gain**2
    row.v_low = node.v_low / squared_gain
    row.v_high = node.v_high / squared_gain
    # The rating is that of the current on the head's side of the ratio.
    row.most_current = edge.most_current * (squared_gain if link.at_tail else parent_gain**2)


@inner
def _sum_over_feeder(memory: PathMemory, sum_index: int, end_row: int) -> float:
    """Return one of the sums over the rows before `end_row`, at their last optimistic flow."""
    total = 0.0
    for row in memory.rows[1:end_row]:
        parent = memory.rows[row.up]
        edge = memory.edges[row.edge]
        row.outage_hours = parent.outage_hours + edge.outage_hours
        row.failures = parent.failures + edge.failures
        per_node = memory.node_weights[sum_index, row.node]
        per_edge = memory.edge_weights[sum_index, row.edge]
        deviation = max(0.0, 1 - np.sqrt(row.v))
        total += per_node.outage_hours * row.outage_hours + per_node.failures * row.failures
        total += (per_node.deviation + per_node.squared_deviation * deviation) * deviation
        total += per_edge.closed + per_edge.squared_current * row.current
        if per_edge.current != 0:
            total += (per_edge.current.conjugate() * row.forward).real / np.sqrt(row.v)
    return total


@inner
def _margin_to_limits(memory: PathMemory, step: StepRecord) -> float:
    """Run the optimistic flow of the feeder up to a step, and return its margin to the limits.

    The margin is negative if the feeder must break a limit, whatever is added to it later.
    """
    for position in range(1, step.end):
        row = memory.rows[position]
        row.v = row.v_high
        row.current = 0.0
        _reset_totals(row)
    has_sums = len(memory.node_weights) > 0
    sweeps = _SWEEPS_FOR_SUMS if has_sums else _MOST_SWEEPS
    margin = np.inf
    for _ in range(sweeps):
        last_margin = margin
        _add_up_flows(memory.rows, step.end)
        margin = _drop_voltages(memory, step)
        is_clear = margin > 2 * (last_margin - margin)  # The next sweeps would change less.
        if margin < 0 or (is_clear and not has_sums):
            break
    return margin


@inner
def _reset_totals(row: FeederRowRecord) -> None:
    """Set what a backward sweep adds up to the row's own share, without its children's."""
    row.flow = row.load
    row.all_per_v = row.per_v
    row.grows_beyond = row.may_grow


@inner
def _add_up_flows(rows: FeederRowTable, end_row: int) -> None:
    """Sweep backward: add each row's least flow, and its edge's loss, to its parent's flow."""
    for position in range(end_row - 1, 0, -1):
        row = rows[position]
        parent = rows[row.up]
        # A shunt draws least at one end of the range that the voltage has left.
        shunt_p = min(row.all_per_v.real * row.v_low, row.all_per_v.real * row.v)
        shunt_q = min(row.all_per_v.imag * row.v_low, row.all_per_v.imag * row.v)
        row.flow += complex(shunt_p, shunt_q)
        parent.flow += row.flow + complex(row.z.real * row.current, row.z.imag * row.current)
        parent.flow += row.load_above
        parent.all_per_v += row.per_v_above
        parent.grows_beyond |= row.grows_beyond


@inner
def _drop_voltages(memory: PathMemory, step: StepRecord) -> float:
    """Sweep forward: lower each row's voltage and raise its current, and return the least margin.

    A margin is the squared voltage above its limit, or the unused share of the squared rating.
    """
    margin = 1.0
    for position in range(1, step.end):
        row = memory.rows[position]
        # Any generator that is still unfed could end up beyond a row from which the feeder grows.
        flow = row.flow - step.injected if row.grows_beyond else row.flow
        row.forward = complex(max(flow.real, 0.0), max(flow.imag, 0.0))
        drop = 2 * (row.z.real * flow.real + row.z.imag * flow.imag) + squared(row.z) * row.current
        row.v = min(row.v, memory.rows[row.up].v - drop)
        if row.v < row.v_low:
            return _BREAKS_A_LIMIT
        row.current = squared(row.forward) / row.v
        if row.current > row.most_current:
            return _BREAKS_A_LIMIT
        margin = min(margin, row.v - row.v_low, 1 - row.current / row.most_current)
        _reset_totals(row)
    return margin
