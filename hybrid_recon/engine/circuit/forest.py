"""Compiled walks on the forest of closed edges that feeds the nodes from the sources.

The forest is stored as `up`: each node's edge towards its source, or -1 at a source and at a node
that is not fed. A tie is an edge outside the forest, and closing it makes a loop. Compiled code
allocates nothing, so the caller passes the arrays that are to be filled.
"""

import numpy as np

from hybrid_recon.engine.native.arrays import Floats, Integers, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import EdgeTable, LinkTable, NodeTable


@inner
def across(edges: EdgeTable, edge: int, node: int) -> int:
    """Give the node at the other end of an edge."""
    return as_int(edges[edge].tail + edges[edge].head - node)


@kernel
def grow(
    nodes: NodeTable, links: LinkTable, state: SwitchStates, up: Integers, order: Integers
) -> int:
    """Grow the forest of a configuration breadth first from the sources, into `up`.

    The fed nodes go into `order`, each after the node that feeds it. Returns their number.
    """
    count = 0
    for node in range(len(nodes)):
        up[node] = -1
        if nodes[node].is_source:
            order[count] = node
            count += 1
    position = 0
    while position < count:
        here = nodes[order[position]]
        for number in range(here.first_link, here.end_link):
            link = links[number]
            is_open = state[link.edge] != 0
            if is_open:
                continue
            if up[link.other] < 0 and not nodes[link.other].is_source:
                up[link.other] = link.edge
                order[count] = link.other
                count += 1
        position += 1
    return count


@kernel
def span(
    tail: Integers, head: Integers, order: Integers, groups: Integers, state: SwitchStates
) -> None:
    """Go through the edges in `order`, and close in `state` each one that makes no loop.

    `tail` and `head` are the edges' nodes. `groups` holds the joined nodes as `group_of` reads
    them, and starts as each node's own number.
    """
    for edge in order:
        tail_group = group_of(groups, tail[edge])
        head_group = group_of(groups, head[edge])
        if tail_group != head_group:
            groups[tail_group] = head_group
            state[edge] = 0  # closed


@inner
def group_of(groups: Integers, node: int) -> int:
    """Give the node that stands for all that are joined to this one (union-find).

    In `groups` each node points towards that one, which points to itself. The way is halved.
    """
    while groups[node] != node:
        groups[node] = groups[groups[node]]
        node = groups[node]
    return node


@kernel
def find_loop(edges: EdgeTable, up: Integers, tie: int, loop: Integers) -> tuple[int, int]:
    """Write the edges of the loop that closing `tie` makes into `loop`, in order around it.

    It runs down to the tie's tail, over the tie, and up from its head. Returns the number of
    edges and the tie's position. All sources count as one node.
    """
    # The tail's path to its source fills the buffer from the front, and the head's from the back.
    last = len(loop) - 1
    tail_count = 0
    node = as_int(edges[tie].tail)
    while up[node] >= 0:
        loop[tail_count] = up[node]
        tail_count += 1
        node = across(edges, up[node], node)
    head_count = 0
    node = as_int(edges[tie].head)
    while up[node] >= 0:
        loop[last - head_count] = up[node]
        head_count += 1
        node = across(edges, up[node], node)

    # The edges that both paths share, next to the source, are not on the loop.
    while tail_count and head_count and loop[tail_count - 1] == loop[last - (head_count - 1)]:
        tail_count -= 1
        head_count -= 1

    # Turn the tail's path round, and put the tie and the head's path after it.
    for step in range(tail_count // 2):
        opposite = tail_count - 1 - step
        loop[step], loop[opposite] = loop[opposite], loop[step]
    loop[tail_count] = tie
    for step in range(head_count):
        loop[tail_count + 1 + step] = loop[last - step]
    return tail_count + 1 + head_count, tail_count


def loop_buffer(node_count: int) -> Integers:
    """Make an array for `find_loop`, long enough for both paths to the source and a copy of one."""
    return np.empty(3 * node_count + 2, dtype=np.int64)


@inner
def rehang(edges: EdgeTable, up: Integers, tie: int, opened: int, on_tail_side: bool) -> None:
    """Update `up` for closing `tie` and opening the edge `opened` of its loop.

    `on_tail_side` says whether that edge is on the path from the tie's tail to the source, and not
    from its head. The nodes between the two edges are now fed from the other direction.
    """
    node = as_int(edges[tie].tail if on_tail_side else edges[tie].head)
    new_edge = tie
    while new_edge != opened:
        old_edge = up[node]
        up[node] = new_edge
        node = across(edges, old_edge, node)
        new_edge = old_edge


@kernel
def inherit(
    nodes: NodeTable,
    edges: EdgeTable,
    up: Integers,
    order: Integers,
    angle: Floats,
    feeder: Integers,
) -> None:
    """Fill in what each fed node takes from its path to the source, in the `order` of `grow`.

    That is its `angle` from the phase shifts, and the first node of its `feeder`.
    """
    for node in order:
        if up[node] < 0:
            angle[node] = nodes[node].angle
            continue
        edge = edges[up[node]]
        parent = across(edges, up[node], node)
        shift = edge.shift if edge.tail == node else -edge.shift
        angle[node] = angle[parent] + shift
        feeder[node] = node if up[parent] < 0 else feeder[parent]


@inner
def dark_worth_kw(nodes: NodeTable, up: Integers) -> float:
    """Add up the load, weighted by its priority, of the nodes in service that are not fed."""
    total = 0.0
    for index in range(len(nodes)):
        if up[index] < 0 and nodes[index].in_service and not nodes[index].is_source:
            total += nodes[index].worth_kw
    return total
