"""Minimising a maximum, such as the highest loading, by a limit on it that moves down.

The objective is w·M + R, where M is the maximum, w its weight, and R the rest: a sum of other
measures, which may be empty. A cap on M is the same as tighter limits at each bus or branch, and
under those the usual proofs work. If R is at least r wherever M keeps the last cap, then a better
plan has M < (best − r) / w. That is the next cap, until nothing keeps it.

In a sum with other measures, an index of reliability by sections takes the place of the maximum,
since the tree has a bound for a cap on it too.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from hybrid_recon.engine.circuit.topology import has_choice, nearest_radial_state
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.measures import LOSS
from hybrid_recon.engine.study.measures.measure import Measure
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.solving.running.settings import ANY_PLAN, Settings
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.strategy import Start, Strategy, has_milp_bound

_USUAL_GAP = 0.01
_SHARE_OF_THE_GAP = 0.9  # The rest is for rounding.
_NUDGE = 1e-9  # a share by which a cap is moved, to take a plan in or to leave it out
_LEAST_SECONDS_FOR_THE_LOSS = 5.0
_SECONDS_OF_A_SLOW_STEP = 0.7
_MOST_SECONDS_OF_A_STEP = 5.0
_NARROWEST_RANGE_TO_BISECT = 4  # in gaps


def minimises_a_maximum(study: Study, _: Settings) -> bool:
    """Say whether the objective has a measure that a cap can move down, and the rest a bound."""
    return bool(_capped_in_turn(study)) and has_choice(study.circuit) and has_milp_bound(study)


def _capped_in_turn(study: Study) -> Measure | None:
    """Return the measure M of a study's objective, if it has one."""
    maxima = [measure for measure in study.objective.weighted if measure in MOVING_LIMITS]
    indices = [measure for measure in study.objective.weighted if measure in study.by_sections]
    if maxima or study.minimises_by_sections:
        return next(iter(maxima), None)
    return next(iter(indices), None)


class MovingLimit(Strategy):
    """Proves an objective with a maximum by a series of solves under caps on it."""

    prover = "moving limit"

    def run(self) -> None:
        self._maximum = cast(Measure, _capped_in_turn(self.study))
        self._rest = dict(self.study.objective.weights)
        self._weight = self._rest.pop(self._maximum)
        self._floor = self._maximum.at_sources(self.circuit)  # M is never below it.
        supervise(self.progress, self._work)

    def _work(self) -> None:
        self._search = self.search()
        for start in (Start(nearest_radial_state(self.circuit)), *self.starts):
            self._search.exchange.descend(start.state)
        self._search.iterate(self.incumbent())
        # A proof to a very small gap may never end, and must not cost the bound of a usual one.
        if self.settings.gap < _USUAL_GAP:
            self._prove_within(_USUAL_GAP)
        self._prove_within(self.settings.gap)
        if not self._rest and self.progress.value < math.inf:
            self._break_ties_by_loss()

    def _prove_within(self, gap: float) -> None:
        self._gap = gap
        if not self._rest:
            self._bisect()
        self._lower_the_cap()

    def _break_ties_by_loss(self) -> None:
        """Find the least loss among the configurations whose maximum is as low as the best."""
        cap = self._maximum_of(self.incumbent()) * (1 + _NUDGE)
        most_s = max(_LEAST_SECONDS_FOR_THE_LOSS, self.clock.seconds)
        self._solve_under_cap({LOSS: 1.0}, cap, self.settings.gap, most_s)

    @property
    def _is_done(self) -> bool:
        is_spent = self._search.evaluator.spent or self.clock.budget_left == 0
        return is_spent or self.progress.proven_within(self._gap)

    @property
    def _target(self) -> float:
        """The value that a plan must beat to matter. It is NaN while no plan is known."""
        return self.progress.value - _SHARE_OF_THE_GAP * self.progress.allowance(self._gap)

    def _bisect(self) -> None:
        """Narrow the range of a maximum without a rest from both sides, while that is quick.

        A cap far too low is soon refuted, which raises the floor. Near the optimum a step costs as
        much as the last proof, so the bisection ends once its steps get slow.
        """
        while not self._is_done and self.progress.value < math.inf:
            ceiling = self._target / self._weight
            narrowest = _NARROWEST_RANGE_TO_BISECT * self.progress.allowance(self._gap)
            if self._weight * (ceiling - self._floor) <= narrowest:
                return
            cap = (self._floor + ceiling) / 2
            step = self._solve_under_cap({LOSS: 1.0}, cap, ANY_PLAN, _MOST_SECONDS_OF_A_STEP)
            if step.bound == math.inf:
                self._floor = cap
                self.progress.raise_bound(self._weight * cap)
            elif step.value == math.inf:
                return
            if step.clock.seconds > _SECONDS_OF_A_SLOW_STEP:
                return

    def _lower_the_cap(self) -> None:
        """Lower the cap on M until nothing keeps it, and raise the bound on the way.

        The bound is the lower of two: one on the plans over the cap, and one on those within it.
        """
        cap = self.study.objective.cap(self._maximum)
        bound_over_cap = math.inf
        least_rest = -math.inf if self._rest else 0.0  # of the plans within the cap
        while True:
            needed_cap = (self._target - least_rest) / self._weight
            if needed_cap < cap:
                cap = needed_cap
                bound_over_cap = min(bound_over_cap, self._target)
            if cap < self._floor:  # No plan is within the cap.
                self.progress.raise_bound(bound_over_cap)
                return
            bound_within_cap = least_rest + self._weight * self._floor
            self.progress.raise_bound(min(bound_over_cap, bound_within_cap))
            if self._is_done:
                return
            step = self._minimise_the_rest(cap)
            if step.value == math.inf:
                if step.bound == math.inf:
                    self.progress.raise_bound(bound_over_cap)
                return
            if self._rest:
                least_rest = max(least_rest, step.bound)
                cap = self._maximum_of(np.asarray(step.state)) * (1 - _NUDGE)
                bound_over_cap = min(bound_over_cap, least_rest + self._weight * cap)

    def _minimise_the_rest(self, cap: float) -> Progress:
        """Solve for the least R under a cap on M. Without a rest, any such plan will do."""
        if self._rest:
            return self._solve_under_cap(self._rest, cap, self._gap / 2)
        return self._solve_under_cap({LOSS: 1.0}, cap, ANY_PLAN)

    def _maximum_of(self, state: SwitchStates) -> float:
        """Return M for a configuration, or infinity if its power flow has no solution."""
        solved = self._search.evaluator.solved(state)
        return float(self._maximum.value(solved)) if solved else math.inf

    def _solve_under_cap(
        self, weights: dict[Measure, float], cap: float, gap: float, most_s: float = math.inf
    ) -> Progress:
        """Minimise a weighted sum under a cap on M, and then descend on the true objective."""
        study = self.study.minimising(weights).capped(self._maximum, cap)
        stage = self.stage(most_s=most_s)
        self.solve_step(study, replace(self.settings, gap=gap), stage, (Start(self.incumbent()),))
        if stage.state is not None:
            self._search.exchange.descend(stage.state)
        return stage
