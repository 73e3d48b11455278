"""Overload relief by ants: choose a tie to close, then a switch to open, until it is cleared.

The paper's equations are missing, so docs/methods.md states the ones used here. A state's burden
is its loss × (1 + penalty × violation), and ants prefer a low one. An interim state is the meshed
one between closing the tie and opening the switch.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.topology import (
    can_open,
    loop_of,
    nearest_radial_state,
    topology_of,
)
from hybrid_recon.engine.evaluation.evaluator import Assessment
from hybrid_recon.engine.native.arrays import Floats, SwitchStates
from hybrid_recon.heuristics.budget import charge_cache_hit
from hybrid_recon.heuristics.encoding import CLOSED, ties_of
from hybrid_recon.heuristics.papers.pheromone import LEAST_COST, evaporate_and_reinforce, roulette
from hybrid_recon.heuristics.parameters import Parameters, count, exponent, positive, share
from hybrid_recon.heuristics.search import Search

_MOST_BURDEN = 1e300  # stands in for infinity, so that burdens can be divided
_MOST_REINFORCEMENT = 10.0


@dataclass(frozen=True)
class ReliefParameters(Parameters):
    ants: int = count(4, most=10_000)
    iterations: int = count(100)
    alpha: float = exponent(1.0)  # of the pheromone
    beta: float = exponent(10.0)  # of 1 / burden
    rho: float = share(0.1)  # evaporation
    penalty: float = positive(20.0)  # the loss counts (1 + penalty × violation) times


class _ReliefMove(NamedTuple):
    """What one ant proposes."""

    closed: list[int]  # one tie, or none in a meshed network
    opened: int
    state: SwitchStates  # after both


def run_relief(search: Search, parameters: ReliefParameters) -> None:
    """Switch, from the warm start or the present state, until no limit is violated."""
    _ReliefColony(search, parameters).run()


class _ReliefColony:
    """The ants' common state, from which they all propose their next move."""

    def __init__(self, search: Search, parameters: ReliefParameters) -> None:
        self.search = search
        self.parameters = parameters
        circuit = search.circuit
        self.state = circuit.present if search.start is None else search.start
        topology = topology_of(circuit, self.state)
        self.began_meshed = len(topology.extra) > 0
        has_unfed_node = (circuit.nodes["in_service"] & ~topology.fed).any()
        if has_unfed_node:
            self.state = nearest_radial_state(circuit)
            self.began_meshed = False
        # The quick power flow takes only trees, without generators that hold their voltage.
        self.can_sweep = not self.began_meshed and not circuit.nodes["holds_voltage"].any()
        self.closing_pheromone = np.ones(len(circuit.edges))
        self.opening_pheromone = np.ones(len(circuit.edges))
        self.assessments: dict[bytes, Assessment] = {}
        self.visited = {self.state.tobytes()}
        self.has_seen_feasible = False

    def run(self) -> None:
        """Make the best ant's move in each iteration, until a feasible state has been seen."""
        evaluator = self.search.evaluator
        for _ in range(self.parameters.iterations):
            if evaluator.spent or not self.assess(self.state).violation:
                return
            proposals = [self.propose_move() for _ in range(self.parameters.ants)]
            moves = [move for move in proposals if move is not None]
            if not moves:
                continue
            best_move = min(moves, key=lambda move: self.burden(move.state))
            self.reinforce(best_move)
            self.state = best_move.state
            self.visited.add(self.state.tobytes())
            if self.can_sweep:
                self.search.end_iteration(self.state)
            if self.has_seen_feasible:
                return

    def reinforce(self, move: _ReliefMove) -> None:
        """Draw the pheromone of a move's edges towards the factor by which it eases the burden."""
        gain = min(self.burden(self.state) / self.burden(move.state), _MOST_REINFORCEMENT)
        rho = self.parameters.rho
        evaporate_and_reinforce(self.closing_pheromone, np.array(move.closed, int), rho, gain)
        evaporate_and_reinforce(self.opening_pheromone, np.array([move.opened]), rho, gain)

    def assess(self, state: SwitchStates, *, is_interim: bool = False) -> Assessment:
        """Give a state's objective and violation. It is evaluated only if it is new.

        An interim state may become the result only if the network was meshed to begin with.
        """
        evaluator = self.search.evaluator
        key = state.tobytes()
        if key in self.assessments:
            return self.assessments[key]
        may_be_result = self.began_meshed or not is_interim
        if self.can_sweep and not is_interim:
            assessment = evaluator.assess(state)
        else:
            assessment = evaluator.assess_whole_flow(state, keep=may_be_result)
        is_within_cap = evaluator.circuit.operations(state) <= evaluator.study.max_operations
        if may_be_result and is_within_cap and not assessment.violation:
            self.has_seen_feasible = True
        self.assessments[key] = assessment
        return assessment

    def burden(self, state: SwitchStates, *, is_interim: bool = False) -> float:
        """Give a state's loss × (1 + penalty × violation), kept positive and finite."""
        assessment = self.assess(state, is_interim=is_interim)
        factor = 1 + self.parameters.penalty * assessment.violation
        return min(max(assessment.value, LEAST_COST) * factor, _MOST_BURDEN)

    def look_at(self, state: SwitchStates, *, is_interim: bool = False) -> float:
        """Give the burden of an ant's option, for one evaluation even if it is known already."""
        if state.tobytes() in self.assessments:
            charge_cache_hit(self.search.evaluator.engine)
        return self.burden(state, is_interim=is_interim)

    def pick(self, pheromone: Floats, burdens: list[float]) -> int:
        """Pick the index of an option, with a probability proportional to τ^α · (1 / burden)^β."""
        desirability = min(burdens) / np.array(burdens)
        weights = pheromone**self.parameters.alpha * desirability**self.parameters.beta
        return roulette(weights, len(weights), self.search.rng.random())

    def propose_move(self) -> _ReliefMove | None:
        """Let one ant pick a tie and then a switch. Return None if it finds nothing to pick."""
        closed = self.pick_closing()
        if closed is None:
            return None
        state_by_switch = self.openings(_with_edges_set(self.state, closed, CLOSED))
        if not state_by_switch:
            return None
        switches = list(state_by_switch)
        burdens = [self.look_at(state) for state in state_by_switch.values()]
        opened = switches[self.pick(self.opening_pheromone[switches], burdens)]
        return _ReliefMove(closed, opened, state_by_switch[opened])

    def pick_closing(self) -> list[int] | None:
        """Pick what to close, by the burden of the interim state, or None if there is no option.

        The options are each single tie and, while the network still has a loop, no tie at all.
        """
        circuit = self.search.circuit
        options = [[tie] for tie in ties_of(circuit, self.state).tolist()]
        if len(topology_of(circuit, self.state).extra):
            options.append([])
        if not options:
            return None
        # The product over no tie is 1, the pheromone that all edges start with.
        pheromone = np.array([self.closing_pheromone[ties].prod() for ties in options])
        interim_states = [_with_edges_set(self.state, ties, CLOSED) for ties in options]
        burdens = [self.look_at(state, is_interim=True) for state in interim_states]
        return options[self.pick(pheromone, burdens)]

    def openings(self, interim: SwitchStates) -> dict[int, SwitchStates]:
        """Give, for each switch on a loop of `interim`, the state in which it is open.

        States that were visited before, or that need too many operations, are left out.
        """
        circuit = self.search.circuit
        max_operations = self.search.evaluator.study.max_operations
        has_switch = can_open(circuit)
        topology = topology_of(circuit, interim)
        state_by_switch = {}
        for closing_edge in topology.extra:
            for edge in loop_of(circuit, topology, closing_edge).tolist():
                state = _with_edges_set(interim, [edge], circuit.edges["usual_open"][edge])
                is_new = state.tobytes() not in self.visited
                if has_switch[edge] and is_new and circuit.operations(state) <= max_operations:
                    state_by_switch[edge] = state
        return state_by_switch


def _with_edges_set(state: SwitchStates, edges: list[int], edge_state: int) -> SwitchStates:
    """Copy a configuration, with these edges put into `edge_state`."""
    changed = state.copy()
    changed[edges] = edge_state
    return changed
