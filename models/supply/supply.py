"""An exact search for states that keep the limits, which branches on supply paths.

A limit is broken by one feeder, so the search stays near it. It grows a *forest* from the sources.
A forest is held in `fed_by`, which has an entry for each *group* of buses that no switch parts: the
edge that feeds it, or UNDECIDED, DARK or SOURCE. `list_paths` gives the paths from the forest to
undecided groups that could keep the limits. Each is stored as its last step, after a shorter path.

The search always decides the group that has the fewest paths left for its weight. A group gains
weight each time that it has none, and the search restarts now and then to use those weights. If
load may be shed, staying dark is one more choice. See "Supply paths" in docs/bound.md.

An edge's state is 0 if it is closed. Its *ways* to be open are 1, 2 and 3: at either end or both.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import heaviest_circuit
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, refresh
from hybrid_recon.engine.native.arrays import Flags, Floats, Integers, SwitchStates
from hybrid_recon.engine.study.measures import OPERATIONS, SHED
from hybrid_recon.engine.study.measures.measure import Measure
from hybrid_recon.models.supply.groups import group_network
from hybrid_recon.models.supply.paths import (
    DARK,
    SOURCE,
    TOO_MANY,
    UNDECIDED,
    FedBy,
    PathMemory,
    PathTable,
    list_paths,
    path_memory,
)
from hybrid_recon.network.groups import joined_groups

_MOST_PATHS = 300_000
_RESTART_GROWTH = 1.5  # Each run may visit this many times the nodes of the last.
# Work is counted in paths listed. These are charged on top.
_WORK_OF_A_NODE = 100
_WORK_OF_A_FLOW = 2000  # A forest that fails only in AC is a bad sign.
_UNLIMITED = 2**30  # operations
_ROUNDING = 1e-12  # of a sum of loads, as a share
# A state counts as better only if it sheds less by this share and this amount.
_LEAST_GAIN_SHARE = 100 * _ROUNDING
_LEAST_GAIN_KW = 1e-9
_STATES_IN_A_BATCH = 1000

WaysByEdge = dict[int, Integers]


class GroupOptions(NamedTuple):
    """What the groups that a forest leaves undecided can still do."""

    paths: PathTable
    path_counts: Integers  # by group: how many of the paths end there
    must_be_fed: Flags  # by group: whether it is worth too much to stay dark


def can_search_paths(circuit: Circuit) -> bool:
    """Tell whether the search is valid: it needs one phase, held taps, and no negative r or x."""
    if circuit.is_three_phase or circuit.changers:
        return False
    z = circuit.edges["z"][can_close(circuit)]
    return bool(((z.real >= 0) & (z.imag >= 0)).all())


class SupplySearch:
    """Searches of one circuit, which keep the groups' weights from one to the next.

    Each search takes its limits from an evaluator, and leaves the best state that it finds there.
    It returns whether it got to its end, rather than out of time or work.
    """

    _nodes_before_first_restart = 100.0

    def __init__(self, circuit: Circuit) -> None:
        self.nodes = 0  # of the search tree, over all searches
        self._circuit = circuit
        self._grouped = group_network(circuit)
        self._groups = self._grouped.groups
        self._weights = np.ones(len(self._groups))
        self._minimised: Measure | None = None
        self._dead_areas = _count_dead_areas(circuit)

        group_of_node = self._grouped.node_bounds["group"]
        self._root = np.full(len(self._groups), UNDECIDED)  # the forest of the sources alone
        self._root[group_of_node[~circuit.nodes["in_service"]]] = DARK
        self._root[0] = SOURCE

        edges = circuit.edges
        self._end_groups = group_of_node[[edges["tail"], edges["head"]]]  # [end, edge]
        # [edge, way - 1]: the operations that it takes to be open in that way.
        self._to_open = np.where(edges["allowed"], edges["operations"], _UNLIMITED)[:, 1:]
        self._usual_way = np.where(edges["present"], edges["present"], edges["usual_open"])

    def find_any(self, evaluator: Evaluator, most_work: float = math.inf) -> bool:
        """Search until the first feasible state, or until about `most_work` paths are listed."""
        self._minimised = None
        self._wants_all = False
        return self._search(evaluator, INFEASIBLE, most_work)

    def find_best(self, evaluator: Evaluator) -> bool:
        """Search for the best state under the evaluator's objective.

        The load shed and the operations are minimised by pruning. For any other objective, every
        feasible state is evaluated.
        """
        self._minimised = None
        for measure in (SHED, OPERATIONS):
            if evaluator.study.objective.weights == {measure: 1.0}:
                self._minimised = measure
        self._wants_all = self._minimised is None
        return self._search(evaluator, -math.inf, math.inf)

    def hardest_buses(self) -> list[str]:
        """List the buses that were ever left without a path, the most often first."""
        group_of_bus = self._grouped.node_bounds["group"][self._circuit.node_of_bus]
        weights = self._weights[group_of_bus]
        hardest = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > 1)]
        return [self._circuit.network.buses[bus].id for bus in hardest]

    def _search(self, evaluator: Evaluator, target_score: float, most_work: float) -> bool:
        """Search depth first, with restarts, until a score below the target or the tree's end.

        Return False if the evaluator's budget or `most_work` ran out before either, and at once
        for a study with constraints.
        """
        if evaluator.study.constraints:
            return False  # Its shortcuts assume that only limits and caps rule a state out.
        self._begin(evaluator)
        self._most_work = most_work
        nodes_in_this_run = self._nodes_before_first_restart
        restart_at = self.nodes + nodes_in_this_run
        stack = self._stack_at_root()
        while stack:
            if evaluator.best_score < target_score:
                return True
            if self._is_out_of_budget:
                return False
            # Once feasible states are being listed, a restart would only list them again.
            is_listing = self._wants_all and evaluator.best_score < INFEASIBLE
            if self.nodes > restart_at and not is_listing:
                nodes_in_this_run *= _RESTART_GROWTH
                restart_at = self.nodes + nodes_in_this_run
                stack = self._stack_at_root()
            fed_by = next(stack[-1], None)
            if fed_by is None:
                stack.pop()
            else:
                stack.append(self._children(fed_by))
        return not self._is_out_of_budget

    def _stack_at_root(self) -> list[Iterator[FedBy]]:
        """Return a new stack of the search. Each level yields the forests that it has left."""
        return [iter([self._root.copy()])]

    @property
    def _is_out_of_budget(self) -> bool:
        return self._evaluator.spent or self._work >= self._most_work

    def _begin(self, evaluator: Evaluator) -> None:
        """Set up the memory for one search, under the limits and caps of the evaluator's study."""
        self._evaluator = evaluator
        self._work = 0.0
        # Any load case drops only hopeless paths. The evaluator judges whole forests in all.
        circuit = heaviest_circuit(evaluator.study.within_caps())
        grouped = self._grouped if circuit is self._circuit else group_network(circuit)
        refresh(evaluator.engine)
        self._memory = path_memory(circuit, grouped, evaluator.engine.stop, _MOST_PATHS)

    def _memory_for(self, fed_by: FedBy) -> PathMemory:
        """Return the memory in which to list a forest's paths. A subclass may adapt it to each."""
        return self._memory

    def _worth_taking(self, paths: PathTable) -> PathTable:
        """Return a copy of the paths that could lead to a wanted state. Here that is all."""
        return paths.copy()

    @property
    def _most_shed_kw(self) -> float:
        """The most that a wanted state may shed; negative if not even an empty bus may be dark."""
        study = self._evaluator.study
        most_kw = study.objective.cap(SHED) * (1 + _ROUNDING) if study.may_shed else -_ROUNDING
        if self._minimised is SHED:
            best_kw = self._evaluator.progress.value
            return min(most_kw, best_kw * (1 - _LEAST_GAIN_SHARE) - _LEAST_GAIN_KW)
        return most_kw

    @property
    def _most_operations(self) -> int:
        """The most operations that a wanted state may take."""
        most = min(self._evaluator.study.max_operations, _UNLIMITED)
        if self._minimised is OPERATIONS:
            most = min(most, self._evaluator.progress.value - 1)
        return int(most)

    def _children(self, fed_by: FedBy) -> Iterator[FedBy]:
        """Yield the forests that one more decision gives, or none if this one leads nowhere.

        Groups without a path go dark. Then all paths that are forced are taken at once, or else
        the search branches on one group. A forest with nothing left to decide is evaluated.
        `fed_by` is changed in place, and may itself be yielded.
        """
        most_shed_kw = self._most_shed_kw
        paths = self._paths_from(fed_by, most_shed_kw)
        if paths is None:
            return
        groups = self._groups
        path_counts = np.bincount(paths["group"], minlength=len(fed_by))
        # A dead end gets no path until the group that it hangs on is decided.
        is_waiting = (groups["hangs_on"] >= 0) & (fed_by[groups["hangs_on"]] == UNDECIDED)
        can_be_decided = (fed_by == UNDECIDED) & ~is_waiting
        has_no_path = can_be_decided & (path_counts == 0)

        spare_kw = most_shed_kw - groups["worth_kw"][fed_by == DARK].sum()
        spare_kw -= groups["worth_beyond_kw"][has_no_path].sum()
        # Where nothing may be shed, `spare_kw` is negative from the start.
        if spare_kw < 0 and (has_no_path.any() or self._evaluator.study.may_shed):
            self._weights[has_no_path] += 1
            return
        fed_by[has_no_path] = DARK

        candidates = np.flatnonzero(can_be_decided & ~has_no_path)
        if len(candidates):
            must_be_fed = groups["worth_beyond_kw"] > spare_kw
            yield from self._decide(
                fed_by, GroupOptions(paths, path_counts, must_be_fed), candidates
            )
        elif has_no_path.any():
            yield fed_by  # What hangs on the groups that just went dark is still undecided.
        else:
            self._evaluate_forest(fed_by)

    def _paths_from(self, fed_by: FedBy, most_shed_kw: float) -> PathTable | None:
        """List the paths worth taking from a forest, or return None if it is to be given up.

        If they are too many to list, the work becomes infinite, which ends the search unfinished.
        """
        # Each tie that closes is charged for an opening too, but one that feeds a dead area needs
        # none. If a bus in service is dark, an area stays dead or one more opening cuts it off.
        most_cost = self._most_operations + self._dead_areas
        if ((fed_by == DARK) & (self._root != DARK)).any():
            most_cost -= 1
        count = list_paths(self._memory_for(fed_by), fed_by, most_shed_kw, most_cost)
        self.nodes += 1
        self._work += math.inf if count == TOO_MANY else count + _WORK_OF_A_NODE
        if count < 0 or self._least_operations(fed_by) > self._most_operations:
            return None
        return self._worth_taking(self._memory.paths[:count])

    def _decide(
        self, fed_by: FedBy, options: GroupOptions, candidates: Integers
    ) -> Iterator[FedBy]:
        """Yield the forest with all forced paths, or else branch on one of the candidate groups.

        A path is forced if it is the only one to a group that must be fed.
        """
        has_one_choice = options.must_be_fed & (options.path_counts == 1)
        forced = np.flatnonzero(has_one_choice[options.paths["group"]]).tolist()
        if not forced:
            yield from self._branch(fed_by, options, self._group_to_decide(options, candidates))
        elif _take_paths(fed_by, options.paths, forced):
            yield fed_by

    def _group_to_decide(self, options: GroupOptions, candidates: Integers) -> int:
        """Choose the candidate group on which to branch: the one with the lowest rank."""
        return int(candidates[np.argmin(self._ranks(options)[candidates])])

    def _ranks(self, options: GroupOptions) -> Floats:
        """Rank each group by its number of choices over its weight. The lowest is decided next.

        A group that has no load and may stay dark comes after all others.
        """
        choices = np.where(options.must_be_fed, options.path_counts, options.path_counts + 1)
        ranks = choices / self._weights
        matters = options.must_be_fed | (self._memory.groups["worth_beyond_kw"] > 0)
        return np.where(matters, ranks, ranks + _MOST_PATHS)

    def _branch(self, fed_by: FedBy, options: GroupOptions, group: int) -> Iterator[FedBy]:
        """Yield a forest for each path to a group, and last one in which it is dark, if it may be.

        The path with the fewest operations comes first, and among equals the largest margin.
        """
        paths = options.paths
        to_group = np.flatnonzero(paths["group"] == group)
        order = np.lexsort((-paths["margin"][to_group], paths["cost"][to_group]))
        for path in to_group[order].tolist():
            child = fed_by.copy()
            _take_paths(child, paths, [path])
            yield child
        if not options.must_be_fed[group]:
            fed_by[group] = DARK
            yield fed_by

    def _closed_edges(self, fed_by: FedBy) -> Flags:
        """Flag the edges that a forest closes, and those that have no switch."""
        is_closed = self._memory.edge_bounds["is_fixed"].copy()
        is_closed[fed_by[fed_by >= 0]] = True
        return is_closed

    def _open_edges(self, fed_by: FedBy, is_closed: Flags) -> Flags:
        """Flag the other edges that must be open: both ends are decided, and not both dark."""
        ends = fed_by[self._end_groups]
        return ~is_closed & (ends != UNDECIDED).all(axis=0) & (ends != DARK).any(axis=0)

    def _least_operations(self, fed_by: FedBy) -> int:
        """Count the operations that a forest has made certain, or return 0 if they have no cap."""
        if self._most_operations == _UNLIMITED:
            return 0
        is_closed = self._closed_edges(fed_by)
        is_open = self._open_edges(fed_by, is_closed)
        to_close = self._memory.edges["operations"][is_closed, 0].sum()
        to_open = self._to_open[is_open].min(axis=1).sum()
        return int(to_close + to_open)

    def _evaluate_forest(self, fed_by: FedBy) -> None:
        """Run the AC power flow of a complete forest, at the ends at which its cables can open.

        Edges between dark groups stay as they are: moving them could only add operations.
        """
        is_closed = self._closed_edges(fed_by)
        is_open = self._open_edges(fed_by, is_closed)
        state = self._evaluator.circuit.present
        state[is_closed] = 0
        state[is_open] = self._usual_way[is_open]
        ways = self._affordable_ways(state, is_open)
        if self._wants_all:
            self._try_all_ways(state, ways)
        else:
            self._try_ways_until_feasible(state, ways)

    def _affordable_ways(self, state: SwitchStates, is_open: Flags) -> WaysByEdge:
        """List the ways of each open edge that has several within the state's spare operations."""
        spare_operations = self._most_operations - self._evaluator.circuit.operations(state)
        most_extra = min(spare_operations, _UNLIMITED // 2)  # which rules out the forbidden ways
        has_several = (self._to_open < _UNLIMITED).sum(axis=1) > 1
        ways_by_edge = {}
        for edge in np.flatnonzero(is_open & has_several).tolist():
            extra_operations = self._to_open[edge] - self._to_open[edge].min()
            ways = 1 + np.flatnonzero(extra_operations <= most_extra)
            if len(ways) > 1:
                ways_by_edge[edge] = ways
        return ways_by_edge

    def _try_all_ways(self, state: SwitchStates, ways: WaysByEdge) -> None:
        """Evaluate a state with every combination of the ways in which its edges can be open."""
        combinations = itertools.product(*ways.values())
        while not self._evaluator.spent:
            batch = list(itertools.islice(combinations, _STATES_IN_A_BATCH))
            if not batch:
                return
            states = np.tile(state, (len(batch), 1))
            states[:, list(ways)] = batch
            self._evaluator.evaluate_all(states)

    def _try_ways_until_feasible(self, state: SwitchStates, ways: WaysByEdge) -> None:
        """Evaluate a state. If it breaks a limit, try opening edges in other ways, recursively.

        Only an edge at the broken feeder can cure it. Each of those is in turn the first to
        change, and stays as it is from then on, so no combination is met twice.
        """
        self._work += _WORK_OF_A_FLOW
        if self._evaluator.evaluate(state) < INFEASIBLE:
            return
        remaining = dict(ways)
        edges = np.array(list(ways), dtype=np.int64)
        for edge in edges[self._touch_a_broken_feeder(edges)].tolist():
            for way in remaining.pop(edge):
                changed = state.copy()
                changed[edge] = way
                if way != state[edge] and self._is_worth_evaluating(changed):
                    self._try_ways_until_feasible(changed, remaining)

    def _is_worth_evaluating(self, state: SwitchStates) -> bool:
        """Tell whether another state of the forest just evaluated could improve the result."""
        if self._is_out_of_budget:
            return False
        evaluator = self._evaluator
        if self._minimised is SHED and not evaluator.outcome["value"] <= self._most_shed_kw:
            return False  # All states of one forest shed the same load.
        if self._minimised is None and evaluator.best_score < INFEASIBLE:
            return False  # Any feasible state would do, and there is one.
        return evaluator.circuit.operations(state) <= self._most_operations

    def _touch_a_broken_feeder(self, edges: Integers) -> Flags:
        """Flag which of some edges end at a source or on the first feeder that breaks a limit.

        That is in the state last evaluated. If no single feeder is at fault, all are flagged.
        """
        engine = self._evaluator.engine
        refresh(engine)
        broken_feeders = np.flatnonzero(engine.feeders["violation"] > 0)
        if not len(broken_feeders):
            return np.ones(len(edges), dtype=bool)
        is_on_feeder = (engine.places["feeder"] == broken_feeders[0]) | engine.nodes["is_source"]
        ends = self._memory.edges[edges]
        return is_on_feeder[ends["tail"]] | is_on_feeder[ends["head"]]


def _take_paths(fed_by: FedBy, paths: PathTable, chosen: list[int]) -> bool:
    """Add the chosen paths to a forest. Return False if two feed one group in different ways."""
    before = paths["before"]
    group = paths["group"]
    edge = paths["edge"]
    taken = set()
    for path in chosen:
        while path >= 0 and path not in taken:
            if fed_by[group[path]] != UNDECIDED:
                return False
            fed_by[group[path]] = edge[path]
            taken.add(path)
            path = int(before[path])
    return True


def _count_dead_areas(circuit: Circuit) -> int:
    """Count the connected areas that are in service, but have no source in the present state."""
    nodes = circuit.nodes
    closed = circuit.edges[circuit.present == 0]
    area = joined_groups(len(nodes), closed["tail"], closed["head"])
    return len(np.setdiff1d(area[nodes["in_service"]], area[nodes["is_source"]]))
