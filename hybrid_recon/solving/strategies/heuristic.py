"""The methods that search, and prove nothing."""

from typing import cast

import numpy as np

from hybrid_recon.engine.circuit.topology import count_loops, nearest_radial_state
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.study import Feature
from hybrid_recon.heuristics.registry import Heuristic, run_heuristic
from hybrid_recon.heuristics.search import Search
from hybrid_recon.models.tree.lindistflow import lindistflow_states
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.strategy import Strategy


class LinDistFlow(Strategy):
    """Takes the answer of the lossless MILP, and scores it by the AC power flow."""

    def run(self) -> None:
        supervise(self.progress, self._work)

    def _work(self) -> None:
        search = self.search()
        search.refining = self.settings.refine
        state = _warm_start(search.evaluator, "milp", time_share=0.9)
        search.end_iteration(np.asarray(state))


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
        start = _warm_start(evaluator, self._kind_of_warm_start(heuristic))
        if start is not None:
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

    def _kind_of_warm_start(self, heuristic: Heuristic) -> str:
        """Return "milp", "current" or "none": the user's choice, or else the method's own."""
        kind = self.settings.warm_start or heuristic.warm_start
        if self.settings.name != "relief-aco":
            return kind
        # Relief starts from the state as it is, even a meshed one, so "current" needs no start.
        # And the MILP cannot hold generators that control their voltage.
        can_use_milp = Feature.VOLTAGE_CONTROL not in self.study.features
        return "milp" if kind == "milp" and can_use_milp else "none"


def _warm_start(evaluator: Evaluator, kind: str, time_share: float = 0.5) -> SwitchStates | None:
    """Return a heuristic's first configuration, for a `--warm-start` of this kind.

    The MILP may take `time_share` of the time that is left.
    """
    if kind == "none":
        return None
    circuit = evaluator.circuit
    candidates = []
    if kind == "milp" and count_loops(circuit):
        for state in reversed(lindistflow_states(evaluator, time_share)):
            if circuit.operations(state) <= evaluator.study.max_operations:
                candidates.append(state)
    if not candidates:
        candidates.append(nearest_radial_state(circuit))
    return min(candidates, key=evaluator.evaluate)
