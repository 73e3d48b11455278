"""From a user's options to the objective that the evaluator and the MILP read."""

import math

from hybrid_recon.engine.measures import AMP_KM, KM, OPERATIONS, TRANSIT
from hybrid_recon.engine.objective import Objective
from hybrid_recon.errors import require_choice, require_number


def objective_of(
    name: str = "loss",
    price_per_amp_km: float = 1.0,
    price_per_km: float = 100.0,
    transit_limit_kw: float | None = None,
    max_operations: int | None = None,
) -> Objective:
    require_choice("--objective", name, ("loss", "cost"))
    require_number("--price-per-amp-km", price_per_amp_km, least=0)
    require_number("--price-per-km", price_per_km, least=0)
    require_number("--transit-limit-kw", transit_limit_kw, above=0)
    require_number("--max-operations", max_operations, least=0, whole=True)
    objective = Objective()
    if name == "cost":
        objective = Objective({AMP_KM: price_per_amp_km, KM: price_per_km}, name=name)
    most = math.inf if max_operations is None else float(max_operations)
    return objective.capped(OPERATIONS, most).capped(TRANSIT, transit_limit_kw or math.inf)
