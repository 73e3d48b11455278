"""Every path by which a forest can grow, and still keep the limits whatever is added later.

A feeder is judged by an optimistic DistFlow. With r, x ≥ 0, each sweep of

    S_j ≥ draw_j + Σ over j's children k of (S_k + z_k ℓ_k) − what unfed nodes can give back
    v_j ≤ v_up − 2(rP_j + xQ_j) − |z|²ℓ_j
    ℓ_j ≥ (max(P_j, 0)² + max(Q_j, 0)²) / v_j

holds in every feasible configuration that contains the feeder, and tightens the last. A path is
dropped once some v is below its limit, or some ℓ above it. See docs/bound.md.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import refer, squared
from hybrid_recon.engine.native.arrays import Array, Complexes, Flags, Floats, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import EdgeTable, LinkTable, NodeTable, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.supply.groups import EdgeBoundsTable, GroupTable, NodeBoundsTable

# A group's entry is the edge that feeds it, or one of these.
UNDECIDED, DARK, SOURCE = -1, -2, -3
HOPELESS, TOO_MANY = -1, -2
_MOST_SWEEPS = 20
MOST_SUMS = 3  # that are followed: the objective, and caps
_SWEEPS_FOR_SUMS = 3  # always as many, so that two feeders' sums can be compared

# The last step of a path. The path before it is another of these, or -1 at the forest.
PATH = record(before="i4", group="i4", edge="i4", cost="i4", margin="f8", adds=("f8", MOST_SUMS))
PathTable = Annotated[Array, Holds(PATH)]
# A node of the feeder in hand, with ratios divided out.
ROW = record(
    up="i8",
    node="i8",
    edge="i8",
    gain="f8",
    z="c16",
    load="c16",
    load_above="c16",  # the backfeed that the row which feeds it had allowed for
    per_v="c16",
    per_v_above="c16",  # what its edge adds to the row that feeds it
    v_low="f8",
    v_high="f8",
    most_current="f8",
    may_grow="?",  # whether an undecided group is next to it
    outage_hours="f8",  # on the way from the source
    failures="f8",
    # Of the sweep:
    v="f8",
    current="f8",
    forward="c16",  # the parts of its flow that run away from the source
    flow="c16",
    all_per_v="c16",
    grows_beyond="?",
)
RowTable = Annotated[Array, Holds(ROW)]
# The rows that one step added, and the link that is to be tried next from them.
STEP = record(
    first="i8",
    end="i8",
    row="i8",
    link="i8",
    path="i8",
    spare="i8",
    injected="c16",
    sums=("f8", MOST_SUMS),  # over the whole feeder, with these rows
)
StepTable = Annotated[Array, Holds(STEP)]
# What a unit of each adds to a sum.
NODE_WEIGHTS = record(outage_hours="f8", failures="f8", deviation="f8", squared_deviation="f8")
# The weight of `current` has a direction, and counts the current along it.
EDGE_WEIGHTS = record(closed="f8", squared_current="f8", current="c16")


class Growth(Struct):
    nodes: NodeTable
    edges: EdgeTable
    links: LinkTable
    groups: GroupTable
    node_bounds: NodeBoundsTable
    edge_bounds: EdgeBoundsTable
    rows: RowTable
    steps: StepTable
    paths: PathTable
    node_weights: Annotated[Array, Holds(NODE_WEIGHTS, 2)]  # [sum, node], often for no sum at all
    edge_weights: Annotated[Array, Holds(EDGE_WEIGHTS, 2)]
    forests_sums: Floats
    backfeed: (
        Complexes  # by link; where it is not known, 0, and the groups' `injected` count instead
    )
    stop: Flags  # one flag, which another thread may raise


@kernel
def list_paths(growth: Growth, entry: Integers, most_shed_kw: float, spare: int) -> int:
    """Fill `paths` and return their number, or HOPELESS, or TOO_MANY.

    Dead ends that cannot be shed enter the forest with the group that they hang on. The costs of
    the edges that are closed may add up to `spare`.
    """
    injected, spare_kw = 0j, most_shed_kw
    for index in range(len(entry)):
        group = growth.groups[index]
        if group.hangs_on >= 0 and entry[group.hangs_on] == DARK:
            entry[index] = DARK
        spare_kw -= group.worth_kw if entry[index] == DARK else 0.0
    for index in range(len(entry)):
        group = growth.groups[index]
        is_offered = group.hangs_on >= 0 and entry[group.hangs_on] != UNDECIDED
        if entry[index] == UNDECIDED and is_offered and group.worth_beyond_kw > spare_kw:
            entry[index] = group.hangs_by
        spare -= growth.edge_bounds[entry[index]].cost if entry[index] >= 0 else 0
        injected += group.injected if entry[index] == UNDECIDED else 0j
    for which in range(MOST_SUMS):
        growth.forests_sums[which] = 0.0
    count, first = as_int(0 if spare >= 0 else HOPELESS), growth.steps[0]
    for node in range(len(growth.nodes)):
        source = growth.nodes[node]
        for link in range(source.first_link, source.end_link if source.is_source else 0):
            if count >= 0:
                root = growth.rows[0]
                root.node, root.edge, root.gain, root.v = node, -1, 1.0, source.v_set**2
                first.first, first.row, first.link, first.path = 0, 0, link, -1
                first.spare, first.injected = spare, injected
                count = _list_from(growth, entry, spare_kw, count)
    return count


@inner
def _list_from(growth: Growth, entry: Array, spare_kw: float, count: int) -> int:
    """Depth first, from the feeder at the link of a source that the first step names."""
    steps, rows, depth = growth.steps, growth.rows, 0
    head = steps[0].link
    steps[0].end = 1
    if _follows(growth, entry, growth.links[head], spare_kw):
        _add(growth, entry, steps[0], as_int(0), head, spare_kw)
        if _margin(growth, steps[0]) < 0:
            return HOPELESS
    for which in range(len(growth.node_weights)):
        steps[0].sums[which] = _sum_over(growth, which, steps[0].end)
        growth.forests_sums[which] += steps[0].sums[which]
    while depth >= 0:
        step, new = steps[depth], steps[depth + 1]
        if step.link == (growth.nodes[rows[step.row].node].end_link if step.row else head + 1):
            step.row += 1
            if step.row < step.end:
                step.link = growth.nodes[rows[step.row].node].first_link
            else:
                _take_back(growth, entry, step.first if depth else step.end, step.end)
                depth -= 1
            continue
        link, step.link = growth.links[step.link], step.link + 1
        group, edge = growth.node_bounds[link.other].group, growth.edge_bounds[link.edge]
        is_later = depth > 0 and growth.groups[group].hangs_on >= 0  # once its parent is fed
        if entry[group] != UNDECIDED or not edge.can_close or edge.cost > step.spare or is_later:
            continue
        new.first = new.end = new.row = step.end
        new.spare, new.injected = step.spare, step.injected
        _add(growth, entry, new, step.row, step.link - 1, spare_kw)
        margin = _margin(growth, new) if new.spare >= 0 else -1.0
        if margin < 0:
            _take_back(growth, entry, new.first, new.end)
            continue
        if count == len(growth.paths) or growth.stop[0]:
            return TOO_MANY
        path = growth.paths[count]
        path.before, path.group, path.edge = step.path, group, link.edge
        path.cost, path.margin = steps[0].spare - new.spare, margin
        for which in range(len(growth.node_weights)):
            new.sums[which] = _sum_over(growth, which, new.end)
            path.adds[which] = new.sums[which] - step.sums[which]
        new.path, new.link = count, growth.nodes[link.other].first_link
        count, depth = count + 1, depth + 1
    return count


@inner
def _follows(growth: Growth, entry: Array, link: Any, spare_kw: float) -> bool:
    """Whether a link's far node must be fed through it."""
    index = growth.node_bounds[link.other].group
    group = growth.groups[index]
    if entry[index] == UNDECIDED:
        return group.hangs_by == link.edge and group.worth_beyond_kw > spare_kw
    return entry[index] == link.edge or growth.edge_bounds[link.edge].is_fixed


@inner
def _add(growth: Growth, entry: Array, step: Any, up: int, link: int, spare_kw: float) -> None:
    """Add the node beyond a link to the step's rows, and all that must come with it.

    A row allows for the backfeed of each link to an unfed bus, until that bus is added by it.
    """
    position = step.end
    _append(growth, entry, step, up, growth.links[link])
    growth.rows[position].load_above = growth.backfeed[link]
    while position < step.end:
        row = growth.rows[position]
        for number in range(growth.nodes[row.node].first_link, growth.nodes[row.node].end_link):
            other = growth.links[number]
            if other.edge != row.edge and _follows(growth, entry, other, spare_kw):
                _append(growth, entry, step, position, other)
            elif entry[growth.node_bounds[other.other].group] == UNDECIDED:
                row.may_grow |= growth.edge_bounds[other.edge].can_close
                row.load -= growth.backfeed[number]
        position += 1


@inner
def _append(growth: Growth, entry: Array, step: Any, up: int, link: Any) -> None:
    row, above = growth.rows[step.end], growth.rows[up].gain
    node, edge = growth.node_bounds[link.other], growth.edge_bounds[link.edge]
    step.end += 1
    if entry[node.group] == UNDECIDED:
        entry[node.group] = link.edge
        step.spare -= edge.cost
        step.injected -= growth.groups[node.group].injected
    row.up, row.node, row.edge, row.may_grow = up, link.other, link.edge, False
    refer(row, above, link.at_tail, growth.edges[link.edge])
    near, scale = 0 if link.at_tail else 1, row.gain**2
    row.load, row.per_v = node.load, (node.per_v + edge.closing[1 - near]) * scale
    row.load_above, row.per_v_above = 0j, edge.closing[near] * above**2
    row.v_low, row.v_high = node.v_low / scale, node.v_high / scale
    row.most_current = edge.most_current * (scale if link.at_tail else above**2)


@inner
def _sum_over(growth: Growth, which: int, end: int) -> float:
    """Over the feeder in hand, at its optimistic flow."""
    total = 0.0
    for row in growth.rows[1:end]:
        up, edge = growth.rows[row.up], growth.edges[row.edge]
        row.outage_hours = up.outage_hours + edge.outage_hours
        row.failures = up.failures + edge.failures
        of_node, of_edge = (
            growth.node_weights[which, row.node],
            growth.edge_weights[which, row.edge],
        )
        deviation = max(0.0, 1 - np.sqrt(row.v))
        total += of_node.outage_hours * row.outage_hours + of_node.failures * row.failures
        total += (of_node.deviation + of_node.squared_deviation * deviation) * deviation
        total += of_edge.closed + of_edge.squared_current * row.current
        if of_edge.current != 0:
            total += (of_edge.current.conjugate() * row.forward).real / np.sqrt(row.v)
    return total


@inner
def _take_back(growth: Growth, entry: Array, first: int, end: int) -> None:
    for position in range(first, end):
        entry[growth.node_bounds[growth.rows[position].node].group] = UNDECIDED


@inner
def _margin(growth: Growth, step: Any) -> float:
    """How near the feeder is to a limit. Negative if it must break one."""
    rows, margin = growth.rows, np.inf
    for i in range(1, step.end):
        row = rows[i]
        row.v, row.current = row.v_high, 0.0
        row.flow, row.all_per_v, row.grows_beyond = row.load, row.per_v, row.may_grow
    has_sums = len(growth.node_weights) > 0
    for _ in range(_SWEEPS_FOR_SUMS if has_sums else _MOST_SWEEPS):
        _add_up_flows(rows, step.end)
        before, margin = margin, _drop_voltages(growth, step)
        is_clear = margin > 2 * (before - margin)  # The next sweeps would change less.
        if margin < 0 or (is_clear and not has_sums):
            break
    return margin


@inner
def _add_up_flows(rows: Array, count: int) -> None:
    for i in range(count - 1, 0, -1):
        row, parent = rows[i], rows[rows[i].up]
        p, q = row.all_per_v.real, row.all_per_v.imag
        row.flow += complex(min(p * row.v_low, p * row.v), min(q * row.v_low, q * row.v))
        parent.flow += row.flow + complex(row.z.real * row.current, row.z.imag * row.current)
        parent.flow += row.load_above
        parent.all_per_v += row.per_v_above
        parent.grows_beyond |= row.grows_beyond


@inner
def _drop_voltages(growth: Growth, step: Any) -> float:
    margin = 1.0
    for i in range(1, step.end):
        row = growth.rows[i]
        flow = row.flow - step.injected if row.grows_beyond else row.flow
        row.forward = complex(max(flow.real, 0.0), max(flow.imag, 0.0))
        drop = 2 * (row.z.real * flow.real + row.z.imag * flow.imag) + squared(row.z) * row.current
        row.v = min(row.v, growth.rows[row.up].v - drop)
        if row.v < row.v_low:
            return -1.0
        row.current = squared(row.forward) / row.v
        if row.current > row.most_current:
            return -1.0
        margin = min(margin, row.v - row.v_low, 1 - row.current / row.most_current)
        row.flow, row.all_per_v, row.grows_beyond = row.load, row.per_v, row.may_grow
    return margin
