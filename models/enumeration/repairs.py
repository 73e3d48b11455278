"""Every feasible state that is the fewest operations away from the present one.

Each defect names a few moves, of which any feasible state has made at least one:

    a live loop           opening an edge on it, or on its way to the source
    too much load shed    closing an edge between a live and a dead node
    a limit broken        any change to an edge that touches that feeder
    none                  any change that takes no operation, since it may lower the loss

Trying each in turn therefore misses nothing, and never looks at a healthy feeder. The LP bounds
a number of operations weakly, so for the few that most outages need, this is much quicker.
"""

from typing import Annotated

import numpy as np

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

# One level of the search: its part of `moves`, and how far through that it is.
LEVEL = record(first="i8", next="i8", end="i8")
LevelTable = Annotated[Array, Holds(LEVEL)]
_ANY_STATE, _CLOSED_ONLY = 4, 1  # how many of an edge's states to offer
_MOST_OPERATIONS = 16


class Tree(Struct):
    levels: LevelTable
    moves: Integers  # each is 4 · edge + state
    tried: Flags  # by move: whether every state that makes it has been seen already
    up: Integers
    order: Integers
    free: Integers  # the edges with a change that takes no operation: isolating at the other end


def search_fewest_operations(evaluator: Evaluator, first: int = 0) -> tuple[int, bool]:
    """Allow one more operation at a time, until some state is feasible or the time is up.

    Returns how many operations a feasible state needs at least, and whether the evaluator has
    seen all that need no more. It is then left with the best of them. Its objective may cap the
    load shed and the operations, but nothing else. None may need fewer than `first`.
    """
    circuit, engine = evaluator.circuit, evaluator.engine
    deepest = int(min(_MOST_OPERATIONS, evaluator.study.max_operations))
    # A level can reach an edge from both ends, and has three other states for it.
    edges = circuit.edges
    free = np.flatnonzero(((edges["operations"] == 0) & (edges["allowed"] != 0)).sum(axis=1) > 1)
    levels = np.zeros(deepest + len(free) + 2, LEVEL)
    moves = np.empty((6 * len(edges) + 3) * len(levels), dtype=np.int64)
    tried = np.zeros(4 * len(circuit.edges), dtype=bool)
    up, order = np.empty((2, len(circuit.nodes)), dtype=np.int64)
    tree = Tree(levels, moves, tried, up, order, free)
    set_state(engine, circuit.present)
    for operations in range(first, deepest + 1):
        finished = _explore(engine, tree, operations)
        evaluator.publish()
        if not finished or evaluator.best_score < INFEASIBLE:
            return operations, finished
    return deepest + 1, False


@kernel
def _explore(engine: Engine, tree: Tree, most: int) -> bool:
    """Depth first, within `most` operations. Returns whether it got to the end."""
    root, depth = tree.levels[0], 0
    root.first = root.next = 0
    root.end = _list_moves(engine, tree, root.first, most)
    while depth >= 0 and not spent(engine):
        level, below = tree.levels[depth], tree.levels[depth + 1]
        if level.next > level.first:
            edge = tree.moves[level.next - 1] // 4
            set_edge(engine, edge, as_int(engine.edges[edge].present))
        if level.next == level.end:
            for position in range(level.first, level.end):
                tree.tried[tree.moves[position]] = False
            depth -= 1
            continue
        move = tree.moves[level.next]
        level.next += 1
        if not tree.tried[move]:
            tree.tried[move] = True
            set_edge(engine, move // 4, move % 4)
            below.first = below.next = level.end
            below.end = _list_moves(engine, tree, below.first, most)
            depth += 1
    return depth < 0


@inner
def _list_moves(engine: Engine, tree: Tree, end: int, most: int) -> int:
    """Append the moves against one defect of the state in hand, and return the new end."""
    nodes, counters = engine.nodes, engine.counters[0]
    fed = grow(nodes, engine.links, engine.state, tree.up, tree.order)
    if dark_worth_kw(nodes, tree.up) > counters.caps[SHED_SLOT] * SUM_ROUNDING:
        return _feed_more(engine, tree, end, most)
    tie = _edge_on_a_loop(engine, tree)
    if tie >= 0:
        return _break_loop(engine, tree, end, most, tie)
    if _smallest_broken_feeder(engine) < 0:  # One that no move has touched needs no power flow.
        refresh(engine)
        if evaluate(engine) < INFEASIBLE:
            for edge in tree.free:
                if _is_fed(engine, tree, engine.edges[edge].tail) or _is_fed(
                    engine, tree, engine.edges[edge].head
                ):
                    end = _offer(engine, tree, end, most, edge, as_int(_ANY_STATE))
            return end
    feeder = _smallest_broken_feeder(engine)
    if feeder < 0:  # The time is up.
        return end
    # A cable that hangs on a source alone is a feeder without nodes.
    head = as_int(engine.links[engine.feeders[feeder].link].edge)
    end = _offer(engine, tree, end, most, head, as_int(_ANY_STATE))
    for position in range(fed if counters.operations < most or len(tree.free) else 0):
        node = nodes[tree.order[position]]
        is_inside = not node.is_source and engine.places[tree.order[position]].feeder == feeder
        if is_inside or len(engine.feeders) == 1:
            for number in range(node.first_link, node.end_link):
                edge = as_int(engine.links[number].edge)
                if most - counters.operations != 1 or not _needs_a_second(engine, tree, edge):
                    end = _offer(engine, tree, end, most, edge, as_int(_ANY_STATE))
    return end


@inner
def _is_fed(engine: Engine, tree: Tree, node: int) -> bool:
    return tree.up[node] >= 0 or engine.nodes[node].is_source


@inner
def _needs_a_second(engine: Engine, tree: Tree, index: int) -> bool:
    """Whether one operation on this edge must leave a loop, or more load dark than may be."""
    edge = engine.edges[index]
    if engine.state[index]:
        can_only_close = edge.allowed[1] + edge.allowed[2] + edge.allowed[3] == 1
        return (
            can_only_close and _is_fed(engine, tree, edge.tail) and _is_fed(engine, tree, edge.head)
        )
    below = edge.head if tree.up[edge.head] == index else edge.tail
    return engine.nodes[below].worth_kw > engine.counters[0].caps[SHED_SLOT] * SUM_ROUNDING


@inner
def _feed_more(engine: Engine, tree: Tree, end: int, most: int) -> int:
    for index in range(len(engine.edges) if engine.counters[0].operations < most else 0):
        edge = engine.edges[index]
        if engine.state[index] and (
            _is_fed(engine, tree, edge.tail) != _is_fed(engine, tree, edge.head)
        ):
            end = _offer(engine, tree, end, most, index, as_int(_CLOSED_ONLY))
    return end


@inner
def _edge_on_a_loop(engine: Engine, tree: Tree) -> int:
    for index in range(len(engine.edges)):
        edge = engine.edges[index]
        feeds = tree.up[edge.tail] == index or tree.up[edge.head] == index
        if not feeds and not engine.state[index] and _is_fed(engine, tree, edge.tail):
            return index
    return -1


@inner
def _break_loop(engine: Engine, tree: Tree, end: int, most: int, tie: int) -> int:
    end = _offer(engine, tree, end, most, tie, as_int(_ANY_STATE))
    for node in (as_int(engine.edges[tie].tail), as_int(engine.edges[tie].head)):
        while tree.up[node] >= 0:
            end = _offer(engine, tree, end, most, tree.up[node], as_int(_ANY_STATE))
            node = across(engine.edges, tree.up[node], node)
    return end


@inner
def _smallest_broken_feeder(engine: Engine) -> int:
    """Among those whose power flow is up to date, or -1."""
    feeders, smallest = engine.feeders, -1
    for index in range(len(feeders)):
        broken = feeders[index].violation > 0 and not feeders[index].stale
        if broken and (smallest < 0 or feeders[index].size < feeders[smallest].size):
            smallest = index
    return smallest


@inner
def _offer(engine: Engine, tree: Tree, end: int, most: int, index: int, states: int) -> int:
    """Append the moves of an edge that has not moved yet, as far as the operations allow."""
    edge, left = engine.edges[index], most - engine.counters[0].operations
    for state in range(states if engine.state[index] == edge.present else 0):
        move = 4 * index + state
        fits = state != edge.present and edge.operations[state] <= left
        if edge.allowed[state] and fits and not tree.tried[move]:
            tree.moves[end] = move
            end += 1
    return end
