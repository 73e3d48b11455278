"""`schedule`: a configuration for each period of a profile, and a bound on the whole."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.circuit.switching import Rules
from hybrid_recon.engine.evaluation.progress import gap_percent
from hybrid_recon.engine.flow.reading import ByCase
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.arrays import Array, SwitchStates
from hybrid_recon.engine.study.measures import INVERSE_V_MIN, LOSS, OPERATIONS
from hybrid_recon.engine.study.study import Study, SwitchEachRow
from hybrid_recon.errors import InputError, require_number
from hybrid_recon.formats.studies.profiles import ProfileSource
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.question import profile_read
from hybrid_recon.results.result import FEASIBLE, detail_of, known
from hybrid_recon.results.schedule import Schedule, ScheduleDetail, ScheduledPeriod
from hybrid_recon.solving.answers.planning import find_plan, held_ids, held_warnings
from hybrid_recon.solving.answers.steps import (
    OUT_OF_TIME,
    Switching,
    phase_shift_warnings,
    switching_steps,
)
from hybrid_recon.solving.checking.audit import audit_sequence, confirm_sequence
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.scheduling import Scheduling
from hybrid_recon.solving.strategies.strategy import Strategy
from hybrid_recon.tasks.read import Loading, Source, read_circuit

_MOST_WARNINGS_OF_STEPS = 20
_AUDIT_S_PER_PERIOD, _AUDIT_S_PER_BUS = 1e-3, 1e-6


def schedule(
    network: Source,
    profile: ProfileSource,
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
    profile_unit: str | None = None,
    profile_by: str | None = None,
    profile_columns: str | Mapping[str, str] | None = None,
    profile_step: float | str | None = None,
    idle_storage: bool = False,
) -> Schedule:
    """Minimise the energy lost plus a cost for each operation, over a profile.

    `single` asks for the best one configuration for the whole profile, as `solve` finds it.
    """
    require_number("--switch-cost-kwh", switch_cost_kwh, least=0)
    if profile is None:
        raise InputError("a schedule needs --profile")
    settings = Settings(gap=gap, time_limit=time_limit)
    loading = Loading(profile=profile, date_order=date_order, encoding=encoding, decimal=decimal)
    loading |= Loading(
        profile_unit=profile_unit,
        profile_by=profile_by,
        profile_columns=profile_columns,
        profile_step=profile_step,
        idle_storage=idle_storage,
    )
    circuit = read_circuit(network, limits, loading, Rules(may_return=not single))
    rows, hours = len(cases_of(circuit).of_row), float(cases_of(circuit).hours.sum())
    weights = {LOSS: 1.0, OPERATIONS: switch_cost_kwh / hours if single else switch_cost_kwh}
    objective = objective_of(circuit, max_operations=max_operations).minimising(weights)
    study = Study(circuit, objective)
    if not single:
        study = study.deciding(SwitchEachRow())
    clock = settings.start_clock()
    if single:
        return _of_one_plan(*find_plan(study, settings, clock), switch_cost_kwh)
    clock.reserve((_AUDIT_S_PER_PERIOD + _AUDIT_S_PER_BUS * len(circuit.buses)) * rows, 0.2)
    return _of_a_sequence(cast(Scheduling, optimise(study, settings, clock)))


def _of_one_plan(plan: Plan, run: Strategy, switch_cost_kwh: float) -> Schedule:
    cases, periods = cases_of(run.circuit), list[ScheduledPeriod]()
    before, after = (
        cast(ByCase, detail_of(flow).by_case) for flow in (detail_of(plan).before, plan.flow)
    )
    if plan.status in FEASIBLE:
        figures = np.column_stack([after.totals[LOSS.name], 1 / after.totals[INVERSE_V_MIN.name]])
        rows = cases.profile.labels, cases.profile.hours.tolist(), figures[cases.of_row].tolist()
        for label, hours, (loss_kw, v_min_pu) in zip(*rows, strict=True):
            periods.append(ScheduledPeriod(label, hours, plan.open, loss_kw, v_min_pu, 0, ()))
        periods[0] = replace(
            periods[0],
            operations=plan.operations,
            steps=plan.steps,
            interrupted_kw=plan.interrupted_kw,
        )
    bound_kwh = run.progress.bound * cases.hours.sum() if plan.objective_bound is not None else None
    schedule = _schedule(run, plan.status, periods, before, bound_kwh, switch_cost_kwh)
    return replace(
        schedule,
        interrupted=plan.interrupted,
        warnings=(*plan.warnings, *held_warnings(run.circuit.network)),
        switching_every_row_saves_kwh=plan.switching_every_row_saves_kwh,
        violations=plan.violations,
    )


def _of_a_sequence(scheduler: Scheduling) -> Schedule:
    progress, circuit, deadline = scheduler.progress, scheduler.circuit, scheduler.clock.last_moment
    before = scheduler.scanner.by_case(circuit.present, lambda: compile_clock.now() > deadline)
    warnings = [*circuit.network.warnings, *held_warnings(circuit.network)]
    faults = confirm_sequence(scheduler.study, progress)
    periods: list[ScheduledPeriod] = []
    flows: Iterable[tuple[str, Flow]] = ()
    if progress.state is not None:
        periods = list(_periods(scheduler, progress.state, deadline, warnings))
        flows = _flows_to_audit(scheduler, progress.state, periods, deadline)
    status, of_the_audit = audit_sequence(
        scheduler.study, progress, scheduler.settings.gap, flows, faults
    )
    if status not in FEASIBLE:
        periods = []
    bound_kwh, price = (
        None if progress.withheld else progress.bound,
        scheduler.terms.switch_cost_kwh,
    )
    return replace(
        _schedule(scheduler, status, periods, before, bound_kwh, price),
        infeasible_times=tuple(scheduler.cases.profile.labels[row] for row in scheduler.hopeless),
        warnings=(*warnings, *of_the_audit),
    )


def _schedule(
    run: Strategy,
    status: str,
    periods: list[ScheduledPeriod],
    before: ByCase,
    bound_kwh: float | None,
    switch_cost_kwh: float,
) -> Schedule:
    circuit, cases, clock = run.circuit, cases_of(run.circuit), run.clock.root
    initial_kw = before.totals[LOSS.name][cases.of_row]
    energy = sum(row.hours * (row.loss_kw or 0) for row in periods) if periods else None
    operations = sum(row.operations for row in periods)
    total = None if energy is None else energy + switch_cost_kwh * operations
    if bound_kwh is not None:
        bound_kwh = known(min(max(bound_kwh, 0), math.inf if total is None else total))
    return Schedule(
        network=circuit.network.name,
        status=status,
        periods=tuple(periods),
        energy_loss_kwh=energy,
        initial_energy_loss_kwh=known(cases.profile.hours @ initial_kw),
        operations=operations if periods else None,
        total_kwh=total,
        lower_bound_kwh=bound_kwh,
        gap_percent=gap_percent(total, bound_kwh),
        infeasible_times=(),
        seconds=clock.seconds,
        interrupted=clock.interrupted,
        warnings=(),
        held=held_ids(circuit.network),
        profile=profile_read(circuit),
        interrupted_kw=max((row.interrupted_kw or 0 for row in periods), default=None),
        _detail=ScheduleDetail(circuit.network.open, tuple(map(known, initial_kw)), run.study),
    )


def _periods(
    scheduler: Scheduling, states: Array, deadline: float, warnings: list[str]
) -> Iterator[ScheduledPeriod]:
    cases, whole, notes = scheduler.cases, scheduler.circuit, list[str]()
    open_ids = cache(lambda key: whole.open_ids(np.frombuffer(key, dtype=np.int8)))
    previous, rows = whole.present, (cases.profile.labels, cases.profile.hours.tolist())
    known_steps: dict[tuple[bytes, bytes, int], Switching] = {}
    for label, hours, case, state in zip(*rows, cases.of_row.tolist(), states, strict=True):
        was = previous.tobytes()
        now = state.tobytes()
        if (was, now, case) not in known_steps:
            known_steps[was, now, case] = _switching(whole, case, previous, state, deadline)
        switching = known_steps[was, now, case]
        notes += [f"at {label}, {note}" for note in switching.warnings]
        loss_kw, v_min_pu = scheduler.figures(state)[case].tolist()
        operations = len(set(open_ids(was)) ^ set(open_ids(now)))
        yield ScheduledPeriod(
            label,
            hours,
            open_ids(now),
            loss_kw,
            v_min_pu,
            operations,
            switching.steps,
            switching.interrupted_kw,
        )
        previous = state
    warnings += notes[:_MOST_WARNINGS_OF_STEPS]
    if more := notes[_MOST_WARNINGS_OF_STEPS:]:
        warnings.append(f"{len(more)} more such warnings about the steps of later periods")


def _switching(
    whole: Circuit, case: int, start: SwitchStates, target: SwitchStates, deadline: float
) -> Switching:
    """Order the steps into a period, at that period's loads."""
    if (start == target).all():
        return Switching()
    if compile_clock.now() > deadline:
        return OUT_OF_TIME
    circuit = circuit_in(whole, case)
    switching = switching_steps(circuit, target, deadline=deadline, start=start)
    if not switching.interrupted_kw:
        return switching
    of_shifts = phase_shift_warnings(flow_of(circuit, start), flow_of(circuit, target))
    return switching._replace(warnings=(*switching.warnings, *of_shifts))


def _flows_to_audit(
    scheduler: Scheduling, states: Array, rows: Sequence[ScheduledPeriod], deadline: float
) -> Iterator[tuple[str, Flow]]:
    """Solve each configuration in its heaviest period, and then other periods while time lasts.

    The evaluator has checked every period. It misses only ratings inside a node, so where
    there are any, time is no excuse.
    """
    cases, circuit = scheduler.cases, scheduler.circuit
    seen: set[tuple[int, tuple[str, ...]]] = set()
    audited: set[tuple[str, ...]] = set()
    for period in sorted(range(len(rows)), key=lambda period: -(rows[period].loss_kw or 0)):
        case, opened = int(cases.of_row[period]), rows[period].open
        may_skip = (
            opened in audited and not circuit.has_hidden_ratings and compile_clock.now() > deadline
        )
        if (case, opened) in seen or may_skip:
            continue
        seen.add((case, opened))
        audited.add(opened)
        yield rows[period].time, flow_of(circuit_in(circuit, case), states[period])
