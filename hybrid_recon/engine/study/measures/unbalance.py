"""The voltage unbalance of a three-phase feeder: the negative sequence over the positive one."""

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.flow.unbalanced.judge import PhasedEngine, is_fed
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import FeederRecord
from hybrid_recon.engine.study.measures.measure import Measure

_TURN = complex(-0.5, 3**0.5 / 2)  # by 120°
_LEAST_SQUARED_VOLTS = 1e-12  # A dead bus must not divide by 0.


def _lacks_phases(circuit: Circuit) -> str | None:
    """Say that the network is balanced, or return None if it has three phases."""
    if circuit.is_three_phase:
        return None
    return f"{circuit.network.name} is balanced, so it has no unbalance"


def _unbalance_of_flow(flow: Solved) -> float:
    """Give the highest unbalance of any bus, in percent."""
    by_phase = flow.reading.by_phase
    assert by_phase is not None, "a balanced network lacks this measure"
    return 100 * np.fmax.reduce(by_phase.unbalance, initial=0)


@inner
def _unbalance_of_phases(engine: PhasedEngine, feeder: FeederRecord, row_count: int) -> float:
    """Give the highest unbalance in the state solved last, whichever way the phases turn.

    It is in percent. As a `FeederTotal` it takes a feeder and its rows, but needs only the engine.
    """
    voltage = engine.phases.nodal.voltage
    largest_squared = 0.0
    for bus in engine.phases.three_phase_buses:
        if is_fed(engine, bus.bus):
            a = voltage[bus.nodes[0]]
            b = voltage[bus.nodes[1]]
            c = voltage[bus.nodes[2]]
            forwards = squared(a + b * _TURN + c * _TURN.conjugate())
            backwards = squared(a + c * _TURN + b * _TURN.conjugate())
            positive = max(forwards, backwards, _LEAST_SQUARED_VOLTS)
            negative = min(forwards, backwards)
            largest_squared = max(largest_squared, negative / positive)
    return 100 * np.sqrt(largest_squared)


UNBALANCE = Measure(
    "unbalance",
    "%",
    help="the highest voltage unbalance of a three-phase bus",
    of_flow=_unbalance_of_flow,
    of_phases=_unbalance_of_phases,
    lacks=_lacks_phases,
    is_maximum=True,
)
