"""The compiled side of the evaluator: the only way from a configuration to its score.

A *score* is the objective's value if the configuration is feasible. Otherwise it is at least
INFEASIBLE and grows with the violation, and it is infinite if the configuration is not radial.

An engine holds one *current configuration*. Changing an edge makes the feeders at its ends *stale*,
and only those are solved again. A node belongs to a feeder while it carries that feeder's *stamp*,
so a new stamp releases all the feeder's nodes at once. A measure's *slot* is its index.
"""

from typing import Any

import numpy as np

from hybrid_recon.engine.native.arrays import FloatRows, Floats, SwitchStateRows, SwitchStates
from hybrid_recon.engine.native.callback import call_on_feeder
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import (
    FEEDERS_PER_SUBTOTAL,
    MOVES_NOTED,
    OPERATIONS_SLOT,
    SHED_SLOT,
    TRANSIT_SLOT,
    Engine,
    FeederTable,
    OutcomeRecord,
    SubtotalTable,
)

INFEASIBLE = 1e30
# Too many operations rank below any broken limit, so that the cap holds even without a plan.
_PER_EXCESS_OPERATION = 1e9
# Equal loads at other buses may add up differently in their last digits. That matters where a
# restoration caps the load shed at what it has just reached.
SUM_ROUNDING = 1 + 1e-14


@inner
def spent(engine: Any) -> bool:
    """Tell whether a search must stop. It takes anything with an engine's `counters` and `stop`."""
    return engine.stop[0] or engine.counters[0].evaluations >= engine.counters[0].budget


@inner
def mark_stale(engine: Engine, index: int) -> None:
    """Put a feeder on the list of those to solve again, unless it is there already."""
    feeder = engine.feeders[index]
    counters = engine.counters[0]
    if not feeder.stale:
        feeder.stale = True
        feeder.next_stale = counters.first_stale
        counters.first_stale = index


@kernel
def forget(engine: Engine) -> None:
    """Drop all results after a change of loads. The engine's cache must have only one entry."""
    engine.cache[0].key = 0
    for index in range(len(engine.feeders)):
        # A circuit without any feeder has a record that only stands in for one.
        is_real = engine.links[engine.feeders[index].link].feeder >= 0
        if is_real:
            mark_stale(engine, index)


@inner
def set_edge(engine: Engine, index: int, state: int) -> None:
    """Change one edge of the current configuration, and mark the feeders that it touches."""
    edge = engine.edges[index]
    counters = engine.counters[0]
    old_state = engine.state[index]
    counters.key ^= edge.key[old_state] ^ edge.key[state]
    counters.operations += edge.operations[state] - edge.operations[old_state]
    engine.state[index] = state
    if counters.moves < MOVES_NOTED:
        counters.moved[counters.moves] = index
    counters.moves += 1
    for end in (edge.tail, edge.head):
        node = engine.nodes[end]
        if not node.is_source:
            mark_stale(engine, as_int(engine.places[end].feeder))
            continue
        # Of a source's feeders, only the one that starts with this edge changes.
        for number in range(node.first_link, node.end_link):
            if engine.links[number].edge == index:
                mark_stale(engine, as_int(engine.links[number].feeder))


@kernel
def set_state(engine: Engine, state: SwitchStates) -> None:
    """Make a configuration the current one, by changing the edges that differ."""
    for index in range(len(state)):
        if state[index] != engine.state[index]:
            set_edge(engine, index, as_int(state[index]))


@kernel
def refresh(engine: Engine) -> None:
    """Bring voltages and currents up to date, solving only the feeders that changed."""
    feeders = engine.feeders
    counters = engine.counters[0]
    if counters.meshed:  # A loop belongs to no one feeder, so opening it may change any.
        for index in range(len(feeders)):
            mark_stale(engine, index)
    counters.meshed = False

    # New stamps come first: a node must be released before another feeder can claim it.
    index = counters.first_stale
    while index >= 0:
        counters.last_stamp += 1
        feeders[index].stamp = counters.last_stamp
        index = as_int(feeders[index].next_stale)

    while counters.first_stale >= 0:
        index = counters.first_stale
        feeder = feeders[index]
        call_on_feeder(engine.solve_feeder, engine, index)
        engine.subtotals[index // FEEDERS_PER_SUBTOTAL].stale = True
        counters.meshed |= feeder.meshed
        feeder.stale = False
        counters.first_stale = feeder.next_stale


@inner
def current_outcome(engine: Engine) -> OutcomeRecord:
    """Return the cache's entry for the current configuration, which `evaluate` fills."""
    return engine.cache[engine.counters[0].key % np.uint64(len(engine.cache))]


@kernel
def evaluate(engine: Engine) -> float:
    """Score the current configuration for one unit of the budget. Infinite once that is spent."""
    if spent(engine):
        return np.inf
    counters = engine.counters[0]
    outcome = current_outcome(engine)
    counters.evaluations += 1
    if outcome.key == counters.key:
        counters.cache_hits += 1
    else:
        refresh(engine)
        _fill_outcome(engine, outcome)
    record_score(engine, outcome.score)
    return outcome.score


@kernel
def evaluate_state(engine: Engine, state: SwitchStates) -> float:
    """Make a configuration the current one, and score it."""
    set_state(engine, state)
    return evaluate(engine)


@kernel
def evaluate_states(engine: Engine, states: SwitchStateRows, points: FloatRows) -> None:
    """Score the configuration in each row, and fill the same row of `points` by `note_point`."""
    for row in range(len(states)):
        score = evaluate_state(engine, states[row])
        note_point(engine, score, points[row])


@inner
def note_point(engine: Engine, score: float, point: Floats) -> None:
    """Fill a point of a front with the current configuration's score and further objectives.

    If it is not feasible, all are the score, so that any feasible point is better in each.
    """
    point[0] = score
    for index in range(1, len(point)):
        point[index] = current_outcome(engine).watched[index - 1] if score < INFEASIBLE else score


@kernel
def record_score(engine: Engine, score: float) -> None:
    """Keep the current configuration if this score is the best so far."""
    counters = engine.counters[0]
    if not score < counters.best_score:
        return
    counters.best_score = score

    # On a large network, copying all edges would be most of the work.
    if counters.moves <= MOVES_NOTED:
        for move in range(counters.moves):
            engine.best[counters.moved[move]] = engine.state[counters.moved[move]]
    else:
        for index in range(len(engine.state)):
            engine.best[index] = engine.state[index]
    counters.moves = 0

    # Once the list is full, the newest improvement overwrites its last row.
    counters.improvements = min(counters.improvements + 1, len(engine.improvements))
    engine.improvements[counters.improvements - 1, 0] = counters.evaluations
    engine.improvements[counters.improvements - 1, 1] = score


@inner
def joined(is_maximum: bool, one: float, other: float) -> float:
    """Combine two shares of a measure: take the larger if it is a maximum, and else add them."""
    return max(one, other) if is_maximum else one + other


@inner
def _add_up(
    engine: Engine,
    subtotal: int,
    rows: FeederTable | SubtotalTable,
    row_measures: FloatRows,
    first: int,
    end: int,
) -> None:
    """Make the subtotal with this index that of `rows[first:end]`, and of their measures.

    It adds afresh, and not by differences, so that a score never depends on what came before.
    """
    total = engine.subtotals[subtotal]
    total.violation = 0.0
    total.bad_voltages = 0
    total.bad_currents = 0
    total.size = 0
    for row in rows[first:end]:
        total.violation += row.violation
        total.bad_voltages += row.bad_voltages
        total.bad_currents += row.bad_currents
        total.size += row.size
    for slot in range(engine.counters[0].slots_in_use):
        value = 0.0
        for index in range(first, end):
            value = joined(engine.measures[slot].is_maximum, value, row_measures[index, slot])
        engine.subtotal_measures[subtotal, slot] = value


@inner
def _shed_kw(engine: Engine) -> float:
    """Add up the load of the unfed nodes, each times its priority.

    Taken as all load less the fed, a large priority would hide a small load in the rounding.
    """
    total = 0.0
    for index in range(len(engine.nodes)):
        node = engine.nodes[index]
        place = engine.places[index]
        is_fed = node.is_source or place.stamp == engine.feeders[place.feeder].stamp
        if node.in_service and not is_fed:
            total += node.worth_kw
    return total


@inner
def _fill_outcome(engine: Engine, outcome: OutcomeRecord) -> None:
    """Work out the value, the violation and the score, once all feeders are solved."""
    counters = engine.counters[0]
    last = len(engine.subtotals) - 1  # That one is the whole network's.
    for index in range(last):
        if engine.subtotals[index].stale:
            engine.subtotals[index].stale = False
            first = index * FEEDERS_PER_SUBTOTAL
            end = min(first + FEEDERS_PER_SUBTOTAL, len(engine.feeders))
            _add_up(engine, index, engine.feeders, engine.feeder_measures, first, end)
    _add_up(engine, last, engine.subtotals, engine.subtotal_measures, as_int(0), last)
    whole = engine.subtotals[last]
    values = engine.subtotal_measures[last]
    values[OPERATIONS_SLOT] = counters.operations

    # Unfed nodes are load shed where the study allows that. Elsewhere the state is not radial.
    is_radial = not counters.meshed
    if whole.size != counters.nodes_to_feed:
        if counters.may_shed:
            values[SHED_SLOT] = _shed_kw(engine)
        else:
            is_radial = False

    outcome.key = counters.key
    outcome.value = 0.0
    outcome.violation = whole.violation
    outcome.bad_voltages = whole.bad_voltages
    outcome.bad_currents = whole.bad_currents
    for slot in range(counters.slots_in_use):
        measure = engine.measures[slot]
        value = joined(measure.is_maximum, values[slot], measure.at_sources)
        values[slot] = value
        # A measure without weight must add nothing, even if it is infinite.
        outcome.value += measure.weight * value if measure.weight else 0.0
        if value > measure.cap * SUM_ROUNDING:
            penalty = _PER_EXCESS_OPERATION if slot == OPERATIONS_SLOT else 1.0
            outcome.violation += (value - measure.cap * SUM_ROUNDING) * penalty
            if slot > TRANSIT_SLOT:  # Some methods steer by the count of broken limits alone.
                outcome.bad_currents += 1

    if not is_radial:
        outcome.score = np.inf
        return
    if engine.finish_outcome:
        call_on_feeder(engine.finish_outcome, engine, 0)
    outcome.score = INFEASIBLE * (1 + outcome.violation) if outcome.violation else outcome.value
