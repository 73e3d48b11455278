"""Our power flow of a script, held against that of the OpenDSS engine."""

import cmath
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.circuit.topology import topology_of
from hybrid_recon.engine.evaluation.evaluator import Evaluator, with_taps_set
from hybrid_recon.engine.flow.reading import ByPhase, Reading
from hybrid_recon.engine.flow.unbalanced.measure import measure_phases
from hybrid_recon.engine.flow.unbalanced.wiring import admittances_in
from hybrid_recon.engine.native.arrays import Array, SwitchStates
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.opendss.rerun import EngineFlow, Powers, solve_at_powers, solve_in_time
from hybrid_recon.formats.opendss.script import GENERATION_CONTROLS, Script, model_and_script
from hybrid_recon.formats.opendss.shapes import ShapeProfile
from hybrid_recon.network.network import Network, phases_of, tap_rules_of
from hybrid_recon.network.phases import PhaseModel
from hybrid_recon.network.records import Branch
from hybrid_recon.solving.checking.differences import VOLTAGE_PU, in_total, largest
from hybrid_recon.solving.checking.program import LoadCase, Solution

# Two currents agree within this share and these amperes.
_CURRENT_SHARE = 0.01
_CURRENT_A = 0.5
_LEAST_IMPEDANCE_OHM = 1e-4


@dataclass(frozen=True)
class OpenDss:
    """The OpenDSS engine as the `Program` of a network that was read from a script."""

    script: Script
    are_controls_followed: bool  # by our own search
    name = "the OpenDSS engine"

    @property
    def seconds(self) -> float:
        return 1.3 * self.script.seconds

    @property
    def has_controls(self) -> bool:
        return bool(self.script.elements.controls or self.regulating_controls)

    @property
    def regulating_controls(self) -> list[str]:
        return [] if self.are_controls_followed else self.script.elements.regulating_controls

    def solve(
        self, circuit: Circuit, state: SwitchStates, cases: Sequence[LoadCase], *, controls: bool
    ) -> list[Solution | None]:
        loaded = {case: with_taps_set(_loaded(circuit, case), state) for case in cases}
        flows = _engine_flows(circuit, state, loaded, controls=controls)
        return [
            _solution(loaded[case], state, flow) if flow else None
            for case, flow in zip(cases, flows, strict=True)
        ]


def opendss_of(network: Network) -> OpenDss | None:
    """Give the engine for a network that was read from a script, and None for any other."""
    model = phases_of(network)
    if model is None or model.script is None:
        return None
    followed = {network.branches[number].id for number in model.followed_taps}
    return OpenDss(model.script, bool(followed) and followed <= {*tap_rules_of(network).moving})


def _loaded(circuit: Circuit, case: LoadCase) -> Circuit:
    return circuit if case is None else circuit_in(circuit, case)


def _engine_flows(
    circuit: Circuit, state: SwitchStates, loaded: dict[LoadCase, Circuit], *, controls: bool
) -> list[EngineFlow | None]:
    """Have the engine solve a state in some load cases, by its own load shapes where it can.

    `loaded` has each case's circuit, with the positions from which the taps start.
    """
    network = circuit.network.with_open(circuit.open_ids(state))
    if controls and circuit.cases and isinstance(circuit.cases.profile, ShapeProfile):
        profile = circuit.cases.profile
        rows = {int(circuit.cases.rows[case]): each.network for case, each in loaded.items()}
        return solve_in_time(network, profile.mode, float(profile.hours[0]), rows)
    all_powers = [_powers_of(each) for each in loaded.values()]
    return solve_at_powers(network, all_powers, controls=controls)


def _powers_of(circuit: Circuit) -> Powers:
    source_factors = {}
    if circuit.phase_loads is not None:  # Only a row of a profile changes a source's voltage.
        for bus, factor in zip(circuit.network.buses, circuit.buses["v_set"], strict=True):
            if bus.kind == "source":
                source_factors[bus.id] = float(factor)
    return Powers(admittances_in(circuit), source_factors, circuit.network)


def _reading_of(circuit: Circuit, state: SwitchStates, voltage: Array) -> Reading:
    """Work out the figures of the buses and branches from the engine's voltages."""
    is_closed = np.array(circuit.index.states_with_open(circuit.open_ids(state))) == 0
    return measure_phases(
        circuit, np.append(voltage, 0), is_closed, topology_of(circuit, state).fed
    )


def _solution(circuit: Circuit, state: SwitchStates, flow: EngineFlow) -> Solution:
    reading = _reading_of(circuit, state, flow.voltage)
    loading = reading.loading.copy()
    # Our admittances of a transformer are for its present tap, so take the engine's current.
    for number, branch in enumerate(circuit.network.branches):
        if branch.max_from_a and branch.id.startswith("transformer."):
            amperes = flow.amperes.get(branch.id, np.nan)
            loading[number] = amperes / branch.max_from_a
    return Solution(flow.loss_kw, reading.v_low, reading.v_high, loading)


def differences_from_opendss(network: Network, model: PhaseModel) -> Iterator[str]:
    """Say how our power flow of the present state differs from the one that the reader saw."""
    script = model.script
    theirs = EngineFlow(script.loss_kw, script.load_kw, model.present_v, amperes={})
    return _differences(build_circuit(network), theirs)


def differences_at(circuit: Circuit, case: LoadCase) -> Iterator[str]:
    """Say how our power flow of the present state in a load case differs from the engine's.

    The engine's controls run, and it follows its own load shapes if those are the profile.
    """
    if opendss_of(circuit.network) is None:
        return
    loaded = _loaded(circuit, case)
    try:
        (theirs,) = _engine_flows(circuit, circuit.present, {case: loaded}, controls=True)
    except InputError as error:
        yield f"it could not run: {error}"
        return
    if theirs is None:
        yield "it does not converge"
        return
    differences = list(_differences(with_taps_set(loaded, circuit.present), theirs))
    if differences and case is not None:
        _refuse_if_generation_is_controlled(circuit, case, theirs)
    yield from differences


def _refuse_if_generation_is_controlled(circuit: Circuit, case: int, flow: EngineFlow) -> None:
    """Refuse a profile whose generation a control overrules. `flow` has the controls running."""
    _, script = model_and_script(circuit.network)
    controls = script.elements.controls_among(GENERATION_CONTROLS)
    if not controls or isinstance(cases_of(circuit).profile, ShapeProfile):
        return
    loaded: dict[LoadCase, Circuit] = {case: _loaded(circuit, case)}
    (held,) = _engine_flows(circuit, circuit.present, loaded, controls=False)
    if held and not cmath.isclose(
        held.generation_kva, flow.generation_kva, rel_tol=0.01, abs_tol=0.1
    ):
        row = cases_of(circuit).label(case)
        raise InputError(
            f"{listed(controls)} changes the generation in the row {row}, "
            "which is modelled only for a script's own load shapes. Put the profile into the "
            "script and give --profile own, or disable the control"
        )


def _differences(circuit: Circuit, flow: EngineFlow) -> Iterator[str]:
    """Compare the loss, the load served, and each phase's voltage and current."""
    network = circuit.network
    state = circuit.present
    ours = Evaluator(Study(circuit), cache_size=1).read(state, topology_of(circuit, state))
    if ours is None:
        yield "ours diverges"
        return
    theirs = _reading_of(circuit, state, flow.voltage)
    yield from in_total("the loss", ours.loss_kw, flow.loss_kw)
    yield from in_total("the load served", ours.load_kw, flow.load_kw)

    bus_ids = [bus.id for bus in network.buses]
    yield from largest("bus", bus_ids, _voltages(ours), _voltages(theirs), VOLTAGE_PU, "pu")

    # The engine's voltages tell no current across a switch of next to no impedance, nor across a
    # transformer whose tap has moved.
    has_controls = bool(model_and_script(network)[1].elements.controls)
    is_comparable = np.array([_tells_current(b, has_controls) for b in network.branches])
    our_amperes = np.where(is_comparable[:, None], _currents(ours), 0)
    their_amperes = np.where(is_comparable[:, None], _currents(theirs), 0)
    allowed_a = _CURRENT_A + _CURRENT_SHARE * ours.amperes[:, None]
    branch_ids = [branch.id for branch in network.branches]
    yield from largest("branch", branch_ids, our_amperes, their_amperes, allowed_a, "A")


def _tells_current(branch: Branch, taps_may_move: bool) -> bool:
    if taps_may_move and branch.kind == "transformer":
        return False
    return abs(complex(branch.r_ohm, branch.x_ohm)) > _LEAST_IMPEDANCE_OHM


def _voltages(reading: Reading) -> Array:
    """Give each bus's lowest voltage, and then that of each of its phases."""
    return np.column_stack([reading.v_low, cast(ByPhase, reading.by_phase).v_pu])


def _currents(reading: Reading) -> Array:
    return cast(ByPhase, reading.by_phase).amperes
