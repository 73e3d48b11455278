"""Item-oriented ant colonies (Abarategui et al.): IOAS, IOACS, IOMMAS and IOMMACS.

An item is a switch, and pheromone τ lies on the items. An ant's tour is its open switches, one in
each loop. In a cycle, each ant visits every loop once: it closes the loop's open switch, scores
opening each switch of the loop by a power flow, and opens one. The fitness F is a penalised loss,
so lower is better, and an item's desirability η is 1 / F. Equation numbers are the paper's.

A position is an index into `ItemColony.loop`. An edge's `usual_open` is the state in which a
search opens it, or 0 if it has no switch.
"""

from dataclasses import dataclass
from typing import Annotated, Any, cast

import numpy as np

from hybrid_recon.engine.circuit.forest import find_loop
from hybrid_recon.engine.circuit.topology import nearest_radial_state, topology_of
from hybrid_recon.engine.evaluation.scoring import (
    current_outcome,
    evaluate,
    set_edge,
    set_state,
    spent,
)
from hybrid_recon.engine.native.arrays import (
    Array,
    FloatBlocks,
    Floats,
    Holds,
    IntegerRows,
    Integers,
    SwitchStateRows,
)
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import OPERATIONS_SLOT, Engine, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.errors import InputError
from hybrid_recon.heuristics.encoding import CLOSED, exchange, extra_operations, ties_of
from hybrid_recon.heuristics.papers.pheromone import (
    LEAST_COST,
    attraction,
    evaporate_and_reinforce,
    roulette,
    same_tour,
)
from hybrid_recon.heuristics.parameters import Parameters, count, exponent, positive, share
from hybrid_recon.heuristics.search import Search

_LEAST_CYCLES = 30
_CYCLES_PER_LOOP = 10
_KW_PER_MW = 1000
# These keep every item that can be opened within reach of the roulette.
_LEAST_PHEROMONE = 1e-100
_LEAST_WEIGHT = 1e-300


@dataclass(frozen=True)
class IoacoParameters(Parameters):
    """Table I of the paper. Its 30 cycles are for three loops, so ours grow with the loops."""

    ants: int = count(3, most=10_000)
    iterations: int | None = count(None)
    alpha: float = exponent(1.0)  # of the pheromone
    beta: float = exponent(5.0)  # of the desirability
    delta: float = share(0.02)  # global evaporation
    rho: float = share(0.01)  # local evaporation
    q0: float = share(0.5)  # the chance of taking the most attractive item outright
    q: float = positive(1.0)  # the best tour is reinforced by Q / F
    tau0: float = positive(0.5)  # the pheromone at the start
    tau_min: float = positive(0.3)
    tau_max: float = positive(1.0)
    penalty: float = positive(0.05)  # λ, in MW for each squared count of violations

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tau_min > self.tau_max:
            raise InputError("the parameter tau_min must not be above tau_max")

    def usual(self, loops: int) -> dict[str, Any]:
        return {"iterations": max(_LEAST_CYCLES, _CYCLES_PER_LOOP * loops)}


# The parameters as one variant uses them, in a form that compiled code can read.
RULES = record(
    alpha="f8", beta="f8", q0="f8", rho="f8", tau0="f8", tau_min="f8", tau_max="f8", penalty="f8"
)
RulesTable = Annotated[Array, Holds(RULES)]
RulesRecord = Any


class ItemColony(Struct):
    """The pheromone, the ants, and the working memory for the loop that an ant is visiting."""

    rules: RulesTable  # one record
    kw_per_score: Floats  # one number, which gives any objective the size of the loss
    pheromone: Floats  # by edge
    states: SwitchStateRows  # by ant: its configuration
    ups: IntegerRows  # by ant and node: the edge towards the source
    tours: IntegerRows  # by ant and loop: the open switch
    ant_fitness: Floats
    loop: Integers  # its edges, in order around it
    item_fitness: Floats  # by position: F if that edge is opened, or infinity if it cannot be
    weights: Floats  # by position: τ^α · η^β


def rules_of(parameters: IoacoParameters, colony_system: bool, bounded: bool) -> RulesTable:
    """Make one variant's rules. What the variant lacks gets a value that switches it off."""
    rules = np.zeros(1, dtype=RULES)
    rules["alpha"] = parameters.alpha
    rules["beta"] = parameters.beta
    rules["tau0"] = parameters.tau0
    rules["penalty"] = parameters.penalty
    rules["q0"] = parameters.q0 if colony_system else 0.0
    rules["rho"] = parameters.rho if colony_system else 0.0
    rules["tau_min"] = parameters.tau_min if bounded else _LEAST_PHEROMONE
    rules["tau_max"] = parameters.tau_max if bounded else np.inf
    return rules


def run_ioaco(
    search: Search, parameters: IoacoParameters, *, colony_system: bool, bounded: bool
) -> None:
    """Run the colony until its cycles end, or all ants make the same tour.

    `colony_system` adds the greedy choice of equation 12 and the local update of equation 13.
    `bounded` holds the pheromone between `tau_min` and `tau_max`.
    """
    colony = _new_colony(search, parameters, rules_of(parameters, colony_system, bounded))
    best_fitness, best_tour = _present_tour(search, parameters.penalty)
    loop_count = colony.tours.shape[1]
    cycles = cast(int, parameters.for_loops(len(best_tour)).iterations)
    for _ in range(cycles):
        first_loops = search.rng.integers(loop_count, size=parameters.ants)
        draws = search.rng.random((parameters.ants, loop_count, 2))
        _run_cycle(search.evaluator.engine, colony, first_loops, draws)
        best_ant = int(np.argmin(colony.ant_fitness))
        if colony.ant_fitness[best_ant] < best_fitness:
            best_fitness = colony.ant_fitness[best_ant]
            best_tour = colony.tours[best_ant].copy()
        search.end_iteration(colony.states[best_ant])
        if search.evaluator.spent or same_tour(colony.tours):
            return
        global_update(colony.pheromone, best_tour, best_fitness, parameters, colony.rules[0])


def _present_tour(search: Search, penalty: float) -> tuple[float, Integers]:
    """Return the fitness and the tour of the present state, the paper's first best so far."""
    state = nearest_radial_state(search.circuit)
    tour = ties_of(search.circuit, state)
    if search.evaluator.evaluate(state) == np.inf:
        return np.inf, tour
    outcome = search.evaluator.outcome
    fitness = penalised_objective(
        float(outcome["value"]) * search.kw_per_score,
        int(outcome["bad_voltages"]),
        int(outcome["bad_currents"]),
        float(penalty),
    )
    return fitness, tour


def _new_colony(search: Search, parameters: IoacoParameters, rules: RulesTable) -> ItemColony:
    """Put each ant on a random tree, or the first on the warm start, and τ₀ on every item."""
    circuit = search.circuit
    loop = search.loops.loop.copy()
    states = np.array([search.decode(genes) for genes in search.first_genes(parameters.ants)])
    return ItemColony(
        rules=rules,
        kw_per_score=np.array([search.kw_per_score]),
        pheromone=np.full(len(circuit.edges), float(parameters.tau0)),
        states=states,
        ups=np.array([topology_of(circuit, state).up for state in states]),
        tours=np.array([ties_of(circuit, state) for state in states]),
        ant_fitness=np.full(parameters.ants, np.inf),
        loop=loop,
        item_fitness=np.empty(len(loop)),
        weights=np.empty(len(loop)),
    )


@kernel
def penalised_objective(
    loss_kw: float, bad_voltages: int, bad_currents: int, penalty: float
) -> float:
    """Return the fitness F of equation 8: the loss in MW, plus λ times each squared count.

    The counts are of the buses and the branches beyond their limits, and λ is `penalty`. No ant
    makes an island, so that term is 0. Another objective takes the place of the loss.
    """
    return max(loss_kw / _KW_PER_MW, LEAST_COST) + penalty * (bad_voltages**2 + bad_currents**2)


def global_update(
    pheromone: Floats,
    best_tour: Integers,
    best_fitness: float,
    parameters: IoacoParameters,
    rules: RulesRecord,
) -> None:
    """Apply equations 10 and 11 after a cycle: τ ← (1 − δ) τ + δ Q / F on the best tour so far.

    Elsewhere τ only evaporates. All of it is then held within the variant's bounds.
    """
    evaporate_and_reinforce(pheromone, best_tour, parameters.delta, parameters.q / best_fitness)
    np.clip(pheromone, rules["tau_min"], rules["tau_max"], out=pheromone)


@inner
def local_update(pheromone: Floats, best_item: int, rules: RulesRecord) -> None:
    """Apply equation 13 after a step: τ ← (1 − ρ) τ + ρ τ₀ on the item that the best ant chose.

    Elsewhere τ only evaporates. All of it is then held within the variant's bounds.
    """
    for edge in range(len(pheromone)):
        added = rules.rho * rules.tau0 if edge == best_item else 0.0
        updated = (1 - rules.rho) * pheromone[edge] + added
        pheromone[edge] = min(max(updated, rules.tau_min), rules.tau_max)


@inner
def choose_item(weights: Floats, size: int, q0: float, q: float, draw: float) -> int:
    """Pick a position among the first `size` weights, by the transition rule of equation 12.

    If the uniform draw q is below q₀, it is the one with the largest weight. Otherwise a second
    uniform `draw` picks it with the probabilities of equation 9.
    """
    if q >= q0:
        return roulette(weights, size, draw)
    best = 0
    for position in range(size):
        if weights[position] > weights[best]:
            best = position
    return best


@inner
def _score_items(
    engine: Engine, colony: ItemColony, ant: int, size: int, tie_position: int
) -> None:
    """Fill in `colony.item_fitness`, by opening each of the loop's `size` edges in turn.

    The rest of the network is as the ant has it. An edge without a switch, or one that would break
    the cap on operations, costs no evaluation.
    """
    counters = engine.counters[0]
    state = colony.states[ant]
    tie = colony.loop[tie_position]
    set_state(engine, state)
    spare_operations = max(engine.measures[OPERATIONS_SLOT].cap - counters.operations, 0.0)
    set_edge(engine, tie, as_int(CLOSED))
    for position in range(size):
        edge = colony.loop[position]
        colony.item_fitness[position] = np.inf
        open_state = state[tie] if edge == tie else engine.edges[edge].usual_open
        if not open_state or extra_operations(engine.edges, state, tie, edge) > spare_operations:
            continue
        set_edge(engine, edge, as_int(open_state))
        if evaluate(engine) < np.inf:
            outcome = current_outcome(engine)
            loss_kw = outcome.value * colony.kw_per_score[0]
            colony.item_fitness[position] = penalised_objective(
                loss_kw, outcome.bad_voltages, outcome.bad_currents, colony.rules[0].penalty
            )
        set_edge(engine, edge, as_int(CLOSED))


@inner
def _weigh_items(colony: ItemColony, size: int) -> None:
    """Fill in `colony.weights` with equation 9's τ^α · η^β for each of the loop's `size` edges."""
    rules = colony.rules[0]
    least_fitness = np.inf
    for position in range(size):
        least_fitness = min(least_fitness, colony.item_fitness[position])
    for position in range(size):
        fitness = colony.item_fitness[position]
        colony.weights[position] = 0.0
        if fitness < np.inf:
            # Scaling η by the least F changes no probability, and keeps η^β in range.
            desirability = least_fitness / fitness
            pheromone = colony.pheromone[colony.loop[position]]
            weight = attraction(pheromone, desirability, rules.alpha, rules.beta)
            colony.weights[position] = max(weight, _LEAST_WEIGHT)


@kernel
def _run_cycle(
    engine: Engine, colony: ItemColony, first_loops: Integers, draws: FloatBlocks
) -> None:
    """Move all ants round their loops in step, each from its entry of `first_loops`.

    `draws[ant, step]` holds the two uniform draws of `choose_item`.
    """
    rules = colony.rules[0]
    loop = colony.loop
    ant_count, loop_count = colony.tours.shape
    for step in range(loop_count):
        best_fitness = np.inf
        best_item = 0
        for ant in range(ant_count):
            loop_number = (first_loops[ant] + step) % loop_count
            up = colony.ups[ant]
            size, tie_position = find_loop(engine.edges, up, colony.tours[ant, loop_number], loop)
            _score_items(engine, colony, ant, size, tie_position)
            if spent(engine):
                return
            _weigh_items(colony, size)
            q = draws[ant, step, 0]
            chosen = choose_item(colony.weights, size, rules.q0, q, draws[ant, step, 1])
            exchange(engine.edges, colony.states[ant], up, loop, tie_position, chosen)
            colony.tours[ant, loop_number] = loop[chosen]
            colony.ant_fitness[ant] = colony.item_fitness[chosen]
            if colony.ant_fitness[ant] < best_fitness:
                best_fitness = colony.ant_fitness[ant]
                best_item = loop[chosen]
        if rules.rho:
            local_update(colony.pheromone, best_item, rules)
