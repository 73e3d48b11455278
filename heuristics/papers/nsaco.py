"""NSACO, the non-dominated sorting ants of Mirhoseini, Hosseini, Ghanbari and Gandomkar 2014.

It searches for a Pareto front. Each loop is one of the paper's layers, and an ant opens one switch
in each. A gene is the index of that switch in its loop, and a point is the row of an ant's
objectives. Pheromone τ lies on the entries of `Loops.members`, so a switch that two loops share
has one value in each. Equation numbers are the paper's.

The paper places no units. Here each gene of a unit is one more layer, with the visibility 1. A
gene with many values, such as a size, has its pheromone on a few *bands* of neighbouring values.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hybrid_recon.engine.native.arrays import FloatRows, Floats, IntegerRows, Integers
from hybrid_recon.engine.native.jit import kernel
from hybrid_recon.engine.native.layout import EdgeTable
from hybrid_recon.heuristics.encoding import (
    Loops,
    exchange,
    extra_operations,
    may_open,
    reset_to_base,
    trace_loop,
)
from hybrid_recon.heuristics.papers.pheromone import (
    LEAST_ATTRACTION,
    MOST_ATTRACTION,
    deposit,
    roulette,
)
from hybrid_recon.heuristics.parameters import Parameters, count, exponent, positive, share
from hybrid_recon.heuristics.search import Search

_BANDS_OF_A_SIZE = 20
_FINEST_UNBANDED = 1000  # A gene with more values than this is a size.
_LOOPS_OF_16_BUSES = 3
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
    """The defaults are the paper's for its 16-bus system up to 3 loops, and else for its 33-bus."""

    ants: int | None = count(None, most=100_000)
    iterations: int | None = count(None)
    alpha: float | None = exponent(None)  # of the pheromone
    beta: float | None = exponent(None)  # of the visibility
    rho: float | None = share(None)  # evaporation
    q: float | None = positive(None)  # an ant deposits Q / (K · rank)
    k: float | None = positive(None)

    def usual(self, loops: int) -> dict[str, Any]:
        return _FOR_16_BUSES if loops <= _LOOPS_OF_16_BUSES else _FOR_33_BUSES


def run_nsaco(search: Search, parameters: NsacoParameters) -> None:
    """Let the ants choose, rank them and update the pheromone. The front is `search.archive`."""
    loops = search.loops
    values = asdict(parameters.for_loops(len(search.gene_sizes)))
    units = _UnitLayers(search.gene_sizes[len(loops.ties) :])
    first_of_units = len(loops.members)  # The units' bands follow the switches in the pheromone.
    distance = np.append(_distances_from_ties(loops), np.zeros(units.band_count, dtype=np.int64))
    pheromone = np.ones(len(distance))
    for _ in range(int(values["iterations"])):
        attraction = attraction_of(pheromone, distance, values["alpha"], values["beta"])
        switch_genes = _send_ants(search, int(values["ants"]), attraction)
        bands, unit_genes = units.choose(search.rng, len(switch_genes), attraction[first_of_units:])
        genes = np.hstack([switch_genes, unit_genes])
        scores, points = search.evaluate_genes(genes)
        search.archive.add(genes, points)
        search.end_generation(genes, scores)
        if search.evaluator.spent:
            return
        tours = np.hstack([loops.starts[:-1] + switch_genes, first_of_units + bands])
        rank_update(pheromone, tours, ranks(points), values["q"], values["k"], values["rho"])


class _UnitLayers:
    """The layers for the units' genes. The bands of all layers are numbered in one sequence."""

    def __init__(self, gene_sizes: Integers) -> None:
        self._gene_sizes = gene_sizes
        self._band_counts = np.where(gene_sizes > _FINEST_UNBANDED, _BANDS_OF_A_SIZE, gene_sizes)
        self.band_count = int(self._band_counts.sum())

    def choose(
        self, rng: np.random.Generator, ant_count: int, attraction: Floats
    ) -> tuple[IntegerRows, IntegerRows]:
        """Let each ant choose a band in each layer, and a gene at random within it. Return both."""
        bands = np.empty((ant_count, len(self._gene_sizes)), dtype=np.int64)
        genes = np.empty_like(bands)
        first_band = 0
        for layer, band_count in enumerate(self._band_counts.tolist()):
            weights = attraction[first_band : first_band + band_count]
            chosen = rng.choice(band_count, ant_count, p=weights / weights.sum())
            band_starts = np.arange(band_count + 1) * self._gene_sizes[layer] // band_count
            genes[:, layer] = rng.integers(band_starts[chosen], band_starts[chosen + 1])
            bands[:, layer] = first_band + chosen
            first_band += band_count
        return bands, genes


def _distances_from_ties(loops: Loops) -> Integers:
    """Count for each entry of `loops.members` how many switches it lies from its loop's tie."""
    tie_entries = loops.starts[:-1] + loops.tie_genes
    loop_sizes = np.diff(loops.starts)
    return abs(np.arange(len(loops.members)) - np.repeat(tie_entries, loop_sizes))


def attraction_of(pheromone: Floats, distance: Integers, alpha: float, beta: float) -> Floats:
    """Give equation 9's τ^α · η^β for each switch, with the visibility η = 1 / (1 + distance)."""
    return np.clip(pheromone**alpha / (1 + distance) ** beta, LEAST_ATTRACTION, MOST_ATTRACTION)


def ranks(points: FloatRows) -> Integers:
    """Rank the points by the dominance of equation 8: 1 for the front, 2 for the next, and so on.

    Infeasible ants come last, in order of violation, since each of their objectives is the score.
    """
    import moocore

    rank = moocore.pareto_rank(np.nan_to_num(points))
    return rank - rank.min() + 1


def rank_update(
    pheromone: Floats, tours: IntegerRows, rank: Integers, q: float, k: float, rho: float
) -> None:
    """Apply equations 13, 10 and 11: each ant deposits Q / (K · rank), and then τ ← (1 − ρ) τ."""
    deposit(pheromone, tours, q / (k * rank))
    pheromone *= 1 - rho


def _send_ants(search: Search, ant_count: int, attraction: Floats) -> IntegerRows:
    """Let each ant choose a radial configuration, and return a row of genes for each."""
    genes = np.empty((ant_count, len(search.loop_sizes)), dtype=np.int64)
    weights = np.empty(search.loop_sizes.max(initial=0))
    draws = search.rng.random(genes.shape)
    cap = float(search.evaluator.study.max_operations)
    _walk_layers(search.circuit.edges, search.loops, attraction, weights, draws, cap, genes)
    return genes


@kernel
def _walk_layers(
    edges: EdgeTable,
    loops: Loops,
    attraction: Floats,
    weights: Floats,
    draws: FloatRows,
    max_operations: float,
    genes: IntegerRows,
) -> None:
    """Fill in `genes[ant, layer]` by equation 9, with the uniform draw `draws[ant, layer]`.

    An ant chooses among the switches that keep its network radial and within `max_operations`.
    `weights` is working memory for one layer.
    """
    for ant in range(len(genes)):
        spare_operations = max_operations - reset_to_base(edges, loops)
        for layer in range(len(loops.ties)):
            size, tie_position = trace_loop(edges, loops, layer)
            first_member = loops.starts[layer]
            switch_count = loops.starts[layer + 1] - first_member
            for gene in range(switch_count):
                switch = loops.members[first_member + gene]
                is_allowed = may_open(edges, loops, switch, size, tie_position, spare_operations)
                weights[gene] = attraction[first_member + gene] if is_allowed else 0.0
            genes[ant, layer] = roulette(weights, switch_count, draws[ant, layer])
            opened = loops.members[first_member + genes[ant, layer]]
            spare_operations -= extra_operations(edges, loops.state, loops.ties[layer], opened)
            exchange(edges, loops.state, loops.up, loops.loop, tie_position, loops.position[opened])
