"""The best restoration of a small network, by growing every live forest from the sources.

Take an edge at a live node that is still undecided, and try each of its states. When none is
left, the forest is whole: edges between dark nodes stay as they are, since moving them could
only add operations. A branch of the search is cut off once it must shed more than the best plan so
far, or as much with more operations.

It needs no bound on the physics, so it also proves restorations of three-phase feeders. An edge's
state is 0 if it is closed, and otherwise has a bit for each end at which it is open.
"""

import itertools
from typing import Annotated, NamedTuple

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

# One level of the depth-first search decides one edge.
_LEVEL = record(
    edge="i8",  # or -1 if the forest was whole
    next_state="i8",
    fed_node="i8",  # that the edge's present state makes live, or -1
)
_LevelTable = Annotated[Array, Holds(_LEVEL)]
_BEST = record(shed_kw="f8", operations="i8", loss_kw="f8")
_BestTable = Annotated[Array, Holds(_BEST)]
_STATES_OF_AN_EDGE = 4
_MOST_WORK = 3e7  # steps × edges: a few tenths of a second
_MOST_MOVABLE_EDGES = 60
_MOST_SWITCHES_BY_CONDUCTOR = 14


class _ForestSearch(Struct):
    """Where the search stands. The states of the edges are in the evaluator's engine."""

    levels: _LevelTable
    is_decided: Flags  # by edge
    is_live: Flags  # by node
    best: _BestTable  # one record
    best_state: SwitchStates
    # Memory for the forest with every undecided edge closed.
    optimistic_state: SwitchStates
    up: Integers
    order: Integers


def best_of_all_forests(evaluator: Evaluator) -> tuple[bool, SwitchStates | None]:
    """Search all forests. Say whether that got to its end, and return the best feasible state."""
    circuit = evaluator.circuit
    edge_count = len(circuit.edges)
    node_count = len(circuit.nodes)
    if np.count_nonzero(circuit.edges["allowed"].sum(axis=1) > 1) > _MOST_MOVABLE_EDGES:
        return False, None
    search = _ForestSearch(
        levels=np.zeros(edge_count + 1, _LEVEL),
        is_decided=np.zeros(edge_count, dtype=bool),
        is_live=np.array(circuit.nodes["is_source"]),
        best=np.array([(np.inf, 0, np.inf)], dtype=_BEST),
        best_state=circuit.present,
        optimistic_state=np.empty(edge_count, dtype=np.int8),
        up=np.empty(node_count, dtype=np.int64),
        order=np.empty(node_count, dtype=np.int64),
    )
    set_state(evaluator.engine, circuit.present)
    is_complete = _grow_all(evaluator.engine, search, int(_MOST_WORK / (edge_count + 1)))
    has_plan = search.best["loss_kw"][0] < np.inf
    return is_complete, search.best_state if has_plan else None


@kernel
def _grow_all(engine: Engine, search: _ForestSearch, most_steps: int) -> bool:
    """Run the depth-first search, and say whether it ended within the steps and the time."""
    depth = as_int(0)
    _enter(engine, search, depth)
    for _ in range(most_steps):
        if spent(engine):
            return False
        if not _try_next_state(engine, search, depth):
            depth -= 1
            if depth < 0:
                return True
        elif _is_promising(engine, search):
            depth += 1
            _enter(engine, search, depth)
    return False


@inner
def _enter(engine: Engine, search: _ForestSearch, depth: int) -> None:
    """Give a new level an undecided edge at a live node. If there is none, score the forest."""
    level = search.levels[depth]
    level.edge = -1
    level.next_state = 0
    level.fed_node = -1
    for index in range(len(engine.edges)):
        edge = engine.edges[index]
        touches_the_forest = search.is_live[edge.tail] or search.is_live[edge.head]
        if touches_the_forest and not search.is_decided[index]:
            level.edge = index
            search.is_decided[index] = True
            return
    _keep_if_best(engine, search)


@inner
def _keep_if_best(engine: Engine, search: _ForestSearch) -> None:
    """Score a whole forest, and keep it if it keeps the limits and beats the best.

    `_is_promising` has already seen that it sheds no more, and else takes no more operations.
    """
    loss_kw = evaluate(engine)
    if loss_kw >= INFEASIBLE:
        return
    best = search.best[0]
    operations = engine.counters[0].operations
    shed_kw = _least_shed_kw(engine, search)
    sheds_less = shed_kw * SUM_ROUNDING < best.shed_kw
    if sheds_less or operations < best.operations or loss_kw < best.loss_kw:
        best.shed_kw = shed_kw
        best.operations = operations
        best.loss_kw = loss_kw
        for index in range(len(engine.state)):
            search.best_state[index] = engine.state[index]


@inner
def _try_next_state(engine: Engine, search: _ForestSearch, depth: int) -> bool:
    """Put a level's edge into its next state. If there is none, undo the level and return False."""
    level = search.levels[depth]
    if level.edge < 0:
        return False
    edge = engine.edges[level.edge]
    if level.fed_node >= 0:
        search.is_live[level.fed_node] = False
        level.fed_node = -1
    while level.next_state < _STATES_OF_AN_EDGE:
        state = level.next_state
        level.next_state += 1
        makes_a_loop = state == 0 and search.is_live[edge.tail] and search.is_live[edge.head]
        if edge.allowed[state] and not makes_a_loop:
            set_edge(engine, level.edge, state)
            if state == 0:
                level.fed_node = edge.head if search.is_live[edge.tail] else edge.tail
                search.is_live[level.fed_node] = True
            return True
    set_edge(engine, level.edge, as_int(edge.present))
    search.is_decided[level.edge] = False
    return False


@inner
def _is_promising(engine: Engine, search: _ForestSearch) -> bool:
    """Say whether the edges decided so far may still lead to a plan as good as the best."""
    best = search.best[0]
    counters = engine.counters[0]
    if counters.operations > engine.measures[OPERATIONS_SLOT].cap:
        return False
    shed_kw = _least_shed_kw(engine, search)
    if shed_kw > best.shed_kw * SUM_ROUNDING:
        return False
    return shed_kw * SUM_ROUNDING < best.shed_kw or counters.operations <= best.operations


@inner
def _least_shed_kw(engine: Engine, search: _ForestSearch) -> float:
    """Return the weighted load that stays dark even if every undecided edge closes that can."""
    for index in range(len(engine.edges)):
        if search.is_decided[index]:
            search.optimistic_state[index] = engine.state[index]
        else:
            search.optimistic_state[index] = 0 if engine.edges[index].allowed[0] else 1
    grow(engine.nodes, engine.links, search.optimistic_state, search.up, search.order)
    return dark_worth_kw(engine.nodes, search.up)


class _Ranked(NamedTuple):
    """A restoration, with its three levels in the order in which they decide."""

    shed_kw: float
    operations: int
    loss_kw: float
    state: bytes


def best_of_all_states(evaluator: Evaluator) -> tuple[bool, SwitchStates | None]:
    """Do what `best_of_all_forests` does by trying every state of a few switches.

    It is for feeders with single-phase switches, whose radial states need not be trees of buses.
    """
    circuit = evaluator.circuit
    movable = np.flatnonzero(can_close(circuit) & can_open(circuit))
    if len(movable) > _MOST_SWITCHES_BY_CONDUCTOR:
        return False, None
    best = None
    for is_open in itertools.product((False, True), repeat=len(movable)):
        state = circuit.present
        state[movable] = np.where(is_open, circuit.edges["usual_open"][movable], 0)
        loss_kw = evaluator.evaluate(state)
        if loss_kw >= INFEASIBLE:
            continue
        is_dark = circuit.to_feed & ~topology_of(circuit, state).fed
        shed_kw = round(circuit.nodes["worth_kw"][is_dark].sum(), 9)
        plan = _Ranked(shed_kw, circuit.operations(state), loss_kw, state.tobytes())
        if best is None or plan < best:
            best = plan
    best_state = None if best is None else np.frombuffer(best.state, np.int8).copy()
    return not evaluator.spent, best_state
