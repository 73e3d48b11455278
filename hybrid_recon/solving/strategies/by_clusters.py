"""One configuration for a long profile, from ever more clusters of its rows.

Similar rows are gathered in clusters, and the study is solved for the clusters' mean loads. The
means understate the loss, so their bound holds for the rows, and it rises with their number.

Each plan is then checked in all rows. A row in which it breaks a limit, or has its maximum, is
called binding, and joins the clusters as a load case of its own.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.clusters import (
    can_average,
    clustered,
    find_clusters,
    nearest_centres,
)
from hybrid_recon.engine.circuit.load_cases import cases_of
from hybrid_recon.engine.circuit.topology import has_choice, nearest_radial_state
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator, scanner
from hybrid_recon.engine.evaluation.outages import OutageStudy
from hybrid_recon.engine.evaluation.progress import Progress, gap_percent
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.measures import (
    INVERSE_V_MIN,
    MAX_LOADING,
    N1_UNSERVED,
    V_MAX,
    measurable,
)
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.exchange import BranchExchange
from hybrid_recon.models.prices.dual import can_price
from hybrid_recon.network.placing import Unit
from hybrid_recon.solving.running.enumeration import FLOWS_OF_CLUSTERING, MOST_FLOWS
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise, watching
from hybrid_recon.solving.strategies.enumerating import Enumerating
from hybrid_recon.solving.strategies.strategy import Memory, Start, Strategy, has_milp_bound

_GROWTH = 4  # of the number of clusters, from one round to the next
_MOST_CLUSTERS_TIMES_NODES = 60_000  # Two threads take about 1 GB for so many.
_MOST_CLUSTERS_FOR_A_DESCENT = 64
_TIME_FOR_A_ROUND = 0.1  # as a share of what is left, if more clusters are to follow
_LEAST_SECONDS_FOR_A_ROUND = 6.0  # More clusters are slower, so a short limit must not hurry on.
# A round's proof stops at this share of the gap that the last round's clusters left.
_GAP_SHARE_OF_A_ROUND = 0.3
_GAP_SHARE_AT_THE_END = 0.1
_SHARE_OF_THE_GAP = 0.9  # for a solve of the rows themselves; the rest is for rounding
_STARTS_HANDED_ON = 3
_NO_BOUND = (
    "over so many rows, this objective on this network is proven only by trying every "
    "configuration, which would take too long"
)


def has_many_rows(study: Study, settings: Settings) -> bool:
    """Say whether there is a choice to make over more load cases than can be solved at once."""
    return settings.engines.clusters.applies(study.has_many_cases) and has_choice(study.circuit)


class ByClusters(Strategy):
    """Solves for ever more clusters, and enumerates in the end if there is time."""

    _check_s = 0.0  # how long one configuration takes in all rows

    def run(self) -> None:
        self._cases = cases_of(self.circuit)
        self._binding_cases: set[int] = set()
        self._checked_states: set[bytes] = set()
        self._evaluator = self.search().evaluator  # of all rows
        self._starts = [Start(nearest_radial_state(self.circuit)), *self.starts]
        self._last_stage = self.stage()
        # In percent. At 100 the first proofs end at nearly any plan, so binding rows come soon.
        self._gap_left_by_clusters = 100.0
        self._last_memory = Memory()
        self._last_centres = np.zeros((0, 0))  # the mean loads of the last round's clusters
        supervise(self.progress, self._work)

        self.clock.reserve(self._check_s, 1.0)
        last_state = self._last_stage.state
        if last_state is not None:  # Its check may have been cut short.
            self.progress.offer(self.score_of(last_state), last_state)
        is_unbounded = self.progress.bound == -math.inf and not self._means_give_a_bound
        if is_unbounded and not self.clock.interrupted:
            self.progress.withhold([_NO_BOUND])

    def score_of(self, state: SwitchStates, units: tuple[Unit, ...] = ()) -> float:
        """Score a configuration in all rows, unless that takes too long past the time limit."""
        stage = Progress(Clock(max(self._last_moment - compile_clock.now(), 0.0)))
        evaluator = Evaluator(self.study, stage, cache_size=1)
        evaluator.score_whole_flow(state)
        return evaluator.best_score

    @cached_property
    def _last_moment(self) -> float:
        return self.clock.last_moment

    def stage(self, fraction: float = 1.0, most_s: float = math.inf) -> Progress:
        """Give a solve of the clusters its time, and keep enough to check its answer."""
        spare_s = max(self.clock.seconds_left - self._check_s, 0)
        return super().stage(fraction, min(most_s, spare_s))

    @property
    def _means_give_a_bound(self) -> bool:
        """Whether a bound for the clusters' means is one for the rows."""
        is_linear = self.study.objective.follows_loss or not self._cases.varies("v_set")
        return has_milp_bound(self.study) and is_linear and can_average(self._cases)

    @property
    def _is_done(self) -> bool:
        has_no_time = self._evaluator.spent or self.clock.seconds_left < self._check_s
        return has_no_time or self.progress.proven_within(self.settings.gap)

    def _work(self) -> None:
        for start in self._starts:
            self._check(start.state)
        enumeration = self.enumeration()
        if not enumeration.pays(FLOWS_OF_CLUSTERING):
            self._solve_round(self.engines.first_cluster_count)
            if has_milp_bound(self.study):
                self._solve_later_rounds()
        if not self._is_done and enumeration.flows <= MOST_FLOWS:
            self._solve(self.study, enumerates=True)

    def _solve_later_rounds(self) -> None:
        """Solve for more and more clusters, and in the end once more to a smaller gap."""
        count = self.engines.first_cluster_count
        timed_cases = int(np.count_nonzero(self._cases.hours))
        most_clusters = min(_MOST_CLUSTERS_TIMES_NODES // len(self.circuit.nodes), timed_cases)
        # Only prices can take more than a few load cases.
        has_prices = can_price(self.study) and self.settings.method == "hybrid"
        may_grow = has_prices and (self._means_give_a_bound or most_clusters == timed_cases)
        while may_grow and count < most_clusters:
            if self._is_done or self.progress.value == math.inf:
                break
            count *= _GROWTH
            if 2 * count > most_clusters or not self._means_give_a_bound:
                count = most_clusters
                self._solve_round(count, gap_share=_GAP_SHARE_AT_THE_END)
            else:
                self._solve_round(count, time_share=self._time_share_of_a_round())
        if self.progress.value < math.inf and count < timed_cases:
            self._solve_round(count, gap_share=_GAP_SHARE_AT_THE_END)

    def _time_share_of_a_round(self) -> float:
        seconds_left = max(self.clock.seconds_left, _LEAST_SECONDS_FOR_A_ROUND)
        return max(_TIME_FOR_A_ROUND, _LEAST_SECONDS_FOR_A_ROUND / seconds_left)

    def _solve_round(
        self, count: int, *, gap_share: float = _GAP_SHARE_OF_A_ROUND, time_share: float = 1.0
    ) -> None:
        """Solve for `count` clusters, again and again until no new row turns out to bind."""
        clusters = find_clusters(self._cases, count)
        while not self._is_done:
            binding_before = len(self._binding_cases)
            cases = clustered(self._cases, clusters, self._binding_cases)
            study = replace(self.study, circuit=replace(self.circuit, cases=cases))
            gap = max(self.settings.gap / 2, gap_share * self._gap_left_by_clusters)
            stage = self._solve(study, gap=gap, time_share=time_share)
            if count <= _MOST_CLUSTERS_FOR_A_DESCENT and stage.state is not None:
                self._descend(study, stage.state)  # The proof's gap was wide.
            gap_left = gap_percent(self.progress.value, stage.value)
            if gap_left is not None:
                self._gap_left_by_clusters = gap_left
            if len(self._binding_cases) == binding_before:
                return

    def _descend(self, study: Study, state: SwitchStates) -> None:
        """Improve a configuration for the clusters by branch exchange, and check the result."""
        stage = self.stage(0.1)
        with watching(None):
            supervise(stage, lambda: BranchExchange(Evaluator(study, stage)).descend(state))
        if stage.state is not None:
            self._check(stage.state)

    def _solve(
        self, study: Study, *, gap: float = 0.0, time_share: float = 1.0, enumerates: bool = False
    ) -> Progress:
        """Solve a study of clusters or of the rows, check its plan, and take over a valid bound."""
        is_of_the_rows = not study.has_means
        if is_of_the_rows:
            gap = _SHARE_OF_THE_GAP * self.settings.gap
        elif not study.has_many_cases:
            time_share = 0.5
        stage = self.stage(time_share)
        self._last_stage = stage
        settings = replace(self.settings, gap=gap)
        if not has_milp_bound(study):
            settings = replace(settings, method="hybrid")  # `milp` alone would prove nothing.
        starts = (*self._starts[-_STARTS_HANDED_ON:], Start(self.incumbent()))
        memory = self._memory_for(study)
        with watching(None):
            if enumerates:
                Enumerating(study, settings, stage, self.choose_for_a_step, starts, memory).run()
            else:
                self.solve_step(study, settings, stage, starts, memory)
        if stage.state is not None:
            self._starts.append(Start(stage.state))
            self._check(stage.state)
        if is_of_the_rows or self._means_give_a_bound:
            self.progress.raise_bound(stage.bound, stage.bound_by or "clusters")
        return stage

    def _memory_for(self, study: Study) -> Memory:
        """Hand on what the last proof has learnt, to each cluster from the nearest earlier one.

        The last model is left behind, since it takes too much memory.
        """
        cases = cases_of(study.circuit)
        centres = cases.points[cases.hours > 0]
        last_warm_start = self._last_memory.warm_start
        self._last_memory = Memory()
        if last_warm_start and len(self._last_centres) > 1:
            nearest = nearest_centres(centres, self._last_centres)
            self._last_memory.warm_start = last_warm_start.for_cases(nearest)
        self._last_centres = centres
        return self._last_memory

    def _check(self, state: SwitchStates) -> None:
        """Score a configuration in all rows, and note the rows that bind."""
        if state.tobytes() in self._checked_states:
            return
        self._checked_states.add(state.tobytes())
        started_s = self.clock.seconds
        self._evaluator.assess_whole_flow(state)
        self._check_s = max(self._check_s, self.clock.seconds - started_s)
        if not self._evaluator.spent:
            self._note_binding_cases(state)

    def _note_binding_cases(self, state: SwitchStates) -> None:
        """Note where each of the objective's maxima lies, and the worst cases that break limits."""
        scan = scanner(self.circuit, measurable(self.circuit)).kept_by_case(state, lambda: True)
        measures = self.study.objective.measures
        maxima = [measure for measure in measures if measure.is_maximum and measure.is_by_feeder]
        if N1_UNSERVED in measures:
            self._binding_cases.add(OutageStudy(self.circuit, self.clock.stop_flag).of(state).case)
        for maximum in maxima:
            self._binding_cases.add(int(np.nan_to_num(scan.totals[maximum.name]).argmax()))
        broken_cases = np.flatnonzero(scan.violation != 0)
        if len(broken_cases) == 0:
            return
        rankings = [scan.violation]
        for extreme in (*maxima, INVERSE_V_MIN, V_MAX, MAX_LOADING):
            if extreme.name in scan.totals:
                rankings.append(scan.totals[extreme.name])
        for by_case in rankings:
            worst = np.nan_to_num(by_case[broken_cases], nan=np.inf).argmax()
            self._binding_cases.add(int(broken_cases[worst]))
