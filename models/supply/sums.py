"""The least sum of deviations, outages and losses, by branch and bound on supply paths.

In the optimistic flow, a bus adds more to such a sum the more there is on its feeder already. So a
forest's sum, plus the least that each unfed bus would add on any path that it has left, bounds
every configuration that contains the forest. See docs/bound.md.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import has_several_ways
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Array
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
    Measure,
)
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.pieces import MARGIN, least_load_balance
from hybrid_recon.models.supply.paths import EDGE_WEIGHTS, MOST_SUMS, NODE_WEIGHTS, Growth
from hybrid_recon.models.supply.reverse_flow import bound_backfeed
from hybrid_recon.models.supply.supply import SupplySearch, can_search_paths

DEVIATIONS, RELIABILITY = {SUM_DEVIATION, SQUARED_DEVIATION}, {ENS, SAIDI, SAIFI}
_SUMS = {LOSS, OPERATIONS, LOAD_BALANCE, *DEVIATIONS, *RELIABILITY}
_LARGE_INJECTION = 1.5  # times the mean load


def can_search_sums(study: Study) -> bool:
    """A bus's outages depend on its own path alone, so those need nothing of the loads."""
    circuit, objective = study.circuit, study.objective
    if study.may_shed or circuit.cases or objective.unbounded or not can_search_paths(circuit):
        return False
    sums = {*objective.weighted, *_capped_sums(study)}
    covered = _SUMS if has_plain_lines(circuit) else RELIABILITY
    return circuit.peak_loads is None and sums <= covered


def _capped_sums(study: Study) -> list[Measure]:
    """The search on supply paths keeps the other caps by itself."""
    return [own for own in study.objective.caps if own not in {OPERATIONS, *MOVING_LIMITS}]


def has_plain_lines(circuit: Circuit) -> bool:
    """Whether each is a series impedance, and draws nothing however it is opened."""
    has_ratios = (circuit.edges["ratio"] != 1).any()
    return not (has_ratios or circuit.shunts.any() or has_several_ways(circuit).any())


def _large_injections(groups: Array, nodes: Array) -> Array:
    """By group, what it gives back with all that hangs on it. 0 unless that is large."""
    drawn = np.zeros(len(groups), complex)
    np.add.at(drawn, nodes["group"], nodes["least_drawn"])
    for group in np.flatnonzero(groups["hangs_on"] >= 0)[::-1]:
        drawn[groups["hangs_on"][group]] += drawn[group]
    given = np.hypot(np.minimum(drawn.real, 0), np.minimum(drawn.imag, 0))
    return np.where(given > _LARGE_INJECTION * np.abs(nodes["least_drawn"]).mean(), given, 0)


class SearchWithSums(SupplySearch):
    """It bounds a few sums over each forest, and what each path would add to them."""

    _caps: dict[int, float]  # by sum

    def _follow(self, node_weights: Array, edge_weights: Array, constants: list[float]) -> None:
        self._constants = constants
        self._growth = self._growth.replacing(node_weights=node_weights, edge_weights=edge_weights)
        groups = self._growth.groups.copy()
        self._injections = _large_injections(groups, self._growth.node_bounds)
        groups["injected"] = 0
        self._by_link = self._growth.replacing(groups=groups, backfeed=self._growth.backfeed.copy())

    def _growth_from(self, entry: Array) -> Growth:
        """Where it can, it counts generation only at the links that its power could reach."""
        return self._by_link if bound_backfeed(self._by_link, entry) else self._growth

    def _branch(
        self, entry: Array, found: Array, choices: Array, counts: Array, is_needed: Array
    ) -> Iterator[Array]:
        """The largest generator first, since every feeder allows for it until it is fed."""
        if (injections := self._injections[choices]).any():
            choices = choices[[injections.argmax()]]
        return super()._branch(entry, found, choices, counts, is_needed)

    def _bound(self, found: Array, which: int) -> tuple[float, Array]:
        """A lower bound on one of the sums, and how much it rises if each path is taken."""
        adds = found["adds"][:, which]
        least = self._least_by_group(found, adds)
        bound = self._constants[which] + self._growth.forests_sums[which]
        rises = _along_paths(adds - least[found["group"]], found["before"])
        return float(bound + least[least < np.inf].sum()), rises

    def _least_by_group(self, found: Array, values: Array) -> Array:
        least = np.full(len(self._groups), np.inf)
        np.minimum.at(least, found["group"], values)
        return least

    def _keeps_caps(self, found: Array) -> Array:
        keeps = np.ones(len(found), dtype=bool)
        for which, cap in self._caps.items():
            keeps &= np.add(*self._bound(found, which)) <= cap
        return keeps

    @staticmethod
    def _only(found: Array, is_kept: Array) -> Array:
        """A bound never falls along a path, so the start of a path that is kept is kept too."""
        kept, new_index = found[is_kept], np.append(np.cumsum(is_kept) - 1, -1)
        kept["before"] = new_index[kept["before"]]
        return kept


class SumSearch(SearchWithSums):
    """It follows the objective, and after it the first caps on sums."""

    _first_nodes = math.inf  # It learns nothing that a restart could use.

    def prove(self, evaluator: Evaluator, gap_percent: float, most_work: float) -> None:
        """Raise the evaluator's bound. That closes the gap if the search gets to its end."""
        self._minimised, self._wants_all, self._gap_percent = LOSS, False, gap_percent
        if self._search(evaluator, -math.inf, most_work):
            evaluator.progress.raise_bound(evaluator.progress.cutoff(gap_percent))

    def _begin(self, evaluator: Evaluator) -> None:
        super()._begin(evaluator)
        objective, capped = evaluator.study.objective, _capped_sums(evaluator.study)
        capped = capped[: MOST_SUMS - 1]
        caps = (objective.cap(own) * (1 + MARGIN) + MARGIN**2 for own in capped)
        self._caps = dict(enumerate(caps, start=1))
        sums = [objective, *(objective.minimising({own: 1.0}) for own in capped)]
        self._follow(
            np.array([self._node_weights(own.weight) for own in sums]),
            np.array([self._edge_weights(own.weight) for own in sums]),
            [self._constant(own.weight) for own in sums],
        )
        if {*objective.measures} <= {OPERATIONS, *RELIABILITY}:  # No flow matters to those.
            self._injections[:] = 0

    def _constant(self, weight: Callable[[Measure], float]) -> float:
        """A tie that feeds a dead area needs no opening."""
        at_sources = sum(weight(own) * own.at_sources(self._circuit) for own in DEVIATIONS)
        return at_sources - weight(OPERATIONS) * self._dead_areas

    def _node_weights(self, weight: Callable[[Measure], float]) -> Array:
        nodes = self._circuit.nodes
        weights, customers = np.zeros(len(nodes), NODE_WEIGHTS), nodes["customer_share"]
        weights["outage_hours"] = weight(ENS) * nodes["demand_mw"] + weight(SAIDI) * customers
        weights["failures"] = weight(SAIFI) * customers
        weights["deviation"] = weight(SUM_DEVIATION) * nodes["buses"]
        weights["squared_deviation"] = weight(SQUARED_DEVIATION) * nodes["buses"]
        return weights

    def _edge_weights(self, weight: Callable[[Measure], float]) -> Array:
        edges = self._circuit.edges
        weights = np.zeros(len(edges), EDGE_WEIGHTS)
        weights["closed"] = weight(OPERATIONS) * self._growth.edge_bounds["cost"]
        weights["squared_current"] = weight(LOSS) * KW_PER_UNIT * edges["z"].real
        weights["squared_current"] += weight(LOAD_BALANCE) * least_load_balance(self._circuit)
        return weights

    def _worth_taking(self, found: Array) -> Array:
        """Those that leave each bound below its limit. The best for the objective comes first."""
        progress = self._evaluator.progress
        cutoff, (bound, rises) = progress.cutoff(self._gap_percent), self._bound(found, 0)
        if self.nodes == 1:  # The root's holds for all.
            progress.raise_bound(bound)
        is_kept = (bound + rises < cutoff) & self._keeps_caps(found)
        kept = self._only(found, is_kept)
        kept["cost"], kept["margin"] = 0, -rises[is_kept]
        return kept

    def _ranks(self, found: Array, counts: Array, is_needed: Array) -> Array:
        """The dearest path first: it brings in most load, which all other paths then feel."""
        return -self._least_by_group(found, _along_paths(found["adds"][:, 0], found["before"]))


def _along_paths(values: Array, before: Array) -> Array:
    """For each path, the sum over its steps. Each round doubles the steps that a sum covers."""
    sums, before = np.append(values, 0), np.append(before, -1)
    while (before >= 0).any():
        sums, before = sums + sums[before], before[before]
    return sums[:-1]
