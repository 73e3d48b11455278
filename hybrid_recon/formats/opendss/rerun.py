"""The engine's own solution of a network in other switch states, and at other loads."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.formats.opendss.running import engine_after
from hybrid_recon.formats.opendss.state import (
    CONTROLS_OFF,
    Rerun,
    quoted,
    solve_as_given,
    solve_engine,
    step_through,
    voltages_by_node,
)
from hybrid_recon.formats.opendss.writer import islanded_buses, model_of, switching_commands
from hybrid_recon.network.network import Network
from hybrid_recon.network.phases import GROUND

_STATIC_CONTROL = 0  # the mode in which the controls act without their delays
_FIXED_STATUS = 1  # of a load that follows neither a shape nor `LoadMult`


class Powers(NamedTuple):
    """What the loads, the generators and the sources are set to."""

    admittances: NDArray[np.complex128]  # for each of the phase model's loads
    source_factors: dict[str, float]  # by bus: a factor on its source's voltage


class EngineFlow(NamedTuple):
    """One power flow by the engine."""

    loss_kw: float
    load_kw: float
    voltage: NDArray[np.complex128]  # by the phase model's node
    amperes: dict[str, float]  # by branch id: the largest phase current at its first terminal


def solve_at_powers(
    network: Network, all_powers: Sequence[Powers], *, controls: bool
) -> list[EngineFlow | None]:
    """Solve the network at each of some powers. None stands for no convergence."""
    script: Rerun = model_of(network).script
    flows = []
    with _switched_engine(network, controls=controls) as engine:
        setter = _PowerSetter(engine, network, controls=controls)
        for powers in all_powers:
            setter.apply(powers)
            has_converged = solve_engine(engine.ActiveCircuit) is not None
            flows.append(_flow_in(engine, script) if has_converged else None)
    return flows


def solve_in_time(
    network: Network, mode: str, step_h: float, rows: Sequence[int]
) -> list[EngineFlow | None]:
    """Let the engine follow its own load shapes to each of some rows, with its controls on."""
    script: Rerun = model_of(network).script
    # What storage holds, and where an inverter's control settles, depend on the hours before.
    has_memory = script.has_storage or script.generation_controls
    steps = range(max(rows) + 1) if has_memory else sorted(rows)
    flows = {}
    with _switched_engine(network, controls=True) as engine:
        for step, has_converged in step_through(engine, mode, step_h, steps):
            if has_converged and step in rows:
                flows[step] = _flow_in(engine, script)
    return [flows.get(row) for row in rows]


@contextmanager
def _switched_engine(network: Network, *, controls: bool) -> Iterator[Any]:
    """Run the script, let its controls settle, and then make the network's switching."""
    script: Rerun = model_of(network).script
    with engine_after(script.path, [], script.encoding) as (engine, *_):
        solve_as_given(engine, [])
        commands = [*_disabling_failed_sources(network, script), *switching_commands(network)]
        solution = engine.ActiveCircuit.Solution
        if not controls:
            solution.ControlMode = CONTROLS_OFF
            commands = [*script.held, *commands]
        elif solution.ControlMode != CONTROLS_OFF:
            solution.ControlMode = _STATIC_CONTROL
        for command in commands:
            engine.Text.Command = command
        yield engine


def _disabling_failed_sources(network: Network, script: Rerun) -> Iterator[str]:
    for bus in network.buses:
        if bus.kind != "source":
            for name in script.sources.get(bus.id, ()):
                yield f"disable {quoted(name)}"


def _flow_in(engine: Any, script: Rerun) -> EngineFlow | None:
    """Read the solution that the engine has just found."""
    circuit = engine.ActiveCircuit
    loss_kw = float(circuit.Losses[0]) / 1000
    if not np.isfinite(loss_kw):
        return None
    voltages = voltages_by_node(circuit)
    branches = circuit.PDElements
    ids = [name.lower().removeprefix("line.") for name in branches.AllNames]
    return EngineFlow(
        loss_kw=loss_kw,
        load_kw=float(sum(circuit.ActiveCktElement.TotalPowers[0] for _ in circuit.Loads)),
        voltage=np.array([voltages.get(name, 0j) for name in script.node_names]),
        amperes=dict(zip(ids, branches.AllMaxCurrents(False).tolist(), strict=True)),
    )


class _PowerSetter:
    """Gives the engine's loads, generators and sources other values than the script's."""

    def __init__(self, engine: Any, network: Network, *, controls: bool) -> None:
        self.engine = engine
        self.circuit = engine.ActiveCircuit
        self.model = model_of(network)
        self.script: Rerun = self.model.script
        self.inverters_act = controls and bool(self.script.generation_controls)
        self.rows_of_element: dict[str, list[int]] = defaultdict(list)
        for row, name in enumerate(self.script.load_elements):
            self.rows_of_element[name].append(row)
        self.tripped = {
            name for bus in islanded_buses(network) for name in self.script.generators.get(bus, ())
        }
        self.admittances = self.model.loads["admittance"]  # as they are set now
        self.source_pu = {source.Name: source.pu for source in self.circuit.Vsources}
        self.irradiance = {pv.Name: pv.Irradiance for pv in self.circuit.PVSystems}
        self.replaced: set[str] = set()

    def apply(self, powers: Powers) -> None:
        is_changed = ~np.isclose(powers.admittances, self.admittances, rtol=1e-9, atol=0)
        self.admittances = powers.admittances
        generates = self.model.loads["generates"]
        if is_changed[~generates].any():
            self._set_loads()
        for row in np.flatnonzero(is_changed & generates).tolist():
            self._set_generation(self.script.load_elements[row])
        for bus, factor in powers.source_factors.items():
            for name in self.script.sources[bus]:
                self._set_source(name.removeprefix("vsource."), factor)

    def _kva(self, row: int) -> complex:
        """Give the power that one phase of an element is to draw at its nominal voltage."""
        return complex(self.admittances[row].conj() * self.model.loads["base_v"][row] ** 2 / 1000)

    def _set_loads(self) -> None:
        if self.circuit.Solution.Year:  # Our powers have the growth in them already.
            self.circuit.Solution.Year = 0
        for load in self.circuit.Loads:
            if rows := self.rows_of_element.get(f"load.{load.Name}"):
                kva = self._kva(rows[0]) * self.circuit.ActiveCktElement.NumPhases
                load.Status = _FIXED_STATUS
                load.kW = kva.real
                load.kvar = kva.imag

    def _set_generation(self, name: str) -> None:
        """Change the sunshine on a controlled inverter, or put plain generators in its place."""
        if name in self.tripped:
            return
        rows = self.rows_of_element[name]
        present = self.model.loads["admittance"][rows].real.sum()
        if self.inverters_act and name.startswith("pvsystem.") and present:
            factor = self.admittances[rows].real.sum() / present
            irradiance = factor * self.irradiance[name.removeprefix("pvsystem.")]
            self.engine.Text.Command = f"edit {quoted(name)} irradiance={irradiance}"
            return
        if name not in self.replaced:
            self.replaced.add(name)
            self.engine.Text.Command = f"disable {quoted(name)}"
            for row in rows:
                self.engine.Text.Command = self._new_stand_in(row)
        for row in rows:
            kva = -self._kva(row)
            self.engine.Text.Command = f"edit {_stand_in(row)} kw={kva.real} kvar={kva.imag}"

    def _new_stand_in(self, row: int) -> str:
        """Define a one-phase generator between the nodes of one of the model's loads."""
        load = self.model.loads[row]
        nodes = (load["one"], load["other"])
        bus = self.script.node_names[max(nodes)].partition(".")[0]
        one, other = (0 if node == GROUND else self.model.phase_of_node[node] for node in nodes)
        return (
            f"new {_stand_in(row)} phases=1 bus1={quoted(f'{bus}.{one}.{other}')} status=fixed "
            f"kv={load['base_v'] / 1000} vminpu={load['v_min']} vmaxpu={load['v_max']}"
        )

    def _set_source(self, name: str, factor: float) -> None:
        sources = self.circuit.Vsources
        sources.Name = name
        sources.pu = factor * self.source_pu[name]


def _stand_in(row: int) -> str:
    return f"generator.hybrid_recon_{row}"
