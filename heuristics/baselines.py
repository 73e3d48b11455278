"""The baselines that the papers compare with: random search, annealing, a genetic algorithm."""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.topology import can_close, topology_of
from hybrid_recon.engine.evaluation.scoring import evaluate, set_edge, set_state, spent
from hybrid_recon.engine.evaluation.siting import Siting
from hybrid_recon.engine.native.arrays import Array, FloatRows, Integers, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import Engine
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.heuristics.encoding import exchange, pick_exchange
from hybrid_recon.heuristics.parameters import Parameters, count, positive, share
from hybrid_recon.heuristics.search import Search
from hybrid_recon.heuristics.units import decode_units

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


class _Walk(Struct):
    """Where an annealing stands."""

    state: SwitchStates
    up: Integers
    ties: Integers
    loop: Integers
    unit_genes: Integers
    unit_gene_sizes: Integers


def run_annealing(search: Search, parameters: AnnealingParameters) -> None:
    """Random moves under the Metropolis rule, cooled over the steps or the budget."""
    evaluator, genes = search.evaluator, search.first_genes(1)[0]
    state, of_units = search.decode(genes), slice(len(search.loop_sizes), None)
    ties = np.flatnonzero((state != 0) & can_close(search.circuit))
    up, score = topology_of(search.circuit, state).up, evaluator.evaluate(state)
    walk = _Walk(state, up, ties, search.loops.loop, genes[of_units], search.gene_sizes[of_units])
    steps = min(parameters.steps, evaluator.budget - evaluator.evaluations)
    cooling = parameters.last_temperature / parameters.first_temperature
    for done in range(0, steps, _BATCH):
        if evaluator.spent:
            return
        moments = np.arange(done, min(done + _BATCH, steps)) / steps
        draws = search.rng.random((len(moments), 3))
        # A move is taken if it worsens the score by less than this share.
        draws[:, 2] = -parameters.first_temperature * cooling**moments * np.log1p(-draws[:, 2])
        score = _anneal(evaluator.engine, evaluator.siting, walk, score, draws)
        search.end_iteration(state)


@kernel
def _anneal(
    engine: Engine, siting: Siting | None, walk: _Walk, score: float, draws: FloatRows
) -> float:
    """A move is a branch exchange, or a change of one of the units' genes."""
    set_state(engine, walk.state)
    for step in range(len(draws)):
        if spent(engine):
            break
        slot = int(draws[step, 0] * (len(walk.ties) + len(walk.unit_genes)))
        acceptable = score + abs(score) * draws[step, 2]
        new = np.inf
        if slot < len(walk.ties):
            new = _try_exchange(engine, walk, slot, draws[step, 1], acceptable)
        elif siting is not None:
            new = _try_gene(engine, siting, walk, slot - len(walk.ties), draws[step, 1], acceptable)
        score = new if new <= acceptable else score
    return score


@inner
def _try_exchange(engine: Engine, walk: _Walk, slot: int, draw: float, acceptable: float) -> float:
    tie, loop = walk.ties[slot], walk.loop
    middle, chosen = pick_exchange(engine.edges, walk.up, tie, loop, draw)
    set_edge(engine, tie, as_int(0))
    set_edge(engine, loop[chosen], as_int(engine.edges[loop[chosen]].usual_open))
    score = evaluate(engine)
    if score <= acceptable:
        exchange(engine.edges, walk.state, walk.up, loop, middle, chosen)
        walk.ties[slot] = loop[chosen]
    else:
        set_edge(engine, loop[chosen], as_int(0))
        set_edge(engine, tie, as_int(walk.state[tie]))
    return score


@inner
def _try_gene(
    engine: Engine, siting: Siting, walk: _Walk, gene: int, draw: float, acceptable: float
) -> float:
    """Short steps are the likeliest, and any value can be reached."""
    old, size = walk.unit_genes[gene], walk.unit_gene_sizes[gene]
    distance = 1 + int(abs(2 * draw - 1) ** 3 * size / 2)
    walk.unit_genes[gene] = (old + (distance if draw > 0.5 else -distance)) % size
    decode_units(engine, siting, walk.unit_genes)
    score = evaluate(engine)
    if score > acceptable:
        walk.unit_genes[gene] = old
        decode_units(engine, siting, walk.unit_genes)
    return score
