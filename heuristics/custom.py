"""What a user's own method sees."""

from collections.abc import Callable, Sequence

import numpy as np

from hybrid_recon.engine.siting import NOWHERE, set_units, want
from hybrid_recon.errors import InputError
from hybrid_recon.heuristics.search import Search
from hybrid_recon.network.index import Ids
from hybrid_recon.network.placing import Unit, Units, exactly, outside, read_units

NEVER_EVALUATED = "the method never called problem.evaluate, and only what it evaluates counts"


class _BudgetSpent(BaseException):
    """Ends a user's method. It is no Exception, so that their own handlers let it through."""


class Problem:
    """One run of your method: a function that takes a `Problem` and calls `evaluate`.

    The best configuration that it evaluates is the run's result.
    """

    def __init__(self, search: Search) -> None:
        self._search, circuit = search, search.circuit
        self.network = circuit.network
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
        if score < best:
            self._search.end_iteration(state)
        return score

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


def run_custom(method: Callable[[Problem], object], search: Search) -> None:
    try:
        method(Problem(search))
    except _BudgetSpent:
        return
