"""From a finished search to the plan that its user gets."""

import math
from dataclasses import replace

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.circuit.taps import as_today
from hybrid_recon.engine.circuit.topology import count_loops
from hybrid_recon.engine.circuit.units import with_placed
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import with_taps_set
from hybrid_recon.engine.evaluation.progress import allowance
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import listed
from hybrid_recon.heuristics.custom import NEVER_EVALUATED
from hybrid_recon.network.holds import held_on_loops, unlock_advice
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.results.flow import (
    MOST_AUDITED,
    Flow,
    as_asked,
    cases_to_audit,
    circuit_of,
    flow_of,
    value_of,
)
from hybrid_recon.results.plan import History, Plan, PlanDetail, Stage
from hybrid_recon.results.result import FEASIBLE, amount, detail_of, known
from hybrid_recon.solving.answers.every_row import saving_by_every_row_kwh
from hybrid_recon.solving.answers.held_taps import taps_that_would_cure
from hybrid_recon.solving.answers.steps import Switching, phase_shift_warnings, switching_steps
from hybrid_recon.solving.answers.violations import find_next_best
from hybrid_recon.solving.checking.audit import Audit, audit
from hybrid_recon.solving.checking.confirming import seconds_to_confirm
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.heuristic import HeuristicRun
from hybrid_recon.solving.strategies.strategy import Memory, Strategy

_USUAL_EXTREME_CASES = 3  # in which the steps are checked
# About how long the work after a search takes.
_STEPS_S_PER_LOOP = 0.005
_STEPS_S_PER_NODE = 1.5e-6  # for each loop
_LAST_FLOWS_S_PER_NODE = 1.5e-5


def held_ids(network: Network) -> tuple[str, ...]:
    """List the branches on loops that the reader has kept from moving."""
    return tuple(branch.id for branch in held_on_loops(index_of(network)))


def held_warnings(network: Network) -> list[str]:
    """Say which branches were held, for a result whose summary does not."""
    advice = unlock_advice(held_on_loops(index_of(network)))
    return [advice] if advice else []


def find_plan(
    study: Study, settings: Settings, clock: Clock, memory: Memory | None = None
) -> tuple[Plan, Strategy]:
    """Solve a study, and return its plan and the finished run."""
    _reserve_time_to_finish(study, clock)
    run = optimise(study, settings, clock, memory=memory)
    is_infeasible = run.progress.bound == math.inf
    # Under a budget a run must repeat exactly, which a search against the clock would not.
    if is_infeasible and clock.budget is None and not study.places:
        taps = taps_that_would_cure(run)
        incurable, conflict = find_next_best(run)
        plan = replace(make_plan(run), incurable=incurable, conflict=conflict, cured_by_taps=taps)
        return plan, run
    return _with_saving_by_every_row(make_plan(run), run, clock), run


def _reserve_time_to_finish(study: Study, clock: Clock) -> None:
    """End the search early enough to order the steps, run the last flows and have them confirmed.

    The first few tenths of a second need no reserve, since a result may overrun its limit by them.
    """
    node_count = len(study.circuit.nodes)
    steps_s = count_loops(study.circuit) * (_STEPS_S_PER_LOOP + _STEPS_S_PER_NODE * node_count)
    steps_s *= min(study.circuit.case_count, _USUAL_EXTREME_CASES)
    clock.reserve(max(steps_s - 0.5, 0), most_share=0.3)
    clock.reserve(max(_LAST_FLOWS_S_PER_NODE * node_count - 0.3, 0), most_share=1.0)
    clock.reserve(seconds_to_confirm(study.circuit.network), most_share=0.3)


def _with_saving_by_every_row(plan: Plan, run: Strategy, clock: Clock) -> Plan:
    """Add to a plan under a profile what switching in every row would save, in a little time."""
    by_case = detail_of(plan.flow).by_case
    if by_case is None or plan.status not in FEASIBLE or run.study.places:
        return plan
    seconds = min(clock.last_moment - compile_clock.now(), max(clock.seconds / 4, 1.0))
    extra_clock = Clock(0.0 if clock.interrupted else seconds)
    saving_kwh = saving_by_every_row_kwh(run.study, run.incumbent(), by_case, extra_clock)
    return replace(
        plan,
        switching_every_row_saves_kwh=saving_kwh,
        seconds=clock.seconds,
        interrupted=plan.interrupted or extra_clock.interrupted,
    )


def never_evaluated(run: Strategy) -> bool:
    """Say whether a user's method had something to choose, and scored no configuration."""
    has_work = count_loops(run.circuit) or run.study.places
    if not (isinstance(run, HeuristicRun) and run.settings.is_own and has_work):
        return False
    was_called = not run.warm_start_evaluations or run.clock.budget != run.warm_start_evaluations
    return was_called and run.clock.evaluations == run.warm_start_evaluations


def _notes_on_the_method(run: Strategy) -> list[str]:
    """Warn where a heuristic's plan is not its own result, or where a method ignored an option."""
    label = run.settings.label
    if not run.settings.heuristic and run.settings.warm_start == "model":
        return [f"{label} does not use --warm-start model, which is for a heuristic --method"]
    if not isinstance(run, HeuristicRun):
        return []
    objective = run.study.objective
    notes = []
    if never_evaluated(run):
        notes.append(f"{label}: {NEVER_EVALUATED}")
    elif run.own_score - run.progress.value > allowance(run.progress.value, 0.0):
        own_best = "not feasible"
        if run.own_score < INFEASIBLE:
            own_best = amount(objective.name, run.own_score * objective.scale)
        notes.append(
            f"{label} found nothing better than the present state: its own best was {own_best}"
        )
    if run.unread_parameters:
        notes.append(f"{label} never read the parameter {listed(run.unread_parameters)}")
    return notes


def _other_cases(flow: Flow) -> list[Circuit]:
    """Give the extreme load cases beside the heaviest, since the switching may be done in any."""
    detail = detail_of(flow)
    by_case = detail.by_case
    if by_case is None:
        return []
    heaviest = cases_of(by_case.circuit).heaviest
    extreme = [case for case in cases_to_audit(by_case)[:MOST_AUDITED] if case != heaviest]
    return [with_taps_set(circuit_in(by_case.circuit, case), detail.state) for case in extreme]


def _is_out_of_time(run: Strategy) -> bool:
    """Say whether the time limit ended a run's search."""
    return not run.clock.root.interrupted and run.ended_at >= run.clock.deadline


def _steps_to(audited: Audit, run: Strategy, start: SwitchStates) -> Switching:
    """Order the steps from `start` to a run's answer. An answer that breaks limits gets none."""
    if not audited.is_feasible:
        return Switching(interrupted_kw=None)
    return switching_steps(
        circuit_of(audited.flow),
        run.incumbent(),
        run.study.max_transit_kw,
        run.clock.last_moment,
        start,
        _other_cases(audited.flow),
    )


def _history(run: Strategy) -> History:
    """Return how a run's value and bound went over time, in the user's own unit."""
    progress = run.progress
    scale = run.study.objective.scale
    points = [*progress.history, (progress.clock.seconds, progress.value, progress.bound)]
    return tuple((seconds, value * scale, bound * scale) for seconds, value, bound in points)


def _bound_by(run: Strategy) -> str | None:
    """Name the engine that has proven a run's bound, or that nothing is feasible."""
    if run.progress.bound == -math.inf:
        return None
    return run.progress.bound_by or run.prover


def _stages(run: Strategy) -> tuple[Stage, ...]:
    """Say what each of a run's stages reached and spent, in the user's own unit.

    A bound that the run had to withhold in the end is not shown for any stage.
    """
    scale = run.study.objective.scale
    ends = sorted(run.stage_ends, key=lambda end: end.seconds)  # Two threads may have added them.
    stages = []
    seconds_before = 0.0
    evaluations_before = 0
    for end in ends:
        bound = min(end.bound, run.progress.bound, run.progress.value)
        stage = Stage(
            name=end.name,
            value=known(end.value * scale),
            bound=known(bound * scale),
            seconds=end.seconds - seconds_before,
            evaluations=max(end.evaluations - evaluations_before, 0),
        )
        stages.append(stage)
        seconds_before = end.seconds
        evaluations_before += stage.evaluations
    return tuple(stages)


def make_plan(run: Strategy, start: SwitchStates | None = None) -> Plan:
    """Make the plan that leads from `start`, or the present state, to a finished run's answer.

    Its figures and its status come from the final audit, which runs a fresh power flow.
    """
    study = run.study
    settings = run.settings
    objective = study.objective
    clock = run.clock.root
    audited = audit(study, run.progress, settings.gap)
    after = as_asked(audited.flow, objective)
    circuit = with_placed(run.circuit, run.progress.units)
    start = circuit.present if start is None else start
    deadline = clock.last_moment - 0.3
    before = flow_of(as_today(circuit), start, study.max_transit_kw, deadline=deadline)
    before = as_asked(before, objective)
    switching = _steps_to(audited, run, start)
    notes = [*audited.warnings, *switching.warnings, *_notes_on_the_method(run)]
    measures = dict(after.measures)
    if objective.name == "cost" and audited.value is not None:
        measures["cost"] = audited.value
    open_before = set(before.open)
    open_after = set(after.open)
    return Plan(
        network=circuit.network.name,
        status=audited.status,
        method=settings.label,
        objective=objective.name,
        open=after.open,
        to_close=tuple(name for name in before.open if name not in open_after),
        to_open=tuple(name for name in after.open if name not in open_before),
        operations=len(open_before ^ open_after),
        loss_kw=after.loss_kw,
        initial_loss_kw=before.loss_kw,
        gap_percent=audited.gap_percent,
        v_min_pu=after.v_min_pu,
        max_loading_percent=after.max_loading_percent,
        violations=audited.violations,
        steps=switching.steps,
        interrupted_kw=switching.interrupted_kw,
        taps=after.taps,
        stages=_stages(run),
        evaluations=clock.evaluations,
        seconds=clock.seconds,
        interrupted=clock.interrupted,
        timed_out=audited.status in ("feasible", "unknown") and _is_out_of_time(run),
        warnings=(*after.warnings, *phase_shift_warnings(before, after), *notes),
        held=held_ids(circuit.network),
        incurable=(),
        load_kw=after.load_kw,
        initial_load_kw=before.load_kw,
        max_unbalance_percent=after.max_unbalance_percent,
        engine=audited.confirmation,
        objective_value=audited.value,
        initial_objective_value=value_of(before, objective),
        objective_bound=audited.bound,
        bound_by=_bound_by(run),
        measures=measures,
        reliability_model=after.reliability_model,
        n1_outages=after.n1_outages,
        initial_n1_outages=before.n1_outages if after.n1_outages is not None else None,
        profile=after.profile,
        energy_loss_kwh=after.energy_loss_kwh,
        initial_energy_loss_kwh=before.energy_loss_kwh,
        _detail=PlanDetail(
            before,
            after,
            _history(run),
            withheld=audited.withheld,
            study=study,
        ),
    )
