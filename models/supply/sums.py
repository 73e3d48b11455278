"""The least sum of deviations, outages and losses, by branch and bound on supply paths.

A *sum* is a weighted total of such measures over the buses and edges. In the optimistic flow of
paths.py, a bus adds more to it the more there is on its feeder already. So a forest's sum, plus the
least that each unfed group of buses would add on any path that it has left, bounds every
configuration that contains the forest. See "Sums on supply paths" in docs/bound.md.

A path is stored as its last step: the `group` that it feeds, what that `adds` to each sum, and the
index of the path `before` it, which is -1 at the forest.
"""

import math
from collections.abc import Callable

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import has_several_ways
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Flags, Floats, Integers
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import (
    ENS,
    LOAD_BALANCE,
    LOSS,
    OPERATIONS,
    SAIDI,
    SAIFI,
    SQUARED_DEVIATION,
    SUM_DEVIATION,
)
from hybrid_recon.engine.study.measures.measure import Measure
from hybrid_recon.engine.study.measures.reliability import RELIABILITY
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.pieces import MARGIN, least_load_balance
from hybrid_recon.models.supply.groups import GroupTable, NodeBoundsTable
from hybrid_recon.models.supply.paths import (
    EDGE_WEIGHTS,
    MOST_SUMS,
    NODE_WEIGHTS,
    EdgeWeights,
    FedBy,
    NodeWeights,
    PathMemory,
    PathTable,
)
from hybrid_recon.models.supply.reverse_flow import bound_reverse_flow
from hybrid_recon.models.supply.supply import GroupOptions, SupplySearch, can_search_paths

DEVIATIONS = {SUM_DEVIATION, SQUARED_DEVIATION}
_SUMMED_MEASURES = {LOSS, OPERATIONS, LOAD_BALANCE, *DEVIATIONS, *RELIABILITY}
_LARGE_INJECTION = 1.5  # times the mean load
_OBJECTIVE = 0  # its index among the sums of a `SumSearch`

WeightOf = Callable[[Measure], float]  # gives each measure's weight in one sum


def can_search_sums(study: Study) -> bool:
    """Tell whether a `SumSearch` can prove a study.

    In the series model a bus's outages depend on its own path alone, so those can be bounded on any
    lines. The other measures need plain ones. All buses must be fed, the objective must be a
    weighted sum that has a bound, and the loads must be one real load case: neither several, nor a
    mean with `peak_loads`.
    """
    circuit = study.circuit
    if study.may_shed or circuit.cases or study.objective.unbounded:
        return False
    if not can_search_paths(circuit) or study.has_measure_of_open_ends:
        return False
    measures = {*study.objective.weighted, *_capped_sums(study)}
    covered = _SUMMED_MEASURES if has_plain_lines(circuit) else RELIABILITY
    return circuit.peak_loads is None and measures <= covered


def _capped_sums(study: Study) -> list[Measure]:
    """List the capped measures, but for those whose caps every search on supply paths keeps."""
    kept_anyway = {OPERATIONS, *MOVING_LIMITS}
    return [measure for measure in study.objective.caps if measure not in kept_anyway]


def has_plain_lines(circuit: Circuit) -> bool:
    """Tell whether each edge is a series impedance, and draws nothing however it is opened."""
    has_ratios = (circuit.edges["ratio"] != 1).any()
    return not (has_ratios or circuit.shunts.any() or has_several_ways(circuit).any())


def _large_injections(groups: GroupTable, node_bounds: NodeBoundsTable) -> Floats:
    """Return the power that each group gives back with all that hangs on it, or 0 if small."""
    drawn = np.zeros(len(groups), complex)
    np.add.at(drawn, node_bounds["group"], node_bounds["least_drawn"])
    for group in np.flatnonzero(groups["hangs_on"] >= 0)[::-1]:
        drawn[groups["hangs_on"][group]] += drawn[group]
    injected = np.hypot(np.minimum(drawn.real, 0), np.minimum(drawn.imag, 0))
    mean_load = np.abs(node_bounds["least_drawn"]).mean()
    return np.where(injected > _LARGE_INJECTION * mean_load, injected, 0)


class SearchWithSums(SupplySearch):
    """A search that bounds a few sums over each forest, and what each path would add to them."""

    _caps: dict[int, float]  # by the index of the sum

    def _follow_sums(
        self, node_weights: NodeWeights, edge_weights: EdgeWeights, constants: list[float]
    ) -> None:
        """Define the sums to bound, each by a row of both weights and by a constant term."""
        self._constants = constants
        self._memory = self._memory.replacing(node_weights=node_weights, edge_weights=edge_weights)
        self._injections = _large_injections(self._memory.groups, self._memory.node_bounds)
        # A second view of the memory allows for unfed generators link by link, not all at once.
        groups = self._memory.groups.copy()
        groups["injected"] = 0
        reverse_flow = self._memory.reverse_flow.copy()
        self._memory_by_link = self._memory.replacing(groups=groups, reverse_flow=reverse_flow)

    def _memory_for(self, fed_by: FedBy) -> PathMemory:
        """Return the memory that counts generation only at the links that its power could reach.

        If that reverse flow has no bound, return the one in which every feeder allows for all.
        """
        if bound_reverse_flow(self._memory_by_link, fed_by):
            return self._memory_by_link
        return self._memory

    def _group_to_decide(self, options: GroupOptions, candidates: Integers) -> int:
        """Choose the largest generator first, since every feeder allows for it until it is fed."""
        injections = self._injections[candidates]
        if injections.any():
            return int(candidates[injections.argmax()])
        return super()._group_to_decide(options, candidates)

    def _bound(self, paths: PathTable, sum_index: int) -> tuple[float, Floats]:
        """Return a lower bound on one of the sums, and how much it rises if each path is taken."""
        adds = paths["adds"][:, sum_index]
        least_added = self._least_by_group(paths, adds)
        of_forest = self._constants[sum_index] + self._memory.forest_sums[sum_index]
        bound = float(of_forest + least_added[least_added < np.inf].sum())
        rises = _totals_along_paths(adds - least_added[paths["group"]], paths["before"])
        return bound, rises

    def _least_by_group(self, paths: PathTable, value_by_path: Floats) -> Floats:
        """Return the least value among the paths to each group, or infinity if it has none."""
        least = np.full(len(self._groups), np.inf)
        np.minimum.at(least, paths["group"], value_by_path)
        return least

    def _keeps_caps(self, paths: PathTable) -> Flags:
        """Flag the paths that leave the bound on each capped sum within its cap."""
        keeps_caps = np.ones(len(paths), dtype=bool)
        for sum_index, cap in self._caps.items():
            bound, rises = self._bound(paths, sum_index)
            keeps_caps &= bound + rises <= cap
        return keeps_caps


class SumSearch(SearchWithSums):
    """A branch and bound whose first sum is the objective. Any others are capped measures."""

    _nodes_before_first_restart = math.inf  # It learns nothing that a restart could use.

    def prove(self, evaluator: Evaluator, gap_percent: float, most_work: float) -> None:
        """Raise the evaluator's bound. That closes the gap if the search gets to its end.

        It gives up after about `most_work` paths.
        """
        self._minimised = LOSS  # It stands for any measure that `_worth_taking` alone prunes by.
        self._wants_all = False
        self._gap_percent = gap_percent
        if self._search(evaluator, -math.inf, most_work):
            evaluator.progress.raise_bound(evaluator.progress.cutoff(gap_percent), "supply paths")

    def _begin(self, evaluator: Evaluator) -> None:
        """Set up a search that follows the objective, and as many caps as there is memory for."""
        super()._begin(evaluator)
        objective = evaluator.study.objective
        sums: list[WeightOf] = [objective.weight]
        self._caps = {}
        for measure in _capped_sums(evaluator.study)[: MOST_SUMS - 1]:
            self._caps[len(sums)] = objective.cap(measure) * (1 + MARGIN) + MARGIN**2
            sums.append(objective.minimising({measure: 1.0}).weight)
        self._follow_sums(
            np.array([self._node_weights(weight) for weight in sums]),
            np.array([self._edge_weights(weight) for weight in sums]),
            [self._constant(weight) for weight in sums],
        )
        if {*objective.measures} <= {OPERATIONS, *RELIABILITY}:  # No flow matters to those.
            self._injections[:] = 0

    def _constant(self, weight: WeightOf) -> float:
        """Return the term of a sum that no path changes.

        It holds the sources' own deviations. It also refunds an operation for each dead area,
        since the tie that feeds one is charged for an opening that it does not need.
        """
        at_sources = sum(
            weight(measure) * measure.at_sources(self._circuit) for measure in DEVIATIONS
        )
        return at_sources - weight(OPERATIONS) * self._dead_areas

    def _node_weights(self, weight: WeightOf) -> NodeWeights:
        """Return one sum's row of weights: what each node's outages and deviation add to it."""
        nodes = self._circuit.nodes
        customers = nodes["customer_share"]
        weights = np.zeros(len(nodes), NODE_WEIGHTS)
        weights["outage_hours"] = weight(ENS) * nodes["demand_mw"] + weight(SAIDI) * customers
        weights["failures"] = weight(SAIFI) * customers
        weights["deviation"] = weight(SUM_DEVIATION) * nodes["buses"]
        weights["squared_deviation"] = weight(SQUARED_DEVIATION) * nodes["buses"]
        return weights

    def _edge_weights(self, weight: WeightOf) -> EdgeWeights:
        """Return one sum's row of weights: what closing each edge, and its current, add to it."""
        edges = self._circuit.edges
        weights = np.zeros(len(edges), EDGE_WEIGHTS)
        weights["closed"] = weight(OPERATIONS) * self._memory.edge_bounds["cost"]
        weights["squared_current"] = weight(LOSS) * KW_PER_UNIT * edges["z"].real
        weights["squared_current"] += weight(LOAD_BALANCE) * least_load_balance(self._circuit)
        return weights

    def _worth_taking(self, paths: PathTable) -> PathTable:
        """Return the paths that leave the objective's bound below the cutoff, and keep the caps."""
        progress = self._evaluator.progress
        cutoff = progress.cutoff(self._gap_percent)
        bound, rises = self._bound(paths, _OBJECTIVE)
        if self.nodes == 1:  # The root's bound holds for every configuration.
            progress.raise_bound(bound, "supply paths")
        is_kept = (bound + rises < cutoff) & self._keeps_caps(paths)
        kept = select_paths(paths, is_kept)
        # Paths are tried by cost and then by margin, so this puts the least rise first.
        kept["cost"] = 0
        kept["margin"] = -rises[is_kept]
        return kept

    def _ranks(self, options: GroupOptions) -> Floats:
        """Rank first the group whose cheapest path adds most to the objective.

        That brings in the most load, which all other paths then feel.
        """
        paths = options.paths
        added = _totals_along_paths(paths["adds"][:, _OBJECTIVE], paths["before"])
        return -self._least_by_group(paths, added)


def select_paths(paths: PathTable, is_kept: Flags) -> PathTable:
    """Return a copy of the paths that are kept, with `before` numbered anew.

    The path before one that is kept must be kept too. It is, as no bound falls along a path.
    """
    new_index = np.append(np.cumsum(is_kept) - 1, -1)  # The extra entry maps -1 to itself.
    kept = paths[is_kept]
    kept["before"] = new_index[kept["before"]]
    return kept


def _totals_along_paths(value_by_step: Floats, before: Integers) -> Floats:
    """Return for each path the total of a value over all its steps.

    This is pointer jumping: each round doubles the number of steps that a total covers.
    """
    # The index -1 stands for the forest. It finds this extra entry, which adds nothing.
    totals = np.append(value_by_step, 0)
    before = np.append(before, -1)
    while (before >= 0).any():
        totals = totals + totals[before]
        before = before[before]
    return totals[:-1]
