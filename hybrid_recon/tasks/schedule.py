"""`schedule`: a configuration for each period of a profile, and a bound on the whole."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import cast

import numpy as np

from hybrid_recon.engine.balanced.profile import profile_scores
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.circuit import without_limits
from hybrid_recon.engine.graph.switching import Rules
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.load_cases import LoadCases
from hybrid_recon.engine.measures import LOSS, OPERATIONS
from hybrid_recon.engine.progress import gap_percent
from hybrid_recon.engine.scoring import INFEASIBLE
from hybrid_recon.engine.study import Study
from hybrid_recon.errors import require_number
from hybrid_recon.formats.studies.profiles import read_profile
from hybrid_recon.network.network import Network
from hybrid_recon.results.audit import audit_warnings, audited_status, objections
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.plan import Step
from hybrid_recon.results.result import Detailed, Result, Row, known, plain
from hybrid_recon.solving.limits import with_limits_as
from hybrid_recon.solving.objectives import objective_of
from hybrid_recon.solving.optimise import choose, optimise
from hybrid_recon.solving.planning import held_ids, held_warnings
from hybrid_recon.solving.settings import Settings
from hybrid_recon.solving.steps import phase_shift_warnings, switching_steps
from hybrid_recon.solving.strategies.scheduling import Scheduling
from hybrid_recon.tasks.read import Source, read_network

_MOST_WARNINGS_OF_STEPS = 20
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
    notes: list[str] = []
    periods = read_profile(
        Path(profile), grid, notes, date_order=date_order, encoding=encoding, decimal=decimal
    )

    def study_of(grid: Network) -> Study:
        circuit = build_circuit(grid, Rules(may_return=True))
        objective = objective_of(circuit, max_operations=max_operations)
        objective = objective.minimising({LOSS: 1.0, OPERATIONS: switch_cost_kwh})
        study = Study(circuit, objective, cases=LoadCases(circuit, periods), is_single=single)
        choose(study, settings)
        return study

    grid = with_limits_as(grid, limits, lambda grid: _flows_that_break_limits(study_of(grid)))
    clock = settings.start_clock()
    clock.reserve((_AUDIT_S_PER_PERIOD + _AUDIT_S_PER_BUS * len(grid.buses)) * len(periods), 0.2)
    run = cast(Scheduling, optimise(study_of(grid), settings, clock))
    return _result(run, [*grid.warnings, *notes, *held_warnings(grid)])


def _flows_that_break_limits(study: Study) -> Iterator[Flow]:
    cases, present = cast(LoadCases, study.cases), study.circuit.present
    scores = np.asarray(profile_scores(study.circuit, cases, present[None]))
    broken = np.flatnonzero(scores[:, 0, 0] >= INFEASIBLE)
    for case in broken[::-1].tolist():
        yield (flow := flow_of(cases.circuit_of(case), present))
        if cases.scale_alike and flow.converged:  # Lighter loads break nothing further.
            return


def _result(scheduler: Scheduling, warnings: list[str]) -> Schedule:
    progress, circuit, periods = scheduler.progress, scheduler.circuit, scheduler.cases.periods
    clock, deadline = scheduler.clock.root, scheduler.clock.last_moment
    initial_kw = _initial_losses(scheduler, deadline)[scheduler.cases.of_period]
    rows, faults = tuple[ScheduledPeriod, ...](), []
    if progress.state is not None:
        rows = tuple(_periods(scheduler, progress.state, deadline, warnings))
        faults = _objections(scheduler, progress.state, rows, deadline)
    if faults:
        rows = ()
    energy = sum(row.hours * (row.loss_kw or 0) for row in rows) if rows else None
    operations = sum(row.operations for row in rows)
    total = None if energy is None else energy + scheduler.terms.switch_cost_kwh * operations
    bound = known(min(max(progress.bound, 0), math.inf if total is None else total))
    bound = None if progress.withheld else bound
    return Schedule(
        network=circuit.network.name,
        status=audited_status(progress, scheduler.settings.gap, faults),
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
        warnings=(*warnings, *audit_warnings(progress, faults)),
        held=held_ids(circuit.network),
        _detail=ScheduleDetail(
            circuit.network.open, tuple(map(known, initial_kw)), scheduler.cases
        ),
    )


def _initial_losses(scheduler: Scheduling, deadline: float) -> Array:
    """By case. A state that is meshed or breaks a limit has no score that tells its loss."""
    cases = scheduler.cases
    unlimited = without_limits(cases.circuit)
    scores = np.asarray(profile_scores(unlimited, cases, unlimited.present[None]))[:, 0, 0]
    for case in np.flatnonzero(scores >= INFEASIBLE).tolist():
        in_time = case < 100 or time.perf_counter() < deadline
        loss_kw = (
            flow_of(cases.circuit_of(case), cases.circuit.present).loss_kw if in_time else None
        )
        scores[case] = math.nan if loss_kw is None else loss_kw
    return scores


def _periods(
    scheduler: Scheduling, states: Array, deadline: float, warnings: list[str]
) -> Iterator[ScheduledPeriod]:
    cases, notes = scheduler.cases, list[str]()
    open_ids = cache(lambda key: cases.circuit.open_ids(np.frombuffer(key, dtype=np.int8)))
    unchecked: dict[bytes, tuple[Step, ...]] = {}
    previous = cases.circuit.present
    for period, case, state in zip(cases.periods, cases.of_period.tolist(), states, strict=True):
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
    scheduler: Scheduling, states: Array, rows: Sequence[ScheduledPeriod], deadline: float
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
