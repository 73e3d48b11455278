"""The nodal admittance matrix with every switch closed, laid out for sparse elimination.

A grid is nearly a tree, so eliminating the node with the fewest neighbours first adds few
entries. One layout serves every configuration, radial or meshed.
"""

import heapq
import itertools
from collections import defaultdict
from dataclasses import dataclass
from typing import Annotated, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.layout import record
from hybrid_recon.network.phases import PhaseModel

# A node, in the order of elimination. Each `first_…` ends where the next pivot's begins.
PIVOT = record(first_entry="u4", first_update="u4", first_stamp="u4", parent="i4")
PivotTable = Annotated[Array, Holds(PIVOT)]
# An earlier pivot that changes this one, and its entry in this one's row.
UPDATE = record(entry="u4", end="u4")
UpdateTable = Annotated[Array, Holds(UPDATE)]
# An owner's share of the matrix in a pivot's column and row, by whether the owner is closed.
STAMP = record(lower=("c16", 2), upper=("c16", 2), other="u4", owner="u4")
StampTable = Annotated[Array, Holds(STAMP)]

_patterns: "WeakKeyDictionary[PhaseModel, Pattern]" = WeakKeyDictionary()


class Entries(NamedTuple):
    """Of some elements' admittance matrices. An owner is a branch, then a shunt, then the loads."""

    owner: Array
    conductor: Array  # the row, counted over all elements
    row: Array
    column: Array
    value: Array  # [entry, closed]


@dataclass(frozen=True, eq=False)
class Pattern:
    place: Array  # of each node among the pivots, and last of ground
    pivots: Array
    rows: Array  # by entry of the factors: the later pivot that it couples to
    updates: Array
    stamps: Array
    first_pivot: Array  # by owner
    parts: Entries
    shunts: Entries
    load_y: Array  # what the matrix holds of each load


def pattern_of(model: PhaseModel) -> Pattern:
    if model not in _patterns:
        _patterns[model] = _pattern(model)
    return _patterns[model]


def _pattern(model: PhaseModel) -> Pattern:
    count, branches, loads = len(model.base_v), len(model.gangs), model.loads
    parts = _entries([(p.branch, p.nodes, p.closed_y, p.open_y) for p in model.parts])
    shunts = _entries([(branches + n, s.nodes, s.y, None) for n, s in enumerate(model.shunts)])
    load_y, last_owner = _present_admittances(model), branches + len(model.shunts)
    one, other = loads["one"], loads["other"]
    of_loads = Entries(
        owner=np.full(4 * len(loads), last_owner),
        conductor=np.zeros(4 * len(loads), dtype=int),
        row=np.concatenate([one, other, one, other]),
        column=np.concatenate([one, other, other, one]),
        value=np.concatenate([load_y, load_y, -load_y, -load_y])[:, None] * np.ones(2),
    )
    whole = Entries(*map(np.concatenate, zip(parts, shunts, of_loads, strict=True)))
    whole = Entries(*(values[(whole.row >= 0) & (whole.column >= 0)] for values in whole))
    order, later = _eliminate(count, whole.row, whole.column)
    place = np.append(np.argsort(order), count)
    sizes = np.array([len(nodes) for nodes in later])
    columns, rows = np.repeat(np.arange(count), sizes), place[list(itertools.chain(*later))]
    rows = rows[np.lexsort((rows, columns))]
    stamps, pivot_of_stamp = _stamps(whole, place, last_owner + 1)
    pivots = np.zeros(count + 1, PIVOT)
    pivots["first_entry"][1:] = np.cumsum(sizes)
    pivots["first_update"][1:] = np.cumsum(np.bincount(rows, minlength=count))
    pivots["first_stamp"][1:] = np.cumsum(np.bincount(pivot_of_stamp, minlength=count))
    pivots["parent"][:-1] = np.where(sizes, np.append(rows, 0)[pivots["first_entry"][:-1]], count)
    updates = np.zeros(len(rows), UPDATE)
    updates["entry"] = np.argsort(rows, kind="stable")
    updates["end"] = pivots["first_entry"][columns[updates["entry"]] + 1]
    first_pivot = np.full(last_owner + 1, count)
    np.minimum.at(first_pivot, stamps["owner"], pivot_of_stamp)
    return Pattern(
        place, pivots, rows.astype(np.uint32), updates, stamps, first_pivot, parts, shunts, load_y
    )


def _present_admittances(model: PhaseModel) -> Array:
    """Any admittance will do. The one at the present voltage leaves the least to iterate."""
    loads, voltage = model.loads, np.append(model.present_v, 0)
    v_pu = abs(voltage[loads["one"]] - voltage[loads["other"]]) / loads["base_v"]
    squared_pu = np.clip(v_pu, np.maximum(loads["v_min"], 0.5), loads["v_max"]) ** 2
    return loads["admittance"] / np.where(loads["is_plain"], squared_pu, 1)


def _entries(elements: list[tuple[int, list[int], Array, Array | None]]) -> Entries:
    starts = np.cumsum([0, *(len(element[1]) for element in elements)])
    by_size = defaultdict(list)
    for number, element in enumerate(elements):
        by_size[len(element[1])].append(number)
    none = np.zeros(0, dtype=int)
    blocks = [(none, none, none, none, np.zeros((0, 2), dtype=complex))]
    for size, numbers in by_size.items():
        owners, nodes, closed, opened = zip(*(elements[number] for number in numbers), strict=True)
        zeros = np.zeros((size, size))
        values = np.stack([[zeros if y is None else y for y in opened], closed], axis=-1)
        conductors = np.repeat(starts[numbers, None] + np.arange(size), size)
        rows, columns = np.repeat(nodes, size), np.tile(nodes, size).ravel()
        blocks.append(
            (np.repeat(owners, size**2), conductors, rows, columns, values.reshape(-1, 2))
        )
    return Entries(*map(np.concatenate, zip(*blocks, strict=True)))


def _eliminate(count: int, one: Array, other: Array) -> tuple[list[int], list[set[int]]]:
    """The nodes by least degree, and the neighbours that each has when its turn comes."""
    stars: list[set[int]] = [set() for _ in range(count)]
    for pair in np.unique((one * count + other)[one != other]).tolist():
        stars[pair // count].add(pair % count)
    queue = [(len(star), node) for node, star in enumerate(stars)]
    heapq.heapify(queue)
    order, done = [], [False] * count
    while queue:
        degree, node = heapq.heappop(queue)
        if done[node] or degree != len(stars[node]):
            continue
        done[node] = True
        order.append(node)
        for neighbour in stars[node]:
            star = stars[neighbour]
            star |= stars[node]
            star -= {node, neighbour}
            heapq.heappush(queue, (len(star), neighbour))
    return order, [stars[node] for node in order]


def _stamps(entries: Entries, place: Array, owners: int) -> tuple[Array, Array]:
    """One stamp for each pair of pivots and owner, in order, and the earlier pivot of each."""
    row, column = place[entries.row], place[entries.column]
    pair = np.minimum(row, column) * len(place) + np.maximum(row, column)
    keys, stamp = np.unique(pair * owners + entries.owner, return_inverse=True)
    stamps = np.zeros(len(keys), STAMP)
    stamps["owner"], stamps["other"] = keys % owners, keys // owners % len(place)
    for name, side in (("lower", row >= column), ("upper", row < column)):
        np.add.at(stamps[name], stamp[side], entries.value[side])
    return stamps, keys // owners // len(place)
