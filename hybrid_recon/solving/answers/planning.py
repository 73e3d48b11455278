"""From a finished search to the plan that its user gets."""

import math
from dataclasses import replace

from hybrid_recon.engine.circuit.build import with_placed
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.circuit.topology import count_loops
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.custom import NEVER_EVALUATED
from hybrid_recon.network.holds import held_on_loops, unlock_advice
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.results.flow import (
    MOST_AUDITED,
    Flow,
    cases_to_audit,
    circuit_of,
    flow_of,
    value_of,
)
from hybrid_recon.results.plan import Plan, PlanDetail
from hybrid_recon.results.result import FEASIBLE, detail_of
from hybrid_recon.solving.answers.every_row import saving_by_every_row_kwh
from hybrid_recon.solving.answers.steps import Switching, phase_shift_warnings, switching_steps
from hybrid_recon.solving.answers.violations import find_next_best
from hybrid_recon.solving.checking.audit import audit
from hybrid_recon.solving.checking.confirming import seconds_to_confirm
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.strategy import Memory, Strategy

_USUAL_EXTREME_CASES = 3  # in which the steps are checked


def held_ids(network: Network) -> tuple[str, ...]:
    return tuple(branch.id for branch in held_on_loops(index_of(network)))


def held_warnings(network: Network) -> list[str]:
    """For results whose summary has no room to say what was held."""
    advice = unlock_advice(held_on_loops(index_of(network)))
    return [advice] if advice else []


def find_plan(
    study: Study, settings: Settings, clock: Clock, memory: Memory | None = None
) -> tuple[Plan, Strategy]:
    """Search, and leave time for what follows: the steps, the last flows and the engine's word."""
    circuit = study.circuit
    steps_s = count_loops(circuit) * (0.005 + 1.5e-6 * len(circuit.nodes))
    steps_s *= min(study.case_count, _USUAL_EXTREME_CASES)
    clock.reserve(max(steps_s - 0.5, 0), 0.3)
    clock.reserve(max(1.5e-5 * len(circuit.nodes) - 0.3, 0), 1.0)
    clock.reserve(seconds_to_confirm(circuit.network), 0.3)
    run = optimise(study, settings, clock, memory=memory)
    has_no_plan = run.progress.bound == math.inf and clock.budget is None and not study.places
    incurable, conflict = find_next_best(run) if has_no_plan else ((), None)
    plan = replace(make_plan(run), incurable=incurable, conflict=conflict)
    if (by_case := detail_of(plan.flow).by_case) and plan.status in FEASIBLE:
        seconds = min(clock.last_moment - compile_clock.now(), max(clock.seconds / 4, 1.0))
        rest = Clock(0.0 if clock.interrupted else seconds)
        saving_kwh = saving_by_every_row_kwh(study, run.incumbent(), by_case, rest)
        plan = replace(plan, switching_every_row_saves_kwh=saving_kwh, seconds=clock.seconds)
        plan = replace(plan, interrupted=plan.interrupted or rest.interrupted)
    return plan, run


def never_evaluated(run: Strategy) -> bool:
    has_work = count_loops(run.circuit) or run.study.places
    return bool(run.settings.is_own and has_work and not run.clock.evaluations)


def _other_cases(flow: Flow) -> list[Circuit]:
    """Give the extreme load cases beside the heaviest, since the switching may be done in any."""
    by_case = detail_of(flow).by_case
    if by_case is None:
        return []
    heaviest = cases_of(by_case.circuit).heaviest
    extreme = cases_to_audit(by_case)[:MOST_AUDITED]
    return [circuit_in(by_case.circuit, case) for case in extreme if case != heaviest]


def _is_out_of_time(run: Strategy) -> bool:
    return not run.clock.root.interrupted and run.ended_at >= run.clock.deadline


def make_plan(run: Strategy, start: Array | None = None) -> Plan:
    """The plan from `start`, or the present state. Its figures come from a fresh power flow."""
    study = run.study
    settings = run.settings
    progress = run.progress
    objective = study.objective
    clock = run.clock.root
    audited = audit(study, progress, settings.gap)
    after = audited.flow
    circuit = with_placed(run.circuit, progress.units)
    start = circuit.present if start is None else start
    before = flow_of(circuit, start, study.max_transit_kw, deadline=clock.last_moment - 0.3)
    value = audited.value
    switching = Switching(interrupted_kw=None)
    if audited.is_feasible:
        switching = switching_steps(
            circuit_of(after),
            run.incumbent(),
            study.max_transit_kw,
            clock.last_moment,
            start,
            _other_cases(after),
        )
    notes = [*audited.warnings, *switching.warnings]
    if never_evaluated(run):
        notes.append(f"{settings.label}: {NEVER_EVALUATED}")
    by_cost = objective.name == "cost"
    was, now = set(before.open), set(after.open)
    history = (*progress.history, (progress.clock.seconds, progress.value, progress.bound))
    scale = objective.scale
    return Plan(
        network=circuit.network.name,
        status=audited.status,
        method=settings.label,
        objective=objective.name,
        open=after.open,
        to_close=tuple(name for name in before.open if name not in now),
        to_open=tuple(name for name in after.open if name not in was),
        operations=len(was ^ now),
        loss_kw=after.loss_kw,
        initial_loss_kw=before.loss_kw,
        gap_percent=audited.gap_percent,
        v_min_pu=after.v_min_pu,
        max_loading_percent=after.max_loading_percent,
        violations=audited.violations,
        steps=switching.steps,
        interrupted_kw=switching.interrupted_kw,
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
        objective_value=value,
        initial_objective_value=value_of(before, objective),
        objective_bound=audited.bound,
        measures=after.measures | ({"cost": value} if by_cost and value is not None else {}),
        profile=after.profile,
        energy_loss_kwh=after.energy_loss_kwh,
        initial_energy_loss_kwh=before.energy_loss_kwh,
        _detail=PlanDetail(
            before,
            after,
            tuple((seconds, best * scale, bound * scale) for seconds, best, bound in history),
            withheld=audited.withheld,
            study=study,
        ),
    )
