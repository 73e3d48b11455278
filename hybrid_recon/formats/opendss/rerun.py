"""The engine's own solution of a network in other switch states, and at other loads."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from hybrid_recon.formats.opendss.commands import (
    PowerEditor,
    holding_commands,
    switching_commands,
    tap_commands,
)
from hybrid_recon.formats.opendss.running.engine import DssEngine, engine_after
from hybrid_recon.formats.opendss.running.syntax import quoted
from hybrid_recon.formats.opendss.script import GENERATION_CONTROLS, Script, model_and_script
from hybrid_recon.formats.opendss.solving import (
    CONTROLS_OFF,
    CONTROLS_WITHOUT_DELAYS,
    solve_as_given,
    solve_engine,
    step_through,
    voltages_by_node,
)
from hybrid_recon.network.network import Network
from hybrid_recon.network.phases import LoadAdmittances, NodeVoltages


class Powers(NamedTuple):
    """What the loads, the generators, the sources and the taps are set to."""

    admittances: LoadAdmittances
    source_factors: dict[str, float]  # by bus: a factor on its source's voltage
    taps: Network  # whose records have the positions from which the taps start


class EngineFlow(NamedTuple):
    """One power flow by the engine."""

    loss_kw: float
    load_kw: float
    voltage: NodeVoltages
    amperes: dict[str, float]  # by branch id: the largest phase current at its first terminal
    generation_kva: complex = 0j  # of all generators, PV and storage


def solve_at_powers(
    network: Network, all_powers: Sequence[Powers], *, controls: bool
) -> list[EngineFlow | None]:
    """Solve the network at each of some powers. None stands for no convergence."""
    _, script = model_and_script(network)
    editor = PowerEditor(network, inverters_act=controls)
    flows = []
    with _switched_engine(network, controls=controls) as engine:
        for powers in all_powers:
            _run(engine, editor.commands(powers.admittances))
            _run(engine, tap_commands(powers.taps))
            for bus, factor in powers.source_factors.items():
                for name, set_pu in script.elements.sources[bus].items():
                    engine.Text.Command = f"edit {quoted(name)} pu={factor * set_pu}"
            has_converged = solve_engine(engine.ActiveCircuit) is not None
            flows.append(_flow_in(engine, script) if has_converged else None)
    return flows


def solve_in_time(
    network: Network, mode: str, step_h: float, taps_in_rows: dict[int, Network]
) -> list[EngineFlow | None]:
    """Let the engine follow its own load shapes to each of some rows, with its controls on.

    Each row comes with the network whose records have the positions from which its taps start.
    """
    rows = list(taps_in_rows)
    model, script = model_and_script(network)
    # What storage holds, and where an inverter's control settles, depend on the hours before.
    has_memory = model.loads["stores"].any() or script.elements.controls_among(GENERATION_CONTROLS)
    steps = range(max(rows) + 1) if has_memory else sorted(rows)
    flows = {}
    with _switched_engine(network, controls=True) as engine:

        def with_taps_set() -> Iterator[int]:
            for step in steps:
                _run(engine, tap_commands(taps_in_rows.get(step, network)))
                yield step

        for step, has_converged in step_through(engine, mode, step_h, with_taps_set()):
            if has_converged and step in rows:
                flows[step] = _flow_in(engine, script)
    return [flows.get(row) for row in rows]


@contextmanager
def _switched_engine(network: Network, *, controls: bool) -> Iterator[DssEngine]:
    """Run the script, let its controls settle, and then make the network's switching."""
    _, script = model_and_script(network)
    with engine_after(script.origin.recording) as engine:
        solve_as_given(engine)
        solution = engine.ActiveCircuit.Solution
        commands = list(switching_commands(network))
        if not controls:
            solution.ControlMode = CONTROLS_OFF
            commands = [*holding_commands(network), *commands]
        elif solution.ControlMode != CONTROLS_OFF:
            solution.ControlMode = CONTROLS_WITHOUT_DELAYS
        _run(engine, commands)
        yield engine


def _run(engine: DssEngine, commands: Iterable[str]) -> None:
    for command in commands:
        engine.Text.Command = command


def _flow_in(engine: DssEngine, script: Script) -> EngineFlow | None:
    """Read the solution that the engine has just found."""
    circuit = engine.ActiveCircuit
    loss_kw = float(circuit.Losses[0]) / 1000
    if not np.isfinite(loss_kw):
        return None
    element = circuit.ActiveCktElement
    load_kw = float(sum(element.TotalPowers[0] for _ in circuit.Loads))
    generation_kva = 0j
    for elements in (circuit.Generators, circuit.PVSystems, circuit.Storages):
        generation_kva -= sum(complex(*element.TotalPowers[:2]) for _ in elements)
    voltages = voltages_by_node(circuit)
    branch_ids = [name.lower().removeprefix("line.") for name in circuit.PDElements.AllNames]
    currents_a = circuit.PDElements.AllMaxCurrents(False).tolist()
    return EngineFlow(
        loss_kw=loss_kw,
        load_kw=load_kw,
        voltage=np.array([voltages.get(name, 0j) for name in script.node_names]),
        amperes=dict(zip(branch_ids, currents_a, strict=True)),
        generation_kva=generation_kva,
    )
