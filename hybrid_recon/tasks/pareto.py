"""`pareto`: the trade-off between two or three objectives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import count_loops
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.objective import Objective, as_front
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import listed, require_choice
from hybrid_recon.heuristics.archive import non_dominated
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.result import Detailed, Result, Row, detail_of, plain
from hybrid_recon.solving.answers.fronts import true_front
from hybrid_recon.solving.answers.planning import held_ids, held_warnings
from hybrid_recon.solving.checking.audit import audit_front, warnings_of
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.preparing.objectives import Texts, objective_of
from hybrid_recon.solving.running.settings import Method, Settings
from hybrid_recon.solving.strategies.heuristic import HeuristicRun
from hybrid_recon.solving.strategies.strategy import Strategy
from hybrid_recon.tasks.read import Source, read_network

USUAL_OBJECTIVES = ("loss", "ens")
_CUT_SHORT = (
    "the exact search was cut short: the front may lack points, and its last may be dominated; "
    "raise --time-limit or --evaluations"
)


@dataclass(frozen=True)
class Point:
    open: tuple[str, ...]
    loss_kw: float
    ens_mwh: float  # a year
    voltage_index: float  # the standard deviation of the bus voltages, in pu
    objective_values: tuple[float, ...] = ()
    measures: dict[str, float] = field(default_factory=dict, compare=False)


@dataclass(frozen=True, repr=False)
class Front(Result, Detailed[Study]):
    """The result of `pareto`. `chosen` is the point with the lowest voltage index."""

    network: str
    method: str
    front: tuple[Point, ...]
    chosen: Point | None
    proven: bool  # whether this is the whole true front
    evaluations: int
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    held: tuple[str, ...]
    _detail: Study = field(compare=False)
    objectives: tuple[str, ...] = USUAL_OBJECTIVES

    @property
    def _answer_is_no(self) -> bool:
        return not self.front

    def to_table(self) -> list[Row]:
        return [self._row(point) | {"chosen": point is self.chosen} for point in self.front]

    def _row(self, point: Point) -> Row:
        if self.objectives == USUAL_OBJECTIVES:
            names = "open", "loss_kw", "ens_mwh", "voltage_index"
            return {name: plain(getattr(point, name)) for name in names}
        return {"open": plain(point.open)} | dict(
            zip(self.objectives, point.objective_values, strict=True)
        )

    def summary(self) -> str:
        if self.chosen is None:
            outcome = "exists" if self.proven else "was found"
            return f"{self.network}: no feasible configuration {outcome}."
        first, last = self._text(self.front[0]), self._text(self.front[-1])
        first += " a year not supplied" * (self.objectives == USUAL_OBJECTIVES)
        opened = listed(self.chosen.open, 30)
        opening = "the true front has" if self.proven else f"{self.method} found a front of"
        if len(self.front) == 1:
            return f"{self.network}: {opening} one point, {first}, with {opened} open."
        return (
            f"{self.network}: {opening} {len(self.front)} points, from {first} "
            f"to {last}. The most even voltages come with {opened} open."
        )

    def _text(self, point: Point) -> str:
        if self.objectives == USUAL_OBJECTIVES:
            return f"{point.loss_kw:.3f} kW at {point.ens_mwh:.4f} MWh"
        pairs = zip(self.objectives, point.objective_values, strict=True)
        return f"({', '.join(f'{name} {value:.6g}' for name, value in pairs)})"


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


def point_of(flow: Flow, objective: Objective | None = None) -> Point:
    measures, solved = flow.measures, detail_of(flow).solved
    values = objective.values(solved) if objective and solved else ()
    usual = measures["loss"], measures.get("ens", 0.0), measures["voltage_index"]
    return Point(flow.open, *usual, values, measures)


def present_point(front: Front) -> Point | None:
    """For comparison. It may be meshed, or break limits."""
    study = detail_of(front)
    flow = flow_of(study.circuit, study.circuit.present)
    return point_of(flow, study.objective) if flow.converged else None


def front_of(study: Study, progress: Progress, states: list[Array]) -> tuple[Point, ...]:
    """Keep the configurations that pass the final audit, and that no other dominates."""
    points = [point_of(flow, study.objective) for flow in audit_front(study, progress, states)]
    points = [point for point in points if np.isfinite(point.objective_values).all()]
    kept = non_dominated(np.array([point.objective_values for point in points])) if points else ()
    return tuple(points[index] for index in kept)
