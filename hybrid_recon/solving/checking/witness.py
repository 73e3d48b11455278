"""Our power flow of a file, held against that of the program which the file is written for.

That program is the witness. It solves the present state as it was read, then any changed loads,
and a few rows of a profile. A difference is noted in the network, and withholds its verdicts.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of
from hybrid_recon.network.network import (
    Network,
    bus_kva,
    differences_of,
    phases_of,
    unchecked_copy,
)
from hybrid_recon.network.profile import GENERATION, LOAD
from hybrid_recon.solving.checking import by_opendss, by_pandapower


def witnessed(network: Network) -> Network:
    """Confirm the present state of a network that has just been read."""
    if model := phases_of(network):
        differences = by_opendss.differences_from_opendss(network, model)
    else:
        differences = by_pandapower.differences_at(build_circuit(network), None, None)
    return _with_differences(network, "of the present state", differences)


def witnessed_at_changed_loads(network: Network) -> Network:
    """Confirm the present state again, if the loads or the generation are no longer the file's."""
    if differences_of(network) or not _has_changed_loads(network):
        return network
    differences = _differences_at(build_circuit(network), case=None, own_profile=None)
    return _with_differences(network, "at the changed loads", differences)


def witnessed_in_rows(circuit: Circuit, own_profile: str | None) -> Circuit:
    """Confirm the present state in a few rows of the circuit's profile.

    `own_profile` is "own" or "own-cases" if the network's file holds the profile. The witness
    then takes each row from that file, and not from what we read of it.
    """
    network = circuit.network
    for case in _telling_cases(circuit):
        if differences_of(network):
            break
        where = f"in the row {cases_of(circuit).label(case)}"
        network = _with_differences(network, where, _differences_at(circuit, case, own_profile))
    return replace(circuit, network=network)


def _telling_cases(circuit: Circuit) -> list[int]:
    """Pick the load cases with the largest flows, the most and least load, and most generation."""
    cases = cases_of(circuit)
    per_unit_value = cases.profile.per_unit_value
    load_kw = cases.values @ per_unit_value[LOAD].real.sum(axis=1)
    generation_kw = cases.values @ per_unit_value[GENERATION].real.sum(axis=1)
    picked = [cases.lossiest, load_kw.argmax(), load_kw.argmin(), generation_kw.argmax()]
    return list(dict.fromkeys(map(int, picked)))


def _has_changed_loads(network: Network) -> bool:
    if model := phases_of(network):
        return not np.array_equal(bus_kva(network), model.bus_kva)
    return by_pandapower.has_changed_loads(network)


def _differences_at(circuit: Circuit, case: int | None, own_profile: str | None) -> Iterable[str]:
    """Ask the witness about one load case, or about the network's own loads if `case` is None."""
    if circuit.is_three_phase:
        return by_opendss.differences_at(circuit, case)
    return by_pandapower.differences_at(circuit, case, own_profile)


def _with_differences(network: Network, where: str, differences: Iterable[str]) -> Network:
    """Note the differences in the network, as one warning that withholds its verdicts."""
    details = "; ".join(differences)
    if not details:
        return network
    program = "the OpenDSS engine" if phases_of(network) else "pandapower"
    sentence = f"our power flow {where} differs from that of {program}: {details}"
    return unchecked_copy(network, warnings=[sentence], differences=[sentence])
