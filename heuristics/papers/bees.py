"""The artificial bee colony of Rao, Narasimham and Ramalingaraju. Equation numbers are theirs.

A food source is a row of genes: the index of one switch in each loop, and then those of any units
to be placed. In each cycle, one employed bee tries a change to each source. Then as many onlookers
do the same, at sources that they choose by fitness. A scout replaces a source that has failed to
improve too often.
"""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.evaluation.scoring import spent
from hybrid_recon.engine.evaluation.siting import Siting
from hybrid_recon.engine.native.arrays import FloatRows, Floats, IntegerRows, Integers
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.engine.native.layout import Engine
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.heuristics.encoding import Loops, score_genes
from hybrid_recon.heuristics.parameters import Parameters, count
from hybrid_recon.heuristics.search import Search

# The paper's colony size and cycles, by the number of loops of its three systems.
_PUBLISHED = {3: (30, 20), 5: (50, 100), 15: (300, 500)}
# A bee's uniform draws: for the j, the k and the u of equation 13.
_GENE_DRAW, _PARTNER_DRAW, _STEP_DRAW = range(3)


@dataclass(frozen=True)
class BeeParameters(Parameters):
    """The defaults are the paper's values for the system whose number of loops is nearest."""

    colony: int | None = count(None, least=4, most=100_000)  # half employed, half onlookers
    iterations: int | None = count(None)
    limit: int | None = count(None)  # failed trials before a source is left; sources × loops

    def usual(self, loops: int) -> dict[str, Any]:
        nearest_system = min(_PUBLISHED, key=lambda published_loops: abs(published_loops - loops))
        colony, cycles = _PUBLISHED[nearest_system]
        source_count = (self.colony or colony) // 2
        return {"colony": colony, "iterations": cycles, "limit": max(source_count * loops, 1)}


class FoodSources(Struct):
    """The colony's memory."""

    genes: IntegerRows  # by source
    scores: Floats  # by source
    failures: Integers  # by source: the trials since it last improved
    gene_sizes: Integers  # by gene: the number of values that it can take


def run_bees(search: Search, parameters: BeeParameters) -> None:
    """Run the paper's cycles of employed bees, onlookers and a scout."""
    parameters = parameters.for_loops(len(search.gene_sizes))
    source_count = cast(int, parameters.colony) // 2
    # The paper scores the original configuration first, as the best so far.
    search.evaluator.evaluate(nearest_radial_state(search.circuit))
    genes = search.first_genes(source_count)
    scores, _ = search.evaluate_genes(genes)
    failures = np.zeros(source_count, dtype=np.int64)
    sources = FoodSources(genes, scores, failures, search.gene_sizes)
    for _cycle in range(cast(int, parameters.iterations)):
        if search.evaluator.spent:
            return
        employed_at = np.arange(source_count)
        _send_bees(search, sources, employed_at)
        odds = onlooker_odds(sources.scores * search.kw_per_score)
        onlookers_at = search.rng.choice(source_count, source_count, p=odds)
        _send_bees(search, sources, onlookers_at)
        search.end_generation(sources.genes, sources.scores)
        _send_scout(search, sources, cast(int, parameters.limit))


def onlooker_odds(scores: Floats) -> Floats:
    """Give the probability that an onlooker chooses each source, by equation 12.

    It is proportional to the fitness, 1 / (1 + loss in kW). A user's objective may be negative,
    and then the fitness is 1 + |score|.
    """
    fitness = np.where(scores < 0, 1 - scores, 1 / (1 + abs(scores)))
    return fitness / fitness.sum()


@inner
def neighbour(value: int, partners_value: int, u: float, value_count: int) -> int:
    """Move a gene by equation 13: v = x + u (x − x′), with u in [−1, 1].

    x is its `value`, and x′ that of the same gene in another source. The result is rounded, and
    kept among the gene's values, 0 to `value_count` − 1.
    """
    rounded = int(np.floor(value + u * (value - partners_value) + 0.5))
    return min(max(rounded, 0), value_count - 1)


def _send_bees(search: Search, sources: FoodSources, visited: Integers) -> None:
    """Send one bee to each source whose number is in `visited`."""
    draws = search.rng.random((len(visited), 3))
    evaluator = search.evaluator
    _forage(evaluator.engine, search.loops, evaluator.siting, sources, visited, draws)


def _send_scout(search: Search, sources: FoodSources, limit: int) -> None:
    """Replace the source with the most failures by a random one, if it has more than `limit`."""
    exhausted = int(np.argmax(sources.failures))
    if sources.failures[exhausted] <= limit:
        return
    genes = search.random_genes(1)
    scores, _ = search.evaluate_genes(genes)
    sources.genes[exhausted] = genes[0]
    sources.scores[exhausted] = scores[0]
    sources.failures[exhausted] = 0


@kernel
def _forage(
    engine: Engine,
    loops: Loops,
    siting: Siting | None,
    sources: FoodSources,
    visited: Integers,
    draws: FloatRows,
) -> None:
    """Let each bee change one gene of its source, and keep the change if it scores better.

    `visited` and `draws` are by bee: the number of its source, and its three uniform draws.
    """
    source_count, gene_count = sources.genes.shape
    for bee in range(len(visited)):
        if spent(engine):
            return
        source = visited[bee]
        gene = int(draws[bee, _GENE_DRAW] * gene_count)
        # The partner is any source but the bee's own.
        partner = (source + 1 + int(draws[bee, _PARTNER_DRAW] * (source_count - 1))) % source_count
        u = 2 * draws[bee, _STEP_DRAW] - 1
        genes = sources.genes[source]
        old_value = genes[gene]
        partners_value = sources.genes[partner, gene]
        genes[gene] = neighbour(old_value, partners_value, u, sources.gene_sizes[gene])
        score = score_genes(engine, loops, siting, genes)
        if score < sources.scores[source]:
            sources.scores[source] = score
            sources.failures[source] = 0
        else:
            genes[gene] = old_value
            sources.failures[source] += 1
