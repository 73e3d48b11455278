"""Generated networks. They describe no real grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import Delaunay, KDTree

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import radial_state
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Branch, Bus

_BASE_KV = 20.0
_OHM_PER_KM = complex(0.32, 0.36)


def synthetic30(seed: int = 0) -> Network:
    """Ten sources and twenty loads on a map, the shape of Hamdaoui et al.'s unpublished grid.

    The bundled `synthetic30` is this function's output for seed 0.
    """
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 30, (30, 2)).round(2)
    buses = [
        _bus(index, index < 10, float(rng.integers(6, 30) * 100), *place)
        for index, place in enumerate(places.tolist())
    ]
    triangles = Delaunay(places).simplices.tolist()
    pairs = {tuple(sorted((t[i], t[i - 1]))) for t in triangles for i in range(3)}
    routes = sorted(
        (pair for pair in pairs if pair[1] >= 10), key=lambda p: math.dist(*places[list(p)])
    )
    network = Network(
        tuple(buses),
        tuple(
            _line(n, buses[a], buses[b], True) for n, (a, b) in enumerate(sorted(routes[:44]), 1)
        ),
        "synthetic30",
    )
    circuit = build_circuit(network)
    return network.with_open(
        circuit.open_ids(radial_state(circuit, rng.random(len(circuit.edges))))
    )


def town(bus_count: int, seed: int = 0) -> Network:
    """A grid of any size, with a substation for every 200 buses and a tie for every 40."""
    rng = np.random.default_rng(seed)
    districts = max(1, bus_count // 200)
    side = math.ceil(math.sqrt(districts))
    buses: list[Bus] = []
    pairs: list[tuple[int, int]] = []
    for district, members in enumerate(np.array_split(np.arange(bus_count), districts)):
        source = len(buses)
        buses.append(_bus(source, True, 0, 10.0 * (district % side), 10.0 * (district // side)))
        for offset in range(1, len(members)):
            back = 4 * (1 + int(rng.random() < 0.25) * int(rng.integers(1, 4)))
            parent = buses[source + max(offset - back, 0)]
            angle = (offset % 4 + rng.normal(0, 0.4)) * math.pi / 2
            x, y = (
                (parent.x or 0) + 0.25 * math.cos(angle),
                (parent.y or 0) + 0.25 * math.sin(angle),
            )
            pairs.append((int(parent.id) - 1, len(buses)))
            buses.append(_bus(len(buses), False, float(rng.integers(10, 120)), x, y))
    tree = len(pairs)
    places = np.array([(bus.x, bus.y) for bus in buses])
    starts = rng.choice(bus_count, bus_count // 40, replace=False)
    nearby = KDTree(places).query(places[starts], k=[min(60, bus_count)])[1][:, 0]
    pairs += zip(starts.tolist(), nearby.tolist(), strict=True)
    lines = (_line(n, buses[a], buses[b], n <= tree) for n, (a, b) in enumerate(pairs, 1))
    return Network(tuple(buses), tuple(lines), f"town{bus_count}")


def _bus(index: int, is_source: bool, p_kw: float, x: float, y: float) -> Bus:
    if is_source:
        return Bus(str(index + 1), "source", _BASE_KV, x=x, y=y)
    return Bus(str(index + 1), "load", _BASE_KV, p_kw, round(0.45 * p_kw, 1), x=x, y=y)


def _line(number: int, one: Bus, other: Bus, closed: bool) -> Branch:
    km = round(math.hypot((one.x or 0) - (other.x or 0), (one.y or 0) - (other.y or 0)), 2)
    z = _OHM_PER_KM * km
    ohms = round(z.real, 4), round(z.imag, 4)
    return Branch(str(number), one.id, other.id, *ohms, closed, max_a=400.0, length_km=km)


def side_by_side(networks: Sequence[Network]) -> Network:
    """One grid in which sources of the same id are one bus. All other ids get a prefix."""
    sources = {bus.id: bus for net in networks for bus in net.buses if bus.kind == "source"}
    buses, branches = list(sources.values()), []
    for number, network in enumerate(networks):
        own = [bus for bus in network.buses if bus.kind != "source"]
        name = {bus.id: bus.id for bus in network.buses} | {b.id: f"{number}/{b.id}" for b in own}
        buses += [replace(bus, id=name[bus.id]) for bus in own]
        for branch in network.branches:
            ids = {key: getattr(branch, key) for key in ("id", "from_switch", "to_switch")}
            prefixed: dict[str, Any] = {key: old and f"{number}/{old}" for key, old in ids.items()}
            ends = name[branch.from_bus], name[branch.to_bus]
            branches.append(replace(branch, from_bus=ends[0], to_bus=ends[1], **prefixed))
    return Network(tuple(buses), tuple(branches))
