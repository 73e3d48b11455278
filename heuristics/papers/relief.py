"""Overload relief by ants: choose a tie to close, then a switch to open, until it is cleared.

The paper's equations are missing, so docs/methods.md states the ones used here.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.topology import (
    can_close,
    can_open,
    loop_of,
    nearest_radial_state,
    topology_of,
)
from hybrid_recon.engine.evaluation.evaluator import Assessment
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.heuristics.papers.pheromone import evaporate_and_reinforce, roulette
from hybrid_recon.heuristics.parameters import Parameters, count, exponent, positive, share
from hybrid_recon.heuristics.search import Search


@dataclass(frozen=True)
class ReliefParameters(Parameters):
    ants: int = count(4, most=10_000)
    iterations: int = count(100)
    alpha: float = exponent(1.0)
    beta: float = exponent(10.0)
    rho: float = share(0.1)
    penalty: float = positive(20.0)  # the loss counts (1 + penalty × violation) times


def run_relief(search: Search, parameters: ReliefParameters) -> None:
    _Relief(search, parameters).run()


class _Relief:
    def __init__(self, search: Search, parameters: ReliefParameters) -> None:
        self.search, self.parameters, circuit = search, parameters, search.circuit
        self.state = circuit.present if search.start is None else search.start
        found = topology_of(circuit, self.state)
        self.meshed = len(found.extra) > 0
        if (circuit.nodes["in_service"] & ~found.fed).any():
            self.state, self.meshed = nearest_radial_state(circuit), False
        self.by_sweep = not self.meshed and not circuit.nodes["holds_voltage"].any()
        self.to_close, self.to_open = np.ones((2, len(circuit.edges)))
        self.known: dict[bytes, Assessment] = {}
        self.visited = {self.state.tobytes()}

    def run(self) -> None:
        evaluator = self.search.evaluator
        for _ in range(self.parameters.iterations):
            if evaluator.spent or not self.assess(self.state).violation:
                return
            moves = [move for _ in range(self.parameters.ants) if (move := self.move())]
            if not moves:
                continue
            tie, switch, state = min(moves, key=lambda move: self.burden(move[2]))
            gain = min(self.burden(self.state) / self.burden(state), 10.0)
            for pheromone, edges in ((self.to_close, tie), (self.to_open, [switch])):
                evaporate_and_reinforce(pheromone, np.array(edges, int), self.parameters.rho, gain)
            self.state = state
            self.visited.add(state.tobytes())
            if self.by_sweep:
                self.search.end_iteration(state)
            if evaluator.progress.value < np.inf:
                return

    def assess(self, state: Array, *, is_step: bool = False) -> Assessment:
        """A step is the meshed state between closing and opening: it is never an answer."""
        key, evaluator = state.tobytes(), self.search.evaluator
        if key not in self.known:
            if self.by_sweep and not is_step:
                self.known[key] = evaluator.assess(state)
            else:
                self.known[key] = evaluator.assess_whole_flow(
                    state, keep=self.meshed or not is_step
                )
        return self.known[key]

    def burden(self, state: Array, *, is_step: bool = False) -> float:
        found = self.assess(state, is_step=is_step)
        return min(max(found.value, 1e-12) * (1 + self.parameters.penalty * found.violation), 1e300)

    def pick(self, pheromone: Array, burdens: list[float]) -> int:
        """With odds in proportion to τ^α · (1 / burden)^β."""
        desirability = min(burdens) / np.array(burdens)
        weights = pheromone**self.parameters.alpha * desirability**self.parameters.beta
        return roulette(weights, len(weights), self.search.rng.random())

    def move(self) -> tuple[list[int], int, Array] | None:
        """One ant's tie, switch and new state. In a meshed network it may close nothing."""
        circuit = self.search.circuit
        ties = [[tie] for tie in np.flatnonzero((self.state != 0) & can_close(circuit)).tolist()]
        if len(topology_of(circuit, self.state).extra):
            ties.append([])
        if not ties:
            return None
        closings = [_with(self.state, tie, 0) for tie in ties]
        pheromone = np.array([self.to_close[tie].prod() for tie in ties])
        chosen = self.pick(pheromone, [self.burden(state, is_step=True) for state in closings])
        found, options = topology_of(circuit, closings[chosen]), {}
        for extra in found.extra:
            for edge in loop_of(circuit, found, extra).tolist():
                state = _with(closings[chosen], [edge], circuit.edges["usual_open"][edge])
                fits = circuit.operations(state) <= self.search.evaluator.study.max_operations
                if can_open(circuit)[edge] and fits and state.tobytes() not in self.visited:
                    options[edge] = state
        if not options:
            return None
        switches = list(options)
        switch = switches[
            self.pick(self.to_open[switches], list(map(self.burden, options.values())))
        ]
        return ties[chosen], switch, options[switch]


def _with(state: Array, edges: list[int], value: int) -> Array:
    changed = state.copy()
    changed[edges] = value
    return changed
