"""The work that a campaign hands to its workers: one run, or one network's reference."""

import math
import sys
from contextlib import redirect_stdout
from dataclasses import asdict, replace
from typing import Any

from hybrid_recon.comparison.identity import METHODS_REVISION, Question
from hybrid_recon.engine.circuit.topology import count_loops
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError
from hybrid_recon.heuristics.custom import NEVER_EVALUATED
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.network.placing import units_text
from hybrid_recon.results.flow import value_of
from hybrid_recon.results.result import plain
from hybrid_recon.solving.answers.planning import never_evaluated
from hybrid_recon.solving.checking.audit import audit, best_flow, objections
from hybrid_recon.solving.optimise import choose, optimise
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import watching
from hybrid_recon.solving.strategies.heuristic import HeuristicRun
from hybrid_recon.tasks.pareto import archived_states, find_front, front_of, of_a_front

# Plain data, as the journal stores it.
Record = dict[str, Any]


def run_once(question: Question, settings: Settings, seed: int) -> Record:
    """A method that raises gives a failed run, so that the campaign goes on."""
    record = {
        "kind": "run",
        "network": question.network.name,
        "method": settings.label,
        "seed": seed,
        "revision": METHODS_REVISION,
    }
    try:
        with watching(None), redirect_stdout(sys.stderr):  # Standard output is the campaign's.
            return record | _measured(question.study(settings), replace(settings, seed=seed))
    except (Exception, SystemExit) as error:
        return record | {"status": "failed", "error": f"{type(error).__name__}: {error}"}


def _measured(study: Study, settings: Settings) -> Record:
    circuit, clock = study.circuit, settings.start_clock()
    run = optimise(study, settings, clock)
    progress, seconds = run.progress, clock.seconds
    if clock.interrupted:
        raise KeyboardInterrupt
    if never_evaluated(run):
        return {"status": "failed", "error": NEVER_EVALUATED}
    # The present state is no credit to a method that never reached a radial one.
    has_result = progress.value < math.inf and not (settings.is_own and run.own_score == math.inf)
    flow = best_flow(study, progress) if has_result else None
    if flow and objections(flow, study):
        flow = None
    scale = study.objective.scale
    trace = run.evaluators[0].improvements() if run.evaluators else []
    search = run.finished if isinstance(run, HeuristicRun) else None
    genes = len(search.gene_sizes) if search and study.places else count_loops(circuit)
    record: Record = {
        "status": "feasible" if flow else "unknown",
        "parameters": asdict(settings.checked_parameters().for_loops(genes))
        | settings.own_parameters,
        "evaluations": clock.evaluations,
        "cache_hits": clock.cache_hits,
        "seconds": seconds,
        "warm_start_seconds": getattr(run, "warm_start_seconds", 0.0),
        "warm_start_evaluations": getattr(run, "warm_start_evaluations", 0),
        "trace": [(count, score * scale) for count, score in trace],
    }
    if settings.is_own and getattr(run, "returned_early", False):
        record["returned_early"] = True
    if flow:
        value: float | None = progress.value * scale
        if study.objective.has_maximum:  # Its score has a trace of the loss in it.
            value = value_of(flow, study.objective)
        record |= {"value": value, "loss_kw": flow.loss_kw, "open": list(flow.open)}
        record["meshed"] = not flow.radial
    if flow and progress.units:
        record["place"] = units_text(progress.units)
    if (settings.name in FRONT_METHODS and study.objective.watched) or (
        search and search.own_front
    ):
        points = front_of(of_a_front(study), progress, archived_states(run))
        record["front"] = [list(point.objective_values) for point in points]
    return record


def find_reference(question: Question, settings: Settings, with_front: bool) -> Record:
    """The proven bound, and the exact front, that runs are measured against. No run sees them."""
    record: Record = {"kind": "reference", "network": question.network.name}
    study, clock = question.study(settings), settings.start_clock()
    try:
        choose(study, settings)
    except InputError:  # Only relief-aco runs on this network, and nothing bounds it.
        return record
    with watching(None):
        progress = optimise(study, settings, clock).progress
        front = find_front(study, replace(settings, gap=0.0)) if with_front else None
    if clock.interrupted or (front and front.interrupted):
        raise KeyboardInterrupt
    audited = audit(study, progress, settings.gap)
    record["warnings"] = list(audited.warnings)
    record["bound"] = audited.bound
    record["value"] = audited.value if audited.is_feasible else None
    if front:
        points = [point.objective_values for point in front.front]
        record["front"] = plain(points) if front.proven and points else None
    return record
