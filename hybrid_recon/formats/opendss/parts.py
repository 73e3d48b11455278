"""Lines, transformers and other series elements: each as a part, and as a branch record."""

import json
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.nodes import Nodes, admittances, softening
from hybrid_recon.formats.opendss.state import Opening, quoted
from hybrid_recon.network.phases import GROUND, Part, connected_nodes
from hybrid_recon.network.records import Branch

_DEFAULT_A = 400.0  # what the engine reports for a line without a rating
_USUAL_OUTAGES = {"pctPerm": 20.0, "Repair": 3.0}  # the engine's defaults
_UNRATED_A = 1e9
_KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}


def stated_properties(engine: Any, kind: str) -> dict[str, dict[str, Any]]:
    """By element: the properties that the script has set, in the order in which it did."""
    engine.SetActiveClass(kind)
    return {own["Name"].lower(): own for own in json.loads(engine.ActiveClass.ToJSON(0) or "[]")}


def openings_of(engine: Any, nodes: Nodes) -> dict[str, Opening]:
    """The branches that are open, in any of the ways in which scripts say so."""
    circuit, openings = engine.ActiveCircuit, dict[str, Opening]()
    element = circuit.ActiveCktElement
    for name in map(str.lower, circuit.AllElementNames):
        kind = name.partition(".")[0]
        if kind not in ("line", "transformer", "reactor", "capacitor"):
            continue
        circuit.SetActiveElement(name)
        buses, phases = element.BusNames, range(1, element.NumPhases + 1)
        ends = tuple(end for end in (1, 2) if all(element.IsOpen(end, phase) for phase in phases))
        if kind == "line":
            opening = Opening(ends, not element.Enabled, _rewiring(buses, nodes))
            openings |= {name.removeprefix("line."): opening} if opening != Opening() else {}
        elif ends and element.Enabled and _joins_two_buses(buses, ends):
            openings[name] = Opening(ends, open_y=admittances(element))
    return openings


def _joins_two_buses(connections: list[str], open_ends: tuple[int, ...]) -> bool:
    """With a third winding in service, a transformer that is open at one still carries power."""
    buses = [connection.partition(".")[0].lower() for connection in connections]
    return len(set(buses)) == 2 and (len(buses) == 2 or 1 in open_ends)


def _rewiring(connections: list[str], nodes: Nodes) -> str:
    for terminal, connection in enumerate(connections, start=1):
        bus, dot, phases = connection.lower().partition(".")
        if bus.endswith("_open") and bus.removesuffix("_open") in nodes.buses:
            return f"bus{terminal}={quoted(bus.removesuffix('_open') + dot + phases)}"
    return ""


@dataclass
class PartReader:
    """Reads the active element of an engine in which every branch is closed."""

    engine: Any
    nodes: Nodes
    openings: dict[str, Opening]
    parts: list[Part] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)

    def read_lines(self, controlled: Collection[str], locked: Collection[str]) -> None:
        """`controlled` lines have a SwtControl, and `locked` ones a locked one."""
        circuit = self.engine.ActiveCircuit
        stated = {kind: stated_properties(self.engine, kind) for kind in ("Line", "LineCode")}
        for line in circuit.Lines:
            name, km_per_unit = line.Name, _KM_PER_UNIT.get(line.Units)
            is_switch = line.IsSwitch or name in self.openings or name in controlled
            self.read_series(
                name,
                switchable=is_switch and name not in locked,
                held=not is_switch,
                max_a=_rating_a(line.NormAmps, stated["Line"][name], stated["LineCode"]),
                length_km=km_per_unit and km_per_unit * line.Length,
                **_outages(line.Length, stated["Line"][name]),
            )

    def read_series(self, name: str, **fields: Any) -> None:
        element = self.engine.ActiveCircuit.ActiveCktElement
        nodes, y = self.nodes.of(element), admittances(element)
        half, buses = len(nodes) // 2, element.BusNames
        z_ohm = _equivalent_ohm(-y[:half, half:])
        y = y * softening(y, self.nodes.line_kv(self.nodes.bus(buses[0])))
        open_y = _dangling(y, self.openings.get(name))
        self.parts.append(Part(len(self.branches), nodes, y, open_y, 2, element.NumPhases))
        self._add_branch(name, buses, z_ohm, **fields)

    def read_transformers(self) -> None:
        circuit, stated = self.engine.ActiveCircuit, stated_properties(self.engine, "Transformer")
        element = circuit.ActiveCktElement
        for transformer in circuit.Transformers:
            nodes, phases, buses = self.nodes.of(element), element.NumPhases, element.BusNames
            size, windings = (
                len(nodes) // len(buses),
                [list[tuple[int, int]]() for _ in range(phases)],
            )
            r_percent, y = 0.0, admittances(element)
            name, connected = f"transformer.{transformer.Name}", connected_nodes(nodes, y)
            for winding in reversed(range(len(buses))):
                transformer.Wdg, own = winding + 1, nodes[winding * size : (winding + 1) * size]
                r_percent += transformer.R * (winding < 2)
                for phase in range(phases):
                    other = (phase + 1) % phases if transformer.IsDelta and phases > 1 else size - 1
                    ends = own[phase], own[other]
                    is_open = not {*ends} <= {*connected, GROUND}
                    windings[phase].append((GROUND, GROUND) if is_open else ends)
            self.parts.append(
                Part(
                    len(self.branches),
                    nodes,
                    y,
                    _dangling(y, self.openings.get(name)),
                    len(buses),
                    phases,
                    windings,
                )
            )
            fields: dict[str, Any] = {"kind": "transformer"}
            if stated[transformer.Name].keys() & {"NormHkVA", "NormAmps"}:
                fields |= {"max_from_a": element.NormalAmps, "max_a": _UNRATED_A}
            z_per_mva = complex(r_percent, transformer.Xhl) * 10 / transformer.kVA
            for number, far in enumerate(dict.fromkeys(map(self.nodes.bus, buses[1:]))):
                self._add_branch(
                    name + f":{number + 2}" * bool(number),
                    [buses[0], self.nodes.name_of(far)],
                    z_per_mva * self.nodes.line_kv(far) ** 2,
                    **fields,
                )

    def _add_branch(self, name: str, connections: list[str], z_ohm: complex, **fields: Any) -> None:
        one, other = (self.nodes.name_of(self.nodes.bus(end)) for end in connections)
        if one == other:
            raise InputError(f"{name} joins bus {one} to itself, which is not modelled")
        fields = {"switchable": False, "held": True, "closed": name not in self.openings} | fields
        self.branches.append(Branch(name, one, other, max(z_ohm.real, 0.0), z_ohm.imag, **fields))


def _rating_a(
    reported: float, own: dict[str, Any], codes: dict[str, dict[str, Any]]
) -> float | None:
    if reported != _DEFAULT_A:
        return reported if 0 < reported < math.inf else None
    # A line code hands its ratings down together, whether it states them or not.
    is_inherited = "Ratings,NormAmps,EmergAmps" in ",".join(own)
    source = codes.get(str(own.get("LineCode")).lower(), {}) if is_inherited else own
    return reported if "NormAmps" in source or "Geometry" in own else None


def _dangling(y: NDArray[np.complex128], opening: Opening | None) -> NDArray[np.complex128] | None:
    """The admittances of a line that is open at one terminal only."""
    if opening is None or opening.is_disabled:
        return None
    if opening.open_y is not None:
        return opening.open_y
    terminals = {*opening.terminals, *map(int, opening.rewiring[3:4])}
    if len(terminals) == 2:
        return None
    near, far = np.split(np.arange(len(y)), 2)[:: 1 if 2 in terminals else -1]
    through = y[np.ix_(near, far)] @ np.linalg.solve(y[np.ix_(far, far)], y[np.ix_(far, near)])
    dangling = np.zeros_like(y)
    dangling[np.ix_(near, near)] = y[np.ix_(near, near)] - through
    return dangling


def _equivalent_ohm(series_y: NDArray[np.complex128]) -> complex:
    """The balanced impedance that loses as much when the same power flows."""
    count = len(series_y)
    # In positive sequence a phase sees its own admittance less the mean of the mutual ones.
    own, total = complex(series_y.trace()), complex(series_y.sum())
    y = (own - (total - own) / max(count - 1, 1)) / count
    return 3 / min(count, 3) / y if y else 1e6 + 0j


def _outages(length: float, own: dict[str, Any]) -> dict[str, float]:
    """Only where the line states a fault rate, which is for each unit of its length."""
    if "FaultRate" not in own:
        return {}
    stated = _USUAL_OUTAGES | own
    lasting = stated["FaultRate"] * stated["pctPerm"] / 100
    return {"failures_per_year": lasting * length, "repair_hours": stated["Repair"]}
