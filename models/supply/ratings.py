"""A search on supply paths that sees an overload long before the forest has it.

A branch's current is at least (P cos φ + Q sin φ) / V, for any direction φ. That is a sum over the
buses beyond it, like those of sums.py. So the buses that have no other way left count against its
rating while they are still unfed. See "Sums on supply paths" in docs/bound.md.
"""

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Complexes, Floats, SwitchStates
from hybrid_recon.models.formulation.ranges import rated_currents
from hybrid_recon.models.supply.paths import EDGE_WEIGHTS, NODE_WEIGHTS, PathTable
from hybrid_recon.models.supply.sums import SearchWithSums, has_plain_lines, select_paths
from hybrid_recon.models.supply.supply import GroupOptions, SupplySearch

_NEARLY_FULL = 0.95  # A search may have relieved a branch at the cost of a voltage.


def search_to_relieve(evaluator: Evaluator, state: SwitchStates) -> SupplySearch:
    """Choose the search for a plan within the limits, given a state that breaks them.

    If a branch is nearly full in that state, the search follows the currents of the fullest ones.
    """
    circuit = evaluator.circuit
    solution = evaluator.sweep(state) if has_plain_lines(circuit) else None
    if solution is None:
        return SupplySearch(circuit)
    loading = np.abs(solution.current) / rated_currents(evaluator.study.within_caps())
    if loading.max(initial=0) < _NEARLY_FULL:
        return SupplySearch(circuit)
    edges = _fullest_edges(evaluator, loading)
    power = solution.voltage[circuit.edges["head"][edges]] * solution.current[edges].conj()
    directions = (np.abs(power.real) + 1j * np.abs(power.imag)) / np.abs(power)
    return RatingSearch(circuit, edges, directions)


def _fullest_edges(evaluator: Evaluator, loading: Floats) -> list[int]:
    """List the fullest edge of the state last swept, and the fullest on any other feeder."""
    circuit = evaluator.circuit
    tail = circuit.edges["tail"]
    fed_end = np.where(circuit.nodes["is_source"][tail], circuit.edges["head"], tail)
    feeder = evaluator.engine.places["feeder"][fed_end]
    fullest = int(loading.argmax())
    loading_elsewhere = np.where(feeder != feeder[fullest], loading, 0.0)
    if loading_elsewhere.any():
        return [fullest, int(loading_elsewhere.argmax())]
    return [fullest]


class RatingSearch(SearchWithSums):
    """A search whose sums are the current of one edge, or those of two edges and their total."""

    def __init__(self, circuit: Circuit, edges: list[int], directions: Complexes) -> None:
        """Follow each of the edges along its direction cos φ + j sin φ. The fullest comes first."""
        super().__init__(circuit)
        self._edges = edges
        self._directions = directions
        # [sum, followed edge]: 1 if the edge's current counts in that sum.
        self._shares = np.array([[1]] if len(edges) == 1 else [[1, 0], [0, 1], [1, 1]])

    def _begin(self, evaluator: Evaluator) -> None:
        """Set up a search in which each sum of currents is capped by the sum of their ratings."""
        super()._begin(evaluator)
        sum_count = len(self._shares)
        node_weights = np.zeros((sum_count, len(self._circuit.nodes)), NODE_WEIGHTS)
        edge_weights = np.zeros((sum_count, len(self._circuit.edges)), EDGE_WEIGHTS)
        edge_weights["current"][:, self._edges] = self._shares * self._directions
        self._follow_sums(node_weights, edge_weights, [0.0] * sum_count)
        ratings = np.sqrt(self._memory.edge_bounds["most_current"][self._edges])
        self._caps = dict(enumerate(self._shares @ ratings))

    def _worth_taking(self, paths: PathTable) -> PathTable:
        """Return the paths after which the followed edges can still keep their ratings."""
        return select_paths(paths, self._keeps_caps(paths))

    def _ranks(self, options: GroupOptions) -> Floats:
        """Rank first the groups that load the fullest edge on only some of their paths."""
        paths = options.paths
        added_current = paths["adds"][:, 0]
        least = self._least_by_group(paths, added_current)
        most = -self._least_by_group(paths, -added_current)
        can_go_either_way = (least == 0) & (most > 0)
        ranks = super()._ranks(options)
        if can_go_either_way.any():
            return np.where(can_go_either_way, ranks, np.inf)
        return ranks
