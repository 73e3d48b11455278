"""The next best answer where no configuration keeps the limits, and the reason why none does."""

import math
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import has_choice
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.search import Search
from hybrid_recon.models.enumeration.enumeration import enumerate_all
from hybrid_recon.network.holds import on_loops
from hybrid_recon.network.network import Network
from hybrid_recon.results.flow import Flow, circuit_of, flow_of
from hybrid_recon.results.plan import Conflict
from hybrid_recon.results.result import detail_of
from hybrid_recon.results.violations import Violation
from hybrid_recon.solving.answers.conflict import find_conflict
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.preparing.limits import moved_to, with_only
from hybrid_recon.solving.running.enumeration import FLOWS_OF_A_SECOND
from hybrid_recon.solving.running.settings import ANY_PLAN, Settings
from hybrid_recon.solving.running.threads import supervise, watching
from hybrid_recon.solving.strategies.strategy import Start, Strategy

# The verdict should not wait long for its explanation.
_SECONDS_PER_SECOND_OF_PROOF = 2.0
_MOST_SECONDS = 6.0
_MOST_EXAMINED = 10  # violations, the worst first
# Violations that differ by less than this are equal, and the lower loss decides.
_EQUAL_VOLTAGE_PU = 0.002
_EQUAL_LOADING = 0.05
_ANY_LOADING = 1e3


def find_next_best(run: Strategy) -> tuple[tuple[Violation, ...], Conflict | None]:
    """Put the least violating state into the progress of a run that has proven infeasibility.

    Returns the violations that no switching can cure, and where the limits conflict.
    """
    seconds = (
        run.engines.least_seconds_to_explain + _SECONDS_PER_SECOND_OF_PROOF * run.clock.seconds
    )
    clock = run.clock.root.share(most_s=min(seconds, _MOST_SECONDS))
    conflict = None
    with watching(None):
        if run.circuit.cases:  # Its violations name their rows, which says where limits conflict.
            if has_choice(run.circuit) and not run.study.has_many_cases:
                _lessen_violation(run, clock)
            return (), None
        if has_choice(run.circuit):
            _lessen_violation(run, clock)
            conflict = find_conflict(run.study, run.progress, clock.share(0.6))
            _lessen_loss(run.study, run.progress, clock)
        return _incurable(flow_of(run.circuit, run.incumbent()), clock), conflict


def _lessen_violation(run: Strategy, clock: Clock) -> None:
    """Look for a state that violates less: among all of a small network, or by local search."""
    stage = Progress(clock.share(0.25))
    search = Search(Evaluator(run.study, stage), seed=0)
    can_try_all_in_a_second = run.enumeration().pays(FLOWS_OF_A_SECOND)
    # `supervise` runs the search in a thread, and stops it at the time limit or on Ctrl-C.
    if can_try_all_in_a_second:
        supervise(stage, lambda: enumerate_all(search.evaluator))
    else:
        supervise(stage, lambda: search.iterate(run.incumbent()))
    if stage.state is not None:
        run.progress.offer(stage.score, stage.state)


def _lessen_loss(study: Study, progress: Progress, clock: Clock) -> None:
    """Take the least loss among the states that violate as little, give or take a margin."""
    circuit = study.circuit
    least_violating = flow_of(circuit, np.asarray(progress.state))
    reading = detail_of(least_violating).reading
    if reading is None or progress.value < math.inf:
        return
    # A spur carries its own load whatever is switched, so its overload decides nothing.
    margins = np.where(on_loops(circuit.index), _EQUAL_LOADING, _ANY_LOADING)
    eased = moved_to(circuit.network, reading, _EQUAL_VOLTAGE_PU, margins)
    run = _solve_under_other_limits(study, eased, least_violating, 0.01, clock)
    if run.progress.value < math.inf:
        progress.state = circuit.state_with_open(run.circuit.open_ids(run.incumbent()))


def _incurable(flow: Flow, clock: Clock) -> tuple[Violation, ...]:
    """List a flow's violations whose limits are proven impossible to keep, even with no other."""
    circuit = circuit_of(flow)
    violations = [each for each in flow.violations if each.kind in ("current", "v_min", "v_max")]
    if not has_choice(circuit):
        return tuple(violations)
    excesses = [abs((each.value or 0) / (each.limit or 1) - 1) for each in violations]
    incurable = []
    for index in np.argsort(excesses)[::-1][:_MOST_EXAMINED]:
        if clock.stopped:
            break
        network = with_only(circuit.network, violations[index])
        run = _solve_under_other_limits(Study(circuit), network, flow, ANY_PLAN, clock)
        if run.progress.bound == math.inf:
            incurable.append(violations[index])
    return tuple(incurable)


def _solve_under_other_limits(
    study: Study, network: Network, start: Flow, gap: float, clock: Clock
) -> Strategy:
    """Solve a study again for its network with other limits, from the state of the flow `start`."""
    circuit = build_circuit(network)
    starts = (Start(circuit.state_with_open(start.open)),)
    study = replace(study, circuit=circuit)
    return optimise(study, Settings(gap=gap), clock.share(0.5), starts=starts)
