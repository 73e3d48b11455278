"""The edges of a three-phase feeder, from its branches and their conductors.

A gang is the poles of one switch, which are separate branches but move together. A group is the
branches of one edge: a gang, or fixed branches in parallel. A node is one conductor of a bus, and
a section is a set of nodes that no switch can part (see conductors.py).
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from hybrid_recon.engine.circuit.conductors import (
    SOURCES,
    JoinedSections,
    Pairs,
    PhaseGraph,
    pairs_by_switch,
    phase_conductors_of,
    sections_joined_by,
)
from hybrid_recon.engine.circuit.forest import span
from hybrid_recon.engine.circuit.merging import Group, is_fixed, with_sources_as_one
from hybrid_recon.engine.native.arrays import Flags, Integers, SwitchStates
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.phases import PhaseModel
from hybrid_recon.network.records import Branch
from hybrid_recon.network.switches import CLOSED, OPEN_BOTH


@dataclass(frozen=True, eq=False)
class Gangs:
    """Sorts a three-phase feeder's branches into edges.

    The power flow takes any graph. So a fixed branch that closes a fixed loop of buses needs no
    edge, and the searches can still work on a tree. Such a branch is called redundant here.
    """

    model: PhaseModel
    branches: tuple[Branch, ...]
    tail: Integers  # by branch: the bus at its from end
    head: Integers  # and at its to end
    forced_open: SwitchStates  # by branch: its ends at buses out of service
    is_source: Flags  # by bus

    @cached_property
    def groups(self) -> list[Group]:
        """The branches of each edge."""
        return [group for group in self._all_groups if group[0] not in self._redundant]

    def graph(self) -> PhaseGraph:
        """Build the graph of the sections, and of the movable edges between them."""
        movable = {
            edge: group for edge, group in enumerate(self.groups) if self._is_movable[group[0]]
        }
        pairs: dict[int, Pairs] = {edge: [] for edge in movable}  # A neutral's switch joins none.
        pairs |= self._pairs_of(movable, self._section_of_node)
        needed = frozenset(self._section_of_node[self._is_needed].tolist())
        return PhaseGraph(pairs, needed, self._follows_buses, self._fixed_loops())

    def with_vital_switches_held(self) -> "Gangs":
        """Fix each closed switch that is a live phase's only path, even on a loop of buses."""
        if self._follows_buses:
            return self
        vital = self._vital_branches()
        branches = list(self.branches)
        for group in self._all_groups:
            if vital.isdisjoint(group):
                continue
            for number in group:
                if branches[number].closed:
                    branches[number] = replace(branches[number], switchable=False)
        return replace(self, branches=tuple(branches))

    def _vital_branches(self) -> set[int]:
        """Find the movable branches with a conductor that alone joins two needed sections."""
        import networkx as nx

        conductors = phase_conductors_of(self.model)
        is_movable = self._is_movable[conductors.branch]
        one = conductors.one[is_movable]
        other = conductors.other[is_movable]
        section = self._section_of_node
        pairs = list(zip(section[one].tolist(), section[other].tolist(), strict=True))
        bridges = {frozenset(bridge) for bridge in nx.bridges(nx.MultiGraph(pairs))}
        is_bridge = np.array([frozenset(pair) in bridges for pair in pairs], dtype=bool)
        is_vital = is_bridge & self._is_needed[one] & self._is_needed[other]
        return set(conductors.branch[is_movable][is_vital].tolist())

    @cached_property
    def _is_fixed(self) -> Flags:
        """By branch: whether it is closed for good, between two buses in service."""
        cannot_open = np.array([is_fixed(branch) for branch in self.branches], dtype=bool)
        return cannot_open & (self.forced_open == CLOSED)

    @cached_property
    def _is_movable(self) -> Flags:
        """By branch: whether it can be switched, between two buses in service."""
        is_switchable = np.array([branch.switchable for branch in self.branches], dtype=bool)
        return is_switchable & (self.forced_open == CLOSED)

    @cached_property
    def _section_of_node(self) -> Integers:
        """By node: one label for all the nodes that fixed branches join."""
        return sections_joined_by(self.model, self._is_fixed, self.is_source)

    @cached_property
    def _is_needed(self) -> Flags:
        """By node: whether it is a phase that a source feeds in the state that was read."""
        joined_as_read = sections_joined_by(self.model, self.model.closed, self.is_source)
        return self.model.is_hot & (joined_as_read == SOURCES)

    @cached_property
    def _vertex_of_bus(self) -> Integers:
        """By bus: its number in the graph of the buses, in which all sources are one."""
        return with_sources_as_one(self.is_source)

    @cached_property
    def _all_groups(self) -> list[Group]:
        """The gangs, and the sets of fixed branches between the same two buses, even redundant."""
        groups: dict[object, Group] = defaultdict(list)
        sorted_ends = np.sort([self.tail, self.head], axis=0).T.tolist()
        for number in np.flatnonzero(self.forced_open != OPEN_BOTH).tolist():
            branch = self.branches[number]
            if self._is_fixed[number]:
                key = tuple(sorted_ends[number])
            else:
                key = (self.model.gangs[number], branch.closed, branch.switchable)
            groups[key].append(number)
        return list(groups.values())

    @cached_property
    def _has_phases(self) -> Flags:
        """By branch: whether any branch of its group carries a phase, and not only a neutral."""
        kinds = [branch.kind for branch in self.branches]
        has_phases = np.array([kind == "transformer" for kind in kinds], dtype=bool)
        has_phases[phase_conductors_of(self.model).branch] = True
        for group in self._all_groups:
            if len(group) > 1:
                has_phases[group] = has_phases[group].any()
        return has_phases

    @cached_property
    def _redundant(self) -> set[int]:
        """The first branch of each fixed group that the graph of the buses can do without.

        A spanning tree takes the fixed phases first, then the switches, and last the fixed
        neutrals. The fixed groups that it leaves out are redundant.
        """
        first_branches = np.array([group[0] for group in self._all_groups], dtype=np.int64)
        fixed = first_branches[self._is_fixed[first_branches]]
        switches = first_branches[self._is_movable[first_branches]]
        has_phases = self._has_phases[fixed]
        order = np.concatenate([fixed[has_phases], switches, fixed[~has_phases]])
        tree_state = np.full(len(self.branches), OPEN_BOTH, dtype=np.int8)
        span(self.tail, self.head, order, self._vertex_of_bus.copy(), tree_state)
        return set(fixed[tree_state[fixed] != CLOSED].tolist())

    @cached_property
    def _follows_buses(self) -> bool:
        """Whether every loop of buses is one of conductors too.

        Within each mesh of the graph, that holds if the conductors of one phase make as many
        independent loops as the switches do.
        """
        switches = [group for group in self._all_groups if self._is_movable[group[0]]]
        pairs_by_phase = [self._pairs_on_phase(switches, phase) for phase in (1, 2, 3)]
        for members, loop_count in self._meshes(switches):
            if all(_count_loops(pairs, members) != loop_count for pairs in pairs_by_phase):
                return False
        return True

    def _meshes(self, switches: list[Group]) -> list[tuple[set[int], int]]:
        """List the biconnected blocks with a loop, in the graph of these switches.

        Its vertices are the zones of buses that fixed phases join. A block is given as the
        positions of its switches in the list, and its number of independent loops.
        """
        import networkx as nx

        vertex = self._vertex_of_bus
        joins = self._is_fixed & self._has_phases
        zone_of_vertex = joined_groups(
            len(vertex), vertex[self.tail[joins]], vertex[self.head[joins]]
        )
        zone_of_bus = zone_of_vertex[vertex].tolist()
        graph = nx.Graph()
        # Each switch gets two vertices of its own, so that parallel ones stay apart.
        for switch, group in enumerate(switches):
            tail_zone = zone_of_bus[self.tail[group[0]]]
            head_zone = zone_of_bus[self.head[group[0]]]
            nx.add_path(graph, [tail_zone, (switch, 0), (switch, 1), head_zone])
        meshes = []
        for block in nx.biconnected_components(graph):
            if len(block) > 2:
                members = {item[0] for item in block if isinstance(item, tuple)}
                zone_count = len(block) - 2 * len(members)
                meshes.append((members, len(members) - zone_count + 1))
        return meshes

    def _pairs_of(self, groups: dict[int, Group], section_of_node: Integers) -> dict[int, Pairs]:
        """List the pairs of sections that each group's phases join, under the group's key."""
        key_of_branch = np.full(len(self.branches), -1)
        for key, group in groups.items():
            key_of_branch[group] = key
        return pairs_by_switch(self.model, section_of_node, key_of_branch)

    def _pairs_on_phase(self, switches: list[Group], phase: int) -> dict[int, Pairs]:
        """Give for each switch, by its position, at most one pair that it joins on this phase."""
        section_of_node = np.where(self.model.phase_of_node == phase, self._section_of_node, -1)
        first_pairs = {}
        for switch, pairs in self._pairs_of(dict(enumerate(switches)), section_of_node).items():
            on_phase = [pair for pair in pairs if -1 not in pair]
            first_pairs[switch] = on_phase[:1]
        return first_pairs

    def _fixed_loops(self) -> tuple[tuple[str, ...], ...]:
        """List the branch ids of each loop of phase conductors that a redundant group closes."""
        redundant = {
            group[0]: group
            for group in self._all_groups
            if group[0] in self._redundant and self._has_phases[group[0]]
        }
        if not redundant:
            return ()
        import networkx as nx

        is_in_tree = self._is_fixed.copy()
        for group in redundant.values():
            is_in_tree[group] = False
        vertex = self._vertex_of_bus
        ends = np.column_stack([vertex[self.tail], vertex[self.head]]).tolist()
        tree = nx.Graph()
        tree.add_nodes_from(vertex.tolist())
        for number in np.flatnonzero(is_in_tree & self._has_phases).tolist():
            tree.add_edge(*ends[number], id=self.branches[number].id)

        section_of_node = sections_joined_by(self.model, is_in_tree, self.is_source)
        joined = JoinedSections()
        loops = []
        for number, pairs in self._pairs_of(redundant, section_of_node).items():
            makes_loop = joined.join(pairs)
            if makes_loop:
                path = nx.shortest_path(tree, *ends[number])
                ids_on_path = [tree.edges[step]["id"] for step in pairwise(path)]
                loops.append((*ids_on_path, self.branches[number].id))
        return tuple(loops)


def _count_loops(pairs: dict[int, Pairs], switches: set[int]) -> int:
    """Count the independent loops that these switches make, if each joins its `pairs`."""
    joined = JoinedSections()
    loop_count = 0
    for switch in switches:
        if joined.join(pairs.get(switch, [])):
            loop_count += 1
    return loop_count
