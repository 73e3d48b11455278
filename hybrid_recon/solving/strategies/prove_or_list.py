"""A maximum or a sum of deviations, where there are few enough configurations to go through.

Its bound settles most such cases at once, but is weak under reverse flow and above 1 pu. So it gets
about as long as the listing would take, and the listing follows if that was not enough.
"""

import math

from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.models.supply.sums import DEVIATIONS
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.hybrid import Hybrid
from hybrid_recon.solving.strategies.listing import Listing
from hybrid_recon.solving.strategies.moving_limit import MovingLimit
from hybrid_recon.solving.strategies.search_and_list import SearchAndList
from hybrid_recon.solving.strategies.strategy import Strategy

_MOST_FLOWS = 3_000_000
_SECONDS_PER_NODE = 6e-8  # of a listed flow
_LEAST_SECONDS = 0.5


class ProveOrList(Strategy):
    takes = (Feature.LOAD_CASES,)

    @classmethod
    def is_meant_for(cls, study: Study, settings: Settings) -> bool:
        """A run under a budget must repeat exactly, so no clock may steer it."""
        is_hard = (MOVING_LIMITS | DEVIATIONS) & {*study.objective.measures}
        if not is_hard or settings.evaluations or not super().is_meant_for(study, settings):
            return False
        return Hybrid.is_meant_for(study, settings) and Listing(study).is_quick(_MOST_FLOWS)

    def run(self) -> None:
        study, settings = self.study, self.settings
        listing_s = _SECONDS_PER_NODE * len(self.circuit.nodes) * Listing(study).flows
        most_s = max(listing_s, _LEAST_SECONDS)
        stage = self.stage(most_s=most_s if self.clock.seconds_left > 3 * most_s else math.inf)
        prover = MovingLimit if MovingLimit.is_meant_for(study, settings) else Hybrid
        first = prover(study, settings, stage, self.starts, self.memory)
        self.evaluators = first.evaluators
        stage.raise_bound(self.progress.bound)
        first.run()
        self.progress.take_over(stage)
        if not stage.clock.seconds_left and not self.clock.stopped:
            SearchAndList(study, settings, self.progress).run()
