"""A network from an OpenDSS script, with taps and capacitors where its controls leave them."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.reading.circuit import CircuitReader
from hybrid_recon.formats.opendss.running.engine import DssEngine, Recording, engine_after
from hybrid_recon.formats.opendss.running.runner import Runner, ScriptError
from hybrid_recon.formats.opendss.running.syntax import quoted
from hybrid_recon.formats.opendss.script import Script, ScriptSource, model_and_script
from hybrid_recon.formats.opendss.solving import solve_as_given
from hybrid_recon.network.network import Network, bus_kva, phases_of, unchecked_copy
from hybrid_recon.network.phases import PhaseModel
from hybrid_recon.network.records import TAP_NUMBERS

_POWER_FLOW_MODES = ("snap", "daily", "yearly", "duty", "time", "peakday")
_POWER_FIELDS = ("p_kw", "q_kvar", "gen_kw", "gen_kvar", "storage_kw", "storage_kvar")
_TAP_FIELDS = (*TAP_NUMBERS, "tap_end")


def read_opendss(path: Path, encoding: str | None) -> Network:
    """Run a script, and read the state that it leaves."""
    recording = Recording()
    try:
        with engine_after(recording) as engine:
            started = time.perf_counter()
            runner = Runner(engine, recording, encoding)
            runner.run(path)
            origin = ScriptSource(runner.files, recording, runner.spelling, runner.options)
            return _read_engine(engine, origin, runner.warnings, started)
    except ScriptError:
        raise
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_engine(
    engine: DssEngine, origin: ScriptSource, warnings: list[str], started: float
) -> Network:
    if not engine.NumCircuits:
        raise InputError("it defines no circuit")
    mode = engine.ActiveCircuit.Solution.ModeID.lower()
    if not mode.startswith(_POWER_FLOW_MODES):
        raise InputError(f"it ends in the solution mode {mode}, which is not a power flow")
    warnings = [*warnings, *solve_as_given(engine)]
    seconds = time.perf_counter() - started
    return CircuitReader(engine, warnings).network(origin, seconds)


def settled_at_load_factor(network: Network, factor: float) -> Network | None:
    """Scale the loads in a network's script, and let its controls settle on those loads.

    Returns None where that is not needed, since it has no such control, or cannot be done. The
    network's own records must then be scaled.
    """
    model = phases_of(network)
    if model is None or model.script is None or factor == 1:
        return None
    script: Script = model.script
    can_move = script.elements.regulating_controls and script.elements.stated_kva
    if not can_move or not _is_as_read(network, model):
        return None
    edits = [
        f"edit {quoted(name)} kw={factor * kva.real} kvar={factor * kva.imag}"
        for name, kva in script.elements.stated_kva.items()
    ]
    settled = _read_with_edits(script.origin, edits)
    if settled is None:
        return None
    settled_model, _ = model_and_script(settled)
    if not np.array_equal(settled_model.closed, model.closed):  # Protection has tripped.
        return None
    buses = [
        replace(bus, **{name: getattr(settled_bus, name) for name in _POWER_FIELDS})
        for bus, settled_bus in zip(network.buses, settled.buses, strict=True)
    ]
    settled_model = replace(settled_model, gangs=model.gangs, freed=model.freed)
    branches = [
        replace(branch, **{name: getattr(settled_branch, name) for name in _TAP_FIELDS})
        for branch, settled_branch in zip(network.branches, settled.branches, strict=True)
    ]
    return unchecked_copy(network, buses=buses, branches=branches, phases=settled_model)


def _is_as_read(network: Network, model: PhaseModel) -> bool:
    """Say whether a network still has its script's switch states, taps and powers."""
    if model.moved_taps(network.branches):
        return False
    closed = [branch.closed for branch in network.branches]
    return closed == model.closed.tolist() and np.array_equal(bus_kva(network), model.bus_kva)


def _read_with_edits(origin: ScriptSource, edits: list[str]) -> Network | None:
    """Read a script again with edits of its loads at its end, or return None if that fails."""
    recording = replace(origin.recording, commands=[*origin.recording.commands, *edits])
    origin = origin._replace(recording=recording, edits=(*origin.edits, *edits))
    started = time.perf_counter()
    try:
        with engine_after(recording) as engine:
            # A shape in kW would not follow the edits of its load.
            if any(shape.UseActual for shape in engine.ActiveCircuit.LoadShapes):
                return None
            return _read_engine(engine, origin, [], started)
    except InputError:
        return None
