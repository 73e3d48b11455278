"""The memetic colony's branch exchange, which lowers the cost of `penalties.py`.

It ranks a loop's exchanges with constant currents: opening an edge that carries J takes J off every
edge of the loop. That predicts the overloads as well as the loss. Both are convex in J, so the
estimates go outwards from the tie only while they fall. Each costs one evaluation.

The `engine` holds the configuration, and `exchange.py` describes the `Descent`: a slot is an index
into its ties, and a position is one into its loop. An edge's state is 0 if it is closed, and 1, 2
or 3 if it is open at one end, the other or both. Its `usual_open` is 0 if it has no switch.
"""

import numpy as np

from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, refresh, spent
from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import Complexes, Integers
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.native.layout import KW_PER_UNIT, OPERATIONS_SLOT, Engine
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.heuristics.budget import charge_estimates
from hybrid_recon.heuristics.encoding import extra_operations
from hybrid_recon.heuristics.exchange import (
    EDGE_STATES,
    ESTIMATE_MARGIN,
    LEAST_GAIN,
    Descent,
    close_and_open,
    keep_exchange,
    last_change,
    loop_current,
    loop_of_tie,
)
from hybrid_recon.heuristics.memetic.penalties import Penalties, evaluate_cost, overload

# With generation the estimates may fall again, so they go on until they have risen by this share.
_HOPELESS_RISE = 0.2
_NONE = -1  # in place of a position


class LocalSearch(Struct):
    """The working memory of the penalised branch exchange."""

    descent: Descent
    penalties: Penalties
    currents: Complexes  # by position in the loop, in the loop's direction
    follows_estimate: int  # 1 if the objective is the loss in one load case, and otherwise 0
    only_consumes: int  # 1 if no generation can make a current fall towards the source


@inner
def _estimate(engine: Engine, local: LocalSearch, loop: Integers, moved: complex) -> float:
    """Estimate the cost of a loop's edges once the current `moved` is taken off each."""
    penalties = local.penalties
    loss = 0.0
    penalty = 0.0
    margin = ESTIMATE_MARGIN * squared(moved)
    for position in range(len(loop)):
        edge = loop[position]
        current = local.currents[position] - moved
        loss += engine.edges[edge].z.real * (squared(current) - margin)
        penalty += penalties.line_weights[edge] * overload(penalties, edge, current)
    terms = penalties.terms[0]
    return terms.cost_per_kw * KW_PER_UNIT * loss + terms.unit * penalty


@inner
def _next_switch(engine: Engine, loop: Integers, tie: int, position: int, step: int) -> int:
    """Return the position of the next edge after `position` that may open in place of the tie.

    It goes by `step`, which is 1 or −1, and returns _NONE at the end of the `loop`. An exchange
    must keep the cap on operations, or save one if that is broken.
    """
    most_operations = engine.measures[OPERATIONS_SLOT].cap
    spare_operations = max(most_operations - engine.counters[0].operations, -1.0)
    position += step
    while 0 <= position < len(loop):
        edge = loop[position]
        has_switch = engine.edges[edge].usual_open != 0
        needed_operations = extra_operations(engine.edges, engine.state, tie, edge)
        if has_switch and needed_operations <= spare_operations:
            return position
        position += step
    return _NONE


@inner
def _most_promising(
    engine: Engine, local: LocalSearch, loop: Integers, tie_position: int, step: int
) -> int:
    """Return the position of the switch with the best estimate, or _NONE if none promises a gain.

    It looks at one side of the tie, going by `step`, which is 1 or −1.
    """
    tie = loop[tie_position]
    present_estimate = _estimate(engine, local, loop, 0j)
    best_estimate = present_estimate
    best_position = _NONE
    tolerated_rise = 0.0 if local.only_consumes else _HOPELESS_RISE * present_estimate
    position = _next_switch(engine, loop, tie, tie_position, step)
    while position != _NONE and charge_estimates(engine, as_int(1)):
        estimate = _estimate(engine, local, loop, local.currents[position])
        if estimate > best_estimate + tolerated_rise:
            break
        if estimate < best_estimate:
            best_position = position
            best_estimate = estimate
        position = _next_switch(engine, loop, tie, position, step)
    return best_position


@inner
def _try_opening(engine: Engine, local: LocalSearch, slot: int, edge: int, cost: float) -> float:
    """Open an edge in place of the tie in `slot`, at each end in turn, until that beats `cost`.

    Returns the lower cost and keeps the exchange, or else undoes it and returns `cost`.
    """
    tie = local.descent.ties[slot].edge
    tie_state = as_int(engine.state[tie])
    for open_state in range(1, EDGE_STATES):
        changes_nothing = edge == tie and open_state == tie_state
        if changes_nothing or not engine.edges[edge].allowed[open_state]:
            continue
        close_and_open(engine, tie, edge, open_state)
        new_cost = evaluate_cost(engine, local.penalties, cost)
        if new_cost + LEAST_GAIN * abs(new_cost) < cost:
            keep_exchange(engine, local.descent, slot, edge)
            return new_cost
        close_and_open(engine, edge, tie, tie_state)
    return cost


@inner
def _distrusts_estimate(local: LocalSearch, cost: float) -> bool:
    """Say whether the `cost` that was worked out last has a part that the estimate cannot see."""
    terms = local.penalties.terms[0]
    if cost >= INFEASIBLE or not (local.follows_estimate or terms.uses_loss):
        return True
    return terms.has_bad_voltage or terms.breaks_the_rest


@inner
def _improve_loop(
    engine: Engine, local: LocalSearch, slot: int, cost: float, distrusts_estimate: bool
) -> float:
    """Make the first exchange in a tie's loop that beats `cost`, and return the cost after it.

    It first opens the tie itself at another end, which ants and kicks never do. Then, on each side
    of the tie, it tries the most promising switch, and the nearest if it `distrusts_estimate`.
    """
    descent = local.descent
    tie = descent.ties[slot].edge
    new_cost = _try_opening(engine, local, slot, tie, cost)
    if new_cost < cost:
        return new_cost
    refresh(engine)  # The currents are to be those without that trial.
    size, tie_position = loop_of_tie(engine, tie, descent.loop)
    loop = descent.loop[:size]
    for position in range(size):
        local.currents[position] = loop_current(engine, descent, position, tie_position)
    for step in range(-1, 2, 2):
        promising = _most_promising(engine, local, loop, tie_position, step)
        nearest = _NONE
        if distrusts_estimate:
            nearest = _next_switch(engine, loop, tie, tie_position, step)
        if nearest == promising:
            nearest = _NONE
        for position in (promising, nearest):
            if position == _NONE:
                continue
            new_cost = _try_opening(engine, local, slot, loop[position], cost)
            if new_cost < cost:
                return new_cost
    return cost


@inner
def descend(engine: Engine, local: LocalSearch) -> None:
    """Improve each loop whose feeders have changed since it was examined, until none improves."""
    descent = local.descent
    cost = evaluate_cost(engine, local.penalties, np.inf)
    distrusts_estimate = _distrusts_estimate(local, cost)
    refresh(engine)
    has_improved = True
    while has_improved and not spent(engine):
        has_improved = False
        for slot in range(len(descent.ties)):
            tie = descent.ties[slot]
            if tie.examined_at >= last_change(engine, descent, tie.edge) or spent(engine):
                continue
            tie.examined_at = descent.time[0]
            new_cost = _improve_loop(engine, local, slot, cost, distrusts_estimate)
            if new_cost < cost:
                has_improved = True
                cost = new_cost
                distrusts_estimate = _distrusts_estimate(local, cost)
            refresh(engine)
