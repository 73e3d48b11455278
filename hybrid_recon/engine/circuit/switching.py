"""Which states each edge may take, and how many operations each is from the present one.

A setting says at which ends of a branch the owner's switches are open, and a state says which ends
are open in effect. Both have a bit for each end, so there are four of each. They differ only at a
bus out of service: that end is open whatever its switch says.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.engine.circuit.sections import STATE_COUNT, EndShunts
from hybrid_recon.engine.native.arrays import IntegerRows, Integers, SwitchStates
from hybrid_recon.engine.native.layout import EdgeTable
from hybrid_recon.network.records import Branch
from hybrid_recon.network.switches import (
    CLOSED,
    OPEN_BOTH,
    is_own_switch,
    movable_ends,
    state_of,
)

_STATES = np.arange(STATE_COUNT)  # and the settings too
_OPEN_STATES = _STATES[1:]
_OPEN_END_COUNT = np.array([0, 1, 1, 2])  # by state
# Costs that are added to a setting's operations, only to choose between settings.
_FORBIDDEN_COST = 99
_CHANGE_COST = 0.5  # Of two with equal operations, the present one wins.


@dataclass(frozen=True)
class Rules:
    """What a task asks of the switches, beside the owner's locks."""

    # The branches that must stay open somewhere to isolate a fault, and each one's state before.
    isolating: Mapping[int, int] = field(default_factory=dict)
    # Whether a switch may move more than once, as in a schedule.
    may_return: bool = False
    may_shed: bool = False  # whether buses may be left unfed
    merges: bool = True  # whether the buses of a fixed coupler may become one node
    isolates: bool = False  # whether a coupler that can isolate a fault must stay an edge


def fill_switching(
    edges: EdgeTable,
    branches: Sequence[Branch],
    branch_of_edge: Integers,
    forced_open: SwitchStates,
    shunts: EndShunts,
    rules: Rules,
) -> None:
    """Fill in each edge's present state, and which states it may take, by which operations.

    `forced_open` has each edge's ends at buses out of service. There several settings give one
    state, and the cheapest stands for them all.
    """
    records = [branches[number] for number in branch_of_edge.tolist()]
    present = np.array([state_of(branch) for branch in records], dtype=np.int8)
    is_permitted = _permitted_settings(records, present)
    before_isolation = present.copy()
    for edge in np.flatnonzero(np.isin(branch_of_edge, list(rules.isolating))):
        is_permitted[edge, CLOSED] = False
        before_isolation[edge] = rules.isolating[branch_of_edge[edge]]
    operations = _operations_by_setting(records, present, before_isolation)

    # A setting that is not permitted still gives its state's operations, should a user ask for it.
    cost = operations + np.where(is_permitted, 0, _FORBIDDEN_COST)
    cost = cost + np.where(present[:, None] != _STATES, _CHANGE_COST, 0)
    state_of_setting = _STATES | forced_open[:, None]
    each_edge = np.arange(len(edges))
    for state in _STATES:
        gives_state = state_of_setting == state
        setting = np.where(gives_state, cost, np.inf).argmin(axis=1)
        edges["switches"][:, state] = setting
        edges["operations"][:, state] = operations[each_edge, setting]
        edges["allowed"][:, state] = (is_permitted & gives_state)[each_edge, setting]
    edges["present"] = present | forced_open
    edges["permitted"] = edges["allowed"]
    _keep_the_ways_that_differ(edges, shunts, rules)
    # A configuration's hash is the XOR of these random keys, one for each edge's state.
    random = np.random.default_rng(0)
    edges["key"] = random.integers(1, 2**64, (len(edges), STATE_COUNT), dtype=np.uint64)


def _moves_as_one(branches: list[Branch]) -> NDArray[np.bool_]:
    """Flag, as a column, the branches that open or close at both ends in one operation."""
    return np.array([is_own_switch(branch) for branch in branches], dtype=bool)[:, None]


def _permitted_settings(branches: list[Branch], present: SwitchStates) -> NDArray[np.bool_]:
    """Flag the settings that each branch's switches can reach from the present: [edge, setting]."""
    movable = np.array([movable_ends(branch) for branch in branches], dtype=np.int8)
    moved_ends = _STATES ^ present[:, None]
    moves_a_fixed_end = (moved_ends & ~movable[:, None]) != 0
    moves_one_end = _OPEN_END_COUNT[moved_ends] == 1
    return ~moves_a_fixed_end & ~(_moves_as_one(branches) & moves_one_end)


def _operations_by_setting(
    branches: list[Branch], present: SwitchStates, before_isolation: SwitchStates
) -> IntegerRows:
    """Count the operations that each setting takes beyond the present one: [edge, setting].

    Both are counted from the setting before a fault was isolated. So isolating it at the other
    end takes no more operations than at this one.
    """
    moved_end_count = _OPEN_END_COUNT[_STATES ^ before_isolation[:, None]]
    operations = np.where(_moves_as_one(branches), np.minimum(moved_end_count, 1), moved_end_count)
    to_present = operations[np.arange(len(branches)), present]
    return operations - to_present[:, None]


def _keep_the_ways_that_differ(edges: EdgeTable, shunts: EndShunts, rules: Rules) -> None:
    """Choose each edge's usual way to open, and forbid its other ways where they gain nothing.

    Without shunts, all ways to open an edge give one power flow, so the cheapest will do. But
    where switches may return, an edge that is open at both ends, once closed, opens again most
    cheaply at one.
    """
    may_open = edges["allowed"][:, _OPEN_STATES] != 0
    is_change = edges["present"][:, None] != _OPEN_STATES
    cost = edges["operations"][:, _OPEN_STATES] + np.where(is_change, _CHANGE_COST, 0)
    cheapest = _OPEN_STATES[np.where(may_open, cost, np.inf).argmin(axis=1)]
    edges["usual_open"] = np.where(may_open.any(axis=1), cheapest, CLOSED)
    keeps_all_ways = np.count_nonzero(shunts, axis=(1, 2)) > 0
    if rules.may_return:
        keeps_all_ways |= (edges["allowed"][:, CLOSED] != 0) & (cheapest == OPEN_BOTH)
    is_cheapest = cheapest[:, None] == _OPEN_STATES
    edges["allowed"][:, _OPEN_STATES] = may_open & (is_cheapest | keeps_all_ways[:, None])
