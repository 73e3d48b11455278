"""A script's load shapes, as its engine applies them in a daily or a yearly run."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.loads import GENERATION as GENERATING
from hybrid_recon.formats.opendss.loads import LoadReader
from hybrid_recon.formats.opendss.nodes import Nodes
from hybrid_recon.formats.opendss.running import engine_after
from hybrid_recon.formats.opendss.state import solve_as_given, step_through
from hybrid_recon.network.network import Network, bus_kva, phases_of
from hybrid_recon.network.phases import PhaseModel
from hybrid_recon.network.profile import (
    CONSTANT,
    GENERATION,
    LOAD,
    PHASE_LOADS,
    Profile,
    ProfileBuilder,
)
from hybrid_recon.network.targets import add_set_voltages

_FIXED, _EXEMPT = 1, 2  # a load's status
_MOST_ROWS = 110_000


class _Shape(NamedTuple):
    interval_h: float
    p: NDArray[np.float64]
    q: NDArray[np.float64] | None
    is_actual: bool  # whether it holds kW, and not factors
    times_h: NDArray[np.float64] | None = None  # of its points, if they are not evenly spaced

    @property
    def length_h(self) -> float:
        return self.interval_h * len(self.p) if self.times_h is None else float(self.times_h[-1])

    def at(self, hours: NDArray[np.float64], values: NDArray[np.float64]) -> NDArray[np.float64]:
        """The engine takes the nearest point, counting from 1, and starts again after the last."""
        if self.times_h is not None:
            rounds = np.where(hours > self.length_h, hours // self.length_h, 0)
            return np.interp(hours - rounds * self.length_h, self.times_h, values)
        return values[(np.round(hours / self.interval_h).astype(int) - 1) % len(values)]


@dataclass(frozen=True, eq=False)
class ShapeProfile(Profile):
    """A profile that the engine can step through on its own."""

    mode: str  # "daily" or "yearly"


def load_shapes(network: Network, warnings: list[str]) -> Profile:
    model = cast(PhaseModel, phases_of(network))
    with engine_after(model.script.path, [], model.script.encoding) as (engine, *_):
        solve_as_given(engine, [])
        reader = _ShapeReader(engine, network, model)
        warnings.append("taps and capacitors stay where they are throughout the load shapes")
        return reader.profile()


@dataclass
class _ShapeReader:
    engine: Any
    network: Network
    model: PhaseModel

    def __post_init__(self) -> None:
        self.circuit = circuit = self.engine.ActiveCircuit
        self.nodes, self.generators = Nodes(circuit), list[str]()
        for name in map(str.lower, circuit.AllElementNames):
            circuit.SetActiveElement(name)
            if name.startswith(tuple(f"{kind}." for kind in GENERATING)) and self._element.Enabled:
                self.generators.append(name)
        names = {mode: self._shape_names(mode) for mode in ("daily", "yearly")}
        has_a_year = names["yearly"] - names["daily"] and circuit.Solution.ModeID.lower() != "daily"
        self.mode = "yearly" if has_a_year else "daily"
        self.shapes = {name: self._shape(name) for name in names[self.mode]}
        if not self.shapes:
            raise InputError(f"--profile own: nothing in {self.network.name} has a load shape")
        self.step_h = min(shape.interval_h for shape in self.shapes.values())
        count = round(max(own.length_h for own in self.shapes.values()) / self.step_h)
        if count > _MOST_ROWS:
            raise InputError(
                f"the load shapes of {self.network.name} have over {_MOST_ROWS:,} steps"
            )
        self.hours = np.arange(1, count + 1, dtype=np.float64) * self.step_h
        labels = [f"hour {hour:g}" for hour in self.hours]
        self.builder = ProfileBuilder(self.network, labels, [self.step_h] * count)
        self.columns: dict[tuple[str, bool], int] = {}
        # Any factor that the buses have had since reading.
        now, read = abs(bus_kva(self.network)), abs(self.model.bus_kva)
        self.scales = np.divide(now, read, out=np.ones_like(now), where=read > 0)

    @property
    def _element(self) -> Any:
        return self.circuit.ActiveCktElement

    def _shape_of_element(self, mode: str) -> str:
        """Without a yearly shape, an element repeats its daily one."""
        return str(
            self._element.Properties(mode).Val or self._element.Properties("daily").Val
        ).lower()

    def _shape_names(self, mode: str) -> set[str]:
        names = {
            self._shape_of_element(mode) for load in self.circuit.Loads if load.Status != _FIXED
        }
        for name in self.generators:
            self.circuit.SetActiveElement(name)
            names.add(self._shape_of_element(mode))
        for source in self.circuit.Vsources:
            if self._shape_of_element(mode):
                raise InputError(f"vsource.{source.Name} has a load shape, which is not modelled")
        return names - {""}

    def _shape(self, name: str) -> _Shape:
        shape = self.circuit.LoadShapes
        shape.Name = name
        times_h = None if shape.HrInterval else np.array(shape.TimeArray)
        interval_h = shape.HrInterval if times_h is None else np.diff(times_h).min(initial=np.inf)
        if not (shape.Npts and 0 < interval_h < np.inf):
            raise InputError(f"loadshape.{name} has no points, or its hours do not rise")
        p, q = np.array(shape.Pmult), np.array(shape.Qmult)
        has_q = len(q) == len(p) and (len(q) > 1 or q.any())
        return _Shape(float(interval_h), p, q if has_q else None, shape.UseActual, times_h)

    def profile(self) -> Profile:
        number = int(self.model.loads["generates"].sum())  # Generation comes first.
        for load in self.circuit.Loads:
            reader = LoadReader(self.circuit, self.nodes)
            reader.read_load(load)
            for _ in reader.rows:
                for column, kva in self._terms(load):
                    self._add(number, column, kva / self._element.NumPhases)
                number += 1
        if number != len(self.model.loads):
            raise InputError(f"{self.model.script.path} has changed since it was read")
        self._add_generation()
        add_set_voltages(self.builder, {})
        profile = self.builder.finish(f"the script's {self.mode} load shapes")
        return (
            ShapeProfile(**vars(profile), mode=self.mode)
            if np.allclose(self.scales, 1)
            else profile
        )

    def _terms(self, load: Any) -> list[tuple[int, complex]]:
        """The active load's P and Q, each as a column and the kVA for a unit of that."""
        if self.circuit.Solution.Year:
            raise InputError("--profile own: the script sets a year, and growth is not modelled")
        name = self._shape_of_element(self.mode) if load.Status != _FIXED else ""
        is_scaled = load.Status != _FIXED and (load.Status != _EXEMPT or self.mode == "yearly")
        factor = self.circuit.Solution.LoadMult if is_scaled else 1.0
        if not name:
            return [(CONSTANT, factor * complex(load.kW, load.kvar))]
        shape = self.shapes[name]
        p, q = (self._column(name, is_reactive) for is_reactive in (False, shape.q is not None))
        if not shape.is_actual:
            return [(p, factor * load.kW), (q, factor * 1j * load.kvar)]
        per_kw = math.copysign(math.sqrt(1 / load.PF**2 - 1), load.PF) if self._states_pf() else 0.0
        return [(p, 1 + 0j), (q, 1j * (per_kw if shape.q is None else 1.0))]

    def _states_pf(self) -> bool:
        return '"PF"' in self.circuit.ActiveDSSElement.ToJSON(0)

    def _column(self, name: str, is_reactive: bool) -> int:
        if (name, is_reactive) not in self.columns:
            shape = self.shapes[name]
            values = shape.at(
                self.hours, shape.q if is_reactive and shape.q is not None else shape.p
            )
            self.columns[name, is_reactive] = self.builder.column(values)
        return self.columns[name, is_reactive]

    def _add(self, number: int, column: int, kva: complex) -> None:
        """Power that one of the model's loads draws, for each unit of the column."""
        load, model = self.model.loads[number], self.model
        bus, generates = model.bus_of_node[max(load["one"], load["other"])], int(load["generates"])
        kva *= self.scales[bus, generates]
        self.builder.add(PHASE_LOADS, number, column, 1000 * kva.conjugate() / load["base_v"] ** 2)
        self.builder.add(
            GENERATION if generates else LOAD, bus, column, kva * model.copies * (-1) ** generates
        )

    def _add_generation(self) -> None:
        """Inverters and storage follow rules of their own, so the engine runs through the hours."""
        rows = self.model.loads[self.model.loads["generates"]]
        if not len(rows):
            return
        by_step = []
        steps = range(len(self.hours))
        for step, has_converged in step_through(self.engine, self.mode, self.step_h, steps):
            if not has_converged:
                raise InputError(
                    f"the OpenDSS engine does not converge at hour {self.hours[step]:g}"
                )
            reader = LoadReader(self.circuit, self.nodes)
            for name in self.generators:
                self.circuit.SetActiveElement(name)
                reader.read_generation(name)
            by_step.append(reader.table()["admittance"])
        for number, own in enumerate(np.array(by_step).T):
            kva = own.conj() * rows["base_v"][number] ** 2 / 1000
            self._add(number, self.builder.column(kva.real), 1 + 0j)
            self._add(number, self.builder.column(kva.imag), 1j)
