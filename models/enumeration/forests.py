"""The best restoration of a small network, by growing every live forest from the sources.

Take an edge at a live node that is still undecided, and try each of its states. When none is
left, the forest is whole: edges between dark nodes stay as they are, since moving them could
only add operations. A branch is cut off once it must shed more than the best plan so far, or
as much with more operations.
"""

import itertools
import math
from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.forest import dark_worth_kw, grow
from hybrid_recon.engine.circuit.topology import can_close, can_open, topology_of
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import (
    INFEASIBLE,
    SUM_ROUNDING,
    evaluate,
    set_edge,
    set_state,
    spent,
)
from hybrid_recon.engine.native.arrays import Array, Flags, Holds, Integers, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import OPERATIONS_SLOT, Engine, record
from hybrid_recon.engine.native.structs import Struct

# The edge being decided, how many of its states were tried, and the node that it now feeds.
LEVEL = record(edge="i8", tried="i8", fed="i8")
LevelTable = Annotated[Array, Holds(LEVEL)]
BEST = record(shed_kw="f8", operations="i8", loss_kw="f8")
BestTable = Annotated[Array, Holds(BEST)]
_MOST_WORK = 3e7  # steps × edges: a few tenths of a second
_MOST_EDGES, _MOST_SWITCHES_BY_CONDUCTOR = 60, 14


class Growth(Struct):
    levels: LevelTable
    decided: Flags  # by edge
    live: Flags  # by node
    hopeful: SwitchStates  # by edge: 0 if it is closed, or may still close
    up: Integers
    order: Integers
    best: BestTable  # one record
    best_state: SwitchStates


def best_of_all_forests(evaluator: Evaluator) -> tuple[bool, Array | None]:
    """Whether the search got to its end, and the best feasible state that it saw."""
    circuit = evaluator.circuit
    edges, nodes = len(circuit.edges), len(circuit.nodes)
    if np.count_nonzero(circuit.edges["allowed"].sum(axis=1) > 1) > _MOST_EDGES:
        return False, None
    growth = Growth(
        levels=np.zeros(edges + 1, LEVEL),
        decided=np.zeros(edges, dtype=bool),
        live=np.array(circuit.nodes["is_source"]),
        hopeful=np.empty(edges, dtype=np.int8),
        up=np.empty(nodes, dtype=np.int64),
        order=np.empty(nodes, dtype=np.int64),
        best=np.array([(np.inf, 0, np.inf)], dtype=BEST),
        best_state=circuit.present,
    )
    set_state(evaluator.engine, circuit.present)
    complete = _grow_all(evaluator.engine, growth, int(_MOST_WORK / (edges + 1)))
    return complete, growth.best_state if growth.best["loss_kw"][0] < np.inf else None


@kernel
def _grow_all(engine: Engine, growth: Growth, most_steps: int) -> bool:
    depth = as_int(0)
    _enter(engine, growth, depth)
    for _ in range(most_steps):
        if spent(engine):
            return False
        if not _advance(engine, growth, depth):
            depth -= 1
            if depth < 0:
                return True
        elif _is_promising(engine, growth):
            depth += 1
            _enter(engine, growth, depth)
    return False


@inner
def _enter(engine: Engine, growth: Growth, depth: int) -> None:
    """Pick the next edge to decide. If there is none, judge the forest."""
    level = growth.levels[depth]
    level.edge, level.tried, level.fed = -1, 0, -1
    for index in range(len(engine.edges)):
        edge = engine.edges[index]
        if not growth.decided[index] and (growth.live[edge.tail] or growth.live[edge.head]):
            level.edge, growth.decided[index] = index, True
            return
    loss_kw, best, counters = evaluate(engine), growth.best[0], engine.counters[0]
    shed_kw = _least_shed_kw(engine, growth)
    if loss_kw >= INFEASIBLE:
        return
    is_better = shed_kw * SUM_ROUNDING < best.shed_kw or counters.operations < best.operations
    if is_better or loss_kw < best.loss_kw:
        best.shed_kw, best.operations, best.loss_kw = shed_kw, counters.operations, loss_kw
        for index in range(len(engine.state)):
            growth.best_state[index] = engine.state[index]


@inner
def _advance(engine: Engine, growth: Growth, depth: int) -> bool:
    """Put a level's edge into its next state. When there is none, undo the level."""
    level = growth.levels[depth]
    if level.edge < 0:
        return False
    edge = engine.edges[level.edge]
    if level.fed >= 0:
        growth.live[level.fed], level.fed = False, -1
    while level.tried < 4:
        state, level.tried = level.tried, level.tried + 1
        makes_loop = not state and growth.live[edge.tail] and growth.live[edge.head]
        if edge.allowed[state] and not makes_loop:
            set_edge(engine, level.edge, state)
            if not state:
                level.fed = edge.head if growth.live[edge.tail] else edge.tail
                growth.live[level.fed] = True
            return True
    set_edge(engine, level.edge, as_int(edge.present))
    growth.decided[level.edge] = False
    return False


@inner
def _is_promising(engine: Engine, growth: Growth) -> bool:
    best, counters, shed_kw = growth.best[0], engine.counters[0], _least_shed_kw(engine, growth)
    if (
        counters.operations > engine.measures[OPERATIONS_SLOT].cap
        or shed_kw > best.shed_kw * SUM_ROUNDING
    ):
        return False
    return shed_kw * SUM_ROUNDING < best.shed_kw or counters.operations <= best.operations


@inner
def _least_shed_kw(engine: Engine, growth: Growth) -> float:
    """What stays dark even if every undecided edge closes."""
    for index in range(len(engine.edges)):
        undecided = 0 if engine.edges[index].allowed[0] else 1
        growth.hopeful[index] = engine.state[index] if growth.decided[index] else undecided
    grow(engine.nodes, engine.links, growth.hopeful, growth.up, growth.order)
    return dark_worth_kw(engine.nodes, growth.up)


def best_of_all_states(evaluator: Evaluator) -> tuple[bool, Array | None]:
    """Where radial states need not be trees of buses, every state of a few switches is tried."""
    circuit, best = evaluator.circuit, (math.inf, 0, 0.0, b"")
    movable = np.flatnonzero(can_close(circuit) & can_open(circuit))
    if len(movable) > _MOST_SWITCHES_BY_CONDUCTOR:
        return False, None
    for is_open in itertools.product((0, 1), repeat=len(movable)):
        state = circuit.present
        state[movable] = circuit.edges["usual_open"][movable] * is_open
        if (loss_kw := evaluator.evaluate(state)) < INFEASIBLE:
            shed_kw = circuit.nodes["worth_kw"][
                circuit.to_feed & ~topology_of(circuit, state).fed
            ].sum()
            best = min(
                best, (round(shed_kw, 9), circuit.operations(state), loss_kw, state.tobytes())
            )
    return not evaluator.spent, np.frombuffer(best[3], np.int8).copy() if best[3] else None
