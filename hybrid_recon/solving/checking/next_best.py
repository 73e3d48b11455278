"""Finding another plan, when a search's best breaks a limit once the owner's controls run.

Only the owner's program can tell whether a configuration holds, and it is slow. So our own power
flow ranks the candidates, and the program tries them in that order.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close, can_open, loop_of, topology_of
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.study import Study

_MOST_CANDIDATES = 150  # that are looked at from each of the two starts

# A restoration's levels, if there are any, and then the score. Less is better.
Rank = tuple[float, ...]


class Candidate(NamedTuple):
    rank: Rank
    key: bytes  # its switch states

    @property
    def score(self) -> float:
        return self.rank[-1]

    @property
    def state(self) -> SwitchStates:
        return np.frombuffer(self.key, dtype=np.int8).copy()


def next_best(
    study: Study, rejected: SwitchStates, holds: Callable[[SwitchStates], bool], seconds: float
) -> Candidate | None:
    """Find a good configuration that `holds`, or None.

    The present state is tried however short the time. Half of the time then goes to the
    configurations around the rejected one, and the rest to improving on the best that holds.
    """
    started = compile_clock.now()
    search = _BestFirstSearch(study, holds, rejected)
    search.consider(search.ranked(study.circuit.present))
    search.explore(rejected, started + seconds / 2, past_failures=True)
    if search.best is not None:
        search.explore(search.best.state, started + seconds, past_failures=False)
    return search.best


class _BestFirstSearch:
    """A best-first search by branch exchange."""

    def __init__(
        self, study: Study, holds: Callable[[SwitchStates], bool], rejected: SwitchStates
    ) -> None:
        self.study = study
        self.holds = holds
        self.best: Candidate | None = None
        self.tried = {rejected.tobytes()}
        levels = [study.minimising({measure: 1.0}) for measure in study.objective.first]
        self.evaluators = [Evaluator(level, cache_size=1) for level in (*levels, study)]

    def ranked(self, state: SwitchStates) -> Candidate:
        rank = tuple(evaluator.evaluate(state) for evaluator in self.evaluators)
        return Candidate(rank, state.tobytes())

    def consider(self, candidate: Candidate) -> bool:
        """Make a candidate the best if it holds, and say whether it did."""
        if candidate.score >= INFEASIBLE or candidate.key in self.tried:
            return False
        self.tried.add(candidate.key)
        if not self.holds(candidate.state):
            return False
        self.best = candidate
        return True

    def explore(self, start: SwitchStates, deadline: float, *, past_failures: bool) -> None:
        """Try the configurations around `start` in the order of their rank.

        The neighbours of one that holds join the queue. With `past_failures`, all neighbours do.
        """
        queue: list[Candidate] = []
        seen = {start.tobytes()}

        def add_neighbours(state: SwitchStates) -> None:
            for neighbour in _neighbours(self.study.circuit, state, self.study.may_shed):
                if compile_clock.now() > deadline:
                    return
                if neighbour.tobytes() not in seen:
                    seen.add(neighbour.tobytes())
                    heapq.heappush(queue, self.ranked(neighbour))

        add_neighbours(start)
        for _ in range(_MOST_CANDIDATES):
            if not queue or compile_clock.now() > deadline:
                return
            candidate = heapq.heappop(queue)
            is_no_better = self.best is not None and candidate.rank >= self.best.rank
            if is_no_better or candidate.score == math.inf:
                return
            if self.consider(candidate) or past_failures:
                add_neighbours(candidate.state)


def _neighbours(circuit: Circuit, state: SwitchStates, may_shed: bool) -> Iterator[SwitchStates]:
    """Yield each branch exchange, and where load may be shed also each single operation."""
    topology = topology_of(circuit, state)
    is_openable = can_open(circuit) & (state == 0)
    for tie in np.flatnonzero(can_close(circuit) & (state != 0)).tolist():
        closed = state.copy()
        closed[tie] = 0
        if may_shed:
            yield closed
        if topology.fed[circuit.edges["tail"][tie]] and topology.fed[circuit.edges["head"][tie]]:
            for edge in loop_of(circuit, topology, tie).tolist():
                if is_openable[edge]:
                    yield _with_open_edge(circuit, closed, edge)
    if may_shed:
        for edge in np.flatnonzero(is_openable).tolist():
            yield _with_open_edge(circuit, state, edge)


def _with_open_edge(circuit: Circuit, state: SwitchStates, edge: int) -> SwitchStates:
    """Open an edge as it is open today, or else in its usual way."""
    opened = state.copy()
    opened[edge] = circuit.edges["present"][edge] or circuit.edges["usual_open"][edge]
    return opened
