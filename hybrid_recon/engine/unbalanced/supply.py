"""Which conductors have a path to a source. Most spanning trees leave some phase without one.

Nodes that no switch can part form a group. A rule gives supply to a group once its needs have
it: a closed switch needs its other end, and a transformer's winding both ends of another.
"""

import itertools
from collections.abc import Iterator
from typing import Annotated

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Flags, Holds
from hybrid_recon.engine.native.jit import kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.phases import PhaseModel, Shunt, connected_nodes

RULE = record(need="i4", also_need="i4", gives="i4", owner="i4")
RuleTable = Annotated[Array, Holds(RULE)]


class Supply(Struct):
    rules: RuleTable
    at_source: Flags  # by group
    has_supply: Flags  # by group: the working memory of `spread`


def supply_of(model: PhaseModel, movable: Array, sources: list[Shunt]) -> tuple[Supply, Array]:
    """The rules for these movable branches and live sources, and each node's group."""
    hot = np.append(model.is_hot, False).tolist()
    rules = [
        (*rule, part.branch)
        for part in model.parts
        for rule in _across_windings(part.windings or [], hot)
    ]
    conductors = model.conductors[(model.conductors[:, 1:] >= 0).all(axis=1)]
    for branch, one, other in conductors[movable[conductors[:, 0]]].tolist():
        rules += [(one, one, other, branch), (other, other, one, branch)]
    ends = conductors[~movable[conductors[:, 0]], 1:].T
    group = np.unique(joined_groups(len(model.base_v), *ends), return_inverse=True)[1]
    table = np.array(rules, dtype=int).reshape(-1, 4)
    table[:, :3] = group[table[:, :3]]
    at_source = np.zeros(group.max() + 1, dtype=bool)
    supplied = [node for source in sources for node in connected_nodes(source.nodes, source.y)]
    at_source[[group[node] for node in supplied if hot[node]]] = True
    records = np.array(list(map(tuple, table.tolist())), dtype=RULE)
    return Supply(records, at_source, at_source.copy()), group


def _across_windings(
    windings: list[list[tuple[int, int]]], hot: list[bool]
) -> Iterator[tuple[int, int, int]]:
    for of_phase in windings:
        live = [[node for node in winding if hot[node]] for winding in of_phase]
        for needs, others in itertools.permutations(filter(None, live), 2):
            yield from ((needs[0], needs[-1], node) for node in others)


def live_nodes(model: PhaseModel, closed: Array) -> Array:
    """Those that are live in the state that was read, whose closed branches are given."""
    supply, group = supply_of(model, ~closed, [s for s in model.shunts if s.injected is not None])
    spread(supply, np.append(closed, np.ones(len(model.shunts) + 1, dtype=bool)))
    return supply.has_supply[group] & model.is_hot


@kernel
def spread(supply: Supply, closed: Flags) -> None:
    has_supply, rules = supply.has_supply, supply.rules
    for group in range(len(has_supply)):
        has_supply[group] = supply.at_source[group]
    changed, backwards = True, False
    while changed:
        changed, backwards = False, not backwards
        for index in range(len(rules)):
            rule = rules[len(rules) - 1 - index if backwards else index]
            is_met = has_supply[rule.need] and has_supply[rule.also_need] and closed[rule.owner]
            if is_met and not has_supply[rule.gives]:
                has_supply[rule.gives] = changed = True
