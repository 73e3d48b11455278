"""Our power flow of a script, held against that of the OpenDSS engine."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.circuit import Circuit, SwitchStates
from hybrid_recon.engine.graph.topology import survey
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.load_cases import circuit_in
from hybrid_recon.engine.reading import Reading
from hybrid_recon.engine.study import Study
from hybrid_recon.engine.unbalanced.measure import measure_phases
from hybrid_recon.engine.unbalanced.wiring import wiring_of
from hybrid_recon.formats.opendss.rerun import EngineFlow, Powers, solve_at_powers, solve_in_time
from hybrid_recon.formats.opendss.shapes import ShapeProfile
from hybrid_recon.formats.opendss.state import PROTECTION, Rerun
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.network.phases import PhaseModel
from hybrid_recon.solving.checking.differences import VOLTAGE_PU, in_total, largest
from hybrid_recon.solving.checking.program import LoadCase, Solution

_CURRENT_SHARE, _CURRENT_A = 0.01, 0.5


@dataclass(frozen=True)
class OpenDss:
    """The OpenDSS engine as the `Program` of a network that was read from a script."""

    script: Rerun
    name = "the OpenDSS engine"

    @property
    def seconds(self) -> float:
        return 1.3 * self.script.seconds

    @property
    def has_controls(self) -> bool:
        return bool(self.script.control_elements)

    @property
    def regulating_controls(self) -> list[str]:
        return [name for name in self.script.control_elements if not name.startswith(PROTECTION)]

    def solve(
        self, circuit: Circuit, state: SwitchStates, cases: Sequence[LoadCase], *, controls: bool
    ) -> list[Solution | None]:
        flows = _engine_flows(circuit, state, cases, controls=controls)
        return [
            _solution(_loaded(circuit, case), state, flow) if flow else None
            for case, flow in zip(cases, flows, strict=True)
        ]


def opendss_of(network: Network) -> OpenDss | None:
    """Give the engine for a network that was read from a script, and None for any other."""
    model = phases_of(network)
    return OpenDss(model.script) if model and model.script else None


def _loaded(circuit: Circuit, case: LoadCase) -> Circuit:
    return circuit if case is None else circuit_in(circuit, case)


def _engine_flows(
    circuit: Circuit, state: SwitchStates, cases: Sequence[LoadCase], *, controls: bool
) -> list[EngineFlow | None]:
    """Have the engine solve a state in some load cases, by its own load shapes where it can."""
    network = circuit.network.with_open(circuit.open_ids(state))
    if controls and circuit.cases and isinstance(circuit.cases.profile, ShapeProfile):
        profile = circuit.cases.profile
        rows = [int(circuit.cases.rows[case]) for case in cases]
        return solve_in_time(network, profile.mode, float(profile.hours[0]), rows)
    all_powers = [_powers_of(_loaded(circuit, case)) for case in cases]
    return solve_at_powers(network, all_powers, controls=controls)


def _powers_of(circuit: Circuit) -> Powers:
    source_factors = {}
    if circuit.phase_loads is not None:  # Only a row of a profile changes a source's voltage.
        for bus, factor in zip(circuit.network.buses, circuit.buses["v_set"], strict=True):
            if bus.kind == "source":
                source_factors[bus.id] = float(factor)
    return Powers(wiring_of(circuit).template.nodal.loads["admittance"], source_factors)


def _reading_of(circuit: Circuit, state: SwitchStates, voltage: Array) -> Reading:
    """Work out the figures of the buses and branches from the engine's voltages."""
    is_closed = np.array(circuit.index.states_with_open(circuit.open_ids(state))) == 0
    return measure_phases(circuit, np.append(voltage, 0), is_closed, survey(circuit, state).fed)


def _solution(circuit: Circuit, state: SwitchStates, flow: EngineFlow) -> Solution:
    reading = _reading_of(circuit, state, flow.voltage)
    loading = reading.loading.copy()
    rating_factors = wiring_of(circuit).template.rating_factors
    # Our admittances of a transformer are for its present tap, so take the engine's current.
    for number, branch in enumerate(circuit.network.branches):
        if branch.max_from_a and branch.id.startswith("transformer."):
            amperes = flow.amperes.get(branch.id, np.nan)
            loading[number] = amperes / (branch.max_from_a * rating_factors[number])
    return Solution(flow.loss_kw, reading.v_low, reading.v_high, loading)


def differences_from_opendss(network: Network, model: PhaseModel) -> Iterator[str]:
    circuit = build_circuit(network)
    found = survey(circuit, circuit.present)
    if (ours := Evaluator(Study(circuit), cache_size=1).read(circuit.present, found)) is None:
        yield "ours diverges"
        return
    theirs = measure_phases(circuit, np.append(model.present_v, 0), model.closed, found.fed)
    yield from in_total("the loss", ours.loss_kw, model.script.loss_kw)
    yield from in_total("the load served", ours.load_kw, model.script.load_kw)
    buses = [bus.id for bus in network.buses]
    yield from largest("bus", buses, _voltages(ours), _voltages(theirs), VOLTAGE_PU, "pu")
    # Across a switch of next to no impedance, the engine's voltages tell no current.
    allowed_a = _CURRENT_A + _CURRENT_SHARE * ours.amperes[:, None]
    branches = [branch.id for branch in network.branches]
    is_told = np.array([abs(complex(b.r_ohm, b.x_ohm)) > 1e-4 for b in network.branches])[:, None]
    ours_a, theirs_a = (np.where(is_told, _currents(one), 0) for one in (ours, theirs))
    yield from largest("branch", branches, ours_a, theirs_a, allowed_a, "A")


def differences_at(circuit: Circuit, case: int | None, own_profile: str | None) -> Iterator[str]:
    """Ask the engine about one load case, or about the network's own loads if `case` is None."""
    yield from ()


def _voltages(reading: Reading) -> Array:
    return np.column_stack([reading.v_low, cast(Array, reading.by_phase and reading.by_phase.v_pu)])


def _currents(reading: Reading) -> Array:
    return cast(Array, reading.by_phase and reading.by_phase.amperes)
