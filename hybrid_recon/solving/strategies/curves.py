"""What a part can do with each amount of what the parts share, and the best way to share it out."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.parts import Part
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.network.placing import Unit


class Found(NamedTuple):
    score: float
    state: Array
    units: tuple[Unit, ...] = ()


@dataclass(eq=False)
class Curve:
    """More never hurts, so a bound holds for any smaller amount, and a plan for any larger."""

    part: Part
    plans: dict[int, Found] = field(default_factory=dict)  # by the amount that each uses
    bounds: dict[float, float] = field(default_factory=dict)  # by the amount allowed
    finished: set[float] = field(default_factory=set)  # More time would not help these.

    def add(self, amount: int, found: Found) -> None:
        if amount not in self.plans or found.score < self.plans[amount].score:
            self.plans[amount] = found

    def bound(self, amount: float) -> float:
        """No measure is negative."""
        return max([0.0, *(bound for most, bound in self.bounds.items() if most >= amount)])

    def score(self, amount: float) -> float:
        scores = (found.score for used, found in self.plans.items() if used <= amount)
        return min(scores, default=math.inf)

    def bound_steps(self) -> dict[int, float]:
        """The bound at each amount from which it may be lower."""
        steps = [0, *(int(most) + 1 for most in self.bounds if most < math.inf)]
        return {amount: self.bound(amount) for amount in sorted(steps)}


def share_out(options: list[dict[int, float]], total: float) -> tuple[float, list[int]]:
    """One amount from each, for the least sum of values: a knapsack, by dynamic programming."""
    freely = [min(own, key=own.__getitem__) for own in options]
    if sum(freely) <= total:
        return sum(own[amount] for own, amount in zip(options, freely, strict=True)), freely
    size = int(total) + 1
    least, taken = np.zeros(size), []  # by the amount that may be used so far
    for own in options:
        sums = np.full((len(own), size), np.inf)
        for row, (amount, value) in zip(sums, own.items(), strict=True):
            row[amount:] = least[: max(size - amount, 0)] + value
        least = sums.min(axis=0)
        taken.append(np.array(list(own))[sums.argmin(axis=0)])
    if least[-1] == math.inf:
        return math.inf, [min(own) for own in options]
    amounts: list[int] = []
    for own_taken in reversed(taken):
        amounts.append(int(own_taken[size - 1 - sum(amounts)]))
    return float(least[-1]), amounts[::-1]
