"""Item-oriented ant colonies (Abarategui et al.): IOAS, IOACS, IOMMAS and IOMMACS.

Pheromone lies on switches. Each ant visits every loop once, scores each switch of the loop
by a power flow, and opens one. Equation numbers are the paper's.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.forest import find_loop
from hybrid_recon.engine.circuit.topology import can_close, nearest_radial_state, topology_of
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
from hybrid_recon.heuristics.encoding import exchange, extra_operations
from hybrid_recon.heuristics.papers.pheromone import (
    attraction,
    evaporate_and_reinforce,
    roulette,
    same_tour,
)
from hybrid_recon.heuristics.parameters import Parameters, count, exponent, positive, share
from hybrid_recon.heuristics.search import Search

_LEAST_CYCLES, _CYCLES_PER_LOOP = 30, 10


@dataclass(frozen=True)
class IoacoParameters(Parameters):
    """Table I of the paper. Its 30 cycles are for three loops, so ours grow with the loops."""

    ants: int = count(3, most=10_000)
    iterations: int | None = count(None)
    alpha: float = exponent(1.0)
    beta: float = exponent(5.0)
    delta: float = share(0.02)  # global evaporation
    rho: float = share(0.01)  # local evaporation
    q0: float = share(0.5)
    q: float = positive(1.0)
    tau0: float = positive(0.5)
    tau_min: float = positive(0.3)
    tau_max: float = positive(1.0)
    penalty: float = positive(0.05)  # λ, in MW for each squared count of violations

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tau_min > self.tau_max:
            raise InputError("the parameter tau_min must not be above tau_max")

    def usual(self, loops: int) -> dict[str, Any]:
        return {"iterations": max(_LEAST_CYCLES, _CYCLES_PER_LOOP * loops)}


RULES = record(
    alpha="f8", beta="f8", q0="f8", rho="f8", tau0="f8", low="f8", high="f8", penalty="f8"
)
RulesTable = Annotated[Array, Holds(RULES)]


class Colony(Struct):
    rules: RulesTable  # one record
    pheromone: Floats  # by edge
    states: SwitchStateRows  # by ant: its configuration,
    ups: IntegerRows  # its tree,
    tours: IntegerRows  # its open switches,
    fitness: Floats  # and its penalised objective
    loop: Integers
    fitnesses: Floats  # by position in the loop
    weights: Floats


def rules_of(parameters: IoacoParameters, colony_system: bool, bounded: bool) -> Array:
    p = parameters
    q0, rho = (p.q0, p.rho) if colony_system else (0.0, 0.0)
    low, high = (p.tau_min, p.tau_max) if bounded else (1e-100, np.inf)
    return np.array([(p.alpha, p.beta, q0, rho, p.tau0, low, high, p.penalty)], dtype=RULES)


def run_ioaco(
    search: Search, parameters: IoacoParameters, *, colony_system: bool, bounded: bool
) -> None:
    """`colony_system` adds the pseudo-random rule and local update; `bounded` clamps pheromone."""
    colony = _colony(search, parameters, rules_of(parameters, colony_system, bounded))
    best_fitness, best_tour = _present_tour(search, parameters.penalty)
    for _ in range(parameters.for_loops(len(best_tour)).iterations or 0):
        first_loops = search.rng.integers(colony.tours.shape[1], size=parameters.ants)
        draws = search.rng.random((*colony.tours.shape, 2))
        _tour(search.evaluator.engine, colony, first_loops, draws)
        leader = int(np.argmin(colony.fitness))
        if colony.fitness[leader] < best_fitness:
            best_fitness, best_tour = colony.fitness[leader], colony.tours[leader].copy()
        search.end_iteration(colony.states[leader])
        if search.evaluator.spent or same_tour(colony.tours):
            return
        global_update(colony.pheromone, best_tour, best_fitness, parameters, colony.rules[0])


def _present_tour(search: Search, penalty: float) -> tuple[float, Array]:
    """The paper scores the original configuration first, as the best so far."""
    state = nearest_radial_state(search.circuit)
    tour = np.flatnonzero((state != 0) & can_close(search.circuit))
    if search.evaluator.evaluate(state) == np.inf:
        return np.inf, tour
    found = search.evaluator.outcome
    broken = int(found["bad_voltages"]), int(found["bad_currents"])
    return penalised_objective(float(found["value"]), *broken, float(penalty)), tour


def _colony(search: Search, parameters: IoacoParameters, rules: Array) -> Colony:
    circuit, loop = search.circuit, search.loops.loop
    states = np.array([search.decode(genes) for genes in search.first_genes(parameters.ants)])
    return Colony(
        rules=rules,
        pheromone=np.full(len(circuit.edges), float(parameters.tau0)),
        states=states,
        ups=np.array([topology_of(circuit, state).up for state in states]),
        tours=np.array([np.flatnonzero((state != 0) & can_close(circuit)) for state in states]),
        fitness=np.full(parameters.ants, np.inf),
        loop=loop.copy(),
        fitnesses=np.empty(len(loop)),
        weights=np.empty(len(loop)),
    )


def global_update(
    pheromone: Array, tour: Array, fitness: float, parameters: IoacoParameters, rules: Any
) -> None:
    """Equations 10 and 11: τ ← (1 − δ) τ + δ Q / F on the best tour so far."""
    evaporate_and_reinforce(pheromone, tour, parameters.delta, parameters.q / fitness)
    np.clip(pheromone, rules["low"], rules["high"], out=pheromone)


@inner
def local_update(pheromone: Array, item: int, rules: Any) -> None:
    """Equation 13: τ ← (1 − ρ) τ + ρ τ₀ on the best ant's item. The rest evaporates."""
    for edge in range(len(pheromone)):
        new = (1 - rules.rho) * pheromone[edge] + (rules.rho * rules.tau0 if edge == item else 0.0)
        pheromone[edge] = min(max(new, rules.low), rules.high)


@kernel
def penalised_objective(
    value: float, bad_voltages: int, bad_currents: int, penalty: float
) -> float:
    """Loss in MW, plus λ times each squared count. No ant makes an island, so that term is 0."""
    return max(value / 1000, 1e-12) + penalty * (bad_voltages**2 + bad_currents**2)


@inner
def choose(weights: Array, size: int, q0: float, greed: float, draw: float) -> int:
    """Equation 12: the most attractive item if q ≤ q₀, and otherwise equation 9's roulette."""
    if greed >= q0:
        return roulette(weights, size, draw)
    best = 0
    for index in range(size):
        if weights[index] > weights[best]:
            best = index
    return best


@inner
def _score_loop(engine: Engine, colony: Colony, ant: int, size: int, middle: int) -> None:
    """Fill in the fitness and the attraction of opening each switch of an ant's loop."""
    rules, counters = colony.rules[0], engine.counters[0]
    state, tie = colony.states[ant], colony.loop[middle]
    set_state(engine, state)
    spare, least = max(counters.caps[OPERATIONS_SLOT] - counters.operations, 0.0), np.inf
    set_edge(engine, tie, as_int(0))
    for i in range(size):
        edge = colony.loop[i]
        opened = state[tie] if i == middle else engine.edges[edge].usual_open
        colony.fitnesses[i] = np.inf
        if opened and extra_operations(engine.edges, state, tie, edge) <= spare:
            set_edge(engine, edge, as_int(opened))
            if evaluate(engine) < np.inf:
                found = current_outcome(engine)
                colony.fitnesses[i] = penalised_objective(
                    found.value, found.bad_voltages, found.bad_currents, rules.penalty
                )
            set_edge(engine, edge, as_int(0))
        least = min(least, colony.fitnesses[i])
    for i in range(size):
        # η is 1 / F. Scaling it by the least F changes no odds, and keeps η^β in range.
        desirability = least / colony.fitnesses[i]
        weight = attraction(colony.pheromone[colony.loop[i]], desirability, rules.alpha, rules.beta)
        colony.weights[i] = max(weight, 1e-300) if colony.fitnesses[i] < np.inf else 0.0


@kernel
def _tour(engine: Engine, colony: Colony, first_loops: Integers, draws: FloatBlocks) -> None:
    """All ants go round their loops in step, each from its own first loop."""
    rules, loop = colony.rules[0], colony.loop
    ants, loops = colony.tours.shape
    for step in range(loops):
        least, item = np.inf, 0
        for ant in range(ants):
            slot, up = (first_loops[ant] + step) % loops, colony.ups[ant]
            size, middle = find_loop(engine.edges, up, colony.tours[ant, slot], loop)
            _score_loop(engine, colony, ant, size, middle)
            if spent(engine):
                return
            chosen = choose(
                colony.weights, size, rules.q0, draws[ant, step, 0], draws[ant, step, 1]
            )
            exchange(engine.edges, colony.states[ant], up, loop, middle, chosen)
            colony.tours[ant, slot], colony.fitness[ant] = loop[chosen], colony.fitnesses[chosen]
            if colony.fitness[ant] < least:
                least, item = colony.fitness[ant], loop[chosen]
        if rules.rho:
            local_update(colony.pheromone, item, rules)
