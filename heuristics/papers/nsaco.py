"""NSACO, the non-dominated sorting ants of Mirhoseini, Hosseini, Ghanbari and Gandomkar 2014.

It searches for a Pareto front. Each loop is one of the paper's layers, and an ant opens one switch
in each. A gene is the index of that switch in its loop, and a point is the row of an ant's
objectives. Pheromone τ lies on the entries of `Loops.members`, so a switch that two loops share
has one value in each. Equation numbers are the paper's.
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
    values = asdict(parameters.for_loops(len(loops.ties)))
    distance = _distances_from_ties(loops)
    pheromone = np.ones(len(loops.members))
    for _ in range(int(values["iterations"])):
        attraction = attraction_of(pheromone, distance, values["alpha"], values["beta"])
        genes = _send_ants(search, int(values["ants"]), attraction)
        scores, points = search.evaluate_genes(genes)
        search.archive.add(genes, points)
        search.end_generation(genes, scores)
        if search.evaluator.spent:
            return
        tours = loops.starts[:-1] + genes  # as indices into `loops.members`
        rank_update(pheromone, tours, ranks(points), values["q"], values["k"], values["rho"])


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
    weights = np.empty(search.loop_sizes.max())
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
