"""Radiality on a three-phase feeder, which is a matter of conductors and not of buses.

A state is radial if each phase conductor has one path to a source. Three one-phase paths between
two buses are no loop, and neither is a ring of neutrals.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.phases import GROUND, PhaseModel, connected_nodes

SOURCES = 0  # the section of every source's phases
Pairs = list[tuple[int, int]]


class Sets:
    """Disjoint sets that are cheap to copy while few have been joined."""

    def __init__(self, parents: dict[int, int] | None = None) -> None:
        self._parents = dict(parents or {})

    def copy(self) -> "Sets":
        return Sets(self._parents)

    def find(self, item: int) -> int:
        path = []
        while item in self._parents:
            path.append(item)
            item = self._parents[item]
        self._parents.update(dict.fromkeys(path, item))
        return item

    def join(self, pairs: Pairs) -> bool:
        """Close all the conductors of one switch. Returns whether that made a loop."""
        makes_loop = any(self.find(one) == self.find(other) for one, other in pairs)
        for one, other in pairs:
            if (roots := (self.find(one), self.find(other)))[0] != roots[1]:
                self._parents[max(roots)] = min(roots)
        return makes_loop


class Paths(NamedTuple):
    """The phase conductors of all branches. A transformer joins each phase to one it is fed by."""

    branch: Array
    one: Array
    other: Array


@lru_cache(4)
def paths_of(model: PhaseModel) -> Paths:
    rows, fed_by_bank = [], set()
    for rank in (0, 1):  # In a delta, the second end of a winding is the first of the next.
        for part in (part for part in model.parts if part.windings is not None):
            for *others, primary in part.windings or ():
                feeding = [node for node in primary if node != GROUND and model.is_phase[node]]
                for winding in others if feeding else ():
                    fed = [node for node in winding if node != GROUND and model.is_phase[node]]
                    source = feeding[min(rank, len(feeding) - 1)]
                    for node in fed[rank : rank + 1]:
                        if (key := (model.bus_of_node[source], node)) not in fed_by_bank:
                            rows.append((part.branch, source, node))
                        fed_by_bank.add(key)
    table = np.concatenate([model.conductors, np.array(rows, dtype=np.int64).reshape(-1, 3)])
    return Paths(*table[np.append(model.is_phase, False)[table[:, 1:]].all(axis=1)].T)


def sections_joined_by(model: PhaseModel, branches: Array, is_source: Array) -> Array:
    """By node: a label for all that the masked branches join, which is SOURCES at a source."""
    paths = paths_of(model)
    supplied = [
        node
        for shunt in model.shunts
        if shunt.injected is not None and is_source[shunt.bus]
        for node in connected_nodes(shunt.nodes, shunt.y)
        if node != GROUND and model.is_phase[node]
    ]
    used = branches[paths.branch]
    one = np.concatenate([paths.one[used] + 1, np.full(len(supplied), SOURCES)])
    other = np.concatenate([paths.other[used], supplied]) + 1
    return joined_groups(len(model.base_v) + 1, one, other)[1:]


def pairs_by_owner(model: PhaseModel, section: Array, owner_of_branch: Array) -> dict[int, Pairs]:
    """The sections that each owner's conductors join. Branches whose owner is -1 are left out."""
    paths, pairs = paths_of(model), defaultdict(list)
    owners = owner_of_branch[paths.branch]
    table = np.column_stack([owners, section[paths.one], section[paths.other]])[owners >= 0]
    for owner, one, other in table.tolist():
        pairs[owner].append((one, other))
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
        """Those of the other edges that close a loop of conductors, after the tree's edges."""
        sets = Sets()
        if any(sets.join(self.pairs[edge]) for edge in self.pairs.keys() & set(tree)):
            return others  # A fixed edge among them belongs to that loop.
        return [edge for edge in others if sets.join(self.pairs.get(edge, []))]

    def radial_states(self, edges: Array, most_operations: float) -> Iterator[Array]:
        """Every state without a loop that feeds all needed sections, depth first."""
        state, order = np.array(edges["present"]), sorted(self.pairs)
        waiting = [(0, Sets(), 0, state)]
        while waiting:
            depth, sets, operations, state = waiting.pop()
            if depth == len(order):
                yield state
                continue
            edge = order[depth]
            for way in (edges["usual_open"][edge], 0):
                total, joined = operations + edges["operations"][edge, way], sets.copy()
                if total > most_operations:
                    continue
                is_possible = (
                    self._can_feed(sets.copy(), order[depth + 1 :])
                    if way
                    else not joined.join(self.pairs[edge])
                )
                if is_possible and (depth + 1 < len(order) or self._can_feed(joined, [])):
                    chosen = state.copy()
                    chosen[edge] = way
                    waiting.append((depth + 1, joined, total, chosen))

    def _can_feed(self, sets: Sets, undecided: list[int]) -> bool:
        for edge in undecided:
            sets.join(self.pairs[edge])
        return all(sets.find(section) == SOURCES for section in self.needed)
