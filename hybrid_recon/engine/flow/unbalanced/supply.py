"""Which conductors have a path to a source. Most spanning trees leave some phase without one.

Nodes that no switch can part form a group. A rule gives supply to a group once the groups that it
needs have it: a closed switch needs its other end, and a winding needs both ends of another.
"""

import itertools
from collections.abc import Iterator
from typing import Annotated

import numpy as np

from hybrid_recon.engine.native.arrays import (
    Array,
    Flags,
    Holds,
    Integers,
)
from hybrid_recon.engine.native.jit import kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.phases import GROUND, PhaseModel, Shunt, Winding, connected_nodes

# While the branch is closed, and both needed groups have supply, the third one gets it.
RULE = record(need="i4", also_need="i4", gives="i4", branch="i4")
RuleTable = Annotated[Array, Holds(RULE)]


class Supply(Struct):
    rules: RuleTable
    at_source: Flags  # by group
    has_supply: Flags  # by group: the result of `spread`


def supply_of(
    model: PhaseModel, is_movable: Flags, sources: list[Shunt]
) -> tuple[Supply, Integers]:
    """Make the rules for these movable branches and live sources. Return each node's group too."""
    is_hot = np.append(model.is_hot, False).tolist()  # Ground comes last.
    conductors = model.conductors[(model.conductors[:, 1:] != GROUND).all(axis=1)]
    is_switched = is_movable[conductors[:, 0]]
    labels = joined_groups(len(model.base_v), *conductors[~is_switched, 1:].T)
    _, group_of_node = np.unique(labels, return_inverse=True)

    node_rules = []
    for part in model.parts:
        for nodes in _across_windings(part.windings or [], is_hot):
            node_rules.append((*nodes, part.branch))
    for branch, one, other in conductors[is_switched].tolist():
        node_rules.append((one, one, other, branch))
        node_rules.append((other, other, one, branch))
    rules = np.array(node_rules, dtype=RULE)
    for name in ("need", "also_need", "gives"):
        rules[name] = group_of_node[rules[name]]

    at_source = np.zeros(group_of_node.max() + 1, dtype=bool)
    for source in sources:
        for node in connected_nodes(source.nodes, source.y):
            if is_hot[node]:
                at_source[group_of_node[node]] = True
    return Supply(rules, at_source, at_source.copy()), group_of_node


def _across_windings(
    windings: list[list[Winding]], is_hot: list[bool]
) -> Iterator[tuple[int, int, int]]:
    """Yield the two live ends of a winding, with each node that it feeds on the same core.

    A winding from a phase to a neutral has one live end, which then stands for both.
    """
    for windings_of_phase in windings:
        live_ends = [[node for node in winding if is_hot[node]] for winding in windings_of_phase]
        live_windings = [ends for ends in live_ends if ends]
        for feeding, fed in itertools.permutations(live_windings, 2):
            for node in fed:
                yield feeding[0], feeding[-1], node


def live_nodes(model: PhaseModel) -> Flags:
    """Mark the phase nodes that have supply in the state that was read."""
    supply, group_of_node = supply_of(model, ~model.closed, model.sources)
    spread(supply, model.closed)
    return supply.has_supply[group_of_node] & model.is_hot


@kernel
def spread(supply: Supply, closed: Flags) -> None:
    """Fill in `has_supply` for these closed branches, by applying the rules until none adds any."""
    has_supply = supply.has_supply
    rules = supply.rules
    for group in range(len(has_supply)):
        has_supply[group] = supply.at_source[group]
    has_changed = True
    backwards = False
    while has_changed:
        has_changed = False
        backwards = not backwards  # Supply then runs along a chain of rules in either order.
        for index in range(len(rules)):
            rule = rules[len(rules) - 1 - index if backwards else index]
            is_met = has_supply[rule.need] and has_supply[rule.also_need] and closed[rule.branch]
            if is_met and not has_supply[rule.gives]:
                has_supply[rule.gives] = True
                has_changed = True
