"""Constructive ants (Hamdaoui et al.): each grows a tree from the sources, one bus at a time."""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.evaluation.scoring import current_outcome, evaluate_state, spent
from hybrid_recon.engine.native.arrays import (
    Array,
    Flags,
    FloatRows,
    Floats,
    IntegerRows,
    Integers,
    SwitchStateRows,
    SwitchStates,
)
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import OPERATIONS_SLOT, Engine
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.heuristics.papers.pheromone import deposit, roulette, same_tour
from hybrid_recon.heuristics.parameters import Parameters, count, exponent, positive, share
from hybrid_recon.heuristics.search import Search


@dataclass(frozen=True)
class ConstructiveParameters(Parameters):
    """The paper gives no values. These are usual ones for the Ant System."""

    ants: int = count(20, most=10_000)
    iterations: int = count(200)
    alpha: float = exponent(1.0)
    beta: float = exponent(1.0)
    rho: float = share(0.5)
    q: float = positive(1.0)


class Growth(Struct):
    home: SwitchStates  # the radial configuration nearest to the present one
    attraction: Floats  # by edge
    reached: Flags  # by node: the tabu list
    frontier: Integers  # links from a reached node
    weights: Floats
    states: SwitchStateRows  # by ant
    tours: IntegerRows  # by ant: the edges of its tree
    lengths: Floats  # by ant: its objective, raised by any violation


def run_constructive(search: Search, parameters: ConstructiveParameters) -> None:
    circuit, ants = search.circuit, parameters.ants
    edges, nodes = circuit.edges, circuit.nodes
    distance = edges["length_km"] if edges["length_km"].any() else edges["z"].real
    typical = distance.mean() or 1.0
    visibility = typical / np.maximum(distance, typical / 100)
    steps = int((nodes["in_service"] & ~nodes["is_source"]).sum())
    growth = Growth(
        home=nearest_radial_state(circuit),
        attraction=np.empty(len(edges)),
        reached=np.empty(len(nodes), dtype=bool),
        frontier=np.empty(len(circuit.links), dtype=np.int64),
        weights=np.empty(len(circuit.links)),
        states=np.empty((ants, len(edges)), dtype=np.int8),
        tours=np.empty((ants, steps), dtype=np.int64),
        lengths=np.empty(ants),
    )
    pheromone, unit = np.ones(len(edges)), 0.0
    if search.start is not None:
        pheromone[search.start == 0] += ants
    for _ in range(parameters.iterations):
        growth.attraction[:] = pheromone**parameters.alpha * visibility**parameters.beta
        np.clip(growth.attraction, 1e-200, 1e200, out=growth.attraction)
        _grow_trees(search.evaluator.engine, growth, search.rng.random((ants, steps)))
        if search.evaluator.spent:
            return
        search.end_iteration(growth.states[np.argmin(growth.lengths)])
        if same_tour(growth.tours):
            return
        unit = unit or growth.lengths.min()  # Q is relative, so that units do not matter.
        update(pheromone, growth.tours, growth.lengths / unit, parameters)


def update(
    pheromone: Array, tours: Array, lengths: Array, parameters: ConstructiveParameters
) -> None:
    """τ ← (1 − ρ) τ + Σ Q / L over the ants that used the branch."""
    pheromone *= 1 - parameters.rho
    deposit(pheromone, tours, parameters.q / lengths)


@inner
def _reach(engine: Engine, growth: Growth, node: int, size: int) -> int:
    """Add a node to the tree: drop the frontier's links into it, and add those out of it."""
    growth.reached[node], kept = True, 0
    for i in range(size):
        if engine.links[growth.frontier[i]].other != node:
            growth.frontier[kept], kept = growth.frontier[i], kept + 1
    for number in range(engine.nodes[node].first_link, engine.nodes[node].end_link):
        link = engine.links[number]
        if not growth.reached[link.other] and engine.edges[link.edge].allowed[0]:
            growth.frontier[kept], kept = number, kept + 1
    return kept


@inner
def _next_link(engine: Engine, growth: Growth, size: int, may_close_tie: bool, draw: float) -> int:
    for i in range(size):
        edge = engine.links[growth.frontier[i]].edge
        if not engine.edges[edge].usual_open:  # A branch without a switch is in every tree.
            return growth.frontier[i]
        growth.weights[i] = (
            growth.attraction[edge] if may_close_tie or not growth.home[edge] else 0.0
        )
    return growth.frontier[roulette(growth.weights, size, draw)]


@kernel
def _grow_trees(engine: Engine, growth: Growth, draws: FloatRows) -> None:
    for ant in range(len(draws)):
        state, size, spare = growth.states[ant], as_int(0), engine.counters[0].caps[OPERATIONS_SLOT]
        for edge in range(len(state)):
            state[edge] = engine.edges[edge].usual_open
            spare -= engine.edges[edge].operations[growth.home[edge]]
        for node in range(len(engine.nodes)):
            growth.reached[node] = engine.nodes[node].is_source
        for node in range(len(engine.nodes)):
            if engine.nodes[node].is_source:
                size = _reach(engine, growth, node, size)
        for step in range(draws.shape[1]):
            link = engine.links[_next_link(engine, growth, size, spare >= 2, draws[ant, step])]
            state[link.edge], growth.tours[ant, step] = 0, link.edge
            spare -= 2 if growth.home[link.edge] else 0
            size = _reach(engine, growth, as_int(link.other), size)
        if spent(engine):
            return
        evaluate_state(engine, state)
        outcome = current_outcome(engine)
        growth.lengths[ant] = max(outcome.value, 1e-12) * (1 + outcome.violation)
