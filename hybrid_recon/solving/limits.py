"""Limits other than those stated: none at all, or moved to where a state already is."""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator, scanner
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import survey
from hybrid_recon.engine.load_cases import MovedLimits, cases_of, circuit_in
from hybrid_recon.engine.measures import LOSS
from hybrid_recon.engine.reading import Reading
from hybrid_recon.engine.study import Study
from hybrid_recon.errors import require_choice
from hybrid_recon.network.network import Network, phases_of, unchecked_copy
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.results.flow import Violation, flow_of
from hybrid_recon.results.question import NO_UPPER_LIMIT_PU, NO_WORSE
from hybrid_recon.results.result import detail_of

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
    circuit = build_circuit(network)
    readings = [detail_of(flow_of(circuit, circuit.present)).reading]
    notes = []
    if None in readings:
        notes.append(f"{_DIVERGES}, so it moves no limit")
    # A three-phase current comes from a small difference of voltages, so it is less exact.
    margin = _THREE_PHASE_NOISE if phases_of(network) else 0.0
    moved = moved_to(network, [reading for reading in readings if reading], 0.0, margin)
    count = sum(
        old != new
        for pair in ((network.buses, moved.buses), (network.branches, moved.branches))
        for old, new in zip(*pair, strict=True)
    )
    if count:
        notes.append(
            f"{NO_WORSE}: the present state breaks {count} of the stated limits, "
            "which were moved to its own values; loadings are shares of those"
        )
    return unchecked_copy(moved, warnings=notes)


def no_worse_in_each_case(circuit: Circuit) -> tuple[Circuit, list[str]]:
    """With each limit that the present state breaks in a case moved there alone, and warnings."""
    cases, margin = cases_of(circuit), _THREE_PHASE_NOISE * circuit.is_three_phase
    broken = scanner(circuit, [LOSS]).by_case(circuit.present, deadline=0.0).violation != 0
    broken |= circuit.has_hidden_ratings
    unmoved, found = np.full(len(circuit.buses), np.nan), survey(circuit, circuit.present)
    sets = [(unmoved, unmoved, np.ones(len(circuit.edge_of_branch)))]
    of_case, notes = np.zeros(len(cases), dtype=np.int64), []
    for case in np.flatnonzero(broken).tolist():
        reader = Evaluator(Study(circuit_in(circuit, case)), cache_size=1)
        if (reading := reader.read(circuit.present, found)) is None:
            notes = [f"{_DIVERGES} in row {cases.label(case)}, so it moves no limit there"]
        elif reading.violation():
            of_case[case], factors = len(sets), _needed_factors(reading, margin)
            sets.append((
                np.where(reading.undervoltage > 0, reading.v_low, np.nan),
                np.where(reading.overvoltage > 0, reading.v_high, np.nan),
                factors if circuit.is_three_phase else _alike_in_parallel(circuit, factors),
            ))  # fmt: skip
    if not of_case.any():
        return circuit, notes
    notes.append(
        f"{NO_WORSE}: the present state breaks limits in "
        f"{np.count_nonzero(of_case[cases.of_row]):,} rows. In each, they were moved to its own "
        "values, and loadings are shares of those"
    )
    limits = MovedLimits(of_case, *map(np.array, zip(*sets, strict=True)))
    return replace(circuit, cases=replace(cases, limits=limits)), notes


def _needed_factors(reading: Reading, margin: float | np.ndarray) -> np.ndarray:
    return np.where(reading.overload > 0, reading.loading + margin, 1.0)


def _alike_in_parallel(circuit: Circuit, factors: np.ndarray) -> np.ndarray:
    """Fixed parallel branches share their current in fixed parts, so one factor serves them all."""
    of_edge = np.ones(len(circuit.edges) + 1)
    np.maximum.at(of_edge, circuit.edge_of_branch, factors)
    return np.where(circuit.edge_of_branch >= 0, of_edge[circuit.edge_of_branch], factors)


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
    readings: list[Reading],
    voltage_margin_pu: float = 0.0,
    loading_margin: float | np.ndarray = 0.0,
) -> Network:
    """The network with each limit that a reading breaks moved to its value, and a margin beyond."""
    buses, factors = list(network.buses), np.ones(len(network.branches))
    for reading in readings:
        for index in np.flatnonzero(reading.undervoltage):
            v_pu = max(float(reading.v_low[index]) - voltage_margin_pu, 0.0)
            buses[index] = replace(buses[index], v_min_pu=min(v_pu, buses[index].v_min_pu))
        for index in np.flatnonzero(reading.overvoltage):
            v_pu = float(reading.v_high[index]) + voltage_margin_pu
            buses[index] = replace(buses[index], v_max_pu=max(v_pu, buses[index].v_max_pu))
        factors = np.maximum(factors, _needed_factors(reading, loading_margin))
    return with_ratings_times(unchecked_copy(network, buses=buses), factors)


def with_ratings_times(network: Network, factors: float | np.ndarray) -> Network:
    def rerated(branch: Branch, factor: float) -> Branch:
        if factor == 1:
            return branch
        max_a, max_from_a = (own and own * factor for own in (branch.max_a, branch.max_from_a))
        return replace(branch, max_a=max_a, max_from_a=max_from_a)

    by_branch = np.broadcast_to(factors, len(network.branches)).tolist()
    return unchecked_copy(network, branches=map(rerated, network.branches, by_branch))
