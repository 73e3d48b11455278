"""The rules that the ant colonies share.

An item is what an ant can choose, such as a switch, and its tour is the items that it chose.
τ is an item's pheromone, and η its desirability, which says how good it looks by itself.
"""

import numpy as np

from hybrid_recon.engine.native.arrays import Floats, IntegerRows, Integers
from hybrid_recon.engine.native.jit import inner, kernel

# Attractions are held between these, so that none vanishes and their sum stays finite.
LEAST_ATTRACTION = 1e-200
MOST_ATTRACTION = 1e200
LEAST_COST = 1e-12  # A tour's cost is raised to this, since the rules divide by it.


@inner
def attraction(pheromone: float, desirability: float, alpha: float, beta: float) -> float:
    """Return τ^α · η^β, to which the probability of choosing an item is proportional."""
    return pheromone**alpha * desirability**beta


@kernel
def roulette(weights: Floats, count: int, draw: float) -> int:
    """Pick one of the first `count` indices, with a probability proportional to its weight.

    `draw` is uniform between 0 and 1. If all the weights are 0, it picks index 0.
    """
    total = 0.0
    for index in range(count):
        total += weights[index]
    remainder = draw * total
    picked = 0
    for index in range(count):
        if weights[index] > 0:
            picked = index  # If rounding leaves a remainder at the end, the last one stands.
            remainder -= weights[index]
            if remainder < 0:
                break
    return picked


def evaporate_and_reinforce(pheromone: Floats, items: Integers, rate: float, target: float) -> None:
    """Apply τ ← (1 − rate) τ + rate · target to the items. Elsewhere τ only evaporates."""
    pheromone *= 1 - rate
    pheromone[items] += rate * target


def deposit(pheromone: Floats, tours: IntegerRows, amounts: Floats) -> None:
    """Apply τ ← τ + Σ Δτ: each ant adds its amount to every item in its row of `tours`."""
    np.add.at(pheromone, tours, amounts[:, None])


def same_tour(tours: IntegerRows) -> bool:
    """Say whether a colony has stagnated: it has several ants, and all chose the same items."""
    items = np.sort(tours, axis=1)
    return len(tours) > 1 and bool((items == items[0]).all())
