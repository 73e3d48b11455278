"""The compiled side of the evaluator: the only way from a configuration to its score.

A score is the objective's value if the configuration is feasible. Otherwise it is at least
INFEASIBLE and grows with the violation, and it is infinite if the configuration is not radial.
"""

from typing import Any

import numpy as np

from hybrid_recon.engine.native.arrays import Array, FloatRows, SwitchStateRows, SwitchStates
from hybrid_recon.engine.native.callback import call_on_feeder
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import (
    FEEDERS_PER_SUM,
    MOVES_NOTED,
    OPERATIONS_SLOT,
    SHED_SLOT,
    TRANSIT_SLOT,
    Engine,
    joined,
)

INFEASIBLE = 1e30
# Too many operations rank below any broken limit, so that the cap holds even without a plan.
_PER_EXCESS_OPERATION = 1e9
# Equal loads at other buses may add up differently in their last digits. That matters where a
# restoration caps the load shed at what it has just reached.
SUM_ROUNDING = 1 + 1e-14


@inner
def spent(engine: Any) -> bool:
    """Of anything that has an engine's `counters` and `stop`."""
    return engine.stop[0] or engine.counters[0].evaluations >= engine.counters[0].budget


@inner
def mark_stale(engine: Engine, index: int) -> None:
    feeder, counters = engine.feeders[index], engine.counters[0]
    if not feeder.stale:
        feeder.stale, feeder.next_stale, counters.first_stale = True, counters.first_stale, index


@kernel
def forget(engine: Engine) -> None:
    """After a change of loads, for an engine whose cache has one slot."""
    engine.cache[0].key = 0
    for index in range(len(engine.feeders)):
        if engine.links[engine.feeders[index].link].feeder >= 0:
            mark_stale(engine, index)


@inner
def set_edge(engine: Engine, index: int, state: int) -> None:
    """Change one edge of the configuration in hand, and mark the feeders that it touches."""
    edge, counters, old = engine.edges[index], engine.counters[0], engine.state[index]
    counters.key ^= edge.key[old] ^ edge.key[state]
    counters.operations += edge.operations[state] - edge.operations[old]
    engine.state[index] = state
    if counters.moves < MOVES_NOTED:
        counters.moved[counters.moves] = index
    counters.moves += 1
    for end in (edge.tail, edge.head):
        node = engine.nodes[end]
        if not node.is_source:
            mark_stale(engine, as_int(engine.places[end].feeder))
            continue
        for number in range(node.first_link, node.end_link):
            if engine.links[number].edge == index:
                mark_stale(engine, as_int(engine.links[number].feeder))


@kernel
def set_state(engine: Engine, state: SwitchStates) -> None:
    for index in range(len(state)):
        if state[index] != engine.state[index]:
            set_edge(engine, index, as_int(state[index]))


@kernel
def refresh(engine: Engine) -> None:
    """Bring voltages and currents up to date, solving only the feeders that changed."""
    feeders, counters = engine.feeders, engine.counters[0]
    for index in range(len(feeders) if counters.meshed else 0):  # A loop has no one owner.
        mark_stale(engine, index)
    # New stamps first: a node must be released before another feeder can claim it.
    index, counters.meshed = counters.first_stale, False
    while index >= 0:
        counters.clock += 1
        feeders[index].stamp, index = counters.clock, as_int(feeders[index].next_stale)
    while counters.first_stale >= 0:
        feeder = feeders[counters.first_stale]
        call_on_feeder(engine.solve_feeder, engine, counters.first_stale)
        engine.sums[counters.first_stale // FEEDERS_PER_SUM].stale = True
        counters.meshed |= feeder.meshed
        feeder.stale, counters.first_stale = False, feeder.next_stale


@inner
def current_outcome(engine: Engine) -> Any:
    """The cache's slot for the configuration in hand, which `evaluate` has filled."""
    return engine.cache[engine.counters[0].key % np.uint64(len(engine.cache))]


@kernel
def evaluate(engine: Engine) -> float:
    """Score the configuration in hand for one unit of the budget. Infinite once that is spent."""
    if spent(engine):
        return np.inf
    counters, outcome = engine.counters[0], current_outcome(engine)
    counters.evaluations += 1
    if outcome.key == counters.key:
        counters.cache_hits += 1
    else:
        refresh(engine)
        _judge(engine, outcome)
    record_score(engine, outcome.score)
    return outcome.score


@kernel
def evaluate_state(engine: Engine, state: SwitchStates) -> float:
    set_state(engine, state)
    return evaluate(engine)


@kernel
def evaluate_states(engine: Engine, states: SwitchStateRows, points: FloatRows) -> None:
    for row in range(len(states)):
        note_point(engine, evaluate_state(engine, states[row]), points[row])


@inner
def note_point(engine: Engine, score: float, point: Array) -> None:
    """The score, and the further objectives of a front. If a limit breaks, all are the score."""
    point[0] = score
    for index in range(1, len(point)):
        point[index] = current_outcome(engine).watched[index - 1] if score < INFEASIBLE else score


@kernel
def record_score(engine: Engine, score: float) -> None:
    """Keep the configuration in hand if it is the best so far."""
    counters = engine.counters[0]
    if score < counters.best_score:
        counters.best_score = score
        is_noted = counters.moves <= MOVES_NOTED  # On a large network, copying all would dominate.
        for move in range(counters.moves if is_noted else len(engine.state)):
            index = counters.moved[move] if is_noted else move
            engine.best[index] = engine.state[index]
        counters.moves = 0
        counters.improvements = min(counters.improvements + 1, len(engine.trace))
        engine.trace[counters.improvements - 1, 0] = counters.evaluations
        engine.trace[counters.improvements - 1, 1] = score


@inner
def _shed_kw(engine: Engine) -> float:
    """Summed over the dark nodes: as all less the fed, a large priority would hide a small load."""
    total = 0.0
    for index in range(len(engine.nodes)):
        node, place = engine.nodes[index], engine.places[index]
        dark = not node.is_source and place.stamp != engine.feeders[place.feeder].stamp
        if dark and node.in_service:
            total += node.worth_kw
    return total


@inner
def _add_up(total: Any, parts: Array, slots: int) -> None:
    """Afresh, not by differences, so that a score never depends on what came before."""
    total.violation = 0.0
    total.size = total.bad_voltages = total.bad_currents = 0
    for slot in range(slots):
        total.totals[slot] = 0.0
    for part in parts:
        for slot in range(slots):
            total.totals[slot] = joined(slot, total.totals[slot], part.totals[slot])
        total.violation += part.violation
        total.bad_voltages += part.bad_voltages
        total.bad_currents += part.bad_currents
        total.size += part.size


@inner
def _judge(engine: Engine, outcome: Any) -> None:
    counters, runs, whole = engine.counters[0], engine.sums[:-1], engine.sums[-1]
    for index in range(len(runs)):
        if runs[index].stale:
            runs[index].stale, first = False, index * FEEDERS_PER_SUM
            _add_up(runs[index], engine.feeders[first : first + FEEDERS_PER_SUM], counters.slots)
    _add_up(whole, runs, counters.slots)
    unfed = counters.nodes_to_feed - whole.size
    whole.totals[OPERATIONS_SLOT] = counters.operations
    whole.totals[SHED_SLOT] = _shed_kw(engine) if unfed and counters.may_shed else 0.0
    outcome.key, outcome.value, outcome.violation = counters.key, 0.0, whole.violation
    outcome.bad_voltages, outcome.bad_currents = whole.bad_voltages, whole.bad_currents
    for slot in range(counters.slots):
        total = whole.totals[slot] = joined(slot, whole.totals[slot], counters.at_sources[slot])
        outcome.value += counters.weights[slot] * total if counters.weights[slot] else 0.0
        if total > counters.caps[slot] * SUM_ROUNDING:
            per_unit = _PER_EXCESS_OPERATION if slot == OPERATIONS_SLOT else 1.0
            outcome.violation += (total - counters.caps[slot] * SUM_ROUNDING) * per_unit
            outcome.bad_currents += slot > TRANSIT_SLOT
    if counters.meshed or (unfed and not counters.may_shed):
        outcome.score = np.inf
        return
    if engine.run_formulas:
        call_on_feeder(engine.run_formulas, engine, 0)
    outcome.score = INFEASIBLE * (1 + outcome.violation) if outcome.violation else outcome.value
