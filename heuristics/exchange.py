"""Branch exchange: close a tie, and open another switch of the loop that it makes.

Civanlar, Grainger, Yin and Lee 1988 (doi 10.1109/61.193906) estimate the change in loss with
constant currents. That ranks a loop's exchanges in one pass; the evaluator confirms the best.
Each exchange that is estimated costs one evaluation, by the rule in `budget.py`.

A descent makes exchanges until none helps. A kick is a few random exchanges, which let the next
descent end elsewhere. Both change the configuration that the evaluator's `engine` holds:
`set_edge` changes one edge, `evaluate` scores the result for one evaluation, and `refresh` brings
the currents and the tree `engine.up` up to date for nothing.

An edge's state is 0 if it is closed, and 1, 2 or 3 if it is open at one end, the other or both. Its
`usual_open` is 0 if it has no switch. A slot is an index into `Descent.ties`, and a position is one
into `Descent.loop`. Time is counted in exchanges made, so that a loop is examined again only when
one of its two feeders has changed.
"""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.forest import find_loop, loop_buffer
from hybrid_recon.engine.circuit.topology import can_close, has_several_ways
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import (
    INFEASIBLE,
    evaluate,
    refresh,
    set_edge,
    set_state,
    spent,
)
from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import (
    Array,
    FloatRows,
    Floats,
    Holds,
    Integers,
    SwitchStates,
)
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import KW_PER_UNIT, Engine, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.heuristics.budget import charge_estimates
from hybrid_recon.heuristics.encoding import CLOSED

TIE = record(
    edge="i8",
    examined_at="i8",  # the time at which its loop was last searched
    edge_before_kick="i8",
    state_before_kick="i8",
)
TieTable = Annotated[Array, Holds(TIE)]

NEVER_EXAMINED = -1  # a time before all others
EDGE_STATES = 4
LEAST_GAIN = 1e-10  # as a share of the score; less could be rounding
_TRIALS_PER_LOOP = 2  # unless the descent is thorough
# The estimate ignores voltage, so a rise of up to this share of R|J|² still deserves a trial.
ESTIMATE_MARGIN = 0.03

_MOST_EXCHANGES_PER_KICK = 5
# A kick has a row of uniform draws: one for its number of exchanges, one for accepting its result,
# and from there on two for each exchange.
_DRAWS_PER_KICK = 16
_LENGTH_DRAW, _ACCEPTANCE_DRAW, _FIRST_EXCHANGE_DRAW = range(3)


class Descent(Struct):
    """The working memory of a local search."""

    ties: TieTable  # the open edges that can close, or open at another end
    changed_at: Integers  # by feeder: the time at which an exchange last changed it
    time: Integers  # one number: the exchanges made so far
    loop: Integers  # the edges of the loop being examined, in order around it
    loss_change: Floats  # by position in that loop: the estimate for opening the edge


class BranchExchange:
    """Local search by branch exchange, which scores through one evaluator."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self._is_movable = can_close(evaluator.circuit) | has_several_ways(evaluator.circuit)
        # The estimate is of the loss in one load case, and may say nothing of another objective.
        study = evaluator.study
        self._distrusts_estimate = not study.objective.follows_loss or study.circuit.case_count > 1
        self._loop = loop_buffer(len(evaluator.circuit.nodes))

    def descend(self, state: SwitchStates, *, thorough: bool = False) -> tuple[float, SwitchStates]:
        """Make exchanges until none helps, and return the score and the configuration reached.

        It first evaluates only those that the estimate favours. It goes on to evaluate all if
        `thorough` is set, if the estimate does not suit the study, or if a limit is still broken.
        """
        engine = self.evaluator.engine
        descent = self._start_from(state, examined_at=NEVER_EXAMINED)
        score = _descend(engine, descent, evaluate(engine), False)
        if thorough or self._distrusts_estimate or score >= INFEASIBLE:
            descent.ties["examined_at"] = NEVER_EXAMINED
            score = _descend(engine, descent, score, True)
        self.evaluator.publish()
        return score, engine.state.copy()

    def iterate(
        self, state: SwitchStates, rng: np.random.Generator, kicks: int, temperature: float = 0.0
    ) -> tuple[float, SwitchStates]:
        """Descend, then `kicks` times make a few random exchanges and descend again.

        A result that is worse by the share d of the score is kept with the probability
        exp(−d / temperature). Returns the last score and configuration; the evaluator has the best.
        """
        engine = self.evaluator.engine
        score, state = self.descend(state)
        descent = self._start_from(state, examined_at=0)
        if len(descent.ties):
            draws = rng.random((kicks, _DRAWS_PER_KICK))
            score = _iterate(engine, descent, score, draws, temperature, self._distrusts_estimate)
        self.evaluator.publish()
        return score, engine.state.copy()

    def estimate(self, state: SwitchStates, tie: int) -> dict[int, float]:
        """Estimate the change in loss, in kW, for each switch that could open in place of a tie.

        `state` must be radial, and paid for. The result is empty if the budget does not cover it.
        """
        engine = self.evaluator.engine
        descent = self._start_from(state, examined_at=NEVER_EXAMINED)
        refresh(engine)
        size, _ = _estimate_exchanges(engine, descent, tie, 0.0)
        return {
            int(edge): float(change) * KW_PER_UNIT
            for edge, change in zip(descent.loop[:size], descent.loss_change, strict=False)
            if change < np.inf
        }

    def _start_from(self, state: SwitchStates, examined_at: int) -> Descent:
        """Give the evaluator a configuration, and make the working memory for it, at time 0."""
        engine = self.evaluator.engine
        set_state(engine, state)
        open_edges = np.flatnonzero((state != CLOSED) & self._is_movable)
        ties = np.zeros(len(open_edges), TIE)
        ties["edge"] = open_edges
        ties["examined_at"] = examined_at
        return Descent(
            ties=ties,
            changed_at=np.zeros(len(engine.feeders), dtype=np.int64),
            time=np.zeros(1, dtype=np.int64),
            loop=self._loop,
            loss_change=np.empty(len(self._loop)),
        )


@inner
def feeders_of(engine: Engine, edge: int) -> tuple[int, int]:
    """Return the feeders at an edge's two ends. An end at a source takes the other end's."""
    tail = engine.edges[edge].tail
    head = engine.edges[edge].head
    tail_side = head if engine.nodes[tail].is_source else tail
    head_side = tail if engine.nodes[head].is_source else head
    return engine.places[tail_side].feeder, engine.places[head_side].feeder


@inner
def last_change(engine: Engine, descent: Descent, tie: int) -> int:
    """Return the time at which an exchange last changed either of a tie's feeders."""
    one, other = feeders_of(engine, tie)
    return max(descent.changed_at[one], descent.changed_at[other])


@inner
def loop_of_tie(engine: Engine, tie: int, loop: Integers) -> tuple[int, int]:
    """Write a tie's loop into `loop`, and return its number of edges and the tie's position.

    An edge that cannot close is alone on its loop: it can only open at another end.
    """
    if engine.edges[tie].allowed[CLOSED]:
        return find_loop(engine.edges, engine.up, tie, loop)
    loop[0] = tie
    return 1, 0


@inner
def close_and_open(engine: Engine, closed: int, opened: int, open_state: int) -> None:
    """Close the edge `closed`, and put the edge `opened` into `open_state`."""
    set_edge(engine, closed, as_int(CLOSED))
    set_edge(engine, opened, open_state)


@inner
def keep_exchange(engine: Engine, descent: Descent, slot: int, opened: int) -> None:
    """Note that `opened` has replaced the tie in `slot`, and that their feeders changed now."""
    refresh(engine)
    descent.time[0] += 1
    for edge in (descent.ties[slot].edge, opened):
        for feeder in feeders_of(engine, edge):
            descent.changed_at[feeder] = descent.time[0]
    descent.ties[slot].edge = opened


@inner
def _estimate_loss_changes(
    engine: Engine, descent: Descent, size: int, tie_position: int, margin: float
) -> None:
    """Fill in `descent.loss_change` for each of the loop's `size` edges, by Civanlar's formula.

    Opening an edge sends its current J round the loop, so the loss changes by
    R |J|² − 2 Re(J* Σ r I). R is the loop's resistance, and the sum is over its edges.
    The share `margin` of R |J|² is taken off.
    """
    loop_resistance = 0.0
    resistive_drop = 0j
    for position in range(size):
        resistance = engine.edges[descent.loop[position]].z.real
        loop_resistance += resistance
        resistive_drop += resistance * loop_current(engine, descent, position, tie_position)
    for position in range(size):
        current = loop_current(engine, descent, position, tie_position)
        cross_term = (current.conjugate() * resistive_drop).real
        descent.loss_change[position] = loop_resistance * squared(current) - 2 * cross_term
        descent.loss_change[position] -= margin * loop_resistance * squared(current)


@kernel
def _estimate_exchanges(
    engine: Engine, descent: Descent, tie: int, margin: float
) -> tuple[int, int]:
    """Trace a tie's loop into `descent.loop`, and pay for an estimate of each of its exchanges.

    `descent.loss_change` is infinite for the tie and for an edge without a switch. Returns the
    loop's number of edges, or 0 if the budget does not cover the estimates, and the tie's position.
    """
    size, tie_position = loop_of_tie(engine, tie, descent.loop)
    _estimate_loss_changes(engine, descent, size, tie_position, margin)
    exchanges = as_int(0)
    for position in range(size):
        if position != tie_position and engine.edges[descent.loop[position]].usual_open:
            exchanges += 1
        else:
            descent.loss_change[position] = np.inf
    if not charge_estimates(engine, exchanges):
        return 0, tie_position
    return size, tie_position


@inner
def loop_current(engine: Engine, descent: Descent, position: int, tie_position: int) -> complex:
    """Return the current in the edge at a position of the loop, in the loop's direction.

    The loop runs down one feeder to the tie and up the other, where the sign therefore turns.
    """
    if position == tie_position:
        return 0j
    number = descent.loop[position]
    edge = engine.edges[number]
    fed_node = edge.head if engine.up[edge.head] == number else edge.tail
    current = engine.places[fed_node].current
    return current if position < tie_position else -current


@inner
def _try_opening(engine: Engine, descent: Descent, slot: int, edge: int, score: float) -> float:
    """Open an edge in place of the tie in `slot`, at each end in turn, until that beats `score`.

    Returns the better score and keeps the exchange, or else undoes it and returns `score`.
    """
    tie = descent.ties[slot].edge
    tie_state = as_int(engine.state[tie])
    for open_state in range(1, EDGE_STATES):
        changes_nothing = edge == tie and open_state == tie_state
        if changes_nothing or not engine.edges[edge].allowed[open_state]:
            continue
        close_and_open(engine, tie, edge, open_state)
        new_score = evaluate(engine)
        if new_score + LEAST_GAIN * abs(new_score) < score:
            keep_exchange(engine, descent, slot, edge)
            return new_score
        close_and_open(engine, edge, tie, tie_state)
    return score


@inner
def _improve_loop(
    engine: Engine, descent: Descent, slot: int, score: float, thorough: bool
) -> float:
    """Make the first exchange in a tie's loop that beats `score`, and return the score after it.

    The switches are tried in the order of their estimates: all if `thorough`, and otherwise the
    few best that promise a gain. Last, the tie itself is opened at another end.
    """
    tie = descent.ties[slot].edge
    loop = descent.loop
    loss_change = descent.loss_change
    size, tie_position = _estimate_exchanges(engine, descent, tie, ESTIMATE_MARGIN)
    trials = size if thorough else _TRIALS_PER_LOOP
    worth_trying_below = np.inf if thorough else 0.0
    for _ in range(trials):
        best = tie_position
        for position in range(size):
            if loss_change[position] < loss_change[best]:
                best = position
        if loss_change[best] >= worth_trying_below:
            break
        loss_change[best] = np.inf  # so that it is not tried again
        new_score = _try_opening(engine, descent, slot, loop[best], score)
        if new_score < score:
            return new_score
    return _try_opening(engine, descent, slot, tie, score)


@kernel
def _descend(engine: Engine, descent: Descent, score: float, thorough: bool) -> float:
    """Improve each loop whose feeders have changed since it was examined, until none improves.

    `score` is that of the evaluator's configuration at the start. Returns the one at the end.
    """
    refresh(engine)
    has_improved = True
    while has_improved and not spent(engine):
        has_improved = False
        for slot in range(len(descent.ties)):
            tie = descent.ties[slot]
            if tie.examined_at >= last_change(engine, descent, tie.edge) or spent(engine):
                continue
            tie.examined_at = descent.time[0]
            new_score = _improve_loop(engine, descent, slot, score, thorough)
            if new_score < score:
                has_improved = True
            score = new_score
            refresh(engine)
    return score


@inner
def slot_near_last_exchange(engine: Engine, descent: Descent, draw: float) -> int:
    """Pick by a uniform `draw` one of the ties at a feeder that the last exchange changed.

    If there is none, pick among all ties.
    """
    nearby_slots = descent.loop  # Its memory is free until the next loop is traced.
    nearby_count = 0
    for slot in range(len(descent.ties)):
        if last_change(engine, descent, descent.ties[slot].edge) == descent.time[0]:
            nearby_slots[nearby_count] = slot
            nearby_count += 1
    if nearby_count:
        return nearby_slots[int(nearby_count * draw)]
    return int(len(descent.ties) * draw)


@inner
def edge_near_tie(engine: Engine, tie: int, loop: Integers, draw: float) -> int:
    """Pick by a uniform `draw` an edge of a tie's loop, which is traced into `loop`.

    It is mostly near the tie: far from it, an exchange overloads one side and is simply undone.
    An edge without a switch gives way to the next one outwards, as far as the loop goes.
    """
    size, tie_position = loop_of_tie(engine, tie, loop)
    signed_draw = 2 * draw - 1
    share_of_side = signed_draw * abs(signed_draw)  # between −1 and 1, and mostly near 0
    edges_on_side = tie_position if share_of_side < 0 else size - 1 - tie_position
    offset = share_of_side * edges_on_side
    outwards = int(np.sign(offset))
    position = tie_position + outwards * int(np.ceil(abs(offset)))
    while outwards and 0 <= position + outwards < size:
        if engine.edges[loop[position]].usual_open:
            break
        position += outwards
    return loop[position]


@inner
def _kick(engine: Engine, descent: Descent, draws: Floats) -> None:
    """Make one to five random exchanges, each at a feeder that the one before it changed."""
    exchanges = 1 + int(_MOST_EXCHANGES_PER_KICK * draws[_LENGTH_DRAW])
    for number in range(exchanges):
        tie_draw = draws[_FIRST_EXCHANGE_DRAW + 2 * number]
        switch_draw = draws[_FIRST_EXCHANGE_DRAW + 2 * number + 1]
        if number == 0:
            slot = int(len(descent.ties) * tie_draw)
        else:
            slot = slot_near_last_exchange(engine, descent, tie_draw)
        tie = descent.ties[slot].edge
        opened = edge_near_tie(engine, tie, descent.loop, switch_draw)
        open_state = as_int(engine.edges[opened].usual_open)
        if open_state:
            close_and_open(engine, tie, opened, open_state)
            keep_exchange(engine, descent, slot, opened)


@inner
def _undo_kick(engine: Engine, ties: TieTable) -> None:
    """Go back to the configuration before the kick.

    All new ties close before the old ones open, since an edge may have moved to another slot.
    """
    for slot in range(len(ties)):
        if ties[slot].edge != ties[slot].edge_before_kick:
            set_edge(engine, ties[slot].edge, as_int(CLOSED))
    for slot in range(len(ties)):
        tie = ties[slot]
        tie.edge = tie.edge_before_kick
        if engine.state[tie.edge] != tie.state_before_kick:
            set_edge(engine, tie.edge, tie.state_before_kick)


@kernel
def _iterate(
    engine: Engine,
    descent: Descent,
    score: float,
    draws: FloatRows,
    temperature: float,
    thorough: bool,
) -> float:
    """Kick and descend once for each row of `draws`, and return the last score that was accepted.

    It starts at a local optimum of this `score`. A result is accepted by the Metropolis rule, in
    which `temperature` is a share of the score, and is otherwise undone.
    """
    for kick in range(len(draws)):
        if spent(engine):
            break
        for slot in range(len(descent.ties)):
            tie = descent.ties[slot]
            tie.edge_before_kick = tie.edge
            tie.state_before_kick = engine.state[tie.edge]
            tie.examined_at = descent.time[0]  # Only what the kick changes needs examining.
        refresh(engine)
        _kick(engine, descent, draws[kick])
        new_score = _descend(engine, descent, evaluate(engine), thorough)
        log_chance = np.log(1 - draws[kick, _ACCEPTANCE_DRAW])
        highest_accepted = score - abs(score) * temperature * log_chance
        if new_score <= highest_accepted:
            score = new_score
        else:
            _undo_kick(engine, descent.ties)
    return score
