"""Radiality on a three-phase feeder, which is a matter of conductors and not of buses.

A state is radial if each phase conductor has one path to a source. Three one-phase paths between
two buses are no loop, and neither is a ring of neutrals.

Here a node is one conductor of a bus, as in the `PhaseModel`. A section is a set of nodes that
fixed conductors join, so that no switch can part them. Closing a switch joins one pair of
sections for each of its phases.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Flags, Integers, SwitchStates
from hybrid_recon.engine.native.layout import EdgeTable
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.phases import GROUND, PhaseModel, Winding, connected_nodes
from hybrid_recon.network.switches import CLOSED

SOURCES = 0  # the section of every source's phases
Pairs = list[tuple[int, int]]  # the sections at the two ends of each conductor of a switch


class JoinedSections:
    """Which sections closed switches have joined: disjoint sets that are cheap to copy."""

    def __init__(self, parents: dict[int, int] | None = None) -> None:
        self._parents = dict(parents or {})  # The lowest section of a set has no entry.

    def copy(self) -> "JoinedSections":
        return JoinedSections(self._parents)

    def find(self, section: int) -> int:
        """Give the lowest section that is joined to this one, and shorten the way there."""
        path = []
        while section in self._parents:
            path.append(section)
            section = self._parents[section]
        self._parents.update(dict.fromkeys(path, section))
        return section

    def join(self, pairs: Pairs) -> bool:
        """Close all the conductors of one switch. Returns whether that made a loop."""
        makes_loop = any(self.find(one) == self.find(other) for one, other in pairs)
        for one, other in pairs:
            one_root = self.find(one)
            other_root = self.find(other)
            if one_root != other_root:
                self._parents[max(one_root, other_root)] = min(one_root, other_root)
        return makes_loop


class PhaseConductors(NamedTuple):
    """By phase conductor: its branch, and the nodes at its two ends."""

    branch: Integers
    one: Integers
    other: Integers


@lru_cache(4)
def phase_conductors_of(model: PhaseModel) -> PhaseConductors:
    """List the conductors of all branches that join two phases, through transformers too."""
    through_transformers = np.array(_transformer_conductors(model), dtype=np.int64).reshape(-1, 3)
    table = np.concatenate([model.conductors, through_transformers])  # branch, one, other
    is_phase = np.append(model.is_phase, False)  # The last entry is for `GROUND`, which is -1.
    joins_phases = is_phase[table[:, 1:]].all(axis=1)
    return PhaseConductors(*table[joins_phases].T)


def _transformer_conductors(model: PhaseModel) -> list[tuple[int, int, int]]:
    """Join each phase that transformers feed to one phase that feeds it, as if by a conductor.

    Returns the branch, the feeding node and the fed node of each. A node is joined only once to
    each feeding bus, so that the windings of one bank make no loop.
    """
    conductors = []
    joined = set()
    # All first ends go first: in a delta, the second end of a winding is the first of the next.
    for end in (0, 1):
        for branch, feeding_nodes, fed_nodes in _coupled_windings(model):
            if not feeding_nodes or end >= len(fed_nodes):
                continue
            feeding_node = feeding_nodes[min(end, len(feeding_nodes) - 1)]
            fed_node = fed_nodes[end]
            feeding_bus = model.bus_of_node[feeding_node]
            if (feeding_bus, fed_node) not in joined:
                joined.add((feeding_bus, fed_node))
                conductors.append((branch, feeding_node, fed_node))
    return conductors


def _coupled_windings(model: PhaseModel) -> Iterator[tuple[int, list[int], list[int]]]:
    """Yield each secondary winding's branch, the phase nodes of its primary, and its own."""
    for part in model.parts:
        if part.windings is None:
            continue
        for *secondaries, primary in part.windings:
            for secondary in secondaries:
                yield part.branch, _phase_nodes(model, primary), _phase_nodes(model, secondary)


def _phase_nodes(model: PhaseModel, nodes: Winding | list[int]) -> list[int]:
    """Keep those of the nodes that are phases, and so neither a neutral nor ground."""
    return [node for node in nodes if node != GROUND and model.is_phase[node]]


def sections_joined_by(model: PhaseModel, is_joining: Flags, is_source: Flags) -> Integers:
    """Label each node with its section, if the branches flagged in `is_joining` are closed.

    The phases of the buses flagged in `is_source` all get the label `SOURCES`.
    """
    source_nodes = []
    for source in model.sources:
        if is_source[source.bus]:
            source_nodes += _phase_nodes(model, connected_nodes(source.nodes, source.y))
    conductors = phase_conductors_of(model)
    is_used = is_joining[conductors.branch]
    # Item 0 stands for the sources, so node n is item n + 1.
    one = np.concatenate([conductors.one[is_used] + 1, np.full(len(source_nodes), SOURCES)])
    other = np.concatenate([conductors.other[is_used], source_nodes]) + 1
    return joined_groups(len(model.base_v) + 1, one, other)[1:]


def pairs_by_switch(
    model: PhaseModel, section_of_node: Integers, switch_of_branch: Integers
) -> dict[int, Pairs]:
    """List the pairs of sections that each switch's conductors join.

    The caller numbers the switches, in `switch_of_branch`. Branches with -1 there are left out.
    """
    conductors = phase_conductors_of(model)
    switches = switch_of_branch[conductors.branch]
    table = np.column_stack(
        [switches, section_of_node[conductors.one], section_of_node[conductors.other]]
    )
    pairs = defaultdict(list)
    for switch, one, other in table[switches >= 0].tolist():
        pairs[switch].append((one, other))
    return dict(pairs)


@dataclass(frozen=True, eq=False)
class PhaseGraph:
    """Sections of phase conductor that no switch can part, and the edges between them."""

    pairs: dict[int, Pairs]  # by edge that can move; empty for a switch in a neutral
    needed: frozenset[int]  # the sections that are live in the state that was read
    # Whether every radial state is a spanning tree of the buses, so that searching those suffices.
    follows_buses: bool
    fixed_loops: tuple[tuple[str, ...], ...]  # the branches of those that no switch can open

    def closing_loops(self, tree: list[int], others: list[int]) -> list[int]:
        """Close the edges of a `tree` and then the `others`, and list those that make a loop."""
        joined = JoinedSections()
        for edge in self.pairs.keys() & set(tree):
            if joined.join(self.pairs[edge]):
                return others  # A fixed edge among them belongs to that loop.
        closing = []
        for edge in others:
            if joined.join(self.pairs.get(edge, [])):
                closing.append(edge)
        return closing

    def radial_states(self, edges: EdgeTable, most_operations: float) -> Iterator[SwitchStates]:
        """Yield every configuration that feeds all needed sections, and has no loop of conductors.

        It decides one movable edge after another, depth first, and goes no further than
        `most_operations` from the present configuration.
        """
        movable = sorted(self.pairs)
        # How many edges are decided, what those join, their operations, and the configuration.
        stack = [(0, JoinedSections(), 0, np.array(edges["present"]))]
        while stack:
            decided, joined, operations, state = stack.pop()
            if decided == len(movable):
                yield state
                continue
            edge = movable[decided]
            undecided = movable[decided + 1 :]
            for edge_state in (edges["usual_open"][edge], CLOSED):
                next_operations = operations + edges["operations"][edge, edge_state]
                if next_operations > most_operations:
                    continue
                next_joined = self._after_deciding(joined, edge, edge_state, undecided)
                if next_joined is not None:
                    next_state = state.copy()
                    next_state[edge] = edge_state
                    stack.append((decided + 1, next_joined, next_operations, next_state))

    def _after_deciding(
        self, joined: JoinedSections, edge: int, edge_state: int, undecided: list[int]
    ) -> JoinedSections | None:
        """Give what is joined once an edge takes a state, or None if that cannot end radial."""
        joined = joined.copy()
        if edge_state != CLOSED:
            return joined if self._can_feed(joined, undecided) else None
        makes_loop = joined.join(self.pairs[edge])
        if makes_loop:
            return None
        if not undecided and not self._can_feed(joined, []):
            return None
        return joined

    def _can_feed(self, joined: JoinedSections, undecided: list[int]) -> bool:
        """Tell whether closing all undecided edges would join every needed section to a source."""
        joined = joined.copy()
        for edge in undecided:
            joined.join(self.pairs[edge])
        return all(joined.find(section) == SOURCES for section in self.needed)
