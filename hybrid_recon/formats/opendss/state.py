"""Solving in the engine, and moving its switches."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.opendss.running import Spelling, import_dss

_TOLERANCES = (1e-7, 1e-4)  # ours, and then the engine's usual one
_MOST_ITERATIONS = 500
CONTROLS_OFF = -1
GENERATION_CONTROLS = (
    "invcontrol.",
    "expcontrol.",
    "gendispatcher.",
    "storagecontroller.",
    "espvlcontrol.",
    "generator.",
)
VOLTAGE_CONTROLS = ("regcontrol.", "capcontrol.")
PROTECTION = ("relay.", "recloser.", "fuse.")
_NO_VOLTAGE_PU = 1e-3
_WRONG_BASE = 1.3  # A voltage this many times above or below its base casts doubt on the base.


@dataclass(frozen=True)
class Opening:
    """How a script leaves a line, transformer or reactor open."""

    terminals: tuple[int, ...] = ()
    is_disabled: bool = False
    rewiring: str = ""  # for a line to a bus named *_open: the property that joins it for real
    open_y: NDArray[np.complex128] | None = field(default=None, compare=False)  # if it is no line


@dataclass(frozen=True)
class Rerun:
    """What is needed to run a script again, and to switch it."""

    path: Path
    files: list[Path]  # all that it reads
    encoding: str | None
    seconds: float  # that it takes
    node_names: list[str]
    openings: dict[str, Opening]  # by branch
    controls: dict[str, list[str]]  # by line: its SwtControls
    sources: dict[str, list[str]]  # by bus
    held: list[str]  # commands that keep voltage-controlled generators at their output
    generators: dict[str, list[str]]  # by bus: these, PV and storage
    spelling: Spelling
    loss_kw: float  # in the engine, in the present state
    load_kw: float
    load_elements: list[
        str
    ]  # for each of the phase model's loads: the element that it is a phase of
    control_elements: list[str]  # all that act on their own

    @property
    def has_storage(self) -> bool:
        return any(name.startswith("storage.") for name in self.load_elements)

    @property
    def generation_controls(self) -> list[str]:
        return [name for name in self.control_elements if name.startswith(GENERATION_CONTROLS)]


def solve_engine(circuit: Any) -> float | None:
    """Solve without advancing the clock. Returns the tolerance that it met, if any."""
    solution = circuit.Solution
    solution.MaxIterations = max(solution.MaxIterations, _MOST_ITERATIONS)
    solution.MaxControlIterations = max(solution.MaxControlIterations, 100)
    for tolerance in _TOLERANCES:
        solution.Tolerance = tolerance
        try:
            solution.SolveSnap()
        except import_dss().DSSException:
            return None
        if solution.Converged and np.isfinite(circuit.AllBusVolts).all():
            return tolerance
    return None


def step_through(
    engine: Any, mode: str, step_h: float, steps: Iterable[int]
) -> Iterator[tuple[int, bool]]:
    """Solve some steps of a daily or yearly run, and yield each with whether it has converged.

    Step 0 is at the end of the first interval, as in the engine's own runs.
    """
    solution = engine.ActiveCircuit.Solution
    are_controls_off = solution.ControlMode == CONTROLS_OFF
    engine.Text.Command = f"set mode={mode} controlmode={'off' if are_controls_off else 'static'}"
    solution.StepsizeHr = step_h
    solution.Number = 1
    for step in steps:
        solution.dblHour = (step + 1) * step_h
        yield step, solve_engine(engine.ActiveCircuit) is not None
        solution.FinishTimeStep()


def solve_as_given(engine: Any, warnings: list[str]) -> None:
    """Let the controls settle in the present state, on voltage bases that make sense."""
    circuit = engine.ActiveCircuit
    engine.Text.Command = "makebuslist"
    bases = [bus.kVBase for bus in circuit.ActiveBus]
    if not any(bases):
        engine.Text.Command = f"set voltagebases={_rated_kv(circuit)}"
        warnings.append("the script sets no voltage bases, so the rated voltages serve as them")
    if not all(bases):
        _set_bases(engine, dict(zip(circuit.AllBusNames, bases, strict=True)))
    if (tolerance := solve_engine(circuit)) is not None and _correct_bases(engine, warnings):
        tolerance = solve_engine(circuit)
    if tolerance is None:
        raise InputError("the OpenDSS engine does not converge on the present state")
    if max(circuit.AllBusVmagPu) < _NO_VOLTAGE_PU:
        raise InputError(
            "no bus has a voltage in the OpenDSS engine. Is the source open, or is "
            "DefaultBaseFrequency set after `New Circuit`, so that the source has another?"
        )
    if tolerance > _TOLERANCES[0]:
        warnings.append(f"the OpenDSS engine solves the present state only to {tolerance:g} pu")


def _rated_kv(circuit: Any) -> list[float]:
    rated = {source.BasekV * (3**0.5 if source.Phases == 1 else 1) for source in circuit.Vsources}
    for transformer in circuit.Transformers:
        is_single = circuit.ActiveCktElement.NumPhases == 1
        for winding in range(1, transformer.NumWindings + 1):
            transformer.Wdg = winding
            rated.add(transformer.kV * (3**0.5 if is_single and not transformer.IsDelta else 1))
    return sorted(map(float, rated))


def _set_bases(engine: Any, stated_kv: dict[str, float]) -> None:
    """Let the engine choose each bus's base, unless one above 0 is stated."""
    engine.Text.Command = "calcvoltagebases"
    for name, base_kv in stated_kv.items():
        if base_kv:
            engine.Text.Command = f"setkvbase bus={quoted(name)} kvln={base_kv}"


def _correct_bases(engine: Any, warnings: list[str]) -> bool:
    """A level that `VoltageBases` forgets gets another's base. Returns whether to solve again."""
    circuit = engine.ActiveCircuit
    v_pu = np.array(circuit.AllBusVmagPu)
    is_odd = (v_pu > _WRONG_BASE) | ((v_pu > _NO_VOLTAGE_PU) & (v_pu < 1 / _WRONG_BASE))
    names = circuit.AllNodeNames
    if not any(names[node].endswith((".1", ".2", ".3")) for node in np.flatnonzero(is_odd)):
        return False
    stated = {bus.Name: bus.kVBase for bus in circuit.ActiveBus}
    engine.Text.Command = f"set voltagebases={_rated_kv(circuit)}"
    engine.Text.Command = "calcvoltagebases"
    wrong = [
        bus.Name
        for bus in circuit.ActiveBus
        if max(bus.puVmagAngle[::2]) > 1 / _WRONG_BASE  # The choice means nothing for a dead bus.
        and not 1 / _WRONG_BASE < bus.kVBase / stated[bus.Name] < _WRONG_BASE
    ]
    _set_bases(engine, stated | dict.fromkeys(wrong, 0.0))
    if wrong:
        warnings.append(
            f"the script has no voltage base that suits bus {listed(wrong)}, so the rated "
            "voltage serves as one; add it to VoltageBases"
        )
    return True


def voltages_by_node(circuit: Any) -> dict[str, complex]:
    return dict(zip(circuit.AllNodeNames, complexes(circuit.AllBusVolts).tolist(), strict=True))


def complexes(pairs: Any) -> NDArray[np.complex128]:
    return np.ascontiguousarray(pairs, dtype=float).view(complex)


def quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w.\-]+", name) else f"'{name}'" if '"' in name else f'"{name}"'


def element_name(branch: str) -> str:
    """Only a line goes without its class in our ids."""
    has_class = branch.startswith(("transformer.", "reactor.", "capacitor."))
    return quoted(branch if has_class else f"line.{branch}")


def closing_commands(branch: str, opening: Opening) -> Iterator[str]:
    name = element_name(branch)
    if opening.is_disabled:
        yield f"enable {name}"
    if opening.rewiring:
        yield f"edit {name} {opening.rewiring}"
    yield from (f"close {name} {terminal}" for terminal in opening.terminals)
