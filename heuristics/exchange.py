"""Branch exchange: close a tie, and open another switch of the loop that it makes.

Civanlar, Grainger, Yin and Lee 1988 (doi 10.1109/61.193906) estimate the change in loss with
constant currents. That ranks a loop's exchanges in one pass; the evaluator confirms the best.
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
from hybrid_recon.engine.native.arrays import Array, FloatRows, Floats, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import Engine, record
from hybrid_recon.engine.native.structs import Struct

TIE = record(edge="i8", seen="i8", kept_edge="i8", kept_state="i8", kept_seen="i8")
TieTable = Annotated[Array, Holds(TIE)]
_BETTER_BY = 1e-10  # as a share
_TRIALS_PER_LOOP = 2
_DRAWS_PER_KICK = 16


class Walk(Struct):
    """The working memory of a local search on the evaluator's configuration in hand."""

    ties: TieTable  # the open edges that can change, and when each one's loop was last looked at
    touched: Integers  # by feeder: when a move last changed it
    clock: Integers
    loop: Integers
    change: Floats  # by position in the loop: the estimated change in loss


class BranchExchange:
    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self._movable = can_close(evaluator.circuit) | has_several_ways(evaluator.circuit)
        # The estimate is of the loss in one load case, and may say nothing of another objective.
        study = evaluator.study
        self._is_blind = not study.objective.follows_loss or study.case_count > 1
        self._loop = loop_buffer(len(evaluator.circuit.nodes))

    def descend(self, state: Array, *, thorough: bool = False) -> tuple[float, Array]:
        """Exchange until none helps. `thorough` evaluates every one, not just the promising."""
        engine, walk = self.evaluator.engine, self._start(state)
        score = _descend(engine, walk, evaluate(engine), False)
        if thorough or self._is_blind or score >= INFEASIBLE:
            walk.ties["seen"] = -1
            score = _descend(engine, walk, score, True)
        self.evaluator.publish()
        return score, engine.state.copy()

    def iterate(
        self, state: Array, rng: np.random.Generator, kicks: int, temperature: float = 0.0
    ) -> tuple[float, Array]:
        """Descend, then repeatedly make a few random exchanges close together and descend again.

        A worse result is kept with the odds that `temperature`, a share of the score, gives it.
        """
        score, state = self.descend(state)
        engine, walk = self.evaluator.engine, self._start(state, seen=0)
        if len(walk.ties):
            draws = rng.random((kicks, _DRAWS_PER_KICK))
            score = _iterate(engine, walk, score, draws, temperature, self._is_blind)
        self.evaluator.publish()
        return score, engine.state.copy()

    def _start(self, state: Array, seen: int = -1) -> Walk:
        engine = self.evaluator.engine
        set_state(engine, state)
        opened = np.flatnonzero((state != 0) & self._movable)
        ties = np.zeros(len(opened), TIE)
        ties["edge"], ties["seen"] = opened, seen
        touched, clock = np.zeros(len(engine.feeders), dtype=np.int64), np.zeros(1, dtype=np.int64)
        return Walk(ties, touched, clock, self._loop, np.empty(len(self._loop)))


@inner
def _feeders_of(engine: Engine, edge: int) -> tuple[int, int]:
    """The feeders at an edge's ends. An end at a source takes the other end's."""
    tail, head = engine.edges[edge].tail, engine.edges[edge].head
    one = engine.places[head if engine.nodes[tail].is_source else tail].feeder
    return one, engine.places[tail if engine.nodes[head].is_source else head].feeder


@inner
def _loop_of(engine: Engine, tie: int, loop: Array) -> tuple[int, int]:
    """An edge that cannot close is alone on its loop: it can only open at another end."""
    if engine.edges[tie].allowed[0]:
        return find_loop(engine.edges, engine.up, tie, loop)
    loop[0] = tie
    return 1, 0


@inner
def _move(engine: Engine, closed: int, opened: int, state: int) -> None:
    set_edge(engine, closed, as_int(0))
    set_edge(engine, opened, state)


@inner
def _keep(engine: Engine, walk: Walk, slot: int, opened: int) -> None:
    """Make the move in hand part of the walk, and mark the feeders that it changed."""
    refresh(engine)
    walk.clock[0] += 1
    for edge in (walk.ties[slot].edge, opened):
        for feeder in _feeders_of(engine, edge):
            walk.touched[feeder] = walk.clock[0]
    walk.ties[slot].edge = opened


@inner
def _estimate(engine: Engine, walk: Walk, count: int, middle: int) -> None:
    """Opening a branch sends its current J round the loop: Δ = R|J|² − 2 Re(J* Σ rI)."""
    resistance, drop = 0.0, 0j
    for i in range(count):
        r = engine.edges[walk.loop[i]].z.real
        resistance += r
        drop += r * _current(engine, walk, i, middle)
    for i in range(count):
        current = _current(engine, walk, i, middle)
        walk.change[i] = resistance * squared(current) - 2 * (current.conjugate() * drop).real
        # The estimate ignores voltage, so a small predicted rise still deserves a trial.
        walk.change[i] -= 0.03 * resistance * squared(current)


@inner
def _current(engine: Engine, walk: Walk, position: int, middle: int) -> complex:
    """The current at a position of the loop, in the loop's direction."""
    if position == middle:
        return 0j
    edge = engine.edges[walk.loop[position]]
    below = edge.head if engine.up[edge.head] == walk.loop[position] else edge.tail
    current = engine.places[below].current
    return current if position < middle else -current


@inner
def _improve_loop(engine: Engine, walk: Walk, slot: int, score: float, thorough: bool) -> float:
    """Take the first exchange of a tie's loop that helps, trying the most promising first."""
    tie, loop = walk.ties[slot].edge, walk.loop
    before = as_int(engine.state[tie])
    count, middle = _loop_of(engine, tie, loop)
    _estimate(engine, walk, count, middle)
    walk.change[middle] = np.inf
    trials = count if thorough else _TRIALS_PER_LOOP
    for trial in range(trials + 1):
        best = middle
        for i in range(count):
            if engine.edges[loop[i]].usual_open and walk.change[i] < walk.change[best]:
                best = i
        if trial == trials or walk.change[best] >= (np.inf if thorough else 0.0):
            best = middle  # Last, the same tie open at another end.
        walk.change[best] = np.inf
        for state in range(1, 4):
            if engine.edges[loop[best]].allowed[state] and (best != middle or state != before):
                _move(engine, tie, loop[best], state)
                new = evaluate(engine)
                if new + _BETTER_BY * abs(new) < score:
                    _keep(engine, walk, slot, loop[best])
                    return new
                _move(engine, loop[best], tie, before)
        if best == middle:
            break
    return score


@kernel
def _descend(engine: Engine, walk: Walk, score: float, thorough: bool) -> float:
    """Look at each loop whose feeders have changed since its last look, until there is none."""
    improved = True
    refresh(engine)
    while improved and not spent(engine):
        improved = False
        for slot in range(len(walk.ties)):
            tie = walk.ties[slot]
            one, other = _feeders_of(engine, tie.edge)
            if tie.seen < max(walk.touched[one], walk.touched[other]) and not spent(engine):
                tie.seen = walk.clock[0]
                new = _improve_loop(engine, walk, slot, score, thorough)
                improved |= new < score
                score = new
                refresh(engine)
    return score


@inner
def _kick(engine: Engine, walk: Walk, draws: Array) -> None:
    """One to five random exchanges, each at a feeder that the one before it changed."""
    ties, loop = walk.ties, walk.loop
    for move in range(1 + int(5 * draws[0])):
        near = 0
        for slot in range(len(ties) if move else 0):
            one, other = _feeders_of(engine, ties[slot].edge)
            if max(walk.touched[one], walk.touched[other]) == walk.clock[0]:
                loop[near], near = slot, near + 1
        draw = draws[2 + 2 * move]
        slot = loop[int(near * draw)] if near else int(len(ties) * draw)
        count, middle = _loop_of(engine, ties[slot].edge, loop)
        # Mostly near the tie: far from it, an exchange overloads one side and is simply undone.
        reach = (2 * draws[3 + 2 * move] - 1) * abs(2 * draws[3 + 2 * move] - 1)
        offset = reach * (middle if reach < 0 else count - 1 - middle)
        place, outwards = middle + int(np.sign(offset) * np.ceil(abs(offset))), int(np.sign(offset))
        while (
            not engine.edges[loop[place]].usual_open and 0 <= place + outwards < count and outwards
        ):
            place += outwards
        opened = loop[place]
        if engine.edges[opened].usual_open:
            _move(engine, ties[slot].edge, opened, as_int(engine.edges[opened].usual_open))
            _keep(engine, walk, slot, opened)


@kernel
def _iterate(
    engine: Engine, walk: Walk, score: float, draws: FloatRows, temperature: float, thorough: bool
) -> float:
    ties = walk.ties
    for kick in range(len(draws)):
        if spent(engine):
            break
        for slot in range(len(ties)):
            tie = ties[slot]
            tie.kept_edge, tie.kept_state, tie.seen = (
                tie.edge,
                engine.state[tie.edge],
                walk.clock[0],
            )
        refresh(engine)
        _kick(engine, walk, draws[kick])
        new = _descend(engine, walk, evaluate(engine), thorough)
        if new <= score - abs(score) * temperature * np.log(1 - draws[kick, 1]):
            score = new
            continue
        for slot in range(len(ties)):
            if ties[slot].edge != ties[slot].kept_edge:
                set_edge(engine, ties[slot].edge, as_int(0))
        for slot in range(len(ties)):
            tie = ties[slot]
            tie.edge = tie.kept_edge
            if engine.state[tie.edge] != tie.kept_state:
                set_edge(engine, tie.edge, tie.kept_state)
    return score
