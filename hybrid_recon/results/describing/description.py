"""What a result's report holds, as plain records. The `report` package only shows them.

A report has key figures, tables, plots and a map. The map shows one *story* at a time: a series
of states of the network, each of which is a *scene*. A figure or a row can link to a scene.
Under a profile, whatever is of one of its rows names that row as its `load_case`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from hybrid_recon.results.result import Result, Row, detail_of

if TYPE_CHECKING:
    from hybrid_recon.engine.circuit.circuit import Circuit
    from hybrid_recon.network.network import Network
    from hybrid_recon.network.placing import Unit
    from hybrid_recon.results.flow import Flow
    from hybrid_recon.results.plan import Step
    from hybrid_recon.results.question import ProfileRead, StudyInWords

# A power flow that is run only when it is shown: a large network has too many to run them all.
LazyFlow = Callable[[], "Flow"]
MAIN_STORY = "main"  # the key of the story that tells a result's one plan or state


def story_key_of_row(row_index: int) -> str:
    """Return the key of the story that belongs to a row of the result's main table."""
    return f"row {row_index}"


def story_of_load_case(label: str) -> str:
    """Return the key of the story that shows the result in one load case."""
    return f"case {label}"


def in_load_case(title: str, load_case: str | None) -> str:
    """Add to a title the row of the profile that it is of, if there is one."""
    if load_case is None:
        return title
    return f"{title}, in row {load_case}" if title else f"Row {load_case}"


def labelled(element_id: str, name: str | None) -> str:
    """Write an element for a reader: by its id, or by its name and its id if it has a name."""
    return f"{name} (id {element_id})" if name and name != element_id else element_id


class MapLink(NamedTuple):
    """A place on the map, to which a click leads."""

    story: str = MAIN_STORY  # its key
    scene: int = -1  # its index in the story; -1 is the last
    # "bus", "branch" or "switch" with its id, as in "bus 18". Or else "lowest voltage", "highest
    # voltage" or "highest loading", which the map finds anew in each scene.
    find: str = ""


class KeyFigure(NamedTuple):
    """A figure at the top of a report. It is left out if its value is None."""

    label: str
    value: float | str | None
    format_spec: str = ""  # such as ".3f"
    unit: str = ""
    link: MapLink | None = None
    scope: str = ""  # what it is of, as in "in row peak". The page and the workbook show it.

    @property
    def text(self) -> str:
        """The formatted value with its unit."""
        return f"{self.value:{self.format_spec}} {self.unit}".rstrip()


class Position(Enum):
    """Where a table stands on the page. The terminal prints only ABOVE and BELOW."""

    ABOVE = auto()  # the map
    ABOVE_ON_THE_PAGE = auto()  # and not in the terminal
    WITH_ITS_STORY = auto()  # above the map, while the map shows the table's story
    BELOW = auto()
    ON_THE_PAGE = auto()  # below the map, and not in the terminal
    FOLDED = auto()
    IN_THE_WORKBOOK = auto()  # and nowhere else


@dataclass(frozen=True)
class ResultTable:
    """A table of a report. It is left out if it has no rows, and so is an empty column.

    Of tables that differ in their load case and share a title, the page shows the map's.
    """

    title: str
    rows: list[Row]
    position: Position = Position.BELOW
    links: Sequence[MapLink | None] = ()  # by row
    story: str | None = None  # the key of the story whose steps the rows are
    most_rows_in_terminal: int | None = None
    sheet: str = ""  # of a workbook, if not the title. Tables that name one sheet share it.
    cells_on_sheet: Row = field(default_factory=dict)  # put before each row of a shared sheet
    load_case: str | None = None
    note: str = ""  # below its title

    @property
    def caption(self) -> str:
        """The title, with the load case."""
        return in_load_case(self.title, self.load_case)


@dataclass(frozen=True)
class Plot:
    """A plot of the page: the function `kind` of `hybrid_recon.plots`, called on `subject`.

    Of plots that differ in their load case and share a title, the page shows the map's.
    """

    title: str
    kind: str
    subject: Result
    options: Mapping[str, Any] = field(default_factory=dict)  # keywords of that function
    is_folded: bool = False
    load_case: str | None = None

    @property
    def caption(self) -> str:
        """The title, with the load case."""
        return in_load_case(self.title, self.load_case)


class SwitchMark(Enum):
    """How a switch is marked in a drawing."""

    CLOSED = auto()
    OPEN = auto()
    FAILED = auto()
    UNCHANGED = auto()


class MarkedSwitches(NamedTuple):
    """Switches that a drawing marks alike."""

    label: str  # in the legend
    mark: SwitchMark
    switches: tuple[str, ...]
    prefix: str = ""  # before each one's name on the map, as in "close 7"


class Failed(NamedTuple):
    """The elements that have failed, by their ids."""

    branches: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()


@dataclass(frozen=True)
class BusValues:
    """A number for each bus, by which the page, the drawing and GeoJSON colour the buses."""

    name: str  # in lower case, such as "hosting capacity"
    unit: str
    by_bus: Mapping[str, float | None]  # by id. A bus without a value is grey.
    decimals: int = 1
    low_is_bad: bool = True  # The bad end of the scale is red.


class Scene(NamedTuple):
    """One state of the network on the map."""

    title: str
    flow: LazyFlow
    compared_with: LazyFlow | None = None  # the earlier state, from which changes are shown
    button: str | None = None  # the label of the button that shows it. A switching step has none.
    step: Step | None = None  # that has just been taken
    units: tuple[Unit, ...] = ()  # the placed ones that run in it
    follows_a_fault: bool = False  # What has gone dark since the earlier state is the fault's work.
    bus_values: Sequence[BusValues] = ()  # The buses are coloured by the first, or else by voltage.


class Story(NamedTuple):
    """A series of states of the network at one load, with what is marked in all of them."""

    key: str
    title: str  # It may be empty if the result has no other story, but for its load cases.
    scenes: list[Scene]
    marked: Sequence[MarkedSwitches] = ()
    first_step: int = 0  # the index of the scene that follows the first switching step
    load_case: str | None = None
    failed: Failed = Failed()
    note: str = ""  # that holds for all its scenes, such as what is not proven
    tables: Sequence[ResultTable] = ()  # that only the page has, since they need the story's flows

    @property
    def caption(self) -> str:
        """The title, with the load case."""
        return in_load_case(self.title, self.load_case)

    @property
    def initial_circuit(self) -> Circuit:
        """The circuit of the first scene, before any fault or switching."""
        return detail_of(self.scenes[0].flow()).circuit


@dataclass(frozen=True, kw_only=True)
class Description:
    """All that a result's report shows, beside its summary and its warnings."""

    network: str | None = None  # its name, if the result is about one
    headline: str | None = None  # to stand above a summary that is too long to be the heading
    advice: str = ""  # below the summary
    caveat: str = ""  # above the figures, if they could be taken for what they are not
    figures: Sequence[KeyFigure] = ()
    open: tuple[str, ...] | None = None  # the open switches, if the result is one configuration
    profile: ProfileRead | None = None
    asked: Mapping[str, StudyInWords] = field(default_factory=dict)  # by network
    tables: Sequence[ResultTable] = ()
    # Stories are made one at a time, since there may be thousands. The map opens with the first.
    stories: Callable[[], Iterable[Story]] = tuple
    plots: Sequence[Plot] = ()
    solver_plots: Sequence[Plot] = ()  # of how the search went. They come last on the page.
    notes: Sequence[str] = ()

    @property
    def known_figures(self) -> list[KeyFigure]:
        """The key figures that have a value."""
        return [figure for figure in self.figures if figure.value is not None]

    def first_story(self) -> Story | None:
        """Return the story that the map opens with, or None if the result has no map."""
        return next(iter(self.stories()), None)


def describe(result: Result) -> Description:
    """Ask a result what its report holds."""
    return result._describe()


class PlottedGrid(NamedTuple):
    """What the plots of one network show of a result."""

    network: Network  # as the owner gave it, so that it is laid out alike before and after
    flows: dict[str, Flow]  # by their label in a legend: "before" and another, or only ""
    marked: Sequence[MarkedSwitches] = ()
    units: tuple[Unit, ...] = ()  # that run in the last flow
    failed: Failed = Failed()
    bus_values: Sequence[BusValues] = ()  # of the last flow, beside its voltages

    @property
    def last_flow(self) -> Flow:
        """The power flow after switching, or the only one."""
        return list(self.flows.values())[-1]


class GridResult(Protocol):
    """A result that the plots of one network accept, such as a `Flow` or a `Plan`."""

    def _plotted_grid(self) -> PlottedGrid: ...


def plotted_grid(result: GridResult) -> PlottedGrid:
    """Ask a result what the plots of its network show."""
    return result._plotted_grid()
