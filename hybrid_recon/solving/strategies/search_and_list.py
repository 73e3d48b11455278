"""The hybrid where the MILP is no bound: on three phases, or for a formula. Enumeration proves."""

import math
from functools import partial

from hybrid_recon.engine.circuit.topology import (
    count_loops,
    nearest_radial_state,
)
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.heuristics.papers.ioaco import IoacoParameters, run_ioaco
from hybrid_recon.heuristics.search import Search
from hybrid_recon.heuristics.shedding import polish_restoration
from hybrid_recon.models.enumeration.enumeration import evaluate_every
from hybrid_recon.models.tree.lindistflow import lindistflow_states
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.listing import Listing, Worker
from hybrid_recon.solving.strategies.strategy import Strategy

_FEW_CONFIGURATIONS = 1000  # too few for a search to save any time
_QUICKER_THAN_THE_MILP = 10**6
_COLONY = IoacoParameters(iterations=2)
_FRUITLESS_ROUNDS = 3


class SearchAndList(Strategy):
    takes = Feature.THREE_PHASES, Feature.LOAD_CASES

    @classmethod
    def is_meant_for(cls, study: Study, settings: Settings) -> bool:
        has_no_bound = study.circuit.is_three_phase or bool(study.objective.unbounded)
        return has_no_bound and super().is_meant_for(study, settings)

    def run(self) -> None:
        supervise(self.progress, self._work)
        if (what := self.study.objective.unbounded) and self.progress.bound == -math.inf:
            reason = f"there is no bound on {what}, and not every configuration could be tried"
            self.progress.withhold([reason])

    def _work(self) -> None:
        search, nearest = self.search(), nearest_radial_state(self.circuit)
        for state in (nearest, *(start.state for start in self.starts)):
            search.evaluator.evaluate(state)
        if self.study.may_shed:  # Restoration has exact searches of its own.
            if self.progress.value == 0:
                self.progress.raise_bound(0.0)
            polish_restoration(search, nearest)
            return
        listing = Listing(self.study)
        if listing.count > _FEW_CONFIGURATIONS and not self.study.has_many_cases:
            search.exchange.descend(nearest)
            guides = self.circuit.is_three_phase or not listing.is_quick(_QUICKER_THAN_THE_MILP)
            for state in lindistflow_states(search.evaluator, 0.1)[-1:] if guides else ():
                search.exchange.descend(state)
            search.exchange.descend(self.incumbent(), thorough=True)
        threads = 1 if self.study.objective.function else self.threads  # It may keep state.
        helpers = [self.search().evaluator for _ in range(threads - 1)]
        workers: list[Worker] = [
            partial(evaluate_every, own) for own in (search.evaluator, *helpers)
        ]
        if listing.share_out(self.clock, workers):
            self.progress.raise_bound(self.progress.value)
        elif count_loops(self.circuit) and not self.study.has_many_cases:
            self._refine(search)

    def _refine(self, search: Search) -> None:
        colony = Search(search.evaluator, self.settings.seed, self.incumbent())
        run_ioaco(colony, _COLONY, colony_system=True, bounded=False)
        fruitless = 0
        while fruitless < _FRUITLESS_ROUNDS and not search.evaluator.spent:
            before = self.progress.score
            search.iterate(self.incumbent())
            fruitless = 0 if self.progress.score < before else fruitless + 1
