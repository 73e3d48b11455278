"""A network's switch states as commands to run after its own script, and running them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_target, replacing
from hybrid_recon.formats.opendss.running import engine_after
from hybrid_recon.formats.opendss.state import (
    CONTROLS_OFF,
    Rerun,
    closing_commands,
    element_name,
    quoted,
    solve_as_given,
    solve_engine,
    voltages_by_node,
)
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.network import Network, bus_kva, index_of, phases_of
from hybrid_recon.network.phases import PhaseModel


class Solved(NamedTuple):
    loss_kw: float
    voltage: NDArray[np.complex128]  # by the model's node


def _model_of(network: Network) -> PhaseModel:
    model = phases_of(network)
    if model is None or model.script is None:
        raise InputError(
            f"{network.name} does not come from an OpenDSS script, so no .dss can switch it"
        )
    return model


def switching_commands(network: Network) -> Iterator[str]:
    model = _model_of(network)
    script: Rerun = model.script
    moved = [b for b, was in zip(network.branches, model.closed, strict=True) if b.closed != was]
    for branch in sorted(moved, key=lambda branch: not branch.closed):
        if ":" in branch.id and branch.kind != "line":
            raise InputError(f"{branch.id} is a third winding, so it cannot be switched")
        # Its control would put the switch back.
        yield from (f"disable {quoted(name)}" for name in script.controls.get(branch.id, ()))
        if branch.closed:
            yield from closing_commands(branch.id, script.openings[branch.id])
        else:
            yield from (f"open {element_name(branch.id)} {terminal}" for terminal in (1, 2))
    # They would trip in an island, and the engine finds no solution while they run.
    for bus in _islanded(network):
        yield from (f"disable {quoted(name)}" for name in script.generators.get(bus, ()))


def _islanded(network: Network) -> list[str]:
    number = index_of(network).bus
    ends = [(number[b.from_bus], number[b.to_bus]) for b in network.branches if b.closed]
    island = joined_groups(len(number), *np.array(ends, dtype=np.int64).reshape(-1, 2).T)
    live = {island[number[bus.id]] for bus in network.buses if bus.kind == "source"}
    return [bus.id for bus, own in zip(network.buses, island, strict=True) if own not in live]


def write_opendss(network: Network, path: Path) -> None:
    own = _model_of(network).script.path
    check_target(path, _model_of(network).script.files)
    heading = f"! Run this after {' '.join(own.name.split())}, and solve again."
    commands = "\n".join([heading, *switching_commands(network), ""])
    with replacing(path) as draft:
        draft.write_bytes(_model_of(network).script.spelling.encoded(commands))


def rerun(network: Network) -> tuple[Solved | None, Solved | None]:
    """The engine's own solution of the network: with the controls held, and then running."""
    script: Rerun = _model_of(network).script
    with engine_after(script.path, [], script.encoding) as (engine, *_):
        circuit = engine.ActiveCircuit
        solve_as_given(engine, [])
        mode, circuit.Solution.ControlMode = circuit.Solution.ControlMode, CONTROLS_OFF
        lost = [
            bus.id for bus in network.buses if bus.kind != "source" and bus.id in script.sources
        ]
        failed = [f"disable {quoted(name)}" for bus in lost for name in script.sources[bus]]
        for command in (*script.held, *failed, *switching_commands(network)):
            engine.Text.Command = command
        _scale_loads(circuit, network)
        held = _solved(circuit, script)
        circuit.Solution.ControlMode = mode
        return held, _solved(circuit, script)


def _scale_loads(circuit: Any, network: Network) -> None:
    now, read, index = bus_kva(network), _model_of(network).bus_kva, index_of(network).bus
    if not np.allclose(now[:, 1], read[:, 1]):
        raise InputError("its generation has been scaled")
    if ((now[:, 0].imag != 0) & (read[:, 0].imag == 0)).any():
        raise InputError("a load has been given reactive power")
    for load in () if np.allclose(now, read) else circuit.Loads:
        bus = index[circuit.ActiveCktElement.BusNames[0].partition(".")[0].lower()]
        new, old = now[bus, 0], read[bus, 0]
        kw, kvar = load.kW * new.real / (old.real or 1), load.kvar * new.imag / (old.imag or 1)
        load.kW, load.kvar = kw, kvar


def _solved(circuit: Any, script: Rerun) -> Solved | None:
    if solve_engine(circuit) is None or not np.isfinite(circuit.Losses[0]):
        return None
    voltages = voltages_by_node(circuit)
    return Solved(
        float(circuit.Losses[0]) / 1000,
        np.array([voltages.get(name, 0j) for name in script.node_names]),
    )
