"""A network from an OpenDSS script, with taps and capacitors where its controls leave them."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.opendss.account import Account
from hybrid_recon.formats.opendss.loads import GENERATION, LoadReader
from hybrid_recon.formats.opendss.nodes import Nodes, admittances, softening
from hybrid_recon.formats.opendss.parts import PartReader, openings_of
from hybrid_recon.formats.opendss.running import Spelling, engine_after
from hybrid_recon.formats.opendss.state import (
    CONTROLS_OFF,
    GENERATION_CONTROLS,
    PROTECTION,
    VOLTAGE_CONTROLS,
    Rerun,
    closing_commands,
    complexes,
    solve_as_given,
)
from hybrid_recon.network.checks import check_size
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.network import Network
from hybrid_recon.network.phases import GROUND, PhaseModel, Shunt, connected_nodes
from hybrid_recon.network.records import Branch, Bus

_READ_TOGETHER = ("line", "transformer", "load")
_SHUNT_OR_SERIES = ("capacitor", "reactor")
_NOT_IN_THE_FLOW = (
    *("regcontrol", "capcontrol", "swtcontrol", "invcontrol", "expcontrol", "gendispatcher"),
    *(
        "storagecontroller",
        "espvlcontrol",
        "relay",
        "recloser",
        "fuse",
        "monitor",
        "energymeter",
        "sensor",
    ),
)
_POWER_FLOW_MODES = ("snap", "daily", "yearly", "duty", "time", "peakday")
_WHOLE_MATRIX = 2


def read_opendss(path: Path, encoding: str | None) -> Network:
    warnings: list[str] = []
    started = time.perf_counter()
    with engine_after(path, warnings, encoding) as (engine, files, spelling):
        try:
            if not (mode := engine.ActiveCircuit.Solution.ModeID.lower()).startswith(
                _POWER_FLOW_MODES
            ):
                raise InputError(f"it ends in the solution mode {mode}, which is not a power flow")
            solve_as_given(engine, warnings)
            reader = _Reader(engine, warnings)
            return reader.network(files, encoding, spelling, time.perf_counter() - started)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


class _Reader:
    def __init__(self, engine: Any, warnings: list[str]) -> None:
        self.engine, self.circuit, self.warnings = engine, engine.ActiveCircuit, warnings
        check_size("the circuit", self.circuit.NumBuses, self.circuit.Lines.Count)
        self.nodes = Nodes(self.circuit)
        self.loads = LoadReader(self.circuit, self.nodes)
        self.series: list[str] = []  # reactors and capacitors between two buses
        self.locked: set[str] = set()
        self.copies = 1
        self.control_elements: list[str] = []
        self.shunts: list[Shunt] = []
        self.sources: dict[str, list[str]] = defaultdict(list)
        self.controls: dict[str, list[str]] = defaultdict(list)

    def network(
        self, files: list[Path], encoding: str | None, spelling: Spelling, seconds: float
    ) -> Network:
        """The first of the files is the user's script."""
        loss_kw, element = self.circuit.Losses[0] / 1000, self.circuit.ActiveCktElement
        load_kw = sum(element.TotalPowers[0] for _ in self.circuit.Loads)
        self._read_single_elements()
        # Only now do the loads' admittances belong to the present time of day.
        self.circuit.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
        for load in self.circuit.Loads:
            self.loads.read_load(load)
        parts = self._read_branches()
        if held := self.loads.held:
            self.warnings.append(
                f"{listed(c.split()[1] for c in held)} keeps its present output, not its voltage"
            )
        rerun = Rerun(
            files[0],
            files,
            encoding,
            seconds,
            self.nodes.names(),
            parts.openings,
            dict(self.controls),
            dict(self.sources),
            held,
            dict(self.loads.generators),
            spelling,
            float(loss_kw),
            float(load_kw),
            self.loads.elements,
            [*self.control_elements, *(command.split()[1] for command in held)],
        )
        model = self._model(parts, rerun)
        buses, branches = self._records(model, parts.branches)
        account = Account(model, buses, parts.branches)
        self.warnings += [*self._moment(model), *account.warnings()]
        model.left_out.extend(account.left_out())
        name = files[0].parent.name if files[0].stem.lower() == "master" else files[0].stem
        return Network(tuple(buses), tuple(branches), name, tuple(self.warnings), _phases=model)

    def _read_branches(self) -> PartReader:
        parts = PartReader(self.engine, self.nodes, openings_of(self.engine, self.nodes))
        for branch, opening in parts.openings.items():
            for command in closing_commands(branch, opening):
                self.engine.Text.Command = command
        self.circuit.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        for name in self.series:
            self.circuit.SetActiveElement(name)
            parts.read_series(name, kind="transformer")
        parts.read_lines(self.controls, self.locked)
        parts.read_transformers()
        return parts

    def _moment(self, model: PhaseModel) -> Iterator[str]:
        """A script that steps through time leaves its loads wherever the last step put them."""
        solution = self.circuit.Solution
        if not solution.ModeID.lower().startswith("snap"):
            nominal_kw = sum(load.kW for load in self.circuit.Loads) * self.copies
            yield (
                f"the script ends in {solution.ModeID.lower()} mode at hour {solution.dblHour:g}, "
                f"when its loads are {model.bus_kva[:, 0].real.sum():,.0f} of their nominal "
                f"{nominal_kw:,.0f} kW; end it with `Set mode=snapshot` for the nominal loads"
            )

    def _read_single_elements(self) -> None:
        element = self.circuit.ActiveCktElement
        for name in map(str.lower, self.circuit.AllElementNames):
            kind = name.partition(".")[0]
            if kind in _READ_TOGETHER:
                continue
            self.circuit.SetActiveElement(name)
            if not element.Enabled:
                continue
            if kind == "vsource":
                self._read_source(name, element)
            elif kind in GENERATION:
                self.loads.read_generation(name)
            elif kind in _SHUNT_OR_SERIES and len(set(map(self.nodes.bus, element.BusNames))) == 1:
                self.shunts.append(Shunt(self.nodes.of(element), admittances(element)))
            elif kind in _SHUNT_OR_SERIES:
                self.series.append(name)
            elif kind == "swtcontrol":
                switch = element.Properties("switchedobj").Val.lower().removeprefix("line.")
                self.controls[switch].append(name)
                if element.Properties("lock").Val.lower().startswith(("y", "t")):
                    self.locked.add(switch)
            elif name.startswith((*GENERATION_CONTROLS, *VOLTAGE_CONTROLS, *PROTECTION)):
                if self.circuit.Solution.ControlMode != CONTROLS_OFF:
                    self.control_elements.append(name)
            elif kind not in _NOT_IN_THE_FLOW:
                raise InputError(f"{name} is enabled, and {kind} elements are not modelled")

    def _read_source(self, name: str, element: Any) -> None:
        y, bus = admittances(element), self.nodes.bus(element.BusNames[0])
        if self.nodes.bus(element.BusNames[1]) != bus:
            raise InputError(f"{name} stands between two buses, which is not modelled")
        if not set(connected_nodes(nodes := self.nodes.of(element), y)) - {GROUND}:
            return  # It is open.
        voltage, current = complexes(element.Voltages), complexes(element.Currents)
        reported_va = 1000 * abs(complexes(element.Powers)).sum()
        if reported_va > 2 * abs(voltage * current).sum():  # as in a positive-sequence model
            self.copies = 3
        y = y * softening(y, self.nodes.line_kv(bus))
        set_pu = float(element.Properties("pu").Val)
        self.shunts.append(Shunt(nodes, y, y @ voltage - current, bus, set_pu))
        self.sources[self.nodes.name_of(bus)].append(name)

    def _model(self, parts: PartReader, rerun: Rerun) -> PhaseModel:
        table, loads, branches = self.nodes.table(), self.loads.table(), parts.branches
        bus_kva = np.zeros((len(self.nodes.buses), 2), dtype=complex)
        drawn_kva = loads["admittance"].conj() * loads["base_v"] ** 2 * self.copies / 1000
        at_bus = table[np.maximum(loads["one"], loads["other"]), 0]
        np.add.at(bus_kva, (at_bus, loads["generates"].astype(int)), drawn_kva)
        return PhaseModel(
            bus_of_node=table[:, 0].copy(),
            phase_of_node=table[:, 1].copy(),
            base_v=np.array([1000 * kv or 1.0 for kv in self.nodes.base_kv])[table[:, 0]],
            present_v=self.nodes.present_v(),
            parts=parts.parts,
            shunts=self.shunts + self.loads.shunts,
            loads=loads,
            bus_kva=bus_kva * [1, -1],
            gangs=_gangs(parts),
            copies=self.copies,
            closed=np.array([branch.closed for branch in branches], dtype=bool),
            script=rerun,
        )

    def _records(self, model: PhaseModel, branches: list[Branch]) -> tuple[list[Bus], list[Branch]]:
        """A bus that is cut off today needs no supply, and a switch that leads to it stays open."""
        index = self.nodes.buses
        ends = np.array(
            [(index[b.from_bus], index[b.to_bus]) for b in branches], dtype=int
        ).reshape(-1, 2)
        group = joined_groups(len(index), *ends[model.closed].T)
        is_live = np.isin(group, [group[index[name]] for name in self.sources])
        buses = [
            self._bus(number, model.bus_kva[number], live)
            for number, live in enumerate(is_live.tolist())
        ]
        is_inside = is_live[ends].all(axis=1).tolist()
        return buses, [
            branch if inside else replace(branch, switchable=False, held=False)
            for branch, inside in zip(branches, is_inside, strict=True)
        ]

    def _bus(self, number: int, kva: NDArray[np.complex128], is_live: bool) -> Bus:
        name, (load, generation) = self.nodes.name_of(number), kva.tolist()
        x, y = self.nodes.places[number] or (None, None)
        return Bus(
            id=name,
            kind="source" if name in self.sources else "load",
            base_kv=self.nodes.line_kv(number),
            p_kw=load.real,
            q_kvar=load.imag,
            gen_kw=generation.real,
            gen_kvar=generation.imag,
            x=x,
            y=y,
            in_service=is_live,
        )


def _gangs(parts: PartReader) -> list[int]:
    """Lines between two buses that share no conductor, and stand alike, are one switch's poles."""
    gangs, between = list(range(len(parts.branches))), defaultdict(list)
    for part in parts.parts:
        branch = parts.branches[part.branch]
        if branch.kind == "line":
            between[frozenset((branch.from_bus, branch.to_bus)), branch.closed].append(part)
    for poles in between.values():
        nodes = [node for pole in poles for node in {*pole.nodes} - {GROUND}]
        for pole in poles if len(set(nodes)) == len(nodes) else ():
            gangs[pole.branch] = poles[0].branch
    return gangs
