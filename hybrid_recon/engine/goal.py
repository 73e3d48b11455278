"""What is minimised, and under which caps. The evaluator and the MILP read the same goal."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Goal:
    """Prices of the objective's terms, and caps beside the network's own limits."""

    per_kw_loss: float = 1.0
    per_amp_km: float = 0.0
    per_km: float = 0.0
    per_operation: float = 0.0
    per_shed_kw: float = 0.0  # of priority-weighted load
    max_operations: float = math.inf
    max_ens_mwh: float = math.inf
    max_shed_kw: float = math.inf
    max_transit_kw: float = math.inf
    may_shed: bool = False  # whether buses may be left unfed

    @property
    def counts_operations(self) -> bool:
        """Whether the objective is just the number of operations, and so a whole number."""
        others = self.per_kw_loss, self.per_amp_km, self.per_km, self.per_shed_kw
        return self.per_operation == 1 and not any(others)
