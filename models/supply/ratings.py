"""A search on supply paths that sees an overload long before the forest has it.

A branch's current, taken along one power factor, is a sum like those of `sums.py`. So the buses
that have no other way left count against its rating while they are still unfed.
"""

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.formulation.ranges import rated_currents
from hybrid_recon.models.supply.paths import EDGE_WEIGHTS, NODE_WEIGHTS
from hybrid_recon.models.supply.sums import SearchWithSums, has_plain_lines
from hybrid_recon.models.supply.supply import SupplySearch

_NEARLY_FULL = 0.95  # A search may have relieved a branch at the cost of a voltage.


def search_to_relieve(evaluator: Evaluator, state: Array) -> SupplySearch:
    """The search for a plan within the limits, given a state that breaks them.

    If a branch is nearly full there, it follows the fullest of each of the two fullest feeders.
    """
    circuit = evaluator.circuit
    solution = evaluator.sweep(state) if has_plain_lines(circuit) else None
    if solution is None:
        return SupplySearch(circuit)
    rated = rated_currents(evaluator.study.within_caps())
    loading = np.abs(solution.current) / rated
    if loading.max(initial=0) < _NEARLY_FULL:
        return SupplySearch(circuit)
    tail, head = circuit.edges["tail"], circuit.edges["head"]
    fed_end = np.where(circuit.nodes["is_source"][tail], head, tail)
    feeder = evaluator.engine.places["feeder"][fed_end]
    worst = int(loading.argmax())
    elsewhere = loading * (feeder != feeder[worst])
    edges = [worst, int(elsewhere.argmax())] if elsewhere.any() else [worst]
    power = solution.voltage[head[edges]] * solution.current[edges].conj()
    along = (np.abs(power.real) + 1j * np.abs(power.imag)) / np.abs(power)
    return RatingSearch(circuit, edges, along)


class RatingSearch(SearchWithSums):
    """It follows the current of one or two edges, and the sum of both."""

    def __init__(self, circuit: Circuit, edges: list[int], along: Array) -> None:
        """`along` has, for each edge, a direction of length 1 in active and reactive power."""
        super().__init__(circuit)
        self._is_in_sum = np.array([[1]] if len(edges) == 1 else [[1, 0], [0, 1], [1, 1]])
        self._edges, self._along = edges, along

    def _begin(self, evaluator: Evaluator) -> None:
        super()._begin(evaluator)
        count, circuit = len(self._is_in_sum), self._circuit
        weights = np.zeros((count, len(circuit.edges)), EDGE_WEIGHTS)
        weights["current"][:, self._edges] = self._is_in_sum * self._along
        self._follow(np.zeros((count, len(circuit.nodes)), NODE_WEIGHTS), weights, [0.0] * count)
        rated = np.sqrt(self._growth.edge_bounds["most_current"][self._edges])
        self._caps = dict(enumerate(self._is_in_sum @ rated))

    def _worth_taking(self, found: Array) -> Array:
        return self._only(found, self._keeps_caps(found))

    def _ranks(self, found: Array, counts: Array, is_needed: Array) -> Array:
        """First the groups that may or may not load the fullest edge."""
        adds = found["adds"][:, 0]
        least, most = self._least_by_group(found, adds), -self._least_by_group(found, -adds)
        has_both_ways = (least == 0) & (most > 0)
        ranks = super()._ranks(found, counts, is_needed)
        return np.where(has_both_ways, ranks, np.inf) if has_both_ways.any() else ranks
