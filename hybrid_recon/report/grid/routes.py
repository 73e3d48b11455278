"""Where a network's buses and lines lie, in the owner's own coordinates."""

import json

import numpy as np

from hybrid_recon.engine.native.arrays import FloatRows
from hybrid_recon.formats.origin import content_of
from hybrid_recon.formats.pandapower.elements import row_of
from hybrid_recon.formats.pandapower.reader import Original
from hybrid_recon.network.network import Network, origin_of
from hybrid_recon.report.grid.feeders import branch_ends

Points = FloatRows  # a row (x, y) for each point


def coordinates_of(network: Network) -> Points:
    """Give each bus's coordinates as the owner has them, with NaN where one is missing."""
    return np.array([(bus.x, bus.y) for bus in network.buses], dtype=float)


def routes_of(network: Network, points: Points) -> list[Points]:
    """Give each branch's path from its from bus to its to bus.

    `points` is by bus. A line follows its route if the owner's file has one, and is else straight.
    """
    stored = _stored_routes(network)
    routes = []
    for branch, (from_bus, to_bus) in zip(network.branches, branch_ends(network), strict=True):
        route = points[[from_bus, to_bus]]
        if branch.id in stored:
            route = _between(points[from_bus], stored[branch.id], points[to_bus])
        routes.append(route)
    return routes


def _between(start: Points, route: Points, end: Points) -> Points:
    """Lead from one point along a route to another. The route may have been drawn backwards."""
    forwards = np.hypot(*(route[0] - start)) + np.hypot(*(route[-1] - end))
    backwards = np.hypot(*(route[-1] - start)) + np.hypot(*(route[0] - end))
    if backwards < forwards:
        route = route[::-1]
    inner = route[(route != start).any(axis=1) & (route != end).any(axis=1)]
    return np.vstack([start, inner, end])


def _stored_routes(network: Network) -> dict[str, Points]:
    """Read the routes of a pandapower net's lines, by branch id.

    A line has none if one of its buses has been given other coordinates since the net was read.
    """
    original = content_of(network, Original)
    if original is None or "geo" not in original.net.line:
        return {}
    origin = origin_of(network)
    places_now = {bus.id: (bus.x, bus.y) for bus in network.buses}
    unmoved = {bus.id for bus in origin.buses if places_now.get(bus.id) == (bus.x, bus.y)}
    cell_by_line = original.net.line["geo"].to_dict()
    routes = {}
    for branch in origin.branches:
        table, line = row_of(branch.id, "line")
        if table == "line" and {branch.from_bus, branch.to_bus} <= unmoved:
            route = _route_in(cell_by_line.get(line))
            if route is not None:
                routes[branch.id] = route
    return routes


def _route_in(cell: object) -> Points | None:
    """Read a cell with a GeoJSON line. Any other gives None, since it only serves the drawing."""
    try:
        route = np.array(json.loads(str(cell))["coordinates"], dtype=float)
    except (KeyError, TypeError, ValueError):
        return None
    if route.ndim != 2 or route.shape[1] < 2 or not np.isfinite(route).all():
        return None
    return route[:, :2]
