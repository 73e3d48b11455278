"""Compiled: the measures of the three-phase state that was solved last."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hybrid_recon.engine.balanced.sweep import squared
from hybrid_recon.engine.balanced.totals import Total
from hybrid_recon.engine.jit import inner
from hybrid_recon.engine.unbalanced.judge import is_fed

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
