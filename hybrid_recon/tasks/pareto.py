"""`pareto`: the trade-off between two or three objectives."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import count_loops
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.objective import as_front
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import require_choice
from hybrid_recon.heuristics.archive import non_dominated
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.results.front import USUAL_OBJECTIVES, Front, Point, point_of
from hybrid_recon.solving.answers.fronts import true_front
from hybrid_recon.solving.answers.planning import held_ids, held_warnings
from hybrid_recon.solving.checking.audit import audit_front, warnings_of
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.preparing.objectives import Texts, objective_of
from hybrid_recon.solving.running.settings import Method, Settings
from hybrid_recon.solving.strategies.heuristic import HeuristicRun
from hybrid_recon.solving.strategies.strategy import Strategy
from hybrid_recon.tasks.read import Source, read_network

_CUT_SHORT = (
    "the exact search was cut short: the front may lack points, and its last may be dominated; "
    "raise --time-limit or --evaluations"
)


def pareto(
    network: Source,
    method: Method = "nsaco",
    *,
    warm_start: str | None = None,
    refine: bool = False,
    parameters: Mapping[str, float] | None = None,
    max_operations: int | None = None,
    time_limit: float = 60.0,
    evaluations: int | None = None,
    seed: int = 0,
    limits: str = "stated",
    objectives: Texts = USUAL_OBJECTIVES,
    cap: Texts = (),
) -> Front:
    """The front of two or three `objectives`, by "nsaco", "pesa2", "exact" or your own method."""
    if isinstance(method, str) and ":" not in method:
        require_choice("method", method, (*FRONT_METHODS, "exact"))
    name = "hybrid" if method == "exact" else method
    settings = Settings(
        name, warm_start, refine, 0.0, time_limit, evaluations, seed, parameters or {}
    )
    circuit = build_circuit(read_network(network, limits=limits))
    aim = objective_of(circuit, cap=cap, objectives=objectives, max_operations=max_operations)
    return find_front(Study(circuit, aim), settings)


def find_front(study: Study, settings: Settings) -> Front:
    """By the settings' heuristic, or exactly if their method is hybrid."""
    study, circuit, clock = of_a_front(study), study.circuit, settings.start_clock()
    if settings.name == "hybrid":
        states, proven, progress = true_front(study, settings, clock)
    else:
        run = optimise(study, settings, clock)
        states, progress = archived_states(run), run.progress
        proven = not count_loops(circuit) and progress.proven_within(0.0)
    points = front_of(study, progress, states)
    proven &= not progress.withheld
    return Front(
        network=circuit.network.name,
        method="exact" if settings.name == "hybrid" else settings.label,
        front=points,
        chosen=min(points, key=lambda point: point.voltage_index, default=None),
        proven=proven,
        evaluations=clock.evaluations,
        seconds=clock.seconds,
        interrupted=clock.interrupted,
        warnings=(
            *circuit.network.warnings,
            *warnings_of(progress, []),
            *[_CUT_SHORT] * (settings.name == "hybrid" and not proven and not progress.withheld),
            *held_warnings(circuit.network),
        ),
        held=held_ids(circuit.network),
        _detail=study,
        objectives=(study.objective.name, *(own.text for own in study.objective.watched)),
    )


def of_a_front(study: Study) -> Study:
    return replace(study, objective=as_front(study.objective, study.circuit))


def archived_states(run: Strategy) -> list[Array]:
    """A run's feasible archive, and its best score, which refinement may have found."""
    states = [np.asarray(run.progress.state)] if run.progress.value < math.inf else []
    if not isinstance(run, HeuristicRun) or (search := run.finished) is None:
        return states
    if search.own_front is not None:
        return search.own_front
    pairs = zip(search.archive.members, search.archive.points, strict=True)
    return states + [search.decode(genes) for genes, point in pairs if point[0] < INFEASIBLE]


def front_of(study: Study, progress: Progress, states: list[Array]) -> tuple[Point, ...]:
    """Keep the configurations that pass the final audit, and that no other dominates."""
    points = [point_of(flow, study.objective) for flow in audit_front(study, progress, states)]
    points = [point for point in points if np.isfinite(point.objective_values).all()]
    kept = non_dominated(np.array([point.objective_values for point in points])) if points else ()
    return tuple(points[index] for index in kept)
