"""Solving a circuit in the OpenDSS engine."""

from collections.abc import Iterable, Iterator

import numpy as np

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.opendss.running.engine import DssCircuit, DssEngine, complexes, import_dss
from hybrid_recon.formats.opendss.running.syntax import quoted

CONTROLS_OFF = -1  # as the engine numbers its control modes
CONTROLS_WITHOUT_DELAYS = 0

_OUR_TOLERANCE_PU = 1e-7
_USUAL_TOLERANCE_PU = 1e-4
_MOST_ITERATIONS = 500
_MOST_CONTROL_ITERATIONS = 100
_NO_VOLTAGE_PU = 1e-3
_WRONG_BASE = 1.3  # A voltage this many times above or below its base casts doubt on the base.


def solve_engine(circuit: DssCircuit) -> float | None:
    """Solve without advancing the clock, and return the tolerance that was met, if any."""
    solution = circuit.Solution
    solution.MaxIterations = max(solution.MaxIterations, _MOST_ITERATIONS)
    solution.MaxControlIterations = max(solution.MaxControlIterations, _MOST_CONTROL_ITERATIONS)
    for tolerance in (_OUR_TOLERANCE_PU, _USUAL_TOLERANCE_PU):
        solution.Tolerance = tolerance
        try:
            solution.SolveSnap()
        except import_dss().DSSException:
            return None
        if solution.Converged and np.isfinite(circuit.AllBusVolts).all():
            return tolerance
    return None


def step_through(
    engine: DssEngine, mode: str, step_h: float, steps: Iterable[int]
) -> Iterator[tuple[int, bool]]:
    """Solve some steps of a daily or yearly run, and yield each with whether it has converged.

    Step 0 is at the end of the first interval, as in the engine's own runs.
    """
    solution = engine.ActiveCircuit.Solution
    control_mode = "off" if solution.ControlMode == CONTROLS_OFF else "static"
    engine.Text.Command = f"set mode={mode} controlmode={control_mode}"
    solution.StepsizeHr = step_h
    solution.Number = 1
    for step in steps:
        solution.dblHour = (step + 1) * step_h
        yield step, solve_engine(engine.ActiveCircuit) is not None
        solution.FinishTimeStep()


def solve_as_given(engine: DssEngine) -> list[str]:
    """Let the controls settle in the present state, on sound voltage bases. Return warnings."""
    circuit = engine.ActiveCircuit
    warnings = _complete_bases(engine)
    tolerance = solve_engine(circuit)
    if tolerance is not None and _has_odd_voltages(circuit):
        warnings += _correct_bases(engine)
        tolerance = solve_engine(circuit)
    if tolerance is None:
        raise InputError("the OpenDSS engine does not converge on the present state")
    if max(circuit.AllBusVmagPu) < _NO_VOLTAGE_PU:
        raise InputError(
            "no bus has a voltage in the OpenDSS engine. Is the source open, or is "
            "DefaultBaseFrequency set after `New Circuit`, so that the source has another?"
        )
    if tolerance > _OUR_TOLERANCE_PU:
        warnings.append(f"the OpenDSS engine solves the present state only to {tolerance:g} pu")
    return warnings


def voltages_by_node(circuit: DssCircuit) -> dict[str, complex]:
    """Give each node's voltage to ground, by names such as "bus.1"."""
    return dict(zip(circuit.AllNodeNames, complexes(circuit.AllBusVolts).tolist(), strict=True))


def _complete_bases(engine: DssEngine) -> list[str]:
    """Give a base voltage to each bus that has none, and return warnings."""
    circuit = engine.ActiveCircuit
    engine.Text.Command = "makebuslist"
    stated_kv = _bases_kv(circuit)
    warnings = []
    if not any(stated_kv.values()):
        engine.Text.Command = f"set voltagebases={_rated_kv(circuit)}"
        warnings.append("the script sets no voltage bases, so the rated voltages serve as them")
    if not all(stated_kv.values()):
        _set_bases(engine, stated_kv)
    return warnings


def _bases_kv(circuit: DssCircuit) -> dict[str, float]:
    """Give each bus's base voltage to ground, or 0 if it has none."""
    return {bus.Name: bus.kVBase for bus in circuit.ActiveBus}


def _rated_kv(circuit: DssCircuit) -> list[float]:
    """List the rated voltages of all sources and windings, between phases."""
    rated_kv = set()
    for source in circuit.Vsources:
        rated_kv.add(source.BasekV * (3**0.5 if source.Phases == 1 else 1))
    for transformer in circuit.Transformers:
        has_one_phase = circuit.ActiveCktElement.NumPhases == 1
        for winding in range(1, transformer.NumWindings + 1):
            transformer.Wdg = winding
            is_to_ground = has_one_phase and not transformer.IsDelta
            rated_kv.add(transformer.kV * (3**0.5 if is_to_ground else 1))
    return sorted(map(float, rated_kv))


def _set_bases(engine: DssEngine, stated_kv: dict[str, float]) -> None:
    """Let the engine choose each bus's base, unless one above 0 is stated."""
    engine.Text.Command = "calcvoltagebases"
    for name, base_kv in stated_kv.items():
        if base_kv:
            engine.Text.Command = f"setkvbase bus={quoted(name)} kvln={base_kv}"


def _has_odd_voltages(circuit: DssCircuit) -> bool:
    """Say whether a live phase is so far from 1 pu that its base may be wrong."""
    v_pu = np.array(circuit.AllBusVmagPu)
    is_low = (v_pu > _NO_VOLTAGE_PU) & (v_pu < 1 / _WRONG_BASE)
    odd_nodes = np.flatnonzero(is_low | (v_pu > _WRONG_BASE))
    names = circuit.AllNodeNames
    return any(names[node].endswith((".1", ".2", ".3")) for node in odd_nodes)


def _correct_bases(engine: DssEngine) -> list[str]:
    """Give its rated voltage to each level that `VoltageBases` forgets, and return warnings.

    The engine gives such a level the base of another one.
    """
    circuit = engine.ActiveCircuit
    stated_kv = _bases_kv(circuit)
    engine.Text.Command = f"set voltagebases={_rated_kv(circuit)}"
    engine.Text.Command = "calcvoltagebases"
    forgotten = []
    for bus in circuit.ActiveBus:
        is_live = max(bus.puVmagAngle[::2]) > 1 / _WRONG_BASE
        if is_live and not 1 / _WRONG_BASE < bus.kVBase / stated_kv[bus.Name] < _WRONG_BASE:
            forgotten.append(bus.Name)
    _set_bases(engine, stated_kv | dict.fromkeys(forgotten, 0.0))
    if not forgotten:
        return []
    return [
        f"the script has no voltage base that suits bus {listed(forgotten)}, so the rated "
        "voltage serves as one; add it to VoltageBases"
    ]
