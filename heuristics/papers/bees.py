"""The artificial bee colony of Rao, Narasimham and Ramalingaraju. Equation numbers are theirs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.evaluation.scoring import spent
from hybrid_recon.engine.evaluation.siting import Siting
from hybrid_recon.engine.native.arrays import Array, FloatRows, Floats, IntegerRows, Integers
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.engine.native.layout import Engine
from hybrid_recon.heuristics.encoding import Loops, score_genes
from hybrid_recon.heuristics.parameters import Parameters, count
from hybrid_recon.heuristics.search import Search

# The paper's colony size and cycles, by the number of loops of its three systems.
_PUBLISHED = {3: (30, 20), 5: (50, 100), 15: (300, 500)}


@dataclass(frozen=True)
class BeeParameters(Parameters):
    """By default, the paper's values for the system whose number of loops is nearest."""

    colony: int | None = count(None, least=4, most=100_000)
    iterations: int | None = count(None)
    limit: int | None = count(None)  # failed trials before a source is left; sources × loops

    def usual(self, loops: int) -> dict[str, Any]:
        colony, cycles = _PUBLISHED[min(_PUBLISHED, key=lambda size: abs(size - loops))]
        sources = (self.colony or colony) // 2
        return {"colony": colony, "iterations": cycles, "limit": max(sources * loops, 1)}


def run_bees(search: Search, parameters: BeeParameters) -> None:
    used, rng = vars(parameters.for_loops(len(search.gene_sizes))), search.rng
    sources = used["colony"] // 2
    search.evaluator.evaluate(
        nearest_radial_state(search.circuit)
    )  # The paper's first best so far.
    foods, failures = search.first_genes(sources), np.zeros(sources, dtype=np.int64)
    scores = search.evaluate_genes(foods)[0]

    def send(bees: Array) -> None:
        draws = rng.random((sources, 3))
        encoding = search.loops, search.evaluator.siting, search.gene_sizes
        _forage(search.evaluator.engine, *encoding, foods, scores, failures, bees, draws)

    for _ in range(used["iterations"]):
        if search.evaluator.spent:
            return
        send(np.arange(sources))  # employed bees
        send(rng.choice(sources, sources, p=onlooker_odds(scores)))
        search.end_generation(foods, scores)
        tired = int(np.argmax(failures))
        if failures[tired] > used["limit"]:  # one scout at most
            foods[tired], failures[tired] = search.random_genes(1)[0], 0
            scores[tired] = search.evaluate_genes(foods[tired : tired + 1])[0][0]


def onlooker_odds(scores: Array) -> Array:
    """Equation 12: in proportion to the fitness, 1 / (1 + loss)."""
    fitness = np.where(scores < 0, 1 - scores, 1 / (1 + abs(scores)))
    return fitness / fitness.sum()


@inner
def neighbour(own: int, other: int, u: float, size: int) -> int:
    """Equation 13: v = x + u (x − x′) with u in [−1, 1], rounded and kept inside the loop."""
    return min(max(int(np.floor(own + u * (own - other) + 0.5)), 0), size - 1)


@kernel
def _forage(
    engine: Engine,
    loops: Loops,
    siting: Siting | None,
    gene_sizes: Integers,
    foods: IntegerRows,
    scores: Floats,
    failures: Integers,
    bees: Integers,
    draws: FloatRows,
) -> None:
    """Each bee changes one gene of its food source, and keeps the change if it is better."""
    sources, size = foods.shape
    for bee in range(len(bees)):
        if spent(engine):
            return
        own, gene = bees[bee], int(draws[bee, 0] * size)
        other = (own + 1 + int(draws[bee, 1] * (sources - 1))) % sources
        old, choices = foods[own, gene], gene_sizes[gene]
        foods[own, gene] = neighbour(old, foods[other, gene], 2 * draws[bee, 2] - 1, choices)
        score = score_genes(engine, loops, siting, foods[own])
        if score < scores[own]:
            scores[own], failures[own] = score, 0
        else:
            foods[own, gene] = old
            failures[own] += 1
