"""Cuts that tie every junction to a source.

One arc into each junction still allows a loop that feeds itself, wholly or in segment. The LP likes
such loops, since their voltage is then free. But in a real configuration, some arc enters any
set of junctions that has a fed one and no source. A maximum flow finds the sets that break this.
"""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Floats, Holds, Integers, ShortIntegers
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct

_ARC = record(column="i8", sender="i8", receiver="i8", flow="f8")
_ArcTable = Annotated[Array, Holds(_ARC)]
_JUNCTION = record(
    fed_column="i8", first="i8", end="i8", is_source="?", is_tied="?", visit="i8", via="i8"
)
_JunctionTable = Annotated[Array, Holds(_JUNCTION)]
_LEAST_SHORTFALL = 0.02
_NEGLIGIBLE = 1e-6
_MOST_ENTRIES_PER_ARC = 8


class Connection(Struct):
    """One thread's graph of junctions, and its cuts as rows ≥ 0 in CSR form."""

    arcs: _ArcTable
    junctions: _JunctionTable
    touching: Integers  # each junction's arcs, in either direction
    queue: Integers
    starts: ShortIntegers
    columns: ShortIntegers
    values: Floats


def new_connection(arcs: Array, fed_columns: dict[int, int], is_source: Array) -> Connection:
    """`arcs` has rows (column, sender, receiver). Junctions are given by their nodes."""
    nodes, records = np.array(sorted(fed_columns)), np.zeros(len(arcs), _ARC)
    records["column"] = arcs[:, 0]
    records["sender"], records["receiver"] = ends = np.searchsorted(nodes, arcs[:, 1:].T)
    junctions = np.zeros(len(nodes), _JUNCTION)
    junctions["fed_column"] = [fed_columns[node] for node in nodes.tolist()]
    junctions["is_source"] = is_source[nodes]
    counts = np.bincount(ends.ravel(), minlength=len(nodes))
    junctions["first"], junctions["end"] = np.cumsum(counts) - counts, np.cumsum(counts)
    entries = _MOST_ENTRIES_PER_ARC * (len(arcs) + 1)
    return Connection(
        arcs=records,
        junctions=junctions,
        touching=np.argsort(ends.ravel(), kind="stable") % max(len(arcs), 1),
        queue=np.zeros(len(nodes), dtype=np.int64),
        starts=np.zeros(len(nodes) + 1, dtype=np.int32),
        columns=np.zeros(entries, dtype=np.int32),
        values=np.zeros(entries),
    )


@kernel
def separate_detached(graph: Connection, x: Floats) -> int:
    """Write the cuts that x violates, and count them."""
    for junction in graph.junctions:
        junction.is_tied, junction.visit = junction.is_source, -1
    rows = visit = as_int(0)
    for target in range(len(graph.junctions)):
        junction = graph.junctions[target]
        shortfall = 0.0 if junction.is_tied else x[junction.fed_column]
        for index in range(len(graph.arcs) if shortfall else 0):
            graph.arcs[index].flow = 0.0
        while shortfall > _LEAST_SHORTFALL:
            visit += 1
            tied, reached = _search_backwards(graph, x, target, visit)
            if tied < 0:
                rows = _write(graph, rows, target, reached, visit)
                break
            shortfall -= _augment(graph, x, tied, target, shortfall)
        # What is tied to this junction needs no cut of its own in this round.
        junction.is_tied |= x[junction.fed_column] > 1 - _NEGLIGIBLE
    return rows


@inner
def _room(graph: Connection, x: Array, index: int, into: int) -> float:
    arc = graph.arcs[index]
    return x[arc.column] - arc.flow if arc.receiver == into else arc.flow


@inner
def _search_backwards(graph: Connection, x: Array, target: int, visit: int) -> tuple[int, int]:
    """A tied junction that can send the target more, or -1; and how many are in the queue."""
    graph.queue[0], graph.junctions[target].visit = target, visit
    position, count = 0, 1
    while position < count:
        here = graph.queue[position]
        for place in range(graph.junctions[here].first, graph.junctions[here].end):
            index = graph.touching[place]
            number = graph.arcs[index].sender + graph.arcs[index].receiver - here
            other = graph.junctions[number]
            if other.visit != visit and _room(graph, x, index, here) > _NEGLIGIBLE:
                other.visit, other.via = visit, index
                if other.is_tied:
                    return number, count
                graph.queue[count], count = number, count + 1
        position += 1
    return -1, count


@inner
def _augment(graph: Connection, x: Array, start: int, target: int, amount: float) -> float:
    for sending in (False, True):
        here = start
        while here != target:
            index = graph.junctions[here].via
            arc = graph.arcs[index]
            here = arc.sender + arc.receiver - here
            if sending:
                arc.flow += amount if arc.receiver == here else -amount
            else:
                amount = min(amount, _room(graph, x, index, here))
    return amount


@inner
def _write(graph: Connection, rows: int, target: int, reached: int, visit: int) -> int:
    """The arcs that enter the queue's junctions, less the target's own `fed`."""
    end = graph.starts[rows]
    if end + len(graph.arcs) + 1 > len(graph.columns):
        return rows
    graph.columns[end], graph.values[end] = graph.junctions[target].fed_column, -1.0
    for here in graph.queue[:reached]:
        for place in range(graph.junctions[here].first, graph.junctions[here].end):
            arc = graph.arcs[graph.touching[place]]
            if graph.junctions[arc.sender].visit != visit:
                end += 1
                graph.columns[end], graph.values[end] = arc.column, 1.0
    graph.starts[rows + 1] = end + 1
    return rows + 1
