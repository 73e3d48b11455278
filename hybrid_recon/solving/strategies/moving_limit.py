"""A maximum is a limit that moves.

For w·M + R, with M a maximum and R a sum: if R is at least r wherever M keeps the last cap, a
better plan has M < (best − r) / w. That is the next cap, until nothing keeps it.
"""

import math
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.graph.topology import has_choice, nearest_radial_state
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.measures import LOSS, Measure
from hybrid_recon.engine.objective import MOVING_LIMITS
from hybrid_recon.engine.progress import Progress
from hybrid_recon.engine.study import Feature, Study
from hybrid_recon.solving.settings import Settings
from hybrid_recon.solving.strategies.by_parts import ByParts, prover_for
from hybrid_recon.solving.strategies.hybrid import Hybrid
from hybrid_recon.solving.strategy import Start, Strategy
from hybrid_recon.solving.threads import supervise

_SHARE_OF_THE_GAP = 0.9
_ANY_PLAN = 100.0  # With this gap, the first plan that keeps the cap ends a solve.
_JUST = 1e-9  # a share by which a cap is moved, to take a plan in or leave it out
_LEAST_SECONDS_FOR_THE_LOSS = 5.0


class MovingLimit(Strategy):
    methods, takes = ("hybrid", "milp"), (Feature.LOAD_CASES,)

    @classmethod
    def is_meant_for(cls, study: Study, settings: Settings) -> bool:
        has_maximum = bool(MOVING_LIMITS & {*study.objective.weighted})
        return has_maximum and has_choice(study.circuit) and Hybrid.is_meant_for(study, settings)

    @classmethod
    def variant(cls, study: Study, settings: Settings) -> object:
        return Hybrid.variant(study, settings)

    def rehearse(self, variant: object) -> None:
        ByParts(self.study, self.settings, self.progress).rehearse(variant)

    def run(self) -> None:
        self._rest = dict(self.study.objective.weights)
        (self._maximum,) = MOVING_LIMITS & {*self.study.objective.weighted}
        self._weight = self._rest.pop(self._maximum)
        supervise(self.progress, self._work)

    def _work(self) -> None:
        self._search = self.search()
        for state in (nearest_radial_state(self.circuit), *(own.state for own in self.starts)):
            self._search.exchange.descend(state)
        self._search.iterate(self.incumbent())
        self._tighten()
        if not self._rest and self.progress.value < math.inf:  # The lower loss decides.
            most_s = max(_LEAST_SECONDS_FOR_THE_LOSS, self.clock.seconds)
            cap = self._maximum_of(self.incumbent()) * (1 + _JUST)
            found = self._solve({LOSS: 1.0}, cap, self.settings.gap, most_s)
            if found.state is not None:
                self._search.evaluator.evaluate(found.state)

    def _tighten(self) -> None:
        """M is at least `floor`. Every plan whose M is above `cap` is worth at least `above`."""
        progress, weight, gap = self.progress, self._weight, self.settings.gap
        floor, cap = self._maximum.at_sources(self.circuit), self.study.objective.cap(self._maximum)
        least_rest, above = (-math.inf if self._rest else 0.0), math.inf
        while not self._search.evaluator.spent and self.clock.budget_left != 0:
            target = progress.value - _SHARE_OF_THE_GAP * progress.allowance(gap)
            if (needed := (target - least_rest) / weight) < cap:
                cap, above = needed, min(above, target)
            progress.raise_bound(above if cap < floor else min(above, least_rest + weight * floor))
            if progress.proven_within(gap) or cap < floor:
                return
            # A maximum alone is found by bisection, since a cap far too low is soon refuted.
            is_wide = not self._rest and 4 * progress.allowance(gap) < weight * (cap - floor)
            tried = (floor + cap) / 2 if is_wide and cap < math.inf else cap
            found = self._solve(
                self._rest or {LOSS: 1.0}, tried, gap / 2 if self._rest else _ANY_PLAN
            )
            if found.state is not None:
                self._search.exchange.descend(found.state)
            if found.bound == math.inf:
                floor = tried
                if tried == cap:
                    progress.raise_bound(above)
                    return
            elif found.value == math.inf:
                return
            elif self._rest:
                least_rest = max(least_rest, found.bound)
                progress.raise_bound(min(above, least_rest + weight * floor))
                cap = self._maximum_of(np.asarray(found.state)) * (1 - _JUST)
                above = min(above, least_rest + weight * cap)

    def _maximum_of(self, state: Array) -> float:
        solved = self._search.evaluator.solved(state)
        return float(self._maximum.value(solved)) if solved else math.inf

    def _solve(
        self, weights: dict[Measure, float], cap: float, gap: float, most_s: float = math.inf
    ) -> Progress:
        study = self.study.minimising(weights).capped(self._maximum, cap)
        settings, stage = replace(self.settings, gap=gap), self.stage(most_s=most_s)
        prover = prover_for(study, settings)
        prover(study, settings, stage, (Start(self.incumbent()),)).run()
        return stage
