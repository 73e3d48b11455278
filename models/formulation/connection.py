"""Cuts that tie every junction to a source.

An *arc* is a chain's state that feeds one junction from another. One arc into each junction still
allows a loop that feeds itself, wholly or in fractions. The LP likes such loops, since their
voltage is then free. But in a real configuration, some arc enters any set of junctions that has a
fed one and no source. A maximum flow, with each arc's weight in the LP's solution x as its
capacity, finds the sets that break this.
"""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.native.arrays import (
    Array,
    Flags,
    Floats,
    Holds,
    IntegerRows,
    Integers,
    ShortIntegers,
)
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct

_ARC = record(column="i8", sender="i8", receiver="i8", flow="f8")
_ArcTable = Annotated[Array, Holds(_ARC)]
_JUNCTION = record(
    fed_column="i8",  # of the variable that is 1 if it is fed
    first="i8",  # its range in `touching`
    end="i8",
    is_source="?",
    is_tied="?",  # whether flow may start here: it is a source, or fed and already dealt with
    search="i8",  # the number of the last search that reached it
    via="i8",  # the arc by which it did, which leads towards that search's target
)
_JunctionTable = Annotated[Array, Holds(_JUNCTION)]

_LEAST_SHORTFALL = 0.02  # of the flow to a junction, for a cut to be made
_NEGLIGIBLE = 1e-6
_MOST_ENTRIES_PER_ARC = 8


class Connection(Struct):
    """One thread's graph of junctions, and the cuts that it found last."""

    arcs: _ArcTable
    junctions: _JunctionTable
    touching: Integers  # each junction's arcs, in either direction
    queue: Integers  # the junctions that the last search reached
    # The cuts, as rows ≥ 0 in compressed sparse row form.
    starts: ShortIntegers
    columns: ShortIntegers
    values: Floats


def new_connection(arcs: IntegerRows, fed_columns: dict[int, int], is_source: Flags) -> Connection:
    """Build the graph from rows of (column, sender, receiver). Junctions go by their nodes."""
    nodes = np.array(sorted(fed_columns))
    ends = np.searchsorted(nodes, arcs[:, 1:].T)  # all senders and all receivers, counted from 0
    arc_table = np.zeros(len(arcs), _ARC)
    arc_table["column"] = arcs[:, 0]
    arc_table["sender"], arc_table["receiver"] = ends
    junctions = np.zeros(len(nodes), _JUNCTION)
    junctions["fed_column"] = [fed_columns[node] for node in nodes.tolist()]
    junctions["is_source"] = is_source[nodes]
    arc_counts = np.bincount(ends.ravel(), minlength=len(nodes))
    junctions["end"] = np.cumsum(arc_counts)
    junctions["first"] = junctions["end"] - arc_counts
    most_entries = _MOST_ENTRIES_PER_ARC * (len(arcs) + 1)
    return Connection(
        arcs=arc_table,
        junctions=junctions,
        touching=np.argsort(ends.ravel(), kind="stable") % max(len(arcs), 1),
        queue=np.zeros(len(nodes), dtype=np.int64),
        starts=np.zeros(len(nodes) + 1, dtype=np.int32),
        columns=np.zeros(most_entries, dtype=np.int32),
        values=np.zeros(most_entries),
    )


@kernel
def separate_detached(graph: Connection, x: Floats) -> int:
    """Write the cuts that x violates, and count them.

    Each junction in turn must get as much flow from tied junctions as x says that it is fed. If
    it cannot, the junctions that could still send it some are a set that too little enters.
    """
    for junction in graph.junctions:
        junction.is_tied = junction.is_source
        junction.search = -1
    rows = search = as_int(0)
    for target in range(len(graph.junctions)):
        junction = graph.junctions[target]
        if junction.is_tied:
            continue
        for index in range(len(graph.arcs)):
            graph.arcs[index].flow = 0.0
        shortfall = x[junction.fed_column]
        while shortfall > _LEAST_SHORTFALL:
            search += 1
            start, reached = _search_backwards(graph, x, target, search)
            if start < 0:
                rows = _write_cut(graph, rows, target, reached, search)
                break
            shortfall -= _augment(graph, x, start, target, shortfall)
        # What is tied to this junction needs no cut of its own in this round.
        junction.is_tied = x[junction.fed_column] > 1 - _NEGLIGIBLE
    return rows


@inner
def _residual(graph: Connection, x: Floats, index: int, into: int) -> float:
    """Return how much more can flow through an arc into the junction at one of its ends."""
    arc = graph.arcs[index]
    return x[arc.column] - arc.flow if arc.receiver == into else arc.flow


@inner
def _search_backwards(graph: Connection, x: Floats, target: int, search: int) -> tuple[int, int]:
    """Search, breadth first, for a tied junction that can send more flow to the target.

    Returns it, or -1, and how many junctions are in the queue. Each that is reached gets the
    number `search`.
    """
    graph.queue[0] = target
    graph.junctions[target].search = search
    position = 0
    count = 1
    while position < count:
        here = graph.queue[position]
        for place in range(graph.junctions[here].first, graph.junctions[here].end):
            index = graph.touching[place]
            arc = graph.arcs[index]
            other_end = arc.sender if arc.receiver == here else arc.receiver
            neighbour = graph.junctions[other_end]
            if neighbour.search != search and _residual(graph, x, index, here) > _NEGLIGIBLE:
                neighbour.search = search
                neighbour.via = index
                if neighbour.is_tied:
                    return other_end, count
                graph.queue[count] = other_end
                count += 1
        position += 1
    return -1, count


@inner
def _augment(graph: Connection, x: Floats, start: int, target: int, amount: float) -> float:
    """Send up to `amount` along the path that the last search found. Returns how much it sent."""
    # The first pass finds how much the path can take, and the second sends that.
    for is_sending in (False, True):
        here = start
        while here != target:
            index = graph.junctions[here].via
            arc = graph.arcs[index]
            here = arc.sender if arc.receiver == here else arc.receiver
            if is_sending:
                arc.flow += amount if arc.receiver == here else -amount
            else:
                amount = min(amount, _residual(graph, x, index, here))
    return amount


@inner
def _write_cut(graph: Connection, rows: int, target: int, reached: int, search: int) -> int:
    """Write the cut Σ (arcs into a set) − fed[target] ≥ 0, if it fits. Returns the rows' count.

    The set is the first `reached` junctions of the queue, which bear the number `search`.
    """
    entry = graph.starts[rows]
    if entry + len(graph.arcs) + 1 > len(graph.columns):
        return rows
    graph.columns[entry] = graph.junctions[target].fed_column
    graph.values[entry] = -1.0
    for here in graph.queue[:reached]:
        for place in range(graph.junctions[here].first, graph.junctions[here].end):
            arc = graph.arcs[graph.touching[place]]
            if graph.junctions[arc.sender].search != search:
                entry += 1
                graph.columns[entry] = arc.column
                graph.values[entry] = 1.0
    graph.starts[rows + 1] = entry + 1
    return rows + 1
