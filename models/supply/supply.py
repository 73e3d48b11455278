"""An exact search for states that keep the limits, which branches on supply paths.

A limit is broken by one feeder, so the search stays near it. It grows a forest from the sources,
and always decides the group of buses that has the fewest paths left for its weight. A group gains
weight each time that it has none. If load may be shed, staying dark is one more choice.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, refresh
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import OPERATIONS, SHED, Measure
from hybrid_recon.models.supply import paths
from hybrid_recon.models.supply.groups import group_records
from hybrid_recon.models.supply.paths import DARK, SOURCE, UNDECIDED, Growth, list_paths
from hybrid_recon.network.groups import joined_groups

_MOST_PATHS = 300_000
_MORE_NODES = 1.5  # before each next restart
_WORK_OF_A_NODE, _WORK_OF_A_FLOW = 100, 2000  # A forest that fails only in AC is a bad sign.
_ANY = 2**30  # operations
_ROUNDING = 1e-12  # of a sum of loads


def can_search_paths(circuit: Circuit) -> bool:
    """The optimistic flow needs one phase, and no negative resistance or reactance."""
    z = circuit.edges["z"][can_close(circuit)]
    return not circuit.is_three_phase and bool(((z.real >= 0) & (z.imag >= 0)).all())


class SupplySearch:
    """It keeps its weights from one search of a circuit to the next, whatever the limits.

    What a search finds is in its evaluator. It returns whether it got to its end.
    """

    _first_nodes = 100.0  # before a restart

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, edges = circuit, circuit.edges
        self._groups, nodes, _ = self._records = group_records(circuit)
        self._minimised: Measure | None = None
        self._weights, self.nodes = np.ones(len(self._groups)), 0
        self._root = np.full(len(self._groups), UNDECIDED)
        self._root[nodes["group"][~circuit.nodes["in_service"]]], self._root[0] = DARK, SOURCE
        self._ends = nodes["group"][[edges["tail"], edges["head"]]]
        self._dead_areas = _count_dead_areas(circuit)
        # By edge and open state: its operations, if it is allowed.
        self._to_open = np.where(edges["allowed"], edges["operations"], _ANY)[:, 1:]
        self._usual = np.where(edges["present"], edges["present"], edges["usual_open"])

    def find_any(self, evaluator: Evaluator, most_work: float = math.inf) -> bool:
        """End at the first feasible state. The work is in paths listed."""
        self._minimised, self._wants_all = None, False
        return self._search(evaluator, INFEASIBLE, most_work)

    def find_best(self, evaluator: Evaluator) -> bool:
        """Of the load shed or the operations. For any other objective it lists all states."""
        weights = evaluator.study.objective.weights
        self._minimised = next((m for m in (SHED, OPERATIONS) if weights == {m: 1.0}), None)
        self._wants_all = self._minimised is None
        return self._search(evaluator, -math.inf, math.inf)

    def hardest_buses(self) -> list[str]:
        """Those that were left without a path, the most often first."""
        weights = self._weights[self._records[1]["group"]][self._circuit.node_of_bus]
        hard = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > 1)]
        return [self._circuit.network.buses[bus].id for bus in hard]

    def _search(self, evaluator: Evaluator, until: float, most_work: float) -> bool:
        self._begin(evaluator)
        self._most_work = most_work
        budget = self._first_nodes
        stack, restart_at = [self._from_the_root()], self.nodes + budget
        while stack and not evaluator.best_score < until:
            if evaluator.spent or self._work >= most_work:
                return False
            is_listing = self._wants_all and evaluator.best_score < INFEASIBLE
            if self.nodes > restart_at and not is_listing:
                budget *= _MORE_NODES
                stack, restart_at = [self._from_the_root()], self.nodes + budget
            if (entry := next(stack[-1], None)) is None:
                stack.pop()
            else:
                stack.append(self._children(entry))
        return bool(stack) or not (evaluator.spent or self._work >= most_work)

    def _from_the_root(self) -> Iterator[Array]:
        return iter([self._root.copy()])

    def _begin(self, evaluator: Evaluator) -> None:
        circuit, self._evaluator, self._work = evaluator.study.within_caps(), evaluator, 0.0
        records = self._records if circuit is self._circuit else group_records(circuit)
        refresh(evaluator.engine)
        self._growth = Growth(
            *(circuit.nodes, circuit.edges, circuit.links, *records),
            rows=np.zeros(len(circuit.nodes) + 1, paths.ROW),
            steps=np.zeros(len(self._groups) + 2, paths.STEP),
            paths=np.empty(_MOST_PATHS, paths.PATH),
            node_weights=np.zeros((0, 0), paths.NODE_WEIGHTS),
            edge_weights=np.zeros((0, 0), paths.EDGE_WEIGHTS),
            forests_sums=np.zeros(paths.MOST_SUMS),
            backfeed=np.zeros(len(circuit.links), complex),
            stop=evaluator.engine.stop,
        )

    def _growth_from(self, entry: Array) -> Growth:
        return self._growth

    def _worth_taking(self, found: Array) -> Array:
        """Of the paths that were just listed, in memory of their own."""
        return found.copy()

    @property
    def _most_shed_kw(self) -> float:
        """Negative if not even a bus without load may stay dark."""
        study, best_kw = self._evaluator.study, self._evaluator.progress.value
        most_kw = study.objective.cap(SHED) * (1 + _ROUNDING) if study.may_shed else -_ROUNDING
        if self._minimised is SHED:
            return min(most_kw, best_kw * (1 - 100 * _ROUNDING) - 1e-9)
        return most_kw

    @property
    def _most_operations(self) -> int:
        fewer = self._evaluator.progress.value - 1 if self._minimised is OPERATIONS else _ANY
        return int(min(self._evaluator.study.max_operations, fewer, _ANY))

    def _children(self, entry: Array) -> Iterator[Array]:
        """The forests that one more decision gives. A whole forest is judged instead."""
        groups, most_kw = self._groups, self._most_shed_kw
        # Each tie that closes needs an opening, unless it feeds an area that was dead.
        leaves_one_dead = (entry != self._root)[entry == DARK].any()
        spare = self._most_operations + self._dead_areas - int(leaves_one_dead)
        count = list_paths(self._growth_from(entry), entry, most_kw, spare)
        self.nodes += 1
        self._work += math.inf if count == paths.TOO_MANY else count + _WORK_OF_A_NODE
        if count < 0 or self._least_operations(entry) > self._most_operations:
            return
        found = self._worth_taking(self._growth.paths[:count])
        counts = np.bincount(found["group"], minlength=len(entry))
        is_offered = (groups["hangs_on"] < 0) | (entry[groups["hangs_on"]] != UNDECIDED)
        is_open = (entry == UNDECIDED) & is_offered
        lost = is_open & (counts == 0)
        spare_kw = most_kw - groups["worth_kw"][entry == DARK].sum()
        spare_kw -= groups["worth_beyond_kw"][lost].sum()
        if spare_kw < 0 and (lost.any() or self._evaluator.study.may_shed):
            self._weights[lost] += 1
            return
        entry[lost] = DARK
        choices = np.flatnonzero(is_open & ~lost)
        is_needed = groups["worth_beyond_kw"] > spare_kw
        if not len(choices):
            if lost.any():
                yield entry
            else:
                self._judge(entry)
        elif (forced := (is_needed & (counts == 1))[found["group"]]).any():
            if _take(entry, found, np.flatnonzero(forced).tolist()):
                yield entry
        else:
            yield from self._branch(entry, found, choices, counts, is_needed)

    def _branch(
        self, entry: Array, found: Array, choices: Array, counts: Array, is_needed: Array
    ) -> Iterator[Array]:
        """The cheapest path first, and among those the one with most room."""
        group = choices[np.argmin(self._ranks(found, counts, is_needed)[choices])]
        own = np.flatnonzero(found["group"] == group)
        for path in own[np.lexsort((-found["margin"][own], found["cost"][own]))].tolist():
            _take(child := entry.copy(), found, [path])
            yield child
        if not is_needed[group]:
            entry[group] = DARK
            yield entry

    def _ranks(self, found: Array, counts: Array, is_needed: Array) -> Array:
        """The group with the lowest is decided next."""
        has_worth = self._growth.groups["worth_beyond_kw"] > 0
        return (counts + ~is_needed) / self._weights + _MOST_PATHS * ~(has_worth | is_needed)

    def _closed(self, entry: Array) -> Array:
        closed = self._growth.edge_bounds["is_fixed"].copy()
        closed[entry[entry >= 0]] = True
        return closed

    def _must_open(self, entry: Array, closed: Array) -> Array:
        ends = entry[self._ends]
        return ~closed & (ends != UNDECIDED).all(axis=0) & (ends != DARK).any(axis=0)

    def _least_operations(self, entry: Array) -> int:
        if self._most_operations == _ANY:
            return 0
        closed = self._closed(entry)
        closing = self._growth.edges["operations"][closed, 0].sum()
        return int(closing + self._to_open[self._must_open(entry, closed)].min(axis=1).sum())

    def _judge(self, entry: Array) -> None:
        """Edges between dark groups stay as they are: moving them could only add operations."""
        closed, state = self._closed(entry), self._evaluator.circuit.present
        opened = self._must_open(entry, closed)
        state[closed], state[opened] = 0, self._usual[opened]
        several = np.flatnonzero(opened & ((self._to_open < _ANY).sum(axis=1) > 1))
        spare = self._most_operations - self._evaluator.circuit.operations(state)
        extra = self._to_open[several] - self._to_open[several].min(axis=1, keepdims=True)
        is_way = extra <= min(spare, _ANY // 2)
        ways = {e: 1 + np.flatnonzero(own) for e, own in zip(several.tolist(), is_way, strict=True)}
        ways = {edge: own for edge, own in ways.items() if len(own) > 1}
        if self._wants_all:
            self._try_all_ends(state, ways)
        else:
            self._try_ends(state, ways)

    def _try_all_ends(self, state: Array, ways: dict[int, Array]) -> None:
        choices = itertools.product(*ways.values())
        while not self._evaluator.spent and (some := list(itertools.islice(choices, 1000))):
            states = np.tile(state, (len(some), 1))
            states[:, list(ways)] = some
            self._evaluator.evaluate_all(states)

    def _try_ends(self, state: Array, ways: dict[int, Array]) -> None:
        """While a feeder breaks a limit, each edge at it is in turn the first to open elsewhere."""
        self._work += _WORK_OF_A_FLOW
        if self._evaluator.evaluate(state) < INFEASIBLE:
            return
        rest, edges = dict(ways), np.array(list(ways), dtype=np.int64)
        for edge in edges[self._at_a_broken_feeder(edges)].tolist():
            for way in rest.pop(edge):
                other = state.copy()
                other[edge] = way
                if way != state[edge] and self._is_wanted(other):
                    self._try_ends(other, rest)

    def _is_wanted(self, state: Array) -> bool:
        evaluator = self._evaluator
        if evaluator.spent or self._work >= self._most_work:
            return False
        if self._minimised is SHED:
            is_better = evaluator.outcome["value"] <= self._most_shed_kw
        else:
            is_better = self._minimised or evaluator.best_score >= INFEASIBLE
        return bool(is_better) and evaluator.circuit.operations(state) <= self._most_operations

    def _at_a_broken_feeder(self, edges: Array) -> Array:
        engine, own = self._evaluator.engine, self._growth.edges[edges]
        refresh(engine)
        broken = np.flatnonzero(engine.feeders["violation"] > 0)
        if not len(broken):
            return np.ones(len(edges), dtype=bool)
        inside = (engine.places["feeder"] == broken[0]) | engine.nodes["is_source"]
        return inside[own["tail"]] | inside[own["head"]]


def _take(entry: Array, found: Array, ends: list[int]) -> bool:
    """Add paths to a forest. False if two of them feed one group in different ways."""
    before, group, edge, taken = found["before"], found["group"], found["edge"], {-1}
    for path in ends:
        while path not in taken:
            if entry[group[path]] != UNDECIDED:
                return False
            entry[group[path]] = edge[path]
            taken.add(path)
            path = int(before[path])
    return True


def _count_dead_areas(circuit: Circuit) -> int:
    closed, nodes = circuit.edges[circuit.present == 0], circuit.nodes
    area = joined_groups(len(nodes), closed["tail"], closed["head"])
    return len(np.setdiff1d(area[nodes["in_service"]], area[nodes["is_source"]]))
