"""The most reliable configuration within the limits, by the search on supply paths.

A bus's outages depend on its own path alone. So a forest's outages, plus each unfed bus's on the
best path that it has left, bound every configuration that contains the forest.
"""

import math

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.measures import ENS, SAIDI, SAIFI
from hybrid_recon.models.exact.supply import SupplySearch

RELIABILITY = {ENS, SAIDI, SAIFI}


class ReliabilitySearch(SupplySearch):
    """For a weighted sum of `RELIABILITY`, with all buses fed."""

    def prove(self, evaluator: Evaluator, gap_percent: float, most_work: float) -> float:
        """A bound, which closes the gap if the search got to its end."""
        self._minimised, self._wants_all, self._gap_percent = ENS, False, gap_percent
        return self._cutoff if self._search(evaluator, -math.inf, most_work) else -math.inf

    @property
    def _cutoff(self) -> float:
        return self._evaluator.progress.cutoff(self._gap_percent)

    def _begin(self, evaluator: Evaluator) -> None:
        super()._begin(evaluator)
        weight, weights = evaluator.study.objective.weight, self._growth.outage_weights
        demand_mw, customers = (self._circuit.nodes[n] for n in ("demand_mw", "customer_share"))
        weights["outage_hours"] = weight(ENS) * demand_mw + weight(SAIDI) * customers
        weights["failures"] = weight(SAIFI) * customers

    def _worth_taking(self, found: Array) -> Array:
        """Those that leave the bound below the cutoff. The one that raises it least comes first."""
        least = np.full(len(self._groups), np.inf)
        np.minimum.at(least, found["group"], found["outages"])
        bound = self._growth.forests_outages[0] + least[least < np.inf].sum()
        rises = _along_paths(found["outages"] - least[found["group"]], found["before"])
        is_kept = bound + rises < self._cutoff
        kept, new_index = found[is_kept], np.append(np.cumsum(is_kept) - 1, -1)
        kept["before"] = new_index[kept["before"]]
        kept["cost"], kept["margin"] = 0, -rises[is_kept]
        return kept


def _along_paths(values: Array, before: Array) -> Array:
    """For each path, the sum over its steps. Each round doubles the steps that a sum covers."""
    sums, before = np.append(values, 0), np.append(before, -1)
    while (before >= 0).any():
        sums, before = sums + sums[before], before[before]
    return sums[:-1]
