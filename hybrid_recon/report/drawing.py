"""Where a network's buses and branches go on the page, and which feeder each belongs to."""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.jit import Array
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.results.flow import Flow, circuit_of


@dataclass(frozen=True, eq=False)
class Drawing:
    points: Array  # by bus
    paths: list[Array]  # by branch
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
    """By coordinates if every bus has them, and otherwise as the feeders of the present state."""
    ends = _ends(network)
    places = [(bus.x, bus.y) for bus in network.buses]
    if all(None not in place for place in places) and len(set(places)) > 1:
        points = np.array(places, dtype=float)
        return Drawing(points, [points[list(pair)] for pair in ends], True)
    order, parents = _tree(network, [b.closed for b in network.branches], span_all=True)
    order += sorted(set(range(len(places))) - set(order))
    points = _tidy_points(order, parents)
    paths = [_arc(*points[list(pair)]) for pair in ends]
    for bus, (parent, branch) in parents.items():
        paths[branch] = np.array([points[parent], (points[parent, 0], points[bus, 1]), points[bus]])
    return Drawing(points, paths, False)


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


def _arc(start: Array, end: Array) -> Array:
    """A gentle curve, so that a tie does not hide under a row of buses."""
    across = end - start
    bow = np.array([-across[1], across[0]]) * min(0.25, 1.3 / (np.hypot(*across) + 1e-9))
    share = np.linspace(0, 1, 13)[:, None]
    return start + share * across + 2 * share * (1 - share) * bow


def feeders(flow: Flow) -> Array:
    """By bus: the branch at the head of its feeder; -1 at the substation; -2 if it is unfed.

    Transformers and couplers belong to the substation, and so does a trunk before its first fork.
    """
    network = circuit_of(flow).network
    order, parents = _tree(network, [row["closed"] for row in flow.branches], span_all=False)
    forks = np.bincount([parent for parent, _ in parents.values()], minlength=len(network.buses))
    one_source = len(order) - len(parents) == 1
    heads = np.full(len(network.buses), -2)
    for bus in order:
        parent, branch = parents.get(bus, (bus, -1))
        if branch >= 0 and heads[parent] >= 0:
            heads[bus] = heads[parent]
        else:
            is_plant = branch < 0 or network.branches[branch].kind != "line"
            on_trunk = one_source and forks[parent] == 1 and (heads < 0).all()
            heads[bus] = -1 if is_plant or on_trunk else branch
    return np.where([row["fed"] for row in flow.buses], heads, -2)
