"""What one configuration for all rows of a profile costs, against a configuration for each."""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.clusters import clustered, find_clusters
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator, scanner
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.flow.reading import ByCase
from hybrid_recon.engine.native.arrays import Integers, SwitchStates
from hybrid_recon.engine.study.measures import LOSS, OPERATIONS
from hybrid_recon.engine.study.objective import MOVING_LIMITS, Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.search import Search
from hybrid_recon.solving.running.threads import supervise, watching

_MOST_CLUSTERS = 100
_KICKS = 30


def saving_by_every_row_kwh(
    study: Study, state: SwitchStates, fixed: ByCase, clock: Clock
) -> float | None:
    """Return how much energy switching in every row saves at least, against keeping `state`.

    `fixed` has that state's figures. A better configuration is sought by local search for each
    cluster of similar rows, the heaviest first. Returns None under another objective than the loss,
    or if there was no time.
    """
    if not _is_about_the_loss(study.objective):
        return None
    cases = cases_of(study.circuit)
    cluster_of_case = find_clusters(cases, _MOST_CLUSTERS)
    means = clustered(cases, cluster_of_case)
    circuit_of_means = replace(study.circuit, cases=means)
    savings_kwh: list[float] = []

    def work() -> None:
        for cluster in np.argsort(-means.hours * means.sizes).tolist():
            if clock.stopped:
                break
            at_the_mean = replace(study, circuit=circuit_in(circuit_of_means, cluster))
            better = _best_near(at_the_mean, state, clock)
            members = np.flatnonzero(cluster_of_case == cluster)
            savings_kwh.append(_saving_kwh(study, members, better, fixed))

    with watching(None):
        supervise(Progress(clock), work)
    return sum(savings_kwh) if savings_kwh else None


def _is_about_the_loss(objective: Objective) -> bool:
    """Say whether only the loss counts, beside operations and limits that hold row by row."""
    has_other_caps = set(objective.caps) - {OPERATIONS, *MOVING_LIMITS} or objective.formula_caps
    return set(objective.weighted) - {OPERATIONS} == {LOSS} and not has_other_caps


def _best_near(study: Study, state: SwitchStates, clock: Clock) -> SwitchStates:
    """Lower the loss from a state by iterated local search."""
    evaluator = Evaluator(study.minimising({LOSS: 1.0}), Progress(clock), cache_size=2**10)
    kicks = 0 if study.circuit.is_three_phase else _KICKS
    Search(evaluator, seed=0).iterate(state, kicks)
    return state if evaluator.progress.state is None else evaluator.progress.state


def _saving_kwh(study: Study, members: Integers, state: SwitchStates, fixed: ByCase) -> float:
    """Add up what a state saves in the load cases `members`, wherever it keeps the limits."""
    caps = study.objective.caps
    capped_maxima = [measure for measure in caps if measure.is_maximum]
    evaluator = scanner(_with_only_cases(study.circuit, members), [LOSS, *capped_maxima])
    scan = evaluator.by_case(state, sweep_only=True)
    keeps_limits = scan.violation == 0
    for measure in capped_maxima:
        keeps_limits &= scan.totals[measure.name] <= caps[measure]
    saved_kw = np.fmax(fixed.totals[LOSS.name][members] - scan.totals[LOSS.name], 0)
    return float(np.where(keeps_limits, saved_kw, 0) @ cases_of(study.circuit).hours[members])


def _with_only_cases(circuit: Circuit, members: Integers) -> Circuit:
    """Narrow a circuit to some of its load cases, by making each a cluster of its own."""
    cluster_of_case = np.full(len(cases_of(circuit)), -1)
    cluster_of_case[members] = np.arange(len(members))
    return replace(circuit, cases=clustered(cases_of(circuit), cluster_of_case))
