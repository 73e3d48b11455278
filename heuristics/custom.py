"""What a user's own method sees."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.evaluation.siting import NOWHERE, set_units, want
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.objective import as_front
from hybrid_recon.engine.study.parsing import measures_of
from hybrid_recon.errors import InputError
from hybrid_recon.heuristics.archive import non_dominated
from hybrid_recon.heuristics.search import Search
from hybrid_recon.network.index import Ids
from hybrid_recon.network.placing import Unit, Units, exactly, outside, read_units

NEVER_EVALUATED = "the method never called problem.evaluate, and only what it evaluates counts"


class _BudgetSpent(BaseException):
    """Ends a user's method. It is no Exception, so that their own handlers let it through."""


@dataclass
class _Seen:
    states: set[bytes] = field(default_factory=set)
    points: list[tuple[Array, tuple[float, ...]]] = field(default_factory=list)


class Problem:
    """One run of your method: a function that takes a `Problem` and calls `evaluate`.

    The best configuration that it evaluates is the run's result.
    """

    def __init__(
        self,
        search: Search,
        parameters: Mapping[str, float] | None = None,
        seen: _Seen | None = None,
    ) -> None:
        self._seen = seen or _Seen()
        self._search, circuit = search, search.circuit
        self.network = circuit.network
        #: What --param gave.
        self.parameters = dict(parameters or {})
        #: Draw all random numbers from this, so that runs repeat.
        self.rng = search.rng
        #: The warm start's open switches, or None.
        self.start = None if search.start is None else circuit.open_ids(search.start)
        groups = np.split(search.loops.members, search.loops.starts[1:-1])
        #: The ids of the branches that can be opened in each loop, in order around it.
        self.loops = [tuple(circuit.branch(edge).id for edge in group) for group in groups]
        self.loops = self.loops[: len(search.loop_sizes)]
        #: The `Choice` of units that may be placed, or None if only switching is asked for.
        self.choice = search.evaluator.study.choice if search.evaluator.study.places else None
        siting = search.evaluator.siting
        buses = [] if siting is None else siting.site_buses[siting.site_buses != NOWHERE]
        #: The ids of the buses that may take a unit.
        self.sites = tuple(self.network.buses[bus].id for bus in buses)

    def decode(self, choices: Sequence[int]) -> tuple[str, ...]:
        """The open switches for one index into each loop, repaired so that they are radial."""
        genes, sizes = np.asarray(choices), self._search.loop_sizes
        if genes.shape != sizes.shape or ((genes < 0) | (genes >= sizes)).any():
            raise InputError(f"decode takes one index for each loop, below {sizes.tolist()}")
        return self._search.circuit.open_ids(self._search.decode(genes))

    def evaluate(self, open: Ids, place: Units | None = None) -> float:
        """The objective with these switches open, for one evaluation. Ends the run at the budget.

        A configuration that breaks a limit scores above 1e30, and the more the worse it is.
        One that is not radial scores infinity. `place` adds units, each as (bus, kW, kvar).
        """
        evaluator, circuit = self._search.evaluator, self._search.circuit
        if evaluator.spent:
            raise _BudgetSpent
        state = circuit.state_with_open(open)
        if locked := circuit.index.moved_locks(open):
            raise InputError(f"switch {locked[0]} is locked")
        self._take_in_hand(read_units(self.network, place))
        best = evaluator.best_score
        score = evaluator.evaluate(state)
        self._seen.states.add(state.tobytes())
        if score < best:
            self._search.end_iteration(state)
        return score * evaluator.study.objective.scale if score < INFEASIBLE else score

    def measures(self, open: Ids, place: Units | None = None) -> dict[str, float]:
        """Every measure that the network has, for one evaluation. Empty if the flow diverges."""
        self.evaluate(open, place)
        solved = self._search.evaluator.solved(self._search.circuit.state_with_open(open))
        return measures_of(solved) if solved else {}

    def objectives(self, open: Ids) -> tuple[float, ...]:
        """The objectives of a front, for one evaluation. If a limit breaks, each is the score."""
        search, score = self._search, self.evaluate(open)
        objective = as_front(search.evaluator.study.objective, search.circuit)
        state = search.circuit.state_with_open(open)
        is_feasible = score < np.inf and search.evaluator.outcome["score"] < INFEASIBLE
        solved = search.evaluator.solved(state) if is_feasible else None
        values = objective.values(solved) if solved else (score,) * (1 + len(objective.watched))
        self._seen.points.append((state, values))
        return values

    def _take_in_hand(self, units: tuple[Unit, ...]) -> None:
        evaluator = self._search.evaluator
        if self.choice is None or evaluator.siting is None:
            if units:
                raise InputError("no unit may be placed; give --generators or --capacitors")
            return
        units = exactly(self.choice, units)
        if reasons := outside(self.choice, units):
            raise InputError(f"the units are outside the choice: {reasons[0]}")
        want(evaluator.circuit, evaluator.siting, units)
        set_units(evaluator.engine, evaluator.siting)


def _is_a_front(returned: object) -> bool:
    def is_open_set(own: object) -> bool:
        return isinstance(own, list | tuple) and all(isinstance(name, str) for name in own)

    return isinstance(returned, list | tuple) and bool(returned) and all(map(is_open_set, returned))


def run_custom(
    method: Callable[[Problem], object], search: Search, parameters: Mapping[str, float]
) -> None:
    """Its front is the lists of open switches that it returns, or else the best that it saw."""
    seen, returned = _Seen(), None
    with suppress(_BudgetSpent):
        returned = method(Problem(search, parameters, seen))
    if _is_a_front(returned):
        states = map(search.circuit.state_with_open, cast(Any, returned))
        search.own_front = [state for state in states if state.tobytes() in seen.states]
    elif seen.points:
        front = non_dominated(np.array([values for _, values in seen.points]))
        search.own_front = [seen.points[index][0] for index in front]
