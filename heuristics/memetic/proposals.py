"""The two ways in which the memetic colony leaves a local optimum: an ant's walk, and a kick.

An ant opens each loop anew, where the pheromone leads it. A kick is a few random exchanges close
together. Both change the radial configuration that the `engine` holds, and solve no power flow.

`exchange.py` describes the `Descent`: a slot is an index into its ties, and a position is one into
its loop. An edge's `usual_open` is the state in which a search opens it, or 0 if it has no switch.
All draws are uniform between 0 and 1.
"""

from hybrid_recon.engine.circuit.forest import rehang
from hybrid_recon.engine.native.arrays import Floats, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.native.layout import Engine
from hybrid_recon.heuristics.exchange import (
    Descent,
    close_and_open,
    edge_near_tie,
    feeders_of,
    loop_of_tie,
    slot_near_last_exchange,
)

_MOST_EXCHANGES_PER_KICK = 5
DRAWS_PER_KICK = 1 + 2 * _MOST_EXCHANGES_PER_KICK  # one for its length, and two for each exchange
# The odds of a switch without pheromone, next to the tie. Pheromone is at most 1.
_LEAST_ODDS = 0.01
_MOST_LOOPS_PER_ANT = 40  # on average; more changes at once would seldom all be repaired


@inner
def note_change(engine: Engine, descent: Descent, edge: int) -> None:
    """Have the loops of the feeders at an edge's ends examined again."""
    for feeder in feeders_of(engine, edge):
        descent.changed_at[feeder] = descent.time[0]


@inner
def _exchange(engine: Engine, descent: Descent, slot: int, opened: int) -> None:
    """Open an edge of its loop in place of the tie in `slot`, and keep the tree `engine.up` right.

    No power flow is solved, so each node still counts to the feeder that it had before.
    """
    tie = descent.ties[slot].edge
    open_state = as_int(engine.edges[opened].usual_open)
    if opened == tie or not open_state:
        return
    _, tie_position = loop_of_tie(engine, tie, descent.loop)
    is_on_tail_side = False
    for position in range(tie_position):
        is_on_tail_side |= descent.loop[position] == opened
    close_and_open(engine, tie, opened, open_state)
    rehang(engine.edges, engine.up, tie, opened, is_on_tail_side)
    descent.ties[slot].edge = opened
    descent.time[0] += 1
    note_change(engine, descent, tie)


@inner
def kick(engine: Engine, descent: Descent, draws: Floats) -> None:
    """Make one to five random exchanges, each at a feeder that the one before it changed."""
    exchanges = 1 + int(_MOST_EXCHANGES_PER_KICK * draws[0])
    for number in range(exchanges):
        tie_draw = draws[1 + 2 * number]
        switch_draw = draws[2 + 2 * number]
        if number == 0:
            slot = int(len(descent.ties) * tie_draw)
        else:
            slot = slot_near_last_exchange(engine, descent, tie_draw)
        opened = edge_near_tie(engine, descent.ties[slot].edge, descent.loop, switch_draw)
        _exchange(engine, descent, slot, opened)


@inner
def _odds(engine: Engine, pheromone: Floats, edge: int, distance: int) -> float:
    """Return the odds that an ant opens an edge, which is `distance` edges from the loop's tie."""
    if not engine.edges[edge].usual_open:
        return 0.0
    return pheromone[edge] + _LEAST_ODDS / max(distance, 1)


@inner
def _choose_switch(
    engine: Engine, descent: Descent, pheromone: Floats, tie: int, draw: float
) -> int:
    """Pick by a `draw` the edge at which an ant opens a tie's loop."""
    loop = descent.loop
    size, tie_position = loop_of_tie(engine, tie, loop)
    total_odds = 0.0
    for position in range(size):
        total_odds += _odds(engine, pheromone, loop[position], abs(position - tie_position))
    remaining_odds = draw * total_odds
    for position in range(size):
        remaining_odds -= _odds(engine, pheromone, loop[position], abs(position - tie_position))
        if remaining_odds < 0:
            return loop[position]
    return tie


@inner
def walk_ant(engine: Engine, descent: Descent, pheromone: Floats, draws: Floats) -> None:
    """Close each tie in turn, and open its loop again by the pheromone. `draws` is by slot.

    On a large network, the ant visits only a random share of the ties.
    """
    visited_share = min(1.0, _MOST_LOOPS_PER_ANT / len(descent.ties))
    for slot in range(len(descent.ties)):
        if draws[slot] < visited_share:
            switch_draw = draws[slot] / visited_share  # It is uniform again.
            tie = descent.ties[slot].edge
            opened = _choose_switch(engine, descent, pheromone, tie, switch_draw)
            _exchange(engine, descent, slot, opened)


@inner
def lay_pheromone(pheromone: Floats, state: SwitchStates, evaporation: float) -> None:
    """Let the share `evaporation` of all pheromone go, and add as much on a state's open edges."""
    for edge in range(len(pheromone)):
        pheromone[edge] *= 1 - evaporation
        if state[edge]:
            pheromone[edge] += evaporation
