"""Quick restoration plans, for the MILP to start from."""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_open, nearest_radial_state, topology_of
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import LOSS, OPERATIONS, SHED
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.search import Search


def first_restorations(study: Study, progress: Progress, found: list[Array]) -> None:
    """Append plans to `found`: one that feeds everything in few operations, or else sheds load."""
    counting = replace(study.minimising({LOSS: 1e-9, OPERATIONS: 1.0}), may_shed=False)
    circuit, search = study.circuit, Search(Evaluator(counting, progress), seed=0)
    nearest = nearest_radial_state(circuit)
    score, _ = search.exchange.descend(nearest, thorough=True)
    if score > circuit.operations(nearest) + 0.5:
        search.iterate(search.evaluator.engine.best.copy(), most_kicks=100)
    best = search.evaluator.engine.best.copy()
    found.append(best)
    if search.evaluator.best_score >= INFEASIBLE:
        shedding = study.minimising({SHED: 1.0}).capped(OPERATIONS, np.inf)
        evaluator = Evaluator(shedding, Progress(progress.clock.share()))
        found += [_shed(evaluator, state) for state in (best, circuit.present)]


def polish_restoration(search: Search, state: Array) -> None:
    """From a tree that feeds everything: ease its violations, then shed what it must."""
    if search.evaluator.study.objective.weight(SHED):
        _shed(search.evaluator, search.exchange.descend(state)[1])


def _shed(evaluator: Evaluator, state: Array) -> Array:
    """Open the switch that removes the most violation for each kW lost, until none is left."""
    circuit, state = evaluator.circuit, state.copy()
    now = evaluator.assess(state)
    while 0 < now.violation < np.inf:
        up = topology_of(circuit, state).up
        options = []
        for edge in up[(up >= 0) & can_open(circuit)[up]].tolist():
            state[edge] = circuit.edges["usual_open"][edge]
            after = evaluator.assess(state)
            state[edge] = 0
            if after.violation < np.inf:
                lost_kw = after.value - now.value + 1e-6
                options.append(((now.violation - after.violation) / lost_kw, edge, after))
        if not options:
            break
        _, edge, now = max(options)
        state[edge] = circuit.edges["usual_open"][edge]
    return state


def without_idle_operations(circuit: Circuit, state: Array) -> Array:
    """Leave every switch as it is that has no supply on either side."""
    edges, fed = circuit.edges, topology_of(circuit, state).fed
    return np.where(fed[edges["tail"]] | fed[edges["head"]], state, edges["present"])
