"""Compiled walks on a forest that is stored as each node's edge towards its source (or -1)."""

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Floats, Integers, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import EdgeTable, LinkTable, NodeTable


@inner
def across(edges: Array, edge: int, node: int) -> int:
    return as_int(edges[edge].tail + edges[edge].head - node)


@kernel
def grow(
    nodes: NodeTable, links: LinkTable, state: SwitchStates, up: Integers, order: Integers
) -> int:
    """Fill `up` breadth first from the sources, and `order` with the fed nodes; count those."""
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
            if not state[link.edge] and up[link.other] < 0 and not nodes[link.other].is_source:
                up[link.other], order[count] = link.edge, link.other
                count += 1
        position += 1
    return count


@kernel
def span(
    tail: Integers, head: Integers, order: Integers, groups: Integers, state: SwitchStates
) -> None:
    """Close each edge in `order` that makes no loop. `groups` starts as each node's own number."""
    for edge in order:
        one, other = group_of(groups, tail[edge]), group_of(groups, head[edge])
        if one != other:
            groups[one], state[edge] = other, 0


@inner
def group_of(groups: Array, node: int) -> int:
    while groups[node] != node:
        groups[node] = groups[groups[node]]
        node = groups[node]
    return node


@kernel
def find_loop(edges: EdgeTable, up: Integers, tie: int, loop: Integers) -> tuple[int, int]:
    """Write the loop that closing `tie` makes, in order around it.

    It runs down to the tie's tail, over the tie, and up from its head. Returns the number of
    edges and the tie's position. All sources count as one node.
    """
    tail, head = as_int(edges[tie].tail), as_int(edges[tie].head)
    left, right = 0, len(loop)
    while up[tail] >= 0:
        loop[left] = up[tail]
        tail, left = across(edges, up[tail], tail), left + 1
    while up[head] >= 0:
        loop[right - 1] = up[head]
        head, right = across(edges, up[head], head), right - 1
    while left and right < len(loop) and loop[left - 1] == loop[right]:
        left, right = left - 1, right + 1
    for i in range(left // 2):
        loop[i], loop[left - 1 - i] = loop[left - 1 - i], loop[i]
    loop[left] = tie
    for i in range(len(loop) - right):
        loop[left + 1 + i] = loop[len(loop) - 1 - i]
    return left + 1 + len(loop) - right, left


def loop_buffer(node_count: int) -> Array:
    """Room for `find_loop`, which holds both paths to the source at once."""
    return np.empty(3 * node_count + 2, dtype=np.int64)


@inner
def rehang(edges: Array, up: Array, tie: int, opened: int, on_tail_side: bool) -> None:
    """Update `up` for closing `tie` and opening an edge of its loop."""
    node = as_int(edges[tie].tail if on_tail_side else edges[tie].head)
    edge = tie
    while edge != opened:
        edge, up[node] = up[node], edge
        node = across(edges, edge, node)


@kernel
def inherit(
    nodes: NodeTable,
    edges: EdgeTable,
    up: Integers,
    order: Integers,
    angle: Floats,
    root: Integers,
    hours: Floats,
) -> None:
    """Pass down each feeder its phase shift, its first node and its outage hours."""
    for node in order:
        if up[node] < 0:
            angle[node] = nodes[node].angle
            continue
        edge, parent = edges[up[node]], across(edges, up[node], node)
        angle[node] = angle[parent] + (edge.shift if edge.tail == node else -edge.shift)
        root[node] = node if up[parent] < 0 else root[parent]
        hours[node] = hours[parent] + edge.outage_hours


@inner
def dark_worth_kw(nodes: Array, up: Array) -> float:
    """The priority-weighted load of the nodes in service that `grow` did not reach."""
    total = 0.0
    for index in range(len(nodes)):
        if up[index] < 0 and nodes[index].in_service and not nodes[index].is_source:
            total += nodes[index].worth_kw
    return total
