"""Which states each edge may take, and how many operations each is from the present one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.network.records import Branch
from hybrid_recon.network.switches import (
    CLOSED,
    OPEN_BOTH,
    is_own_switch,
    movable_ends,
    state_of,
)

_STATES = np.arange(4)
_NEVER = 99  # operations


@dataclass(frozen=True)
class Rules:
    """What a task asks of the switches, beside the owner's locks."""

    # The branches that must stay open somewhere to isolate a fault, and each one's state before.
    isolating: Mapping[int, int] = field(default_factory=dict)
    # Whether a switch may move more than once, as in a schedule.
    may_return: bool = False
    may_shed: bool = False  # whether buses may be left unfed
    merges: bool = True  # whether the buses of a fixed coupler may become one node


def fill_switching(
    edges: Array,
    branches: Sequence[Branch],
    numbers: Array,
    forced: Array,
    shunts: Array,
    rules: Rules,
) -> None:
    """`numbers` are the edges' branches, and `forced` their ends at buses out of service.

    The owner's switches have four settings. An end at a bus out of service is open whatever
    its switch says, so several settings may give one state: the cheapest stands for them all.
    """
    own = [branches[number] for number in numbers.tolist()]
    now = np.array([state_of(branch) for branch in own], dtype=np.int8)
    permitted, operations = _settings(own, numbers, now, rules)
    rows, state_of_setting = np.arange(len(edges)), _STATES | forced[:, None]
    # A setting that is not permitted still gives its state a price, should a user ask for it.
    price = operations + np.where(permitted, 0, _NEVER) + 0.5 * (now[:, None] != _STATES)
    for state in _STATES:
        candidates = np.where(state_of_setting == state, price, np.inf)
        setting = candidates.argmin(axis=1)
        edges["switches"][:, state] = setting
        edges["operations"][:, state] = operations[rows, setting]
        edges["allowed"][:, state] = permitted[rows, setting] & (
            state_of_setting[rows, setting] == state
        )
    edges["present"] = now | forced
    _keep_the_ways_that_differ(edges, shunts, rules)
    edges["key"] = np.random.default_rng(0).integers(1, 2**64, (len(edges), 4), dtype=np.uint64)


def _settings(own: list[Branch], numbers: Array, now: Array, rules: Rules) -> tuple[Array, Array]:
    """By edge and setting of its switches: whether it is permitted, and its operations."""
    movable = np.array([movable_ends(branch) for branch in own], dtype=np.int8)
    single = np.array([is_own_switch(branch) for branch in own], dtype=bool)[:, None]
    moved = _STATES ^ now[:, None]
    permitted = ((moved & ~movable[:, None]) == 0) & (~single | np.isin(moved, (0, OPEN_BOTH)))
    before = now.copy()
    for edge in np.flatnonzero(np.isin(numbers, list(rules.isolating))):
        permitted[edge, CLOSED], before[edge] = False, rules.isolating[numbers[edge]]
    # Isolating at the other end takes no more operations than at this one.
    since = _STATES ^ before[:, None]
    operations = np.where(single, since > 0, (since & 1) + (since >> 1))
    return permitted, operations - operations[np.arange(len(own)), now][:, None]


def _keep_the_ways_that_differ(edges: Array, shunts: Array, rules: Rules) -> None:
    """Without shunts, all ways to open an edge give one power flow, so the cheapest will do.

    Where switches may return, opening a closed edge again is cheapest at one end only.
    """
    allowed, open_states = edges["allowed"], _STATES[1:]
    price = edges["operations"][:, 1:] + 0.5 * (edges["present"][:, None] != open_states)
    cheapest = 1 + np.where(allowed[:, 1:], price, np.inf).argmin(axis=1)
    edges["usual_open"] = np.where(allowed[:, 1:].any(axis=1), cheapest, CLOSED)
    keeps_all = np.count_nonzero(shunts, axis=(1, 2)) > 0
    if rules.may_return:
        keeps_all |= (allowed[:, CLOSED] != 0) & (cheapest == OPEN_BOTH)
    allowed[:, 1:] &= (open_states == cheapest[:, None]) | keeps_all[:, None]
