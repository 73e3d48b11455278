"""Our power flow of a file, held against that of the program which the file is written for."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.topology import survey
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.reading import Reading
from hybrid_recon.engine.study import Study
from hybrid_recon.engine.unbalanced.measure import measure_phases
from hybrid_recon.formats.pandapower.reader import solved_by_pandapower
from hybrid_recon.network.network import Network, phases_of, unchecked_copy
from hybrid_recon.network.phases import PhaseModel

# Far beyond either program's tolerance, and far below what could change a decision.
_VOLTAGE_PU = 2e-4
_POWER_SHARE, _POWER_KW = 1e-3, 2e-3
_CURRENT_SHARE, _CURRENT_A = 0.01, 0.5


def witnessed(network: Network) -> Network:
    """The network as it was read, with a note of any difference, which withholds its verdicts."""
    model = phases_of(network)
    found = list(_from_opendss(network, model) if model else _from_pandapower(network))
    if not found:
        return network
    program = "the OpenDSS engine" if model else "pandapower"
    difference = f"our power flow of the present state differs from that of {program}: "
    difference += "; ".join(found)
    return unchecked_copy(network, warnings=[difference], differences=[difference])


def _from_opendss(network: Network, model: PhaseModel) -> Iterator[str]:
    circuit = build_circuit(network)
    found = survey(circuit, circuit.present)
    if (ours := Evaluator(Study(circuit), cache_size=1).read(circuit.present, found)) is None:
        yield "ours diverges"
        return
    theirs = measure_phases(circuit, np.append(model.present_v, 0), model.closed, found.fed)
    yield from _in_total("the loss", ours.loss_kw, model.script.loss_kw)
    yield from _in_total("the load served", ours.load_kw, model.script.load_kw)
    buses = [bus.id for bus in network.buses]
    yield from _largest("bus", buses, _voltages(ours), _voltages(theirs), _VOLTAGE_PU, "pu")
    # Across a switch of next to no impedance, the engine's voltages tell no current.
    allowed_a = _CURRENT_A + _CURRENT_SHARE * ours.amperes[:, None]
    branches = [branch.id for branch in network.branches]
    is_told = np.array([abs(complex(b.r_ohm, b.x_ohm)) > 1e-4 for b in network.branches])[:, None]
    ours_a, theirs_a = (np.where(is_told, _currents(one), 0) for one in (ours, theirs))
    yield from _largest("branch", branches, ours_a, theirs_a, allowed_a, "A")


def _voltages(reading: Reading) -> Array:
    return np.column_stack([reading.v_low, cast(Array, reading.by_phase and reading.by_phase.v_pu)])


def _currents(reading: Reading) -> Array:
    return cast(Array, reading.by_phase and reading.by_phase.amperes)


def _from_pandapower(network: Network) -> Iterator[str]:
    if (theirs := solved_by_pandapower(network)) is None:
        return
    circuit = build_circuit(network)
    ours = Evaluator(Study(circuit), cache_size=1).read(
        circuit.present, survey(circuit, circuit.present)
    )
    if ours is None:
        yield "ours diverges"
        return
    yield from _in_total("the loss", ours.loss_kw, theirs.loss_kw)
    # A bus that only one of us supplies differs by its whole voltage.
    shared = [number for number, bus in enumerate(network.buses) if bus.id in theirs.v_pu]
    buses = [network.buses[number].id for number in shared]
    ours_pu = np.nan_to_num(ours.v_low[shared])[:, None]
    theirs_pu = np.nan_to_num([theirs.v_pu[bus] for bus in buses])[:, None]
    yield from _largest("bus", buses, ours_pu, theirs_pu, _VOLTAGE_PU, "pu")


def _in_total(what: str, ours_kw: float, theirs_kw: float) -> Iterator[str]:
    if not abs(ours_kw - theirs_kw) <= _POWER_KW + _POWER_SHARE * abs(theirs_kw):
        yield f"{what} is {ours_kw:.3f} kW against its {theirs_kw:.3f}"


def _largest(
    kind: str, ids: Sequence[str], ours: Array, theirs: Array, allowed: Array | float, unit: str
) -> Iterator[str]:
    """Each array has a row for each id."""
    excess = np.nan_to_num(abs(ours - theirs) / allowed)
    if excess.max(initial=0) > 1:
        worst = np.unravel_index(excess.argmax(), excess.shape)
        yield (
            f"the largest difference is at {kind} {ids[int(worst[0])]}, "
            f"{ours[worst]:.4f} {unit} against its {theirs[worst]:.4f}"
        )
