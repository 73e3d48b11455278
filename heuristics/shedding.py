"""Quick restoration plans, for the exact searches to start from.

Load is shed by opening a switch without closing another, so that all behind it loses supply.
"""

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_open, nearest_radial_state, topology_of
from hybrid_recon.engine.evaluation.evaluator import Assessment, Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.measures import LOSS, OPERATIONS, SHED
from hybrid_recon.engine.study.study import ShedLoad, Study
from hybrid_recon.heuristics.encoding import CLOSED
from hybrid_recon.heuristics.search import Search

_LOSS_WEIGHT = 1e-9  # The loss only decides between plans with equally many operations.
_MOST_KICKS = 100
_LEAST_SHED_KW = 1e-6  # keeps a switch with no load behind it from dividing by zero


def first_restorations(study: Study, progress: Progress, plans: list[SwitchStates]) -> None:
    """Append to `plans` one that feeds every bus in few operations.

    If that breaks a limit, two that shed load follow: one from it, and one from the present state.
    """
    circuit = study.circuit
    fewest_operations = study.minimising({LOSS: _LOSS_WEIGHT, OPERATIONS: 1.0})
    evaluator = Evaluator(fewest_operations.without(ShedLoad), progress)
    search = Search(evaluator, seed=0)
    nearest = nearest_radial_state(circuit)
    score, _ = search.exchange.descend(nearest, thorough=True)
    # No tree needs fewer operations than the nearest. The half allows for the loss in the score.
    if score > circuit.operations(nearest) + 0.5:
        search.iterate(evaluator.engine.best.copy(), most_kicks=_MOST_KICKS)
    feeding_all = evaluator.engine.best.copy()
    plans.append(feeding_all)
    if evaluator.best_score >= INFEASIBLE:
        least_shed = study.minimising({SHED: 1.0}).capped(OPERATIONS, np.inf)
        shedding_evaluator = Evaluator(least_shed, Progress(progress.clock.share()))
        plans += [_shed(shedding_evaluator, state) for state in (feeding_all, circuit.present)]


def polish_restoration(search: Search, state: SwitchStates) -> None:
    """Ease the violations of a tree that feeds every bus, and then shed what it must.

    The evaluator keeps the best plan. Nothing is done unless the study minimises the load shed.
    """
    if search.evaluator.study.objective.weight(SHED):
        _, eased = search.exchange.descend(state)
        _shed(search.evaluator, eased)


def _shed(evaluator: Evaluator, state: SwitchStates) -> SwitchStates:
    """Return a copy of `state` in which switches are opened, greedily, until the limits hold."""
    state = state.copy()
    assessment = evaluator.assess(state)
    while 0 < assessment.violation < np.inf:
        openings = _rated_openings(evaluator, state, assessment)
        if not openings:
            break
        _, edge, assessment = max(openings)
        state[edge] = evaluator.circuit.edges["usual_open"][edge]
    return state


def _rated_openings(
    evaluator: Evaluator, state: SwitchStates, before: Assessment
) -> list[tuple[float, int, Assessment]]:
    """Try opening each switch that feeds a bus in `state`, whose assessment is `before`.

    Each entry has the violation removed for each kW shed, the edge, and the assessment after.
    """
    circuit = evaluator.circuit
    up = topology_of(circuit, state).up
    feeding_edges = up[up >= 0]
    openings = []
    for edge in feeding_edges[can_open(circuit)[feeding_edges]].tolist():
        state[edge] = circuit.edges["usual_open"][edge]
        after = evaluator.assess(state)
        state[edge] = CLOSED
        if after.violation < np.inf:
            shed_kw = after.value - before.value + _LEAST_SHED_KW
            relief_per_kw = (before.violation - after.violation) / shed_kw
            openings.append((relief_per_kw, edge, after))
    return openings


def without_idle_operations(circuit: Circuit, state: SwitchStates) -> SwitchStates:
    """Return `state` with each switch that has no supply on either side left as it is now."""
    edges = circuit.edges
    is_fed = topology_of(circuit, state).fed
    has_live_end = is_fed[edges["tail"]] | is_fed[edges["head"]]
    return np.where(has_live_end, state, edges["present"])
