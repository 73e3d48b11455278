"""Annealing finds a good placement, and a scan of every tree and site proves or improves it."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import cast

import numpy as np

from hybrid_recon.engine.circuit.topology import count_loops, nearest_radial_state
from hybrid_recon.engine.evaluation.progress import RELATIVE_NOISE
from hybrid_recon.engine.evaluation.siting import owners_units, siting_of
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import OPERATIONS
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.models.formulation.ranges import voltage_limits
from hybrid_recon.models.placement.scan import new_scan, scan_trees
from hybrid_recon.models.placement.sizer import new_sizer
from hybrid_recon.models.placement.spread import spread_bound_kw
from hybrid_recon.network.placing import Choice, Unit
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.annealing import anneal
from hybrid_recon.solving.strategies.listing import Listing, Worker
from hybrid_recon.solving.strategies.strategy import Strategy

_FIRST_STEPS_PER_CHOICE = 300  # for each loop and each unit
_MOST_STEPS_PER_CHOICE = 20_000
_TEMPERATURE = 0.15  # divided by the loops and units, as each has that share of the loss
_SECONDS_PER_SITE_SET = 1e-9  # The scan is never quicker than this.
_SITE_SETS_PER_BATCH = 5e6
_SHARE_OF_THE_GAP = 0.9  # The rest is for rounding between the power flows.
_POLISHED = 1e-9
_FEW_SITE_SETS = 10**6
_FIRST_BOXES, _MOST_BOXES = 3000, 3_000_000
_MOST_TREES_FOR_A_FLOOR = 10**6


class Placer:
    """One thread's search and scan. What it finds counts once the evaluator has scored it."""

    def __init__(self, run: Strategy, thread: int) -> None:
        self.progress, self.search = run.progress, run.search(thread)
        self._score_of = run.score_of
        self.siting = siting_of(run.circuit, cast(Choice, run.study.choice))
        self.sizer = new_sizer(self.search.evaluator, self.siting)
        self.notes, self._scan = self.sizer.notes[0], new_scan(self.siting, self.sizer.capability)
        self._tolerance = max(_SHARE_OF_THE_GAP * run.settings.gap / 100, RELATIVE_NOISE / 20)
        self.bound = math.inf  # of all that it has scanned

    def offer(self, state: Array, units: tuple[Unit, ...]) -> None:
        self.progress.offer(self._score_of(state, units), state, units)

    def _offer_best(self) -> None:
        if self.notes["best_score"] < math.inf:
            units = owners_units(self.search.circuit, self.siting, self.sizer.best)
            self.offer(self.sizer.best_state, units)

    def anneal(self, steps_per_choice: int) -> None:
        """From the incumbent's switches, and from sites drawn at random."""
        sites, state = self.sizer.sites, np.asarray(self.progress.state)
        sites[:] = self.search.rng.choice(len(self.sizer.site_nodes), len(sites), replace=False)
        choices = len(sites) + count_loops(self.search.circuit)
        self.notes["tolerance"] = 1e-5
        anneal(self.search, self.sizer, state, steps_per_choice * choices, _TEMPERATURE / choices)
        self.polish()

    def polish(self) -> None:
        """The searches stop at sizes that are good enough. A user gets the best ones."""
        if self.notes["best_score"] < math.inf:
            self.sizer.sites[:], self.notes["tolerance"] = self.sizer.best["site"], _POLISHED
            anneal(self.search, self.sizer, self.sizer.best_state, 0, _TEMPERATURE)
        self._offer_best()

    def scan(self, states: Array, *, with_sites: bool = True) -> bool:
        loss = self.progress.value / KW_PER_UNIT
        self.notes["tolerance"], self.notes["unproven"] = self._tolerance, math.inf
        self.notes["cutoff"] = loss - abs(loss) * self._tolerance if loss < math.inf else loss
        is_complete = scan_trees(self.sizer, self._scan, states, with_sites)
        self.bound = min(self.bound, self.notes["cutoff"], self.notes["unproven"])
        self._offer_best()
        return is_complete


class Placing(Strategy):
    needs = (Feature.UNITS,)

    @classmethod
    def is_meant_for(cls, study: Study, settings: Settings) -> bool:
        objective = study.objective
        is_usual = objective.name == "loss" and {*objective.caps} <= {OPERATIONS}
        return is_usual and not objective.formula_caps and super().is_meant_for(study, settings)

    def run(self) -> None:
        self._placers = [Placer(self, thread) for thread in range(self.threads)]
        supervise(self.progress, self._work)

    def _work(self) -> None:
        first, nearest = self._placers[0], nearest_radial_state(self.circuit)
        for state, units in ((nearest, ()), *self.starts):
            first.offer(state, units)
        if self.circuit.operations(nearest) > self.study.max_operations:
            self.progress.raise_bound(math.inf)
            return
        first.search.exchange.descend(nearest)
        top = voltage_limits(self.circuit)[1]
        self.progress.raise_bound(spread_bound_kw(self.circuit, first.siting, top))
        steps = _FIRST_STEPS_PER_CHOICE
        self._anneal(steps)
        listing = Listing(self.study)
        # The quick bound comes first, so that more time never ends with a weaker one.
        if listing.count <= _MOST_TREES_FOR_A_FLOOR and self._site_sets > _FEW_SITE_SETS:
            self._scan(listing, with_sites=False)
        boxes = _FIRST_BOXES
        while not self._is_settled() and boxes <= _MOST_BOXES:
            for placer in self._placers:
                placer.notes["most_boxes"] = boxes
            if not self._scan(listing, with_sites=True):
                break
            boxes *= 10
        if boxes > _MOST_BOXES:
            return
        if listing.count <= _MOST_TREES_FOR_A_FLOOR and not self._is_settled():
            self._scan(listing, with_sites=False)
        while not self._is_settled():
            steps = min(2 * steps, _MOST_STEPS_PER_CHOICE)
            self._anneal(steps)

    @property
    def _site_sets(self) -> int:
        sites, choice = len(self._placers[0].sizer.site_nodes), cast(Choice, self.study.choice)
        of_capacitors = math.comb(sites - choice.generators, choice.capacitors)
        return math.comb(sites, choice.generators) * of_capacitors

    def _is_settled(self) -> bool:
        is_spent = self._placers[0].search.evaluator.spent
        return is_spent or self.progress.proven_within(self.settings.gap)

    def _anneal(self, steps_per_choice: int) -> None:
        with ThreadPoolExecutor(len(self._placers)) as pool:
            list(pool.map(lambda placer: placer.anneal(steps_per_choice), self._placers))

    def _scan(self, listing: Listing, *, with_sites: bool) -> bool:
        """Whether it got through. The bound is then the least that any thread had to leave."""
        site_sets = self._site_sets
        if with_sites and site_sets > self.clock.seconds_left / _SECONDS_PER_SITE_SET:
            return False
        for placer in self._placers:
            placer.bound = math.inf
        workers: list[Worker] = [partial(p.scan, with_sites=with_sites) for p in self._placers]
        rows = max(1, int(_SITE_SETS_PER_BATCH / (site_sets + 1000 if with_sites else 1000)))
        is_complete = listing.share_out(self.clock, workers, rows)
        for placer in self._placers:
            placer.polish()
        if is_complete:
            bound_kw = min(placer.bound for placer in self._placers) * KW_PER_UNIT
            self.progress.raise_bound(bound_kw)
        return is_complete
