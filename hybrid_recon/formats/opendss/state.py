"""Solving in the engine, and moving its switches."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.running import import_dss

_TOLERANCES = (1e-7, 1e-4)  # ours, and then the engine's usual one
_MOST_ITERATIONS = 500
CONTROLS_OFF = -1


@dataclass(frozen=True)
class Opening:
    """How a script leaves a line open."""

    terminals: tuple[int, ...] = ()
    is_disabled: bool = False
    rewiring: str = ""  # for a line to a bus named *_open: the property that joins it for real


@dataclass(frozen=True)
class Rerun:
    """What is needed to run a script again, and to switch it."""

    path: Path
    files: list[Path]  # all that it reads
    encoding: str | None
    seconds: float  # that it takes
    node_names: list[str]
    openings: dict[str, Opening]  # by line
    controls: dict[str, list[str]]  # by line: its SwtControls
    sources: dict[str, list[str]]  # by bus
    held: list[str]  # commands that keep voltage-controlled generators at their output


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


def solve_as_given(engine: Any, warnings: list[str]) -> None:
    """Let the controls settle in the present state, on voltage bases that make sense."""
    circuit = engine.ActiveCircuit
    engine.Text.Command = "makebuslist"
    bases = [bus.kVBase for bus in circuit.ActiveBus]
    if not any(bases):
        engine.Text.Command = f"set voltagebases={_rated_kv(circuit)}"
        warnings.append("the script sets no voltage bases, so the rated voltages serve as them")
    if not all(bases):
        _fill_bases(engine, bases)
    if (tolerance := solve_engine(circuit)) is None:
        raise InputError("the OpenDSS engine does not converge on the present state")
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


def _fill_bases(engine: Any, bases: list[float]) -> None:
    names = list(engine.ActiveCircuit.AllBusNames)
    engine.Text.Command = "calcvoltagebases"
    for name, base_kv in zip(names, bases, strict=True):
        if base_kv:
            engine.Text.Command = f"setkvbase bus={quoted(name)} kvln={base_kv}"


def voltages_by_node(circuit: Any) -> dict[str, complex]:
    return dict(zip(circuit.AllNodeNames, complexes(circuit.AllBusVolts).tolist(), strict=True))


def complexes(pairs: Any) -> NDArray[np.complex128]:
    return np.ascontiguousarray(pairs, dtype=float).view(complex)


def quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w.\-]+", name) else f"'{name}'" if '"' in name else f'"{name}"'


def closing_commands(line: str, opening: Opening) -> Iterator[str]:
    name = quoted(f"line.{line}")
    if opening.is_disabled:
        yield f"enable {name}"
    if opening.rewiring:
        yield f"edit {name} {opening.rewiring}"
    yield from (f"close {name} {terminal}" for terminal in opening.terminals)
