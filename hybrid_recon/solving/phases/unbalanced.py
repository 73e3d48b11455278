"""The hybrid for three-phase feeders. Its MILP only guides, so only enumeration proves."""

from dataclasses import dataclass
from functools import partial

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import (
    count_loops,
    nearest_radial_state,
)
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress
from hybrid_recon.heuristics.enumeration import evaluate_every
from hybrid_recon.heuristics.local.shedding import polish_restoration
from hybrid_recon.heuristics.papers.ioaco import IoacoParameters, run_ioaco
from hybrid_recon.heuristics.search import Search
from hybrid_recon.models.lindistflow import lindistflow_states
from hybrid_recon.solving.listing import Listing, Worker
from hybrid_recon.solving.threads import supervise, threads_for

_FEW_CONFIGURATIONS = 1000  # too few for a search to save any time
_COLONY = IoacoParameters(iterations=2)
_FRUITLESS_ROUNDS = 3


@dataclass
class UnbalancedHybrid:
    circuit: Circuit
    goal: Goal
    progress: Progress
    seed: int
    budget: int | None
    threads: int
    starts: tuple[Array, ...]

    def run(self) -> None:
        supervise(self.progress, self._work)

    def _evaluator(self) -> Evaluator:
        return Evaluator(self.circuit, self.goal, self.progress, budget=self.budget)

    def _work(self) -> None:
        search, nearest = Search(self._evaluator(), self.seed), nearest_radial_state(self.circuit)
        for state in (nearest, *self.starts):
            search.evaluator.evaluate(state)
        if self.goal.may_shed:  # Restoration has exact searches of its own.
            if self.progress.value == 0:
                self.progress.raise_bound(0.0)
            polish_restoration(search, nearest)
            return
        listing = Listing(self.circuit, self.goal)
        if listing.count > _FEW_CONFIGURATIONS:
            search.exchange.descend(nearest)
            for state in lindistflow_states(search.evaluator, time_share=0.1)[-1:]:
                search.exchange.descend(state)
            search.exchange.descend(self._incumbent(), thorough=True)
        helpers = [self._evaluator() for _ in range(threads_for(self.threads, self.budget) - 1)]
        workers: list[Worker] = [
            partial(evaluate_every, own) for own in (search.evaluator, *helpers)
        ]
        if listing.share_out(self.progress, workers):
            self.progress.raise_bound(self.progress.value)
        elif count_loops(self.circuit):
            self._refine(search)

    def _incumbent(self) -> Array:
        return (
            nearest_radial_state(self.circuit)
            if self.progress.state is None
            else self.progress.state
        )

    def _refine(self, search: Search) -> None:
        run_ioaco(
            Search(search.evaluator, self.seed, self._incumbent()),
            _COLONY,
            colony_system=True,
            bounded=False,
        )
        fruitless = 0
        while fruitless < _FRUITLESS_ROUNDS and not search.evaluator.spent:
            before = self.progress.score
            search.iterate(self._incumbent())
            fruitless = 0 if self.progress.score < before else fruitless + 1
