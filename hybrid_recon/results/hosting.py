"""The results of `hosting`: how much more generation or load a network can take."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache

from hybrid_recon.engine.study.study import Study
from hybrid_recon.network.placing import Unit
from hybrid_recon.results.describing import grid
from hybrid_recon.results.describing.description import (
    MAIN_STORY,
    BusValues,
    Description,
    KeyFigure,
    MapLink,
    Plot,
    PlottedGrid,
    Position,
    ResultTable,
    Scene,
    Story,
)
from hybrid_recon.results.describing.stories import heaviest_row, in_row, switching_marks
from hybrid_recon.results.describing.taps import taps_table
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.question import ProfileRead, StudyInWords, question_of
from hybrid_recon.results.result import (
    Detailed,
    Result,
    Row,
    detail_of,
    paragraph,
    switching_clause,
)
from hybrid_recon.results.violations import Violation

KW = "kW"
FACTOR = "factor"
_SETTLED = ("optimal", "infeasible", "unbounded")


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """The most of one addition. What is not known is None, and so is what no limit bounds."""

    bus: str | None = None  # of the new generator
    # "optimal", "feasible", "infeasible" (with nothing added), "unbounded" or "unknown"
    status: str = "unknown"
    capacity: float | None = None
    initial_capacity: float | None = None  # with the present switches
    capacity_bound: float | None = None  # above which no configuration keeps the limits
    # If that configuration breaks a limit on the way to its capacity: the most before it does.
    first_limit_at: float | None = None
    open: tuple[str, ...] | None = None
    to_close: tuple[str, ...] = ()
    to_open: tuple[str, ...] = ()
    # For each transformer whose tap moves: its position in each row, with the addition.
    taps: dict[str, list[int]] = field(default_factory=dict, compare=False)
    limited_by: Violation | None = None  # that a little more would break


@dataclass(frozen=True, eq=False)
class HostingDetail:
    """What reports need of a capacity, beyond what its user sees."""

    study: Study  # with nothing added
    today: Callable[[], Flow]  # the present state, with nothing added
    # The best configuration at its capacity, in the row that limits it.
    at_capacity: Callable[[], Flow] | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class _HostingResult(Result, Detailed[HostingDetail]):
    """What the results for one addition and for each bus have in common."""

    network: str
    unit: str  # "kW" or "factor"
    profile: ProfileRead | None = None
    keep_switches: bool
    held: tuple[str, ...]
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    _detail: HostingDetail = field(compare=False)

    def _text(self, capacity: float | None) -> str:
        """Write a capacity with its unit."""
        return f"{capacity:,.1f} kW" if self.unit == KW else f"a factor of {capacity:.4f}"

    def _asked(self, what: str) -> dict[str, StudyInWords]:
        """Put the question into words."""
        return {self.network: question_of(self._detail.study) | {"objective": f"the most {what}"}}

    def _scene_of_today(self, bus_values: list[BusValues]) -> Scene:
        """Show the present state with nothing added, under a profile in its heaviest row."""
        flow = self._detail.today()
        title = "Today, with nothing added"
        return Scene(title, in_row(flow, heaviest_row(flow)), button="Today", bus_values=bus_values)


@dataclass(frozen=True, repr=False, kw_only=True)
class Hosting(_HostingResult, Capacity):
    """The result of `hosting` at one bus, or with a factor on all load or all generation."""

    scale: str | None = None  # "load" or "generation"

    @property
    def _subject(self) -> str:
        return f"generation at bus {self.bus}" if self.scale is None else f"all {self.scale}"

    def to_table(self) -> list[Row]:
        """Give one row."""
        return [_row_of(self)]

    def summary(self) -> str:
        """Give the capacity, the switching for it, the limit that decides and what is proven."""
        if self.status == "infeasible":
            reason = f"A limit is broken with nothing added: {self.limited_by}."
            return f"{self.network}: the capacity for {self._subject} is 0. {reason}"
        if self.status == "unbounded":
            return f"{self.network}: no limit bounds {self._subject}. {self._end()}".rstrip()
        if self.capacity is None:
            return f"{self.network}: no configuration was found that keeps the limits."
        return paragraph(
            f"{self.network}: the capacity for {self._subject} is {self._text(self.capacity)}.",
            self._switching(),
            f"With more, {self.limited_by}." if self.limited_by else "",
            self._break_on_the_way(),
            self._certainty(),
        )

    def _break_on_the_way(self) -> str:
        if self.first_limit_at is None:
            return ""
        return f"On the way there, limits are broken just above {self._text(self.first_limit_at)}."

    def _end(self) -> str:
        """Say what ends an addition that no limit bounds, if anything does."""
        return "It ends only where the power flow has no solution." if self.limited_by else ""

    def _switching(self) -> str:
        """Say what to switch, and what the present switches allow."""
        if not (self.to_close or self.to_open):
            return "The switches stay as they are."
        text = f"For that, {switching_clause(self.to_close, self.to_open)}."
        if self.initial_capacity is None:
            return text
        return f"{text} The present switches allow {self._text(self.initial_capacity)}."

    def _certainty(self) -> str:
        if self.capacity_bound is None:
            return "No bound is proven."
        if self.status == "optimal":
            return f"This is optimal: nothing above {self._text(self.capacity_bound)} is possible."
        return f"It is not proven: up to {self._text(self.capacity_bound)} may be possible."

    @property
    def _answer_is_no(self) -> bool:
        """Whether the command line exits with status 1."""
        return self.status in ("infeasible", "unknown")

    def _describe(self) -> Description:
        """Say what the report shows."""
        style = (",.1f", "kW") if self.unit == KW else (".4f", "")
        labels = grid.labels_of_rows(self._detail.study.circuit)
        return Description(
            network=self.network,
            figures=[
                KeyFigure("status", self.status),
                KeyFigure("with the present switches", self.initial_capacity, *style),
                KeyFigure("capacity", self.capacity, *style, scope=f"of {self._subject}"),
                KeyFigure("upper bound", self.capacity_bound, *style),
                KeyFigure("time", self.seconds, ".2f", "s"),
            ],
            open=self.open,
            profile=self.profile,
            asked=self._asked(self._subject),
            tables=[taps_table(self.taps, {}, labels)],
            stories=self._stories,
        )

    def _stories(self) -> Iterator[Story]:
        """Yield the map of today, and of the best configuration at its capacity."""
        values = []
        if self.bus is not None:
            values.append(BusValues("hosting capacity", KW, {self.bus: self.capacity}, decimals=0))
        scenes = [self._scene_of_today(values)]
        if at_capacity := self._detail.at_capacity:
            row = self.limited_by and self.limited_by.row
            title = f"At the capacity, in row {row}" if row else "At the capacity"
            units = (Unit(self.bus, self.capacity, 0.0),) if self.bus and self.capacity else ()
            scenes.append(Scene(title, cache(at_capacity), button="At the capacity", units=units))
        yield Story(MAIN_STORY, "", scenes, switching_marks(self.to_close, self.to_open))


@dataclass(frozen=True, repr=False, kw_only=True)
class HostingByBus(_HostingResult):
    """The result of `hosting` for each bus in turn. The capacities cannot be added up."""

    buses: tuple[Capacity, ...]

    _JSON_PROPERTIES = ("status",)

    @property
    def status(self) -> str:
        """The buses' status if they share one. Otherwise "optimal" says that all are settled."""
        statuses = {each.status for each in self.buses}
        if len(statuses) == 1:
            return statuses.pop()
        return "optimal" if statuses <= {*_SETTLED} else "feasible"

    def to_table(self) -> list[Row]:
        """Give a row for each bus."""
        index = self._detail.study.circuit.index
        return [
            {"bus": each.bus, "name": index.buses[index.bus[str(each.bus)]].name} | _row_of(each)
            for each in self.buses
        ]

    def summary(self) -> str:
        """Give the least and the most capacity, and count the buses that are not proven."""
        if self.status == "infeasible":
            reason = f"A limit is broken with nothing added: {self.buses[0].limited_by}."
            return f"{self.network}: the capacity at every bus is 0. {reason}"
        known = [each for each in self.buses if each.capacity is not None]
        known.sort(key=lambda each: each.capacity or 0.0)
        answer = "no bus has a known capacity."
        if known:
            switches = "the present switches" if self.keep_switches else "the best switches for it"
            least, most = (
                f"{self._text(e.capacity)} at bus {e.bus}" for e in (known[0], known[-1])
            )
            answer = f"with {switches}, one new generator can have from {least} to {most}."
        return paragraph(f"{self.network}: {answer}", *self._counts())

    def _counts(self) -> list[str]:
        """Count the buses where less breaks a limit, where none bounds it, and the unproven."""
        statuses = [each.status for each in self.buses]
        unproven = sum(status not in _SETTLED for status in statuses)
        unbounded = statuses.count("unbounded")
        broken_on_the_way = sum(each.first_limit_at is not None for each in self.buses)
        return [
            f"At {broken_on_the_way} buses, less breaks a limit." if broken_on_the_way else "",
            f"No limit bounds {unbounded} of the buses." if unbounded else "",
            f"{unproven} of {len(statuses)} buses are not proven."
            if unproven
            else "All are proven.",
        ]

    @property
    def _answer_is_no(self) -> bool:
        """Whether the command line exits with status 1."""
        return self.status in ("infeasible", "unknown")

    def _describe(self) -> Description:
        """Say what the report shows."""
        links = [MapLink(find=f"bus {each.bus}") for each in self.buses]
        note = "Each figure is in kW, for a generator at that bus alone."
        table = ResultTable(
            "Hosting capacity", self.to_table(), Position.BELOW, links, None, 40, note=note
        )
        drawings = []
        if grid.is_small(self._detail.today()):
            options = {"colour_by": "hosting capacity"}
            drawings.append(Plot("Drawing", "network", self, options, is_folded=True))
        return Description(
            network=self.network,
            figures=[KeyFigure("status", self.status), KeyFigure("time", self.seconds, ".2f", "s")],
            profile=self.profile,
            asked=self._asked("generation at each bus in turn"),
            tables=[table],
            stories=lambda: [Story(MAIN_STORY, "", [self._scene_of_today(self._bus_values())])],
            plots=drawings,
        )

    def _bus_values(self) -> list[BusValues]:
        """Give the numbers by which the buses are coloured."""
        best = {str(each.bus): each.capacity for each in self.buses}
        values = [BusValues("hosting capacity", KW, best, decimals=0)]
        if not self.keep_switches:
            today = {str(each.bus): each.initial_capacity for each in self.buses}
            values.append(BusValues("capacity with the present switches", KW, today, decimals=0))
        return values

    def _plotted_grid(self) -> PlottedGrid:
        """Say what the plots of the network show."""
        flow = self._detail.today()
        network = detail_of(flow).circuit.network
        return PlottedGrid(network, {"": flow}, bus_values=self._bus_values())


def _row_of(each: Capacity) -> Row:
    """Give the figures of one addition as a row of a table."""
    return {
        "status": each.status,
        "initial_capacity": each.initial_capacity,
        "capacity": each.capacity,
        "capacity_bound": each.capacity_bound,
        "first_limit_at": each.first_limit_at,
        "to_close": list(each.to_close) or None,
        "to_open": list(each.to_open) or None,
        "limited_by": each.limited_by and str(each.limited_by),
    }
