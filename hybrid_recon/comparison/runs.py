"""The work that a campaign hands to its workers: one run, or one network's reference."""

import math
import sys
from contextlib import redirect_stdout
from dataclasses import asdict, replace
from typing import Any

from hybrid_recon.comparison.identity import METHODS_REVISION
from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.topology import count_loops
from hybrid_recon.errors import InputError
from hybrid_recon.heuristics.custom import NEVER_EVALUATED
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.network.network import Network
from hybrid_recon.network.placing import units_text
from hybrid_recon.results.audit import audited_flow, withheld_warnings
from hybrid_recon.results.result import known, plain
from hybrid_recon.solving.running import (
    METHODS,
    Settings,
    check_method_applies,
    prepare,
    run_method,
)
from hybrid_recon.solving.threads import watching
from hybrid_recon.tasks.pareto import archived_states, find_front, front_of

# Plain data, as the journal stores it.
Record = dict[str, Any]


def run_once(network: Network, goal: Goal, settings: Settings, seed: int) -> Record:
    """A method that raises gives a failed run, so that the campaign goes on."""
    record = {
        "kind": "run",
        "network": network.name,
        "method": settings.label,
        "seed": seed,
        "revision": METHODS_REVISION,
    }
    try:
        with watching(None), redirect_stdout(sys.stderr):  # Standard output is the campaign's.
            return record | _measured(network, goal, replace(settings, seed=seed))
    except (Exception, SystemExit) as error:
        return record | {"status": "failed", "error": f"{type(error).__name__}: {error}"}


def _measured(network: Network, goal: Goal, settings: Settings) -> Record:
    prepare(settings, network)
    circuit = build_circuit(network)
    run = run_method(circuit, goal, settings)
    progress, seconds = run.progress, run.progress.seconds
    if progress.interrupted:
        raise KeyboardInterrupt
    searches = count_loops(circuit) or settings.places
    if settings.method not in METHODS and searches and not progress.evaluations:
        return {"status": "failed", "error": NEVER_EVALUATED}
    flow = audited_flow(circuit, progress)
    if settings.method not in METHODS and searches and run.own_score == math.inf:
        flow = None  # The present state is no credit to a method that never reached a radial one.
    genes = len(run.search.gene_sizes) if run.search and settings.places else count_loops(circuit)
    record: Record = {
        "status": "feasible" if flow else "unknown",
        "parameters": asdict(settings.checked_parameters().for_loops(genes)),
        "evaluations": progress.evaluations,
        "cache_hits": progress.cache_hits,
        "seconds": seconds,
        "warm_start_seconds": run.warm_start_seconds,
        "warm_start_evaluations": run.warm_start_evaluations,
        "trace": progress.improvements(),
    }
    if settings.method not in METHODS and searches and run.returned_early:
        record["returned_early"] = True
    if flow:
        record |= {"value": progress.value, "loss_kw": flow.loss_kw, "open": list(flow.open)}
        record["meshed"] = not flow.radial
    if flow and progress.units:
        record["place"] = units_text(progress.units)
    if settings.name in FRONT_METHODS:
        record["front"] = [[p.loss_kw, p.ens_mwh] for p in front_of(circuit, archived_states(run))]
    return record


def find_reference(network: Network, goal: Goal, settings: Settings, with_front: bool) -> Record:
    """The proven bound, and the exact front, that runs are measured against. No run sees them."""
    record: Record = {"kind": "reference", "network": network.name}
    circuit = build_circuit(network)
    try:
        check_method_applies(circuit, settings)
    except InputError:  # Only relief-aco runs on this network, and nothing bounds it.
        return record
    prepare(settings, network)
    with watching(None):
        progress = run_method(circuit, goal, settings).progress
        front = find_front(circuit, goal, replace(settings, gap=0.0)) if with_front else None
    if progress.interrupted or (front and front.interrupted):
        raise KeyboardInterrupt
    record["warnings"] = withheld_warnings(progress)
    record |= {"bound": known(min(progress.bound, progress.value)), "value": known(progress.value)}
    if audited_flow(circuit, progress) is None:
        record["value"] = None
    if front:
        points = [[point.loss_kw, point.ens_mwh] for point in front.front]
        record["front"] = plain(points) if front.proven and points else None
    return record
