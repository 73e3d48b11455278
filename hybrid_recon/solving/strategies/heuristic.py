"""The methods that search, and prove nothing."""

from typing import cast

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.study.study import Feature
from hybrid_recon.heuristics.registry import Heuristic, run_heuristic
from hybrid_recon.heuristics.search import Search
from hybrid_recon.solving.running.settings import WarmStartChoice
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.strategy import Strategy
from hybrid_recon.solving.strategies.warm_start import find_warm_start


class LinDistFlow(Strategy):
    """Takes the answer of the lossless MILP, and scores it by the AC power flow."""

    def run(self) -> None:
        supervise(self.progress, self._work)

    def _work(self) -> None:
        search = self.search()
        search.refining = self.settings.refine
        state = find_warm_start(search.evaluator, "milp", time_share=0.9)
        if search.refining:
            self.end_stage("lindistflow")
        search.end_iteration(state)


class HeuristicRun(Strategy):
    """Runs a method of the registry, or the user's own."""

    finished: Search | None = None  # its search, for a comparison to look into
    warm_start_seconds = 0.0
    warm_start_evaluations = 0
    start_score: float | None = None  # of its warm start

    def run(self) -> None:
        supervise(self.progress, self._work)

    def _work(self) -> None:
        settings = self.settings
        heuristic = cast(Heuristic, settings.heuristic)
        evaluator = Evaluator(self.study, self.progress)
        self.evaluators.append(evaluator)
        choice = self._warm_start_choice(heuristic)
        start = None
        if choice != "none":
            start = find_warm_start(evaluator, choice)
            self.end_stage("model" if choice == "model" else "warm start")
            self.warm_start_seconds = self.clock.seconds
            self.warm_start_evaluations = evaluator.evaluations
            self.start_score = evaluator.best_score
        self.finished = Search(evaluator, settings.seed, start, refining=settings.refine)
        restarts_until_spent = self.clock.budget is not None or settings.spends_time
        run_heuristic(heuristic, self.finished, settings.checked_parameters(), restarts_until_spent)

    @property
    def unread_parameters(self) -> list[str]:
        """The parameters that were given to a user's own method, and that it never read."""
        names_read = self.finished.parameters_read if self.finished else set()
        return [name for name in self.settings.own_parameters if name not in names_read]

    def _warm_start_choice(self, heuristic: Heuristic) -> WarmStartChoice:
        """Return the user's choice of a warm start, or else the method's own."""
        choice = self.settings.warm_start
        if choice is None:
            choice = heuristic.warm_start
        if self.settings.name != "relief-aco":
            return choice
        # Relief starts from the state as it is, even a meshed one, so "current" needs no start.
        # And the MILP cannot hold generators that control their voltage.
        holds_voltages = Feature.VOLTAGE_CONTROL in self.study.features
        if choice == "current" or (choice == "milp" and holds_voltages):
            return "none"
        return choice
