"""The edges of a three-phase feeder, from its branches and their conductors."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.conductors import (
    Pairs,
    PhaseGraph,
    Sets,
    pairs_by_owner,
    paths_of,
    sections_joined_by,
)
from hybrid_recon.engine.circuit.forest import span
from hybrid_recon.engine.circuit.merging import is_fixed
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.phases import PhaseModel
from hybrid_recon.network.records import Branch
from hybrid_recon.network.switches import OPEN_BOTH

Group = list[int]  # the branches of one edge


@dataclass(frozen=True, eq=False)
class Gangs:
    """The poles of one switch are one edge, and so are fixed branches in parallel.

    The power flow takes any graph. So a fixed branch that closes a fixed loop of buses needs no
    edge, and the searches can still work on a tree.
    """

    model: PhaseModel
    branches: tuple[Branch, ...]
    tail: Array  # by branch
    head: Array
    forced: Array  # by branch: its ends at buses out of service
    is_source: Array  # by bus

    @cached_property
    def groups(self) -> list[Group]:
        return [group for group in self._all_groups if group[0] not in self._spare]

    def graph(self) -> PhaseGraph:
        model, section = self.model, self._section
        owner = np.full(len(self.branches), -1)
        for edge, group in enumerate(self.groups):
            if self._movable[group[0]]:
                owner[group] = edge
        pairs: dict[int, Pairs] = {edge: [] for edge in np.unique(owner[owner >= 0]).tolist()}
        pairs |= pairs_by_owner(model, section, owner)
        needed = frozenset(section[self._is_needed].tolist())
        return PhaseGraph(pairs, needed, self._follows_buses, self._fixed_loops())

    def with_vital_switches_held(self) -> "Gangs":
        """A switch that is a phase's only path never opens, even if it lies on a loop of buses."""
        if self._follows_buses:
            return self
        import networkx as nx

        paths, section = paths_of(self.model), self._section
        used = self._movable[paths.branch]
        ends = np.column_stack([section[paths.one[used]], section[paths.other[used]]]).tolist()
        bridges = set(map(frozenset, nx.bridges(nx.MultiGraph(list(map(tuple, ends))))))
        is_vital = np.array([frozenset(pair) in bridges for pair in ends], dtype=bool)
        is_vital &= self._is_needed[paths.one[used]] & self._is_needed[paths.other[used]]
        vital = set(paths.branch[used][is_vital].tolist())
        held = {n for group in self._all_groups if vital.intersection(group) for n in group}
        branches = tuple(
            replace(branch, switchable=False) if number in held and branch.closed else branch
            for number, branch in enumerate(self.branches)
        )
        return replace(self, branches=branches)

    @cached_property
    def _fixed(self) -> Array:
        return np.array(list(map(is_fixed, self.branches)), dtype=bool) & (self.forced == 0)

    @cached_property
    def _movable(self) -> Array:
        return np.array([b.switchable for b in self.branches], dtype=bool) & (self.forced == 0)

    @cached_property
    def _section(self) -> Array:
        return sections_joined_by(self.model, self._fixed, self.is_source)

    @cached_property
    def _is_needed(self) -> Array:
        return self.model.is_hot & (
            sections_joined_by(self.model, self.model.closed, self.is_source) == 0
        )

    @cached_property
    def _place(self) -> Array:
        """By bus: its own number, with all sources as one."""
        return np.where(self.is_source, np.argmax(self.is_source), np.arange(len(self.is_source)))

    @cached_property
    def _all_groups(self) -> list[Group]:
        groups: dict[object, Group] = defaultdict(list)
        ends = np.sort([self.tail, self.head], axis=0).T.tolist()
        for number in np.flatnonzero(self.forced != OPEN_BOTH).tolist():
            branch = self.branches[number]
            if self._fixed[number]:
                groups[tuple(ends[number])].append(number)
            else:
                groups[self.model.gangs[number], branch.closed, branch.switchable].append(number)
        return list(groups.values())

    @cached_property
    def _has_phases(self) -> Array:
        """By branch: whether any conductor between its buses is a phase, and as fixed as it is."""
        has_phases = np.array(
            [branch.kind == "transformer" for branch in self.branches], dtype=bool
        )
        has_phases[paths_of(self.model).branch] = True
        for group in (group for group in self._all_groups if len(group) > 1):
            has_phases[group] = has_phases[group].any()
        return has_phases

    @cached_property
    def _spare(self) -> set[int]:
        """The first branch of each fixed group that the graph of the buses can do without."""
        first = np.array([group[0] for group in self._all_groups], dtype=np.int64)
        fixed, feeds = first[self._fixed[first]], self._has_phases
        order = [fixed[feeds[fixed]], first[self._movable[first]], fixed[~feeds[fixed]]]
        is_spare = np.ones(len(self.branches), dtype=np.int8)
        span(self.tail, self.head, np.concatenate(order), self._place.copy(), is_spare)
        return set(fixed[is_spare[fixed] != 0].tolist())

    @cached_property
    def _follows_buses(self) -> bool:
        """Whether every loop of buses is one of conductors too.

        Within each block of the graph, that holds if the conductors of one phase make as many
        independent loops as the switches do.
        """
        import networkx as nx

        fixed, place = self._fixed & self._has_phases, self._place
        zone = joined_groups(len(place), place[self.tail[fixed]], place[self.head[fixed]])[place]
        switches = [group for group in self._all_groups if self._movable[group[0]]]
        graph = nx.Graph()
        # Each switch gets two nodes of its own, so that parallel ones stay apart.
        for number, (first, *_) in enumerate(switches):
            ends = int(zone[self.tail[first]]), int(zone[self.head[first]])
            nx.add_path(graph, [ends[0], (number, 0), (number, 1), ends[1]])
        by_phase = [self._pairs_on_phase(switches, phase) for phase in (1, 2, 3)]
        for block in (block for block in nx.biconnected_components(graph) if len(block) > 2):
            members = {node[0] for node in block if isinstance(node, tuple)}
            loops = len(members) - (len(block) - 2 * len(members)) + 1
            if not any(_count_loops(pairs, members) == loops for pairs in by_phase):
                return False
        return True

    def _pairs_on_phase(self, switches: list[Group], phase: int) -> dict[int, Pairs]:
        owner = np.full(len(self.branches), -1)
        for number, group in enumerate(switches):
            owner[group] = number
        section = np.where(self.model.phase_of_node == phase, self._section, -1)
        pairs = pairs_by_owner(self.model, section, owner)
        return {n: [pair for pair in own if min(pair) >= 0][:1] for n, own in pairs.items()}

    def _fixed_loops(self) -> tuple[tuple[str, ...], ...]:
        spare = [g for g in self._all_groups if g[0] in self._spare and self._has_phases[g[0]]]
        if not spare:
            return ()
        import networkx as nx

        owner = np.full(len(self.branches), -1)
        for group in spare:
            owner[group] = group[0]
        in_tree = self._fixed & (owner < 0)
        section, sets = sections_joined_by(self.model, in_tree, self.is_source), Sets()
        ends = np.column_stack([self._place[self.tail], self._place[self.head]]).tolist()
        tree = nx.Graph()
        tree.add_nodes_from(self._place.tolist())
        for number in np.flatnonzero(in_tree & self._has_phases).tolist():
            tree.add_edge(*ends[number], id=self.branches[number].id)
        loops = []
        for first, pairs in pairs_by_owner(self.model, section, owner).items():
            if sets.join(pairs):
                path = nx.utils.pairwise(nx.shortest_path(tree, *ends[first]))
                loops.append((*(tree.edges[step]["id"] for step in path), self.branches[first].id))
        return tuple(loops)


def _count_loops(pairs: dict[int, Pairs], members: set[int]) -> int:
    sets = Sets()
    return sum(sets.join(pairs.get(member, [])) for member in members)
