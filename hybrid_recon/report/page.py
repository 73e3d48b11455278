"""The HTML report: one offline file that opens with the answer."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib as mpl
from markupsafe import Markup
from matplotlib.figure import Figure

from hybrid_recon.errors import listed
from hybrid_recon.formats.files import write_text
from hybrid_recon.report import plots
from hybrid_recon.report.cells import is_numeric, text_rows
from hybrid_recon.report.grid_plots import network_size
from hybrid_recon.report.headline import advice_of, figures_of, link_of_figure, questions_of
from hybrid_recon.report.links import MAIN, Link
from hybrid_recon.report.map_data import map_data
from hybrid_recon.report.scenes import Story, stories_of
from hybrid_recon.report.study_plots import moved_switches
from hybrid_recon.report.tables import Place, Table, tables_of
from hybrid_recon.report.transfers import CHANGES, transfers
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.front import USUAL_OBJECTIVES, Front
from hybrid_recon.results.operations import OperationsCurve
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.restoration import OutageTable
from hybrid_recon.results.result import FEASIBLE, Result, detail_of
from hybrid_recon.results.schedule import Schedule
from hybrid_recon.results.verdict import Verdict
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.tasks.pareto import find_front
from hybrid_recon.version import __version__

_WEB = Path(__file__).parent / "web"
_ROWS_AT_FIRST = 200
_MOST_BUSES_DRAWN_TWICE = 1000  # on the map, and as a picture for a paper
_EXACT_FRONT_SECONDS = 20.0


class _Picture(NamedTuple):
    title: str
    draw: Callable[..., object]
    size: tuple[float, float] = (10, 3.4)
    is_detail: bool = False  # folded


def write_page(result: Result, path: Path) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    grid = map_data(stories_of(result))
    tables = [*_transfer_tables(list(islice(stories_of(result), 1))), *tables_of(result)]
    linker = _Linker(grid["stories"] if grid else {})
    page = environment.from_string(str(_asset("page.html"))).render(
        name=getattr(result, "network", None),
        headline=_headline(result),
        summary=result.summary(),
        advice=advice_of(result),
        figures=[
            (own, linker.kept(link_of_figure(result, own.name))) for own in figures_of(result)
        ],
        questions=questions_of(result),
        warnings=result.warnings,
        notes=getattr(result, "notes", ()),
        grid=grid,
        tables=[_table_data(table, linker.links_of(table)) for table in tables],
        rows_at_first=_ROWS_AT_FIRST,
        pictures=_pictures(result),
        last_pictures=_solver_pictures(result),
        svg=_svg,
        asset=_asset,
        version=__version__,
    )
    write_text(path, page)


def _headline(result: Any) -> str:
    """A campaign's summary is long, so it gets a line above it on who is better."""
    if type(result).__name__ != "Comparison":
        return str(result.summary())
    from hybrid_recon.comparison.results import who_is_better

    return who_is_better(result)


class _Linker:
    """Links go only to what the map has room for."""

    def __init__(self, told: dict[str, Any]) -> None:
        self._told = told

    def kept(self, link: Link | None) -> Link | None:
        if link is None or link.story not in self._told:
            return None
        return None if self._told[link.story]["scenes"][link.scene]["state"] is None else link

    def links_of(self, table: Table) -> list[Link | None]:
        if table.story is None:
            return [*map(self.kept, table.links)]
        if table.story not in self._told:
            return []
        first = self._told[table.story]["first_step"]
        return [self.kept(Link(table.story, first + row)) for row in range(len(table.rows))]


def _transfer_tables(stories: list[Story]) -> Iterator[Table]:
    """Of a plan's one story."""
    for story in (own for own in stories if own.key == MAIN):
        if (last := story.scenes[-1]).base and (
            found := transfers(last.base(), last.flow(), story.in_service)
        ):
            buses = circuit_of(last.flow()).network.buses
            ids = [[buses[bus].id for bus in own.buses] for own in found]
            rows = [
                {"change": CHANGES[own.change], "load kW": round(own.load_kw, 1)}
                | {"buses": len(names), "which": listed(names)}
                for own, names in zip(found, ids, strict=True)
            ]
            links = [Link(find=f"bus {names[0]}") for names in ids]
            yield Table("Load that changes its supply", rows, Place.ON_THE_PAGE, links)


def _table_data(table: Table, links: list[Link | None]) -> dict[str, Any]:
    """As page.html and tables.js take it."""
    return {
        "title": table.title,
        "place": table.place.name.lower(),
        "story": table.story,
        "columns": list(table.rows[0]),
        "numeric": [is_numeric(table.rows, name) for name in table.rows[0]],
        "rows": text_rows(table.rows),
        "links": links if any(links) else [],
    }


def _asset(name: str) -> Markup:
    return Markup((_WEB / name).read_text(encoding="utf-8"))


def _svg(picture: _Picture) -> Markup:
    """Matplotlib escapes all text in an SVG, so the result is safe to embed."""
    figure, file = Figure(figsize=picture.size, layout="constrained"), io.StringIO()
    # The browser draws the text, so glyphs that Matplotlib's font lacks do not matter.
    with mpl.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings(action="ignore"):
        picture.draw(ax=figure.add_subplot())
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(file, format="svg", dpi=150, metadata=metadata)
    svg = file.getvalue()
    return Markup(re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :], count=2))


def _pictures(result: Any) -> Iterator[_Picture]:
    if isinstance(result, Plan | Flow):
        yield from _grid_pictures(result)
    elif isinstance(result, Verdict) and (flow := detail_of(result).flow):
        yield from _grid_pictures(flow)
    elif isinstance(result, Front):
        settings = Settings(gap=0.0, time_limit=_EXACT_FRONT_SECONDS)
        exact = None if result.method == "exact" else find_front(detail_of(result), settings)
        yield _Picture(
            "Loss against reliability" if result.objectives == USUAL_OBJECTIVES else "The front",
            partial(plots.front, result, exact=exact),
            (10, 4.6),
        )
    elif isinstance(result, Schedule) and result.periods:
        if moved := moved_switches(result):
            yield _Picture(
                "Switch states", partial(plots.timeline, result), (10, 1.6 + 0.2 * len(moved))
            )
        yield _Picture("Loss", partial(plots.period_losses, result))
    elif isinstance(result, OperationsCurve):
        yield _Picture("What operations buy", partial(plots.operations, result))
    elif isinstance(result, OutageTable) and any(plan.unserved_kw for plan in result.outages):
        yield _Picture("The worst outages", partial(plots.outages, result))
    if getattr(result, "friedman", None):
        height = 1.6 + 0.2 * len(result.ranks)
        yield _Picture("Mean ranks", partial(plots.critical_difference, result), (10, height))
    for name in (reference.network for reference in getattr(result, "references", ())):
        height = 1.2 + 0.35 * sum(row["network"] == name for row in result.methods)
        yield _Picture(f"{name}: gaps", partial(plots.gaps, result, network=name), (10, height))
        yield _Picture(f"{name}: convergence", partial(plots.convergence, result, network=name))
        yield _Picture(
            f"{name}: runs at the target (ECDF)", partial(plots.ecdf, result, network=name)
        )


def _grid_pictures(result: Plan | Flow) -> Iterator[_Picture]:
    if result.loss_kw and result.profile:
        yield _Picture("The loss over the profile", partial(plots.case_losses, result))
    if result.loss_kw:
        row = f", in row {result.profile.heaviest_row}" if result.profile else ""
        yield _Picture(f"Voltage along the feeders{row}", partial(plots.voltages, result))
        yield _Picture(f"Branch loading{row}", partial(plots.loading, result))
    flow = result if isinstance(result, Flow) else result.flow
    if len(circuit_of(flow).network.buses) <= _MOST_BUSES_DRAWN_TWICE:
        size, draw = network_size(result), partial(plots.network, result)
        if isinstance(result, Plan):
            yield _Picture("Drawing: before", partial(draw, before=True), size, is_detail=True)
        yield _Picture("Drawing" + ": after" * isinstance(result, Plan), draw, size, is_detail=True)


def _solver_pictures(result: Result) -> Iterator[_Picture]:
    if isinstance(result, Plan) and result.status in FEASIBLE and result.loss_kw:
        yield _Picture("The incumbent and the bound", partial(plots.progress, result), (10, 3))
