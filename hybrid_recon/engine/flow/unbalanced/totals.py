"""Compiled: the measures of the three-phase state that was solved last.

Each has the arguments of a balanced feeder's total, of which it needs only the engine.
"""

from collections.abc import Callable

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.flow.balanced.totals import Total
from hybrid_recon.engine.flow.unbalanced.judge import Feeder, PhasedEngine, is_fed, squared_reading
from hybrid_recon.engine.native.jit import as_int, inner

_TURN = complex(-0.5, 3**0.5 / 2)  # by 120°


def over_phases(term: Callable[[float], float], is_maximum: bool) -> Total:
    """Make the sum, or the maximum, of a compiled function of each fed phase's voltage in pu."""

    @inner
    def total_of(engine: PhasedEngine, feeder: Feeder, count: int) -> float:
        voltage = engine.phases.nodal.voltage
        total = 0.0
        for band in engine.phases.bands:
            if band.is_phase and is_fed(engine, band.bus):
                volts = np.sqrt(squared(voltage[band.node] - voltage[band.reference]))
                value = term(volts * band.per_volt)
                total = max(total, value) if is_maximum else total + value
        return total

    return total_of


@inner
def km(engine: PhasedEngine, feeder: Feeder, count: int) -> float:
    """Add up the length of the closed lines that are fed."""
    total = 0.0
    for index in range(len(engine.edges)):
        if not engine.state[index] and is_fed(engine, engine.edges[index].head):
            total += engine.edges[index].length_km
    return total


@inner
def amp_km(engine: PhasedEngine, feeder: Feeder, count: int) -> float:
    """Add up each line's length times the current of the phase that carries most."""
    phases = engine.phases
    total = 0.0
    line = -1
    largest_squared = 0.0  # among the gauges of this line, which stand together
    for gauge in phases.km_gauges:
        if gauge.branch != line:
            total += np.sqrt(largest_squared)
            largest_squared = 0.0
            line = as_int(gauge.branch)
        reading = squared_reading(phases.nodal, gauge, phases.km_terms)
        largest_squared = max(largest_squared, reading)
    return total + np.sqrt(largest_squared)


@inner
def inverse_vsi(engine: PhasedEngine, feeder: Feeder, count: int) -> float:
    """Give the largest inverse voltage stability index of any phase of any line in the tree.

    The index is (|V|² - |ΔV|²)², of the voltage at the receiving end and the drop, in pu.
    """
    voltage = engine.phases.nodal.voltage
    largest = 0.0
    for span in engine.phases.spans:
        edge = engine.edges[span.edge]
        feeds_head = span.edge == engine.up[edge.head]
        if feeds_head or span.edge == engine.up[edge.tail]:
            drop = voltage[span.nodes[0]] - voltage[span.nodes[1]]
            received = voltage[span.nodes[int(feeds_head)]]
            index = ((squared(received) - squared(drop)) * span.per_volt**2) ** 2
            largest = max(largest, 1 / index)
    return largest


@inner
def load_balance(engine: PhasedEngine, feeder: Feeder, count: int) -> float:
    """Add up the squares of the branches' loadings."""
    total = 0.0
    for squared_loading in engine.phases.squared_loadings:
        total += squared_loading
    return total


@inner
def max_loading_percent(engine: PhasedEngine, feeder: Feeder, count: int) -> float:
    largest_squared = 0.0
    for squared_loading in engine.phases.squared_loadings:
        largest_squared = max(largest_squared, squared_loading)
    return 100 * np.sqrt(largest_squared)


@inner
def unbalance_percent(engine: PhasedEngine, feeder: Feeder, count: int) -> float:
    """Give the worst ratio of negative to positive sequence, whichever way the phases turn."""
    voltage = engine.phases.nodal.voltage
    largest_squared = 0.0
    for bus in engine.phases.three_phase_buses:
        if is_fed(engine, bus.bus):
            a = voltage[bus.nodes[0]]
            b = voltage[bus.nodes[1]]
            c = voltage[bus.nodes[2]]
            forwards = squared(a + b * _TURN + c * _TURN.conjugate())
            backwards = squared(a + c * _TURN + b * _TURN.conjugate())
            squared_ratio = min(forwards, backwards) / max(forwards, backwards, 1e-12)
            largest_squared = max(largest_squared, squared_ratio)
    return 100 * np.sqrt(largest_squared)
