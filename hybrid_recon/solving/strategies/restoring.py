"""The three levels of a restoration: the most load, the fewest operations, the least loss.

Each level is solved under a cap that keeps what the level before it reached. Four exact searches
can settle a level, and the quicker ones are tried first, each for a share of the time:

- on a small network, trying every way to grow the live network from its sources;
- the search on supply paths, which picks a path to a source for one bus after another;
- the search for few operations, which tries one operation, then two, and so on;
- the MILP.

"Shed" is the load that stays dark, weighted by priority. A stage is the `Progress` of one search.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.load_cases import (
    FEW_CASES,
    cases_of,
    heaviest_circuit,
    with_some_cases,
)
from hybrid_recon.engine.circuit.parts import IndependentPart, joined, split
from hybrid_recon.engine.evaluation.evaluator import Evaluator, scanner
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.measures import LOSS, OPERATIONS, SHED
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.shedding import first_restorations, without_idle_operations
from hybrid_recon.models.enumeration.forests import best_of_all_forests, best_of_all_states
from hybrid_recon.models.enumeration.repairs import search_fewest_operations
from hybrid_recon.models.supply.supply import SupplySearch, can_search_paths
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.strategy import Strategy

_SERVED_GAP_PERCENT = 1e-4
# However large the priorities, a proof must notice this share of the smallest load.
_SERVED_RESOLUTION = 1e-3
# To count as shedding less, a plan must shed this much less.
_LEAST_GAIN_SHARE = 1e-10
_LEAST_GAIN_KW = 1e-9
_MOST_SECONDS_FOR_FEW_OPERATIONS = 5.0
_MOST_SECONDS_ON_PATHS = 15.0
# Most outages need so few operations that a first try at them ends within this.
_FIRST_TRY_S = 0.05
_FIRST_TRY_S_PER_NODE = 5e-5

_BY_CONDUCTOR = "states that feed the phases of one bus by different paths were left out"


class Proven(NamedTuple):
    """Which levels of a restoration are proven."""

    served_load: bool
    operations: bool
    loss: bool


NOTHING_PROVEN = Proven(served_load=False, operations=False, loss=False)


class Restoring(Strategy):
    """Solves the levels in turn. `progress` ends as that of the last level that it reached."""

    prover = "restoration search"

    proven = NOTHING_PROVEN

    def run(self) -> None:
        if self.study.has_many_cases:
            self._restore_for_binding_rows()
            return
        affected = self._affected_part()
        if affected:
            self._restore_only(affected)
            return
        self._known_states = [self.circuit.present]  # Each stage starts from the best of them.
        self._paths = None
        if self.engines.supply_paths.applies() and can_search_paths(self.circuit):
            self._paths = SupplySearch(heaviest_circuit(self.circuit))
        first_progress = self.progress
        self.progress, self.proven = self._solve_levels(self.study.minimising({LOSS: 1.0}))
        self.progress.withhold(first_progress.withheld)

    def _restore_for_binding_rows(self) -> None:
        """Restore for a few rows, and add the one that the plan breaks most, until it breaks none.

        Fewer rows allow more plans. So the last plan is the best in load and operations, if it is
        for those rows. Its mean loss is not proven.
        """
        scan = scanner(self.circuit, [LOSS])
        binding = [cases_of(self.circuit).heaviest]
        while True:
            study = replace(self.study, circuit=with_some_cases(self.circuit, binding))
            of_rows = Restoring(study, self.settings, self.stage(0.6), self.choose_for_a_step)
            of_rows.run()
            state = of_rows.incumbent()
            self.progress.offer(self.score_of(state), state)
            self.progress.withhold(of_rows.progress.withheld)
            if of_rows.progress.bound == math.inf:
                self.progress.raise_bound(math.inf)
            if self.progress.value < math.inf:
                self.proven = of_rows.proven._replace(loss=False)
                return
            worst = int(np.nan_to_num(scan.by_case(state).violation).argmax())
            if worst in binding or len(binding) == FEW_CASES or self.clock.stopped:
                self.progress.offer(self.score_of(self.circuit.present), self.circuit.present)
                return
            binding.append(worst)

    def _affected_part(self) -> IndependentPart | None:
        """Join the independent parts that need switching, if some others do not."""
        if self.circuit.is_three_phase or not self.engines.independent_parts.applies():
            return None
        parts = split(self.circuit)
        if len(parts) <= 1:
            return None
        affected = [part for part in parts if _needs_switching(part)]
        return joined(affected) if 0 < len(affected) < len(parts) else None

    def _restore_only(self, part: IndependentPart) -> None:
        """Restore one part, and leave the rest of the network as it is."""
        study = replace(self.study, circuit=part.circuit())
        of_part = Restoring(study, self.settings, self.stage(), self.choose_for_a_step)
        of_part.run()
        self.proven = of_part.proven
        state = self.circuit.present
        state[part.edges] = of_part.incumbent()
        self.progress.offer(self.score_of(state), state)
        loss_elsewhere_kw = 0.0
        if of_part.progress.value < math.inf:
            loss_elsewhere_kw = self.progress.value - of_part.progress.value
        self.progress.raise_bound(of_part.progress.bound + loss_elsewhere_kw)

    def _solve_levels(self, study: Study) -> tuple[Progress, Proven]:
        """Solve all three levels of a study that minimises the loss."""
        if self.circuit.to_feed.any():
            stage = self.stage(0.25)
            supervise(stage, lambda: first_restorations(study, stage, self._known_states))
        serving = study.minimising({SHED: 1.0})
        served = self._stage_from_known(serving)
        served.raise_bound(0.0)
        # Where single conductors are switched, no other search covers every state.
        if served.value > 0 or not self.circuit.follows_buses:
            enumerated = self._enumerate(study)
            if enumerated:
                has_plan = enumerated.value < math.inf
                return enumerated, Proven(has_plan, has_plan, has_plan)
        served = self._serve_most(serving, served)
        if served.state is None or served.value == math.inf:
            return served, NOTHING_PROVEN
        self._known_states.append(served.state)
        last, has_fewest_operations = self._switch_least(study.capped(SHED, served.value))
        return last, Proven(
            served_load=served.proven_within(_SERVED_GAP_PERCENT),
            operations=has_fewest_operations,
            loss=last.proven_within(self.settings.gap),
        )

    def _enumerate(self, study: Study) -> Progress | None:
        """Settle all three levels at once. Return None if the network is too large for that."""
        follows_buses = self.circuit.follows_buses
        if follows_buses and not self.engines.enumeration.applies():
            return None
        stage = self.stage(0.25)
        evaluator = Evaluator(study, stage, cache_size=1)
        search = best_of_all_forests if follows_buses else best_of_all_states
        answers: list[tuple[bool, SwitchStates | None]] = []
        supervise(stage, lambda: answers.append(search(evaluator)))
        is_complete, best_state = answers[0] if answers else (False, None)
        if best_state is not None:
            self._known_states.append(best_state)
        if not is_complete:
            if not follows_buses:
                self.progress.withhold([_BY_CONDUCTOR])
            return None
        result = self.stage()
        # Where nothing keeps the limits, the least violating known state is shown.
        states = self._known_states if best_state is None else [best_state]
        for state in states:
            result.offer(Evaluator(study, cache_size=1).evaluate(state), state)
        result.raise_bound(result.value)
        return result

    def _serve_most(self, serving: Study, served: Progress) -> Progress:
        """Solve the first level by one search after another, beginning from the stage `served`."""
        if served.value > 0:
            # That all load can be served is far easier to show than how much of it.
            served = self._search_paths(serving.capped(SHED, 0.0), 0.3, any_plan_will_do=True)
            if served.value != 0:
                served = self._search_paths(serving, 0.6)
        if not served.proven_within(_SERVED_GAP_PERCENT):
            served = self._serve_with_few_operations(serving)
        if not served.proven_within(_SERVED_GAP_PERCENT):
            least_known_kw = self._stage_from_known(serving).value
            served = self._serve_by_milp(serving, least_known_kw, 0.8)
        if served.value == math.inf and served.bound < math.inf:
            served = self._serve_by_milp(serving, math.inf, 0.95)
        return served

    def _search_paths(
        self, study: Study, time_share: float, *, any_plan_will_do: bool = False
    ) -> Progress:
        """Search the supply paths for the best plan, where the network allows that search."""
        stage = self._stage_from_known(study, time_share, _MOST_SECONDS_ON_PATHS)

        def search(paths: SupplySearch) -> None:
            evaluator = Evaluator(study, stage, cache_size=1)
            find = paths.find_any if any_plan_will_do else paths.find_best
            is_complete = find(evaluator)
            if is_complete:
                stage.raise_bound(stage.value)

        if self._paths is not None:
            supervise(stage, partial(search, self._paths))
        self._keep_plan_of(stage)
        return stage

    def _serve_with_few_operations(self, serving: Study) -> Progress:
        """Find the most load that one operation can serve, then two, and so on while time lasts.

        It takes the same steps under any cap, so a higher cap never ends with less served.
        """
        stage = self.stage(0.4, _MOST_SECONDS_FOR_FEW_OPERATIONS)

        def search() -> None:
            operations = 0
            most_shed_kw = math.inf
            is_complete = True
            while is_complete and most_shed_kw >= 0:
                evaluator = Evaluator(serving.capped(SHED, most_shed_kw), stage)
                operations, is_complete = search_fewest_operations(evaluator, operations)
                most_shed_kw = stage.value * (1 - _LEAST_GAIN_SHARE) - _LEAST_GAIN_KW
            serves_all = most_shed_kw < 0
            if serves_all or operations > serving.max_operations:
                stage.raise_bound(stage.value)

        if self.engines.few_operations.applies():
            supervise(stage, search)
        if stage.state is not None:
            self._known_states.append(stage.state)
        return stage

    def _serve_by_milp(self, serving: Study, most_shed_kw: float, time_share: float) -> Progress:
        """Minimise the load shed by the MILP, among the plans that shed at most so much."""
        stage = self._stage_from_known(serving, time_share)
        worth_kw = self.circuit.nodes["worth_kw"]
        stage.resolution = _SERVED_RESOLUTION * worth_kw[worth_kw > 0].min(initial=math.inf)
        self._prove(serving.capped(SHED, most_shed_kw), _SERVED_GAP_PERCENT, stage)
        return stage

    def _switch_least(self, study: Study) -> tuple[Progress, bool]:
        """Solve the last two levels, and say whether the number of operations is proven."""
        counting = study.minimising({OPERATIONS: 1.0})
        if self._paths is not None:
            first_try_s = _FIRST_TRY_S + _FIRST_TRY_S_PER_NODE * len(self.circuit.nodes)
            both_levels, _ = self._search_few_operations(study, first_try_s)
            if both_levels.proven_within(0.0):
                return both_levels, True
            fewest = self._search_paths(counting, 0.7)
            if fewest.proven_within(0.0):
                return self._lose_least(study.capped(OPERATIONS, fewest.value)), True
        both_levels, least_operations = self._search_few_operations(
            study, _MOST_SECONDS_FOR_FEW_OPERATIONS
        )
        if both_levels.proven_within(0.0):
            return both_levels, True
        fewest = self._stage_from_known(counting, 0.6)
        fewest.raise_bound(least_operations)
        self._prove(counting, 0.0, fewest)
        self._known_states.append(np.asarray(fewest.state))
        return self._lose_least(study.capped(OPERATIONS, fewest.value)), fewest.proven_within(0.0)

    def _lose_least(self, study: Study) -> Progress:
        """Solve the last level on the supply paths, or else by the MILP."""
        stage = self._search_paths(study, 0.85)
        if not stage.proven_within(0.0):
            stage = self._stage_from_known(study)
            self._prove(study, self.settings.gap, stage)
        return stage

    def _search_few_operations(self, study: Study, most_s: float) -> tuple[Progress, int]:
        """Settle the last two levels at once, if few operations will do.

        Returns the stage, and a number of operations that any plan needs at least.
        """
        stage = self.stage(0.6, most_s)
        least_operations = 0

        def search() -> None:
            nonlocal least_operations
            evaluator = Evaluator(study, stage, cache_size=1)
            least_operations, is_complete = search_fewest_operations(evaluator)
            if is_complete:
                stage.raise_bound(stage.value)

        if self.engines.few_operations.applies():
            supervise(stage, search)
        self._keep_plan_of(stage)
        return stage, least_operations

    def _keep_plan_of(self, stage: Progress) -> None:
        """Keep a stage's answer for later stages, if it keeps the limits."""
        if stage.state is not None and stage.value < math.inf:
            self._known_states.append(stage.state)

    def _stage_from_known(
        self, study: Study, time_share: float = 1.0, most_s: float = math.inf
    ) -> Progress:
        """Make a stage whose incumbent is the best known plan, even if no time is left."""
        stage = self.stage(time_share, most_s)
        evaluator = Evaluator(study, cache_size=1)
        for known_state in self._known_states:
            state = without_idle_operations(self.circuit, known_state)
            stage.offer(evaluator.evaluate(state), state)
        return stage

    def _prove(self, study: Study, gap: float, stage: Progress) -> None:
        """Solve one level into `stage` by the MILP. A three-phase feeder gets a local search."""
        has_movable_edge = (self.circuit.edges["allowed"].sum(axis=1) > 1).any()
        if has_movable_edge:
            self.solve_step(study, replace(self.settings, gap=gap), stage)
        else:  # The only state is the present one, which every stage starts from.
            stage.raise_bound(stage.value)


def _needs_switching(part: IndependentPart) -> bool:
    """Say whether a part has dark load or breaks a limit, or a choice that costs no operation.

    Where a fault is isolated, a cable may be opened at either end for the same operations.
    """
    circuit = part.circuit()
    if Evaluator(Study(circuit), cache_size=1).evaluate(circuit.present) >= INFEASIBLE:
        return True
    is_free = (circuit.edges["operations"] == 0) & (circuit.edges["allowed"] != 0)
    return bool((is_free.sum(axis=1) > 1).any())
