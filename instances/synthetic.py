"""Generated networks. They describe no real grid.

Coordinates are in km. A bus's id is its index plus one, and a route is a pair of bus indices.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import Delaunay, KDTree

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import radial_state
from hybrid_recon.engine.native.arrays import FloatRows
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Branch, Bus

Route = tuple[int, int]

_BASE_KV = 20.0
_OHM_PER_KM = complex(0.32, 0.36)
_RATING_A = 400.0
_KVAR_PER_KW = 0.45

# The shape of a town.
_BUSES_PER_SUBSTATION = 200
_BUSES_PER_TIE = 40
_FEEDERS_PER_SUBSTATION = 4
_SUBSTATION_SPACING_KM = 10.0
_SPAN_KM = 0.25
_CHANCE_OF_LATERAL = 0.25
_TIE_NEIGHBOUR = 60  # A tie leads to the 60th nearest bus, which is seldom just down the line.


def synthetic30(seed: int = 0) -> Network:
    """Scatter ten sources and twenty loads on a map, as in Hamdaoui et al.'s unpublished grid.

    The shortest routes between neighbours get lines, and a random tree of those is closed.
    The bundled `synthetic30` is this function's output for seed 0.
    """
    bus_count = 30
    source_count = 10
    line_count = 44
    side_km = 30
    rng = np.random.default_rng(seed)
    coordinates = rng.uniform(0, side_km, (bus_count, 2)).round(2)
    buses = []
    for index, (x, y) in enumerate(coordinates.tolist()):
        p_kw = float(rng.integers(6, 30) * 100)
        buses.append(
            source_bus(index, x, y) if index < source_count else load_bus(index, p_kw, x, y)
        )
    # No line joins two sources.
    routes = [route for route in delaunay_routes(coordinates) if max(route) >= source_count]
    routes.sort(key=lambda route: math.dist(coordinates[route[0]], coordinates[route[1]]))
    lines = lines_along(buses, closed_routes=sorted(routes[:line_count]), open_routes=[])
    meshed = Network(tuple(buses), lines, "synthetic30")
    circuit = build_circuit(meshed)
    random_tree = radial_state(circuit, rng.random(len(circuit.edges)))
    return meshed.with_open(circuit.open_ids(random_tree))


def delaunay_routes(coordinates: FloatRows) -> set[Route]:
    """Give the sides of the points' Delaunay triangles, each with its lower index first."""
    routes = set()
    for corners in Delaunay(coordinates).simplices.tolist():
        for number in range(3):
            one, other = sorted((corners[number], corners[number - 1]))
            routes.add((one, other))
    return routes


def town(bus_count: int, seed: int = 0) -> Network:
    """Make a grid of any size, with a substation for every 200 buses and a tie for every 40."""
    rng = np.random.default_rng(seed)
    substation_count = max(1, bus_count // _BUSES_PER_SUBSTATION)
    columns = math.ceil(math.sqrt(substation_count))
    buses: list[Bus] = []
    tree: list[Route] = []
    for number, members in enumerate(np.array_split(np.arange(bus_count), substation_count)):
        row, column = divmod(number, columns)
        x = _SUBSTATION_SPACING_KM * column
        y = _SUBSTATION_SPACING_KM * row
        buses.append(source_bus(len(buses), x, y))
        tree += _grow_feeders(buses, len(members) - 1, rng)
    ties = _random_ties(buses, rng)
    return Network(tuple(buses), lines_along(buses, tree, ties), f"town{bus_count}")


def _grow_feeders(buses: list[Bus], load_count: int, rng: np.random.Generator) -> list[Route]:
    """Append loads that hang on the source at the end of `buses`, and return their routes.

    The loads are dealt out in turn to four feeders, which head roughly for the four points of the
    compass. Each hangs on its feeder's last bus, or starts a lateral up to three buses before it.
    """
    source = len(buses) - 1
    routes = []
    for number in range(1, load_count + 1):
        buses_back = 1
        starts_lateral = rng.random() < _CHANCE_OF_LATERAL
        lateral_back = int(rng.integers(1, 4))
        if starts_lateral:
            buses_back += lateral_back
        parent = source + max(number - _FEEDERS_PER_SUBSTATION * buses_back, 0)
        quarter_turns = number % _FEEDERS_PER_SUBSTATION + rng.normal(0, 0.4)
        angle = quarter_turns * math.pi / 2
        parent_x, parent_y = _coordinates(buses[parent])
        x = parent_x + _SPAN_KM * math.cos(angle)
        y = parent_y + _SPAN_KM * math.sin(angle)
        p_kw = float(rng.integers(10, 120))
        routes.append((parent, len(buses)))
        buses.append(load_bus(len(buses), p_kw, x, y))
    return routes


def _random_ties(buses: list[Bus], rng: np.random.Generator) -> list[Route]:
    """Choose the routes of a town's ties, each from a random bus to one some way off."""
    coordinates = np.array([_coordinates(bus) for bus in buses])
    starts = rng.choice(len(buses), len(buses) // _BUSES_PER_TIE, replace=False)
    neighbour = min(_TIE_NEIGHBOUR, len(buses))
    _, ends = KDTree(coordinates).query(coordinates[starts], k=[neighbour])
    return list(zip(starts.tolist(), ends[:, 0].tolist(), strict=True))


def source_bus(index: int, x: float, y: float) -> Bus:
    """Make the source with this index, at these coordinates."""
    return Bus(id=str(index + 1), kind="source", base_kv=_BASE_KV, x=x, y=y)


def load_bus(index: int, p_kw: float, x: float, y: float) -> Bus:
    """Make the load with this index, at the usual power factor."""
    q_kvar = round(_KVAR_PER_KW * p_kw, 1)
    return Bus(id=str(index + 1), kind="load", base_kv=_BASE_KV, p_kw=p_kw, q_kvar=q_kvar, x=x, y=y)


def _coordinates(bus: Bus) -> tuple[float, float]:
    return bus.x or 0.0, bus.y or 0.0


def lines_along(
    buses: list[Bus], closed_routes: list[Route], open_routes: list[Route]
) -> tuple[Branch, ...]:
    """Build a straight line along each route. They are numbered from 1, the closed ones first."""
    lines = []
    for number, (one, other) in enumerate(closed_routes + open_routes, start=1):
        length_km = round(math.dist(_coordinates(buses[one]), _coordinates(buses[other])), 2)
        z_ohm = _OHM_PER_KM * length_km
        line = Branch(
            id=str(number),
            from_bus=buses[one].id,
            to_bus=buses[other].id,
            r_ohm=round(z_ohm.real, 4),
            x_ohm=round(z_ohm.imag, 4),
            closed=number <= len(closed_routes),
            max_a=_RATING_A,
            length_km=length_km,
        )
        lines.append(line)
    return tuple(lines)


def side_by_side(networks: Sequence[Network]) -> Network:
    """Join networks into one grid, in which sources of the same id are one bus.

    Every other id gets its network's number as a prefix, as in "0/17".
    """
    sources = {bus.id: bus for network in networks for bus in network.buses if bus.kind == "source"}
    buses = list(sources.values())
    branches = []
    for number, network in enumerate(networks):
        prefix = f"{number}/"
        new_bus_ids = {}
        for bus in network.buses:
            if bus.kind == "source":
                new_bus_ids[bus.id] = bus.id
            else:
                new_bus_ids[bus.id] = prefix + bus.id
                buses.append(replace(bus, id=prefix + bus.id))
        branches += [_renamed(branch, prefix, new_bus_ids) for branch in network.branches]
    return Network(tuple(buses), tuple(branches))


def _renamed(branch: Branch, prefix: str, new_bus_ids: dict[str, str]) -> Branch:
    """Copy a branch, with a prefix on its id and its switches' ids, and its buses' new ids."""
    return replace(
        branch,
        id=prefix + branch.id,
        from_bus=new_bus_ids[branch.from_bus],
        to_bus=new_bus_ids[branch.to_bus],
        from_switch=prefix + branch.from_switch if branch.from_switch else None,
        to_switch=prefix + branch.to_switch if branch.to_switch else None,
    )
