"""Lines, transformers and other series elements: each as a part, and as a branch record."""

import json
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.reading.nodes import Nodes, admittances, bus_name_in, softened
from hybrid_recon.formats.opendss.reading.openings import admittances_when_open
from hybrid_recon.formats.opendss.running.engine import DssElement, DssEngine
from hybrid_recon.formats.opendss.script import Opening
from hybrid_recon.network.phases import GROUND, Admittances, Part, Winding, connected_nodes
from hybrid_recon.network.records import Branch

# What the engine assumes where a script says nothing.
_DEFAULT_LINE_A = 400.0
_DEFAULT_TRANSFORMER_KVA = 1000.0
_DEFAULT_PERMANENT_PERCENT = 20.0
_DEFAULT_REPAIR_HOURS = 3.0

_UNRATED_A = 1e9
_RATING_PROPERTIES = {"kVA", "kVAs", "NormHkVA", "NormAmps"}
# By the engine's number for a unit: miles, kft, km, m, ft, inches, cm and mm.
_KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}

# The properties that a script has set for one element, in the order in which it did.
Stated = dict[str, Any]


def stated_properties(engine: DssEngine, kind: str) -> dict[str, Stated]:
    """Give what the script has stated for each element of a class, by its name."""
    engine.SetActiveClass(kind)
    elements = json.loads(engine.ActiveClass.ToJSON(0) or "[]")
    return {stated["Name"].lower(): stated for stated in elements}


@dataclass
class PartReader:
    """Reads the branches of an engine in which all of them have been closed."""

    engine: DssEngine
    nodes: Nodes
    openings: dict[str, Opening]  # by branch, as the script had them
    parts: list[Part] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    rated_by_kva: set[str] = field(default_factory=set)  # transformers without a `NormHkVA`
    stated_transformers: dict[str, Stated] = field(default_factory=dict)  # by name

    def read_lines(self, controlled: Collection[str], locked: Collection[str]) -> None:
        """Read all lines. Those that are `controlled` have a SwtControl, which may be `locked`."""
        stated = stated_properties(self.engine, "Line")
        codes = stated_properties(self.engine, "LineCode")
        for line in self.engine.ActiveCircuit.Lines:
            name = line.Name
            km_per_unit = _KM_PER_UNIT.get(line.Units)
            is_switch = line.IsSwitch or name in self.openings or name in controlled
            self._read_two_terminals(
                name,
                switchable=is_switch and name not in locked,
                held=not is_switch,
                max_a=_line_rating_a(line.NormAmps, stated[name], codes),
                length_km=None if km_per_unit is None else km_per_unit * line.Length,
                **_outages(line.Length, stated[name]),
            )

    def read_series_elements(self, names: list[str]) -> None:
        """Read reactors and capacitors that stand between two buses."""
        circuit = self.engine.ActiveCircuit
        stated = {kind: stated_properties(self.engine, kind) for kind in ("reactor", "capacitor")}
        for name in names:
            kind, _, short_name = name.partition(".")
            circuit.SetActiveElement(name)
            is_rated = "NormAmps" in stated[kind][short_name]
            max_a = _positive_or_none(circuit.ActiveCktElement.NormalAmps) if is_rated else None
            self._read_two_terminals(name, kind="transformer", max_a=max_a)

    def _read_two_terminals(self, name: str, **fields: Any) -> None:
        """Read the active element. `fields` are for its record."""
        element = self.engine.ActiveCircuit.ActiveCktElement
        nodes = self.nodes.of(element)
        from_bus, to_bus = map(bus_name_in, element.BusNames)
        y = admittances(element)
        per_terminal = len(nodes) // 2
        z_ohm = _equivalent_ohm(-y[:per_terminal, per_terminal:])
        y = softened(y, self.nodes.line_kv(self.nodes.bus(from_bus)))
        open_y = admittances_when_open(y, self.openings.get(name))
        self.parts.append(Part(len(self.branches), nodes, y, open_y, 2, element.NumPhases))
        self._add_branch(name, from_bus, to_bus, z_ohm, **fields)

    def read_transformers(self) -> None:
        self.stated_transformers = stated_properties(self.engine, "Transformer")
        codes = stated_properties(self.engine, "XfmrCode")
        for transformer in self.engine.ActiveCircuit.Transformers:
            properties = self.stated_transformers[transformer.Name]
            code = codes.get(str(properties.get("XfmrCode")).lower(), {})
            if not {"NormHkVA", "NormAmps"} & {*properties}:
                self.rated_by_kva.add(f"transformer.{transformer.Name}")
            self._read_transformer(transformer, bool(_RATING_PROPERTIES & {*properties, *code}))

    def _read_transformer(self, transformer: DssElement, states_rating: bool) -> None:
        """Read one transformer as one part, with a record for each bus that it feeds."""
        element = self.engine.ActiveCircuit.ActiveCktElement
        name = f"transformer.{transformer.Name}"
        nodes = self.nodes.of(element)
        y = admittances(element)
        part = Part(
            branch=len(self.branches),
            nodes=nodes,
            closed_y=y,
            open_y=admittances_when_open(y, self.openings.get(name)),
            terminals=transformer.NumWindings,
            phases=element.NumPhases,
            windings=_windings(transformer, element.NumPhases, nodes, y),
            smaller_windings=_smaller_windings(transformer),
        )
        self.parts.append(part)

        ohm_per_squared_kv = _series_ohm_per_squared_kv(transformer)
        fields: dict[str, Any] = {"kind": "transformer"}
        transformer.Wdg = 1
        is_rated = states_rating or transformer.kVA != _DEFAULT_TRANSFORMER_KVA
        if is_rated and element.NormalAmps > 0:
            fields |= {"max_from_a": element.NormalAmps, "max_a": _UNRATED_A}
        from_bus, *to_buses = map(bus_name_in, element.BusNames)
        for number, to_bus in enumerate(dict.fromkeys(to_buses), start=2):
            z_ohm = ohm_per_squared_kv * self.nodes.line_kv(self.nodes.bus(to_bus)) ** 2
            branch_id = name if number == 2 else f"{name}:{number}"
            self._add_branch(branch_id, from_bus, to_bus, z_ohm, **fields)

    def _add_branch(
        self, name: str, from_bus: str, to_bus: str, z_ohm: complex, **fields: Any
    ) -> None:
        if from_bus == to_bus:
            raise InputError(f"{name} joins bus {from_bus} to itself, which is not modelled")
        fields = {"switchable": False, "held": True, "closed": name not in self.openings} | fields
        r_ohm = max(z_ohm.real, 0.0)
        self.branches.append(Branch(name, from_bus, to_bus, r_ohm, z_ohm.imag, **fields))


def _windings(
    transformer: DssElement, phases: int, nodes: list[int], y: Admittances
) -> list[list[Winding]]:
    """List the windings of each phase, the primary last. An open one is from ground to ground."""
    per_terminal = len(nodes) // transformer.NumWindings
    connected = {*connected_nodes(nodes, y), GROUND}
    windings: list[list[Winding]] = [[] for _ in range(phases)]
    for terminal in reversed(range(transformer.NumWindings)):
        transformer.Wdg = terminal + 1
        terminal_nodes = nodes[terminal * per_terminal : (terminal + 1) * per_terminal]
        is_delta = transformer.IsDelta and phases > 1
        for phase in range(phases):
            start = terminal_nodes[phase]
            end = terminal_nodes[(phase + 1) % phases] if is_delta else terminal_nodes[-1]
            is_connected = start in connected and end in connected
            windings[phase].append((start, end) if is_connected else (GROUND, GROUND))
    return windings


def _smaller_windings(transformer: DssElement) -> dict[int, float]:
    """Find the windings with less kVA than the first: their rated current over the first's."""
    transformer.Wdg = 1
    first_kva = transformer.kVA
    first_kv = transformer.kV
    ratios = {}
    for terminal in range(1, transformer.NumWindings):
        transformer.Wdg = terminal + 1
        if 0 < transformer.kVA < first_kva:
            ratios[terminal] = (transformer.kVA / transformer.kV) / (first_kva / first_kv)
    return ratios


def _series_ohm_per_squared_kv(transformer: DssElement) -> complex:
    """Give the impedance between the first two windings, as seen from a voltage of 1 kV."""
    transformer.Wdg = 2
    r_percent = transformer.R
    transformer.Wdg = 1
    r_percent += transformer.R
    return complex(r_percent, transformer.Xhl) * 10 / transformer.kVA


def _positive_or_none(amperes: float) -> float | None:
    return amperes if 0 < amperes < math.inf else None


def _line_rating_a(reported_a: float, stated: Stated, codes: dict[str, Stated]) -> float | None:
    """Give a line's rating, unless it is only the engine's default."""
    if reported_a != _DEFAULT_LINE_A:
        return _positive_or_none(reported_a)
    if "Geometry" in stated:
        return reported_a
    # A line code hands these three down together, whether it states them or not.
    if "Ratings,NormAmps,EmergAmps" in ",".join(stated):
        stated = codes.get(str(stated.get("LineCode")).lower(), {})
    return reported_a if "NormAmps" in stated else None


def _equivalent_ohm(series_y: Admittances) -> complex:
    """Give the balanced impedance that loses as much when the same power flows."""
    count = len(series_y)
    self_sum = complex(series_y.trace())
    mutual_sum = complex(series_y.sum()) - self_sum
    # In positive sequence a phase sees its own admittance less the mean of the mutual ones.
    positive_y = (self_sum - mutual_sum / max(count - 1, 1)) / count
    if not positive_y:
        return 1e6 + 0j
    return 3 / min(count, 3) / positive_y


def _outages(length: float, stated: Stated) -> dict[str, float]:
    """Give a line's outage data, if it states a fault rate. That is for each unit of length."""
    if "FaultRate" not in stated:
        return {}
    permanent_rate = stated["FaultRate"] * stated.get("pctPerm", _DEFAULT_PERMANENT_PERCENT) / 100
    return {
        "failures_per_year": permanent_rate * length,
        "repair_hours": stated.get("Repair", _DEFAULT_REPAIR_HOURS),
    }
