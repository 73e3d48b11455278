"""`schedule`: a configuration for each period of a profile, and a bound on the whole."""

import copy
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np

from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.circuit import without_limits
from hybrid_recon.engine.graph.switching import Rules
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress, gap_percent
from hybrid_recon.engine.scoring import INFEASIBLE
from hybrid_recon.errors import InputError, require_number
from hybrid_recon.formats.studies.profiles import Period, read_profile
from hybrid_recon.network.network import Network, differences_of, require_balanced
from hybrid_recon.results.audit import audit_warnings, audited_status, objections
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.plan import Step
from hybrid_recon.results.result import Detailed, Result, Row, known, plain
from hybrid_recon.solving.goals import goal_of
from hybrid_recon.solving.limits import with_limits_as
from hybrid_recon.solving.planning import held_ids, held_warnings
from hybrid_recon.solving.running import Settings, check_method_applies, prepare, toy_circuit
from hybrid_recon.solving.schedules.load_cases import LoadCases
from hybrid_recon.solving.schedules.scheduling import Scheduler
from hybrid_recon.solving.schedules.sequencing import Terms, cheapest_sequence
from hybrid_recon.solving.steps import phase_shift_warnings, switching_steps
from hybrid_recon.tasks.read import Source, read_network

_MOST_WARNINGS_OF_STEPS = 20
_NO_LOSS_KWH = 1e-9
_AUDIT_S_PER_PERIOD, _AUDIT_S_PER_BUS = 1e-3, 1e-6


@dataclass(frozen=True)
class ScheduledPeriod:
    time: str
    hours: float
    open: tuple[str, ...]
    loss_kw: float | None
    v_min_pu: float | None
    operations: int
    steps: tuple[Step, ...]


@dataclass(frozen=True)
class ScheduleDetail:
    initial_open: tuple[str, ...]
    initial_kw: tuple[float | None, ...]  # by period, without switching
    cases: LoadCases


@dataclass(frozen=True, repr=False)
class Schedule(Result, Detailed[ScheduleDetail]):
    """The result of `schedule`. The total is the energy lost plus the cost of the operations."""

    network: str
    status: str
    periods: tuple[ScheduledPeriod, ...]
    energy_loss_kwh: float | None
    initial_energy_loss_kwh: float | None  # with no switching at all
    operations: int | None
    total_kwh: float | None
    lower_bound_kwh: float | None
    gap_percent: float | None
    infeasible_times: tuple[str, ...]
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    held: tuple[str, ...]
    _detail: ScheduleDetail = field(compare=False)

    def to_table(self) -> list[Row]:
        return [{k: v for k, v in row.items() if k != "steps"} for row in plain(self.periods)]

    def summary(self) -> str:
        if not self.periods:
            cause = (
                f": nothing keeps the limits at {self.infeasible_times[0]}"
                if self.infeasible_times
                else ""
            )
            outcome = "exists" if self.status == "infeasible" else "was found"
            return f"{self.network}: no feasible schedule {outcome}{cause}."
        unswitched = self.initial_energy_loss_kwh
        against = "" if unswitched is None else f", against {unswitched:.1f} kWh without switching"
        certainty = "This is optimal, proven within" if self.status == "optimal" else "The gap is"
        gap = (
            "Nothing is proven"
            if self.gap_percent is None
            else f"{certainty} {self.gap_percent:.3f} %"
        )
        return (
            f"{self.network}: {self.operations} operations over {len(self.periods)} periods give "
            f"a loss of {self.energy_loss_kwh:.1f} kWh{against}. {gap}."
        )


def schedule(
    network: Source,
    profile: str | Path,
    *,
    switch_cost_kwh: float = 0.0,
    max_operations: int | None = None,
    single: bool = False,
    gap: float = 0.01,
    time_limit: float = 60.0,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    limits: str = "stated",
) -> Schedule:
    """Minimise the energy lost plus a cost for each operation, over a profile table.

    `single` asks for the best one configuration for the whole profile.
    """
    require_number("--switch-cost-kwh", switch_cost_kwh, least=0)
    settings, grid = Settings(gap=gap, time_limit=time_limit), read_network(network)
    require_balanced(grid, "schedule")
    terms = Terms(
        switch_cost_kwh, goal_of(grid, max_operations=max_operations).max_operations, single
    )
    if any(bus.kind == "generator" for bus in grid.buses):
        raise InputError(f"{grid.name} has voltage-controlled generators, which schedule lacks")
    notes: list[str] = []
    periods = read_profile(
        Path(profile), grid, notes, date_order=date_order, encoding=encoding, decimal=decimal
    )
    grid = with_limits_as(grid, limits, partial(_flows_that_break_limits, periods))
    circuit = build_circuit(grid, Rules(may_return=True))
    check_method_applies(circuit, settings)
    prepare(settings, circuit.network)
    _compile()
    clock = Progress(time_limit or math.inf)
    deadline = clock.deadline + 0.03 * (time_limit or 0) + 0.5
    audit_s = (_AUDIT_S_PER_PERIOD + _AUDIT_S_PER_BUS * len(grid.buses)) * len(periods)
    clock.deadline -= min(audit_s, 0.2 * (time_limit or 0))
    hours = np.array([period.hours for period in periods])
    scheduler = Scheduler(LoadCases(circuit, periods), hours, terms, gap, clock)
    try:
        scheduler.run()
    except KeyboardInterrupt:
        clock.interrupted, deadline = True, time.perf_counter() + 1
    clock.withhold(differences_of(grid))
    if abs(clock.value) < _NO_LOSS_KWH and np.all(clock.state == circuit.present):
        clock.withhold(["no period has any loss. Were the loads and the resistances read?"])
    return _result(scheduler, periods, deadline, [*grid.warnings, *notes, *held_warnings(grid)])


@cache
def _compile() -> None:
    cases = LoadCases(toy_circuit(), [Period("0", 1.0)])
    cases.scores(cases.circuit.present[None], Progress())
    cheapest_sequence(
        np.ones((1, 1)), np.zeros((1, 1), dtype=bool), Terms(0.0, math.inf, False), 2.0, 1.0
    )


def _flows_that_break_limits(periods: list[Period], network: Network) -> Iterator[Flow]:
    cases = LoadCases(build_circuit(network), periods)
    present = cases.circuit.present
    broken = np.flatnonzero(
        np.asarray(cases.scores(present[None], Progress()))[:, 0, 0] >= INFEASIBLE
    )
    for case in broken[::-1].tolist():
        yield (flow := flow_of(cases.circuit_of(case), present))
        if cases.scale_alike and flow.converged:  # Lighter loads break nothing further.
            return


def _result(
    scheduler: Scheduler, periods: list[Period], deadline: float, warnings: list[str]
) -> Schedule:
    clock, circuit = scheduler.clock, scheduler.cases.circuit
    initial_kw = _initial_losses(scheduler, deadline)[scheduler.cases.of_period]
    rows, faults = tuple[ScheduledPeriod, ...](), []
    if clock.state is not None:
        rows = tuple(_periods(scheduler, periods, clock.state, deadline, warnings))
        faults = _objections(scheduler, clock.state, rows, deadline)
    if faults:
        rows = ()
    energy = sum(row.hours * (row.loss_kw or 0) for row in rows) if rows else None
    operations = sum(row.operations for row in rows)
    total = None if energy is None else energy + scheduler.terms.switch_cost_kwh * operations
    bound = known(min(max(clock.bound, 0), math.inf if total is None else total))
    bound = None if clock.withheld else bound
    return Schedule(
        network=circuit.network.name,
        status=audited_status(clock, scheduler.gap, faults),
        periods=rows,
        energy_loss_kwh=energy,
        initial_energy_loss_kwh=known(scheduler.hours @ initial_kw),
        operations=operations if rows else None,
        total_kwh=total,
        lower_bound_kwh=bound,
        gap_percent=gap_percent(total, bound),
        infeasible_times=tuple(periods[period].time for period in scheduler.hopeless),
        seconds=clock.seconds,
        interrupted=clock.interrupted,
        warnings=(*warnings, *audit_warnings(clock, faults)),
        held=held_ids(circuit.network),
        _detail=ScheduleDetail(
            circuit.network.open, tuple(map(known, initial_kw)), scheduler.cases
        ),
    )


def _initial_losses(scheduler: Scheduler, deadline: float) -> Array:
    """By case. A state that is meshed or breaks a limit has no score that tells its loss."""
    cases = scheduler.cases
    unlimited = copy.copy(cases)
    unlimited.circuit = without_limits(cases.circuit)
    scores = np.asarray(unlimited.scores(unlimited.circuit.present[None], Progress()))[:, 0, 0]
    for case in np.flatnonzero(scores >= INFEASIBLE).tolist():
        in_time = case < 100 or time.perf_counter() < deadline
        loss_kw = (
            flow_of(cases.circuit_of(case), cases.circuit.present).loss_kw if in_time else None
        )
        scores[case] = math.nan if loss_kw is None else loss_kw
    return scores


def _periods(
    scheduler: Scheduler, periods: list[Period], states: Array, deadline: float, warnings: list[str]
) -> Iterator[ScheduledPeriod]:
    cases, notes = scheduler.cases, list[str]()
    open_ids = cache(lambda key: cases.circuit.open_ids(np.frombuffer(key, dtype=np.int8)))
    unchecked: dict[bytes, tuple[Step, ...]] = {}
    previous = cases.circuit.present
    for period, case, state in zip(periods, cases.of_period.tolist(), states, strict=True):
        was, now, steps = previous.tobytes(), state.tobytes(), tuple[Step, ...]()
        if was != now and (steps := unchecked.get(was + now, ())) == ():
            circuit, is_late = cases.circuit_of(case), time.perf_counter() > deadline
            steps, found = switching_steps(circuit, state, deadline=deadline, start=previous)
            found += phase_shift_warnings(flow_of(circuit, previous), flow_of(circuit, state))
            notes += [f"at {period.time}, {note}" for note in found]
            unchecked |= {was + now: steps} if is_late else {}
        loss_kw, v_min_pu = scheduler.figures(state)[case].tolist()
        operations = len(set(open_ids(was)) ^ set(open_ids(now)))
        yield ScheduledPeriod(
            period.time, period.hours, open_ids(now), loss_kw, v_min_pu, operations, steps
        )
        previous = state
    warnings += notes[:_MOST_WARNINGS_OF_STEPS]
    if more := notes[_MOST_WARNINGS_OF_STEPS:]:
        warnings.append(f"{len(more)} more such warnings: see within_limits in each period's steps")


def _objections(
    scheduler: Scheduler, states: Array, rows: Sequence[ScheduledPeriod], deadline: float
) -> list[str]:
    """Audit each configuration in its heaviest period, and then other periods while time lasts.

    The evaluator has checked every period. It misses only ratings inside a node, so where
    there are any, time is no excuse.
    """
    cases, circuit = scheduler.cases, scheduler.cases.circuit
    has_hidden_ratings = np.isfinite(circuit.sections.limit[circuit.merged_couplers]).any()
    seen: set[tuple[int, tuple[str, ...]]] = set()
    audited: set[tuple[str, ...]] = set()
    for period in sorted(range(len(rows)), key=lambda period: -(rows[period].loss_kw or 0)):
        case, opened = int(cases.of_period[period]), rows[period].open
        may_skip = opened in audited and not has_hidden_ratings and time.perf_counter() > deadline
        if (case, opened) in seen or may_skip:
            continue
        seen.add((case, opened))
        audited.add(opened)
        if faults := objections(flow_of(cases.circuit_of(case), states[period])):
            return [f"at {rows[period].time}, {fault}" for fault in faults]
    return []
