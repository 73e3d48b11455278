"""Placing units over more load cases than the sizing can hold at once. Nothing bounds that.

The units are placed for the means of a few clusters of rows, and each plan is then scored in every
row. A row in which a plan breaks a limit joins the clusters as it is, and lasts no hours there.
"""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.clusters import clustered, find_clusters
from hybrid_recon.engine.circuit.load_cases import FEW_CASES, cases_of
from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.circuit.units import generation_factors, with_placed
from hybrid_recon.engine.evaluation.evaluator import scanner
from hybrid_recon.engine.study.measures import LOSS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise, watching
from hybrid_recon.solving.strategies.strategy import Start, Strategy

MOST_CASES_TIMES_NODES = 4000  # for a proof, unless the load cases are few
_FIRST_CLUSTERS = 6
_MOST_CLUSTERS = 48
_TIME_FOR_A_ROUND = 0.25  # as a share of what is left
_GAP_OF_A_ROUND = 0.5  # in percent. The means are no more exact than that.
_NO_BOUND = (
    f"placing units has a bound only for up to {FEW_CASES} load cases, or while load cases times "
    f"buses are at most {MOST_CASES_TIMES_NODES:,}"
)


def has_too_many_cases(study: Study, _: Settings) -> bool:
    """Say whether a study has too many load cases for units to be sized in all at once."""
    size = study.circuit.case_count * len(study.circuit.nodes)
    return study.has_many_cases and size > MOST_CASES_TIMES_NODES


class PlacingByClusters(Strategy):
    """Places units for ever more clusters, and keeps the plan that is best in all rows."""

    def run(self) -> None:
        supervise(self.progress, self._work)
        self.progress.withhold([_NO_BOUND])

    def _work(self) -> None:
        for start in (Start(nearest_radial_state(self.circuit)), *self.starts):
            self.progress.offer(self.score_of(*start), *start)
        cases = cases_of(self.circuit)
        factors = generation_factors(self.circuit)
        # The flows without units do not show how the rows differ for a placed generator.
        spread_by_factor = np.sqrt(cases.sizes.mean()) * factors
        cases = replace(cases, points=np.column_stack([cases.points, spread_by_factor]))
        guards = {cases.heaviest}
        count = _FIRST_CLUSTERS
        while count <= _MOST_CLUSTERS and not self.clock.stopped and self.clock.budget_left != 0:
            means = clustered(cases, find_clusters(cases, count), guards)
            # The step may prove its plan as if the means were rows, since its bound is not used.
            means = replace(means, rows=np.maximum(means.rows, 0))
            plan = self._plan_for(replace(self.study, circuit=replace(self.circuit, cases=means)))
            if plan is None:
                return
            self.progress.offer(self.score_of(*plan), *plan)
            worst = self._most_violated_case(plan)
            if worst is None or worst in guards:
                count *= 2
            else:
                guards.add(worst)

    def _plan_for(self, study: Study) -> Start | None:
        """Solve a study of a few load cases in a share of the time, from the best plan so far."""
        stage = self.stage(_TIME_FOR_A_ROUND)
        settings = replace(self.settings, gap=max(self.settings.gap, _GAP_OF_A_ROUND))
        with watching(None):
            self.solve_step(study, settings, stage, (Start(self.incumbent(), self.progress.units),))
        _, state, units = stage.incumbent()
        return None if state is None else Start(state, units)

    def _most_violated_case(self, plan: Start) -> int | None:
        """Find the load case in which a plan breaks the limits most, if it breaks any."""
        by_case = scanner(with_placed(self.circuit, plan.units), [LOSS]).by_case(plan.state)
        return int(by_case.violation.argmax()) if by_case.violation.any() else None
