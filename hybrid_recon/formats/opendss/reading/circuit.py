"""A network from the circuit that the engine has solved."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.opendss.reading.dead_parts import DeadParts
from hybrid_recon.formats.opendss.reading.loads import (
    GENERATING_CLASSES,
    LoadReader,
    controls_its_voltage,
    drawn_va,
)
from hybrid_recon.formats.opendss.reading.nodes import Nodes, admittances, bus_name_in, softened
from hybrid_recon.formats.opendss.reading.openings import openings_of
from hybrid_recon.formats.opendss.reading.parts import PartReader
from hybrid_recon.formats.opendss.reading.taps import read_taps
from hybrid_recon.formats.opendss.running.engine import DssElement, DssEngine, complexes
from hybrid_recon.formats.opendss.script import (
    GENERATION_CONTROLS,
    PROTECTION,
    VOLTAGE_CONTROLS,
    Elements,
    Script,
    ScriptSource,
    class_of,
    closing_commands,
)
from hybrid_recon.formats.opendss.solving import CONTROLS_OFF
from hybrid_recon.network.checks import check_size
from hybrid_recon.network.network import Network
from hybrid_recon.network.phases import GROUND, Part, PhaseModel, Shunt, connected_nodes
from hybrid_recon.network.protection import with_device
from hybrid_recon.network.records import Branch, Bus

_READ_BY_CLASS = ("line", "transformer", "load")
_METERS = ("monitor", "energymeter", "sensor")
_WHOLE_MATRIX = 2  # for `BuildYMatrix`: with the shunt elements too


class CircuitReader:
    """Reads an engine that has solved the present state. It closes every branch to do so."""

    def __init__(self, engine: DssEngine, warnings: list[str]) -> None:
        self.engine = engine
        self.circuit = engine.ActiveCircuit
        self.warnings = warnings
        check_size("the circuit", self.circuit.NumBuses, self.circuit.Lines.Count)
        self.is_snapshot = self.circuit.Solution.ModeID.lower().startswith("snap")
        self.nodes = Nodes(self.circuit)
        self.loads = LoadReader(self.circuit, self.nodes)
        self.elements = Elements(of_loads=self.loads.elements)
        self.shunts: list[Shunt] = []
        self.series_elements: list[str] = []  # reactors and capacitors between two buses
        self.locked_lines: set[str] = set()
        self.protected_ends: dict[str, list[str]] = defaultdict(list)  # by branch
        self.v_min_of_bus: dict[int, float] = {}  # where a load states a limit of its own
        self.copies = 1

    def network(self, origin: ScriptSource, seconds: float) -> Network:
        """Read the whole circuit. `seconds` is how long the engine has taken to get here."""
        circuit = self.circuit
        loss_kw = float(circuit.Losses[0]) / 1000
        load_kw = float(sum(circuit.ActiveCktElement.TotalPowers[0] for _ in circuit.Loads))
        self._read_single_elements()
        self._read_loads()
        parts = self._read_branches()
        script = Script(
            origin, self.elements, self.nodes.names(), parts.openings, seconds, loss_kw, load_kw
        )
        taps = read_taps(parts, self.elements.regulating_controls)
        model = replace(self._model(parts, script), taps=taps)

        dead = DeadParts(model, self.nodes.bus_names, parts.branches)
        model.left_out.extend(dead.left_out())
        warnings = (*self.warnings, *self._notes(model), *dead.warnings())
        buses = self._buses(model, dead, self._voltage_limits(origin))
        # A bus that is cut off today needs no supply, and a switch that leads to it stays open.
        branches = [
            branch if live_ends == 2 else replace(branch, switchable=False, held=False)
            for branch, live_ends in zip(parts.branches, dead.live_ends, strict=True)
        ]
        path = origin.files[0]
        name = path.parent.name if path.stem.lower() == "master" else path.stem
        return Network(tuple(buses), tuple(branches), name, warnings, _phases=model)

    def _read_single_elements(self) -> None:
        """Read all but the lines, transformers and loads, and refuse what is not modelled."""
        element = self.circuit.ActiveCktElement
        for name in map(str.lower, self.circuit.AllElementNames):
            kind = class_of(name)
            if kind in _READ_BY_CLASS or kind in _METERS:
                continue
            self.circuit.SetActiveElement(name)
            if not element.Enabled:
                continue
            if kind == "vsource":
                self._read_source(name, element)
            elif kind in GENERATING_CLASSES:
                self._read_generation(name, element)
            elif kind in ("capacitor", "reactor"):
                self._read_shunt(name, element)
            elif kind == "swtcontrol":
                self._read_switch_control(name, element)
            elif kind in PROTECTION:
                self._read_device(element)
                self._read_control(name, element)
            elif kind in (*VOLTAGE_CONTROLS, *GENERATION_CONTROLS):
                self._read_control(name, element)
            else:
                raise InputError(f"{name} is enabled, and {kind} elements are not modelled")

    def _read_source(self, name: str, element: DssElement) -> None:
        bus, return_bus = map(self.nodes.bus, element.BusNames)
        if return_bus != bus:
            raise InputError(f"{name} stands between two buses, which is not modelled")
        nodes = self.nodes.of(element)
        y = admittances(element)
        if set(connected_nodes(nodes, y)) <= {GROUND}:
            return  # It is open.
        voltage = complexes(element.Voltages)
        current = complexes(element.Currents)
        # In a positive-sequence model, the engine reports three times the power of the one phase.
        reported_va = 1000 * abs(complexes(element.Powers)).sum()
        if reported_va > 2 * abs(voltage * current).sum():
            self.copies = 3
        y = softened(y, self.nodes.line_kv(bus))
        set_pu = float(element.Properties("pu").Val)
        self.shunts.append(Shunt(nodes, y, y @ voltage - current, bus, set_pu))
        self.elements.sources.setdefault(self.nodes.bus_names[bus], {})[name] = set_pu

    def _read_generation(self, name: str, element: DssElement) -> None:
        self.loads.read_generation(name)
        self.elements.generators.setdefault(bus_name_in(element.BusNames[0]), []).append(name)
        if controls_its_voltage(name, element):
            self.elements.held_kva[name] = -drawn_va(element) / 1000
        if class_of(name) == "pvsystem":
            self.elements.irradiance[name] = float(element.Properties("irradiance").Val)

    def _read_shunt(self, name: str, element: DssElement) -> None:
        """Read a capacitor or reactor, unless it stands between two buses: then it is a branch."""
        if len(set(map(bus_name_in, element.BusNames))) == 1:
            self.shunts.append(Shunt(self.nodes.of(element), admittances(element)))
        else:
            self.series_elements.append(name)

    def _read_switch_control(self, name: str, element: DssElement) -> None:
        line = element.Properties("switchedobj").Val.lower().removeprefix("line.")
        self.elements.switch_controls.setdefault(line, []).append(name)
        if element.Properties("lock").Val.lower().startswith(("y", "t")):
            self.locked_lines.add(line)

    def _read_device(self, element: DssElement) -> None:
        """Note the end of a branch that a fuse, a recloser or a relay opens."""
        branch = element.Properties("switchedobj").Val.lower().removeprefix("line.")
        end = "from" if element.Properties("switchedterm").Val == "1" else "to"
        self.protected_ends[branch].append(end)

    def _read_control(self, name: str, element: DssElement) -> None:
        """Note a control, unless the script has made sure that it cannot act."""
        if self.circuit.Solution.ControlMode == CONTROLS_OFF:
            return
        if class_of(name) == "regcontrol" and int(element.Properties("maxtapchange").Val) == 0:
            return
        self.elements.controls.append(name)

    def _read_loads(self) -> None:
        # Only after this do the loads' admittances belong to the present time of day.
        self.circuit.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
        for load in self.circuit.Loads:
            self.loads.read_load(load)
            if self.is_snapshot:  # Otherwise a shape may give its power in kW.
                self.elements.stated_kva[f"load.{load.Name}"] = complex(load.kW, load.kvar)
            if load.Vminnorm > 0:
                bus = self.nodes.bus(self.circuit.ActiveCktElement.BusNames[0])
                self.v_min_of_bus[bus] = max(load.Vminnorm, self.v_min_of_bus.get(bus, 0.0))

    def _read_branches(self) -> PartReader:
        parts = PartReader(self.engine, self.nodes, openings_of(self.circuit, self.nodes))
        for branch, opening in parts.openings.items():
            for command in closing_commands(branch, opening):
                self.engine.Text.Command = command
        self.circuit.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        parts.read_series_elements(self.series_elements)
        parts.read_lines(self.elements.switch_controls, self.locked_lines)
        parts.read_transformers()
        for number, record in enumerate(parts.branches):
            for end in self.protected_ends.get(record.id, ()):
                parts.branches[number] = with_device(parts.branches[number], end)
        self.elements.rated_by_kva = parts.rated_by_kva
        return parts

    def _model(self, parts: PartReader, script: Script) -> PhaseModel:
        bus_of_node = self.nodes.bus_of_node()
        base_v_of_bus = np.array([1000 * base_kv or 1.0 for base_kv in self.nodes.base_kv])
        return PhaseModel(
            bus_count=len(self.nodes.bus_names),
            bus_of_node=bus_of_node,
            phase_of_node=self.nodes.phase_of_node(),
            base_v=base_v_of_bus[bus_of_node],
            present_v=self.nodes.present_v(),
            parts=parts.parts,
            shunts=self.shunts + self.loads.neutral_groundings,
            loads=self.loads.table(),
            gangs=_gangs(parts.parts, parts.branches),
            closed=np.array([branch.closed for branch in parts.branches], dtype=bool),
            copies=self.copies,
            script=script,
        )

    def _notes(self, model: PhaseModel) -> list[str]:
        """Say where the state that was read may not be the one that the user expects."""
        notes = []
        if self.elements.held_kva:
            notes.append(
                f"{listed(self.elements.held_kva)} keeps its present output in the search, "
                "and controls its voltage only when OpenDSS confirms a plan"
            )
        if not self.is_snapshot:
            solution = self.circuit.Solution
            present_kw = (model.bus_kva[:, 0] - model.storage_kva).real.sum()
            nominal_kw = sum(load.kW for load in self.circuit.Loads) * self.copies
            notes.append(
                f"the script ends in {solution.ModeID.lower()} mode at hour {solution.dblHour:g}, "
                f"when its loads are {present_kw:,.0f} of their nominal {nominal_kw:,.0f} kW; "
                "end it with `Set mode=snapshot` for the nominal loads"
            )
        return notes

    def _voltage_limits(self, origin: ScriptSource) -> dict[str, float]:
        """Give the limits that the script sets for all buses, as fields of a `Bus`."""
        limits = {}
        if "normvminpu" in origin.options:
            limits["v_min_pu"] = self.circuit.Settings.NormVminpu
        if "normvmaxpu" in origin.options:
            limits["v_max_pu"] = self.circuit.Settings.NormVmaxpu
        return limits

    def _buses(
        self, model: PhaseModel, dead: DeadParts, common_limits: dict[str, Any]
    ) -> list[Bus]:
        buses = []
        for number, name in enumerate(self.nodes.bus_names):
            load_kva, generation_kva = model.bus_kva[number].tolist()
            storage_kva = complex(model.storage_kva[number])
            x, y = self.nodes.coordinates.get(number, (None, None))
            limits = dict(common_limits)
            if number in self.v_min_of_bus:
                limits["v_min_pu"] = self.v_min_of_bus[number]
            bus = Bus(
                id=name,
                kind="source" if name in self.elements.sources else "load",
                base_kv=self.nodes.line_kv(number),
                p_kw=load_kva.real,
                q_kvar=load_kva.imag,
                gen_kw=generation_kva.real,
                gen_kvar=generation_kva.imag,
                storage_kw=storage_kva.real,
                storage_kvar=storage_kva.imag,
                x=x,
                y=y,
                in_service=bool(dead.is_live_bus[number]),
                **limits,
            )
            buses.append(bus)
        return buses


def _gangs(parts: list[Part], branches: list[Branch]) -> list[int]:
    """Label each branch, with one label for all the poles of a switch.

    Those are lines between the same two buses that share no conductor, and stand alike.
    """
    alike = defaultdict(list)
    for part in parts:
        branch = branches[part.branch]
        if branch.kind == "line":
            alike[frozenset((branch.from_bus, branch.to_bus)), branch.closed].append(part)
    gangs = list(range(len(branches)))
    for poles in alike.values():
        nodes = [node for pole in poles for node in set(pole.nodes) - {GROUND}]
        if len(set(nodes)) == len(nodes):
            for pole in poles:
                gangs[pole.branch] = poles[0].branch
    return gangs
