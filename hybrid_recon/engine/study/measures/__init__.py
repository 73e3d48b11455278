"""What can be measured of a configuration, and so be minimised or capped.

A measure is one record in its family's file, and an entry in `MEASURES`. Its *slot* is its index
there, by which compiled code knows it. The entry also gives this package the name under which other
code imports it. See docs/architecture.md for how to add one.
"""

import copyreg
from collections.abc import Callable, Mapping
from typing import Any

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import TRANSIT_SLOT, Engine
from hybrid_recon.engine.study.measures import (
    cost,
    loading,
    reliability,
    security,
    switching,
    unbalance,
    voltage,
)
from hybrid_recon.engine.study.measures.measure import FeederTotal, Measure
from hybrid_recon.errors import InputError
from hybrid_recon.network.network import require_balanced

# The slots of the first four are constants of engine/native/layout.py. Add others at the end.
MEASURES = (
    LOSS := switching.LOSS,
    OPERATIONS := switching.OPERATIONS,
    SHED := switching.SHED,
    TRANSIT := switching.TRANSIT,
    AMP_KM := cost.AMP_KM,
    KM := cost.KM,
    ENS := reliability.ENS,
    SAIFI := reliability.SAIFI,
    SAIDI := reliability.SAIDI,
    SUM_DEVIATION := voltage.SUM_DEVIATION,
    SQUARED_DEVIATION := voltage.SQUARED_DEVIATION,
    SIGNED_DEVIATION := voltage.SIGNED_DEVIATION,
    VOLTAGE_COUNT := voltage.VOLTAGE_COUNT,
    LOAD_BALANCE := loading.LOAD_BALANCE,
    MAX_DEVIATION := voltage.MAX_DEVIATION,
    MAX_LOADING := loading.MAX_LOADING,
    INVERSE_VSI := voltage.INVERSE_VSI,
    INVERSE_V_MIN := voltage.INVERSE_V_MIN,
    V_MAX := voltage.V_MAX,
    UNBALANCE := unbalance.UNBALANCE,
    N1_UNSERVED := security.N1_UNSERVED,
)
SLOT = {measure: slot for slot, measure in enumerate(MEASURES)}
PLAIN = frozenset(MEASURES[: TRANSIT_SLOT + 1])  # These need no compiled total.


def require_data(measure: Measure, circuit: Circuit) -> None:
    """Refuse a network that has no value of a measure, and say what it lacks."""
    if measure is TRANSIT:
        require_balanced(circuit.network, f"the measure {measure.name}")
    if reason := measure.lacks(circuit):
        raise InputError(reason)


def measurable(circuit: Circuit) -> list[Measure]:
    """List the measures that have a value in each load case, and that the network has data for."""
    candidates = (LOSS, *MEASURES[len(PLAIN) :])
    return [
        measure for measure in candidates if measure.is_by_feeder and not measure.lacks(circuit)
    ]


def measure_named(name: str) -> Measure:
    """Return the measure with this name."""
    return next(measure for measure in MEASURES if measure.name == name)


def _pickled_by_name(measure: Measure) -> tuple[Any, ...]:
    """Tell pickle to send only a measure's name, since worker processes have the same records."""
    return measure_named, (measure.name,)


copyreg.pickle(Measure, _pickled_by_name)

# A compiled function of an engine and the index of the feeder that it solved last.
_FeederStep = Callable[[Engine, int], None]


@inner
def _do_nothing(engine: Engine, index: int) -> None:
    """Stand at the start of a chain of totals."""


def _followed_by(earlier: _FeederStep, slot: int, total: FeederTotal) -> _FeederStep:
    """Make a step that runs `earlier`, and then stores one more measure's total if it is wanted."""

    @inner
    def store_totals(engine: Engine, index: int) -> None:
        earlier(engine, index)
        if engine.measures[slot].is_wanted:
            feeder = engine.feeders[index]
            engine.feeder_measures[index, slot] = total(engine, feeder, feeder.size + 1)

    return store_totals


def _chained(totals: Mapping[Measure, FeederTotal | None]) -> _FeederStep:
    """Make one step that stores all these totals. Compiled code cannot loop over functions."""
    chain: _FeederStep = _do_nothing
    for measure, total in totals.items():
        if total is not None:
            chain = _followed_by(chain, SLOT[measure], total)
    return chain


# Each stores the wanted measures of the feeder that was solved last.
total_feeder = _chained({measure: measure.of_feeder for measure in MEASURES})
total_phases = _chained({measure: measure.of_phases for measure in MEASURES})
