"""Limits other than those stated: none at all, or moved to where a state already is.

A `Reading` has a power flow's voltages by bus and loadings by branch, and by how much each is
beyond its limit. A rating is moved by allowing a loading above 1, so the owner's figure stays.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit, alike_in_parallel
from hybrid_recon.engine.circuit.load_cases import MovedLimits, cases_of, circuit_in
from hybrid_recon.engine.circuit.topology import topology_of
from hybrid_recon.engine.evaluation.evaluator import Evaluator, scanner
from hybrid_recon.engine.flow.reading import Reading
from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.engine.study.measures import LOSS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import require_choice
from hybrid_recon.network.network import (
    Network,
    allowing_loadings,
    outage_rules_of,
    unchecked_copy,
    with_loading_limits,
)
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.results.flow import flow_of
from hybrid_recon.results.question import NO_UPPER_LIMIT_PU, NO_WORSE
from hybrid_recon.results.result import detail_of
from hybrid_recon.results.violations import Violation

LIMITS = ("stated", "no-worse", "none")
_THREE_PHASE_NOISE = 1e-6  # of a loading
_DIVERGES = f"{NO_WORSE}: the present state diverges"


def with_limits_as(network: Network, limits: str) -> Network:
    """Return the network under a choice of `--limits`, with a warning if any were moved."""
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


def with_emergency_limits(network: Network) -> Network:
    """Return the network with its limits after an outage in place of the normal ones."""
    rules = outage_rules_of(network)
    if rules.emergency_v_min_pu is not None:
        network = network.with_limits(v_min_pu=rules.emergency_v_min_pu)
    if rules.emergency_loading_percent is not None:
        shares = np.full(len(network.branches), rules.emergency_loading_percent / 100)
        network = with_loading_limits(network, shares)
    return network


def no_worse_than_now(network: Network) -> tuple[Network, int | None]:
    """Move each limit that the present state breaks to its value, and count those.

    The count is None if the present state diverges.
    """
    circuit = build_circuit(network)
    reading = detail_of(flow_of(circuit, circuit.present)).reading
    if reading is None:
        return network, None
    broken_buses = np.count_nonzero(reading.undervoltage + reading.overvoltage)
    broken_branches = np.count_nonzero(reading.overload)
    moved = moved_to(network, reading, loading_margin=_loading_noise(circuit))
    return moved, int(broken_buses + broken_branches)


def _loading_noise(circuit: Circuit) -> float:
    """Return how much two power flows of one state may differ in a loading.

    A three-phase current comes from a small difference of voltages, so it is less exact.
    """
    return _THREE_PHASE_NOISE if circuit.is_three_phase else 0.0


class _LimitSet(NamedTuple):
    """The limits of one load case. A voltage limit that stays as stated is NaN."""

    v_min_pu: Floats  # by bus
    v_max_pu: Floats
    allowed_loadings: Floats  # by branch


def no_worse_in_each_case(circuit: Circuit) -> tuple[Circuit, list[str]]:
    """Move each limit that the present state breaks in a load case, in that case alone.

    Returns the circuit with those limits, and warnings that say so.
    """
    cases = cases_of(circuit)
    topology = topology_of(circuit, circuit.present)
    unmoved = np.full(len(circuit.buses), np.nan)
    limit_sets = [_LimitSet(unmoved, unmoved, circuit.allowed_loadings)]
    set_of_case = np.zeros(len(cases), dtype=np.int64)
    warnings = []
    for case in _cases_that_may_break_limits(circuit):
        evaluator = Evaluator(Study(circuit_in(circuit, case)), cache_size=1)
        reading = evaluator.read(circuit.present, topology)
        if reading is None:
            warnings = [f"{_DIVERGES} in row {cases.label(case)}, so it moves no limit there"]
        elif reading.violation():
            set_of_case[case] = len(limit_sets)
            limit_sets.append(_limits_just_kept_by(reading, circuit))
    if not set_of_case.any():
        return circuit, warnings
    row_count = np.count_nonzero(set_of_case[cases.of_row])
    warnings.append(
        f"{NO_WORSE}: the present state breaks limits in {row_count:,} rows. In each, they were "
        "moved to its own values"
    )
    limits = MovedLimits(
        set_of_case,
        np.array([each.v_min_pu for each in limit_sets]),
        np.array([each.v_max_pu for each in limit_sets]),
        np.array([each.allowed_loadings for each in limit_sets]),
    )
    return replace(circuit, cases=replace(cases, limits=limits)), warnings


def _cases_that_may_break_limits(circuit: Circuit) -> list[int]:
    """List the load cases in which a quick scan cannot clear the present state."""
    if circuit.has_hidden_ratings:  # The scan does not see the ratings of merged couplers.
        return list(range(len(cases_of(circuit))))
    scan = scanner(circuit, [LOSS]).by_case(circuit.present, sweep_only=True)
    return np.flatnonzero(scan.violation != 0).tolist()


def _limits_just_kept_by(reading: Reading, circuit: Circuit) -> _LimitSet:
    loadings = _needed_loadings(reading, _loading_noise(circuit))
    if not circuit.is_three_phase:
        loadings = alike_in_parallel(circuit, loadings)
    return _LimitSet(
        v_min_pu=np.where(reading.undervoltage > 0, reading.v_low, np.nan),
        v_max_pu=np.where(reading.overvoltage > 0, reading.v_high, np.nan),
        allowed_loadings=loadings,
    )


def _needed_loadings(reading: Reading, margin: float | Floats) -> Floats:
    """Return the loading to allow each branch: its own and a margin, where it is overloaded."""
    return np.where(reading.overload > 0, reading.loading + margin, reading.allowed_loading)


def with_only(network: Network, kept: Violation | None) -> Network:
    """Take all voltage and current limits off a network, but for the one that `kept` breaks."""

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
    loading_margin: float | Floats = 0.0,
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
