"""Limits other than those stated: none at all, or moved to where a state already is."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.reading import Reading
from hybrid_recon.errors import require_choice
from hybrid_recon.network.network import Network, phases_of, unchecked_copy
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.results.flow import Flow, Violation, flow_of
from hybrid_recon.results.result import detail_of

LIMITS = ("stated", "no-worse", "none")
_THREE_PHASE_NOISE = 1e-6  # of a loading
NO_UPPER_LIMIT_PU = 2.0  # The proof needs some ceiling, and no grid runs near this one.


def present_flow(network: Network) -> list[Flow]:
    circuit = build_circuit(network)
    return [flow_of(circuit, circuit.present)]


def with_limits_as(
    network: Network,
    limits: str,
    present_flows: Callable[[Network], Iterable[Flow]] = present_flow,
) -> Network:
    """The network under a choice of `--limits`. A schedule has a present flow for each period."""
    require_choice("--limits", limits, LIMITS)
    if limits == "none":
        return with_only(network, None)
    if limits == "stated":
        return network
    readings = [detail_of(flow).reading for flow in present_flows(network)]
    notes = []
    if None in readings:
        notes.append("--limits no-worse: the present state diverges, so it moves no limit")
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
            f"--limits no-worse: the present state breaks {count} of the stated limits, "
            "which were moved to its own values; loadings are shares of those"
        )
    return unchecked_copy(moved, warnings=notes)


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
        needed = np.where(reading.overload > 0, reading.loading + loading_margin, 1)
        factors = np.maximum(factors, needed)
    return with_ratings_times(unchecked_copy(network, buses=buses), factors)


def with_ratings_times(network: Network, factors: float | np.ndarray) -> Network:
    def rerated(branch: Branch, factor: float) -> Branch:
        if factor == 1:
            return branch
        max_a, max_from_a = (own and own * factor for own in (branch.max_a, branch.max_from_a))
        return replace(branch, max_a=max_a, max_from_a=max_from_a)

    by_branch = np.broadcast_to(factors, len(network.branches)).tolist()
    return unchecked_copy(network, branches=map(rerated, network.branches, by_branch))
