"""The result of `pareto`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, partial

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import heaviest_circuit
from hybrid_recon.engine.circuit.units import with_placed
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import listed
from hybrid_recon.network.placing import Choice, Unit, units_text
from hybrid_recon.results.describing.description import (
    Description,
    Plot,
    Position,
    ResultTable,
    Scene,
    Story,
    story_key_of_row,
)
from hybrid_recon.results.describing.stories import only_in, switching_marks, table_of_stories
from hybrid_recon.results.flow import Flow, as_asked, flow_of, flow_with_open
from hybrid_recon.results.question import asked_of, profile_read
from hybrid_recon.results.result import Detailed, Result, Row, detail_of, with_unit

# A front of these, as in the NSACO paper, is shown with units and with the voltage index.
USUAL_OBJECTIVES = ("loss", "ens")


@dataclass(frozen=True, kw_only=True)
class Point:
    """A configuration on a front."""

    open: tuple[str, ...]
    placed: tuple[Unit, ...] = ()
    objective_values: tuple[float, ...] = ()  # in the order of the front's objectives
    measures: dict[str, float] = field(default_factory=dict, compare=False)

    _JSON_PROPERTIES = ("loss_kw", "ens_mwh", "voltage_index")

    @property
    def loss_kw(self) -> float:
        """The loss."""
        return self.measures["loss"]

    @property
    def ens_mwh(self) -> float | None:
        """The energy not supplied in a year, or None if the network has no failure rates."""
        return self.measures.get("ens")

    @property
    def voltage_index(self) -> float:
        """The standard deviation of the bus voltages, in pu."""
        return self.measures["voltage_index"]


@dataclass(frozen=True, repr=False, kw_only=True)
class Front(Result, Detailed[Study]):
    """The result of `pareto`. `chosen` is the point with the lowest voltage index."""

    network: str
    method: str
    objectives: tuple[str, ...] = USUAL_OBJECTIVES
    front: tuple[Point, ...]
    chosen: Point | None
    choice: Choice | None = None  # the units that were allowed
    reliability_model: str | None = None  # if the network has failure rates
    proven: bool  # whether this is the whole true front
    held: tuple[str, ...]
    evaluations: int
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    _detail: Study = field(compare=False)

    def to_table(self) -> list[Row]:
        """Give a row for each point."""
        return [self._row(point) | {"chosen": point is self.chosen} for point in self.front]

    def _row(self, point: Point) -> Row:
        """Give a point's open switches and its value in each objective."""
        if self.objectives == USUAL_OBJECTIVES:
            values = {
                "loss_kw": point.loss_kw,
                "ens_mwh": point.ens_mwh,
                "voltage_index": point.voltage_index,
            }
        else:
            values = dict(zip(self.objectives, point.objective_values, strict=True))
        units = {"place": units_text(point.placed)} if self.choice else {}
        return {"open": list(point.open), **units, **values}

    def summary(self) -> str:
        """Say how many points the front has, from where to where it runs, and which is chosen."""
        if self.chosen is None:
            outcome = "exists" if self.proven else "was found"
            return f"{self.network}: no feasible configuration {outcome}."
        first = self._values_text(self.front[0], mwh_of=" a year not supplied")
        last = self._values_text(self.front[-1])
        chosen = f"{listed(self.chosen.open, 30)} open"
        if self.chosen.placed:
            chosen += f", and {listed(self.chosen.placed, 25)}"
        opening = "the true front has" if self.proven else f"{self.method} found a front of"
        if len(self.front) == 1:
            return f"{self.network}: {opening} one point, {first}, with {chosen}."
        return (
            f"{self.network}: {opening} {len(self.front)} points, from {first} "
            f"to {last}. The most even voltages come with {chosen}."
        )

    def _values_text(self, point: Point, mwh_of: str = "") -> str:
        """Write a point's objective values. `mwh_of` follows the unit MWh, to explain it."""
        if self.objectives == USUAL_OBJECTIVES:
            return f"{point.loss_kw:.3f} kW at {point.ens_mwh:.4f} MWh{mwh_of}"
        pairs = zip(self.objectives, point.objective_values, strict=True)
        return f"({', '.join(with_unit(f'{name} {value:.6g}', name) for name, value in pairs)})"

    @property
    def _answer_is_no(self) -> bool:
        """Whether the command line exits with status 1."""
        return not self.front

    def _describe(self) -> Description:
        """Say what the report shows."""
        rows = [
            {"point": number} | self._with_units(row)
            for number, row in enumerate(self.to_table(), start=1)
        ]
        present = present_point(self)
        present_rows = [self._with_units(self._row(present))] if present else []
        note = "The chosen point is the one with the most even voltages."
        title = "Loss against reliability" if self.objectives == USUAL_OBJECTIVES else "The front"
        return Description(
            network=self.network,
            asked=asked_of(self.network, self._detail),
            tables=[
                table_of_stories("The front", rows, note=note),
                ResultTable("The present state", present_rows, Position.ABOVE),
            ],
            stories=self._stories,
            plots=[Plot(title, "front", self)],
        )

    def _with_units(self, row: Row) -> Row:
        """Add its unit to the name of each column of a row that is named after a measure."""
        return {with_unit(column, column): cell for column, cell in row.items()}

    def _stories(self) -> Iterator[Story]:
        """Yield the map of each point beside the present state, the chosen point first."""
        chosen_first = sorted(enumerate(self.front), key=lambda pair: pair[1] is not self.chosen)
        for row_index, point in chosen_first:
            title = f"Point {row_index + 1}"
            yield story_of_option(self._detail.circuit, row_index, title, point.open, point.placed)


def story_of_option(
    circuit: Circuit,
    row_index: int,
    title: str,
    opened: tuple[str, ...],
    units: tuple[Unit, ...] = (),
) -> Story:
    """Tell the story of a table's row that offers a configuration, beside the present state.

    Under a profile, both are shown in its heaviest row.
    """
    at_one_load = heaviest_circuit(circuit)
    open_now = circuit.network.open
    now = cache(partial(flow_with_open, at_one_load, open_now))
    after = cache(lambda: flow_with_open(heaviest_circuit(with_placed(circuit, units)), opened))
    scenes = [
        Scene("Now", now, button="Now"),
        Scene("After", after, compared_with=now, button="After", units=units),
    ]
    marked = switching_marks(to_close=only_in(open_now, opened), to_open=only_in(opened, open_now))
    profile = profile_read(circuit)
    row = profile.heaviest_row if profile else None
    return Story(story_key_of_row(row_index), title, scenes, marked, load_case=row)


def point_of(flow: Flow, objective: Objective | None = None) -> Point:
    """Make a point of a converged flow. Without an objective, it has only the measures."""
    flow = as_asked(flow, objective) if objective else flow
    solved = detail_of(flow).solved
    values = objective.values(solved) if objective and solved else ()
    return Point(open=flow.open, objective_values=values, measures=flow.measures)


def present_point(front: Front) -> Point | None:
    """Give the present state as a point, or None if it diverges. It may break limits."""
    study = detail_of(front)
    flow = flow_of(study.circuit, study.circuit.present)
    return point_of(flow, study.objective) if flow.converged else None
