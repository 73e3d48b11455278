"""Where a network's buses and branches go on the page, and which feeder each belongs to."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.switches import OPEN_BOTH, OPEN_FROM, OPEN_TO
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import detail_of

_DEPTHS = (1, -1, 0.5, -0.5, 1.5, -1.5, 0.25, -0.25, 0.75, -0.75, 1.25, -1.25, 2, -2)
_MOST_BUSES_AVOIDED = 200
_SHARE_ALONG = {OPEN_FROM: 0.15, OPEN_TO: 0.85, OPEN_BOTH: 0.5}


@dataclass(frozen=True, eq=False)
class Drawing:
    points: Array  # by bus
    paths: list[Array]  # by branch, from its from end
    geographic: bool


def _ends(network: Network) -> list[tuple[int, int]]:
    index = index_of(network).bus
    return [(index[branch.from_bus], index[branch.to_bus]) for branch in network.branches]


def _tree(
    network: Network, usable: list[bool], *, span_all: bool
) -> tuple[list[int], dict[int, tuple[int, int]]]:
    """The buses, parents first, and each one's (parent, branch), over the usable branches.

    With `span_all`, other branches join whatever those leave unreached.
    """
    star: list[list[tuple[int, int]]] = [[] for _ in network.buses]
    for branch, (one, other) in enumerate(_ends(network)):
        star[one].append((other, branch))
        star[other].append((one, branch))
    order = [i for i, bus in enumerate(network.buses) if bus.kind == "source"]
    seen, parents, spare = set(order), {}, []
    for position, bus in enumerate(order):
        for other, branch in star[bus]:
            if not usable[branch]:
                spare.append((other, bus, branch))
            elif other not in seen:
                seen.add(other)
                order.append(other)
                parents[other] = bus, branch
        while span_all and spare and position == len(order) - 1:
            other, parent, branch = spare.pop()
            if other not in seen:
                seen.add(other)
                order.append(other)
                parents[other] = parent, branch
    return order, parents


def lay_out(network: Network) -> Drawing:
    """By coordinates if most buses have them, and otherwise as the feeders of the present state."""
    ends = _ends(network)
    order, parents = _tree(network, [b.closed for b in network.branches], span_all=True)
    order += sorted(set(range(len(network.buses))) - set(order))
    points = np.array([(bus.x, bus.y) for bus in network.buses], dtype=float)
    known = np.isfinite(points).all(axis=1)
    if known.mean() > 0.5 and np.ptp(points[known], axis=0).any():
        points = _true_to_shape(_completed(points, known, order, parents))
        return Drawing(points, [points[list(pair)] for pair in ends], True)
    points = _tidy_points(order, parents)
    elbows = {
        branch: np.array([points[parent], (points[parent, 0], points[bus, 1]), points[bus]])
        for bus, (parent, branch) in parents.items()
    }
    paths = [elbows[n] if n in elbows else _arc(points, *pair) for n, pair in enumerate(ends)]
    paths = [
        own[:: 1 if (own[0] == points[one]).all() else -1]
        for own, (one, _) in zip(paths, ends, strict=True)
    ]
    return Drawing(points, paths, False)


def _completed(
    points: Array, known: Array, order: list[int], parents: dict[int, tuple[int, int]]
) -> Array:
    """A bus without coordinates goes next to a neighbour that has some."""
    beside = np.ptp(points[known], axis=0).max() / 500
    pairs = [(bus, parents[bus][0]) for bus in order if bus in parents]
    for bus, neighbour in pairs + [pair[::-1] for pair in reversed(pairs)] + pairs:
        if known[neighbour] and not known[bus]:
            points[bus], known[bus] = points[neighbour] + beside, True
    points[~known] = points[known].min(axis=0)
    return points


def _true_to_shape(points: Array) -> Array:
    """Where coordinates look like degrees, one of longitude is shorter than one of latitude."""
    return points * (np.cos(np.radians(points[:, 1].mean())) if are_degrees(points) else 1, 1)


def are_degrees(points: Array) -> bool:
    """A distribution grid spans less than two, and none lies in the sea at 0° N, 0° E."""
    is_on_earth = (abs(points) <= (180, 80)).all() and abs(points).max() > 2
    return bool(is_on_earth and (np.ptp(points, axis=0) < 2).all())


def _tidy_points(order: list[int], parents: dict[int, tuple[int, int]]) -> Array:
    """Each feeder's longest run is a row. Laterals pack below it, the farthest first."""
    height = dict.fromkeys(order, 0)
    children: dict[int, list[int]] = {bus: [] for bus in order}
    for bus in reversed(order):
        if bus in parents:
            height[parents[bus][0]] = max(height[parents[bus][0]], height[bus] + 1)
            children[parents[bus][0]].append(bus)
    # Columns count in halves: a lateral starts half a step along from the bus that it leaves.
    points, lowest = np.zeros((len(order), 2)), np.zeros(2 * max(height.values()) + 2)
    waiting = [(bus, 0) for bus in reversed(order) if bus not in parents]
    while waiting:
        bus, column = waiting.pop()
        run = slice(max(column - 1, 0), column + 2 * height[bus] + 1)
        above = -points[parents[bus][0], 1] if bus in parents else lowest.max() + 0.5
        lowest[run] = row = max(lowest[run].max(), above) + 1
        for place in range(column, run.stop, 2):
            points[bus] = place / 2, -row
            laterals = sorted(children[bus], key=height.__getitem__)
            bus = laterals.pop() if laterals else bus
            waiting += [(lateral, place + 1) for lateral in laterals]
    return points


def _arc(points: Array, one: int, other: int) -> Array:
    """A gentle curve for a tie: of a few, the one that keeps clearest of the other buses."""
    start, across = points[one], points[other] - points[one]
    bow = np.array([-across[1], across[0]]) * min(0.25, 1.3 / (np.hypot(*across) + 1e-9))
    share = np.linspace(0, 1, 41 if len(points) <= _MOST_BUSES_AVOIDED else 13)[:, None]
    arcs = [start + share * across + 2 * share * (1 - share) * bow * depth for depth in _DEPTHS]
    if not 2 < len(points) <= _MOST_BUSES_AVOIDED:
        return arcs[0]
    others = np.delete(points, [one, other], axis=0)
    return max(arcs, key=lambda arc: min(np.linalg.norm(arc[:, None] - others, axis=2).min(), 0.3))


def point_along(path: Array, share: float = 0.5) -> Array:
    along = np.cumsum([0, *np.hypot(*np.diff(path, axis=0).T)])
    return np.array([np.interp(along[-1] * share, along, axis) for axis in path.T])


def place_of_switch(network: Network, paths: Sequence[Array], switch: str) -> Array:
    """Near the end of its branch that it opens, or in the middle if it opens both."""
    branch, ends = index_of(network).switch[switch]
    return point_along(paths[branch], _SHARE_ALONG[ends])


def closed_branches(flow: Flow) -> Array:
    return np.array(circuit_of(flow).index.states_with_open(flow.open)) == 0


def feeders(flow: Flow) -> Array:
    """By bus: the branch at the head of its feeder; -1 at the substation; -2 if it is unfed.

    Transformers and couplers belong to the substation, and so does a trunk before its first fork.
    """
    network, detail = circuit_of(flow).network, detail_of(flow)
    order, parents = _tree(network, closed_branches(flow).tolist(), span_all=False)
    forks = Counter(parent for parent, _ in parents.values())
    on_trunk, heads = len(order) - len(parents) == 1, [-2] * len(network.buses)
    for bus in order:
        parent, branch = parents.get(bus, (bus, -1))
        if branch >= 0 and heads[parent] >= 0:
            heads[bus] = heads[parent]
        elif branch < 0 or network.branches[branch].kind != "line":
            heads[bus] = -1
        else:
            on_trunk = on_trunk and forks[parent] == 1
            heads[bus] = -1 if on_trunk else branch
    return np.where(detail.topology.fed[detail.circuit.node_of_bus], heads, -2)


def feeder_numbers(heads: Iterable[Array]) -> dict[int, int]:
    """By head, over several states, so that a feeder has the same colour in each."""
    found = sorted({head for own in heads for head in own.tolist() if head >= 0})
    return {head: number for number, head in enumerate(found)}


def distances(flow: Flow) -> tuple[Array, Array, str]:
    """By bus: its parent and its distance from the source, and what that is measured in."""
    network = circuit_of(flow).network
    order, parents = _tree(network, closed_branches(flow).tolist(), span_all=False)
    lines = [branch for branch in network.branches if branch.kind == "line"]
    has_lengths = 2 * sum(bool(line.length_km) for line in lines) > len(lines)
    above, distance = np.arange(len(network.buses)), np.zeros(len(network.buses))
    for bus in order:
        if bus in parents:
            above[bus], branch = parents[bus]
            length = (network.branches[branch].length_km or 0) if has_lengths else 1
            distance[bus] = distance[above[bus]] + length
    return above, distance, "km" if has_lengths else "branches"
