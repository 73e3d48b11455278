"""The next best answer where no configuration keeps the limits, and the reason why none does."""

import math
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import count_configurations, count_loops, has_choice
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress
from hybrid_recon.heuristics.enumeration import enumerate_all
from hybrid_recon.heuristics.search import Search
from hybrid_recon.network.holds import on_loops
from hybrid_recon.network.network import Network
from hybrid_recon.results.flow import Flow, Violation, circuit_of, flow_of
from hybrid_recon.results.result import detail_of
from hybrid_recon.solving.limits import moved_to, with_only
from hybrid_recon.solving.running import Settings, run_method
from hybrid_recon.solving.threads import supervise, watching

_MOST_SECONDS = 6.0
_MOST_ENUMERATED = 100_000
_MOST_EXAMINED = 10  # violations, the worst first
# Violations that differ by less than this are equal, and the lower loss decides.
_EQUAL_VOLTAGE_PU, _EQUAL_LOADING = 0.002, 0.05
_ANY_LOADING = 1e3


def find_next_best(circuit: Circuit, goal: Goal, progress: Progress) -> tuple[Violation, ...]:
    """Put the least violating state into `progress`. Returns what no switching can cure."""
    clock = progress.stage(most_s=_MOST_SECONDS)
    with watching(None):
        if has_choice(circuit):
            _lessen_violation(circuit, goal, progress, clock)
            _lessen_loss(circuit, goal, progress, clock)
        incurable = _incurable(flow_of(circuit, np.asarray(progress.state)), clock)
    progress.absorb(clock)
    return incurable


def _lessen_violation(circuit: Circuit, goal: Goal, progress: Progress, clock: Progress) -> None:
    stage = clock.stage(0.4)
    search = Search(Evaluator(circuit, goal, stage), seed=0)
    is_small = count_loops(circuit) < 17 and count_configurations(circuit) < _MOST_ENUMERATED
    start = np.asarray(progress.state)
    supervise(stage, lambda: enumerate_all(search.evaluator) if is_small else search.iterate(start))
    clock.absorb(stage)
    if stage.state is not None:
        progress.offer(stage.score, stage.state)


def _lessen_loss(circuit: Circuit, goal: Goal, progress: Progress, clock: Progress) -> None:
    """Take the least loss among the states that violate as little, give or take a margin."""
    least = flow_of(circuit, np.asarray(progress.state))
    reading = detail_of(least).reading
    if reading is None or progress.value < math.inf:
        return
    # A spur carries its own load whatever is switched, so its overload decides nothing.
    margins = np.where(on_loops(circuit.index), _EQUAL_LOADING, _ANY_LOADING)
    network = moved_to(circuit.network, [reading], _EQUAL_VOLTAGE_PU, margins)
    found, opened = _solved(network, goal, least, 0.01, clock, share=0.5)
    if found.value < math.inf:
        progress.state = circuit.state_with_open(opened)


def _incurable(flow: Flow, clock: Progress) -> tuple[Violation, ...]:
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
        # With a gap of 100 %, the first configuration that keeps the limit ends the search.
        found, _ = _solved(with_only(network, limits[index]), Goal(), flow, 100, clock, share=0.5)
        if found.bound == math.inf:
            incurable.append(limits[index])
    return tuple(incurable)


def _solved(
    network: Network, goal: Goal, start: Flow, gap: float, clock: Progress, share: float
) -> tuple[Progress, tuple[str, ...]]:
    """A solve under other limits, and the switches that it opens."""
    circuit, stage = build_circuit(network), clock.stage(share)
    starts: tuple[Array, ...] = (circuit.state_with_open(start.open),)
    run_method(circuit, goal, replace(Settings(), gap=gap), progress=stage, starts=starts)
    clock.absorb(stage)
    return stage, () if stage.state is None else circuit.open_ids(stage.state)
