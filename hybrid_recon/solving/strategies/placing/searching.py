"""Placing units for another objective than the loss, or under a cap. Nothing bounds that."""

from functools import partial

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.heuristics.registry import HEURISTICS, run_heuristic
from hybrid_recon.heuristics.search import Search
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.strategy import Strategy

_METHODS = ("annealing", "genetic", "abc")
_ROUNDS_WITHOUT_GAIN = 30
_LEAST_GAIN = 1e-5  # as a share of the score


class PlacingBySearch(Strategy):
    """Runs the heuristics that can place units, in each thread."""

    def run(self) -> None:
        for state, units in self.starts:
            self.progress.offer(self.score_of(state, units), state, units)
        # A user's function may keep state, so only one thread may call it.
        threads = 1 if self.study.objective.function else self.threads
        workers = [partial(self._work, thread) for thread in range(threads)]
        supervise(self.progress, *workers)
        self.progress.withhold(["placing units has a bound only on the loss, without --cap"])

    def _work(self, thread: int) -> None:
        """Let the methods take turns, each from a new start, until that stops paying."""
        evaluator = Evaluator(self.study, self.progress)
        self.evaluators.append(evaluator)
        search = Search(evaluator, self.settings.seed + thread)
        rounds_without_gain = 0
        while rounds_without_gain < _ROUNDS_WITHOUT_GAIN and not evaluator.spent:
            score_before = self.progress.score
            for name in _METHODS:
                heuristic = HEURISTICS[name]
                run_heuristic(heuristic, search, heuristic.parameters(), spend=False)
            score = self.progress.score
            if score + _LEAST_GAIN * abs(score) < score_before:
                rounds_without_gain = 0
            else:
                rounds_without_gain += 1
