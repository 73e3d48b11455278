"""The result of `pareto`."""

from dataclasses import dataclass, field

from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import listed
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.result import Detailed, Result, Row, detail_of, plain

USUAL_OBJECTIVES = ("loss", "ens")


@dataclass(frozen=True, kw_only=True)
class Point:
    open: tuple[str, ...]
    objective_values: tuple[float, ...] = ()
    measures: dict[str, float] = field(default_factory=dict, compare=False)

    _JSON_PROPERTIES = ("loss_kw", "ens_mwh", "voltage_index")

    @property
    def loss_kw(self) -> float:
        return self.measures["loss"]

    @property
    def ens_mwh(self) -> float:
        """The energy not supplied in a year."""
        return self.measures.get("ens", 0.0)

    @property
    def voltage_index(self) -> float:
        """The standard deviation of the bus voltages, in pu."""
        return self.measures["voltage_index"]


@dataclass(frozen=True, repr=False, kw_only=True)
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


def point_of(flow: Flow, objective: Objective | None = None) -> Point:
    measures, solved = flow.measures, detail_of(flow).solved
    values = objective.values(solved) if objective and solved else ()
    return Point(open=flow.open, objective_values=values, measures=measures)


def present_point(front: Front) -> Point | None:
    """For comparison. It may be meshed, or break limits."""
    study = detail_of(front)
    flow = flow_of(study.circuit, study.circuit.present)
    return point_of(flow, study.objective) if flow.converged else None
