"""`pareto`: the trade-off between two or three objectives.

A front is the set of configurations that no other beats in every objective at once.
"""

import math
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.topology import count_loops
from hybrid_recon.engine.circuit.units import with_placed
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.objective import as_front
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, require_choice
from hybrid_recon.heuristics.archive import non_dominated
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.heuristics.search import Solution
from hybrid_recon.heuristics.variants import read_variant
from hybrid_recon.network.placing import Unit, with_every_setpoint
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
from hybrid_recon.tasks.place import with_choice
from hybrid_recon.tasks.read import Source, circuit_for

_CUT_SHORT = (
    "the exact search was cut short: the front may lack points, and its last may be dominated; "
    "raise --time-limit or --evaluations"
)
_NO_EXACT_FRONT = (
    "a front with units has a point for every size, so it cannot be listed exactly; "
    "use --method nsaco or pesa2, or `place` for the proven least loss"
)


@taking(PARETO)
def pareto(network: Source, method: Method = "nsaco", *, request: Request) -> Front:
    """Find the front of two or three `objectives`, by "nsaco", "pesa2", "exact" or your method.

    With the options of `place`, each point has its units too.
    """
    if isinstance(method, str) and ":" not in method and method != "exact":
        require_choice("method", read_variant(method).name, (*FRONT_METHODS, "exact"))
    if request.objectives is None:
        request = replace(request, objectives=USUAL_OBJECTIVES)
    settings = settings_of(replace(request, gap=0.0), "hybrid" if method == "exact" else method)
    given = circuit_for(network, request)
    circuit, choice = with_choice(given, request)
    study = Study(circuit, objective_of(given, request)).placing(choice)
    if method == "exact" and study.places:
        raise InputError(_NO_EXACT_FRONT)
    return find_front(study, settings)


def find_front(study: Study, settings: Settings) -> Front:
    """Find a front by the settings' heuristic, or exactly if their method is hybrid."""
    study = of_a_front(study)
    network = study.circuit.network
    clock = settings.start_clock()
    is_exact = settings.name == "hybrid"
    if is_exact:
        states, is_complete, progress = true_front(study, settings, clock)
        solutions: list[Solution] = [(state, ()) for state in states]
    else:
        run = optimise(study, settings, clock)
        solutions = archived_solutions(run)
        progress = run.progress
        is_complete = count_loops(study.circuit) == 0 and progress.proven_within(0.0)
    points = front_of(study, progress, solutions)
    warnings = [*network.warnings, *warnings_of(progress, [])]
    if is_exact and not is_complete and not progress.withheld:
        warnings.append(_CUT_SHORT)
    further_objectives = [formula.text for formula in study.objective.watched]
    return Front(
        network=network.name,
        method="exact" if is_exact else settings.label,
        objectives=(study.objective.name, *further_objectives),
        front=points,
        choice=study.choice,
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


def archived_solutions(run: Strategy) -> list[Solution]:
    """List the feasible solutions of a run's front, or the front that a user's method gave.

    The run's incumbent is among them, since refinement may have found it outside the archive.
    """
    solutions = []
    if run.progress.value < math.inf:
        solutions.append((np.asarray(run.progress.state), run.progress.units))
    search = run.finished if isinstance(run, HeuristicRun) else None
    if search is None:
        return solutions
    if search.own_front is not None:
        return search.own_front
    for genes, scores in zip(search.archive.members, search.archive.points, strict=True):
        if scores[0] < INFEASIBLE:
            state = search.decode(genes)  # That also gives the evaluator the genes' units.
            solutions.append((state, search.evaluator.current_units()))
    return solutions


def front_of(study: Study, progress: Progress, solutions: list[Solution]) -> tuple[Point, ...]:
    """Keep the solutions that pass the final audit, and that no other dominates."""
    states_by_units: dict[tuple[Unit, ...], list[SwitchStates]] = {}
    for state, units in solutions:
        states_by_units.setdefault(units, []).append(state)
    points = []
    for units, states in states_by_units.items():
        equipped = replace(study, circuit=with_placed(study.circuit, units)).placing(None)
        placed = with_every_setpoint(study.circuit.network, study.choice, units)
        for flow in audit_front(equipped, progress, states):
            points.append(replace(point_of(flow, study.objective), placed=placed))
    points = [point for point in points if np.isfinite(point.objective_values).all()]
    if not points:
        return ()
    kept = non_dominated(np.array([point.objective_values for point in points]))
    return tuple(points[index] for index in kept)
