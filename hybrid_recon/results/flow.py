"""The AC power flow of any state, reported in the owner's ids and units."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit, apparent_loads
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.circuit.topology import Topology, loop_of, topology_of
from hybrid_recon.engine.evaluation.evaluator import Evaluator, scanner
from hybrid_recon.engine.flow.reading import ByCase, Reading, Solved
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import LOSS, measurable
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.parsing import measures_of
from hybrid_recon.engine.study.study import Study
from hybrid_recon.results.result import Detailed, Result, Row, detail_of, known, plain

MOST_AUDITED = 12  # load cases


@dataclass(frozen=True)
class Violation:
    """A limit that fails.

    Its kind is "v_min", "v_max", "current", "transit", "unfed", "phase", "collapse", "diverged"
    or "cap".
    """

    kind: str
    id: str | None = None
    value: float | None = None
    limit: float | None = None
    row: str | None = None  # of a profile: its time, or the name of its case

    def __str__(self) -> str:
        decimals = 4 if self.kind in ("v_min", "v_max") else 1
        # As many as it takes to tell the value from its limit.
        while decimals < 12 and abs((self.value or 0) - (self.limit or 1)) < 10**-decimals:
            decimals += 1
        fault = {
            "v_min": "bus {0}: {1:.{3}f} pu is below the lower voltage limit, {2:.{4}g} pu",
            "v_max": "bus {0}: {1:.{3}f} pu is above the upper voltage limit, {2:.{4}g} pu",
            "current": "branch {0}: the current is {1:.{3}f} % of its limit",
            "transit": "branch {0}: {1:.{3}f} kW is above the transit limit, {2:g} kW",
            "collapse": "the voltage collapses: the loads draw {1:.{3}f} kW, not {2:.1f} or more",
            "cap": "{0} is {1:.8g}, above its cap of {2:.8g}",
            "unfed": "bus {0} is not fed",
            "phase": "bus {0}: a phase that is live today has no supply",
            "diverged": "the power flow diverges: the load is more than the network can carry",
        }[self.kind].format(self.id, self.value, self.limit, decimals, decimals + 2)
        if self.kind == "current" and self.limit != 100:
            fault = fault.removesuffix("limit") + f"rating, above the {self.limit:.1f} % allowed"
        return fault if self.row is None else f"in row {self.row}, {fault}"


@dataclass(frozen=True)
class ProfileRead:
    """The profile that a result is about."""

    rows: int
    hours: float
    reading: str  # how it was read
    heaviest_row: str  # Buses, branches and switching steps are shown at its loads.

    def __str__(self) -> str:
        return f"{self.rows:,} rows and {self.hours:,.6g} h: {self.reading}"


@dataclass(frozen=True, eq=False)
class FlowDetail:
    circuit: Circuit
    state: Array
    topology: Topology
    reading: Reading | None  # None if the flow diverges
    operations_before: int = 0
    by_case: ByCase | None = None  # The rest is then of the heaviest case.

    @property
    def operations(self) -> int:
        """Count the switches that differ from the owner's present state."""
        return self.operations_before + self.circuit.operations(self.state)

    @property
    def solved(self) -> Solved | None:
        if self.reading is None:
            return None
        if self.by_case and not np.isfinite(self.by_case.violation).all():
            return None
        flow = self.circuit, self.state, self.topology, self.reading
        return Solved(*flow, self.operations_before, self.by_case)


@dataclass(frozen=True, repr=False, kw_only=True)
class Flow(Result, Detailed[FlowDetail]):
    """The result of `power_flow`. What a diverged flow cannot tell is None.

    Under a profile, the loss and the load are means over time, and extremes are of all rows.
    """

    network: str
    open: tuple[str, ...]
    converged: bool
    radial: bool
    feasible: bool
    loss_kw: float | None
    load_kw: float | None  # what the loads draw at these voltages
    v_min_pu: float | None
    v_max_pu: float | None
    max_loading_percent: float | None
    max_unbalance_percent: float | None  # of a three-phase feeder
    violations: tuple[Violation, ...]
    loops: tuple[tuple[str, ...], ...]  # the branches of the first few
    unfed_buses: tuple[str, ...]
    warnings: tuple[str, ...]
    _detail: FlowDetail = field(compare=False)
    energy_loss_kwh: float | None = None
    profile: ProfileRead | None = None

    @cached_property
    def measures(self) -> dict[str, float]:
        """Each one that the network has the data for. Empty if the flow diverges."""
        return measures_of(solved) if (solved := self._detail.solved) else {}

    @cached_property
    def buses(self) -> list[Row]:
        """A row for each bus."""
        circuit, reading = self._detail.circuit, self._detail.reading
        fed = self._detail.topology.fed[circuit.node_of_bus]
        values = np.full((2, len(fed)), np.nan)
        if reading:
            values[:] = reading.v_low, reading.angle_deg
        rows: list[Row] = [
            {"bus": bus.id, "name": bus.name}
            | {"v_pu": known(v_pu), "angle_deg": known(angle), "fed": live}
            for bus, v_pu, angle, live in zip(
                circuit.network.buses, *values.tolist(), fed.tolist(), strict=True
            )
        ]
        if reading and reading.by_phase:
            numbers = np.column_stack([reading.by_phase.v_pu, 100 * reading.by_phase.unbalance])
            _add_columns(rows, ("v1_pu", "v2_pu", "v3_pu", "unbalance_percent"), numbers)
        return rows

    @cached_property
    def branches(self) -> list[Row]:
        """A row for each branch: power into its from end, and its larger end current."""
        circuit, reading = self._detail.circuit, self._detail.reading
        states = circuit.index.states_with_open(self.open)
        values = np.full((5, len(states)), np.nan)
        if reading:
            power_kva = reading.end_kva
            values[:3] = power_kva[:, 0].real, power_kva[:, 0].imag, power_kva.real.sum(axis=1)
            values[3:] = reading.amperes, 100 * reading.loading
        names = ("p_kw", "q_kvar", "loss_kw", "current_a", "loading_percent")
        rows: list[Row] = [
            {"branch": branch.id, "name": branch.name}
            | {"from_bus": branch.from_bus, "to_bus": branch.to_bus, "closed": not state}
            | dict(zip(names, map(known, numbers), strict=True))
            for branch, state, numbers in zip(
                circuit.network.branches, states, values.T.tolist(), strict=True
            )
        ]
        if reading and reading.by_phase:
            _add_columns(rows, ("current1_a", "current2_a", "current3_a"), reading.by_phase.amperes)
        return rows

    @property
    def _answer_is_no(self) -> bool:
        return not self.converged

    def to_dict(self) -> dict[str, Any]:
        rows = {"buses": self.buses, "branches": self.branches}
        return super().to_dict() | {"measures": plain(self.measures)} | rows

    def to_table(self) -> list[Row]:
        return self.buses

    def summary(self) -> str:
        if not self.converged:
            return f"{self.network}: {self.violations[0]}."
        shape = "radial" if self.radial else "meshed" if self.loops else "partly unfed"
        limits = (
            "within limits"
            if self.feasible
            else f"breaks {len(self.violations)} limit{'s' * (len(self.violations) > 1)}"
        )
        loss = "mean loss" if self.profile else "loss"
        energy = f", or {self.energy_loss_kwh:.1f} kWh," if self.energy_loss_kwh else ""
        return (
            f"{self.network} is {shape} and {limits}. The {loss} is {self.loss_kw:.3f} kW{energy} "
            f"and the lowest voltage {self.v_min_pu:.4f} pu."
        )


def _add_columns(rows: list[Row], names: tuple[str, ...], numbers: Array) -> None:
    for row, own in zip(rows, numbers.tolist(), strict=True):
        row.update(zip(names, map(known, own), strict=True))


def circuit_of(flow: Flow) -> Circuit:
    return detail_of(flow).circuit


def value_of(flow: Flow, objective: Objective) -> float | None:
    """None if the flow diverges, or the objective has no value for it."""
    solved = detail_of(flow).solved
    return known(objective.value(solved)) if solved else None


def flow_of(
    circuit: Circuit,
    state: Array,
    max_transit_kw: float = math.inf,
    operations_before: int = 0,
    deadline: float = math.inf,
) -> Flow:
    """Solve any state. The figures of a long profile stay unknown if the deadline comes first."""
    if circuit.cases:
        evaluator = scanner(circuit, measurable(circuit))
        by_case = evaluator.kept_by_case(state, lambda: compile_clock.now() > deadline)
        flows = {
            case: flow_of(circuit_in(circuit, case), state, max_transit_kw, operations_before)
            for case in cases_to_audit(by_case)
        }
        return _over_cases(by_case, flows)
    found = topology_of(circuit, state)
    reading = Evaluator(Study(circuit), cache_size=1).read(state, found)
    return _flow(circuit, state, found, reading, max_transit_kw, operations_before)


def flow_from(solved: Solved) -> Flow:
    return _flow(*solved[:4], math.inf, solved.operations_before)


def _flow(
    circuit: Circuit,
    state: Array,
    found: Topology,
    reading: Reading | None,
    max_transit_kw: float,
    operations_before: int,
) -> Flow:
    unfed = circuit.bus_ids(circuit.nodes["in_service"] & ~found.fed)
    violations = (
        violations_in(circuit, reading, max_transit_kw) if reading else [Violation("diverged")]
    )
    violations += [Violation("unfed", bus) for bus in unfed]
    loops = [
        tuple(circuit.branch(edge).id for edge in loop_of(circuit, found, extra))
        for extra in found.extra[:5]
    ]
    loops += circuit.fixed_loops[:5]
    return Flow(
        network=circuit.network.name,
        open=circuit.open_ids(state),
        converged=reading is not None,
        radial=not unfed and not loops,
        feasible=not violations,
        loss_kw=reading.loss_kw if reading else None,
        load_kw=reading.load_kw if reading else None,
        v_min_pu=lowest_voltage(reading) if reading else None,
        v_max_pu=float(np.fmax.reduce(reading.v_high, initial=0)) if reading else None,
        max_loading_percent=highest_loading_percent(reading) if reading else None,
        max_unbalance_percent=_worst_unbalance_percent(reading),
        violations=tuple(violations),
        loops=tuple(loops),
        unfed_buses=tuple(unfed),
        warnings=circuit.network.warnings + _unit_doubts(circuit, reading, found),
        _detail=FlowDetail(circuit, state.copy(), found, reading, operations_before),
    )


def cases_to_audit(by_case: ByCase) -> list[int]:
    """All of a few, or else the extreme ones. The worst come first.

    The evaluator misses only ratings inside a node, so where there are any, all cases count.
    """
    circuit, violation = by_case.circuit, np.nan_to_num(by_case.violation)
    worst = np.argsort(-violation, kind="stable").tolist()
    if len(worst) <= MOST_AUDITED or circuit.has_hidden_ratings:
        return worst
    maxima = [own.name for own in measurable(circuit) if own.is_maximum]
    extremes = [int(np.nan_to_num(by_case.totals[name]).argmax()) for name in maxima]
    broken = [case for case in worst[:MOST_AUDITED] if violation[case]]
    return list(dict.fromkeys([*broken, *extremes, cases_of(circuit).heaviest]))


def _over_cases(by_case: ByCase, flows: dict[int, Flow]) -> Flow:
    cases, totals = cases_of(by_case.circuit), by_case.totals
    shown, loss_kw = flows[cases.heaviest], known(totals[LOSS.name] @ cases.shares)
    violations = [
        replace(fault, row=cases.label(case))
        for case, flow in flows.items()
        for fault in flow.violations
        if fault.kind != "unfed"
    ]
    violations.sort(key=lambda fault: fault.kind != "diverged")
    converged, warnings = all(flow.converged for flow in flows.values()), shown.warnings
    if (broken := by_case.violation > 0)[np.setdiff1d(np.arange(len(cases)), [*flows])].any():
        rows = np.count_nonzero(broken[cases.of_row])
        warnings += (f"limits are broken in {rows:,} rows, of which only the worst are listed",)

    def worst(of: Callable[..., float], name: str) -> float | None:
        values = [getattr(flow, name) for flow in flows.values()]
        return None if None in values or loss_kw is None else of(values)

    return replace(
        shown,
        converged=converged,
        feasible=shown.feasible and not violations,
        loss_kw=loss_kw,
        energy_loss_kwh=None if loss_kw is None else loss_kw * float(cases.hours.sum()),
        load_kw=_mean_load_kw(by_case.circuit, flows) if converged else None,
        v_min_pu=worst(min, "v_min_pu"),
        v_max_pu=worst(max, "v_max_pu"),
        max_loading_percent=worst(max, "max_loading_percent"),
        max_unbalance_percent=worst(max, "max_unbalance_percent"),
        violations=(*violations, *(own for own in shown.violations if own.kind == "unfed")),
        warnings=warnings,
        profile=profile_read(by_case.circuit),
        _detail=replace(detail_of(shown), by_case=by_case),
    )


def _mean_load_kw(circuit: Circuit, flows: dict[int, Flow]) -> float | None:
    """Of a long profile, it is known only where the loads do not follow the voltage."""
    cases, fields = cases_of(circuit), cases_of(circuit).per_unit_value
    if len(flows) == len(cases):
        return float(sum(cases.shares[case] * (flow.load_kw or 0) for case, flow in flows.items()))
    if circuit.is_three_phase or fields["current_load"].nnz or fields["impedance_load"].nnz:
        return None
    fed = detail_of(flows[cases.heaviest]).topology.fed[circuit.node_of_bus]
    return KW_PER_UNIT * float(cases.shares @ cases.values @ (fields["power_load"].real @ fed))


def profile_read(circuit: Circuit) -> ProfileRead | None:
    if (cases := circuit.cases) is None:
        return None
    rows, hours = len(cases.of_row), float(cases.hours.sum())
    return ProfileRead(rows, hours, cases.profile.reading, cases.label(cases.heaviest))


def lowest_voltage(reading: Reading) -> float:
    return known(np.fmin.reduce(reading.v_low)) or 0.0


def highest_loading_percent(reading: Reading) -> float | None:
    return known(100 * np.fmax.reduce(reading.loading, initial=np.nan))


def _worst_unbalance_percent(reading: Reading | None) -> float | None:
    if reading is None or reading.by_phase is None:
        return None
    return known(100 * np.fmax.reduce(reading.by_phase.unbalance))


def violations_in(
    circuit: Circuit, reading: Reading, max_transit_kw: float = math.inf
) -> list[Violation]:
    """The limits that fail, the worst of each kind first."""
    buses, branches = circuit.network.buses, circuit.network.branches
    violations = [Violation("phase", buses[index].id) for index in reading.dead_phases]
    under = reading.undervoltage
    for index in _worst_first(under + reading.overvoltage):
        bus, limits = buses[index], reading.buses[index]
        if under[index]:
            violations.append(
                Violation("v_min", bus.id, float(reading.v_low[index]), float(limits["v_min"]))
            )
        else:
            violations.append(
                Violation("v_max", bus.id, float(reading.v_high[index]), float(limits["v_max"]))
            )
    for index in _worst_first(reading.overload):
        percent = 100 * float(reading.loading[index])
        allowed_percent = 100 * float(reading.allowed_loading[index])
        violations.append(Violation("current", branches[index].id, percent, allowed_percent))
    for edge in _worst_first(reading.excess_transit(max_transit_kw)):
        power_kw = float(reading.transit_kw[edge])
        violations.append(Violation("transit", circuit.branch(edge).id, power_kw, max_transit_kw))
    if reading.load_lost:
        violations.append(Violation("collapse", None, reading.load_kw, reading.least_load_kw))
    return violations


def _worst_first(excess: Array) -> list[int]:
    return np.argsort(-excess, kind="stable")[: np.count_nonzero(excess)].tolist()


def _unit_doubts(circuit: Circuit, reading: Reading | None, found: Topology) -> tuple[str, ...]:
    """A warning when the result is unlike any real grid's, which usually means a wrong unit."""
    served_kw = apparent_loads(circuit)[found.fed].sum() * KW_PER_UNIT
    if circuit.is_three_phase:
        return ()
    if reading is None:
        sign = "the power flow diverges"
    elif served_kw and not 1e-4 < reading.loss_kw / served_kw < 0.3:
        sign = f"the loss is {100 * reading.loss_kw / served_kw:.2g} % of the load"
    else:
        return ()
    return (f"{sign}: check the units (kW or MW, ohm or per unit) and the base voltage",)
