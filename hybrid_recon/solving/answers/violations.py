"""The next best answer where no configuration keeps the limits, and the reason why none does."""

import math

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import has_choice
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.study.objective import Objective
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
from hybrid_recon.solving.running.settings import ANY_PLAN, Settings
from hybrid_recon.solving.running.threads import supervise, watching
from hybrid_recon.solving.strategies.listing import Listing
from hybrid_recon.solving.strategies.strategy import Start, Strategy

_LEAST_SECONDS, _TIMES_THE_PROOF, _MOST_SECONDS = 1.2, 2.0, 6.0  # The verdict should not wait long.
_MOST_EXAMINED = 10  # violations, the worst first
# Violations that differ by less than this are equal, and the lower loss decides.
_EQUAL_VOLTAGE_PU, _EQUAL_LOADING = 0.002, 0.05
_ANY_LOADING = 1e3


def find_next_best(run: Strategy) -> tuple[tuple[Violation, ...], Conflict | None]:
    """Put the least violating state into the run's progress.

    Returns what no switching can cure, and where the limits conflict.
    """
    most_s = min(_MOST_SECONDS, _LEAST_SECONDS + _TIMES_THE_PROOF * run.clock.seconds)
    clock, conflict = run.clock.root.share(most_s=most_s), None
    with watching(None):
        if run.circuit.cases:  # Its violations name their rows, which says where limits conflict.
            if has_choice(run.circuit) and not run.study.has_many_cases:
                _lessen_violation(run.study, run.progress, clock)
            return (), None
        if has_choice(run.circuit):
            _lessen_violation(run.study, run.progress, clock)
            conflict = find_conflict(run.study, run.progress, clock.share(0.6))
            _lessen_loss(run.study, run.progress, clock)
        return _incurable(flow_of(run.circuit, run.incumbent()), clock), conflict


def _lessen_violation(study: Study, progress: Progress, clock: Clock) -> None:
    stage, start = Progress(clock.share(0.25)), np.asarray(progress.state)
    search, is_small = Search(Evaluator(study, stage), seed=0), Listing(study).is_quick()
    supervise(stage, lambda: enumerate_all(search.evaluator) if is_small else search.iterate(start))
    if stage.state is not None:
        progress.offer(stage.score, stage.state)


def _lessen_loss(study: Study, progress: Progress, clock: Clock) -> None:
    """Take the least loss among the states that violate as little, give or take a margin."""
    circuit = study.circuit
    least = flow_of(circuit, np.asarray(progress.state))
    reading = detail_of(least).reading
    if reading is None or progress.value < math.inf:
        return
    # A spur carries its own load whatever is switched, so its overload decides nothing.
    margins = np.where(on_loops(circuit.index), _EQUAL_LOADING, _ANY_LOADING)
    network = moved_to(circuit.network, reading, _EQUAL_VOLTAGE_PU, margins)
    found, opened = _solved(network, study.objective, least, 0.01, clock)
    if found.value < math.inf:
        progress.state = circuit.state_with_open(opened)


def _incurable(flow: Flow, clock: Clock) -> tuple[Violation, ...]:
    """The violations of limits that are proven impossible to keep, even with no other limit."""
    network = circuit_of(flow).network
    limits = [fault for fault in flow.violations if fault.kind in ("current", "v_min", "v_max")]
    if not has_choice(circuit_of(flow)):
        return tuple(limits)
    excess = [abs((fault.value or 0) / (fault.limit or 1) - 1) for fault in limits]
    incurable = []
    for index in np.argsort(excess)[::-1][:_MOST_EXAMINED]:
        if clock.stopped:
            break
        found, _ = _solved(with_only(network, limits[index]), Objective(), flow, ANY_PLAN, clock)
        if found.bound == math.inf:
            incurable.append(limits[index])
    return tuple(incurable)


def _solved(
    network: Network, objective: Objective, start: Flow, gap: float, clock: Clock
) -> tuple[Progress, tuple[str, ...]]:
    """A solve under other limits, and the switches that it opens."""
    circuit = build_circuit(network)
    starts = (Start(circuit.state_with_open(start.open)),)
    run = optimise(Study(circuit, objective), Settings(gap=gap), clock.share(0.5), starts=starts)
    return run.progress, circuit.open_ids(run.incumbent())
