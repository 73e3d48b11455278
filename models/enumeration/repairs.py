"""Every feasible state that is the fewest operations away from the present one.

A *move* puts one edge into another state, and is packed as 4 · edge + state. State 0 is closed, and
the others are open at either end or at both. Each defect of a configuration names a few moves, of
which any feasible state has made at least one:

    a live loop           opening an edge on it, or on its way to the source
    too much load shed    closing an edge between a live and a dead node
    a limit broken        any change to an edge that touches that feeder
    none                  any change that takes no operation, since it may lower the loss

Trying each in turn therefore misses nothing, and never looks at a healthy feeder. The LP bounds
a number of operations weakly, so for the few that most outages need, this is much quicker.

The search is depth first. It keeps its current configuration in the evaluator's `engine`, and the
moves of all its levels on one stack.
"""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.forest import across, dark_worth_kw, grow
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import (
    INFEASIBLE,
    SUM_ROUNDING,
    evaluate,
    refresh,
    set_edge,
    set_state,
    spent,
)
from hybrid_recon.engine.native.arrays import Array, Flags, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import SHED_SLOT, Engine, record
from hybrid_recon.engine.native.structs import Struct

_MOST_OPERATIONS = 16
_STATES_PER_EDGE = 4
# How many of an edge's states to offer, counted from the closed one.
_ANY_STATE = _STATES_PER_EDGE
_CLOSED_ONLY = 1

# One level of the search: the range of its moves on the stack, and the one to try next.
LEVEL = record(first="i8", next="i8", end="i8")
LevelTable = Annotated[Array, Holds(LEVEL)]
_EXTENT = record(most_operations="i8", move_count="i8")
_ExtentTable = Annotated[Array, Holds(_EXTENT)]


class _RepairSearch(Struct):
    """The working memory of the search."""

    levels: LevelTable
    moves: Integers  # the stack
    extent: _ExtentTable  # one record: the operations allowed, and the height of the stack
    is_tried: Flags  # by move: whether every state that makes it has been seen already
    up: Integers  # by node: the edge that feeds it now, or -1
    order: Integers  # the fed nodes, parents first
    free_edges: Integers  # those with a change that takes no operation: isolating at the other end


def search_fewest_operations(evaluator: Evaluator, first: int = 0) -> tuple[int, bool]:
    """Allow one more operation at a time, until some state is feasible or the time is up.

    Return how many operations a feasible state needs at least, and whether the evaluator has
    seen all that need no more. It is then left with the best of them. Its objective may cap the
    load shed and the operations, but nothing else. No state may need fewer than `first`.
    """
    most_operations = int(min(_MOST_OPERATIONS, evaluator.study.max_operations))
    search = _new_search(evaluator.circuit, most_operations)
    set_state(evaluator.engine, evaluator.circuit.present)
    for operations in range(first, most_operations + 1):
        search.extent["most_operations"] = operations
        is_finished = _explore(evaluator.engine, search)
        evaluator.publish()
        if not is_finished or evaluator.best_score < INFEASIBLE:
            return operations, is_finished
    return most_operations + 1, False


def _new_search(circuit: Circuit, most_operations: int) -> _RepairSearch:
    """Allocate enough memory for a search of up to so many operations."""
    edges = circuit.edges
    is_free_state = (edges["operations"] == 0) & (edges["allowed"] != 0)
    free_edges = np.flatnonzero(is_free_state.sum(axis=1) > 1)
    level_count = most_operations + len(free_edges) + 2
    # A level can reach each edge from both ends, and a feeder's first edge once more.
    moves_per_level = (2 * len(edges) + 1) * (_STATES_PER_EDGE - 1)
    return _RepairSearch(
        levels=np.zeros(level_count, LEVEL),
        moves=np.empty(moves_per_level * level_count, dtype=np.int64),
        extent=np.zeros(1, _EXTENT),
        is_tried=np.zeros(_STATES_PER_EDGE * len(edges), dtype=bool),
        up=np.empty(len(circuit.nodes), dtype=np.int64),
        order=np.empty(len(circuit.nodes), dtype=np.int64),
        free_edges=free_edges,
    )


@kernel
def _explore(engine: Engine, search: _RepairSearch) -> bool:
    """Try every series of moves within the operations allowed. Return whether time sufficed."""
    depth = as_int(0)
    _open_level(engine, search, depth)
    while depth >= 0 and not spent(engine):
        level = search.levels[depth]
        if level.next > level.first:  # Undo this level's last move.
            edge = search.moves[level.next - 1] // _STATES_PER_EDGE
            set_edge(engine, edge, as_int(engine.edges[edge].present))
        if level.next == level.end:
            for position in range(level.first, level.end):
                search.is_tried[search.moves[position]] = False
            depth -= 1
            continue
        move = search.moves[level.next]
        level.next += 1
        if not search.is_tried[move]:
            # The mark stays until this level ends, so its later moves do not repeat these states.
            search.is_tried[move] = True
            set_edge(engine, move // _STATES_PER_EDGE, move % _STATES_PER_EDGE)
            depth += 1
            _open_level(engine, search, depth)
    return depth < 0


@inner
def _open_level(engine: Engine, search: _RepairSearch, depth: int) -> None:
    """Fill a level with the moves for the current configuration, stacked above its parent's."""
    level = search.levels[depth]
    extent = search.extent[0]
    level.first = search.levels[depth - 1].end if depth > 0 else 0
    level.next = level.first
    extent.move_count = level.first
    _push_moves_against_a_defect(engine, search)
    level.end = extent.move_count


@inner
def _push_moves_against_a_defect(engine: Engine, search: _RepairSearch) -> None:
    """Find one defect of the current configuration, and push the moves that could mend it.

    The defects that need no power flow are looked for first. If there is none, the configuration
    is evaluated, and that is how the evaluator comes to see every feasible one.
    """
    fed_count = grow(engine.nodes, engine.links, engine.state, search.up, search.order)
    if dark_worth_kw(engine.nodes, search.up) > _most_shed_kw(engine):
        _push_moves_that_feed_more(engine, search)
        return
    tie = _edge_on_a_loop(engine, search)
    if tie >= 0:
        _push_moves_that_break_loop(engine, search, tie)
        return
    # A broken feeder that no move has touched is still broken, which needs no power flow.
    if _smallest_broken_feeder(engine) < 0:
        refresh(engine)
        if evaluate(engine) < INFEASIBLE:
            _push_free_moves(engine, search)
            return
    feeder = _smallest_broken_feeder(engine)
    if feeder >= 0:  # Otherwise the time is up.
        _push_moves_at_feeder(engine, search, feeder, fed_count)


@inner
def _most_shed_kw(engine: Engine) -> float:
    """Return the cap on the load shed, widened for the rounding of a sum."""
    return engine.measures[SHED_SLOT].cap * SUM_ROUNDING


@inner
def _spare_operations(engine: Engine, search: _RepairSearch) -> int:
    """Return how many more operations the current configuration may be given."""
    return search.extent[0].most_operations - engine.counters[0].operations


@inner
def _is_fed(engine: Engine, search: _RepairSearch, node: int) -> bool:
    """Tell whether a node has supply in the current configuration."""
    return search.up[node] >= 0 or engine.nodes[node].is_source


@inner
def _push_moves_that_feed_more(engine: Engine, search: _RepairSearch) -> None:
    """Push the closing of each open edge between a fed node and a dead one."""
    if _spare_operations(engine, search) <= 0:
        return
    for index in range(len(engine.edges)):
        edge = engine.edges[index]
        is_open = engine.state[index] != 0
        if is_open and _is_fed(engine, search, edge.tail) != _is_fed(engine, search, edge.head):
            _push_moves_of_edge(engine, search, index, as_int(_CLOSED_ONLY))


@inner
def _edge_on_a_loop(engine: Engine, search: _RepairSearch) -> int:
    """Return a closed, live edge that feeds neither of its ends, and so closes a loop, or -1."""
    for index in range(len(engine.edges)):
        edge = engine.edges[index]
        feeds_an_end = search.up[edge.tail] == index or search.up[edge.head] == index
        if not feeds_an_end and engine.state[index] == 0 and _is_fed(engine, search, edge.tail):
            return index
    return -1


@inner
def _push_moves_that_break_loop(engine: Engine, search: _RepairSearch, tie: int) -> None:
    """Push the moves of an edge that closes a loop, and of all from its ends to the sources."""
    _push_moves_of_edge(engine, search, tie, as_int(_ANY_STATE))
    for node in (as_int(engine.edges[tie].tail), as_int(engine.edges[tie].head)):
        while search.up[node] >= 0:
            _push_moves_of_edge(engine, search, search.up[node], as_int(_ANY_STATE))
            node = across(engine.edges, search.up[node], node)


@inner
def _push_free_moves(engine: Engine, search: _RepairSearch) -> None:
    """Push the moves of each edge with a live end that can change without an operation."""
    for index in search.free_edges:
        edge = engine.edges[index]
        if _is_fed(engine, search, edge.tail) or _is_fed(engine, search, edge.head):
            _push_moves_of_edge(engine, search, index, as_int(_ANY_STATE))


@inner
def _smallest_broken_feeder(engine: Engine) -> int:
    """Return the smallest feeder that breaks a limit in a power flow that is up to date, or -1."""
    feeders = engine.feeders
    smallest = -1
    for index in range(len(feeders)):
        is_broken = feeders[index].violation > 0 and not feeders[index].stale
        if is_broken and (smallest < 0 or feeders[index].size < feeders[smallest].size):
            smallest = index
    return smallest


@inner
def _push_moves_at_feeder(
    engine: Engine, search: _RepairSearch, feeder: int, fed_count: int
) -> None:
    """Push the moves of each edge that touches a feeder. `fed_count` nodes have supply in all."""
    # Its first edge comes apart, since a cable that hangs on a source is a feeder without nodes.
    first_edge = as_int(engine.links[engine.feeders[feeder].link].edge)
    _push_moves_of_edge(engine, search, first_edge, as_int(_ANY_STATE))
    spare_operations = _spare_operations(engine, search)
    if spare_operations <= 0 and len(search.free_edges) == 0:
        return
    is_the_only_feeder = len(engine.feeders) == 1
    for node_index in search.order[:fed_count]:
        node = engine.nodes[node_index]
        is_on_feeder = not node.is_source and engine.places[node_index].feeder == feeder
        if not (is_on_feeder or is_the_only_feeder):
            continue
        for link_index in range(node.first_link, node.end_link):
            edge = as_int(engine.links[link_index].edge)
            if spare_operations == 1 and _needs_a_second_operation(engine, search, edge):
                continue
            _push_moves_of_edge(engine, search, edge, as_int(_ANY_STATE))


@inner
def _needs_a_second_operation(engine: Engine, search: _RepairSearch, edge_index: int) -> bool:
    """Tell whether one operation on an edge must leave a loop, or more load dark than may be."""
    edge = engine.edges[edge_index]
    if engine.state[edge_index] != 0:
        open_state_count = edge.allowed[1] + edge.allowed[2] + edge.allowed[3]
        joins_fed_nodes = _is_fed(engine, search, edge.tail) and _is_fed(engine, search, edge.head)
        return open_state_count == 1 and joins_fed_nodes  # It can only close, and makes a loop.
    fed_end = edge.head if search.up[edge.head] == edge_index else edge.tail
    return engine.nodes[fed_end].worth_kw > _most_shed_kw(engine)


@inner
def _push_moves_of_edge(
    engine: Engine, search: _RepairSearch, edge_index: int, state_count: int
) -> None:
    """Push the moves of an edge into its first `state_count` states, if it has not moved yet.

    A move is left out if it is forbidden, has been tried, or takes too many operations.
    """
    edge = engine.edges[edge_index]
    if engine.state[edge_index] != edge.present:
        return
    extent = search.extent[0]
    spare_operations = _spare_operations(engine, search)
    for state in range(state_count):
        move = _STATES_PER_EDGE * edge_index + state
        is_possible = state != edge.present and edge.allowed[state]
        if is_possible and edge.operations[state] <= spare_operations and not search.is_tried[move]:
            search.moves[extent.move_count] = move
            extent.move_count += 1
