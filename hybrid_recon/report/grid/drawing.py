"""Where a network's buses, branches and switches go in a drawing.

A drawing is geographic if most buses have coordinates. Otherwise it is a schematic, in which the
feeders run from left to right, one unit from bus to bus and one unit from row to row.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.native.arrays import Flags, Floats
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.network.switches import OPEN_BOTH, OPEN_FROM, OPEN_TO
from hybrid_recon.report.grid.feeders import SupplyTree, branch_ends, supply_tree
from hybrid_recon.report.grid.routes import Points, coordinates_of, routes_of
from hybrid_recon.results.describing.description import Failed

_SHARE_ALONG_BRANCH = {OPEN_FROM: 0.15, OPEN_TO: 0.85, OPEN_BOTH: 0.5}  # of a switch's place
_OFFSETS_ACROSS_DRAWING = 500  # A bus without coordinates stands one such from its neighbour.
_MOST_DEGREES_SPANNED = 2
_MOST_LONGITUDE_AND_LATITUDE = (180, 80)

# A tie is an arc. Its usual bow is this share of its length, but at most so many units.
_BOW_SHARE = 0.25
_MOST_BOW = 1.3
# The multiples of that bow that are tried, in the order of preference.
_BOW_FACTORS = (1, -1, 0.5, -0.5, 1.5, -1.5, 0.25, -0.25, 0.75, -0.75, 1.25, -1.25, 2, -2)
_ENOUGH_CLEARANCE = 0.3  # between an arc and a bus
_MOST_BUSES_AVOIDED = 200  # A larger network gets the usual bow, in fewer points.
_POINTS_OF_FINE_ARC = 41
_POINTS_OF_COARSE_ARC = 13


@dataclass(frozen=True, eq=False)
class Drawing:
    """The places of a network's buses and branches."""

    points: Points  # by bus
    paths: list[Points]  # by branch, from its from end
    geographic: bool


def lay_out(network: Network) -> Drawing:
    """Draw a network by its coordinates if most buses have them, and otherwise as a schematic."""
    tree = supply_tree(network, [branch.closed for branch in network.branches], span_all=True)
    points = coordinates_of(network)
    is_known = np.isfinite(points[:, 0]) & np.isfinite(points[:, 1])
    if is_known.mean() > 0.5 and np.ptp(points[is_known], axis=0).any():
        _place_the_rest(points, is_known, tree)
        paths = routes_of(network, points)
        if are_degrees(points):
            # A degree of longitude is shorter than one of latitude.
            stretch = (np.cos(np.radians(points[:, 1].mean())), 1)
            points = points * stretch
            paths = [path * stretch for path in paths]
        return Drawing(points, paths, geographic=True)
    points = _schematic_points(tree, len(network.buses))
    return Drawing(points, _schematic_paths(network, tree, points), geographic=False)


def _place_the_rest(points: Points, is_known: Flags, tree: SupplyTree) -> None:
    """Fill in the points that are not known, each next to a neighbour in the tree that has one."""
    offset = np.ptp(points[is_known], axis=0).max() / _OFFSETS_ACROSS_DRAWING
    from_parents = list(tree.parent.items())
    from_children = [(parent, bus) for bus, parent in reversed(from_parents)]
    # Places spread down the tree, up it, and down again into the branches that this has reached.
    for bus, neighbour in from_parents + from_children + from_parents:
        if is_known[neighbour] and not is_known[bus]:
            points[bus] = points[neighbour] + offset
            is_known[bus] = True
    points[~is_known] = points[is_known].min(axis=0)


def are_degrees(points: Points) -> bool:
    """Say whether coordinates look like longitude and latitude.

    A distribution grid spans less than two degrees, and none lies in the sea at 0° N, 0° E.
    """
    is_on_earth = (abs(points) <= _MOST_LONGITUDE_AND_LATITUDE).all()
    is_off_the_origin = abs(points).max() > _MOST_DEGREES_SPANNED
    is_small = (np.ptp(points, axis=0) < _MOST_DEGREES_SPANNED).all()
    return bool(is_on_earth and is_off_the_origin and is_small)


def _schematic_points(tree: SupplyTree, bus_count: int) -> Points:
    """Place each bus of a schematic.

    The longest run from a source is one row. Each lateral's longest run is a row too, the highest
    that is free below the bus that it leaves. The laterals farthest from the source go first.
    Columns count in half units, since a lateral starts half a unit to the right of that bus.
    """
    children: list[list[int]] = [[] for _ in range(bus_count)]
    longest_run = [0] * bus_count  # by bus: the most branches from it to an end of the tree
    for bus, parent in reversed(tree.parent.items()):
        children[parent].append(bus)
        longest_run[parent] = max(longest_run[parent], longest_run[bus] + 1)
    unreached = sorted(set(range(bus_count)) - set(tree.order))
    roots = [bus for bus in tree.order if bus not in tree.parent] + unreached

    points = np.zeros((bus_count, 2))
    last_row_used = np.zeros(2 * max(longest_run) + 2)  # by column. Rows count downwards.
    runs_to_place = [(root, 0) for root in reversed(roots)]  # each one's first bus and column
    while runs_to_place:
        bus, first_column = runs_to_place.pop()
        last_column = first_column + 2 * longest_run[bus]
        columns = slice(max(first_column - 1, 0), last_column + 1)
        if bus in tree.parent:
            row_above = -points[tree.parent[bus], 1]
        else:
            row_above = last_row_used.max() + 0.5  # A new source stands a little apart.
        row = max(last_row_used[columns].max(), row_above) + 1
        last_row_used[columns] = row
        for column in range(first_column, last_column + 1, 2):
            points[bus] = column / 2, -row
            if children[bus]:
                *laterals, bus = sorted(children[bus], key=lambda child: longest_run[child])
                runs_to_place += [(lateral, column + 1) for lateral in laterals]
    return points


def _schematic_paths(network: Network, tree: SupplyTree, points: Points) -> list[Points]:
    """Route each branch of a schematic: the tree's go down and then right, and ties in an arc."""
    bus_fed_by = {branch: bus for bus, branch in tree.feeding_branch.items()}
    paths = []
    for branch, (from_bus, to_bus) in enumerate(branch_ends(network)):
        if branch not in bus_fed_by:
            paths.append(_arc(points, from_bus, to_bus))
            continue
        bus = bus_fed_by[branch]
        parent = tree.parent[bus]
        corner = (points[parent, 0], points[bus, 1])
        paths.append(np.array([points[from_bus], corner, points[to_bus]]))
    return paths


def _arc(points: Points, from_bus: int, to_bus: int) -> Points:
    """Route a tie in a gentle curve: of a few, the first that keeps clearest of the other buses."""
    start = points[from_bus]
    chord = points[to_bus] - start
    length = np.hypot(*chord) + 1e-9  # It is never 0, even for a branch from a bus to itself.
    across = np.array([-chord[1], chord[0]])
    bow = across * min(_BOW_SHARE, _MOST_BOW / length)
    is_small = len(points) <= _MOST_BUSES_AVOIDED
    share = np.linspace(0, 1, _POINTS_OF_FINE_ARC if is_small else _POINTS_OF_COARSE_ARC)[:, None]
    parabolas = [
        start + share * chord + 2 * share * (1 - share) * bow * factor for factor in _BOW_FACTORS
    ]
    if not is_small or len(points) <= 2:
        return parabolas[0]
    other_buses = np.delete(points, [from_bus, to_bus], axis=0)

    def clearance(arc: Points) -> float:
        nearest = np.linalg.norm(arc[:, None] - other_buses, axis=2).min()
        return min(nearest, _ENOUGH_CLEARANCE)

    return max(parabolas, key=clearance)


def place_of_switch(network: Network, paths: Sequence[Points], switch: str) -> Floats:
    """Give a switch's (x, y): near the end of its branch that it opens, or midway if both."""
    branch, ends = index_of(network).place_of(switch)
    return _point_along(paths[branch], _SHARE_ALONG_BRANCH[ends])


def places_of_failed(
    network: Network, points: Points, paths: Sequence[Points], failed: Failed
) -> list[tuple[Bus | Branch, Floats]]:
    """List each failed element with its (x, y): a branch's middle, or a source's bus."""
    index = index_of(network)
    places: list[tuple[Bus | Branch, Floats]] = []
    for branch in (index.branch[branch_id] for branch_id in failed.branches):
        middle = _point_along(paths[branch], _SHARE_ALONG_BRANCH[OPEN_BOTH])
        places.append((network.branches[branch], middle))
    for bus in (index.bus[bus_id] for bus_id in failed.sources):
        places.append((network.buses[bus], points[bus]))
    return places


def _point_along(path: Points, share: float) -> Floats:
    """Give the (x, y) at a share of a path's length from its start."""
    segment_lengths = np.hypot(*np.diff(path, axis=0).T)
    lengths_from_start = np.cumsum([0, *segment_lengths])
    wanted = lengths_from_start[-1] * share
    return np.array([np.interp(wanted, lengths_from_start, axis) for axis in path.T])
