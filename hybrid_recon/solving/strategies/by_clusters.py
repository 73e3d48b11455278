"""One configuration for a long profile, from ever more clusters of its rows.

Each plan is checked in all rows. A row in which it breaks a limit joins the clusters as a guard.
The means understate the loss, so their bound holds, and it rises with their number.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.cluster.vq import vq

from hybrid_recon.engine.circuit.clusters import can_average, clustered, find_clusters
from hybrid_recon.engine.circuit.load_cases import cases_of
from hybrid_recon.engine.circuit.topology import has_choice, nearest_radial_state
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator, scanner
from hybrid_recon.engine.evaluation.progress import Progress, gap_percent
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import INVERSE_V_MIN, MAX_LOADING, V_MAX, measurable
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.heuristics.exchange import BranchExchange
from hybrid_recon.models.prices.dual import can_price
from hybrid_recon.network.placing import Unit
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise, watching
from hybrid_recon.solving.strategies.by_parts import ByParts
from hybrid_recon.solving.strategies.hybrid import Hybrid
from hybrid_recon.solving.strategies.listing import MOST_CONFIGURATIONS, Listing
from hybrid_recon.solving.strategies.moving_limit import MovingLimit
from hybrid_recon.solving.strategies.search_and_list import SearchAndList
from hybrid_recon.solving.strategies.strategy import Memory, Start, Strategy

_FIRST_CLUSTERS, _GROWTH = 8, 4
_MOST_CASE_NODES = 60_000  # clusters times nodes; two threads take about 1 GB for them
_MOST_TO_POLISH = 64  # clusters
_TIME_FOR_A_LEVEL = 0.1  # of what is left, if more clusters are to follow
_LEAST_SECONDS_FOR_A_LEVEL = (
    6.0  # More clusters are slower, so a short limit must not hurry to them.
)
_QUICK_FLOWS = 500_000  # with no more, every configuration is tried in every row
# The gap of a tree, as a share of that which the last clusters left.
_SHARE_FOR_THE_TREE, _SHARE_AT_THE_END = 0.3, 0.1
_NO_BOUND = (
    "over so many rows, this objective on this network is proven only by trying every "
    "configuration, which would take too long"
)


class ByClusters(Strategy):
    methods = "hybrid", "milp"
    needs, takes = (Feature.LOAD_CASES,), (Feature.THREE_PHASES,)
    _check_s = 0.0  # how long one configuration takes in all rows

    @classmethod
    def is_meant_for(cls, study: Study, settings: Settings) -> bool:
        has_work = study.has_many_cases and has_choice(study.circuit)
        return has_work and super().is_meant_for(study, settings)

    def run(self) -> None:
        self._cases, self._guards = cases_of(self.circuit), set[int]()
        self._judged: set[bytes] = set()
        self._judge = self.search().evaluator
        self._starts = [Start(nearest_radial_state(self.circuit)), *self.starts]
        self._stage = self.stage()
        self._gap_left = 100.0  # So the first trees end at nearly any plan, and guards come soon.
        self._memory, self._points = Memory(), np.zeros((0, 0))
        supervise(self.progress, self._work)
        self.clock.reserve(self._check_s, 1.0)
        if (last := self._stage.state) is not None:  # Its check may have been cut short.
            self.progress.offer(self.score_of(last), last)
        if self.progress.bound == -math.inf and not self._has_bound and not self.clock.interrupted:
            self.progress.withhold([_NO_BOUND])

    def score_of(self, state: Array, units: tuple[Unit, ...] = ()) -> float:
        """Score a configuration in all rows, unless that takes too long past the time limit."""
        stage = Progress(Clock(max(self._last_moment - compile_clock.now(), 0.0)))
        judge = Evaluator(self.study, stage, cache_size=1)
        judge.score_whole_flow(state)
        return judge.best_score

    @cached_property
    def _last_moment(self) -> float:
        return self.clock.last_moment

    def stage(self, fraction: float = 1.0, most_s: float = math.inf) -> Progress:
        """Give a solve of the clusters its time, and keep enough to check its answer."""
        return super().stage(fraction, min(most_s, max(self.clock.seconds_left - self._check_s, 0)))

    @property
    def _has_bound(self) -> bool:
        """Whether a bound on the means is one on the rows."""
        objective = self.study.objective
        is_linear = objective.follows_loss or not self._cases.varies("v_set")
        has_model = not (self.circuit.is_three_phase or objective.unbounded)
        return has_model and is_linear and can_average(self._cases)

    def _work(self) -> None:
        for start in self._starts:
            self._check(start.state)
        if not Listing(self.study).is_quick(_QUICK_FLOWS):
            self._solve_until_kept(_FIRST_CLUSTERS)
            self._refine()
        if not self._is_done and Listing(self.study).flows <= MOST_CONFIGURATIONS:
            self._solve(self.study, SearchAndList)

    @property
    def _is_done(self) -> bool:
        has_no_time = self._judge.spent or self.clock.seconds_left < self._check_s
        return has_no_time or self.progress.proven_within(self.settings.gap)

    def _refine(self) -> None:
        """Only prices can take more than a few cases."""
        if _strategy_for(self.study, self.settings) is SearchAndList:
            return
        count, timed = _FIRST_CLUSTERS, int(np.count_nonzero(self._cases.hours))
        most = min(_MOST_CASE_NODES // len(self.circuit.nodes), timed)
        may_grow = can_price(self.study) and self.settings.method == "hybrid"
        may_grow = may_grow and (self._has_bound or most == timed)
        while may_grow and count < most and not self._is_done and self.progress.value < math.inf:
            count = most if 2 * _GROWTH * count > most or not self._has_bound else _GROWTH * count
            seconds_left = max(self.clock.seconds_left, _LEAST_SECONDS_FOR_A_LEVEL)
            of_time = max(_TIME_FOR_A_LEVEL, _LEAST_SECONDS_FOR_A_LEVEL / seconds_left)
            self._solve_until_kept(count, of_time=1.0 if count == most else of_time)
        if self.progress.value < math.inf and count < timed:
            self._solve_until_kept(count, of_gap=_SHARE_AT_THE_END)

    def _solve_until_kept(
        self, count: int, *, of_gap: float = _SHARE_FOR_THE_TREE, of_time: float = 1.0
    ) -> None:
        """Until no new guard is needed."""
        clusters, guards = find_clusters(self._cases, count), -1
        while guards < len(self._guards) and not self._is_done:
            guards, cases = len(self._guards), clustered(self._cases, clusters, self._guards)
            study = replace(self.study, circuit=replace(self.circuit, cases=cases))
            gap = max(self.settings.gap / 2, of_gap * self._gap_left)
            stage = self._solve(study, _strategy_for(study, self.settings), gap, of_time)
            if count <= _MOST_TO_POLISH and stage.state is not None:  # The tree's gap is wide.
                self._polish(study, stage.state)
            if (left := gap_percent(self.progress.value, stage.value)) is not None:
                self._gap_left = left

    def _polish(self, study: Study, state: Array) -> None:
        stage = self.stage(0.1)
        with watching(None):
            supervise(stage, lambda: BranchExchange(Evaluator(study, stage)).descend(state))
        if stage.state is not None:
            self._check(stage.state)

    def _solve(
        self, study: Study, strategy: type[Strategy], gap: float = 0.0, of_time: float = 1.0
    ) -> Progress:
        is_whole = not study.has_means
        self._stage = stage = self.stage(0.5 if not (is_whole or study.has_many_cases) else of_time)
        gap = self.settings.gap * 0.9 if is_whole else gap
        starts = (*self._starts[-3:], Start(self.incumbent()))
        with watching(None):
            strategy(
                study, replace(self.settings, gap=gap), stage, starts, self._warm_start_for(study)
            ).run()
        if stage.state is not None:
            self._starts.append(Start(stage.state))
            self._check(stage.state)
        if is_whole or self._has_bound:
            self.progress.raise_bound(stage.bound)
        return stage

    def _warm_start_for(self, study: Study) -> Memory:
        """What the last clusters' proof has learnt. Its model takes too much room to keep."""
        cases, warm_start = cases_of(study.circuit), self._memory.warm_start
        points, before = cases.points[cases.hours > 0], self._points
        if warm_start and len(before) > 1:
            warm_start = warm_start.for_cases(vq(points, before)[0])
        self._memory, self._points = (
            Memory(warm_start=warm_start if len(before) > 1 else None),
            points,
        )
        return self._memory

    def _check(self, state: Array) -> None:
        """Score it in all rows, and note the rows that set its limits or its maxima."""
        if state.tobytes() in self._judged:
            return
        self._judged.add(state.tobytes())
        objective = self.study.objective
        maxima = [own for own in objective.measures if own.is_maximum]
        started = self.clock.seconds
        self._judge.assess_whole_flow(state)
        self._check_s = max(self._check_s, self.clock.seconds - started)
        if self._judge.spent:
            return
        found = scanner(self.circuit, measurable(self.circuit)).kept_by_case(state, lambda: True)
        for maximum in maxima:
            self._guards.add(int(np.nan_to_num(found.totals[maximum.name]).argmax()))
        broken = np.flatnonzero(found.violation != 0)
        if not len(broken):
            return
        names = {extreme.name for extreme in (*maxima, INVERSE_V_MIN, V_MAX, MAX_LOADING)}
        for by_case in (found.violation, *(found.totals[n] for n in names & found.totals.keys())):
            self._guards.add(int(broken[np.nan_to_num(by_case[broken], nan=np.inf).argmax()]))


def _strategy_for(study: Study, settings: Settings) -> type[Strategy]:
    provers = ByParts, MovingLimit, Hybrid
    return next((own for own in provers if own.is_meant_for(study, settings)), SearchAndList)
