"""The constructive ants of Hamdaoui, Hadjeri and Zeblah.

Each ant grows a tree from the sources, one node at a time. It takes an edge out of the tree with a
probability proportional to τ^α · η^β, where τ is the edge's pheromone and η its visibility. Its
tour is the edges that it closed, and the tour's length L is the tree's cost.

A link is one end of an edge: it has the `edge`, and the node at its `other` end. The frontier is
the links that lead from the tree to a node outside it.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.evaluation.scoring import current_outcome, evaluate_state, spent
from hybrid_recon.engine.native.arrays import (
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
from hybrid_recon.heuristics.encoding import CLOSED, OPERATIONS_PER_EXCHANGE
from hybrid_recon.heuristics.papers.pheromone import (
    LEAST_ATTRACTION,
    LEAST_COST,
    MOST_ATTRACTION,
    deposit,
    roulette,
    same_tour,
)
from hybrid_recon.heuristics.parameters import Parameters, count, exponent, positive, share
from hybrid_recon.heuristics.search import Search

_MOST_VISIBILITY = 100  # as a multiple of an average edge's, for an edge without length


@dataclass(frozen=True)
class ConstructiveParameters(Parameters):
    """The paper gives no values. These are usual ones for the Ant System."""

    ants: int = count(20, most=10_000)
    iterations: int = count(200)
    alpha: float = exponent(1.0)  # of the pheromone
    beta: float = exponent(1.0)  # of the visibility
    rho: float = share(0.5)  # evaporation
    q: float = positive(1.0)  # an ant deposits Q / L


class GrowingColony(Struct):
    """The ants' trees of one iteration, and the working memory for growing one."""

    nearest: SwitchStates  # the radial configuration nearest to the present one
    attraction: Floats  # by edge: τ^α · η^β
    reached: Flags  # by node: the paper's tabu list
    frontier: Integers  # link numbers
    weights: Floats  # by index into `frontier`
    states: SwitchStateRows  # by ant
    tours: IntegerRows  # by ant: the edges of its tree
    lengths: Floats  # by ant: its objective, raised by any violation


def run_constructive(search: Search, parameters: ConstructiveParameters) -> None:
    """Let the ants grow trees and lay pheromone, until the iterations end or all agree."""
    colony = _new_colony(search.circuit, parameters.ants)
    visibility = _visibility(search.circuit)
    pheromone = np.ones(len(search.circuit.edges))
    if search.start is not None:  # as if every ant had walked the warm start once
        pheromone[search.start == CLOSED] += parameters.ants
    first_best_length = None
    for _ in range(parameters.iterations):
        attraction = pheromone**parameters.alpha * visibility**parameters.beta
        colony.attraction[:] = np.clip(attraction, LEAST_ATTRACTION, MOST_ATTRACTION)
        _grow_trees(search.evaluator.engine, colony, search.rng.random(colony.tours.shape))
        if search.evaluator.spent:
            return
        search.end_iteration(colony.states[np.argmin(colony.lengths)])
        if same_tour(colony.tours):
            return
        if first_best_length is None:
            first_best_length = colony.lengths.min()
        # Lengths are relative, so that Q does not depend on the objective's unit.
        update_pheromone(pheromone, colony.tours, colony.lengths / first_best_length, parameters)


def _new_colony(circuit: Circuit, ants: int) -> GrowingColony:
    """Allocate the memory for this many ants."""
    nodes = circuit.nodes
    nodes_to_reach = int((nodes["in_service"] & ~nodes["is_source"]).sum())
    return GrowingColony(
        nearest=nearest_radial_state(circuit),
        attraction=np.empty(len(circuit.edges)),
        reached=np.empty(len(nodes), dtype=bool),
        frontier=np.empty(len(circuit.links), dtype=np.int64),
        weights=np.empty(len(circuit.links)),
        states=np.empty((ants, len(circuit.edges)), dtype=np.int8),
        tours=np.empty((ants, nodes_to_reach), dtype=np.int64),
        lengths=np.empty(ants),
    )


def _visibility(circuit: Circuit) -> Floats:
    """Give each edge's η = 1 / distance, scaled so that an edge of average distance has 1.

    The distance is its length, or its resistance in a network without lengths.
    """
    edges = circuit.edges
    distance = edges["length_km"] if edges["length_km"].any() else edges["z"].real
    average = distance.mean() or 1.0
    return average / np.maximum(distance, average / _MOST_VISIBILITY)


def update_pheromone(
    pheromone: Floats, tours: IntegerRows, lengths: Floats, parameters: ConstructiveParameters
) -> None:
    """Apply τ ← (1 − ρ) τ + Σ Q / L, where the sum is over the ants that used the edge."""
    pheromone *= 1 - parameters.rho
    deposit(pheromone, tours, parameters.q / lengths)


@inner
def _add_to_tree(engine: Engine, colony: GrowingColony, node: int, frontier_size: int) -> int:
    """Mark a node as reached, and return the frontier's new size.

    The frontier loses its links into the node, and gains those out of it that can close.
    """
    colony.reached[node] = True
    new_size = 0
    for index in range(frontier_size):
        if engine.links[colony.frontier[index]].other != node:
            colony.frontier[new_size] = colony.frontier[index]
            new_size += 1
    for number in range(engine.nodes[node].first_link, engine.nodes[node].end_link):
        link = engine.links[number]
        if not colony.reached[link.other] and engine.edges[link.edge].allowed[CLOSED]:
            colony.frontier[new_size] = number
            new_size += 1
    return new_size


@inner
def _choose_link(
    engine: Engine, colony: GrowingColony, frontier_size: int, may_close_tie: bool, draw: float
) -> int:
    """Pick a link of the frontier by the transition rule and a uniform `draw`; return its number.

    Without `may_close_tie`, the ant keeps to the edges that are closed in `colony.nearest`.
    """
    for index in range(frontier_size):
        edge = engine.links[colony.frontier[index]].edge
        if not engine.edges[edge].usual_open:  # An edge without a switch is in every tree.
            return colony.frontier[index]
        is_allowed = may_close_tie or colony.nearest[edge] == CLOSED
        colony.weights[index] = colony.attraction[edge] if is_allowed else 0.0
    return colony.frontier[roulette(colony.weights, frontier_size, draw)]


@inner
def _grow_tree(engine: Engine, colony: GrowingColony, ant: int, draws: Floats) -> None:
    """Build one ant's state and tour, with one uniform draw for each node that it must reach.

    It starts with every switch open. Each tie that it closes uses up two of the operations that
    the cap allows beyond those of `colony.nearest`.
    """
    state = colony.states[ant]
    spare_operations = engine.measures[OPERATIONS_SLOT].cap
    for edge in range(len(state)):
        state[edge] = engine.edges[edge].usual_open
        spare_operations -= engine.edges[edge].operations[colony.nearest[edge]]
    for node in range(len(engine.nodes)):
        colony.reached[node] = engine.nodes[node].is_source
    frontier_size = as_int(0)
    for node in range(len(engine.nodes)):
        if engine.nodes[node].is_source:
            frontier_size = _add_to_tree(engine, colony, node, frontier_size)
    for step in range(len(draws)):
        may_close_tie = spare_operations >= OPERATIONS_PER_EXCHANGE
        link = engine.links[_choose_link(engine, colony, frontier_size, may_close_tie, draws[step])]
        state[link.edge] = CLOSED
        colony.tours[ant, step] = link.edge
        if colony.nearest[link.edge] != CLOSED:
            spare_operations -= OPERATIONS_PER_EXCHANGE
        frontier_size = _add_to_tree(engine, colony, as_int(link.other), frontier_size)


@kernel
def _grow_trees(engine: Engine, colony: GrowingColony, draws: FloatRows) -> None:
    """Grow and evaluate each ant's tree from its row of `draws`, while the budget lasts."""
    for ant in range(len(draws)):
        _grow_tree(engine, colony, ant, draws[ant])
        if spent(engine):
            return
        evaluate_state(engine, colony.states[ant])
        outcome = current_outcome(engine)
        colony.lengths[ant] = max(outcome.value, LEAST_COST) * (1 + outcome.violation)
