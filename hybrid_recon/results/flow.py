"""The AC power flow of any configuration, reported in the owner's ids and units.

Under a profile, the evaluator gives a few figures for every load case (`ByCase`). Only the load
cases that matter are then solved in full, and one `Flow` sums them up.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hybrid_recon.engine.circuit.build import LOAD_PARTS
from hybrid_recon.engine.circuit.circuit import Circuit, apparent_loads
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.circuit.topology import Topology, loop_of, topology_of
from hybrid_recon.engine.evaluation.evaluator import Evaluator, scanner, taps_by_row, with_taps_set
from hybrid_recon.engine.evaluation.outages import OutageStudy
from hybrid_recon.engine.flow.reading import ByCase, Reading, SingleOutages, Solved
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.arrays import Flags, Floats, SwitchStates
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import LOSS, N1_UNSERVED, measurable
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.parsing import measures_of
from hybrid_recon.engine.study.study import Study
from hybrid_recon.network.network import tap_rules_of, tapped_branch
from hybrid_recon.network.taps import position_of
from hybrid_recon.results.describing import grid
from hybrid_recon.results.describing.description import (
    MAIN_STORY,
    Description,
    KeyFigure,
    PlottedGrid,
    Scene,
    Story,
    story_of_load_case,
)
from hybrid_recon.results.describing.load_cases import other_rows
from hybrid_recon.results.describing.outages import outage_figures
from hybrid_recon.results.describing.stories import heaviest_row, in_row
from hybrid_recon.results.question import ProfileRead, conditions_of, profile_read
from hybrid_recon.results.reliability import load_point_rows, model_if_rated, single_outage_rows
from hybrid_recon.results.result import Detailed, Result, Row, detail_of, known, plain
from hybrid_recon.results.violations import Violation, violations_in

MOST_AUDITED = 12  # load cases
_MOST_LOOPS_LISTED = 5
# A real grid's loss lies between these shares of its load.
_LEAST_LIKELY_LOSS = 1e-4
_MOST_LIKELY_LOSS = 0.3


@dataclass(frozen=True, eq=False)
class FlowDetail:
    """The engine's side of a `Flow`. Under a profile, all but `by_case` is of the heaviest row."""

    circuit: Circuit
    state: SwitchStates
    topology: Topology
    reading: Reading | None  # None if the flow diverges
    operations_before: int = 0  # that made the circuit's present state from the owner's
    by_case: ByCase | None = None
    lists_outages: bool = False  # whether its user gets N-1, which takes many more power flows

    @property
    def operations(self) -> int:
        """Count the switches that differ from the owner's present state."""
        return self.operations_before + self.circuit.operations(self.state)

    @property
    def is_fed(self) -> Flags:
        """By bus: whether it has supply."""
        return self.topology.fed[self.circuit.node_of_bus]

    @cached_property
    def single_outages(self) -> SingleOutages:
        """What stays dark after each line's outage, in the load case where that is most."""
        circuit = self.by_case.circuit if self.by_case else self.circuit
        return OutageStudy(circuit, stop=np.zeros(1, dtype=bool)).of(self.state)

    @property
    def loads_kw(self) -> Floats:
        """By bus: its active load at a voltage of 1 pu."""
        buses = self.circuit.buses
        return KW_PER_UNIT * np.sum([buses[kind].real for kind in LOAD_PARTS], axis=0)

    @property
    def solved(self) -> Solved | None:
        """The flow as measures take it, or None if it diverges in any load case."""
        if self.reading is None:
            return None
        if self.by_case and not np.isfinite(self.by_case.violation).all():
            return None
        return Solved(
            self.circuit,
            self.state,
            self.topology,
            self.reading,
            lambda: self.single_outages,
            self.operations_before,
            self.by_case,
        )

    def flow_with_open(self, opened: Iterable[str]) -> Flow:
        """Run the power flow at the same loads, with just these switches open."""
        return flow_with_open(self.circuit, opened)

    def flow_in_load_case(self, case: int, opened: Iterable[str]) -> Flow:
        """Run the power flow in one load case of the profile, with just these switches open."""
        assert self.by_case is not None
        return flow_with_open(circuit_in(self.by_case.circuit, case), opened)


@dataclass(frozen=True, repr=False, kw_only=True)
class Flow(Result, Detailed[FlowDetail]):
    """The result of `power_flow`. What a diverged flow cannot tell is None.

    Under a profile, the loss and the load are means over time, and extremes are of all rows.
    """

    network: str
    open: tuple[str, ...]
    profile: ProfileRead | None = None

    converged: bool
    radial: bool
    feasible: bool

    loss_kw: float | None
    energy_loss_kwh: float | None = None  # over the profile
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

    @cached_property
    def measures(self) -> dict[str, float]:
        """Each measure that the network has the data for. Empty if the flow diverges."""
        solved = self._detail.solved
        return measures_of(solved, with_n1=self._detail.lists_outages) if solved else {}

    @cached_property
    def taps(self) -> dict[str, list[int]]:
        """For each transformer whose tap moves, its position in each row of the profile, or one."""
        detail = self._detail
        if detail.by_case:
            return taps_by_row(detail.by_case.circuit, detail.state[np.newaxis])
        return {name: [position] for name, position in moving_taps_of(self).items()}

    @property
    def reliability_model(self) -> str | None:
        """The model of `ens`, `saifi` and `saidi`, or None without failure rates."""
        return model_if_rated(self._detail.circuit)

    @cached_property
    def load_points(self) -> list[Row]:
        """A row of reliability for each bus with load or customers, if there are failure rates."""
        solved = self._detail.solved
        return load_point_rows(solved) if solved else []

    @cached_property
    def n1_outages(self) -> list[Row] | None:
        """A row for each line whose outage cuts load off. None unless N-1 was worked out."""
        solved = self._detail.solved
        return single_outage_rows(solved) if solved and N1_UNSERVED.name in self.measures else None

    @cached_property
    def buses(self) -> list[Row]:
        """A row for each bus."""
        reading = self._detail.reading
        buses = self._detail.circuit.network.buses
        rows: list[Row] = [
            {"bus": bus.id, "name": bus.name, "v_pu": None, "angle_deg": None, "fed": is_fed}
            for bus, is_fed in zip(buses, self._detail.is_fed.tolist(), strict=True)
        ]
        if reading is None:
            return rows
        _set_column(rows, "v_pu", reading.v_low)
        _set_column(rows, "angle_deg", reading.angle_deg)
        if reading.by_phase:
            for phase, v_pu in enumerate(reading.by_phase.v_pu.T, start=1):
                _set_column(rows, f"v{phase}_pu", v_pu)
            _set_column(rows, "unbalance_percent", 100 * reading.by_phase.unbalance)
        return rows

    @cached_property
    def branches(self) -> list[Row]:
        """A row for each branch, with the power into its from end and its larger end current."""
        circuit = self._detail.circuit
        reading = self._detail.reading
        open_ends = circuit.index.states_with_open(self.open)
        rows: list[Row] = [
            {
                "branch": branch.id,
                "name": branch.name,
                "from_bus": branch.from_bus,
                "to_bus": branch.to_bus,
                "closed": not ends,
                **dict.fromkeys(("p_kw", "q_kvar", "loss_kw", "current_a", "loading_percent")),
            }
            for branch, ends in zip(circuit.network.branches, open_ends, strict=True)
        ]
        if reading is None:
            return rows
        from_end_kva = reading.end_kva[:, 0]
        _set_column(rows, "p_kw", from_end_kva.real)
        _set_column(rows, "q_kvar", from_end_kva.imag)
        _set_column(rows, "loss_kw", reading.end_kva.real.sum(axis=1))
        _set_column(rows, "current_a", reading.amperes)
        _set_column(rows, "loading_percent", 100 * reading.loading)
        if reading.by_phase:
            for phase, amperes in enumerate(reading.by_phase.amperes.T, start=1):
                _set_column(rows, f"current{phase}_a", amperes)
        return rows

    def to_dict(self) -> dict[str, Any]:
        """Give the same data that `--json` prints, with all measures, buses and branches."""
        return {
            **super().to_dict(),
            "measures": plain(self.measures),
            "taps": self.taps,
            "reliability_model": self.reliability_model,
            "load_points": self.load_points,
            "n1_outages": self.n1_outages,
            "buses": self.buses,
            "branches": self.branches,
        }

    def to_table(self) -> list[Row]:
        """Give a row for each bus."""
        return self.buses

    def summary(self) -> str:
        """Say whether the network is radial and within limits, with its loss and lowest voltage."""
        if not self.converged:
            return f"{self.network}: {self.violations[0]}."
        energy = f", or {self.energy_loss_kwh:.1f} kWh," if self.energy_loss_kwh else ""
        return (
            f"{self.network} is {self._shape()} and {self._limits_text()}. "
            f"The {loss_name(self.profile)} is {self.loss_kw:.3f} kW{energy} "
            f"and the lowest voltage {self.v_min_pu:.4f} pu."
        )

    def _shape(self) -> str:
        """Name the configuration's shape, for the summary."""
        if self.radial:
            return "radial"
        return "meshed" if self.loops else "partly unfed"

    def _limits_text(self) -> str:
        """Say how many limits are broken, for the summary."""
        if self.feasible:
            return "within limits"
        count = len(self.violations)
        return f"breaks {count} limits" if count > 1 else f"breaks {count} limit"

    @property
    def _answer_is_no(self) -> bool:
        """Whether the command line exits with status 1."""
        return not self.converged

    def _describe(self) -> Description:
        """Say what the report shows."""
        by_case = self._detail.by_case
        circuit_as_asked = by_case.circuit if by_case else self._detail.circuit
        all_rows = grid.over_all_rows(self.profile)
        load = "mean load served" if self.profile else "load served"
        return Description(
            network=self.network,
            figures=[
                KeyFigure(loss_name(self.profile), self.loss_kw, ".3f", "kW", scope=all_rows),
                KeyFigure("energy lost", self.energy_loss_kwh, ",.1f", "kWh", scope=all_rows),
                KeyFigure(load, self.load_kw or None, ".1f", "kW", scope=all_rows),
                grid.lowest_voltage_figure(self),
                grid.highest_voltage_figure(self),
                grid.worst_unbalance_figure(self),
                grid.highest_loading_figure(self),
                grid.violations_figure(self.violations, self),
                *outage_figures(self.measures),
            ],
            open=self.open,
            profile=self.profile,
            asked={self.network: conditions_of(circuit_as_asked)},
            tables=[
                grid.violations_table(self.violations, self._detail.circuit.index),
                *grid.flow_tables(self),
            ],
            stories=self._stories,
            plots=grid.plots_of_one_flow(self),
        )

    def _stories(self) -> Iterator[Story]:
        """Yield the map at the heaviest load, and then one for each load case worth showing."""
        yield self._story(MAIN_STORY, heaviest_row(self))
        for row in other_rows(self):
            yield self._story(story_of_load_case(row), row)

    def _story(self, key: str, row: str | None) -> Story:
        """Show this configuration in one row of the profile, or without a profile."""
        scene = Scene("As given", in_row(self, row), button="As given")
        return Story(key, "", [scene], load_case=row)

    def _plotted_grid(self) -> PlottedGrid:
        """Say what the plots of the network show."""
        return PlottedGrid(self._detail.circuit.network, {"": self})


def loss_name(profile: ProfileRead | None) -> str:
    """Name the loss for a reader: under a profile it is a mean over time."""
    return "mean loss" if profile else "loss"


def _set_column(rows: list[Row], name: str, values: Floats) -> None:
    """Put one value into each row, as None where it is NaN."""
    for row, value in zip(rows, values.tolist(), strict=True):
        row[name] = known(value)


def listing_outages(flow: Flow) -> Flow:
    """Give the same flow, with N-1 among its measures and its outages listed."""
    return replace(flow, _detail=replace(detail_of(flow), lists_outages=True))


def as_asked(flow: Flow, objective: Objective) -> Flow:
    """Give a flow with N-1 if an objective, or any of its caps, has that measure."""
    return listing_outages(flow) if N1_UNSERVED in objective.measures else flow


def circuit_of(flow: Flow) -> Circuit:
    """Return the circuit that a flow was run on; under a profile, that of the heaviest row."""
    return detail_of(flow).circuit


def moving_taps_of(flow: Flow) -> dict[str, int]:
    """Give the position of each tap that moves; under a profile, in the heaviest row."""
    network = circuit_of(flow).network
    return {
        name: position_of(tapped_branch(network, name)) for name in tap_rules_of(network).moving
    }


def value_of(flow: Flow, objective: Objective) -> float | None:
    """Evaluate an objective on a flow. None means that it diverges, or has no such value."""
    solved = detail_of(flow).solved
    return known(objective.value(solved)) if solved else None


def flow_with_open(circuit: Circuit, opened: Iterable[str]) -> Flow:
    """Run the power flow with just these switches open."""
    return flow_of(circuit, circuit.state_with_open(list(opened)))


def flow_of(
    circuit: Circuit,
    state: SwitchStates,
    max_transit_kw: float = math.inf,
    operations_before: int = 0,
    deadline: float = math.inf,
) -> Flow:
    """Run the power flow of any configuration, radial or not, in all of a circuit's load cases.

    A branch that carries more than `max_transit_kw` counts as a violation. `operations_before`
    led from the owner's state to the circuit's present one. The figures of a long profile stay
    unknown if the `deadline`, a time of `compile_clock`, comes first.
    """
    if circuit.cases:
        evaluator = scanner(circuit, measurable(circuit))
        by_case = evaluator.kept_by_case(state, lambda: compile_clock.now() > deadline)
        flows = {
            case: flow_of(circuit_in(circuit, case), state, max_transit_kw, operations_before)
            for case in cases_to_audit(by_case)
        }
        return _flow_over_load_cases(by_case, flows)
    circuit = with_taps_set(circuit, state)
    topology = topology_of(circuit, state)
    reading = Evaluator(Study(circuit), cache_size=1).read(state, topology)
    detail = FlowDetail(circuit, state.copy(), topology, reading, operations_before)
    return _flow_in_one_load_case(detail, max_transit_kw)


def flow_from(solved: Solved) -> Flow:
    """Report a power flow that the engine has run already."""
    detail = FlowDetail(
        solved.circuit,
        solved.state.copy(),
        solved.topology,
        solved.reading,
        solved.operations_before,
    )
    return _flow_in_one_load_case(detail, max_transit_kw=math.inf)


def _flow_in_one_load_case(detail: FlowDetail, max_transit_kw: float) -> Flow:
    """Turn the engine's reading of one load case into a `Flow`."""
    circuit = detail.circuit
    reading = detail.reading
    unfed = circuit.bus_ids(circuit.nodes["in_service"] & ~detail.topology.fed)
    if reading is None:
        violations = [Violation("diverged")]
    else:
        violations = violations_in(circuit, reading, max_transit_kw)
    violations += [Violation("unfed", bus) for bus in unfed]
    loops = _first_loops(circuit, detail.topology)
    return Flow(
        network=circuit.network.name,
        open=circuit.open_ids(detail.state),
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
        loops=loops,
        unfed_buses=tuple(unfed),
        warnings=circuit.network.warnings + _warnings_of_wrong_units(detail),
        _detail=detail,
    )


def _first_loops(circuit: Circuit, topology: Topology) -> tuple[tuple[str, ...], ...]:
    """List the branch ids of the first few closed loops, and of those that no switch can open."""
    loops = [
        tuple(circuit.branch(edge).id for edge in loop_of(circuit, topology, closing_edge))
        for closing_edge in topology.extra[:_MOST_LOOPS_LISTED]
    ]
    return (*loops, *circuit.fixed_loops[:_MOST_LOOPS_LISTED])


def _warnings_of_wrong_units(detail: FlowDetail) -> tuple[str, ...]:
    """Warn if a balanced flow is unlike any real grid's, which usually means a wrong unit."""
    if detail.circuit.is_three_phase:
        return ()
    advice = "check the units (kW or MW, ohm or per unit) and the base voltage"
    if detail.reading is None:
        return (f"the power flow diverges: {advice}",)
    loss_kw = detail.reading.loss_kw
    served_kva = apparent_loads(detail.circuit)[detail.topology.fed].sum() * KW_PER_UNIT
    if served_kva and not _LEAST_LIKELY_LOSS < loss_kw / served_kva < _MOST_LIKELY_LOSS:
        return (f"the loss is {100 * loss_kw / served_kva:.2g} % of the load: {advice}",)
    return ()


def cases_to_audit(by_case: ByCase) -> list[int]:
    """Choose the load cases to solve in full: all if they are few, or else the extreme ones.

    Those that break the limits most come first. The evaluator misses only the ratings of couplers
    inside a node, so where there are any, all load cases count.
    """
    circuit = by_case.circuit
    violation = np.nan_to_num(by_case.violation)
    worst_first = np.argsort(-violation, kind="stable").tolist()
    if len(worst_first) <= MOST_AUDITED or circuit.has_hidden_ratings:
        return worst_first
    violating = [case for case in worst_first[:MOST_AUDITED] if violation[case]]
    extreme = [
        int(np.nan_to_num(by_case.totals[measure.name]).argmax())
        for measure in measurable(circuit)
        if measure.is_maximum
    ]
    cases = cases_of(circuit)
    return list(dict.fromkeys([*violating, *extreme, cases.lossiest, cases.heaviest]))


def _flow_over_load_cases(by_case: ByCase, flows: dict[int, Flow]) -> Flow:
    """Sum a profile up in one `Flow`. `flows` has the load cases that were solved in full."""
    cases = cases_of(by_case.circuit)
    heaviest = flows[cases.heaviest]
    mean_loss_kw = known(by_case.totals[LOSS.name] @ cases.shares)
    converged = all(flow.converged for flow in flows.values())
    violations = _violations_by_row(by_case, flows)
    # The same buses are unfed in every load case, so they are listed once.
    unfed = [violation for violation in heaviest.violations if violation.kind == "unfed"]

    def extreme(choose: Callable[[list[float]], float], figure: str) -> float | None:
        values = [getattr(flow, figure) for flow in flows.values()]
        if None in values or mean_loss_kw is None:
            return None
        return choose(values)

    return replace(
        heaviest,
        converged=converged,
        feasible=heaviest.feasible and not violations,
        loss_kw=mean_loss_kw,
        energy_loss_kwh=None if mean_loss_kw is None else mean_loss_kw * float(cases.hours.sum()),
        load_kw=_mean_load_kw(by_case.circuit, flows) if converged else None,
        v_min_pu=extreme(min, "v_min_pu"),
        v_max_pu=extreme(max, "v_max_pu"),
        max_loading_percent=extreme(max, "max_loading_percent"),
        max_unbalance_percent=extreme(max, "max_unbalance_percent"),
        violations=(*violations, *unfed),
        warnings=heaviest.warnings + _warnings_of_unlisted_violations(by_case, list(flows)),
        profile=profile_read(by_case.circuit),
        _detail=replace(detail_of(heaviest), by_case=by_case),
    )


def _violations_by_row(by_case: ByCase, flows: dict[int, Flow]) -> list[Violation]:
    """List the violations that depend on the load, each with its row, and divergence first."""
    cases = cases_of(by_case.circuit)
    violations = [
        replace(violation, row=cases.label(case))
        for case, flow in flows.items()
        for violation in flow.violations
        if violation.kind != "unfed"
    ]
    return sorted(violations, key=lambda violation: violation.kind != "diverged")


def _warnings_of_unlisted_violations(by_case: ByCase, audited: list[int]) -> tuple[str, ...]:
    """Warn if limits are broken in load cases other than the `audited`, which alone are listed."""
    is_violating = by_case.violation > 0
    if not np.delete(is_violating, audited).any():
        return ()
    row_count = np.count_nonzero(is_violating[cases_of(by_case.circuit).of_row])
    return (f"limits are broken in {row_count:,} rows, of which only the worst are listed",)


def _mean_load_kw(circuit: Circuit, flows: dict[int, Flow]) -> float | None:
    """Average the load served over a profile, given the load cases that were solved in full.

    If some were not, it is known only where the loads do not depend on the voltage.
    """
    cases = cases_of(circuit)
    if len(flows) == len(cases):
        return float(sum(cases.shares[case] * (flow.load_kw or 0) for case, flow in flows.items()))
    loads = cases.per_unit_value  # by kind of load: a sparse matrix [profile column, bus]
    if circuit.is_three_phase or loads["current_load"].nnz or loads["impedance_load"].nnz:
        return None
    served_by_column = loads["power_load"].real @ detail_of(flows[cases.heaviest]).is_fed
    return KW_PER_UNIT * float(cases.shares @ cases.values @ served_by_column)


def lowest_voltage(reading: Reading) -> float:
    """Return the lowest voltage of the fed buses in pu, or 0 if none is fed."""
    return known(np.fmin.reduce(reading.v_low)) or 0.0


def highest_loading_percent(reading: Reading) -> float | None:
    """Return the highest loading of a branch, or None if none has a rating."""
    return known(100 * np.fmax.reduce(reading.loading, initial=np.nan))


def _worst_unbalance_percent(reading: Reading | None) -> float | None:
    """Return the highest voltage unbalance, or None without a converged three-phase flow."""
    if reading is None or reading.by_phase is None:
        return None
    return known(100 * np.fmax.reduce(reading.by_phase.unbalance))
