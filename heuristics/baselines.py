"""The baselines that the papers compare with: random search, annealing, a genetic algorithm."""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.graph.forest import find_loop
from hybrid_recon.engine.graph.topology import can_close, survey
from hybrid_recon.engine.jit import Array, as_int, kernel
from hybrid_recon.engine.layout import Engine
from hybrid_recon.engine.scoring import evaluate, set_edge, set_state, spent
from hybrid_recon.heuristics.encoding import exchange
from hybrid_recon.heuristics.parameters import Parameters, count, positive, share
from hybrid_recon.heuristics.search import Search

_BATCH = 250


@dataclass(frozen=True)
class RandomParameters(Parameters):
    samples: int = count(10_000)


@dataclass(frozen=True)
class AnnealingParameters(Parameters):
    """Temperatures are shares of the score, and fall geometrically."""

    steps: int = count(10_000)
    first_temperature: float = positive(0.03)
    last_temperature: float = positive(0.0003)


@dataclass(frozen=True)
class GeneticParameters(Parameters):
    population: int = count(50, least=2, most=100_000)
    iterations: int = count(200)
    crossover: float = share(0.9)
    mutations: float = positive(1.0)  # loops changed in a child, on average


def run_branch_exchange(search: Search, _: Parameters) -> None:
    """Descend until no single exchange helps. A restart under a budget begins at random."""
    state = search.decode(search.first_genes(1)[0])
    search.start = None
    search.end_iteration(search.exchange.descend(state, thorough=True)[1])


def run_random(search: Search, parameters: RandomParameters) -> None:
    for done in range(0, parameters.samples, _BATCH):
        if search.evaluator.spent:
            return
        genes = search.random_genes(min(_BATCH, parameters.samples - done))
        search.end_generation(genes, search.evaluate_genes(genes)[0])


def run_genetic(search: Search, parameters: GeneticParameters) -> None:
    """Binary tournaments, uniform crossover, and the best member kept."""
    genes = search.first_genes(parameters.population)
    scores = search.evaluate_genes(genes)[0]
    for _ in range(parameters.iterations):
        if search.evaluator.spent:
            return
        one, other = search.rng.integers(len(genes), size=(2, 2, len(genes) - 1))
        parents = genes[np.where(scores[one] <= scores[other], one, other)]
        children = breed(search, parents, parameters.crossover, parameters.mutations)
        elite = np.argmin(scores)
        genes = np.vstack([genes[elite], children])
        scores = np.append(scores[elite], search.evaluate_genes(children)[0])
        search.end_generation(genes, scores)


def breed(search: Search, parents: Array, crossover: float, mutations: float) -> Array:
    """A child of each pair `parents[:, i]`."""
    rng, (_, rows, loops) = search.rng, parents.shape
    crossed = (rng.random((rows, loops)) < 0.5) & (rng.random((rows, 1)) < crossover)
    mutated = rng.random((rows, loops)) < mutations / loops
    return np.where(mutated, search.random_genes(rows), np.where(crossed, parents[1], parents[0]))


def run_annealing(search: Search, parameters: AnnealingParameters) -> None:
    """Random branch exchanges under the Metropolis rule, cooled over the steps or the budget."""
    evaluator, state = search.evaluator, search.decode(search.first_genes(1)[0])
    ties = np.flatnonzero((state != 0) & can_close(search.circuit))
    up, score = survey(search.circuit, state).up, evaluator.evaluate(state)
    steps = min(parameters.steps, evaluator.budget - evaluator.evaluations)
    cooling = parameters.last_temperature / parameters.first_temperature
    for done in range(0, steps, _BATCH):
        if evaluator.spent:
            return
        moments = np.arange(done, min(done + _BATCH, steps)) / steps
        draws = search.rng.random((len(moments), 3))
        # A move is taken if it worsens the score by less than this share.
        draws[:, 2] = -parameters.first_temperature * cooling**moments * np.log1p(-draws[:, 2])
        score = _anneal(evaluator.engine, state, up, ties, search.loops.loop, score, draws)
        search.end_iteration(state)


@kernel
def _anneal(
    engine: Engine, state: Array, up: Array, ties: Array, loop: Array, score: float, draws: Array
) -> float:
    set_state(engine, state)
    for step in range(len(draws)):
        slot = int(draws[step, 0] * len(ties))
        tie = ties[slot]
        size, middle = find_loop(engine.edges, up, tie, loop)
        chosen = (middle + 1 + int(draws[step, 1] * (size - 1))) % size
        while not engine.edges[loop[chosen]].usual_open:
            chosen += 1 if chosen < middle else -1
        if spent(engine):
            break
        set_edge(engine, tie, as_int(0))
        set_edge(engine, loop[chosen], as_int(engine.edges[loop[chosen]].usual_open))
        new = evaluate(engine)
        if new <= score * (1 + draws[step, 2]):
            exchange(engine.edges, state, up, loop, middle, chosen)
            ties[slot], score = loop[chosen], new
        else:
            set_edge(engine, loop[chosen], as_int(0))
            set_edge(engine, tie, as_int(state[tie]))
    return score
