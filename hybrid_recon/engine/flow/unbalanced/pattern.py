"""The nodal admittance matrix with every switch closed, laid out for sparse elimination.

A grid is nearly a tree, so eliminating the node with the fewest neighbours first adds few
entries. One layout serves every configuration, radial or meshed.

A *pivot* is a node, numbered in the order of elimination. Its *entries* in the factors couple it
to later pivots. An *owner* is what adds admittances to the matrix, and may be open or closed:
first each branch, then each shunt, and last all the loads together.
"""

import heapq
import itertools
from collections import defaultdict
from dataclasses import dataclass
from typing import Annotated, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hybrid_recon.engine.native.arrays import (
    Array,
    ComplexRows,
    Holds,
    Integers,
    ShortUnsigned,
)
from hybrid_recon.engine.native.layout import record
from hybrid_recon.network.phases import (
    GROUND,
    Admittances,
    LoadAdmittances,
    NodeNumbers,
    PhaseModel,
)

# Each `first_…` ends where the next pivot's begins. The parent is the first pivot that it changes.
PIVOT = record(first_entry="u4", first_update="u4", first_stamp="u4", parent="i4")
# An earlier pivot that changes this one: its entry for this one, and the end of its entries.
UPDATE = record(entry="u4", end="u4")
# An owner's admittances between a pivot and `other`, in the pivot's column (`lower`) and in its
# row (`upper`). Each has a value for when the owner is open, and one for when it is closed.
STAMP = record(lower=("c16", 2), upper=("c16", 2), other="u4", owner="u4")
OPEN = 0
CLOSED = 1

# Arrays of the records above.
PivotTable = Annotated[Array, Holds(PIVOT)]
UpdateTable = Annotated[Array, Holds(UPDATE)]
StampTable = Annotated[Array, Holds(STAMP)]

_patterns: "WeakKeyDictionary[PhaseModel, Pattern]" = WeakKeyDictionary()


class Entries(NamedTuple):
    """The entries of some elements' admittance matrices, as columns of one table."""

    owner: Integers
    conductor: Integers  # the entry's row, counted over the conductors of all the elements
    row: NodeNumbers
    column: NodeNumbers
    value: ComplexRows  # [entry, (open, closed)]


class _Element(NamedTuple):
    owner: int
    nodes: list[int]
    closed_y: Admittances
    open_y: Admittances | None  # None is all zeros


@dataclass(frozen=True, eq=False)
class Pattern:
    place: Integers  # by node: its pivot. Ground comes last, both as a node and as a pivot.
    pivots: PivotTable  # with one more at the end, which closes the last one's ranges
    rows: ShortUnsigned  # by entry of the factors: the later pivot that it couples to
    updates: UpdateTable
    stamps: StampTable
    first_pivot: Integers  # by owner: the first that it changes
    parts: Entries
    shunts: Entries
    load_y: LoadAdmittances  # what the matrix holds of each load


def pattern_of(model: PhaseModel) -> Pattern:
    """Lay out a model's matrix, once for as long as the model lives."""
    if model not in _patterns:
        _patterns[model] = _pattern(model)
    return _patterns[model]


def _pattern(model: PhaseModel) -> Pattern:
    node_count = len(model.base_v)
    branch_count = len(model.gangs)
    owner_of_loads = branch_count + len(model.shunts)
    parts = _entries(
        [_Element(part.branch, part.nodes, part.closed_y, part.open_y) for part in model.parts]
    )
    shunts = _entries(
        [
            _Element(owner, shunt.nodes, shunt.y, None)
            for owner, shunt in enumerate(model.shunts, start=branch_count)
        ]
    )
    load_y = _present_admittances(model)
    matrix = _without_ground(_joined([parts, shunts, _load_entries(model, load_y, owner_of_loads)]))

    order, later_neighbours = _elimination_order(node_count, matrix.row, matrix.column)
    place = np.append(np.argsort(order), node_count)
    pivot_of_entry, rows = _factor_entries(later_neighbours, place)
    stamps, pivot_of_stamp = _stamps(matrix, place, owner_of_loads + 1)
    pivots = _pivots(node_count, pivot_of_entry, rows, pivot_of_stamp)

    updates = np.zeros(len(rows), UPDATE)
    updates["entry"] = np.argsort(rows, kind="stable")
    updates["end"] = pivots["first_entry"][pivot_of_entry[updates["entry"]] + 1]
    first_pivot = np.full(owner_of_loads + 1, node_count)
    np.minimum.at(first_pivot, stamps["owner"], pivot_of_stamp)
    return Pattern(
        place, pivots, rows.astype(np.uint32), updates, stamps, first_pivot, parts, shunts, load_y
    )


def stamps_of_branch(pattern: Pattern, branch: int, factors: Array) -> StampTable:
    """Give a branch's stamps with a factor on each of its admittances when closed, row by row."""
    is_own = pattern.parts.owner == branch
    entries = Entries(*(column[is_own] for column in pattern.parts))
    entries.value[:, CLOSED] *= factors
    stamps, _ = _stamps(_without_ground(entries), pattern.place, len(pattern.first_pivot))
    return stamps


def _present_admittances(model: PhaseModel) -> LoadAdmittances:
    """Choose each load's admittance in the matrix.

    Any will do, but the one at the present voltage leaves the least to iterate.
    """
    loads = model.loads
    voltage = np.append(model.present_v, 0)
    v_pu = abs(voltage[loads["one"]] - voltage[loads["other"]]) / loads["base_v"]
    squared_pu = np.clip(v_pu, np.maximum(loads["v_min"], 0.5), loads["v_max"]) ** 2
    return loads["admittance"] / np.where(loads["is_plain"], squared_pu, 1)


def _load_entries(model: PhaseModel, load_y: LoadAdmittances, owner: int) -> Entries:
    """Give the four entries of each admittance between two nodes."""
    one = model.loads["one"]
    other = model.loads["other"]
    values = np.concatenate([load_y, load_y, -load_y, -load_y])
    return Entries(
        owner=np.full(len(values), owner),
        conductor=np.zeros(len(values), dtype=int),
        row=np.concatenate([one, other, one, other]),
        column=np.concatenate([one, other, other, one]),
        value=np.column_stack([values, values]),
    )


def _entries(elements: list[_Element]) -> Entries:
    """Flatten the elements' matrices. Those of one size are done together, for speed."""
    first_conductor = np.cumsum([0, *(len(element.nodes) for element in elements)])
    numbers_by_size = defaultdict(list)
    for number, element in enumerate(elements):
        numbers_by_size[len(element.nodes)].append(number)

    empty = np.zeros(0, dtype=int)
    blocks = [Entries(empty, empty, empty, empty, np.zeros((0, 2), dtype=complex))]
    for size, numbers in numbers_by_size.items():
        owners, nodes, closed_y, open_y = zip(*(elements[n] for n in numbers), strict=True)
        zeros = np.zeros((size, size))
        values = np.stack([[zeros if y is None else y for y in open_y], closed_y], axis=-1)
        block = Entries(
            owner=np.repeat(owners, size**2),
            conductor=np.repeat(first_conductor[numbers, None] + np.arange(size), size),
            row=np.repeat(nodes, size),
            column=np.tile(nodes, size).ravel(),
            value=values.reshape(-1, 2),
        )
        blocks.append(block)
    return _joined(blocks)


def _joined(blocks: list[Entries]) -> Entries:
    return Entries(*(np.concatenate(columns) for columns in zip(*blocks, strict=True)))


def _without_ground(entries: Entries) -> Entries:
    is_kept = (entries.row != GROUND) & (entries.column != GROUND)
    return Entries(*(column[is_kept] for column in entries))


def _elimination_order(
    count: int, one: NodeNumbers, other: NodeNumbers
) -> tuple[list[int], list[set[int]]]:
    """Order the nodes by least degree, and give the neighbours that each has at its turn."""
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for pair in np.unique((one * count + other)[one != other]).tolist():
        node, neighbour = divmod(pair, count)
        neighbours[node].add(neighbour)
    queue = [(len(neighbours[node]), node) for node in range(count)]
    heapq.heapify(queue)
    order = []
    is_eliminated = [False] * count
    while queue:
        degree, node = heapq.heappop(queue)
        if is_eliminated[node] or degree != len(neighbours[node]):
            continue  # The queue has a newer item for it.
        is_eliminated[node] = True
        order.append(node)
        # Eliminating a node couples all its neighbours to each other.
        for neighbour in neighbours[node]:
            neighbours[neighbour] |= neighbours[node]
            neighbours[neighbour] -= {node, neighbour}
            heapq.heappush(queue, (len(neighbours[neighbour]), neighbour))
    return order, [neighbours[node] for node in order]


def _factor_entries(later_neighbours: list[set[int]], place: Integers) -> tuple[Integers, Integers]:
    """Give each entry's own pivot and the later one that it couples to, in the order of both."""
    sizes = [len(nodes) for nodes in later_neighbours]
    pivot_of_entry = np.repeat(np.arange(len(sizes)), sizes)
    rows = place[list(itertools.chain.from_iterable(later_neighbours))]
    return pivot_of_entry, rows[np.lexsort((rows, pivot_of_entry))]


def _pivots(
    count: int, pivot_of_entry: Integers, rows: Integers, pivot_of_stamp: Integers
) -> PivotTable:
    """Give each pivot its ranges of entries, updates and stamps, and its parent."""
    pivots = np.zeros(count + 1, PIVOT)
    entry_counts = np.bincount(pivot_of_entry, minlength=count)
    pivots["first_entry"][1:] = np.cumsum(entry_counts)
    pivots["first_update"][1:] = np.cumsum(np.bincount(rows, minlength=count))
    pivots["first_stamp"][1:] = np.cumsum(np.bincount(pivot_of_stamp, minlength=count))
    with_entries = np.flatnonzero(entry_counts)
    pivots["parent"][:count] = count  # ground, for a pivot that changes no other
    pivots["parent"][with_entries] = rows[pivots["first_entry"][with_entries]]
    return pivots


def _stamps(entries: Entries, place: Integers, owner_count: int) -> tuple[StampTable, Integers]:
    """Gather the entries in one stamp for each pair of pivots and owner.

    Return the stamps in the order of their earlier pivot, and that pivot for each.
    """
    row = place[entries.row]
    column = place[entries.column]
    shape = (len(place), len(place), owner_count)
    index = (np.minimum(row, column), np.maximum(row, column), entries.owner)
    keys, stamp_of_entry = np.unique(np.ravel_multi_index(index, shape), return_inverse=True)
    earlier_pivot, later_pivot, owner = np.unravel_index(keys, shape)
    stamps = np.zeros(len(keys), STAMP)
    stamps["owner"] = owner
    stamps["other"] = later_pivot
    is_lower = row >= column
    np.add.at(stamps["lower"], stamp_of_entry[is_lower], entries.value[is_lower])
    np.add.at(stamps["upper"], stamp_of_entry[~is_lower], entries.value[~is_lower])
    return stamps, earlier_pivot
