"""A maximum is a limit that moves.

For w·M + R, with M a maximum and R a sum: if R is at least r wherever M keeps the last cap, a
better plan has M < (best − r) / w. That is the next cap, until nothing keeps it.
"""

import math
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.topology import has_choice, nearest_radial_state
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import LOSS, Measure
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.solving.running.settings import ANY_PLAN, Settings
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.by_parts import prover_for
from hybrid_recon.solving.strategies.hybrid import Hybrid
from hybrid_recon.solving.strategies.strategy import Start, Strategy

_USUAL_GAP = 0.01
_SHARE_OF_THE_GAP = 0.9
_JUST = 1e-9  # a share by which a cap is moved, to take a plan in or leave it out
_LEAST_SECONDS_FOR_THE_LOSS = 5.0
_SECONDS_OF_A_SLOW_STEP, _MOST_SECONDS_TO_BISECT = 0.7, 5.0  # for one step


class MovingLimit(Strategy):
    methods, takes = ("hybrid", "milp"), (Feature.LOAD_CASES,)

    @classmethod
    def is_meant_for(cls, study: Study, settings: Settings) -> bool:
        has_maximum = bool(MOVING_LIMITS & {*study.objective.weighted})
        return has_maximum and has_choice(study.circuit) and Hybrid.is_meant_for(study, settings)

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
        self._floor = self._maximum.at_sources(self.circuit)  # M is never below it.
        # A proof to a very small gap may never end, and must not cost the bound of a usual one.
        for gap in sorted({max(self.settings.gap, _USUAL_GAP), self.settings.gap}, reverse=True):
            self._gap = gap
            if not self._rest:
                self._bisect()
            self._tighten()
        if not self._rest and self.progress.value < math.inf:  # The lower loss decides.
            most_s = max(_LEAST_SECONDS_FOR_THE_LOSS, self.clock.seconds)
            cap = self._maximum_of(self.incumbent()) * (1 + _JUST)
            self._solve({LOSS: 1.0}, cap, self.settings.gap, most_s)

    @property
    def _is_done(self) -> bool:
        is_spent = self._search.evaluator.spent or self.clock.budget_left == 0
        return is_spent or self.progress.proven_within(self._gap)

    @property
    def _target(self) -> float:
        """A plan must be below this to matter. It is NaN while none is known."""
        return self.progress.value - _SHARE_OF_THE_GAP * self.progress.allowance(self._gap)

    def _bisect(self) -> None:
        """For a maximum alone, since a cap far too low is soon refuted. It raises the floor.

        Near the optimum a step costs as much as the last proof, so it ends once steps get slow.
        """
        while not self._is_done and self.progress.value < math.inf:
            ceiling = self._target / self._weight
            if self._weight * (ceiling - self._floor) <= 4 * self.progress.allowance(self._gap):
                return
            cap = (self._floor + ceiling) / 2
            found = self._solve({LOSS: 1.0}, cap, ANY_PLAN, _MOST_SECONDS_TO_BISECT)
            if found.bound == math.inf:
                self._floor = cap
                self.progress.raise_bound(self._weight * cap)
            elif found.value == math.inf:
                return
            if found.clock.seconds > _SECONDS_OF_A_SLOW_STEP:
                return

    def _tighten(self) -> None:
        """Lower the cap on M until nothing keeps it. No plan over the cap is below `above`."""
        weight, cap = self._weight, self.study.objective.cap(self._maximum)
        least_rest, above = (-math.inf if self._rest else 0.0), math.inf
        rest, gap = (self._rest, self._gap / 2) if self._rest else ({LOSS: 1.0}, ANY_PLAN)
        while True:
            if (needed := (self._target - least_rest) / weight) < cap:
                cap, above = needed, min(above, self._target)
            below = math.inf if cap < self._floor else least_rest + weight * self._floor
            self.progress.raise_bound(min(above, below))
            if self._is_done or cap < self._floor:
                return
            found = self._solve(rest, cap, gap)
            if found.value == math.inf:
                self.progress.raise_bound(above if found.bound == math.inf else -math.inf)
                return
            if self._rest:
                least_rest = max(least_rest, found.bound)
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
        if stage.state is not None:
            self._search.exchange.descend(stage.state)
        return stage
