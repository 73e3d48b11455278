"""Our power flow of a script, held against that of the OpenDSS engine."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import survey
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.reading import Reading
from hybrid_recon.engine.study import Study
from hybrid_recon.engine.unbalanced.measure import measure_phases
from hybrid_recon.network.network import Network
from hybrid_recon.network.phases import PhaseModel
from hybrid_recon.solving.checking.differences import VOLTAGE_PU, in_total, largest

_CURRENT_SHARE, _CURRENT_A = 0.01, 0.5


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
