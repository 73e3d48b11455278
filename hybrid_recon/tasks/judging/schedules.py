"""`verify --schedule`: someone's schedule, solved in each period and held against our bound.

A period is one row of the profile. A schedule's *total* is the energy that it loses plus the cost
of its operations, which count from the present state.
"""

import math
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in, with_some_cases
from hybrid_recon.engine.circuit.switching import Rules
from hybrid_recon.engine.circuit.units import require_settable, with_placed
from hybrid_recon.engine.evaluation.evaluator import scanner
from hybrid_recon.engine.evaluation.progress import RELATIVE_NOISE, allowance, gap_percent
from hybrid_recon.engine.study.measures import INVERSE_V_MIN, LOSS
from hybrid_recon.errors import InputError, require_number
from hybrid_recon.formats.inputs import guarding_inputs
from hybrid_recon.formats.studies.schedules import ClaimedPeriod, read_schedule
from hybrid_recon.network.network import differences_of, with_files
from hybrid_recon.network.placing import Unit, read_units
from hybrid_recon.request import DEFAULTS, TEXT_FORMAT, UNITS, Request
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.result import detail_of, known
from hybrid_recon.results.schedule import Schedule
from hybrid_recon.results.schedule_verdict import CheckedPeriod, ScheduleVerdict
from hybrid_recon.results.verdict import USUAL_TOLERANCE_PERCENT, VerdictDetail, agrees, is_below
from hybrid_recon.results.violations import Violation
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.preparing.taps import study_with_taps
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.tasks.flow import rebuilt
from hybrid_recon.tasks.read import Source, circuit_for
from hybrid_recon.tasks.schedule import best_sequence

_NOT_FOR_A_SCHEDULE = ("objective", "objectives", "cap", "certificate", *UNITS)
_MOST_EXPLAINED_CASES = 24  # of one configuration, whose broken limits are named


class _Solved(NamedTuple):
    """One configuration in one load case."""

    loss_kw: float | None
    v_min_pu: float | None
    within_limits: bool
    violations: tuple[Violation, ...]  # They may be left out where other periods have many.
    shape: Flow  # of the configuration in any load case, for its switches, loops and unfed buses


def verify_schedule(
    network: Source, claimed_kw: float | None, claimed_kwh: float | None, request: Request
) -> ScheduleVerdict:
    """Judge the request's schedule, and any mean loss or total that is claimed for it."""
    _check_options(request)
    warnings: list[str] = []
    with guarding_inputs() as files:
        circuit = circuit_for(network, request, Rules(may_return=True), moves_taps=True)
        times = cases_of(circuit).profile.labels
        path = Path(cast(Path, request.schedule))
        text_format = request.values_of(TEXT_FORMAT)
        claims = read_schedule(path, circuit.network, times, warnings, **text_format)
    units = read_units(circuit.network, request.place)
    require_settable(circuit, units)
    circuit = with_placed(replace(circuit, network=with_files(circuit.network, files)), units)

    # A tighter proof than asked for, so that a schedule near the best is also decided.
    settings = Settings(gap=request.gap / 2, time_limit=request.time_limit)
    study = study_with_taps(circuit, objective_of(circuit, request), request.free_taps)
    circuit = study.circuit
    best = best_sequence(study, settings, request.switch_cost_kwh)
    verdict = _undecided(circuit, claims, units, best, request)
    standing = _standing(verdict, circuit, request.gap)
    if standing not in ("not_radial", "infeasible"):
        gap = gap_percent(verdict.total_kwh, best.lower_bound_kwh)
        verdict = replace(verdict, gap_percent=gap)
    verdict = replace(
        verdict,
        verdict=standing,
        claimed_kw=claimed_kw,
        claimed=claimed_kwh,
        warnings=(*warnings, *_about_the_bound(best)),
    )
    if differences_of(circuit.network):  # Our figures are not those of the file's own program.
        return verdict
    return _with_figures_checked(verdict, request)


def _check_options(request: Request) -> None:
    """Refuse a schedule without a profile, and the options that only other claims take."""
    if request.profile is None:
        raise InputError("--schedule needs --profile")
    require_number("--switch-cost-kwh", request.switch_cost_kwh, least=0)
    require_number("--gap", request.gap, least=0, most=100)
    for name in _NOT_FOR_A_SCHEDULE:
        value = getattr(request, name)
        if value and value != getattr(DEFAULTS, name):
            raise InputError(
                f"--schedule takes no --{name.replace('_', '-')}: it judges the switching by its "
                "energy and operations. `verify --open` takes it, with --profile too"
            )


def _about_the_bound(best: Schedule) -> list[str]:
    """List the warnings of our own schedule, but for those about the steps into its periods."""
    about_steps = tuple(f"at {period.time}, " for period in best.periods if period.operations)
    return [
        warning
        for warning in best.warnings
        if not warning.startswith(about_steps) and "steps of later periods" not in warning
    ]


def _solve_periods(circuit: Circuit, claims: list[ClaimedPeriod]) -> list[_Solved]:
    """Solve each period with its own switches. Equal periods are solved once."""
    case_of_period = cases_of(circuit).of_row.tolist()
    cases_by_open = defaultdict(set)
    for claim, case in zip(claims, case_of_period, strict=True):
        cases_by_open[claim.open].add(case)
    solved = {
        opened: _solve_cases(rebuilt(circuit, circuit.network.with_open(opened)), sorted(cases))
        for opened, cases in cases_by_open.items()
    }
    return [solved[claim.open][case] for claim, case in zip(claims, case_of_period, strict=True)]


def _solve_cases(circuit: Circuit, cases: list[int]) -> dict[int, _Solved]:
    """Solve a circuit's present state in some of its load cases.

    The quick scan finds all broken limits but the ratings of merged couplers. A whole flow names
    them, and finds those too.
    """
    state = circuit.present
    scan = scanner(with_some_cases(circuit, cases), [LOSS, INVERSE_V_MIN]).by_case(state)
    shape = flow_of(circuit_in(circuit, cases[0]), state)
    solved = {}
    explained_count = 0
    for number, case in enumerate(cases):
        within_limits = bool(scan.violation[number] == 0)
        violations: tuple[Violation, ...] = ()
        may_explain = not within_limits and explained_count < _MOST_EXPLAINED_CASES
        if may_explain or circuit.has_hidden_ratings:
            violations = flow_of(circuit_in(circuit, case), state).violations
            within_limits = not violations
            explained_count += 1
        inverse_v_min = known(scan.totals[INVERSE_V_MIN.name][number])
        solved[case] = _Solved(
            loss_kw=known(scan.totals[LOSS.name][number]),
            v_min_pu=1 / inverse_v_min if inverse_v_min else None,
            within_limits=within_limits,
            violations=violations,
            shape=shape,
        )
    return solved


def _checked_periods(
    circuit: Circuit, claims: list[ClaimedPeriod], solved: list[_Solved]
) -> list[CheckedPeriod]:
    """Give each period its figures, and count the operations that lead into it."""
    profile = cases_of(circuit).profile
    open_before = circuit.network.open
    periods = []
    for row, found in enumerate(solved):
        period = CheckedPeriod(
            time=profile.labels[row],
            hours=float(profile.hours[row]),
            open=found.shape.open,
            operations=len(set(open_before) ^ set(found.shape.open)),
            loss_kw=found.loss_kw,
            v_min_pu=found.v_min_pu,
            radial=found.shape.radial,
            within_limits=found.within_limits,
            claimed_kw=claims[row].claimed_kw,
        )
        periods.append(period)
        open_before = period.open
    return periods


def _undecided(
    circuit: Circuit,
    claims: list[ClaimedPeriod],
    units: tuple[Unit, ...],
    best: Schedule,
    request: Request,
) -> ScheduleVerdict:
    """Solve a schedule's periods and add them up, in a verdict that does not judge them yet."""
    solved = _solve_periods(circuit, claims)
    periods = _checked_periods(circuit, claims, solved)
    operations = sum(period.operations for period in periods)
    violations = [
        replace(violation, row=period.time)
        for period, found in zip(periods, solved, strict=True)
        for violation in found.violations
    ]
    if request.max_operations is not None and operations > request.max_operations:
        violations.append(Violation("cap", "operations", operations, request.max_operations))
    energy_kwh = sum(
        period.hours * (math.nan if period.loss_kw is None else period.loss_kw)
        for period in periods
    )
    hours = sum(period.hours for period in periods)
    shown = next((found.shape for found in solved if not found.shape.radial), solved[0].shape)
    moved_locks = [
        name
        for opened in dict.fromkeys(claim.open for claim in claims)
        for name in circuit.index.moved_locks(opened)
    ]
    tolerance = USUAL_TOLERANCE_PERCENT if request.tolerance is None else request.tolerance
    return ScheduleVerdict(
        network=circuit.network.name,
        label=None,
        verdict="undecided",
        error=None,
        objective="total_kwh",
        profile=best.profile,
        choice=None,
        open=shown.open,
        placed=units,
        claimed_kw=None,
        claim_holds=None,
        holds_on=(),
        radial=shown.radial,
        within_limits=all(period.within_limits for period in periods),
        objective_value=known(energy_kwh + request.switch_cost_kwh * operations),
        loss_kw=known(energy_kwh / hours),
        energy_loss_kwh=known(energy_kwh),
        operations=operations,
        periods=tuple(periods),
        refuted_figure=None,
        loops=shown.loops,
        unfed_buses=shown.unfed_buses,
        violations=tuple(violations),
        locked_switches_moved=tuple(dict.fromkeys(moved_locks)),
        outside_choice=(),
        objective_bound=best.lower_bound_kwh,
        gap_percent=None,
        best_open=None,
        best_placed=None,
        best_objective_value=best.total_kwh,
        best_loss_kw=best.energy_loss_kwh and best.energy_loss_kwh / hours,
        held=best.held,
        interrupted=best.interrupted,
        warnings=(),
        _detail=VerdictDetail(None, tolerance, request.gap, study=detail_of(best).study),
    )


def _standing(verdict: ScheduleVerdict, circuit: Circuit, gap: float) -> str:
    """Name how a schedule stands. It is optimal within `gap` percent of the bound."""
    if not verdict.radial:
        return "not_radial"
    if differences_of(circuit.network):
        return "undecided"
    total_kwh = verdict.total_kwh
    breaks_a_rule = verdict.violations or verdict.locked_switches_moved
    if total_kwh is None or breaks_a_rule:
        return "infeasible"
    bound_kwh = verdict.lower_bound_kwh
    if bound_kwh is not None and total_kwh - bound_kwh <= allowance(total_kwh, gap):
        return "optimal"
    best_kwh = verdict.best_objective_value
    if best_kwh is not None and best_kwh < total_kwh - RELATIVE_NOISE * abs(total_kwh):
        return "suboptimal"
    return "undecided"


def _with_figures_checked(verdict: ScheduleVerdict, request: Request) -> ScheduleVerdict:
    """Say in a verdict whether the claimed total, mean loss and losses of the periods hold."""
    figures = [
        ("the total", verdict.claimed, verdict.total_kwh, "kWh"),
        ("the mean loss", verdict.claimed_kw, verdict.loss_kw, "kW"),
    ]
    for period in verdict.periods:
        figures.append((f"the loss at {period.time}", period.claimed_kw, period.loss_kw, "kW"))
    if all(claimed is None for _, claimed, _, _ in figures):
        return verdict
    tolerance = detail_of(verdict).tolerance_percent
    reasons = [] if verdict.radial else ["the schedule is not radial"]
    for name, claimed, true, unit in figures:
        if claimed is not None and (true is None or not agrees(claimed, true, tolerance)):
            found = "unknown" if true is None else f"{true:.3f} {unit}"
            reasons.append(f"{name} is {found}, not {claimed:g}")
    bound_kwh = verdict.lower_bound_kwh
    is_held_against_bound = request.tolerance is None and verdict.gap_percent is not None
    if is_held_against_bound and verdict.claimed and is_below(verdict.claimed, bound_kwh or 0):
        reasons.append("no schedule within the limits has so low a total")
    return replace(verdict, claim_holds=not reasons, refuted_figure=next(iter(reasons), None))
