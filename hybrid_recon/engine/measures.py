"""What can be measured of a configuration, and so be minimised or capped.

A measure is one record here. See docs/architecture.md for how to add one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_recon.engine.balanced.sweep import squared
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.jit import inner
from hybrid_recon.engine.layout import Engine
from hybrid_recon.engine.reading import Solved
from hybrid_recon.errors import listed


@dataclass(frozen=True)
class Measure:
    name: str
    unit: str
    of_flow: Callable[[Solved], float]  # what reports show
    # Its terms in the MILP, from the `Formulation`. Without them it has no bound.
    in_milp: Callable[[Any], Any] | None = None
    # Compiled: its sum over the first rows of the feeder in hand. The sweep and the scoring
    # have those without one at hand already.
    of_feeder: Callable[[Engine, int], float] | None = None
    lacks: Callable[[Circuit], str | None] = lambda _: None  # why a network has no value of it
    is_whole: bool = False
    takes_three_phases: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Worker processes have the same records."""
        return measure_named, (self.name,)


@inner
def _amp_km(engine: Engine, count: int) -> float:
    total = 0.0
    for row in engine.rows[1:count]:
        edge, current = engine.edges[row.edge], engine.places[row.node].current
        total += np.sqrt(squared(current)) * edge.amperes * edge.length_km
    return total


@inner
def _km(engine: Engine, count: int) -> float:
    total = 0.0
    for row in engine.rows[1:count]:
        total += engine.edges[row.edge].length_km
    return total


@inner
def _ens_mwh(engine: Engine, count: int) -> float:
    total = 0.0
    for row in engine.rows[1:count]:
        total += row.outage_hours * engine.nodes[row.node].demand_mw
    return total


def _lacks_lengths(circuit: Circuit) -> str | None:
    branches, edge = circuit.network.branches, circuit.edge_of_branch
    if unmeasured := [b.id for b in branches if b.kind == "line" and b.length_km is None]:
        name, ids = circuit.network.name, listed(unmeasured, 5)
        return f"--objective cost needs length_km, which {name} lacks for branch {ids}"
    merged = (edge >= 0) & (np.bincount(edge + 1)[edge + 1] > 1)
    merged[circuit.merged_couplers] = True
    if priced := [branches[n].id for n in np.flatnonzero(merged) if branches[n].length_km]:
        return (
            f"--objective cost cannot price branch {listed(priced, 5)}, which runs in parallel "
            "with others; leave its length_km empty"
        )
    return None


def _lacks_failure_rates(circuit: Circuit) -> str | None:
    if circuit.edges["outage_hours"].any():
        return None
    return (
        f"{circuit.network.name} has no failures_per_year, which energy not supplied needs; "
        "civanlar16 and baran33 have them"
    )


# The sweep and the scoring know the places of the first four.
MEASURES = (
    LOSS := Measure(
        "loss",
        "kW",
        lambda flow: flow.reading.loss_kw,
        lambda milp: milp.loss_kw(),
        takes_three_phases=True,
    ),
    OPERATIONS := Measure(
        "operations",
        "",
        lambda flow: flow.circuit.operations(flow.state),
        lambda milp: milp.operations(),
        is_whole=True,
        takes_three_phases=True,
    ),
    # Each bus's load counts times its priority.
    SHED := Measure(
        "shed",
        "kW",
        lambda flow: flow.circuit.nodes["worth_kw"][flow.circuit.to_feed & ~flow.survey.fed].sum(),
        lambda milp: milp.shed_kw(),
        takes_three_phases=True,
    ),
    # The most active power that any branch delivers. It can only be capped.
    TRANSIT := Measure("transit", "kW", lambda flow: flow.reading.transit_kw.max(initial=0)),
    AMP_KM := Measure(
        "amp_km",
        "A km",
        lambda flow: flow.reading.edge_amperes @ flow.circuit.edges["length_km"],
        lambda milp: milp.amp_km(),
        _amp_km,
        _lacks_lengths,
    ),
    KM := Measure(
        "km",
        "km",
        lambda flow: flow.circuit.edges["length_km"][flow.live_edges].sum(),
        lambda milp: milp.km(),
        _km,
        _lacks_lengths,
    ),
    ENS := Measure(
        "ens",
        "MWh a year",
        lambda flow: flow.survey.outage_hours @ flow.circuit.nodes["demand_mw"],
        lambda milp: milp.ens_mwh(),
        _ens_mwh,
        _lacks_failure_rates,
    ),
)
ENS_SLOT = MEASURES.index(ENS)


def measure_named(name: str) -> Measure:
    return next(measure for measure in MEASURES if measure.name == name)


@inner
def _nothing(engine: Engine, feeder: Any, count: int) -> None:
    pass


def _and_then(earlier: Callable[..., None], slot: int, of_feeder: Any) -> Callable[..., None]:
    @inner
    def total_up(engine: Engine, feeder: Any, count: int) -> None:
        earlier(engine, feeder, count)
        if engine.books[0].is_wanted[slot]:
            feeder.totals[slot] = of_feeder(engine, count)

    return total_up


# Compiled code cannot loop over functions, so each measure's calls those before it.
total_measures: Callable[..., None] = _nothing
for _slot, _measure in enumerate(MEASURES):
    if _measure.of_feeder is not None:
        total_measures = _and_then(total_measures, _slot, _measure.of_feeder)
