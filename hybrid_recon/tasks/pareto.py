"""`pareto`: the trade-off between two or three objectives.

A front is the set of configurations that no other beats in every objective at once.
"""

import math
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.topology import count_loops
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.objective import as_front
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import require_choice
from hybrid_recon.heuristics.archive import non_dominated
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.heuristics.variants import read_variant
from hybrid_recon.request import PARETO, Request, taking
from hybrid_recon.results.front import USUAL_OBJECTIVES, Front, Point, point_of
from hybrid_recon.results.reliability import model_if_rated
from hybrid_recon.solving.answers.fronts import true_front
from hybrid_recon.solving.answers.planning import held_ids, held_warnings
from hybrid_recon.solving.checking.audit import audit_front, warnings_of
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.running.settings import Method, Settings, settings_of
from hybrid_recon.solving.strategies.heuristic import HeuristicRun
from hybrid_recon.solving.strategies.strategy import Strategy
from hybrid_recon.tasks.read import Source, circuit_for

_CUT_SHORT = (
    "the exact search was cut short: the front may lack points, and its last may be dominated; "
    "raise --time-limit or --evaluations"
)


@taking(PARETO)
def pareto(network: Source, method: Method = "nsaco", *, request: Request) -> Front:
    """Find the front of two or three `objectives`, by "nsaco", "pesa2", "exact" or your method."""
    if isinstance(method, str) and ":" not in method and method != "exact":
        require_choice("method", read_variant(method).name, (*FRONT_METHODS, "exact"))
    if request.objectives is None:
        request = replace(request, objectives=USUAL_OBJECTIVES)
    settings = settings_of(replace(request, gap=0.0), "hybrid" if method == "exact" else method)
    circuit = circuit_for(network, request)
    return find_front(Study(circuit, objective_of(circuit, request)), settings)


def find_front(study: Study, settings: Settings) -> Front:
    """Find a front by the settings' heuristic, or exactly if their method is hybrid."""
    study = of_a_front(study)
    network = study.circuit.network
    clock = settings.start_clock()
    is_exact = settings.name == "hybrid"
    if is_exact:
        states, is_complete, progress = true_front(study, settings, clock)
    else:
        run = optimise(study, settings, clock)
        states = archived_states(run)
        progress = run.progress
        is_complete = count_loops(study.circuit) == 0 and progress.proven_within(0.0)
    points = front_of(study, progress, states)
    warnings = [*network.warnings, *warnings_of(progress, [])]
    if is_exact and not is_complete and not progress.withheld:
        warnings.append(_CUT_SHORT)
    further_objectives = [formula.text for formula in study.objective.watched]
    return Front(
        network=network.name,
        method="exact" if is_exact else settings.label,
        objectives=(study.objective.name, *further_objectives),
        front=points,
        reliability_model=model_if_rated(study.circuit),
        chosen=min(points, key=lambda point: point.voltage_index, default=None),
        proven=is_complete and not progress.withheld,
        evaluations=clock.evaluations,
        seconds=clock.seconds,
        interrupted=clock.interrupted,
        warnings=(*warnings, *held_warnings(network)),
        held=held_ids(network),
        _detail=study,
    )


def of_a_front(study: Study) -> Study:
    """Give a study with one objective the usual second one, the energy not supplied."""
    return replace(study, objective=as_front(study.objective, study.circuit))


def archived_states(run: Strategy) -> list[SwitchStates]:
    """List the feasible configurations of a run's front, or the front that a user's method gave.

    The run's incumbent is among them, since refinement may have found it outside the archive.
    """
    states = []
    if run.progress.value < math.inf:
        states.append(np.asarray(run.progress.state))
    search = run.finished if isinstance(run, HeuristicRun) else None
    if search is None:
        return states
    if search.own_front is not None:
        return search.own_front
    for genes, scores in zip(search.archive.members, search.archive.points, strict=True):
        if scores[0] < INFEASIBLE:
            states.append(search.decode(genes))
    return states


def front_of(study: Study, progress: Progress, states: list[SwitchStates]) -> tuple[Point, ...]:
    """Keep the configurations that pass the final audit, and that no other dominates."""
    points = [point_of(flow, study.objective) for flow in audit_front(study, progress, states)]
    points = [point for point in points if np.isfinite(point.objective_values).all()]
    if not points:
        return ()
    kept = non_dominated(np.array([point.objective_values for point in points]))
    return tuple(points[index] for index in kept)
