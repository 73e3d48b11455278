"""`schedule`: a configuration for each period of a profile, and a bound on the whole.

A period is one row of the profile. Periods with the same loads share one load case.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.circuit.switching import Rules
from hybrid_recon.engine.circuit.taps import as_today
from hybrid_recon.engine.evaluation.evaluator import scanner, taps_by_row, with_taps_set
from hybrid_recon.engine.evaluation.progress import gap_percent
from hybrid_recon.engine.flow.reading import ByCase
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.arrays import SwitchStateRows, SwitchStates
from hybrid_recon.engine.study.measures import INVERSE_V_MIN, LOSS, OPERATIONS
from hybrid_recon.engine.study.study import Study, SwitchEachRow
from hybrid_recon.errors import InputError, require_number
from hybrid_recon.formats.studies.profiles import ProfileSource
from hybrid_recon.request import SCHEDULE, Request, taking
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.question import profile_read
from hybrid_recon.results.result import FEASIBLE, detail_of, known
from hybrid_recon.results.schedule import Schedule, ScheduleDetail, ScheduledPeriod
from hybrid_recon.solving.answers.held_taps import taps_that_would_cure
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
from hybrid_recon.solving.preparing.taps import study_with_taps
from hybrid_recon.solving.running.settings import Settings, settings_of
from hybrid_recon.solving.strategies.scheduling import Scheduling
from hybrid_recon.solving.strategies.strategy import Strategy
from hybrid_recon.tasks.read import Source, circuit_for

_MOST_WARNINGS_OF_STEPS = 20
# About how long the final audit of one period takes.
_AUDIT_S = 1e-3
_AUDIT_S_PER_BUS = 1e-6
_MOST_TIME_FOR_THE_AUDIT = 0.2  # as a share of the time limit


@taking(SCHEDULE)
def schedule(network: Source, profile: ProfileSource, *, request: Request) -> Schedule:
    """Minimise the energy lost plus a cost for each operation, over a profile.

    `single` asks for the best one configuration for the whole profile, as `solve` finds it.
    """
    require_number("--switch-cost-kwh", request.switch_cost_kwh, least=0)
    if profile is None:
        raise InputError("a schedule needs --profile")
    settings = settings_of(request)
    rules = Rules(may_return=not request.single)
    circuit = circuit_for(network, replace(request, profile=profile), rules, moves_taps=True)
    study = study_with_taps(circuit, objective_of(circuit, request), request.free_taps)
    if request.single:
        return _one_configuration(study, settings, request.switch_cost_kwh)
    return best_sequence(study, settings, request.switch_cost_kwh)


def _one_configuration(study: Study, settings: Settings, switch_cost_kwh: float) -> Schedule:
    """Solve for the least mean power, with the operations' cost spread over the profile's hours."""
    hours = float(cases_of(study.circuit).hours.sum())
    study = study.minimising({LOSS: 1.0, OPERATIONS: switch_cost_kwh / hours})
    plan, run = find_plan(study, settings, settings.start_clock())
    periods = _periods_of_plan(plan, study.circuit) if plan.status in FEASIBLE else []
    before = cast(ByCase, detail_of(detail_of(plan).before).by_case)
    bound_kwh = None if plan.objective_bound is None else run.progress.bound * hours
    return replace(
        _schedule(run, plan.status, periods, before, bound_kwh, switch_cost_kwh),
        interrupted=plan.interrupted,
        warnings=(*plan.warnings, *held_warnings(study.circuit.network)),
        switching_every_row_saves_kwh=plan.switching_every_row_saves_kwh,
        violations=plan.violations,
        taps=plan.taps if periods else {},
        cured_by_taps=plan.cured_by_taps,
    )


def _periods_of_plan(plan: Plan, circuit: Circuit) -> list[ScheduledPeriod]:
    """Show one plan as a schedule: the first period has its steps, and the others have none."""
    totals = cast(ByCase, detail_of(plan.flow).by_case).totals
    periods = [
        ScheduledPeriod(
            time=label,
            hours=hours,
            open=plan.open,
            loss_kw=float(totals[LOSS.name][case]),
            v_min_pu=float(1 / totals[INVERSE_V_MIN.name][case]),
            operations=0,
            steps=(),
        )
        for label, hours, case in _rows_of(circuit)
    ]
    periods[0] = replace(
        periods[0], operations=plan.operations, steps=plan.steps, interrupted_kw=plan.interrupted_kw
    )
    return periods


def _rows_of(circuit: Circuit) -> Iterator[tuple[str, float, int]]:
    """Yield each period's label, its hours and its load case."""
    cases = cases_of(circuit)
    return zip(
        cases.profile.labels, cases.profile.hours.tolist(), cases.of_row.tolist(), strict=True
    )


def best_sequence(study: Study, settings: Settings, switch_cost_kwh: float) -> Schedule:
    """Solve for a configuration in each period, and leave time to audit them."""
    study = study.minimising({LOSS: 1.0, OPERATIONS: switch_cost_kwh}).deciding(SwitchEachRow())
    period_count = len(cases_of(study.circuit).of_row)
    audit_s = period_count * (_AUDIT_S + _AUDIT_S_PER_BUS * len(study.circuit.buses))
    clock = settings.start_clock()
    clock.reserve(audit_s, _MOST_TIME_FOR_THE_AUDIT)
    return _audited_schedule(cast(Scheduling, optimise(study, settings, clock)))


def _audited_schedule(run: Scheduling) -> Schedule:
    """Order the steps of a finished search's sequence, audit it, and make it a result."""
    progress = run.progress
    network = run.circuit.network
    deadline = run.clock.last_moment
    of_today = scanner(as_today(run.circuit), [LOSS])
    before = of_today.by_case(run.circuit.present, lambda: compile_clock.now() > deadline)
    warnings = [*network.warnings, *held_warnings(network)]
    faults = confirm_sequence(run.study, progress)
    periods: list[ScheduledPeriod] = []
    flows: Iterable[tuple[str, Flow]] = ()
    if progress.state is not None:
        periods, about_the_steps = _periods_of_sequence(run, progress.state, deadline)
        warnings += _shortened(about_the_steps)
        flows = _flows_to_audit(run, progress.state, periods, deadline)
    status, of_the_audit = audit_sequence(run.study, progress, run.settings.gap, flows, faults)
    if status not in FEASIBLE:
        periods = []
    bound_kwh = None if progress.withheld else progress.bound
    return replace(
        _schedule(run, status, periods, before, bound_kwh, run.terms.switch_cost_kwh),
        infeasible_times=tuple(run.cases.profile.labels[row] for row in run.infeasible_periods),
        warnings=(*warnings, *of_the_audit),
        taps=taps_by_row(run.circuit, np.asarray(progress.state)) if periods else {},
        cured_by_taps=taps_that_would_cure(run) if status == "infeasible" else (),
    )


def _schedule(
    run: Strategy,
    status: str,
    periods: list[ScheduledPeriod],
    before: ByCase,
    bound_kwh: float | None,
    switch_cost_kwh: float,
) -> Schedule:
    """Add the periods up to a result. `before` has the figures of the present state."""
    circuit = run.circuit
    cases = cases_of(circuit)
    initial_kw = before.totals[LOSS.name][cases.of_row]
    energy_kwh = operations = total_kwh = None
    if periods:
        energy_kwh = sum(period.hours * (period.loss_kw or 0) for period in periods)
        operations = sum(period.operations for period in periods)
        total_kwh = energy_kwh + switch_cost_kwh * operations
    if bound_kwh is not None:
        # Rounding may leave a bound just below 0, or just above the total that it proves.
        highest_kwh = math.inf if total_kwh is None else total_kwh
        bound_kwh = known(min(max(bound_kwh, 0), highest_kwh))
    return Schedule(
        network=circuit.network.name,
        status=status,
        periods=tuple(periods),
        energy_loss_kwh=energy_kwh,
        initial_energy_loss_kwh=known(cases.profile.hours @ initial_kw),
        operations=operations,
        total_kwh=total_kwh,
        lower_bound_kwh=bound_kwh,
        gap_percent=gap_percent(total_kwh, bound_kwh),
        infeasible_times=(),
        seconds=run.clock.root.seconds,
        interrupted=run.clock.root.interrupted,
        warnings=(),
        held=held_ids(circuit.network),
        profile=profile_read(circuit),
        interrupted_kw=max((period.interrupted_kw or 0 for period in periods), default=None),
        _detail=ScheduleDetail(
            initial_open=circuit.network.open,
            initial_kw=tuple(known(loss_kw) for loss_kw in initial_kw),
            study=run.study,
        ),
    )


def _periods_of_sequence(
    run: Scheduling, states: SwitchStateRows, deadline: float
) -> tuple[list[ScheduledPeriod], list[str]]:
    """Give each period its figures and the steps into it. Also return the steps' warnings."""
    circuit = run.circuit

    # A long schedule repeats the same few configurations, which go by their bytes here.
    @cache
    def open_ids(state: bytes) -> tuple[str, ...]:
        return circuit.open_ids(np.frombuffer(state, dtype=np.int8))

    known_steps: dict[tuple[bytes, bytes, int], Switching] = {}
    periods = []
    warnings = []
    previous = circuit.present
    for (label, hours, case), state in zip(_rows_of(circuit), states, strict=True):
        change = (previous.tobytes(), state.tobytes(), case)
        if change not in known_steps:
            known_steps[change] = _switching(circuit, case, previous, state, deadline)
        switching = known_steps[change]
        warnings += [f"at {label}, {warning}" for warning in switching.warnings]
        loss_kw, v_min_pu = run.figures(state)[case].tolist()
        opened = open_ids(state.tobytes())
        period = ScheduledPeriod(
            time=label,
            hours=hours,
            open=opened,
            loss_kw=loss_kw,
            v_min_pu=v_min_pu,
            operations=len(set(open_ids(previous.tobytes())) ^ set(opened)),
            steps=switching.steps,
            interrupted_kw=switching.interrupted_kw,
        )
        periods.append(period)
        previous = state
    return periods, warnings


def _shortened(warnings: list[str]) -> list[str]:
    left_out = len(warnings) - _MOST_WARNINGS_OF_STEPS
    if left_out <= 0:
        return warnings
    more = f"{left_out} more such warnings about the steps of later periods"
    return [*warnings[:_MOST_WARNINGS_OF_STEPS], more]


def _switching(
    whole: Circuit, case: int, start: SwitchStates, target: SwitchStates, deadline: float
) -> Switching:
    """Order the steps into a period, at the loads of its load case."""
    if (start == target).all():
        return Switching()
    if compile_clock.now() > deadline:
        return OUT_OF_TIME
    circuit = with_taps_set(circuit_in(whole, case), target)
    switching = switching_steps(circuit, target, deadline=deadline, start=start)
    if not switching.interrupted_kw:
        return switching
    of_shifts = phase_shift_warnings(flow_of(circuit, start), flow_of(circuit, target))
    return switching._replace(warnings=(*switching.warnings, *of_shifts))


def _flows_to_audit(
    run: Scheduling, states: SwitchStateRows, periods: Sequence[ScheduledPeriod], deadline: float
) -> Iterator[tuple[str, Flow]]:
    """Solve each configuration in its heaviest period, and then other periods while time lasts.

    The evaluator has checked every period. It misses only the ratings of couplers that it has
    merged into one node, so where there are any, every period is solved however long it takes.
    """
    circuit = run.circuit
    audited_cases: dict[tuple[str, ...], set[int]] = {}  # by the switches that are open
    for row in sorted(range(len(periods)), key=lambda row: -(periods[row].loss_kw or 0)):
        case = int(run.cases.of_row[row])
        cases_done = audited_cases.setdefault(periods[row].open, set())
        may_skip = compile_clock.now() > deadline and not circuit.has_hidden_ratings
        if case in cases_done or (cases_done and may_skip):
            continue
        cases_done.add(case)
        yield periods[row].time, flow_of(circuit_in(circuit, case), states[row])
