"""How the checker's whole numbers and the objective of the cone programme go together.

The objective is scaled to be about 1. To prove a bound it is the loss. To prove a network
infeasible, the loss has no weight, and the margin of the limits is rewarded instead. Either may
have a slight price σ on each squared current, as a link without resistance would otherwise take
any current for the slightest gain. See "Prices" in docs/certificate.md.
"""

import math
from typing import NamedTuple

from hybrid_recon.checker import PARTS, Claim, Grid
from hybrid_recon.models.certificate.formulation import Objective

_TYPICAL_SHARE_OF_LOAD = 0.15  # that a link carries
_SHARE_FOR_ERRORS = 0.02  # of the way from the bound to the best loss, for each kind of error
_KINDS_OF_ERROR = 3
_MARGIN_REWARD = 10.0
_COST_OF_MOST_CURRENTS = 1e-4  # at the price σ, where the loss has no weight
_LEAST_COST_UNIT = 1e9


class Units(NamedTuple):
    """The scales of one proof."""

    weight: int  # w
    current_price: int  # σ, in the checker's parts
    cost: float  # what an objective of 1 is in the checker's unit, that of λ times MW
    cutoff: float  # an objective at which the checker is expected to rule a subproblem out
    objective: Objective
    power_mw: float  # a typical flow


def units_for(claim: Claim, loss_kw: float | None) -> Units:
    """Choose the scales for proving a claim. `loss_kw` is the best plan's, if there is a plan."""
    grids = [layout.grid for layout in claim.layouts]
    load_mw = max(map(_apparent_load_mw, grids)) or 1.0
    link_count = len(grids[0].loads) - len(grids[0].sources)
    most_currents = link_count * max(float(grid.most_current) for grid in grids) or 1.0  # Σ ℓ
    power_mw = _TYPICAL_SHARE_OF_LOAD * load_mw
    if loss_kw is None or claim.bound_mw is None:
        cost = max(_LEAST_COST_UNIT, most_currents / _COST_OF_MOST_CURRENTS)
        current_price = round(PARTS * cost * _COST_OF_MOST_CURRENTS / most_currents)
        objective = Objective(0.0, current_price / PARTS / cost, -_MARGIN_REWARD)
        return Units(0, current_price, cost, 2 * _COST_OF_MOST_CURRENTS, objective, power_mw)

    loss_mw = loss_kw / 1000
    error_mw = _SHARE_FOR_ERRORS * (loss_mw - float(claim.bound_mw))
    weight, current_price = _weight_and_current_price(grids[0], error_mw, load_mw, most_currents)
    cost = weight * loss_mw
    objective = Objective(weight / cost, current_price / PARTS / cost)
    cutoff = (float(claim.bound_mw) + _KINDS_OF_ERROR * error_mw) / loss_mw
    cutoff += objective.per_current * most_currents
    return Units(weight, current_price, cost, cutoff, objective, power_mw)


def _apparent_load_mw(grid: Grid) -> float:
    """Add up the sizes of what all nodes draw or give at 1 pu."""
    powers = [*grid.loads.values(), *grid.bus_shunts.values()]
    return sum(math.sqrt(power.squared_size()) for power in powers)


def _weight_and_current_price(
    grid: Grid, error_mw: float, load_mw: float, most_currents: float
) -> tuple[int, int]:
    """Choose w and σ such that rounding the prices, and σ itself, each cost about `error_mw`."""
    resistances = [max(float(link.z.real), 0.0) for link in grid.links] or [1.0]
    # A price that is out by e costs about e · flow at a junction, and e² / r in a link.
    finest_price = min(error_mw / load_mw, 1.0)
    added_resistance = 0.0
    if min(resistances) == 0:
        added_resistance = error_mw / most_currents
        finest_price = min(finest_price, added_resistance)
    least_resistance = min(resistances) + added_resistance
    finest_price = min(finest_price, math.sqrt(error_mw * least_resistance / len(resistances)))
    weight = 10 ** math.ceil(-math.log10(finest_price))
    return weight, round(added_resistance * weight * PARTS)
