"""Placing units for another objective than the loss, or under a cap. Nothing bounds that."""

from functools import partial

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.study.study import Feature
from hybrid_recon.heuristics.registry import HEURISTICS, run_heuristic
from hybrid_recon.heuristics.search import Search
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.strategy import Strategy

_METHODS = ("annealing", "genetic", "abc")
_FRUITLESS_ROUNDS = 30
_WORTH_NOTING = 1e-5  # as a share of the score


class PlacingBySearch(Strategy):
    needs = (Feature.UNITS,)

    def run(self) -> None:
        for state, units in self.starts:
            self.progress.offer(self.score_of(state, units), state, units)
        threads = 1 if self.study.objective.function else self.threads
        supervise(self.progress, *(partial(self._work, thread) for thread in range(threads)))
        self.progress.withhold(["placing units has a bound only on the loss, without --cap"])

    def _work(self, thread: int) -> None:
        """The methods take turns, each from a new start, until that stops paying."""
        self.evaluators.append(evaluator := Evaluator(self.study, self.progress))
        search, fruitless = Search(evaluator, self.settings.seed + thread), 0
        while fruitless < _FRUITLESS_ROUNDS and not evaluator.spent:
            before = self.progress.score
            for heuristic in map(HEURISTICS.__getitem__, _METHODS):
                run_heuristic(heuristic, search, heuristic.parameters(), spend=False)
            now = self.progress.score
            fruitless = 0 if now + _WORTH_NOTING * abs(now) < before else fruitless + 1
