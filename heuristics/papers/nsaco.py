"""The search for a front: NSACO, and PESA-II as its baseline.

NSACO is by Mirhoseini, Hosseini, Ghanbari and Gandomkar 2014; equation numbers are theirs.
PESA-II is by Corne, Jerram, Knowles and Oates 2001.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_recon.engine.native.arrays import Array, FloatRows, Floats, IntegerRows
from hybrid_recon.engine.native.jit import kernel
from hybrid_recon.engine.native.layout import EdgeTable
from hybrid_recon.heuristics.baselines import breed
from hybrid_recon.heuristics.encoding import (
    Loops,
    begin,
    close_tie,
    exchange,
    extra_operations,
    may_open,
)
from hybrid_recon.heuristics.papers.pheromone import deposit, roulette
from hybrid_recon.heuristics.parameters import Parameters, count, exponent, positive, share
from hybrid_recon.heuristics.search import Search

_FOR_16_BUSES = {
    "ants": 8,
    "iterations": 38,
    "alpha": 0.59,
    "beta": 0.15,
    "rho": 0.04,
    "q": 7,
    "k": 5,
}
_FOR_33_BUSES = {
    "ants": 70,
    "iterations": 231,
    "alpha": 0.66,
    "beta": 0.12,
    "rho": 0.06,
    "q": 10,
    "k": 8,
}


@dataclass(frozen=True)
class NsacoParameters(Parameters):
    """By default, the paper's values for its 16-bus system up to 3 loops, else for its 33-bus."""

    ants: int | None = count(None, most=100_000)
    iterations: int | None = count(None)
    alpha: float | None = exponent(None)
    beta: float | None = exponent(None)
    rho: float | None = share(None)
    q: float | None = positive(None)
    k: float | None = positive(None)

    def usual(self, loops: int) -> dict[str, Any]:
        return _FOR_16_BUSES if loops <= 3 else _FOR_33_BUSES


@dataclass(frozen=True)
class PesaParameters(Parameters):
    population: int = count(30, least=2, most=100_000)
    iterations: int = count(543)
    archive: int = count(100)
    divisions: int = count(8)
    crossover: float = share(0.7)
    mutations: float = positive(1.0)


def ranks(points: Array) -> Array:
    """Non-dominated rank from 1. Infeasible ants come last, in order of violation."""
    import moocore

    found = moocore.pareto_rank(np.nan_to_num(points))
    return found - found.min() + 1


def rank_update(
    pheromone: Array, tours: Array, rank: Array, q: float, k: float, rho: float
) -> None:
    """Equations 13, 10 and 11: each ant deposits Q / (K · rank), and then all evaporates."""
    deposit(pheromone, tours, q / (k * rank))
    pheromone *= 1 - rho


def run_nsaco(search: Search, parameters: NsacoParameters) -> None:
    loops, sizes = search.loops, search.loop_sizes
    p = vars(parameters.for_loops(len(sizes)))
    distance = abs(
        np.arange(len(loops.members)) - np.repeat(loops.starts[:-1] + loops.tie_genes, sizes)
    )
    pheromone, weights = np.ones(len(loops.members)), np.empty(sizes.max())
    genes = np.empty((int(p["ants"]), len(sizes)), dtype=np.int64)
    cap = float(search.evaluator.study.max_operations)
    for _ in range(int(p["iterations"])):
        attraction = np.clip(pheromone ** p["alpha"] / (1 + distance) ** p["beta"], 1e-200, 1e200)
        draws = search.rng.random(genes.shape)
        _walk_layers(search.circuit.edges, loops, attraction, weights, draws, cap, genes)
        scores, points = search.evaluate_genes(genes)
        search.archive.add(genes, points)
        search.end_generation(genes, scores)
        if search.evaluator.spent:
            return
        rank_update(pheromone, genes + loops.starts[:-1], ranks(points), p["q"], p["k"], p["rho"])


@kernel
def _walk_layers(
    edges: EdgeTable,
    loops: Loops,
    attraction: Floats,
    weights: Floats,
    draws: FloatRows,
    cap: float,
    genes: IntegerRows,
) -> None:
    """Each ant takes one switch from each loop, among those that keep the network radial."""
    for ant in range(len(genes)):
        spare = cap - begin(edges, loops)
        for layer in range(len(loops.ties)):
            size, middle = close_tie(edges, loops, layer)
            first, choices = loops.starts[layer], loops.starts[layer + 1] - loops.starts[layer]
            for i in range(choices):
                allowed = may_open(edges, loops, loops.members[first + i], size, middle, spare)
                weights[i] = attraction[first + i] if allowed else 0.0
            genes[ant, layer] = roulette(weights, choices, draws[ant, layer])
            opened = loops.members[first + genes[ant, layer]]
            spare -= extra_operations(edges, loops.state, loops.ties[layer], opened)
            exchange(edges, loops.state, loops.up, loops.loop, middle, loops.position[opened])


def run_pesa2(search: Search, parameters: PesaParameters) -> None:
    """Parents come from the archive's least crowded boxes of the objective space."""
    archive, genes = search.archive, search.first_genes(parameters.population)
    for _ in range(parameters.iterations):
        scores, points = search.evaluate_genes(genes)
        archive.add(genes, points)
        search.end_generation(genes, scores)
        if search.evaluator.spent:
            return
        while len(archive.members) > parameters.archive:
            box, crowd = boxes(archive.points, parameters.divisions)
            archive.drop(int(search.rng.choice(np.flatnonzero(box == np.argmax(crowd)))))
        box, crowd = boxes(archive.points, parameters.divisions)
        one, other = search.rng.integers(len(crowd), size=(2, 2, parameters.population))
        won = np.where(crowd[one] <= crowd[other], one, other)
        member = (np.cumsum(crowd) - crowd)[won] + search.rng.integers(crowd[won])
        parents = archive.members[np.argsort(box, kind="stable")[member]]
        genes = breed(search, parents, parameters.crossover, parameters.mutations)


def boxes(points: Array, divisions: int) -> tuple[Array, Array]:
    """Each point's box in a grid over the front, and each occupied box's number of points."""
    scaled = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-12)
    cells = np.minimum(scaled * divisions, divisions - 1).astype(int)
    return np.unique(np.polyval(cells.T, divisions), return_inverse=True, return_counts=True)[1:]
