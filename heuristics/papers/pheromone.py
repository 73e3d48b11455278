"""The rules that the ant colonies share."""

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Floats
from hybrid_recon.engine.native.jit import inner, kernel


@inner
def attraction(pheromone: float, desirability: float, alpha: float, beta: float) -> float:
    """τ^α · η^β, to which the probability of a choice is proportional."""
    return pheromone**alpha * desirability**beta


@kernel
def roulette(weights: Floats, count: int, draw: float) -> int:
    """One of the first `count` indices, with odds proportional to its weight."""
    total, last = 0.0, 0
    for index in range(count):
        total += weights[index]
    left = draw * total
    for index in range(count):
        if weights[index] > 0:
            left, last = left - weights[index], index
            if left < 0:
                break
    return last


def evaporate_and_reinforce(pheromone: Array, items: Array, rate: float, target: float) -> None:
    """τ ← (1 − rate) τ + rate · target on the items. Elsewhere it only evaporates."""
    pheromone *= 1 - rate
    pheromone[items] += rate * target


def deposit(pheromone: Array, tours: Array, amounts: Array) -> None:
    """τ ← τ + Σ Δτ: every ant adds its amount to each item of its tour (one row for each)."""
    np.add.at(pheromone, tours, amounts[:, None])


def same_tour(tours: Array) -> bool:
    """The stagnation rule: several ants, and all chose the same items."""
    items = np.sort(tours, axis=1)
    return len(tours) > 1 and bool((items == items[0]).all())
