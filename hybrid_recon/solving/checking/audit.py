"""The last check of an answer, against the owner's own records and the owner's own program.

The searches and the proof work on a reduced circuit. A flow's violations do not: they come from
every bus's and every branch's own limits. No task reports a status that has not passed here.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hybrid_recon.engine.circuit.load_cases import cases_of
from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.circuit.units import with_placed
from hybrid_recon.engine.evaluation.evaluator import scanner
from hybrid_recon.engine.evaluation.progress import Progress, gap_percent
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.measures import LOSS, OPERATIONS, measurable
from hybrid_recon.engine.study.study import Study, SwitchEachRow
from hybrid_recon.results.flow import Flow, flow_of, value_of
from hybrid_recon.results.plan import Confirmation
from hybrid_recon.results.result import FEASIBLE, detail_of, known
from hybrid_recon.results.violations import Violation
from hybrid_recon.solving.checking.confirming import (
    SecondOpinion,
    opinion_in_cases,
    program_of,
    second_opinion,
)
from hybrid_recon.solving.checking.next_best import Candidate, next_best

# How long another plan is sought, when the owner's controls make the best one break a limit.
_LEAST_SEEKING_S = 1.0
_MOST_SEEKING_S = 20.0


@dataclass(frozen=True)
class Audit:
    """What may be said of a finished search. Its figures are in the objective's own unit."""

    flow: Flow  # of the best configuration, or else of the least violating one
    status: str
    value: float | None
    bound: float | None
    gap_percent: float | None
    violations: tuple[Violation, ...]
    withheld: tuple[str, ...]  # why nothing is proven
    warnings: tuple[str, ...]
    confirmation: Confirmation | None

    @property
    def is_feasible(self) -> bool:
        return self.status in FEASIBLE


def audit(study: Study, progress: Progress, gap: float) -> Audit:
    """Solve a search's best configuration afresh, check it, and give it its status."""
    flow = best_flow(study, progress)
    faults = objections(flow, study)
    opinion = SecondOpinion()
    if progress.value < math.inf and not faults:
        flow, opinion = _confirmed_flow(study, progress, flow)
        faults = [f"once the controls run, {violation}" for violation in opinion.violations]
    is_accepted = progress.value < math.inf and not faults

    scale = study.objective.scale
    value = value_of(flow, study.objective)
    bound = progress.bound * scale
    if is_accepted and value is not None:
        # The evaluator and this flow agree to rounding, which must not put the bound above it.
        bound = min(bound, progress.value * scale, value)
    return Audit(
        flow=flow,
        status=status_of(progress, gap, faults),
        value=value,
        bound=known(bound),
        gap_percent=gap_percent(value, bound, scale) if is_accepted else None,
        violations=(*violations_of(flow, study), *opinion.violations),
        withheld=progress.withheld,
        warnings=tuple(warnings_of(progress, faults)),
        confirmation=opinion.confirmation,
    )


def _confirmed_flow(study: Study, progress: Progress, flow: Flow) -> tuple[Flow, SecondOpinion]:
    """Get a second opinion on the search's best, and take the next best if that rejects it."""
    opinion = second_opinion(flow)
    if opinion.violations:
        progress.withhold([_rejection(opinion)])
        # Placed units may be the cause, so the last resort is to place none.
        for units in dict.fromkeys([progress.units, ()]):
            placed = replace(study, circuit=with_placed(study.circuit, units)).placing(None)
            if found := _next_best_that_holds(placed, progress, detail_of(flow).state):
                progress.fall_back_on(found.score, found.state, units)
                flow = best_flow(study, progress)
                opinion = second_opinion(flow)
                break
    progress.withhold(opinion.doubts)
    return flow, opinion


def _rejection(opinion: SecondOpinion) -> str:
    return (
        "the best configuration with taps and inverters held was rejected, since it breaks a "
        f"limit once the controls run ({opinion.violations[0]})"
    )


def _next_best_that_holds(
    study: Study, progress: Progress, rejected: SwitchStates
) -> Candidate | None:
    """Seek another configuration that passes both our check and the owner's program."""

    def holds(state: SwitchStates) -> bool:
        flow = flow_of(study.circuit, state, study.max_transit_kw)
        if objections(flow, study):
            return False
        opinion = second_opinion(flow)
        return not (opinion.violations or opinion.doubts)

    seconds = 0.0
    if not progress.clock.root.interrupted:
        seconds = min(max(progress.clock.seconds_left, _LEAST_SEEKING_S), _MOST_SEEKING_S)
    return next_best(study, rejected, holds, seconds)


def confirm_sequence(study: Study, progress: Progress) -> list[str]:
    """Get a second opinion on each configuration of a schedule, in the periods that use it.

    If one is rejected, the best single configuration that holds throughout replaces the schedule.
    Return what still speaks against the schedule.
    """
    circuit = study.circuit
    states = progress.state
    if states is None or progress.value == math.inf or program_of(circuit.network) is None:
        return []
    evaluator = scanner(circuit, measurable(circuit))
    for state in np.unique(states, axis=0):
        cases = np.unique(cases_of(circuit).of_row[(states == state).all(axis=1)])
        opinion = opinion_in_cases(evaluator.by_case(state), state, cases.tolist())
        progress.withhold(opinion.doubts)
        if not opinion.violations:
            continue
        progress.withhold([_rejection(opinion)])
        hours = float(cases_of(circuit).hours.sum())
        weights = {LOSS: hours, OPERATIONS: study.objective.weight(OPERATIONS)}
        unchanging = study.minimising(weights).without(SwitchEachRow)
        found = _next_best_that_holds(unchanging, progress, state)
        if found is None:
            return [f"once the controls run, {opinion.violations[0]}"]
        progress.fall_back_on(found.score, np.tile(found.state, (len(states), 1)))
        break
    return []


def audit_sequence(
    study: Study,
    progress: Progress,
    gap: float,
    flows: Iterable[tuple[str, Flow]],
    known_faults: Iterable[str],
) -> tuple[str, list[str]]:
    """Check the periods of a schedule, each given with its time. Return the status and warnings."""
    faults = list(known_faults)
    for time, flow in flows:
        if faults:
            break
        faults = [f"at {time}, {fault}" for fault in objections(flow, study)]
    return status_of(progress, gap, faults), warnings_of(progress, faults)


def audit_front(study: Study, progress: Progress, states: Iterable[SwitchStates]) -> list[Flow]:
    """Solve the configurations of a front afresh, and keep those that nothing speaks against.

    If any is dropped, a point that it had beaten may be missing, so the proof is withheld.
    """
    kept = []
    rejected = []
    for state in states:
        flow = flow_of(study.circuit, state, study.max_transit_kw)
        faults = objections(flow, study)
        if not flow.radial:
            faults.append("it is not radial")
        if not faults:
            opinion = second_opinion(flow)
            progress.withhold(opinion.doubts)
            if opinion.violations:
                rejected.append((state, opinion))
            else:
                kept.append(flow)
        elif progress.bound > -math.inf:
            progress.withhold([f"a point of the front failed the final check: {faults[0]}"])
    if rejected:
        state, opinion = rejected[0]
        progress.withhold([_rejection(opinion)])
        if found := _next_best_that_holds(study, progress, state):
            kept.append(flow_of(study.circuit, found.state, study.max_transit_kw))
    return kept


def best_flow(study: Study, progress: Progress) -> Flow:
    """Run a fresh power flow of a search's best configuration, with its placed units."""
    state = progress.state
    if state is None:
        state = nearest_radial_state(study.circuit)
    # A plan must be checked in full. What is only shown in place of one may be cut short.
    deadline = math.inf if progress.value < math.inf else progress.clock.last_moment
    circuit = with_placed(study.circuit, progress.units)
    return flow_of(circuit, state, study.max_transit_kw, deadline=deadline)


def violations_of(flow: Flow, study: Study) -> tuple[Violation, ...]:
    """List every limit and every cap that a state breaks, or else every constraint that it does."""
    violations = [fault for fault in flow.violations if fault.kind != "unfed" or not study.may_shed]
    detail = detail_of(flow)
    if detail.operations > study.max_operations:
        violations.append(Violation("cap", "operations", detail.operations, study.max_operations))
    if solved := detail.solved:
        for cap, value in study.objective.broken_caps(solved):
            violations.append(Violation("cap", cap.formula.text, value, cap.stated))
    if flow.converged and not violations:  # The evaluator too checks the constraints only then.
        circuit = detail.by_case.circuit if detail.by_case else detail.circuit
        for constraint in study.constraints:
            if amount := constraint.violation(circuit, detail.state):
                violations.append(Violation("constraint", constraint.name, amount, 0.0))
    return tuple(violations)


def objections(flow: Flow, study: Study) -> list[str]:
    """Say all that speaks against a state: the limits and caps that it breaks, and moved locks."""
    faults = [str(fault) for fault in violations_of(flow, study)]
    for name in study.circuit.index.moved_locks(flow.open):
        faults.append(f"it moves the locked switch {name}")
    return faults


def status_of(progress: Progress, gap: float, faults: list[str]) -> str:
    """Give the status of a search whose best configuration has these objections."""
    if not math.isfinite(progress.value):
        return "infeasible" if progress.bound == math.inf else "unknown"
    if faults:
        return "unknown"
    return "optimal" if progress.proven_within(gap) else "feasible"


def warnings_of(progress: Progress, faults: list[str]) -> list[str]:
    """Say why a search's status is weaker than the search itself would have it."""
    warnings = [f"nothing is proven: {reason}" for reason in progress.withheld]
    if faults and math.isfinite(progress.value):
        warnings.append(f"the search's best configuration failed the final check: {faults[0]}")
    return warnings
