"""The work that a campaign hands to its workers: one run, or one network's reference.

The reference is what the runs on a network are measured against: its proven bound, and its exact
front. Each piece of work gives one record, which becomes a line of the campaign's journal.
"""

import math
import sys
from contextlib import redirect_stdout
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import LoadCases, with_cases
from hybrid_recon.engine.circuit.topology import count_loops
from hybrid_recon.engine.evaluation.progress import Progress, allowance
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.study.measures import ENS, TRANSIT
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError
from hybrid_recon.heuristics.custom import NEVER_EVALUATED
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.network.index import Ids
from hybrid_recon.network.network import Network
from hybrid_recon.network.placing import Choice, Unit, units_text, with_every_setpoint
from hybrid_recon.results.flow import Flow, flow_of, value_of
from hybrid_recon.results.result import plain
from hybrid_recon.solving.answers.planning import never_evaluated
from hybrid_recon.solving.checking.audit import audit, best_flow, objections
from hybrid_recon.solving.optimise import choose, optimise
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import watching
from hybrid_recon.solving.strategies.heuristic import HeuristicRun
from hybrid_recon.solving.strategies.strategy import Strategy
from hybrid_recon.tasks.flow import rebuilt
from hybrid_recon.tasks.pareto import archived_solutions, find_front, front_of, of_a_front

# Raised whenever a method comes to give other runs for the same settings.
METHODS_REVISION = 3

# Plain data, as the journal stores it. Its "kind" is "run" or "reference".
Record = dict[str, Any]


class PortableQuestion(NamedTuple):
    """What a campaign asks of one network, in a form that is cheap to send to another process."""

    network: Network
    objective: Objective
    choice: Choice | None  # of the units that may be placed
    cases: LoadCases | None = None
    # The network's hash as release b286173 read its file, if that differs from today's.
    earlier_digest: str | None = None

    def circuit(self, units: tuple[Unit, ...] = ()) -> Circuit:
        """Build the network's circuit, with its load cases and these units in it."""
        circuit = with_cases(build_circuit(self.network), self.cases)
        return rebuilt(circuit, self.network, units) if units else circuit

    def study(self, settings: Settings) -> Study:
        """Make the study for one method. A method for fronts gets one of several objectives."""
        study = Study(self.circuit(), self.objective).placing(self.choice)
        has_failure_rates = not ENS.lacks(study.circuit)
        if settings.name in FRONT_METHODS and has_failure_rates:
            return of_a_front(study)
        return study

    def judge(self, opened: Ids, units: tuple[Unit, ...]) -> tuple[Flow, list[str]]:
        """Solve the power flow of a given result, and list the limits, caps and locks it breaks."""
        circuit = self.circuit(units)
        flow = flow_of(circuit, circuit.state_with_open(opened), self.objective.cap(TRANSIT))
        faults = objections(flow, Study(circuit, self.objective))
        for name in circuit.index.moved_locks(opened):
            faults.append(f"it moves the locked switch {name}")
        return flow, faults


def run_once(question: PortableQuestion, settings: Settings, seed: int) -> Record:
    """Run one method with one seed. If it raises, the run has failed, and the campaign goes on."""
    record = {
        "kind": "run",
        "network": question.network.name,
        "method": settings.label,
        "seed": seed,
        "revision": METHODS_REVISION,
    }
    try:
        with watching(None), redirect_stdout(sys.stderr):  # Standard output is the campaign's.
            return record | _run_and_measure(question.study(settings), replace(settings, seed=seed))
    except (Exception, SystemExit) as error:
        return record | {"status": "failed", "error": f"{type(error).__name__}: {error}"}


def _run_and_measure(study: Study, settings: Settings) -> Record:
    """Run a method, and return the part of its record that says what it spent and found.

    The trace lists (evaluations, value) for each improvement.
    """
    clock = settings.start_clock()
    run = optimise(study, settings, clock, only_own_result=True)
    seconds = clock.seconds
    if clock.interrupted:
        raise KeyboardInterrupt
    if never_evaluated(run):
        return {"status": "failed", "error": NEVER_EVALUATED} | _start_fields(run)
    flow = _feasible_flow(study, run)
    improvements = run.evaluators[0].improvements() if run.evaluators else []
    record: Record = {
        "status": "feasible" if flow else "unknown",
        "parameters": _parameters_used(study, settings, run),
        "evaluations": clock.evaluations,
        "power_flows": clock.power_flows,
        "cache_hits": clock.cache_hits,
        "seconds": seconds,
        "warm_start_seconds": getattr(run, "warm_start_seconds", 0.0),
        "warm_start_evaluations": getattr(run, "warm_start_evaluations", 0),
        "trace": [(count, score * study.objective.scale) for count, score in improvements],
    }
    record |= _start_fields(run)
    if isinstance(run, HeuristicRun) and run.unread_parameters:
        record["unread_parameters"] = run.unread_parameters
    if flow:
        record |= _result_fields(study, run.progress, flow)
    if _has_front(study, settings, run):
        points = front_of(of_a_front(study), run.progress, archived_solutions(run))
        record["front"] = [list(point.objective_values) for point in points]
    return record


def _start_fields(run: Strategy) -> Record:
    """Give the value of a run's warm start, if it had one, and whether the method improved on it.

    A start that breaks a limit has no value, and any feasible result improves on it.
    """
    if not isinstance(run, HeuristicRun) or run.start_score is None:
        return {}
    value = run.progress.value
    if run.start_score >= INFEASIBLE:
        return {"start_value": None, "improved": value < math.inf}
    return {
        "start_value": run.start_score * run.study.objective.scale,
        "improved": run.start_score - value > allowance(run.start_score, 0.0),
    }


def _feasible_flow(study: Study, run: Strategy) -> Flow | None:
    """Solve a run's best configuration afresh. Return None if it has none that keeps the limits."""
    if not run.progress.value < math.inf:
        return None
    flow = best_flow(study, run.progress)
    if flow and objections(flow, study):
        return None
    return flow


def _parameters_used(study: Study, settings: Settings, run: Strategy) -> dict[str, Any]:
    """Give a run's parameters, with the values that the network's size gave to the defaults."""
    if isinstance(run, HeuristicRun) and run.finished and study.places:
        gene_count = len(run.finished.gene_sizes)  # The units' genes count as loops.
    else:
        gene_count = count_loops(study.circuit)
    return asdict(settings.checked_parameters().for_loops(gene_count)) | settings.own_parameters


def _result_fields(study: Study, progress: Progress, flow: Flow) -> Record:
    """Describe a run's best configuration, whose power flow is `flow`."""
    value: float | None = progress.value * study.objective.scale
    if study.objective.has_maximum:  # Its score includes a little loss, to break ties.
        value = value_of(flow, study.objective)
    fields: Record = {
        "value": value,
        "loss_kw": flow.loss_kw,
        "open": list(flow.open),
        "meshed": not flow.radial,
    }
    if units := with_every_setpoint(study.circuit.network, study.choice, progress.units):
        fields["place"] = units_text(units)
    return fields


def _has_front(study: Study, settings: Settings, run: Strategy) -> bool:
    """Say whether a run gave a front: as one of our methods for fronts, or as a user's own."""
    if settings.name in FRONT_METHODS and study.objective.watched:
        return True
    search = run.finished if isinstance(run, HeuristicRun) else None
    return bool(search and search.own_front)


def find_reference(question: PortableQuestion, settings: Settings, with_front: bool) -> Record:
    """Prove a network's bound, and its exact front if asked. No run sees them.

    The record's "value" is the best that the proof found. Its "front" is None unless it is proven.
    """
    record: Record = {"kind": "reference", "network": question.network.name}
    study = question.study(settings)
    clock = settings.start_clock()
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
