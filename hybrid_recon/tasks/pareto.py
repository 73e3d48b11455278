"""`pareto`: the trade-off between loss and energy not supplied."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hybrid_recon.engine.clock import Clock
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import count_loops
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.measures import ENS
from hybrid_recon.engine.objective import Objective
from hybrid_recon.engine.progress import Progress
from hybrid_recon.engine.scoring import INFEASIBLE
from hybrid_recon.engine.study import Study
from hybrid_recon.errors import listed, require_choice
from hybrid_recon.heuristics.archive import non_dominated
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.results.audit import objections, withheld_warnings
from hybrid_recon.results.flow import Flow, flow_of, value_of
from hybrid_recon.results.result import Detailed, Result, Row, plain
from hybrid_recon.solving.objectives import objective_of
from hybrid_recon.solving.optimise import choose, optimise
from hybrid_recon.solving.planning import held_ids, held_warnings
from hybrid_recon.solving.settings import Settings
from hybrid_recon.solving.strategies.heuristic import HeuristicRun
from hybrid_recon.solving.strategy import Strategy
from hybrid_recon.tasks.read import Source, read_network

_CUT_SHORT = (
    "the exact search was cut short: the front may lack points, and its last may be dominated; "
    "raise --time-limit or --evaluations"
)
_ENS_STEP = 1e-6  # relative: the exact front tells points apart that differ by this much


@dataclass(frozen=True)
class Point:
    open: tuple[str, ...]
    loss_kw: float
    ens_mwh: float  # a year
    voltage_index: float  # the standard deviation of the bus voltages, in pu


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

    @property
    def _answer_is_no(self) -> bool:
        return not self.front

    def to_table(self) -> list[Row]:
        return [plain(point) | {"chosen": point is self.chosen} for point in self.front]

    def summary(self) -> str:
        if self.chosen is None:
            outcome = "exists" if self.proven else "was found"
            return f"{self.network}: no feasible configuration {outcome}."
        first, last = (
            f"{point.loss_kw:.3f} kW at {point.ens_mwh:.4f} MWh"
            for point in (self.front[0], self.front[-1])
        )
        opening = "the true front has" if self.proven else f"{self.method} found a front of"
        return (
            f"{self.network}: {opening} {len(self.front)} points, from {first} a year not supplied "
            f"to {last}. The most even voltages come with {listed(self.chosen.open, 30)} open."
        )


def pareto(
    network: Source,
    method: str = "nsaco",
    *,
    warm_start: str | None = None,
    refine: bool = False,
    parameters: Mapping[str, float] | None = None,
    max_operations: int | None = None,
    time_limit: float = 60.0,
    evaluations: int | None = None,
    seed: int = 0,
    limits: str = "stated",
) -> Front:
    """The front of loss against energy not supplied, by "nsaco", "pesa2" or "exact"."""
    require_choice("method", method, (*FRONT_METHODS, "exact"))
    name = "hybrid" if method == "exact" else method
    settings = Settings(
        name, warm_start, refine, 0.0, time_limit, evaluations, seed, parameters or {}
    )
    circuit = build_circuit(read_network(network, limits=limits))
    return find_front(Study(circuit, objective_of(max_operations=max_operations)), settings)


def find_front(study: Study, settings: Settings) -> Front:
    """By the settings' heuristic, or exactly if their method is hybrid."""
    circuit, clock = study.circuit, settings.start_clock()
    choose(watching_ens(study), settings)
    if settings.name == "hybrid":
        states, proven, progress = _exact_states(study, settings, clock)
    else:
        run = optimise(watching_ens(study), settings, clock)
        states, progress = archived_states(run), run.progress
        proven = not count_loops(circuit) and progress.proven_within(0.0)
    proven &= not any(objections(flow_of(circuit, state)) for state in states if proven)
    points = front_of(circuit, states)
    unrepaired = any(
        b.failures_per_year and b.repair_hours is None for b in circuit.network.branches
    )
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
            *["a missing repair_hours counts as 1 h"] * unrepaired,
            *withheld_warnings(progress),
            *[_CUT_SHORT] * (settings.name == "hybrid" and not proven and not progress.withheld),
            *held_warnings(circuit.network),
        ),
        held=held_ids(circuit.network),
        _detail=study,
    )


def watching_ens(study: Study) -> Study:
    return replace(study, objective=replace(study.objective, watched=(ENS,)))


def archived_states(run: Strategy) -> list[Array]:
    """A run's feasible archive, and its least loss, which refinement may have found."""
    states = [np.asarray(run.progress.state)] if run.progress.value < math.inf else []
    if isinstance(run, HeuristicRun) and run.finished is not None:
        archive = run.finished.archive
        states += map(run.finished.decode, archive.genes[archive.points[:, 0] < INFEASIBLE])
    return states


def point_of(flow: Flow) -> Point:
    voltages = [bus["v_pu"] for bus in flow.buses if bus["v_pu"] is not None]
    ens_mwh = value_of(flow, Objective({ENS: 1.0})) or 0.0
    return Point(flow.open, flow.loss_kw or 0.0, ens_mwh, float(np.std(voltages)))


def front_of(circuit: Circuit, states: list[Array]) -> tuple[Point, ...]:
    flows = (flow_of(circuit, state) for state in states)
    points = [point_of(flow) for flow in flows if not objections(flow)]
    kept = non_dominated(np.array([(p.loss_kw, p.ens_mwh) for p in points]).reshape(-1, 2))
    return tuple(points[index] for index in kept)


def _exact_states(
    study: Study, settings: Settings, clock: Clock
) -> tuple[list[Array], bool, Progress]:
    """The ε-constraint method: the least loss again and again, each time with less ENS."""
    states: list[Array] = []
    progress = Progress()
    while not clock.stopped and clock.budget_left != 0:
        progress = optimise(study, settings, clock).progress
        if progress.value < math.inf:
            states.append(np.asarray(progress.state))
        if not progress.proven_within(0.0):
            break
        is_last = progress.value == math.inf
        if is_last or not (ens_mwh := point_of(flow_of(study.circuit, states[-1])).ens_mwh):
            return states, True, progress
        study = study.capped(ENS, ens_mwh * (1 - _ENS_STEP))
    return states, False, progress
