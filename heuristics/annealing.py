"""Simulated annealing, a baseline that the papers compare with.

A move is a random branch exchange, or a change of one gene of the units that are to be placed.
The Metropolis rule keeps a move that worsens the score by the share d with the probability
exp(−d / temperature). Moves are made in the evaluator's `engine`, and undone there if they fail.
All draws are uniform between 0 and 1.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.topology import topology_of
from hybrid_recon.engine.evaluation.scoring import evaluate, set_edge, set_state, spent
from hybrid_recon.engine.evaluation.siting import Siting
from hybrid_recon.engine.native.arrays import FloatRows, Integers, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import Engine
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.heuristics.encoding import CLOSED, exchange, pick_exchange, ties_of
from hybrid_recon.heuristics.parameters import Parameters, count, positive
from hybrid_recon.heuristics.search import Search
from hybrid_recon.heuristics.units import decode_units

_STEPS_PER_ITERATION = 250
# The columns of a table of moves: a draw for the tie or gene that changes, a draw for how it
# changes, and the share of the score by which the move may be worse and still be kept.
_WHAT_DRAW, _HOW_DRAW, _TOLERATED_SHARE = range(3)


@dataclass(frozen=True)
class AnnealingParameters(Parameters):
    """Temperatures are shares of the score, and fall geometrically."""

    steps: int = count(10_000)
    first_temperature: float = positive(0.03)
    last_temperature: float = positive(0.0003)


class _Accepted(Struct):
    """The configuration and the units that the annealing accepted last."""

    state: SwitchStates
    up: Integers  # by node: its edge towards the source
    ties: Integers  # the open edges that can close
    loop: Integers  # working memory for the edges of one loop
    unit_genes: Integers
    unit_gene_sizes: Integers  # the number of values that each can take


def run_annealing(search: Search, parameters: AnnealingParameters) -> None:
    """Make random moves while cooling, over the steps or what is left of the budget."""
    evaluator = search.evaluator
    accepted = _first_configuration(search)
    score = evaluator.evaluate(accepted.state)
    steps = min(parameters.steps, evaluator.budget - evaluator.evaluations)
    cooling = parameters.last_temperature / parameters.first_temperature
    for done in range(0, steps, _STEPS_PER_ITERATION):
        if evaluator.spent:
            return
        shares_done = np.arange(done, min(done + _STEPS_PER_ITERATION, steps)) / steps
        temperatures = parameters.first_temperature * cooling**shares_done
        moves = search.rng.random((len(temperatures), 3))
        # The Metropolis rule, solved for d: a draw u tolerates −temperature · ln(1 − u).
        moves[:, _TOLERATED_SHARE] = -temperatures * np.log1p(-moves[:, _TOLERATED_SHARE])
        score = _anneal(evaluator.engine, evaluator.siting, accepted, score, moves)
        search.end_iteration(accepted.state)


def _first_configuration(search: Search) -> _Accepted:
    """Take the warm start or a random tree, with random units."""
    genes = search.first_genes(1)[0]
    state = search.decode(genes)
    loop_count = len(search.loop_sizes)
    return _Accepted(
        state=state,
        up=topology_of(search.circuit, state).up,
        ties=ties_of(search.circuit, state),
        loop=search.loops.loop,
        unit_genes=genes[loop_count:],
        unit_gene_sizes=search.gene_sizes[loop_count:],
    )


@kernel
def _anneal(
    engine: Engine, siting: Siting | None, accepted: _Accepted, score: float, moves: FloatRows
) -> float:
    """Try each row of `moves` on `accepted`, which has this `score`. Return its score after."""
    set_state(engine, accepted.state)
    tie_count = len(accepted.ties)
    for step in range(len(moves)):
        if spent(engine):
            break
        # Every tie and every gene of a unit is as likely to change.
        choice = int(moves[step, _WHAT_DRAW] * (tie_count + len(accepted.unit_genes)))
        draw = moves[step, _HOW_DRAW]
        highest_accepted = score + abs(score) * moves[step, _TOLERATED_SHARE]
        new_score = np.inf
        if choice < tie_count:
            new_score = _try_exchange(engine, accepted, choice, draw, highest_accepted)
        elif siting is not None:
            gene = choice - tie_count
            new_score = _try_gene(engine, siting, accepted, gene, draw, highest_accepted)
        if new_score <= highest_accepted:
            score = new_score
    return score


@inner
def _try_exchange(
    engine: Engine, accepted: _Accepted, tie_number: int, draw: float, highest_accepted: float
) -> float:
    """Close one of `accepted.ties`, open the switch of its loop that `draw` picks, and score that.

    The exchange is kept if the score, which is returned, is at most `highest_accepted`.
    """
    tie = accepted.ties[tie_number]
    loop = accepted.loop
    tie_position, opened_position = pick_exchange(engine.edges, accepted.up, tie, loop, draw)
    opened = loop[opened_position]
    set_edge(engine, tie, as_int(CLOSED))
    set_edge(engine, opened, as_int(engine.edges[opened].usual_open))
    score = evaluate(engine)
    if score <= highest_accepted:
        exchange(engine.edges, accepted.state, accepted.up, loop, tie_position, opened_position)
        accepted.ties[tie_number] = opened
    else:
        set_edge(engine, opened, as_int(CLOSED))
        set_edge(engine, tie, as_int(accepted.state[tie]))
    return score


@inner
def _try_gene(
    engine: Engine,
    siting: Siting,
    accepted: _Accepted,
    gene: int,
    draw: float,
    highest_accepted: float,
) -> float:
    """Move one of the units' genes up or down, as `draw` picks, and score that.

    The change is kept if the score, which is returned, is at most `highest_accepted`.
    """
    old_value = accepted.unit_genes[gene]
    value_count = accepted.unit_gene_sizes[gene]
    # The cube makes short steps the likeliest. The range wraps round, so half of it reaches all.
    distance = 1 + int(abs(2 * draw - 1) ** 3 * value_count / 2)
    change = distance if draw > 0.5 else -distance
    accepted.unit_genes[gene] = (old_value + change) % value_count
    decode_units(engine, siting, accepted.unit_genes)
    score = evaluate(engine)
    if score > highest_accepted:
        accepted.unit_genes[gene] = old_value
        decode_units(engine, siting, accepted.unit_genes)
    return score
