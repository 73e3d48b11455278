"""What can be measured of a configuration, and so be minimised or capped.

A measure is one record here. See docs/architecture.md for how to add one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.forest import inherit
from hybrid_recon.engine.circuit.load_cases import source_voltages
from hybrid_recon.engine.flow.balanced import totals
from hybrid_recon.engine.flow.balanced.totals import Total
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.flow.unbalanced import totals as phase_totals
from hybrid_recon.engine.flow.unbalanced.totals import over_phases
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import FIRST_MAXIMUM_SLOT, MEASURE_SLOTS, Engine
from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.network import require_balanced
from hybrid_recon.network.records import Branch

_SWITCH_OHM = 0.01  # In OpenDSS a switch is a line with less than this, and without a length.


@dataclass(frozen=True, eq=False)
class Measure:
    name: str
    unit: str
    of_flow: Callable[[Solved], float]  # what reports show
    # Its terms in the MILP, from the `Formulation`. Without them it has no bound.
    in_milp: Callable[[Any], Any] | None = None
    # Compiled: its total over the feeder in hand, and over a three-phase feeder. The sweeps and
    # the scoring have the first four measures at hand already.
    of_feeder: Total | None = None
    of_phases: Total | None = None
    lacks: Callable[[Circuit], str | None] = lambda _: None  # why a network has no value of it
    of_voltage: Callable[[Any], Any] | None = None  # if it is made of a term for each bus
    is_whole: bool = False
    is_maximum: bool = False  # over the feeders, and not a sum

    def value(self, flow: Solved) -> float:
        """Under a profile, its mean over time, or the worst row's if it is a maximum."""
        if flow.by_case is None or self.name not in flow.by_case.totals:
            return self.of_flow(flow)
        return self._over_time(flow.by_case.circuit, flow.by_case.totals[self.name])

    def at_sources_by_case(self, circuit: Circuit) -> Array:
        """Its part that no feeder holds."""
        v_pu, buses = source_voltages(circuit)
        if self.of_voltage is None or circuit.is_three_phase:
            return np.zeros(len(v_pu))
        terms = self.of_voltage(v_pu)
        return terms.max(axis=1) if self.is_maximum else terms @ buses

    def at_sources(self, circuit: Circuit) -> float:
        if self.of_voltage is None:
            return 0.0
        return self._over_time(circuit, self.at_sources_by_case(circuit))

    def _over_time(self, circuit: Circuit, by_case: Array) -> float:
        if self.is_maximum or circuit.cases is None:
            return float(by_case.max())
        return float(by_case @ circuit.cases.shares)

    def __reduce__(self) -> tuple[Any, ...]:
        """Worker processes have the same records."""
        return measure_named, (self.name,)


def _of_voltages(
    name: str, unit: str, term: Callable[[Any], Any], is_maximum: bool = False, **more: Any
) -> Measure:
    """The sum, or the maximum, of a function of each fed bus's voltage in pu."""
    return Measure(
        name,
        unit,
        lambda flow: (np.max if is_maximum else np.sum)(term(flow.voltages), initial=0),
        of_feeder=totals.over_buses(inner(term), is_maximum),
        of_phases=over_phases(inner(term), is_maximum),
        of_voltage=term,
        is_maximum=is_maximum,
        **more,
    )


def _saifi(flow: Solved) -> float:
    circuit, up = flow.circuit, flow.topology.up
    edges, failures = circuit.edges.copy(), np.zeros(len(up))
    edges["outage_hours"] = edges["failures"]  # They are passed down in the same way.
    inherit(circuit.nodes, edges, up, flow.topology.order, failures.copy(), up.copy(), failures)
    return float(failures @ circuit.nodes["customer_share"])


def _inverse_vsi(flow: Solved) -> float:
    circuit, nodes = flow.circuit, np.flatnonzero(flow.topology.up >= 0)
    v_pu, feeding = np.zeros(len(circuit.nodes)), flow.topology.up[nodes]
    v_pu[circuit.node_of_bus], edges = flow.reading.v_low, circuit.edges[feeding]
    if by_phase := flow.reading.by_phase:
        of_lines = by_phase.inverse_vsi[feeding, (edges["head"] == nodes).astype(int)]
        return float(np.fmax.reduce(of_lines, initial=0))
    received = v_pu[nodes] / np.where(edges["tail"] == nodes, edges["ratio"], 1)
    dropped = abs(edges["z"]) * flow.reading.edge_amperes[feeding] / edges["amperes"]
    return float(((received**2 - dropped**2) ** -2).max(initial=0))


def _lacks_ratings(circuit: Circuit) -> str | None:
    network, is_rated = circuit.network, circuit.sections.is_rated
    if not is_rated.any():
        return f"{network.name} has no max_a, which a loading needs"
    if hidden := [network.branches[n].id for n in circuit.merged_couplers if is_rated[n]]:
        return f"the loading of coupler {listed(hidden, 5)} on a fixed loop is not known"
    return None


def _lacks_customers(circuit: Circuit) -> str | None:
    if circuit.nodes["customer_share"].any():
        return _lacks_failure_rates(circuit)
    return f"{circuit.network.name} has no customers, which saifi and saidi need"


def _lacks_phases(circuit: Circuit) -> str | None:
    is_balanced = not circuit.is_three_phase
    return f"{circuit.network.name} is balanced, so it has no unbalance" if is_balanced else None


def _lacks_lengths(circuit: Circuit) -> str | None:
    branches, edge = circuit.network.branches, circuit.edge_of_branch
    least_ohm = _SWITCH_OHM if circuit.is_three_phase else 0.0
    lines = (
        b for b in branches if b.kind == "line" and abs(complex(b.r_ohm, b.x_ohm)) >= least_ohm
    )
    if unmeasured := [line.id for line in lines if line.length_km is None]:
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
    network = circuit.network
    column = "FaultRate" if circuit.is_three_phase else "failures_per_year"
    if not circuit.edges["failures"].any():
        return (
            f"{network.name} has no {column}, which energy not supplied, saifi and "
            "saidi need; civanlar16 and baran33 have them"
        )
    unrated = [
        branch.id
        for branch in network.branches
        if branch.failures_per_year is None and _needs_failure_rate(branch, circuit)
    ]
    if unrated:
        return (
            f"{network.name} has no {column} for branch {listed(unrated, 5)}; "
            "fill it in, with 0 for a branch that never fails"
        )
    return None


def _needs_failure_rate(branch: Branch, circuit: Circuit) -> bool:
    """Tell whether a branch is more than a switch. Of a script, only the lines' rates are read."""
    ohm = abs(complex(branch.r_ohm, branch.x_ohm))
    if circuit.is_three_phase:
        return branch.kind == "line" and ohm >= _SWITCH_OHM
    return branch.kind != "coupler" and ohm > 0


def _lacks_repair_times(circuit: Circuit) -> str | None:
    network = circuit.network
    untimed = [
        branch.id
        for branch in network.branches
        if branch.failures_per_year and branch.repair_hours is None
    ]
    if untimed:
        return (
            f"{network.name} has no repair_hours for branch {listed(untimed, 5)}, which energy "
            "not supplied and saidi need; fill in the empty cell"
        )
    return _lacks_failure_rates(circuit)


# The sweep and the scoring know the places of the first four.
MEASURES = (
    LOSS := Measure(
        "loss",
        "kW",
        lambda flow: flow.reading.loss_kw,
        lambda milp: milp.loss_kw(),
    ),
    OPERATIONS := Measure(
        "operations",
        "",
        lambda flow: flow.operations_before + flow.circuit.operations(flow.state),
        lambda milp: milp.operations(),
        is_whole=True,
    ),
    # Each bus's load counts times its priority.
    SHED := Measure(
        "shed",
        "kW",
        lambda flow: flow.circuit.nodes["worth_kw"][
            flow.circuit.to_feed & ~flow.topology.fed
        ].sum(),
        lambda milp: milp.shed_kw(),
    ),
    # The most active power that any branch delivers. It can only be capped.
    TRANSIT := Measure("transit", "kW", lambda flow: flow.reading.transit_kw.max(initial=0)),
    AMP_KM := Measure(
        "amp_km",
        "A km",
        lambda flow: flow.reading.edge_amperes @ flow.circuit.edges["length_km"],
        lambda milp: milp.of_groups("amp_km"),
        totals.amp_km,
        phase_totals.amp_km,
        lacks=_lacks_lengths,
    ),
    KM := Measure(
        "km",
        "km",
        lambda flow: flow.circuit.edges["length_km"][flow.live_edges].sum(),
        lambda milp: milp.km(),
        totals.km,
        phase_totals.km,
        lacks=_lacks_lengths,
    ),
    ENS := Measure(
        "ens",
        "MWh a year",
        lambda flow: flow.topology.outage_hours @ flow.circuit.nodes["demand_mw"],
        lambda milp: milp.in_series("demand_mw", "outage_hours"),
        totals.ens_mwh,
        totals.ens_mwh,
        lacks=_lacks_repair_times,
    ),
    SAIFI := Measure(
        "saifi",
        "a year",
        _saifi,
        lambda milp: milp.in_series("customer_share", "failures"),
        totals.saifi,
        totals.saifi,
        lacks=_lacks_customers,
    ),
    SAIDI := Measure(
        "saidi",
        "hours a year",
        lambda flow: flow.topology.outage_hours @ flow.circuit.nodes["customer_share"],
        lambda milp: milp.in_series("customer_share", "outage_hours"),
        totals.saidi,
        totals.saidi,
        lacks=lambda circuit: _lacks_customers(circuit) or _lacks_repair_times(circuit),
    ),
    SUM_DEVIATION := _of_voltages(
        "sum_deviation",
        "pu",
        lambda v: abs(1 - v),
        in_milp=lambda milp: milp.of_groups("sum_deviation"),
    ),
    SQUARED_DEVIATION := _of_voltages(
        "squared_deviation",
        "",
        lambda v: (1 - v) ** 2,
        in_milp=lambda milp: milp.of_groups("squared_deviation"),
    ),
    # For the standard deviation of the voltages.
    _of_voltages("signed_deviation", "pu", lambda v: 1 - v),
    _of_voltages("voltages", "", lambda v: 1 + 0 * v),
    LOAD_BALANCE := Measure(
        "load_balance",
        "",
        lambda flow: np.nansum(flow.reading.loading**2),
        lambda milp: milp.of_groups("load_balance"),
        totals.load_balance,
        phase_totals.load_balance,
        _lacks_ratings,
    ),
    MAX_DEVIATION := _of_voltages("max_deviation", "pu", lambda v: abs(1 - v), is_maximum=True),
    MAX_LOADING := Measure(
        "max_loading",
        "%",
        lambda flow: 100 * np.fmax.reduce(flow.reading.loading, initial=0),
        of_feeder=totals.max_loading_percent,
        of_phases=phase_totals.max_loading_percent,
        lacks=_lacks_ratings,
        is_maximum=True,
    ),
    Measure(
        "inverse_vsi",
        "",
        _inverse_vsi,
        of_feeder=totals.inverse_vsi,
        of_phases=phase_totals.inverse_vsi,
        is_maximum=True,
    ),
    # For the extreme voltages of each row of a profile.
    INVERSE_V_MIN := _of_voltages("inverse_v_min", "", lambda v: 1 / v, is_maximum=True),
    V_MAX := _of_voltages("v_max", "pu", lambda v: v, is_maximum=True),
    UNBALANCE := Measure(
        "unbalance",
        "%",
        lambda flow: 100 * np.fmax.reduce(cast(Any, flow.reading.by_phase).unbalance, initial=0),
        of_phases=phase_totals.unbalance_percent,
        lacks=_lacks_phases,
        is_maximum=True,
    ),
)
PLAIN = frozenset(MEASURES[:4])
SLOT = dict(
    zip((own for own in MEASURES if not own.is_maximum), range(FIRST_MAXIMUM_SLOT), strict=False)
)
SLOT |= zip(
    (own for own in MEASURES if own.is_maximum),
    range(FIRST_MAXIMUM_SLOT, MEASURE_SLOTS),
    strict=False,
)
assert len(SLOT) == len(MEASURES), "layout.py must give the measures more slots"


def require_data(measure: Measure, circuit: Circuit) -> None:
    if measure is TRANSIT:
        require_balanced(circuit.network, f"the measure {measure.name}")
    if reason := measure.lacks(circuit):
        raise InputError(reason)


def measurable(circuit: Circuit) -> list[Measure]:
    """Those that the loads can change, and that the network has the data for."""
    return [own for own in (LOSS, *MEASURES[len(PLAIN) :]) if not own.lacks(circuit)]


def measure_named(name: str) -> Measure:
    return next(measure for measure in MEASURES if measure.name == name)


@inner
def _nothing(engine: Engine, feeder: Any, count: int) -> None:
    pass


def _and_then(earlier: Callable[..., None], slot: int, total: Total) -> Callable[..., None]:
    @inner
    def total_up(engine: Engine, feeder: Any, count: int) -> None:
        earlier(engine, feeder, count)
        if engine.counters[0].is_wanted[slot]:
            feeder.totals[slot] = total(engine, feeder, count)

    return total_up


def _in_turn(kind: str) -> Callable[..., None]:
    """Compiled code cannot loop over functions, so each measure's calls those before it."""
    chained: Callable[..., None] = _nothing
    for measure in MEASURES:
        if (total := getattr(measure, kind)) is not None:
            chained = _and_then(chained, SLOT[measure], total)
    return chained


total_feeder, total_phases = _in_turn("of_feeder"), _in_turn("of_phases")
