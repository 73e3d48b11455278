"""`memetic-aco`: ants and kicks propose configurations, and branch exchange improves each.

The colony has one *accepted* configuration. A round changes it, by an ant or by a kick, which is a
few random exchanges. It descends from there, and recombines the local optimum with the accepted
configuration. The result updates the weights of the limits, and is accepted by the Metropolis rule.
Last, the accepted configuration lays pheromone on its open switches, where ants will open loops.

The evaluator's `engine` holds the configuration being worked on, in which an open edge has a state
other than 0. `penalties.py` defines its *cost*. The `Descent` lists its ties, each in a slot, and
keeps the time at which each feeder changed, so that only the loops there are examined again.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import only_consumes
from hybrid_recon.engine.circuit.forest import loop_buffer
from hybrid_recon.engine.circuit.topology import can_close, has_several_ways
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, evaluate, refresh, set_state, spent
from hybrid_recon.engine.native.arrays import Array, Flags, FloatRows, Floats, Holds, SwitchStates
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.engine.native.layout import Engine, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.engine.study.measures import LOSS
from hybrid_recon.heuristics.encoding import CLOSED
from hybrid_recon.heuristics.exchange import NEVER_EXAMINED, TIE, Descent
from hybrid_recon.heuristics.memetic.local_search import LocalSearch, descend
from hybrid_recon.heuristics.memetic.penalties import (
    adapt_weights,
    new_penalties,
    rescale,
    survey,
    tighten_limits,
)
from hybrid_recon.heuristics.memetic.proposals import (
    DRAWS_PER_KICK,
    kick,
    lay_pheromone,
    note_change,
    walk_ant,
)
from hybrid_recon.heuristics.memetic.recombination import Parent, keep_as_parent, recombine
from hybrid_recon.heuristics.parameters import Parameters, count, positive, share
from hybrid_recon.heuristics.search import Search

_ROUNDS_PER_ITERATION = 10
# A round has a row of uniform draws. Those from the third on are for its ant or its kick.
_ANT_DRAW, _ACCEPTANCE_DRAW, _FIRST_PROPOSAL_DRAW = range(3)

RULES = record(ant_share="f8", evaporation="f8", temperature="f8")
RulesTable = Annotated[Array, Holds(RULES)]


@dataclass(frozen=True)
class MemeticParameters(Parameters):
    """With `ant_share` 0 the pheromone is never read, which makes the colony's control."""

    stall_rounds: int = count(None)  # It stops after so many rounds without a better result.
    ant_share: float = share(0.5)  # of the rounds; the others kick
    evaporation: float = share(0.05)
    temperature: float = share(0.01)  # as a share of one loop's part of the value
    least_weight: float = positive(0.3)  # of an overload of 100 %, as a share of the value
    weight_growth: float = share(0.3)
    weight_decay: float = share(0.03)

    def usual(self, loops: int) -> dict[str, Any]:
        """Give the rounds to stall, which grow with the pairs of loops that may have to change."""
        return {"stall_rounds": 100 + 2 * loops**2}


class Colony(Struct):
    """All that one run of the colony keeps from round to round."""

    rules: RulesTable  # one record, with the parameters that a round needs
    pheromone: Floats  # by edge: how often it was open of late, between 0 and 1
    is_movable: Flags  # by edge: whether it can close, or open at another end
    accepted: Parent
    local: LocalSearch


def run_memetic(search: Search, parameters: MemeticParameters) -> None:
    """Run rounds from the warm start, or from a random tree, until they stall."""
    evaluator = search.evaluator
    start = search.start
    if start is None:
        start = search.decode(search.random_genes(1)[0])
    parameters = parameters.for_loops(len(search.loop_sizes))
    colony = _new_colony(evaluator, start, parameters)
    tie_count = len(colony.local.descent.ties)
    if not tie_count:
        evaluator.evaluate(start)
        return
    draws_per_round = _FIRST_PROPOSAL_DRAW + max(DRAWS_PER_KICK, tie_count)
    best_score = np.inf
    stalled_rounds = 0
    while stalled_rounds < parameters.stall_rounds and not evaluator.spent:
        draws = search.rng.random((_ROUNDS_PER_ITERATION, draws_per_round))
        _run_rounds(evaluator.engine, colony, draws)
        search.end_iteration(colony.accepted.state)
        stalled_rounds += _ROUNDS_PER_ITERATION
        if evaluator.best_score < best_score:
            best_score = evaluator.best_score
            stalled_rounds = 0
            tighten_limits(colony.local.penalties, evaluator)


def _new_colony(evaluator: Evaluator, start: SwitchStates, parameters: MemeticParameters) -> Colony:
    """Make a colony without pheromone, whose accepted configuration is `start`."""
    circuit = evaluator.circuit
    feeder_count = len(evaluator.engine.feeders)
    is_movable = can_close(circuit) | has_several_ways(circuit)
    tie_count = int(np.count_nonzero((start != CLOSED) & is_movable))
    rules = np.zeros(1, RULES)
    rules["ant_share"] = parameters.ant_share
    rules["evaporation"] = parameters.evaporation
    rules["temperature"] = parameters.temperature / max(tie_count, 1)
    accepted = Parent(
        state=start.copy(),
        feeder_of_node=np.zeros(len(circuit.nodes), dtype=np.int64),
        feeder_costs=np.zeros(feeder_count),
        groups=np.zeros(feeder_count, dtype=np.int64),
        gains=np.zeros(feeder_count),
    )
    local = _new_local_search(evaluator, tie_count, parameters)
    return Colony(rules, np.zeros(len(circuit.edges)), is_movable, accepted, local)


def _new_local_search(
    evaluator: Evaluator, tie_count: int, parameters: MemeticParameters
) -> LocalSearch:
    """Make the working memory of the colony's branch exchange."""
    study = evaluator.study
    objective = study.objective
    feeder_count = len(evaluator.engine.feeders)
    loop = loop_buffer(len(study.circuit.nodes))
    descent = Descent(
        ties=np.zeros(tie_count, TIE),
        changed_at=np.zeros(feeder_count, dtype=np.int64),
        time=np.zeros(1, dtype=np.int64),
        loop=loop,
        loss_change=np.empty(0),  # This search keeps no estimates.
    )
    growth = 1 + parameters.weight_growth
    decay = 1 - parameters.weight_decay
    is_loss = objective.follows_loss and objective.weighted == [LOSS]
    return LocalSearch(
        descent=descent,
        penalties=new_penalties(evaluator, parameters.least_weight, growth, decay),
        currents=np.zeros(len(loop), dtype=complex),
        follows_estimate=int(is_loss and study.circuit.case_count == 1),
        only_consumes=int(only_consumes(study.circuit)),
    )


@inner
def _list_ties(engine: Engine, colony: Colony) -> None:
    """Enter the open edges of the engine's configuration as ties, all counted as examined."""
    descent = colony.local.descent
    slot = 0
    for edge in range(len(engine.state)):
        if engine.state[edge] and colony.is_movable[edge]:
            descent.ties[slot].edge = edge
            descent.ties[slot].examined_at = descent.time[0]
            slot += 1


@inner
def _return_to_accepted(engine: Engine, colony: Colony) -> float:
    """Give the engine the accepted configuration, and return its cost at the present weights."""
    penalties = colony.local.penalties
    set_state(engine, colony.accepted.state)
    _list_ties(engine, colony)
    score = evaluate(engine)
    rescale(engine, penalties)
    cost = survey(engine, penalties, score)
    keep_as_parent(engine, penalties, colony.accepted)
    return cost


@inner
def _propose(engine: Engine, colony: Colony, draws: Floats) -> None:
    """Change the accepted configuration by an ant or a kick. A run's first round leaves it."""
    descent = colony.local.descent
    is_first_round = descent.time[0] == 0
    if is_first_round:
        for slot in range(len(descent.ties)):
            descent.ties[slot].examined_at = NEVER_EXAMINED
    elif draws[_ANT_DRAW] < colony.rules[0].ant_share:
        walk_ant(engine, descent, colony.pheromone, draws[_FIRST_PROPOSAL_DRAW:])
    else:
        kick(engine, descent, draws[_FIRST_PROPOSAL_DRAW:])


@inner
def _note_changed_feeders(engine: Engine, colony: Colony) -> None:
    """Note each feeder that the proposal changed, or whose penalties have new weights."""
    descent = colony.local.descent
    refresh(engine)
    descent.time[0] += 1
    for edge in range(len(engine.state)):
        if engine.state[edge] != colony.accepted.state[edge]:
            note_change(engine, descent, edge)
    for feeder in range(len(descent.changed_at)):
        if colony.local.penalties.of_feeders[feeder] > 0:
            descent.changed_at[feeder] = descent.time[0]


@inner
def _run_round(engine: Engine, colony: Colony, draws: Floats) -> None:
    """Make one new local optimum from the accepted configuration, and learn from it."""
    penalties = colony.local.penalties
    rules = colony.rules[0]
    accepted_cost = _return_to_accepted(engine, colony)
    _propose(engine, colony, draws)
    _note_changed_feeders(engine, colony)
    descend(engine, colony.local)
    cost = survey(engine, penalties, evaluate(engine))
    if cost < INFEASIBLE and recombine(engine, penalties, colony.accepted):
        cost = survey(engine, penalties, evaluate(engine))
    adapt_weights(engine, penalties)
    # The Metropolis rule, solved for the share by which the cost may rise.
    tolerated_share = -rules.temperature * np.log(1 - draws[_ACCEPTANCE_DRAW])
    if cost < np.inf and cost <= accepted_cost + tolerated_share * penalties.terms[0].unit:
        for edge in range(len(engine.state)):
            colony.accepted.state[edge] = engine.state[edge]
    lay_pheromone(colony.pheromone, colony.accepted.state, rules.evaporation)


@kernel
def _run_rounds(engine: Engine, colony: Colony, draws: FloatRows) -> None:
    """Run a round for each row of `draws`, as far as the budget goes."""
    for row in range(len(draws)):
        if not spent(engine):
            _run_round(engine, colony, draws[row])
