"""The methods that search, and prove nothing."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from hybrid_recon.engine.circuit.topology import count_loops, nearest_radial_state
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.heuristics.registry import PLACING_METHODS, Heuristic, run_heuristic
from hybrid_recon.heuristics.search import Search
from hybrid_recon.models.tree.lindistflow import lindistflow_states
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.strategy import Strategy


class LinDistFlow(Strategy):
    """Where the MILP is no bound, as on three phases, `milp` alone is this too."""

    methods, takes = ("lindistflow", "milp"), (Feature.THREE_PHASES, Feature.LOAD_CASES)

    def run(self) -> None:
        supervise(self.progress, self._work)

    def _work(self) -> None:
        search = self.search()
        search.refining = self.settings.refine
        search.end_iteration(np.asarray(_warm_start(search.evaluator, "milp", time_share=0.9)))


class HeuristicRun(Strategy):
    """A method of the registry, or the user's own."""

    takes = Feature.THREE_PHASES, Feature.LOAD_CASES
    finished: Search | None = None
    warm_start_seconds, warm_start_evaluations, returned_early = 0.0, 0, False

    @classmethod
    def is_meant_for(cls, study: Study, settings: Settings) -> bool:
        return settings.heuristic is not None

    @classmethod
    def _objections(cls, study: Study, settings: Settings) -> Iterator[str]:
        places = settings.is_own or settings.name in PLACING_METHODS
        takes_it = {Feature.UNITS: places, Feature.VOLTAGE_CONTROL: settings.name == "relief-aco"}
        if not all(takes_it.get(own, own in cls.takes) for own in study.features):
            yield from super()._objections(study, settings)

    def run(self) -> None:
        supervise(self.progress, self._work)

    def _work(self) -> None:
        settings, evaluator = self.settings, Evaluator(self.study, self.progress)
        self.evaluators.append(evaluator)
        heuristic = cast(Heuristic, settings.heuristic)
        kind = settings.warm_start or heuristic.warm_start
        # Relief starts from the state as it is, even a meshed one, and the MILP has no generators.
        if settings.name == "relief-aco" and (
            kind != "milp" or Feature.VOLTAGE_CONTROL in self.study.features
        ):
            kind = "none"
        if (start := _warm_start(evaluator, kind)) is not None:
            self.warm_start_seconds = self.clock.seconds
            self.warm_start_evaluations = evaluator.evaluations
        self.finished = Search(evaluator, settings.seed, start, refining=settings.refine)
        spend = self.clock.budget is not None or settings.spends_time
        run_heuristic(heuristic, self.finished, settings.checked_parameters(), spend)
        self.returned_early = not evaluator.spent


def _warm_start(evaluator: Evaluator, kind: str, time_share: float = 0.5) -> Array | None:
    if kind == "none":
        return None
    circuit, cap = evaluator.circuit, evaluator.study.max_operations
    asks_the_milp = kind == "milp" and count_loops(circuit)
    states = lindistflow_states(evaluator, time_share)[::-1] if asks_the_milp else []
    states = [state for state in states if circuit.operations(state) <= cap]
    return min(states or [nearest_radial_state(circuit)], key=evaluator.evaluate)
