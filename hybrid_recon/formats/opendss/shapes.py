"""A script's load shapes, as its engine applies them in a daily or a yearly run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.opendss.reading.loads import EXEMPT_STATUS, FIXED_STATUS, LoadReader
from hybrid_recon.formats.opendss.reading.nodes import Nodes
from hybrid_recon.formats.opendss.running.engine import DssElement, DssEngine, engine_after
from hybrid_recon.formats.opendss.script import VOLTAGE_CONTROLS, class_of, model_and_script
from hybrid_recon.formats.opendss.solving import solve_as_given, step_through
from hybrid_recon.network.network import Network, load_admittances
from hybrid_recon.network.phases import LoadAdmittances
from hybrid_recon.network.profile import (
    CONSTANT,
    GENERATION,
    LOAD,
    PHASE_LOADS,
    Profile,
    ProfileBuilder,
)
from hybrid_recon.network.targets import add_set_voltages

_MOST_ROWS = 110_000

Series = NDArray[np.float64]  # one value for each point of a shape, or for each row


@dataclass(frozen=True, eq=False)
class ShapeProfile(Profile):
    """A profile that the engine can step through on its own."""

    mode: str  # "daily" or "yearly"


class _Shape(NamedTuple):
    interval_h: float  # the shortest, if its points are not evenly spaced
    p: Series
    q: Series | None
    is_in_kw: bool  # Otherwise it holds factors.
    times_h: Series | None  # of its points, if they are not evenly spaced

    @property
    def length_h(self) -> float:
        return self.interval_h * len(self.p) if self.times_h is None else float(self.times_h[-1])

    def at(self, hours: Series, values: Series) -> Series:
        """Look up its `p` or `q` as the engine does, which starts again after the last point."""
        if self.times_h is None:
            nearest_point = np.round(hours / self.interval_h).astype(int) - 1
            return values[nearest_point % len(values)]
        rounds = np.where(hours > self.length_h, hours // self.length_h, 0)
        return np.interp(hours - rounds * self.length_h, self.times_h, values)


class _Term(NamedTuple):
    """A column of the profile, and the power that one unit of it stands for."""

    column: int
    kva: complex


def load_shapes(network: Network, warnings: list[str]) -> Profile:
    """Make a profile of a script's yearly shapes, or else of its daily ones.

    The script's recorded commands are run again in OpenDSS, and its present state is solved, so
    that its elements stand as when the network was read. A warning names any voltage controls
    that we cannot follow.
    """
    model, script = model_and_script(network)
    controls = script.elements.controls_among(VOLTAGE_CONTROLS)
    if controls and not model.followed_taps:
        warnings.append(
            f"the figures are with {listed(controls)} held throughout the load shapes; "
            "OpenDSS checks the extreme rows with the controls running"
        )
    with engine_after(script.origin.recording) as engine:
        solve_as_given(engine)
        return _ShapeReader(engine, network).profile()


class _ShapeReader:
    def __init__(self, engine: DssEngine, network: Network) -> None:
        self.engine = engine
        self.circuit = engine.ActiveCircuit
        self.model, self.script = model_and_script(network)
        self.generators = [
            name
            for name in dict.fromkeys(self.script.elements.of_loads)
            if class_of(name) != "load"
        ]
        self._refuse_what_is_not_modelled()
        self.mode = self._choose_mode()
        names = {self._shape_name(self.mode) for _ in self._each_varying_element()} - {""}
        if not names:
            raise InputError(f"--profile own: nothing in {network.name} has a load shape")
        self.shapes = {name: self._read_shape(name) for name in names}

        self.step_h = min(shape.interval_h for shape in self.shapes.values())
        count = round(max(shape.length_h for shape in self.shapes.values()) / self.step_h)
        if count > _MOST_ROWS:
            raise InputError(f"the load shapes of {network.name} have over {_MOST_ROWS:,} steps")
        self.hours = np.arange(1, count + 1, dtype=np.float64) * self.step_h
        labels = [f"hour {hour:g}" for hour in self.hours]
        self.builder = ProfileBuilder(network, labels, [self.step_h] * count)
        self.columns: dict[tuple[str, bool], int] = {}  # by shape, and whether it is for Q

        # By the model's load: any factor that the network has put on it since reading.
        now = abs(load_admittances(network))
        as_read = abs(self.model.loads["admittance"])
        self.factors = np.divide(now, as_read, out=np.ones_like(now), where=as_read > 0)

    def profile(self) -> Profile:
        self._add_loads()
        self._add_generation()
        add_set_voltages(self.builder, {})
        profile = self.builder.finish(f"the script's {self.mode} load shapes")
        is_as_in_script = np.allclose(self.factors, 1)
        return ShapeProfile(**vars(profile), mode=self.mode) if is_as_in_script else profile

    def _refuse_what_is_not_modelled(self) -> None:
        if self.circuit.Solution.Year:
            raise InputError("--profile own: the script sets a year, and growth is not modelled")
        for source in self.circuit.Vsources:
            if self._shape_name("yearly"):
                raise InputError(f"vsource.{source.Name} has a load shape, which is not modelled")

    def _each_varying_element(self) -> Iterator[None]:
        """Make each element that may follow a shape the active one, in turn."""
        for load in self.circuit.Loads:
            if load.Status != FIXED_STATUS:
                yield
        for name in self.generators:
            self.circuit.SetActiveElement(name)
            yield

    def _shape_name(self, mode: str) -> str:
        """Name the active element's shape. Without a yearly one, it repeats its daily one."""
        element = self.circuit.ActiveCktElement
        return str(element.Properties(mode).Val or element.Properties("daily").Val).lower()

    def _choose_mode(self) -> str:
        """Run the year if any element has a shape for it, unless the script itself runs a day."""
        if self.circuit.Solution.ModeID.lower() == "daily":
            return "daily"
        for _ in self._each_varying_element():
            if self._shape_name("yearly") != self._shape_name("daily"):
                return "yearly"
        return "daily"

    def _read_shape(self, name: str) -> _Shape:
        shape = self.circuit.LoadShapes
        shape.Name = name
        interval_h = shape.HrInterval
        times_h = None
        if not interval_h:
            times_h = np.array(shape.TimeArray)
            interval_h = np.diff(times_h).min(initial=np.inf)
        if not (shape.Npts and 0 < interval_h < np.inf):
            raise InputError(f"loadshape.{name} has no points, or its hours do not rise")
        p = np.array(shape.Pmult)
        q = np.array(shape.Qmult)  # a single 0 if there is none
        has_q = len(q) == len(p) and (len(q) > 1 or q.any())
        return _Shape(float(interval_h), p, q if has_q else None, shape.UseActual, times_h)

    def _add_loads(self) -> None:
        terms_of_load = {}
        for load in self.circuit.Loads:
            phases = self.circuit.ActiveCktElement.NumPhases
            terms = [_Term(column, kva / phases) for column, kva in self._terms(load)]
            terms_of_load[f"load.{load.Name}"] = terms
        for row, name in enumerate(self.script.elements.of_loads):
            for term in terms_of_load.get(name, ()):
                self._add(row, term)

    def _terms(self, load: DssElement) -> list[_Term]:
        """Give the active load's P and Q over time."""
        if load.Status == FIXED_STATUS:
            return [_Term(CONSTANT, complex(load.kW, load.kvar))]
        follows_load_mult = load.Status != EXEMPT_STATUS or self.mode == "yearly"
        factor = self.circuit.Solution.LoadMult if follows_load_mult else 1.0
        name = self._shape_name(self.mode)
        if not name:
            return [_Term(CONSTANT, factor * complex(load.kW, load.kvar))]

        shape = self.shapes[name]
        p_column = self._column(name, is_reactive=False)
        q_column = self._column(name, is_reactive=shape.q is not None)
        if not shape.is_in_kw:
            return [_Term(p_column, factor * load.kW), _Term(q_column, factor * 1j * load.kvar)]
        kvar_per_unit = self._kvar_per_kw(load) if shape.q is None else 1.0
        return [_Term(p_column, 1 + 0j), _Term(q_column, 1j * kvar_per_unit)]

    def _kvar_per_kw(self, load: DssElement) -> float:
        """Give the Q that goes with a shape in kW. It is 0 unless a power factor is stated."""
        if '"PF"' not in self.circuit.ActiveDSSElement.ToJSON(0):
            return 0.0
        return math.copysign(math.sqrt(1 / load.PF**2 - 1), load.PF)

    def _column(self, name: str, *, is_reactive: bool) -> int:
        """Give the profile's column for a shape's P or Q, which is made when first asked for."""
        if (name, is_reactive) not in self.columns:
            shape = self.shapes[name]
            values = shape.q if is_reactive and shape.q is not None else shape.p
            self.columns[name, is_reactive] = self.builder.column(shape.at(self.hours, values))
        return self.columns[name, is_reactive]

    def _add(self, row: int, term: _Term) -> None:
        """Add power that one of the model's loads draws, to it and to its bus."""
        load = self.model.loads[row]
        kva = term.kva * self.factors[row]
        admittance = 1000 * kva.conjugate() / load["base_v"] ** 2
        self.builder.add(PHASE_LOADS, row, term.column, admittance)
        bus = self.model.bus_of_load[row]
        if load["generates"] and not load["stores"]:
            self.builder.add(GENERATION, bus, term.column, -kva * self.model.copies)
        else:
            self.builder.add(LOAD, bus, term.column, kva * self.model.copies)

    def _add_generation(self) -> None:
        """Let the engine run through the hours, for the rules of inverters and storage."""
        if not self.generators:
            return
        nodes = Nodes(self.circuit)
        by_step = []
        steps = range(len(self.hours))
        for step, has_converged in step_through(self.engine, self.mode, self.step_h, steps):
            if not has_converged:
                hour = self.hours[step]
                raise InputError(f"the OpenDSS engine does not converge at hour {hour:g}")
            by_step.append(self._present_generation(nodes))
        rows = np.flatnonzero(self.model.loads["generates"]).tolist()
        for row, admittances in zip(rows, np.array(by_step).T, strict=True):
            kva = admittances.conj() * self.model.loads["base_v"][row] ** 2 / 1000
            self._add(row, _Term(self.builder.column(kva.real), 1 + 0j))
            self._add(row, _Term(self.builder.column(kva.imag), 1j))

    def _present_generation(self, nodes: Nodes) -> LoadAdmittances:
        reader = LoadReader(self.circuit, nodes)
        for name in self.generators:
            self.circuit.SetActiveElement(name)
            reader.read_generation(name)
        return reader.table()["admittance"]
