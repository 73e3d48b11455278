"""What one configuration for all rows costs, against a configuration for each."""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.clusters import clustered, find_clusters
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator, scanner
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.flow.reading import ByCase
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import LOSS, OPERATIONS
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.search import Search
from hybrid_recon.solving.running.threads import supervise, watching

_MOST_CLUSTERS = 100
_KICKS = 30


def saving_by_every_row_kwh(
    study: Study, state: Array, fixed: ByCase, clock: Clock
) -> float | None:
    """It is found by local search, for a cluster of rows at a time, so it may be more.

    None under other objectives and caps, or if there was no time.
    """
    objective, cases = study.objective, cases_of(study.circuit)
    has_other_caps = {*objective.caps} - {OPERATIONS, *MOVING_LIMITS} or objective.formula_caps
    if {*objective.weighted} - {OPERATIONS} != {LOSS} or has_other_caps:
        return None
    clusters, savings = find_clusters(cases, _MOST_CLUSTERS), list[float]()
    means, progress = replace(study.circuit, cases=clustered(cases, clusters)), Progress(clock)

    def work() -> None:
        for cluster in np.argsort(-cases_of(means).hours * cases_of(means).sizes).tolist():
            if clock.stopped:
                break
            own = _best_near(replace(study, circuit=circuit_in(means, cluster)), state, clock)
            savings.append(_saving_kwh(study, np.flatnonzero(clusters == cluster), own, fixed))

    with watching(None):
        supervise(progress, work)
    return sum(savings) if savings else None


def _best_near(study: Study, state: Array, clock: Clock) -> Array:
    evaluator = Evaluator(study.minimising({LOSS: 1.0}), Progress(clock), cache_size=2**10)
    search = Search(evaluator, seed=0)
    search.iterate(state, 0 if study.circuit.is_three_phase else _KICKS)
    return state if evaluator.progress.state is None else evaluator.progress.state


def _saving_kwh(study: Study, members: Array, state: Array, fixed: ByCase) -> float:
    """In those of these cases in which the state keeps the limits and loses less."""
    cases, caps = cases_of(study.circuit), study.objective.caps
    maxima = [own for own in caps if own.is_maximum]
    found = scanner(_only(study.circuit, members), [LOSS, *maxima]).by_case(state, sweep_only=True)
    is_kept = found.violation == 0
    for own in maxima:
        is_kept &= found.totals[own.name] <= caps[own]
    saved_kw = np.fmax(fixed.totals[LOSS.name][members] - found.totals[LOSS.name], 0)
    return float((saved_kw * is_kept) @ cases.hours[members])


def _only(circuit: Circuit, members: Array) -> Circuit:
    clusters = np.full(len(cases_of(circuit)), -1)
    clusters[members] = np.arange(len(members))
    return replace(circuit, cases=clustered(cases_of(circuit), clusters))
