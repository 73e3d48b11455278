"""Limits other than those stated: none at all, or moved to where a state already is."""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit, alike_in_parallel
from hybrid_recon.engine.circuit.load_cases import MovedLimits, cases_of, circuit_in
from hybrid_recon.engine.circuit.topology import topology_of
from hybrid_recon.engine.evaluation.evaluator import Evaluator, scanner
from hybrid_recon.engine.flow.reading import Reading
from hybrid_recon.engine.study.measures import LOSS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import require_choice
from hybrid_recon.network.network import Network, allowing_loadings, unchecked_copy
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.results.flow import flow_of
from hybrid_recon.results.question import NO_UPPER_LIMIT_PU, NO_WORSE
from hybrid_recon.results.result import detail_of
from hybrid_recon.results.violations import Violation

LIMITS = ("stated", "no-worse", "none")
_THREE_PHASE_NOISE = 1e-6  # of a loading
_DIVERGES = f"{NO_WORSE}: the present state diverges"


def with_limits_as(network: Network, limits: str) -> Network:
    """The network under a choice of `--limits`."""
    require_choice("--limits", limits, LIMITS)
    if limits == "none":
        return with_only(network, None)
    if limits == "stated":
        return network
    moved, count = no_worse_than_now(network)
    notes = []
    if count is None:
        notes.append(f"{_DIVERGES}, so it moves no limit")
    elif count:
        notes.append(
            f"{NO_WORSE}: the present state breaks {count} of the stated limits, "
            "which were moved to its own values"
        )
    return unchecked_copy(moved, warnings=notes)


def no_worse_than_now(network: Network) -> tuple[Network, int | None]:
    """Move each limit that the present state breaks to its value, and count those.

    The count is None if the present state diverges.
    """
    circuit = build_circuit(network)
    reading = detail_of(flow_of(circuit, circuit.present)).reading
    if reading is None:
        return network, None
    broken = reading.undervoltage + reading.overvoltage, reading.overload
    count = sum(int(np.count_nonzero(excess)) for excess in broken)
    return moved_to(network, reading, loading_margin=_loading_noise(circuit)), count


def _loading_noise(circuit: Circuit) -> float:
    """A three-phase current comes from a small difference of voltages, so it is less exact."""
    return _THREE_PHASE_NOISE if circuit.is_three_phase else 0.0


def no_worse_in_each_case(circuit: Circuit) -> tuple[Circuit, list[str]]:
    """With each limit that the present state breaks in a case moved there alone, and warnings."""
    cases = cases_of(circuit)
    margin = _loading_noise(circuit)
    broken = scanner(circuit, [LOSS]).by_case(circuit.present, sweep_only=True).violation != 0
    broken |= circuit.has_hidden_ratings
    unmoved, found = np.full(len(circuit.buses), np.nan), topology_of(circuit, circuit.present)
    sets = [(unmoved, unmoved, circuit.allowed_loadings)]
    of_case, notes = np.zeros(len(cases), dtype=np.int64), []
    for case in np.flatnonzero(broken).tolist():
        reader = Evaluator(Study(circuit_in(circuit, case)), cache_size=1)
        if (reading := reader.read(circuit.present, found)) is None:
            notes = [f"{_DIVERGES} in row {cases.label(case)}, so it moves no limit there"]
        elif reading.violation():
            of_case[case], factors = len(sets), _needed_loadings(reading, margin)
            sets.append((
                np.where(reading.undervoltage > 0, reading.v_low, np.nan),
                np.where(reading.overvoltage > 0, reading.v_high, np.nan),
                factors if circuit.is_three_phase else alike_in_parallel(circuit, factors),
            ))  # fmt: skip
    if not of_case.any():
        return circuit, notes
    notes.append(
        f"{NO_WORSE}: the present state breaks limits in "
        f"{np.count_nonzero(of_case[cases.of_row]):,} rows. In each, they were moved to its own "
        "values"
    )
    limits = MovedLimits(of_case, *map(np.array, zip(*sets, strict=True)))
    return replace(circuit, cases=replace(cases, limits=limits)), notes


def _needed_loadings(reading: Reading, margin: float | np.ndarray) -> np.ndarray:
    return np.where(reading.overload > 0, reading.loading + margin, reading.allowed_loading)


def with_only(network: Network, kept: Violation | None) -> Network:
    """The network without any voltage or current limit, but for the one that `kept` breaks."""

    def bus_limits(bus: Bus) -> Bus:
        kind = kept.kind if kept and kept.id == bus.id else None
        return replace(
            bus,
            v_min_pu=bus.v_min_pu if kind == "v_min" else 0.0,
            v_max_pu=bus.v_max_pu if kind == "v_max" else NO_UPPER_LIMIT_PU,
        )

    def rating(branch: Branch) -> Branch:
        is_kept = kept and (kept.kind, kept.id) == ("current", branch.id)
        return branch if is_kept else replace(branch, max_a=None, max_from_a=None)

    return unchecked_copy(
        network, buses=map(bus_limits, network.buses), branches=map(rating, network.branches)
    )


def moved_to(
    network: Network,
    reading: Reading,
    voltage_margin_pu: float = 0.0,
    loading_margin: float | np.ndarray = 0.0,
) -> Network:
    """Move each limit that a reading breaks to its value, and a margin beyond."""
    buses = list(network.buses)
    for index in np.flatnonzero(reading.undervoltage):
        v_pu = max(float(reading.v_low[index]) - voltage_margin_pu, 0.0)
        buses[index] = replace(buses[index], v_min_pu=v_pu)
    for index in np.flatnonzero(reading.overvoltage):
        v_pu = float(reading.v_high[index]) + voltage_margin_pu
        buses[index] = replace(buses[index], v_max_pu=v_pu)
    moved = unchecked_copy(network, buses=buses)
    return allowing_loadings(moved, _needed_loadings(reading, loading_margin))
