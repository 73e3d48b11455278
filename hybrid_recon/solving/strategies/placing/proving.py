"""Placing units for the least loss: annealing finds a good plan, and a scan proves or improves it.

The scan goes through every radial configuration, and in each through every set of sites. It splits
the units' sizes into boxes, which are ranges, until each box is ruled out. Without sites, it only
bounds each configuration for any sites at all, which is far quicker.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import cast

import numpy as np

from hybrid_recon.engine.circuit.topology import count_loops, nearest_radial_state
from hybrid_recon.engine.evaluation.progress import RELATIVE_NOISE
from hybrid_recon.engine.evaluation.siting import NOWHERE, owners_units, siting_of
from hybrid_recon.engine.native.arrays import SwitchStateRows, SwitchStates
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import OPERATIONS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.placement.scan import new_scan, scan_trees
from hybrid_recon.models.placement.sizer import new_sizer
from hybrid_recon.models.placement.spread import spread_bound_kw
from hybrid_recon.network.placing import Choice, Unit
from hybrid_recon.solving.running.enumeration import Worker
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.placing.annealing import anneal
from hybrid_recon.solving.strategies.strategy import Start, Strategy

# The annealing makes this many steps for each loop and each unit.
_FIRST_STEPS_PER_CHOICE = 300
_MOST_STEPS_PER_CHOICE = 20_000
_TEMPERATURE = 0.15  # divided by the loops and units, as each has that share of the loss
_SIZING_TOLERANCE = 1e-5  # while annealing, as a share of the loss
_FINAL_SIZING_TOLERANCE = 1e-9
_SHARE_OF_THE_GAP = 0.9  # The rest is for rounding between the power flows.
_SECONDS_PER_SITE_SET = 1e-9  # The scan is never quicker than this.
_SITE_SETS_PER_BATCH = 5e6
_SITE_SETS_AS_DEAR_AS_A_TREE = 1000
_FEW_SITE_SETS = 10**6
_FIRST_BOXES = 3000
_MOST_BOXES = 3_000_000
_MOST_TREES_WITHOUT_SITES = 10**6
_AIMED_SHARES = (0.6, 0.75, 0.85, 0.92, 0.97)  # of the best loss, where a proof is out of reach


def minimises_loss_alone(study: Study, _: Settings) -> bool:
    """Say whether the objective is the loss, with no cap but one on the operations."""
    objective = study.objective
    has_other_caps = bool(set(objective.caps) - {OPERATIONS} or objective.formula_caps)
    return objective.name == "loss" and not has_other_caps


class Placer:
    """One thread's annealing and scan. What it finds counts once the evaluator has scored it."""

    def __init__(self, run: Strategy, thread: int) -> None:
        self._choice = cast(Choice, run.study.choice)
        self.progress = run.progress
        self.search = run.search(thread)
        self.siting = siting_of(run.circuit, self._choice)
        self.sizer = new_sizer(run.circuit, self.siting, self.search.evaluator.engine)
        self.notes = self.sizer.notes[0]  # the record through which the compiled code is steered
        self.bound = math.inf  # on the loss in all that it has scanned, in per unit
        self._scan = new_scan(self.sizer)
        self._score_of = run.score_of
        self._tolerance = max(_SHARE_OF_THE_GAP * run.settings.gap / 100, RELATIVE_NOISE / 20)

    def offer(self, state: SwitchStates, units: tuple[Unit, ...]) -> None:
        """Score a plan by the evaluator, and make it the incumbent if it is better."""
        self.progress.offer(self._score_of(state, units), state, units)

    def _offer_best(self) -> None:
        if self.notes["best_score"] < math.inf:
            units = owners_units(self.search.circuit, self._choice, self.siting, self.sizer.best)
            self.offer(self.sizer.best_state, units)

    def anneal(self, steps_per_choice: int) -> None:
        """Anneal from the incumbent's switches, and from sites drawn at random."""
        is_new = self.sizer.kinds["own_site"] == NOWHERE
        unit_count = int(is_new.sum())
        site_count = self.notes["open_site_count"]
        self.sizer.sites[is_new] = self.search.rng.choice(site_count, unit_count, replace=False)
        self.notes["tolerance"] = _SIZING_TOLERANCE
        choices = max(unit_count + count_loops(self.search.circuit), 1)
        state = np.asarray(self.progress.state)
        anneal(self.search, self.sizer, state, steps_per_choice * choices, _TEMPERATURE / choices)
        self.size_exactly()

    def size_exactly(self) -> None:
        """Offer the best plan with its best sizes. The searches stop at sizes that are near."""
        if self.notes["best_score"] < math.inf:
            self.sizer.sites[:] = self.sizer.best["site"]
            self.notes["tolerance"] = _FINAL_SIZING_TOLERANCE
            anneal(self.search, self.sizer, self.sizer.best_state, 0, _TEMPERATURE)
        self._offer_best()

    def scan(self, states: SwitchStateRows, *, with_sites: bool, aim_kw: float) -> bool:
        """Scan for a plan below both the incumbent and `aim_kw`, and say if that got through."""
        cutoff = min(self.progress.value, aim_kw) / KW_PER_UNIT
        if cutoff < math.inf:
            cutoff -= abs(cutoff) * self._tolerance
        self.notes["cutoff"] = cutoff
        self.notes["tolerance"] = self._tolerance
        self.notes["unproven"] = math.inf
        is_complete = scan_trees(self.sizer, self._scan, states, with_sites)
        self.bound = min(self.bound, self.notes["cutoff"], self.notes["unproven"])
        self._offer_best()
        return is_complete


class PlacingWithProof(Strategy):
    """Anneals, scans with ever more boxes, and anneals on if the scan is out of reach."""

    prover = "placement search"

    def run(self) -> None:
        self._placers = [Placer(self, thread) for thread in range(self.threads)]
        self._enumeration = self.enumeration()
        supervise(self.progress, self._work)

    def _work(self) -> None:
        first = self._placers[0]
        nearest = nearest_radial_state(self.circuit)
        for state, units in (Start(nearest), *self.starts):
            first.offer(state, units)
        if self.circuit.operations(nearest) > self.study.max_operations:
            self.progress.raise_bound(math.inf)
            return
        first.search.exchange.descend(nearest)
        self.progress.raise_bound(spread_bound_kw(self.circuit, first.siting))
        self._anneal(_FIRST_STEPS_PER_CHOICE)

        can_scan_without_sites = self._enumeration.count <= _MOST_TREES_WITHOUT_SITES
        # The quick bound comes first, so that more time never ends with a weaker one.
        if can_scan_without_sites and self._site_sets > _FEW_SITE_SETS:
            self._scan(with_sites=False)
        if self._scan_with_ever_more_boxes():
            return
        if can_scan_without_sites and not self._is_settled():
            self._scan(with_sites=False)
        self._scan_for_ever_higher_bounds()
        steps_per_choice = _FIRST_STEPS_PER_CHOICE
        while not self._is_settled():
            steps_per_choice = min(2 * steps_per_choice, _MOST_STEPS_PER_CHOICE)
            self._anneal(steps_per_choice)

    def _scan_with_ever_more_boxes(self) -> bool:
        """Scan until the plan is proven. Return False if a scan could not be finished."""
        most_boxes = _FIRST_BOXES
        while most_boxes <= _MOST_BOXES and not self._is_settled():
            for placer in self._placers:
                placer.notes["most_boxes"] = most_boxes
            if not self._scan(with_sites=True):
                return False
            most_boxes *= 10
        return True

    def _scan_for_ever_higher_bounds(self) -> None:
        """Prove what bound there is time for. A scan is the quicker, the lower it aims."""
        for placer in self._placers:
            placer.notes["most_boxes"] = _FIRST_BOXES
        for share in _AIMED_SHARES:
            aim_kw = share * self.progress.value
            if self._is_settled() or aim_kw == math.inf:
                return
            if aim_kw > self.progress.bound and not self._scan(with_sites=True, aim_kw=aim_kw):
                return

    @property
    def _site_sets(self) -> int:
        """In how many ways the generators and the capacitors can be put at different sites."""
        choice = cast(Choice, self.study.choice)
        site_count = int(self._placers[0].notes["open_site_count"])
        for_generators = math.comb(site_count, choice.generators)
        for_capacitors = math.comb(site_count - choice.generators, choice.capacitors)
        return for_generators * for_capacitors

    def _is_settled(self) -> bool:
        is_spent = self._placers[0].search.evaluator.spent
        return is_spent or self.progress.proven_within(self.settings.gap)

    def _anneal(self, steps_per_choice: int) -> None:
        """Anneal once in each thread."""
        if self.engines.annealing.applies():
            with ThreadPoolExecutor(len(self._placers)) as pool:
                list(pool.map(lambda placer: placer.anneal(steps_per_choice), self._placers))

    def _scan(self, *, with_sites: bool, aim_kw: float = math.inf) -> bool:
        """Scan all configurations, and say whether that got through.

        The bound is then the least that any thread could not rule out, and at most `aim_kw`.
        """
        site_sets = self._site_sets if with_sites else 0
        if site_sets > self.clock.seconds_left / _SECONDS_PER_SITE_SET:
            return False
        workers: list[Worker] = []
        for placer in self._placers:
            placer.bound = math.inf
            workers.append(partial(placer.scan, with_sites=with_sites, aim_kw=aim_kw))
        batch_size = max(1, int(_SITE_SETS_PER_BATCH / (site_sets + _SITE_SETS_AS_DEAR_AS_A_TREE)))
        is_complete = self._enumeration.run(self.clock, workers, batch_size)
        for placer in self._placers:
            placer.size_exactly()
        if is_complete:
            self.progress.raise_bound(KW_PER_UNIT * min(placer.bound for placer in self._placers))
        return is_complete
