"""The plain baselines: branch exchange alone, random search and a genetic algorithm.

A row of genes holds one choice for each loop, and for each unit that is to be placed. The methods
return nothing, since the evaluator keeps the best configuration that it has scored.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.native.arrays import Array, IntegerRows
from hybrid_recon.heuristics.parameters import Parameters, count, positive, share
from hybrid_recon.heuristics.search import Search

_SAMPLES_PER_BATCH = 250


@dataclass(frozen=True)
class RandomParameters(Parameters):
    samples: int = count(10_000)


@dataclass(frozen=True)
class GeneticParameters(Parameters):
    population: int = count(50, least=2, most=100_000)
    iterations: int = count(200)
    crossover: float = share(0.9)  # the chance that a child has genes of both parents
    mutations: float = positive(1.0)  # genes drawn anew in a child, on average


def run_branch_exchange(search: Search, _: Parameters) -> None:
    """Descend from the warm start, or from a random tree, until no single exchange helps."""
    start = search.decode(search.first_genes(1)[0])
    _score, local_optimum = search.exchange.descend(start, thorough=True)
    search.end_iteration(local_optimum)


def run_random(search: Search, parameters: RandomParameters) -> None:
    """Evaluate configurations that are drawn uniformly from each loop. Refinement takes each."""
    batch_size = 1 if search.refining else _SAMPLES_PER_BATCH
    for done in range(0, parameters.samples, batch_size):
        if search.evaluator.spent:
            return
        genes = search.random_genes(min(batch_size, parameters.samples - done))
        scores, _ = search.evaluate_genes(genes)
        search.end_generation(genes, scores)


def run_genetic(search: Search, parameters: GeneticParameters) -> None:
    """Evolve a population by binary tournaments and uniform crossover. Its best member survives."""
    genes = search.first_genes(parameters.population)
    scores, _ = search.evaluate_genes(genes)
    for _generation in range(parameters.iterations):
        if search.evaluator.spent:
            return
        mothers, fathers = tournament_winners(search.rng, scores, couples=len(genes) - 1)
        children = breed(
            search, genes[mothers], genes[fathers], parameters.crossover, parameters.mutations
        )
        child_scores, _ = search.evaluate_genes(children)
        elite = np.argmin(scores)
        genes = np.vstack([genes[elite], children])
        scores = np.append(scores[elite], child_scores)
        search.end_generation(genes, scores)


def tournament_winners(rng: np.random.Generator, costs: Array, couples: int) -> IntegerRows:
    """Choose couples of parents, as two rows of indices into `costs`.

    Each parent is the one with the lower cost of two that are drawn at random.
    """
    one, other = rng.integers(len(costs), size=(2, 2, couples))
    return np.where(costs[one] <= costs[other], one, other)


def breed(
    search: Search, mothers: IntegerRows, fathers: IntegerRows, crossover: float, mutations: float
) -> IntegerRows:
    """Make a child of each mother and the father in the same row.

    With the chance `crossover`, a child takes each gene from either parent alike. Otherwise it
    copies its mother. Then `mutations` of its genes, on average, are drawn anew.
    """
    child_count, gene_count = mothers.shape
    is_fathers_gene = search.rng.random(mothers.shape) < 0.5
    is_crossed = search.rng.random((child_count, 1)) < crossover
    is_mutated = search.rng.random(mothers.shape) < mutations / gene_count
    inherited = np.where(is_crossed & is_fathers_gene, fathers, mothers)
    return np.where(is_mutated, search.random_genes(child_count), inherited)
