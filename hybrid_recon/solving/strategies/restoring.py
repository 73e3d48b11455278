"""The three levels of a restoration: the most load, the fewest operations, the least loss."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.parts import Part, joined, split
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import LOSS, OPERATIONS, SHED
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.heuristics.shedding import first_restorations, without_idle_operations
from hybrid_recon.models.enumeration.forests import best_of_all_forests, best_of_all_states
from hybrid_recon.models.enumeration.repairs import search_fewest_operations
from hybrid_recon.models.supply.supply import SupplySearch, can_search_paths
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.hybrid import Hybrid
from hybrid_recon.solving.strategies.search_and_list import SearchAndList
from hybrid_recon.solving.strategies.strategy import Strategy

_SERVED_GAP_PERCENT = 1e-4
# However large the priorities, a proof must notice this share of the smallest load.
_SERVED_RESOLUTION = 1e-3
_MOST_NEARBY_S, _MOST_BY_PATHS_S = 5.0, 15.0  # before the MILP takes over
# Most outages need so few operations that the search nearby ends within this.
_FIRST_NEARBY_S, _FIRST_NEARBY_S_PER_NODE = 0.05, 5e-5

_BY_CONDUCTOR = "states that feed the phases of one bus by different paths were left out"


class Proven(NamedTuple):
    served_load: bool
    operations: bool
    loss: bool


class Restoring(Strategy):
    """Each level keeps what the one before it reached. `progress` ends as the last level's."""

    needs, takes = (Feature.LEVELS,), (Feature.THREE_PHASES,)
    proven = Proven(False, False, False)

    def run(self) -> None:
        if part := self._troubled_part():
            self._restore_only(part)
            return
        self._known = [self.circuit.present]
        self._paths = SupplySearch(self.circuit) if can_search_paths(self.circuit) else None
        doubts = self.progress
        self.progress, self.proven = self._levels(self.study.minimising({LOSS: 1.0}))
        self.progress.withhold(doubts.withheld)

    def _troubled_part(self) -> Part | None:
        """All but the parts that are fed within their limits, if there are any such."""
        parts = [] if self.circuit.is_three_phase else split(self.circuit)
        troubled = [part for part in parts if len(parts) > 1 and _is_troubled(part)]
        return joined(troubled) if 0 < len(troubled) < len(parts) else None

    def _restore_only(self, part: Part) -> None:
        own = Restoring(replace(self.study, circuit=part.circuit()), self.settings, self.stage())
        own.run()
        state, found, self.proven = self.circuit.present, own.progress, own.proven
        state[part.edges] = own.incumbent()
        self.progress.offer(self.score_of(state), state)
        elsewhere_kw = self.progress.value - found.value if found.value < math.inf else 0.0
        self.progress.raise_bound(found.bound + elsewhere_kw)

    def _levels(self, study: Study) -> tuple[Progress, Proven]:
        if self.circuit.to_feed.any():
            stage = self.stage(0.25)
            supervise(stage, lambda: first_restorations(study, stage, self._known))
        serving = study.minimising({SHED: 1.0})
        served = self._begin(serving, 0.0)
        served.raise_bound(0.0)
        if (served.value > 0 or not self.circuit.follows_buses) and (
            listed := self._list_all(study)
        ):
            return listed, Proven(*[listed.value < math.inf] * 3)
        served = self._serve_by_paths(serving) if served.value > 0 else served
        if not served.proven_within(_SERVED_GAP_PERCENT):
            served = self._climb(serving)
        if not served.proven_within(_SERVED_GAP_PERCENT):
            served = self._serve(serving, self._begin(serving, 0.0).value, 0.8)
        if served.value == math.inf and served.bound < math.inf:
            served = self._serve(serving, math.inf, 0.95)
        if served.state is None or served.value == math.inf:
            return served, Proven(False, False, False)
        self._known.append(served.state)
        last, has_fewest = self._switch_least(study.capped(SHED, served.value))
        serves_most = served.proven_within(_SERVED_GAP_PERCENT)
        return last, Proven(serves_most, has_fewest, last.proven_within(self.settings.gap))

    def _list_all(self, study: Study) -> Progress | None:
        """Settle all three levels at once, if the network is small enough to list."""
        stage = self.stage(0.25)
        answers: list[tuple[bool, Array | None]] = [(False, None)]
        evaluator = Evaluator(study, stage, cache_size=1)
        search = best_of_all_forests if self.circuit.follows_buses else best_of_all_states
        supervise(stage, lambda: answers.append(search(evaluator)))
        complete, state = answers[-1]
        self._known += [] if state is None else [state]
        if not complete:
            self.progress.withhold([] if self.circuit.follows_buses else [_BY_CONDUCTOR])
            return None
        result = self.stage()
        for one in self._known if state is None else [state]:
            result.offer(Evaluator(study, cache_size=1).evaluate(one), one)
        result.raise_bound(result.value)
        return result

    def _by_paths(self, study: Study, share: float, *, first: bool = False) -> Progress:
        """A stage in which the search on supply paths may prove the best, or find a `first`."""
        stage, paths = self._begin(study, share, _MOST_BY_PATHS_S), self._paths

        def search(paths: SupplySearch) -> None:
            evaluator = Evaluator(study, stage, cache_size=1)
            is_whole = paths.find_any(evaluator) if first else paths.find_best(evaluator)
            if is_whole:
                stage.raise_bound(stage.value)

        if paths is not None:
            supervise(stage, partial(search, paths))
        self._known += [stage.state] if stage.state is not None and stage.value < math.inf else []
        return stage

    def _serve_by_paths(self, serving: Study) -> Progress:
        """That all can be served is far easier to show than how much."""
        in_full = self._by_paths(serving.capped(SHED, 0.0), 0.3, first=True)
        return in_full if in_full.value == 0 else self._by_paths(serving, 0.6)

    def _climb(self, serving: Study) -> Progress:
        """The most load that one operation can serve, then two, and so on while time lasts.

        It takes the same steps under any cap, so a higher cap never ends with less served.
        """
        stage = self.stage(0.4, _MOST_NEARBY_S)

        def climb() -> None:
            operations, most_shed_kw, is_whole = 0, math.inf, True
            while is_whole and most_shed_kw >= 0:
                evaluator = Evaluator(serving.capped(SHED, most_shed_kw), stage)
                operations, is_whole = search_fewest_operations(evaluator, operations)
                most_shed_kw = stage.value * (1 - _SERVED_GAP_PERCENT / 1e6) - 1e-9
            if most_shed_kw < 0 or operations > serving.max_operations:
                stage.raise_bound(stage.value)

        supervise(stage, climb)
        self._known += [] if stage.state is None else [stage.state]
        return stage

    def _serve(self, serving: Study, most_shed_kw: float, share: float) -> Progress:
        stage, worth = self._begin(serving, share), self.circuit.nodes["worth_kw"]
        stage.resolution = _SERVED_RESOLUTION * worth[worth > 0].min(initial=math.inf)
        return self._prove(serving.capped(SHED, most_shed_kw), _SERVED_GAP_PERCENT, stage)

    def _switch_least(self, study: Study) -> tuple[Progress, bool]:
        """The last two levels, and whether the first of them is proven."""
        counting = study.minimising({OPERATIONS: 1.0})
        if self._paths is not None:
            at_first_s = _FIRST_NEARBY_S + _FIRST_NEARBY_S_PER_NODE * len(self.circuit.nodes)
            if (nearby := self._search_nearby(study, at_first_s)[0]).proven_within(0.0):
                return nearby, True
            if (fewest := self._by_paths(counting, 0.7)).proven_within(0.0):
                return self._lose_least(study.capped(OPERATIONS, fewest.value)), True
        nearby, least_operations = self._search_nearby(study, _MOST_NEARBY_S)
        if nearby.proven_within(0.0):
            return nearby, True
        fewest = self._begin(counting, 0.6)
        fewest.raise_bound(least_operations)
        self._known.append(np.asarray(self._prove(counting, 0.0, fewest).state))
        return self._lose_least(study.capped(OPERATIONS, fewest.value)), fewest.proven_within(0.0)

    def _lose_least(self, study: Study) -> Progress:
        if (listed := self._by_paths(study, 0.85)).proven_within(0.0):
            return listed
        return self._prove(study, self.settings.gap, self._begin(study, 1.0))

    def _search_nearby(self, study: Study, most_s: float) -> tuple[Progress, int]:
        """Settle the last two levels at once, if few operations will do. Else bound how many."""
        stage, least_operations = self.stage(0.6, most_s), 0

        def search() -> None:
            nonlocal least_operations
            evaluator = Evaluator(study, stage, cache_size=1)
            least_operations, complete = search_fewest_operations(evaluator)
            if complete:
                stage.raise_bound(stage.value)

        supervise(stage, search)
        self._known += [np.asarray(stage.state)] if stage.value < math.inf else []
        return stage, least_operations

    def _begin(self, study: Study, share: float, most_s: float = math.inf) -> Progress:
        """A stage that starts from the best known plan, even if no time is left."""
        stage, evaluator = self.stage(share or 1.0, most_s), Evaluator(study, cache_size=1)
        for state in self._known:
            tidy = without_idle_operations(self.circuit, state)
            stage.offer(evaluator.evaluate(tidy), tidy)
        return stage

    @property
    def _prover(self) -> type[Strategy]:
        return SearchAndList if self.circuit.is_three_phase else Hybrid

    def _prove(self, study: Study, gap: float, stage: Progress) -> Progress:
        self._prover(study, replace(self.settings, gap=gap), stage).run()
        return stage


def _is_troubled(part: Part) -> bool:
    """Where a fault is isolated, the other end of a cable may be opened at no more operations."""
    circuit = part.circuit()
    free_states = (circuit.edges["operations"] == 0) & (circuit.edges["allowed"] != 0)
    score = Evaluator(Study(circuit), cache_size=1).evaluate(circuit.present)
    return score >= INFEASIBLE or bool((free_states.sum(axis=1) > 1).any())
