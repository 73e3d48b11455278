"""What an independent part can reach with each allowance, and the best way to share allowances out.

An allowance is a part's share of what all parts have together: so many operations, or units.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.parts import IndependentPart
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.network.placing import Unit


class PartPlan(NamedTuple):
    """A configuration of one independent part, with the units that it places, and its score."""

    score: float
    state: SwitchStates
    units: tuple[Unit, ...] = ()


@dataclass(eq=False)
class Curve:
    """The plans and the bounds that are known for one independent part, by its allowance.

    A larger allowance never hurts. So a bound holds for any smaller one, and a plan for any larger.
    """

    part: IndependentPart
    plans: dict[int, PartPlan] = field(default_factory=dict)  # by how much each uses
    bounds: dict[float, float] = field(default_factory=dict)  # by the allowance
    finished: set[float] = field(default_factory=set)  # allowances that more time would not help

    def add(self, used: int, plan: PartPlan) -> None:
        """Keep a plan, if it is the best so far among those that use as much."""
        if used not in self.plans or plan.score < self.plans[used].score:
            self.plans[used] = plan

    def bound(self, allowance: float) -> float:
        """Return the best bound known for an allowance. No measure is negative, so 0 is one."""
        valid = [bound for larger, bound in self.bounds.items() if larger >= allowance]
        return max([0.0, *valid])

    def score(self, allowance: float) -> float:
        """Return the score of the best plan known within an allowance."""
        scores = [plan.score for used, plan in self.plans.items() if used <= allowance]
        return min(scores, default=math.inf)

    def scores(self) -> dict[int, float]:
        """Return each plan's score, by how much it uses."""
        return {used: plan.score for used, plan in self.plans.items()}

    def bound_steps(self) -> dict[int, float]:
        """Return the bound at 0, and at each allowance at which it may step down."""
        steps = [int(allowance) + 1 for allowance in self.bounds if allowance < math.inf]
        return {allowance: self.bound(allowance) for allowance in sorted([0, *steps])}


def share_out(options: list[dict[int, float]], total: float) -> tuple[float, list[int]]:
    """Pick one allowance for each part, within `total` in all, for the least sum of values.

    `options` has each part's value by allowance. Returns the sum, and the allowances.
    """
    favourites = [min(values, key=values.__getitem__) for values in options]
    if sum(favourites) > total:
        return _solve_knapsack(options, int(total))
    pairs = zip(options, favourites, strict=True)
    return sum(values[allowance] for values, allowance in pairs), favourites


def _solve_knapsack(options: list[dict[int, float]], total: int) -> tuple[float, list[int]]:
    """Do what `share_out` does by dynamic programming, adding one part after another."""
    size = total + 1
    least_sum = np.zeros(size)  # of the parts so far, by what they may use together
    picks = []  # for each part, its allowance in each of those sums
    for values in options:
        sums = np.full((len(values), size), np.inf)
        for row, (allowance, value) in zip(sums, values.items(), strict=True):
            row[allowance:] = least_sum[: max(size - allowance, 0)] + value
        least_sum = sums.min(axis=0)
        picks.append(np.array(list(values))[sums.argmin(axis=0)])
    if least_sum[total] == math.inf:
        return math.inf, [min(values) for values in options]

    allowances = []
    left = total
    for pick in reversed(picks):
        allowances.append(int(pick[left]))
        left -= allowances[-1]
    return float(least_sum[total]), allowances[::-1]
