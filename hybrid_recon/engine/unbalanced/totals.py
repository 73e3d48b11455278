"""Compiled: the measures of the three-phase state that was solved last."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.flow.balanced.totals import Total
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.unbalanced.judge import is_fed, squared_reading

_TURN = complex(-0.5, 3**0.5 / 2)


def over_phases(term: Callable[[float], float], is_maximum: bool) -> Total:
    """For a compiled function of a phase's voltage."""

    @inner
    def total_of(engine: Any, feeder: Any, count: int) -> float:
        total, voltage = 0.0, engine.phases.nodal.voltage
        for band in engine.phases.bands:
            if band.is_phase and is_fed(engine, band.bus):
                own = term(np.sqrt(squared(voltage[band.node])) * band.per_volt)
                total = max(total, own) if is_maximum else total + own
        return total

    return total_of


@inner
def km(engine: Any, feeder: Any, count: int) -> float:
    total = 0.0
    for index in range(len(engine.edges)):
        if not engine.state[index] and is_fed(engine, engine.edges[index].head):
            total += engine.edges[index].length_km
    return total


@inner
def amp_km(engine: Any, feeder: Any, count: int) -> float:
    """Each line counts with the phase that carries most."""
    phases, total, most, line = engine.phases, 0.0, 0.0, -1
    for gauge in phases.km_gauges:
        if gauge.owner != line:
            total, most, line = total + np.sqrt(most), 0.0, as_int(gauge.owner)
        most = max(most, squared_reading(phases.nodal, gauge, phases.km_terms))
    return total + np.sqrt(most)


@inner
def inverse_vsi(engine: Any, feeder: Any, count: int) -> float:
    """As on a balanced network, for each phase of each line."""
    most, voltage = 0.0, engine.phases.nodal.voltage
    for span in engine.phases.spans:
        edge, dropped = engine.edges[span.edge], voltage[span.nodes[0]] - voltage[span.nodes[1]]
        if span.edge == engine.up[edge.head] or span.edge == engine.up[edge.tail]:
            received = voltage[span.nodes[int(span.edge == engine.up[edge.head])]]
            most = max(most, 1 / ((squared(received) - squared(dropped)) * span.per_volt**2) ** 2)
    return most


@inner
def load_balance(engine: Any, feeder: Any, count: int) -> float:
    total = 0.0
    for loading in engine.phases.loadings:
        total += loading
    return total


@inner
def max_loading_percent(engine: Any, feeder: Any, count: int) -> float:
    most = 0.0
    for loading in engine.phases.loadings:
        most = max(most, loading)
    return 100 * np.sqrt(most)


@inner
def unbalance_percent(engine: Any, feeder: Any, count: int) -> float:
    """The negative sequence as a share of the positive, whichever way the phases turn."""
    most, voltage = 0.0, engine.phases.nodal.voltage
    for bus in engine.phases.three_phase_buses:
        if is_fed(engine, bus.bus):
            a, b, c = voltage[bus.nodes[0]], voltage[bus.nodes[1]], voltage[bus.nodes[2]]
            forwards = squared(a + b * _TURN + c * _TURN.conjugate())
            backwards = squared(a + c * _TURN + b * _TURN.conjugate())
            most = max(most, min(forwards, backwards) / max(forwards, backwards, 1e-12))
    return 100 * np.sqrt(most)
